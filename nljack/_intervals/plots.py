"""The figures of profiles and of confidence regions."""

from __future__ import annotations

import math
import weakref
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nljack._common import FloatArray, listing
from nljack._display.canvas import (
    GUIDE,
    describe,
    floats,
    legend,
    name,
    not_finite,
    panels,
    percent,
    style,
)
from nljack.errors import InputError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The parameters of each boundary drawn so far, for the next region on the same axes.
_REGIONS: weakref.WeakKeyDictionary[Artist, tuple[str, str]] = weakref.WeakKeyDictionary()


def plot_profiles(
    traces: Mapping[str, pd.Series],
    estimate: pd.Series,
    bse: pd.Series,
    cutoffs: pd.Series | float,
    level: float,
    ax: Axes | None,
) -> Figure:
    """Draw each signed profile t beside the straight line that a Wald interval assumes."""
    figure, axes = panels(len(traces), ax)
    for panel, (param, trace) in zip(axes, traces.items(), strict=True):
        trace = trace.sort_index()
        cutoff = cutoffs[param] if isinstance(cutoffs, pd.Series) else cutoffs
        x, t, centre, se = floats(trace.index), floats(trace), estimate[param], bse[param]
        name(panel.plot(x, t, color=style(0)["color"])[0], "Profile")
        if 0 < se < math.inf:
            reach = max([cutoff, *np.abs(t[np.isfinite(t)])]) * np.array([-1, 1])
            name(panel.plot(centre + se * reach, reach, "--k", lw=1)[0], "Wald")
        panel.plot(centre, 0, "ok", markersize=4)
        limits = [panel.axhline(y, **GUIDE | {"linestyle": ":"}) for y in (-cutoff, cutoff)]
        name(limits[0], f"{percent(level)} cut-off")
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
