"""Inverse prediction: where a fitted curve meets a response, and where its band does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nljack._common import FloatArray, IntArray, load

# The curve, and the half-width of its band, at some x.
Widths = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class Root(NamedTuple):
    """One solution, with the connected range around it over which the band holds the response."""

    x: float
    lower: float
    upper: float


class Calibration:
    """A curve scanned over `limits`, and if `beyond`, far outside them too."""

    def __init__(
        self, band: Widths, observed: FloatArray, limits: tuple[float, float], beyond: bool
    ) -> None:
        self.band, self.limits, self.beyond = band, limits, beyond
        low, high = limits
        # A dose or a time that was never negative is taken to be unable to be.
        self.stops_at_zero = bool(min(low, observed.min()) >= 0)
        outwards = (high - low) * np.geomspace(1e-3, 1e6, 500)
        parts = [np.linspace(low, high, 2001), low - outwards, high + outwards]
        parts.append(np.quantile(observed, np.linspace(0, 1, 500)))
        if low >= 0:
            parts += [high * np.geomspace(1e-12, 1, 1000), np.zeros(1)]
        grid = np.unique(np.concatenate(parts))
        grid = grid if beyond else grid[(grid >= low) & (grid <= high)]
        grid = grid[grid >= 0] if self.stops_at_zero else grid
        # Much further out, a curve that stops being finite has merely overflowed.
        self.edges = _domain_edges(band, grid[np.abs(grid - low) <= 4 * (high - low)])
        self.grid = np.union1d(grid, self.edges)
        self.curve, self.half = band(self.grid)
        self.within = (self.grid >= low) & (self.grid <= high)

    def roots(self, y: float, extrapolate: bool) -> list[Root]:
        """Return the solutions within the limits; failing those, the nearest on each side."""
        gap = self.curve - y
        with np.errstate(invalid="ignore"):
            signs = np.sign(gap)
            cells = np.flatnonzero((signs[:-1] != signs[1:]) & np.isfinite(gap[:-1] + gap[1:]))
        inner = self.within[cells] & self.within[cells + 1]
        found = [self._root(y, cell) for cell in cells[inner]]
        if extrapolate and not any(found):
            below = self.grid[cells] < self.limits[0]
            nearest = [*cells[~inner & below][-1:], *cells[~inner & ~below][:1]]
            # An asymptote is met only through rounding.
            found = [self._root(y, cell) for cell in nearest if gap[cell] and gap[cell + 1]]
        return list({root.x: root for root in found if root}.values())

    def near_miss(self, y: float) -> Root:
        """Return no solution, but the range over which the band holds `y` all the same, if any."""
        with np.errstate(all="ignore"):
            distance = np.abs(self.curve - y) / self.half
        held = np.flatnonzero(distance < 1)
        if not len(held):
            return Root(np.nan, np.nan, np.nan)
        nearest = held[np.abs(self.grid[held] - np.clip(self.grid[held], *self.limits)).argmin()]
        return Root(np.nan, *self._ends(y, self.grid[nearest]))

    def _root(self, y: float, cell: int) -> Root | None:
        def gap(x: float) -> float:
            return float(self.band(np.array([x]))[0][0] - y)

        a, b = self.grid[cell : cell + 2]
        x = _solve(gap, a, b)
        if not abs(gap(x)) <= 1e-3 * max(abs(gap(a)), abs(gap(b))) + 1e-12 * abs(y):
            return None  # a pole or a step
        return Root(x, *self._ends(y, x))

    def _ends(self, y: float, x: float) -> list[float]:
        """Return where the band, which holds `y` at `x`, first lets go of it on each side."""

        def excess(x: float) -> float:
            curve, half = self.band(np.array([x]))
            return float(abs(curve[0] - y) - half[0])

        if np.isnan(excess(x)):
            return [np.nan, np.nan]
        outside = np.abs(self.curve - y) > self.half
        ends = []
        for side in (-1, 1):
            beyond = self.outwards(x, side)
            out = np.flatnonzero(outside[beyond])
            if len(out):
                inside = self.grid[beyond[out[0] - 1]] if out[0] else x
                ends.append(_solve(excess, inside, self.grid[beyond[out[0]]]))
            else:
                ends.append(self.open_end(x, side))
        return ends

    def outwards(self, x: float, side: int) -> IntArray:
        """Return the places in the grid at which there is a band, in order from `x` to one side."""
        places = np.flatnonzero((side * self.grid > side * x) & np.isfinite(self.curve + self.half))
        return places[::side]

    def open_end(self, x: float, side: int) -> float:
        """Return the end of a range that goes on from `x` for as long as there is a band."""
        beyond = self.outwards(x, side)
        if len(beyond) and (edge := float(self.grid[beyond[-1]])) in self.edges:
            return 0.0 if 0 < edge < 1e-20 * self.limits[1] else edge
        far = 0.0 if side < 0 and self.stops_at_zero else side * np.inf
        return far if self.beyond or far == self.grid[0] else np.nan


def _domain_edges(band: Widths, grid: FloatArray) -> FloatArray:
    """Return the last x at which the band is finite, wherever it ceases to be along `grid`."""
    defined = np.asarray(np.isfinite(band(grid)).all(axis=0))
    cells = np.flatnonzero(defined[:-1] != defined[1:])
    good, bad = grid[cells + ~defined[cells]], grid[cells + defined[cells]]
    for _ in range(50 if len(cells) else 0):
        middle = (good + bad) / 2
        finite = np.isfinite(band(middle)).all(axis=0)
        good, bad = np.where(finite, middle, good), np.where(finite, bad, middle)
    return np.asarray(good)


def _solve(function: Callable[[float], float], a: float, b: float) -> float:
    brentq = load("scipy.optimize").brentq
    if not np.sign(function(a)) * np.sign(function(b)) <= 0:
        return float(a)  # rounding has put the root on the end
    try:
        return float(
            brentq(function, a, b, xtol=1e-15 * abs(b - a) + 1e-300, rtol=1e-15, disp=False)
        )
    except ValueError:  # it landed on a pole
        return float(a)
