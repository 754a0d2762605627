"""Influence, nonlinearity and the moments of a design."""
