"""Bands, inverse prediction and the figure of the fit."""
