"""The points of a profile, and what a run of them says of its slope and of where it is going."""

from typing import NamedTuple

import numpy as np

from nljack._common import FloatArray

# A move of the curve by so few standard deviations may be rounding, and has no direction.
STILL = 1e-4
# A curve that moves by less than this, and by less each time, is nearing its limit.
_DYING_OUT = 0.05
# A profile whose slope is within this share of its last secant is all but a parabola.
_STRAIGHT = 0.05
# A true slope differs from a secant by this share for each unit of tau between them, at most, and
# by the secant's rounding. On a kink the slope is that of one side, and errs by more.
_BENDS_BY, _ROUNDED_SECANT = 2.0, 1e-3


class Point(NamedTuple):
    """The best fit with one quantity held at `value`, and how it changes with that value."""

    value: float
    theta: FloatArray
    tau: float  # the root of the rise in the sum of squares, in standard deviations
    converged: bool
    slope: float  # of tau squared
    tangent: FloatArray  # of theta
    curve: FloatArray  # the fitted values on some rows, in standard deviations
    heading: FloatArray  # of `curve`, where no free parameter can move it; zeros if only rounding
    blurred: bool = False  # the mean is known to have lost its digits here


def _bend(before: Point, point: Point) -> float:
    """Return the slope of tau at `point`, over that of the secant from `before`."""
    secant = (point.tau - before.tau) / np.float64(point.value - before.value)
    return float(point.slope / (2 * point.tau) / secant)


def is_straight(before: Point, point: Point) -> bool:
    """Whether the profile is all but a parabola between two points."""
    return point.converged and abs(_bend(before, point) - 1) < _STRAIGHT


def step_to(before: Point, point: Point, aim: float) -> float:
    """Return the change in value that takes tau from `point` to `aim`, by a line or a parabola."""
    step = (aim - point.tau) / rate_at(before, point)
    ahead = (aim - point.tau) / np.float64(point.tau - before.tau)
    if abs(ahead) < 2 and is_straight(before, point) and _is_exact(before, point):
        return float(step * (1 - (_bend(before, point) - 1) * ahead))
    return step


def is_smooth(before: Point, point: Point) -> bool:
    """Whether the slope at `point` bears out the way there, so that it can be trusted."""
    return point.converged and 0.5 < _bend(before, point) < 2


def _is_exact(before: Point, point: Point) -> bool:
    most = _BENDS_BY * abs(point.tau - before.tau) + _ROUNDED_SECANT
    return is_smooth(before, point) and abs(_bend(before, point) - 1) < most


def rate_at(before: Point, point: Point) -> float:
    """Return the derivative of tau at `point`: exact if that can be trusted, else the secant."""
    if _is_exact(before, point):
        return point.slope / (2 * point.tau)
    return np.float64(point.tau - before.tau) / (point.value - before.value)


def is_at_rest(path: list[Point], cutoff: float) -> bool:
    """Whether the curve would hardly move if the last sharp point went as far again."""
    last = next(point for point in path[::-1] if not point.blurred)
    move = float(np.linalg.norm(last.heading)) * abs(last.value - path[0].value)
    return last is not path[0] and move < _DYING_OUT and last.tau + 3 * move < cutoff


def tapers_off(path: list[Point], width: float, cutoff: float) -> bool:
    """Whether the profile levels off below the cut-off even if only as 1/log(distance)."""
    logs = np.log1p([abs(point.value - path[0].value) / width for point in path])
    heights = np.interp(logs[-1] * np.array([0.25, 0.5, 1]), logs, [point.tau for point in path])
    earlier, latest = np.diff(heights)
    return bool(latest <= max(0.75 * earlier, 1e-3) and heights[-1] + 3 * latest < cutoff)


def dies_out(path: list[Point], cutoff: float, least: float = _DYING_OUT) -> bool:
    """Whether ever longer steps move the curve less and less, and by under `least`."""
    centre, c = path[0].value, path[-1]
    spaced = [c]
    for point in path[-2:0:-1]:
        if abs(point.value - centre) <= abs(spaced[-1].value - centre) / 2:
            spaced.append(point)
    if len(spaced) < 3:
        return False
    b, a = spaced[1:3]
    earlier, latest = (np.linalg.norm(y.curve - x.curve) for x, y in ((a, b), (b, c)))
    below = c.tau + 3 * max(c.tau - b.tau, 0) < cutoff
    return bool(below and latest < least and latest <= earlier / 2)


def levels_off(path: list[Point], scale: float, cutoff: float) -> bool:
    """Whether the profile, far out, is rising too slowly ever to reach the cut-off."""
    if len(path) < 4:
        return False
    distances = np.abs([point.value - path[0].value for point in path[-3:]])
    if distances[0] < 1e3 * scale or (distances[1:] < 3 * distances[:-1]).any():
        return False
    earlier, latest = np.diff([point.tau for point in path[-3:]])
    return bool(latest <= max(earlier / 2, STILL) and path[-1].tau + 3 * latest < cutoff)
