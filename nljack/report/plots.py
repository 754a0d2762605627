"""The figures, drawn from labelled numbers that were computed elsewhere."""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nljack._common import EPS, FloatArray, listing, load
from nljack.errors import InputError
from nljack.report.canvas import (
    GUIDE,
    MANY,
    PLAIN,
    describe,
    floats,
    label_rows,
    legend,
    name,
    not_finite,
    panels,
    points,
    style,
)
from nljack.report.cells import one_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEW = 3  # Rows labelled merely for being the most extreme.
_FLAGGED = 8  # Rows labelled for passing a threshold.
# The parameters of each boundary drawn so far, for the next region on the same axes.
_REGIONS: weakref.WeakKeyDictionary[Artist, tuple[str, str]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Curve:
    """The observed points of one group, and its fitted curve.

    `band` is indexed by a grid of x, and has the columns mean, mean_ci_lower, mean_ci_upper
    and, optionally, obs_ci_lower and obs_ci_upper.
    """

    label: str | None
    x: FloatArray
    y: FloatArray
    band: pd.DataFrame


def plot_fit(
    curves: Sequence[Curve], xlabel: str, ylabel: str, level: float, logx: bool, ax: Axes | None
) -> Figure:
    """Draw each group's points, curve and bands, whose confidence is `level` (such as 0.95)."""
    figure, (ax,) = panels(1, ax)
    from matplotlib import patheffects

    x = np.concatenate([curve.x for curve in curves])
    if logx and (x <= 0).any():
        # A zero dose has no logarithm, so the axis turns linear below the smallest other one.
        smallest = min(np.abs(x[np.isfinite(x) & (x != 0)]), default=1.0)
        ax.set_xscale("symlog", linthresh=10.0 ** math.floor(math.log10(smallest)), linscale=0.6)
    elif logx:
        ax.set_xscale("log")
    for i, curve in enumerate(curves):
        band, grid, look = curve.band, floats(curve.band.index), style(i)
        points(ax, curve.x, curve.y, i)
        colour = look["color"] if len(curves) > 1 else "black"
        ink = look | {"color": colour, "mec": look["color"], "mfc": "none", "zorder": 2.2}
        if len(x) > MANY:  # Or the curve is lost among points of its own colour.
            ink["path_effects"] = [patheffects.withStroke(linewidth=3, foreground="white")]
        (line,) = ax.plot(grid, band["mean"], markevery=[], **ink)  # The marker is for the legend.
        name(line, "Data and fit" if curve.label is None else curve.label)
        lower, upper = band["mean_ci_lower"], band["mean_ci_upper"]
        ax.fill_between(grid, lower, upper, color=look["color"], alpha=0.2, lw=0)
        if "obs_ci_lower" in band:
            ax.plot(grid, band[["obs_ci_lower", "obs_ci_upper"]], ":", color=colour, lw=0.9)
    shade = "black" if len(curves) > 1 else style(0)["color"]
    patch = ax.fill_between([], [], color=shade, alpha=0.2, lw=0)
    name(patch, f"{_percent(level)} confidence band")
    if any("obs_ci_lower" in curve.band for curve in curves):
        name(ax.plot([], [], ":k", lw=0.9)[0], f"{_percent(level)} prediction band")
    describe(ax, xlabel, ylabel, lost=sum(not_finite(curve.x, curve.y) for curve in curves))
    legend(ax, len(x))
    return figure


def plot_diagnostics(
    fitted: pd.Series, standardized: pd.Series, leverage: pd.Series, cooks: pd.Series
) -> Figure:
    """Draw four views of the residuals. The last labels rows by Cook's distance."""
    figure, axes = panels(4, None)
    resid, mean = floats(standardized), floats(fitted)
    size, what = np.abs(resid), "Standardized residual"
    views = [
        ("Residuals against fitted", "Fitted value", what, mean, resid, size),
        ("Normal plot", "Normal quantile", what, _normal_scores(resid), resid, size),
        ("Scale and location", "Fitted value", f"sqrt |{what.lower()}|", mean, np.sqrt(size), size),
        ("Largest Cook's distances", "Leverage", what, floats(leverage), resid, floats(cooks)),
    ]
    axes[0].axhline(0, **GUIDE)
    axes[1].axline((0, 0), slope=1, **GUIDE)
    axes[3].axhline(0, **GUIDE)
    for ax, (title, xlabel, ylabel, x, y, score) in zip(axes, views, strict=True):
        points(ax, x, y)
        describe(ax, xlabel, ylabel, title, not_finite(x, y))
        label_rows(ax, x, y, standardized.index, score, _FEW)
    return figure


def plot_leverage(tangent: pd.Series, jacobian: pd.Series, nparams: int, ax: Axes | None) -> Figure:
    """Draw both leverages in row order, and label the rows above twice the average."""
    figure, (ax,) = panels(1, ax)
    n, index = len(tangent), tangent.index
    rows, both = floats(np.arange(n)), (floats(tangent), floats(jacobian))
    name(points(ax, rows, both[0], 0), "Tangent plane")
    name(points(ax, rows, both[1], 2), "Jacobian")
    top, high = np.fmax(*both), 2 * nparams / n
    name(ax.axhline(high, **GUIDE), "2p/n")
    if (top > 0.8).any():
        name(ax.axhline(1, **GUIDE | {"linestyle": ":"}), "1 (superleverage above)")
    ax.update_datalim([(0, 0), (0, high)])
    step = min(s * 10**k for k in range(12) for s in (1, 2, 5) if 12 * s * 10**k >= n)
    ticks = [one_line(label) for label in index[::step]]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(ticks)) > 48 else {}
    ax.set_xticks(rows[::step], ticks, **slant, **PLAIN)
    describe(ax, "Row", "Leverage", lost=not_finite(*both))
    legend(ax, n)
    label_rows(ax, rows, top, index, np.where(top > min(high, 1), top, np.nan), _FLAGGED)
    return figure


