"""Cells, tables, frames and the canvas of figures. It knows nothing of fits."""
