"""The main fit: starts, twins and other basins."""
