"""Inverse prediction by likelihood: where a band that is dear to compute lets go of a response.

Wald's band on the fine grid says where to look. All ends then share each batch of profiles, first
as they go outwards and then as they close in.
"""

from collections.abc import Callable

import numpy as np

from nljack._common import FloatArray, IntArray
from nljack._prediction.calibration import Calibration, Root

# The lower and upper limits (m, 2) at some x.
Limits = Callable[[FloatArray], FloatArray]

# Stops for each unit of asinh(the curve's distance from the response, in Wald half-widths), and
# for each unit of log(distance along x + `_NEAR` times the range searched).
_STOPS_BY_CURVE, _STOPS_BY_X, _NEAR = 3.0, 1.5, 0.1
_STOPS_AT_ONCE = 6
# The band meets the response within this share of its distance from the curve, about as nearly
# as it is known. A bracket that has shrunk by the second share is closed, as it must be at a jump.
_MET, _CLOSED = 1e-9, 1e-11
_MOST_ROUNDS = 60
# Places to try for a response that the curve never reaches.
_NEAR_MISSES = 8
_HOPELESS = 1e3  # Wald half-widths from the response


def likelihood_ranges(
    scan: Calibration, limits: Limits, part: Limits, targets: list[float], found: list[list[Root]]
) -> list[list[Root]]:
    """Return the roots `found` for each of `targets`, with their ranges under these `limits`.

    A target with no root gets one of NaN, with any range over which the band holds it. `part` gives
    limits that lie within the band, and cost less.
    """
    starts = [
        [root.x for root in roots] or [_near_miss(scan, limits, y)]
        for y, roots in zip(targets, found, strict=True)
    ]
    x = np.repeat([start for some in starts for start in some], 2)
    y = np.repeat(targets, [2 * len(some) for some in starts])
    with np.errstate(all="ignore"):
        ends = iter(_ends(scan, limits, part, x, y, np.tile([-1, 1], len(x) // 2)).reshape(-1, 2))
    return [
        [Root(start if roots else np.nan, *next(ends)) for start in some]
        for some, roots in zip(starts, found, strict=True)
    ]


def _excess(limits: Limits, x: FloatArray, y: FloatArray | float) -> FloatArray:
    """Return how far each response lies outside the band; negative within it."""
    lower, upper = limits(x).T
    return np.asarray(np.maximum(lower - y, y - upper))


def _stops(scan: Calibration, places: IntArray, x: float, y: float) -> FloatArray:
    """Return those `places` of the grid, on the way from `x`, between which little changes."""
    if not len(places):
        return np.empty(0)
    gaps = np.nan_to_num((scan.curve[places] - y) / scan.half[places], posinf=1e3, neginf=-1e3)
    by_curve = np.cumsum(np.abs(np.diff(np.arcsinh(gaps), prepend=np.arcsinh(gaps[0]))))
    by_x = np.log1p(np.abs(scan.grid[places] - x) / (_NEAR * np.ptp(scan.limits)))
    count = np.floor(_STOPS_BY_CURVE * by_curve + _STOPS_BY_X * by_x)
    return np.asarray(scan.grid[places[np.diff(count, append=np.inf) > 0]])


def _near_miss(scan: Calibration, limits: Limits, y: float) -> float:
    """Return an x, near the range searched, at which the band holds `y`; NaN if none is found."""
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(np.abs(scan.curve - y) / scan.half, nan=np.inf)
        low, high = scan.limits
        within = np.flatnonzero(scan.within)
        inner = scan.grid[within[distance[within].argmin(0, keepdims=True)]]
        # A likelihood band may fan out beyond the data, where Wald's does not.
        outer = []
        for edge, side in ((low, -1), (high, 1)):
            places = scan.outwards(edge, side)
            stops = _stops(scan, places[distance[places] < _HOPELESS], edge, y)
            outer.append(stops[:: 1 + len(stops) // _NEAR_MISSES])
        for x in (inner, np.concatenate([*outer, scan.grid[distance.argmin(0, keepdims=True)]])):
            if len(held := x[_excess(limits, x, y) < 0]):
                return float(held[np.abs(held - np.clip(held, low, high)).argmin()])
    return np.nan


def _ends(
    scan: Calibration, limits: Limits, part: Limits, x: FloatArray, y: FloatArray, sides: IntArray
) -> FloatArray:
    """Return where the band first lets go of each `y`, on the way from `x` to its side."""
    ends, bracket = np.full(len(x), np.nan), np.full((2, 2, len(x)), np.nan)
    known = np.flatnonzero(~np.isnan(x))
    known = known[~np.isnan(scan.band(x[known])[1])] if len(known) else known
    ahead = {
        k: np.append(x[k], _stops(scan, scan.outwards(x[k], sides[k]), x[k], y[k])) for k in known
    }
    count = _STOPS_AT_ONCE + 1
    while ahead:
        sizes = [len(stops[:count]) for stops in ahead.values()]
        places = np.concatenate([stops[:count] for stops in ahead.values()])
        wanted, excesses = y[list(ahead)].repeat(sizes), np.full(len(places), np.nan)
        if count > _STOPS_AT_ONCE + 1:  # far out, a band that fans out is dearest and least needed
            excesses = _excess(part, places, wanted)
        if (unsure := ~(excesses < 0)).any():
            excesses[unsure] = _excess(limits, places[unsure], wanted[unsure])
        for k, excess in zip(list(ahead), np.split(excesses, np.cumsum(sizes)[:-1]), strict=True):
            stops, first = ahead.pop(k), int(np.append(~(excess <= 0), True).argmax())
            if first:
                bracket[:, 0, k] = stops[first - 1], excess[first - 1]
            if first < len(excess):
                bracket[:, 1, k] = stops[first], excess[first]
                # A band with no width lets go at once, by rounding. One that is NaN has no end.
                ends[k] = x[k] if excess[first] > 0 else np.nan
            elif len(stops) > count:
                ahead[k] = stops[count:]
            else:
                ends[k] = scan.open_end(x[k], sides[k])
        count *= 2
    if len(closed := np.flatnonzero(~np.isnan(bracket).any(axis=(0, 1)))):
        ends[closed] = _crossings(scan, limits, y[closed], *bracket[:, :, closed])
    return ends


def _crossings(
    scan: Calibration, limits: Limits, y: FloatArray, x: FloatArray, excess: FloatArray
) -> FloatArray:
    """Return the root in each bracket (2, m), by the method of Anderson and Björck (1973)."""
    (a, b), (fa, fb), todo = x, excess, np.arange(len(y))
    narrow = _CLOSED * np.abs(b - a)
    for _ in range(_MOST_ROUNDS):
        secant = (b - fb * (b - a) / (fb - fa))[todo]
        sound = np.isfinite(secant + fa[todo])
        # A band that is open at every x > 0 may close at 0 alone, which halves would never reach.
        share = np.where((a * b)[todo] == 0, _CLOSED / 2, 0.5)
        new = np.where(sound, secant, (a + b)[todo] * share)
        value = _excess(limits, new, y[todo])
        crossed, shrink = (value > 0) != (fb[todo] > 0), 1 - value / fb[todo]
        a[todo] = np.where(crossed, b[todo], a[todo])
        fa[todo] = np.where(crossed, fb[todo], fa[todo] * np.where(shrink > 0, shrink, 0.5))
        b[todo], fb[todo] = np.where(np.isnan(value), np.nan, new), value
        met = np.abs(value) <= _MET * np.abs(scan.band(new)[0] - y[todo])
        if not len(todo := todo[~met & (np.abs(b - a) > narrow)[todo]]):
            break
    return np.where((a * b == 0) & (np.abs(b - a) <= narrow), 0.0, b)
