"""The summary of a collection, and its grid of panels."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nljack._collection import tables
from nljack._collection.members import Fits
from nljack._common import IntArray, gathered
from nljack._display import canvas, frames
from nljack._display.cells import one_line

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from nljack._display.summary import Summary

_MOST_LISTED = 24  # curves in a summary, and by default in a figure
MOST_PANELS = 100
_PANEL_INCHES = (2.6, 2.2)


def summary(fits: Fits, alpha: float) -> "Summary":
    """Return the counts, the average, and the estimates of each curve if they are few."""
    curves, found, spec = fits.curves, fits.estimates, fits.curves.spec
    by = ", ".join(str(name) for name in curves.labels.names if name is not None)
    heading = [*spec.heading, *spec.errors.heading(None), *([("By", by)] if by else [])]
    kinds = {state["covariance"]["kind"] for state in found.states.values()}
    facts = [
        ("Dep. Variable", spec.response.excerpt()),
        ("No. Curves", len(curves)),
        ("Converged", int(found.converged.sum())),
        ("No. Observations", int(curves.nobs[found.fitted].sum())),
        ("Covariance Type", ", ".join(sorted(kinds)) or fits.recipe.kind),
        ("Loss", fits.request.choices.loss),
    ]
    shown, notes = [], []
    if found.status.any():
        notes.append(
            f"Some curves need a look ({'; '.join(fits.tally())}). See summary_frame() for why."
        )
    if tables.averaged(fits).sum() > 1:
        average = tables.average(fits, alpha).rename(columns={"se": "std err"})
        limits = frames.limit_columns(average[["ci_lower", "ci_upper"]].to_numpy(), alpha)
        shown.append(average[["count", "sd", "mean", "std err"]].assign(**limits))
        notes += tables.left_out_note(fits)
    if len(curves) <= _MOST_LISTED:
        each = tables.by_curve(fits, found.params, spec.names).rename_axis(curves.labels.names)
        shown.append(pd.concat([each, tables.summary_frame(fits)[["nobs", "status"]]], axis=1))
    dropped = ((spec.nmissing, "missing values"), (spec.nweightless, "zero weight"))
    notes += [f"Rows dropped for {why}: {n:,} of {len(spec.kept):,}." for n, why in dropped if n]
    if within := [k for k in np.flatnonzero(found.fitted).tolist() if curves.is_one_group(k)]:
        notes.append(
            f"All the rows of a curve are in one group ({curves.named(within)}), so "
            "its own standard errors take no account of groups."
        )
    notes.append("Each curve's own summary, fits[label].summary(), has the notes on its fit.")
    return frames.summary("Nonlinear Regression by Curve", heading, facts, shown, notes)


def plot_fit(
    fits: Fits, which: IntArray | None, x: str | None, options: dict[str, Any]
) -> "Figure":
    """Draw a panel for each of `which` curves; by default the first few."""
    curves, statuses = fits.curves, fits.estimates.statuses
    chosen = np.arange(min(len(curves), _MOST_LISTED)) if which is None else which
    figure, axes = canvas.panels(len(chosen), None)
    grid = axes[0].get_gridspec()
    if grid and len(chosen) > 1:
        figure.set_size_inches(_PANEL_INCHES[0] * grid.ncols, _PANEL_INCHES[1] * grid.nrows + 0.5)
    keys: dict[str, Artist | None] = {}
    for k, ax in zip(chosen.tolist(), axes, strict=True):
        if fits.estimates.fitted[k]:
            with gathered():  # the title gives the status
                fits.member(k).plot_fit(x, ax=ax, **options)
        else:
            _points_alone(fits, k, x, ax)
        if box := ax.get_legend():
            texts = (text.get_text() for text in box.get_texts())
            keys |= dict(zip(texts, box.legend_handles, strict=True))
            box.remove()
        status = "" if statuses[k] == "converged" else f" ({statuses[k]})"
        ax.set_title(one_line(curves.keys[k]) + status, fontsize="medium", **canvas.PLAIN)
    if keys:
        handles = [handle for handle in keys.values() if handle is not None]
        place = {"loc": "outside lower center", "ncols": 3, "fontsize": "small"}
        texts_shown = figure.legend(handles, ["-"] * len(keys), **place).get_texts()  # type: ignore[call-overload]
        for text, label in zip(texts_shown, keys, strict=True):
            text.set(text=label, **canvas.PLAIN)
    if which is None and len(chosen) < len(curves):
        figure.suptitle(f"The first {len(chosen)} of {len(curves):,} curves")
    return figure


def _points_alone(fits: Fits, k: int, x: str | None, ax: "Axes") -> None:
    """Draw the data of a curve that has no fit."""
    spec, rows = fits.curves.spec, fits.curves.used(k)
    if x not in spec.predictors:
        x = max(spec.predictors, key=lambda n: len(np.unique(spec.columns[n][rows])), default=None)
    if x is not None:
        canvas.points(ax, spec.columns[x][rows], spec.y[rows])
        canvas.describe(ax, x, spec.response.excerpt())
