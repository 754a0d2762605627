"""The figures of pseudo-values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nljack._common import FloatArray
from nljack._display.canvas import (
    FLAGGED,
    GUIDE,
    describe,
    floats,
    label_rows,
    normal_scores,
    not_finite,
    panels,
    points,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_pseudovalues(
    values: pd.DataFrame, extreme: pd.DataFrame, label: str, ax: Axes | None
) -> Figure:
    """Draw a normal plot of each column, with a quartile line. `label` names their kind."""
    figure, axes = panels(values.shape[1], ax)
    for j, panel in enumerate(axes):
        y = floats(values.iloc[:, j])
        x = normal_scores(y)
        points(panel, x, y)
        known = np.isfinite(y)
        if known.sum() > 1:
            (x1, y1), (x3, y3) = np.quantile([x[known], y[known]], [0.25, 0.75], axis=1)
            ends = np.array([x[known].min(), x[known].max()])
            panel.plot(ends, y1 + (y3 - y1) / (x3 - x1) * (ends - x1), **GUIDE)
        describe(panel, "Normal quantile", _pseudovalue(label), values.columns[j], not_finite(y))
        label_rows(panel, x, y, values.index, _outlyingness(y, extreme.iloc[:, j]), FLAGGED)
    return figure


def plot_pseudovalue_pairs(
    x: pd.DataFrame,
    y: pd.DataFrame,
    extreme: pd.DataFrame,
    xlabel: str,
    ylabel: str,
    ax: Axes | None,
) -> Figure:
    """Draw one kind of pseudo-value against another, with the line on which they agree."""
    figure, axes = panels(x.shape[1], ax)
    for j, panel in enumerate(axes):
        across, up, flagged = floats(x.iloc[:, j]), floats(y.iloc[:, j]), extreme.iloc[:, j]
        points(panel, across, up)
        shown = np.array([across, up])[:, np.isfinite(across) & np.isfinite(up)]
        if shown.size:
            ends = [shown.min(), shown.max()]
            panel.plot(ends, ends, **GUIDE)
        lost = not_finite(across, up)
        describe(panel, _pseudovalue(xlabel), _pseudovalue(ylabel), x.columns[j], lost)
        score = np.fmax(_outlyingness(across, flagged), _outlyingness(up, flagged))
        label_rows(panel, across, up, x.index, score, FLAGGED)
    return figure


def _pseudovalue(kind: str) -> str:
    return f"Pseudo-value ({kind})"


def _outlyingness(values: FloatArray, flagged: pd.Series) -> FloatArray:
    """Return each flagged value's distance from the median, and NaN for the others."""
    known = values[np.isfinite(values)]
    distance = np.abs(values - (np.median(known) if len(known) else 0))
    return np.where(flagged.to_numpy(dtype=bool), distance, np.nan)
