"""Likelihood limits for a quantity plus an error of its own, such as a new observation.

The region is then one of the parameters and that error together. With the quantity held at v, the
error gets what the profile leaves of the cut-off, so the limit is the furthest value of
v +- reach * sqrt(1 - (tau(v) / cutoff)^2). For a linear model that is the exact t interval.
"""

import numpy as np

from nljack._common import FloatArray, IntArray
from nljack._intervals.limits import Profiler
from nljack._intervals.trend import Point

_MOST_ROUNDS = 30
# Once the cubic promises less than this share of a limit's distance, its word is taken: it then
# errs by about that share to the power 1.5.
_SETTLED = 1e-6
_SHARES, _ZOOMS = np.linspace(0, 1, 17), 5


def widened_limits(
    profiler: Profiler, which: IntArray, cuts: FloatArray, reach: FloatArray
) -> FloatArray:
    """Return limits (k, 2) for `which`, whose errors alone would give limits +- `reach` (k,)."""
    ends = [end for both in profiler.ends(which, cuts) for end in both]
    sides, reach, each = np.tile([-1.0, 1.0], len(which)), reach.repeat(2), which.repeat(2)
    limits = np.array([end.value for end in ends]) + sides * reach
    walked = np.array([len(end.path) > 1 for end in ends], dtype=bool)
    if len(todo := np.flatnonzero(np.isfinite(limits) & (reach > 0) & walked)):
        paths = [ends[k].path for k in todo]
        with np.errstate(all="ignore"):
            search = _Search(profiler, each[todo], sides[todo], cuts[each[todo]], reach[todo])
            limits[todo] = sides[todo] * search.furthest(paths)
    return limits.reshape(-1, 2)


class _Search:
    """The search along B profiles, each turned so that outwards is upwards.

    A knot (3, ...) has the quantity, the share of the squared cut-off in use, and its slope.
    """

    def __init__(
        self,
        profiler: Profiler,
        which: IntArray,
        sides: FloatArray,
        cuts: FloatArray,
        reach: FloatArray,
    ) -> None:
        self.profiler, self.which, self.sides = profiler, which, sides
        self.cuts, self.reach = cuts, reach

    def _knots(self, points: list[Point], owners: IntArray) -> FloatArray:
        value, tau, slope = np.array([(p.value, p.tau, p.slope) for p in points]).T
        side, square = self.sides[owners], self.cuts[owners] ** 2
        return np.array([side * value, tau**2 / square, side * slope / square])

    def _height(self, knots: FloatArray, owners: IntArray) -> FloatArray:
        return np.asarray(knots[0] + self.reach[owners] * np.sqrt(np.maximum(1 - knots[1], 0)))

    def _rises(self, knots: FloatArray, owners: IntArray) -> FloatArray:
        return np.asarray(2 * np.sqrt(1 - knots[1]) > self.reach[owners] * knots[2])

    def furthest(self, paths: list[list[Point]]) -> FloatArray:
        """Return the greatest height along each of `paths`, which lies beside its best point."""
        points, counts = [point for path in paths for point in path], list(map(len, paths))
        owners, last = np.repeat(np.arange(len(paths)), counts), np.cumsum(counts) - 1
        knots, first = self._knots(points, owners), last + 1 - counts
        heights, theta = self._height(knots, owners), np.array([point.theta for point in points])
        top = np.lexsort((heights, owners))[last]
        inner = np.clip(top - 1 + self._rises(knots[:, top], owners[top]), first, last - 1)
        best, centre = heights[top], knots[0, first]
        bracket, starts = knots[:, [inner, inner + 1]], theta[np.column_stack([inner, inner + 1])]
        todo = np.arange(len(paths))
        for round_ in range(_MOST_ROUNDS):
            share, promise = self._peak(bracket[:, :, todo], todo)
            if round_:
                done = promise - best[todo] <= _SETTLED * (best - centre)[todo]
                best[todo[done]] = np.maximum(promise, best[todo])[done]
                todo, share = todo[~done], share[~done]
            if not len(todo):
                break
            values = bracket[0, 0, todo] + share * (bracket[0, 1, todo] - bracket[0, 0, todo])
            near = starts[todo]
            between = near[:, :1] + share[:, None, None] * (near[:, 1:] - near[:, :1])
            which, values = self.which[todo], self.sides[todo] * values
            found = self.profiler.at(which[:, None], values[:, None], np.hstack([between, near]))
            new = self._knots(self.profiler.describe(which, values, found), todo)
            best[todo] = np.maximum(best[todo], self._height(new, todo))
            outer = 1 - self._rises(new, todo)
            bracket[:, outer, todo], starts[todo, outer] = new, found.theta
        return np.asarray(best)

    def _peak(self, bracket: FloatArray, owners: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return how far between two knots the height peaks, by Hermite's cubic, and how high."""
        (v0, v1), (u0, u1), slopes = bracket
        (d0, d1), rise = np.nan_to_num(slopes * (v1 - v0)), np.minimum(u1, 2) - u0
        # Slopes beyond these would make the cubic swing (Fritsch and Carlson, 1980).
        d0, d1 = (np.clip(d, -3 * np.abs(rise), 3 * np.abs(rise)) for d in (d0, d1))
        low, span, each = np.zeros(len(owners)), 1.0, np.arange(len(owners))
        for _ in range(_ZOOMS):
            s = np.clip(low + span * _SHARES[:, None], 0, 1)
            used = u0 + s * (d0 + s * (3 * rise - 2 * d0 - d1 + s * (d0 + d1 - 2 * rise)))
            heights = self._height(np.array([v0 + s * (v1 - v0), used]), owners)
            top = np.where(used <= 1, heights, -np.inf).argmax(axis=0)
            span *= 2 * _SHARES[1]
            low = s[top, each] - span / 2
        return s[top, each], heights[top, each]
