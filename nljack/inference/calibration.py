"""Inverse prediction: where a fitted curve meets a response, and where its band does."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nljack._common import FloatArray

# The curve, and the half-width of its band, at some x.
Band = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


class Root(NamedTuple):
    """One solution, with the connected range around it over which the band holds the response."""

    x: float
    lower: float
    upper: float


class Calibration:
    """A curve scanned over `limits`, and if `beyond`, far outside them too."""

    def __init__(
        self, band: Band, observed: FloatArray, limits: tuple[float, float], beyond: bool
    ) -> None:
        self.band, self.limits = band, limits
        low, high = limits
        outwards = (high - low) * np.geomspace(1e-3, 1e6, 500)
        parts = [np.linspace(low, high, 2001), low - outwards, high + outwards]
        parts.append(np.quantile(observed, np.linspace(0, 1, 500)))
        if low >= 0:
            parts += [high * np.geomspace(1e-12, 1, 1000), np.zeros(1)]
        grid = np.unique(np.concatenate(parts))
        grid = grid if beyond else grid[(grid >= low) & (grid <= high)]
        # A dose or a time that was never negative is taken to be unable to be.
        self.grid = grid[grid >= 0] if low >= 0 else grid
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

    def _root(self, y: float, cell: int) -> Root | None:
        def gap(x: float) -> float:
            return float(self.band(np.array([x]))[0][0] - y)

        def excess(x: float) -> float:
            curve, half = self.band(np.array([x]))
            return float(abs(curve[0] - y) - half[0])

        a, b = self.grid[cell : cell + 2]
        x = _solve(gap, a, b)
        if not abs(gap(x)) <= 1e-3 * max(abs(gap(a)), abs(gap(b))) + 1e-12 * abs(y):
            return None  # a pole or a step
        if np.isnan(excess(x)):
            return Root(x, np.nan, np.nan)
        defined = np.isfinite(self.curve + self.half)
        outside = defined & (np.abs(self.curve - y) > self.half)
        ends = []
        for beyond, far in (
            (np.flatnonzero(self.grid < x)[::-1], -np.inf),
            (np.flatnonzero(self.grid > x), np.inf),
        ):
            beyond = beyond[defined[beyond]]
            out = np.flatnonzero(outside[beyond])
            if len(out):
                inside = self.grid[beyond[out[0] - 1]] if out[0] else x
                ends.append(_solve(excess, inside, self.grid[beyond[out[0]]]))
            else:
                ends.append(0.0 if far < 0 and self.limits[0] >= 0 else far)
        return Root(x, *ends)


def _solve(function: Callable[[float], float], a: float, b: float) -> float:
    from scipy.optimize import brentq

    if not np.sign(function(a)) * np.sign(function(b)) <= 0:
        return float(a)  # rounding has put the root on the end
    try:
        return float(
            brentq(function, a, b, xtol=1e-15 * abs(b - a) + 1e-300, rtol=1e-15, disp=False)
        )
    except ValueError:  # it landed on a pole
        return float(a)