def plot_profiles(
    traces: Mapping[str, pd.Series],
    estimate: pd.Series,
    bse: pd.Series,
    cutoff: float,
    level: float,
    ax: Axes | None,
) -> Figure:
    """Draw each signed profile t beside the straight line that a Wald interval assumes."""
    figure, axes = panels(len(traces), ax)
    for panel, (param, trace) in zip(axes, traces.items(), strict=True):
        trace = trace.sort_index()
        x, t, centre, se = floats(trace.index), floats(trace), estimate[param], bse[param]
        name(panel.plot(x, t, color=style(0)["color"])[0], "Profile")
        if 0 < se < math.inf:
            reach = max([cutoff, *np.abs(t[np.isfinite(t)])]) * np.array([-1, 1])
            name(panel.plot(centre + se * reach, reach, "--k", lw=1)[0], "Wald")
        panel.plot(centre, 0, "ok", markersize=4)
        limits = [panel.axhline(y, **GUIDE | {"linestyle": ":"}) for y in (-cutoff, cutoff)]
        name(limits[0], f"{_percent(level)} cut-off")
        describe(panel, param, "Profile t", lost=not_finite(x, t))
    legend(max(axes, key=lambda panel: len(panel.lines)))  # The first that has a Wald line.
    return figure


def plot_region(
    pieces: Sequence[FloatArray],
    names: tuple[str, str],
    center: FloatArray,
    label: str,
    bounded: bool,
    view: FloatArray | None,
    ax: Axes | None,
    **line_kwargs: Any,
) -> Figure:
    """Add the boundary of a confidence region, in the next line style of its axes.

    pieces : (m, 2) polylines.
    view : (2, 2) limits of x and of y, to show instead of the whole of the pieces.
    """
    figure, (panel,) = panels(1, ax)
    from matplotlib import cbook, lines, pyplot

    earlier = [_REGIONS[line] for line in panel.lines if line in _REGIONS]
    if earlier and earlier[0] != tuple(names):
        raise InputError(
            f"ax shows {listing(earlier[0])}, but this region is for {listing(names)}. "
            "Use the same parameters in the same order, or other axes."
        )
    gap = np.full((1, 2), np.nan)
    path = np.vstack([gap, *(part for piece in pieces for part in (piece, gap))])
    look = style(len(earlier))
    marker = look.pop("marker")
    try:
        look |= {"label": label} | cbook.normalize_kwargs(line_kwargs, lines.Line2D)
        line = lines.Line2D(path[:, 0], path[:, 1], **look)
    except (AttributeError, TypeError, ValueError) as error:
        if ax is None:
            pyplot.close(figure)
        raise InputError(f"The boundary takes the options of a matplotlib line: {error}") from None
    panel.add_artist(line)  # Unlike plot, this leaves the limits to us.
    _REGIONS[line] = names[0], names[1]
    name(line, f"{look['label']}{'' if bounded else ' (unbounded)'}")
    panel.update_datalim(path if view is None else np.transpose(view))
    panel.plot(*center, marker=marker, color=line.get_color(), mfc="none")
    if not earlier:
        describe(panel, *names)
    legend(panel)
    return figure


def plot_pseudovalues(
    values: pd.DataFrame, extreme: pd.DataFrame, label: str, ax: Axes | None
) -> Figure:
    """Draw a normal plot of each column, with a quartile line. `label` names their kind."""
    figure, axes = panels(values.shape[1], ax)
    for j, panel in enumerate(axes):
        y = floats(values.iloc[:, j])
        x = _normal_scores(y)
        points(panel, x, y)
        known = np.isfinite(y)
        if known.sum() > 1:
            (x1, y1), (x3, y3) = np.quantile([x[known], y[known]], [0.25, 0.75], axis=1)
            ends = np.array([x[known].min(), x[known].max()])
            panel.plot(ends, y1 + (y3 - y1) / (x3 - x1) * (ends - x1), **GUIDE)
        describe(panel, "Normal quantile", _pseudovalue(label), values.columns[j], not_finite(y))
        label_rows(panel, x, y, values.index, _outlyingness(y, extreme.iloc[:, j]), _FLAGGED)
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
        label_rows(panel, across, up, x.index, score, _FLAGGED)
    return figure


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


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _pseudovalue(kind: str) -> str:
    return f"Pseudo-value ({kind})"


def _normal_scores(values: FloatArray) -> FloatArray:
    """Return the normal quantile of each finite value's rank, at Blom's plotting positions."""
    known = np.flatnonzero(np.isfinite(values))
    scores = np.full(len(values), np.nan)
    positions = (np.arange(len(known)) + 0.625) / (len(known) + 0.25)
    scores[known[np.argsort(values[known])]] = load("scipy.special").ndtri(positions)
    return scores


def _outlyingness(values: FloatArray, flagged: pd.Series) -> FloatArray:
    """Return each flagged value's distance from the median, and NaN for the others."""
    known = values[np.isfinite(values)]
    distance = np.abs(values - (np.median(known) if len(known) else 0))
    return np.where(flagged.to_numpy(dtype=bool), distance, np.nan)


def _histogram(values: FloatArray) -> tuple[Any, FloatArray]:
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
