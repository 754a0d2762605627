"""Histograms of bootstrap replicates."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nljack._common import EPS, FloatArray
from nljack._display.canvas import describe, floats, legend, name, panels, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_replicates(replicates: pd.DataFrame, estimate: pd.Series, ax: Axes | None) -> Figure:
    """Draw a histogram of each column, with a line at the estimate."""
    figure, axes = panels(replicates.shape[1], ax)
    for panel, (param, column) in zip(axes, replicates.items(), strict=True):
        values = floats(column)
        known = values[np.isfinite(values)]
        counts, edges = _histogram(known)
        panel.stairs(counts, edges, fill=True, color=style(0)["color"], alpha=0.45)
        name(panel.axvline(estimate[param], color="black", linestyle="--"), "Estimate")
        lost, far = len(values) - len(known), len(known) - int(counts.sum())
        describe(panel, param, "Resamples", lost=lost, far=far)
    legend(axes[0])
    return figure


def _histogram(values: FloatArray) -> tuple[np.ndarray, FloatArray]:
    """Return counts and bin edges, leaving out values that would squeeze the rest into a bin."""
    if not len(values):
        return np.zeros(1), np.zeros(2)
    # Quartiles coincide when most resamples sit on a bound, and then give no scale.
    lower, upper = np.quantile(values, [0.25, 0.75])
    if lower == upper:
        lower, upper = np.quantile(values, [0.01, 0.99])
    kept = values[(values >= lower - 8 * (upper - lower)) & (values <= upper + 8 * (upper - lower))]
    low, high = kept.min(), kept.max()
    bins = min(math.isqrt(len(kept)), 50) | 1  # Odd, so that a constant falls inside a bin.
    if high - low <= 1e3 * EPS * abs(high):
        pad = 0.05 * abs(high) or 1.0
        low, high = low - pad, high + pad
    return np.histogram(kept, np.linspace(low, high, bins + 1))
