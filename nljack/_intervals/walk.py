"""Follow one profile outwards from a point of the likelihood region, to where it leaves it.

A walk only decides where to look. It is a generator that yields a `Request` and is sent the
`Point` found there, so that any number of walks can share each batch of the solver.

Two points inside the region may still have a rejected stretch between them. So a step counts only
if the fitted curve went a short way, and forwards as seen from both ends. That
holds in any units, and catches a pole however narrow it is beside the step.
"""

from collections.abc import Generator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nljack._common import FloatArray
from nljack._intervals.trend import (
    STILL,
    Point,
    dies_out,
    is_at_rest,
    is_smooth,
    is_straight,
    levels_off,
    rate_at,
    step_to,
    tapers_off,
)

# The most that one step may move the curve, as a share of the region's radius.
_LONGEST_STEP = 0.8
# A step that is still in doubt after so many halvings crosses a true jump, and nothing else.
# Under a kink the best fit is known to jump, from one gap between the rows to another.
_MOST_HALVINGS, _HALVINGS_OF_KINKS = 24, 2
# How nearly the profile must meet the cut-off, as a share of it. From within `_NEWTON_REACH`
# one Newton step gets there, and need not be checked.
_ON_CUTOFF, _NEWTON_REACH = 1e-9, 1e-5
# On a profile that is all but a parabola, a step of this share gets there too.
_STRAIGHT_REACH = 3e-4
# Brackets this narrow, as a share of their place, are closed: by rounding, or, where the other
# parameters run off and never converge, by the error that this leaves in the profile.
_CLOSED, _CLOSED_ROUGHLY = 1e-13, 1e-5
# So are those narrower than this, below which numbers lose their digits.
_UNDERFLOW = float(np.finfo(float).tiny)
_MOST_STEPS = 400
# Points at which the other parameters run off cost ten times as much, and are only this accurate.
_MOST_RUNAWAYS, _ROUGHLY_ON_CUTOFF = 40, 2e-4
# A value below this share of its estimate, at which the curve has come to rest, is as good as 0.
_FADED = 1e-7
# Rounding at a value below this share of the walk's scale may be the work of 0 alone.
_NEAR_ZERO = 1e-4


class Request(NamedTuple):
    """A value to hold, and starts (k, p) for the parameters."""

    value: float
    starts: FloatArray


class End(NamedTuple):
    """One end of an interval, and the points inside that led to it, from the estimate on.

    `value` is NaN if the profile could not be followed. If `at_jump`, the last point is as far as
    the mean is finite or continuous, which may be an edge of the model or only of floating point.
    """

    value: float
    path: list[Point]
    at_jump: bool = False
    verified: bool = True  # False: the region may go further


@dataclass
class Walk:
    """The search for one end, on from the last point of `path`."""

    path: list[Point]
    side: int
    cutoff: float
    bound: float
    width: float  # the standard error, or a guess at it
    kinked: bool
    walled: bool = False  # by bounds on the parameters, at a value that is not known beforehand
    _outside: Point | None = None  # the nearest rejected point
    _retry: list[float] = field(default_factory=list)  # inside, but not yet reached step by step
    _recent: list[Point] = field(default_factory=list)
    _accepted: set[float] = field(default_factory=set)  # found inside, whether reached or not

    @property
    def scale(self) -> float:
        """A distance beyond which the estimate and its standard error no longer matter."""
        return self.width + abs(self.path[0].value)

    def steps(self) -> Generator[Request, Point, End]:
        """Yield each request in turn, and return the end."""
        self._recent = self.path[-1:] * 2
        value = self._further()
        runaways = 0
        for step in range(_MOST_STEPS):
            if value is None:
                return End(self.bound, self.path)
            point = yield Request(value, self._starts(value))
            if self._is_past_all_change(point):
                return End(self.bound, self.path)
            if (
                runaways := runaways + (not point.converged and point.tau < np.inf)
            ) > _MOST_RUNAWAYS:
                break
            again = value == self._recent[-1].value
            self._recent = [self._recent[0 if again else 1], point]
            if point.tau <= self.cutoff * (1 + _ROUGHLY_ON_CUTOFF):
                self._accepted.add(value)
                if not self._is_reached(point):
                    self._retry.append(value)
                    value = self._halfway(value, step)
                    continue
                if final := self._on_cutoff(point):
                    return End(final.value, [*self.path, final], verified=not point.blurred)
            asked_again = self._outside is not None and value == self._outside.value
            if point.tau <= self.cutoff:
                self.path = [*self.path, point]
                # It was rejected before only for want of a good start.
                self._outside = None if asked_again else self._outside
            else:
                self._outside, self._retry = point, []
                if asked_again and self._is_closed():
                    return self._closed_end()
            if self._fades_to_zero():
                return End(0.0, self.path, verified=not self._is_false_wall())
            value = self._next(step)
        if self._outside is None:
            return End(np.nan, self.path)
        return End(self.path[-1].value, self.path, verified=False)

    def _next(self, step: int) -> float | None:
        """Return the value to try, or None if the end is open."""
        if self._retry:
            return self._retry.pop()
        if self._outside is None:
            return self._further()
        outer = self._outside.value
        if self._is_closed():
            return outer
        if self.path[-1].value == 0 and np.isinf(self._outside.tau) and step % 2:
            return outer * 1e-20  # 0 may be the edge of all that is possible, and halves never end
        if (root := self._root(outer, step)) is not None:
            return root
        # A far start may have missed the valley, so now and then ask again from close by.
        doubtful = step % 6 == 5 or (step % 2 and not self._outside.converged)
        return outer if doubtful and self._recent[-1].value != outer else self._halfway(outer, step)

    def _starts(self, value: float) -> FloatArray:
        """Return the last point, and guesses by its tangent and by the last step."""
        last = self.path[-1]
        if not last.converged:
            # Some parameters have run off. Send them no further, and give them a way back.
            sound = next(point for point in self.path[::-1] if point.converged)
            return np.array([last.theta] * 3 + [sound.theta])
        before = self.path[-2] if len(self.path) > 1 else last
        ahead = (value - last.value) / np.float64(last.value - before.value)
        linear = last.theta + last.tangent * (value - last.value)
        # Parameters that run off together usually keep to a power law.
        power = np.log(value / np.float64(last.value)) / np.log(
            np.float64(last.value) / before.value
        )
        guesses = [
            last.theta,
            linear,
            last.theta + (last.theta - before.theta) * ahead,
            last.theta * (last.theta / before.theta) ** power,
        ]
        return np.where(np.isfinite(guesses), guesses, last.theta)

    # Is the next point joined to the last?

    def _is_reached(self, point: Point) -> bool:
        last = self.path[-1]
        step = point.value - last.value
        most = _HALVINGS_OF_KINKS if self.kinked else _MOST_HALVINGS
        if len(self._retry) >= most or self._is_narrow(last.value, point.value, _CLOSED):
            del self._retry[1:]  # past the jump, the first long step may do after all
            return True
        if point.blurred and not last.blurred and abs(step) > abs(last.value - self.path[0].value):
            return False  # the curve may come to rest on the way, while it can still be seen
        move = point.curve - last.curve
        length = float(np.linalg.norm(move))
        if length > _LONGEST_STEP * self.cutoff:
            return False
        for heading in (last.heading * step, point.heading * step):
            if min(float(np.linalg.norm(heading)), length) > STILL and heading @ move <= 0:
                return False
        return not self._may_hide_a_rise(last, point)

    def _may_hide_a_rise(self, last: Point, point: Point) -> bool:
        """Whether the profile rises and falls between two points, perhaps past the cut-off."""
        step = point.value - last.value
        up, down = last.slope * step, -point.slope * step
        if not (up > 0 and down > 0):
            return False
        where_tangents_meet = (last.tau**2 * down + point.tau**2 * up + up * down) / (up + down)
        return where_tangents_meet > self.cutoff**2 * (1 + _NEWTON_REACH)

    # Going outwards.

    def _further(self) -> float | None:
        """Return a value beyond every point so far, or None if none can be rejected."""
        path, scale = self.path, self.scale
        centre, inner = path[0].value, path[-1].value
        tapers = abs(inner) > 1e30 * scale and tapers_off(path, self.width, self.cutoff)
        settled = abs(inner - centre) > 30 * scale and dies_out(path, self.cutoff, STILL)
        if inner == self.bound or tapers or settled or levels_off(path, scale, self.cutoff):
            return None
        value = centre + self.side * self._next_distance()
        value = max(value, self.bound) if self.side < 0 else min(value, self.bound)
        if not np.isfinite(value):
            return None
        return float(np.nextafter(inner, self.bound)) if value == inner else value

    def _next_distance(self) -> float:
        if len(self.path) == 1:
            return 0.5 * self.cutoff * self.width
        last, scale = self.path[-1], self.scale
        come = abs(last.value - self.path[0].value)
        most = come * (2.5 if come < 30 * scale else 10 if come < 1e9 * scale else 1e3)
        before = self._well_before(last)
        rate = self.side * rate_at(before, last)
        if not rate > 0:
            return most
        # Without a slope to trust, aim a little beyond the cut-off, to get a bracket.
        aim = self.cutoff * (1 if is_smooth(before, last) else 1.02)
        return min(come + self.side * step_to(before, last, aim), most)

    def _well_before(self, point: Point) -> Point:
        """Return the last point that is far enough behind for rough heights to give a slope."""
        centre = self.path[0].value
        most = 0.9 * abs(point.value - centre)
        return next(other for other in self.path[::-1] if abs(other.value - centre) <= most)

    def _is_past_all_change(self, point: Point) -> bool:
        """Whether the mean has lost its digits at `point`, after the curve has neared its limit."""
        # Rounding near 0 blurs a single point, as when A*(1 - exp(-k*x)) passes k = 0.
        if point.blurred and abs(point.value) > _NEAR_ZERO * self.scale:
            return dies_out(self.path, self.cutoff) or is_at_rest(self.path, self.cutoff)
        failed = not point.converged and not (self.walled and np.isinf(point.tau))
        return failed and self._outside is None and dies_out(self.path, self.cutoff)

    def _fades_to_zero(self) -> bool:
        """Whether 0 is a limit that the value only nears, as 1/k does while k grows without end."""
        last, outside = self.path[-1], self._outside
        if outside is None or outside.value * last.value > 0:
            return False
        if not 0 < abs(last.value) < _FADED * abs(self.path[0].value):
            return False
        before = next(p for p in self.path[::-1] if abs(p.value) > 100 * abs(last.value))
        return bool(np.linalg.norm(last.curve - before.curve) < 10 * STILL)

    # Closing in.

    def _on_cutoff(self, point: Point) -> Point | None:
        """Return the point on the cut-off, if `point` is that or within a Newton step of it."""
        miss = self.cutoff - point.tau
        if abs(miss) <= _ON_CUTOFF * self.cutoff:
            return point
        if not point.converged and abs(miss) <= _ROUGHLY_ON_CUTOFF * self.cutoff:
            return point
        before = self._recent[0]
        straight = not (self.kinked or self.walled) and is_straight(before, point)
        reach = _STRAIGHT_REACH if straight else _NEWTON_REACH
        if abs(miss) > reach * self.cutoff or not is_smooth(before, point):
            return None
        step = step_to(before, point, self.cutoff)
        short = abs(step) < 10 * reach * min(self.width, abs(point.value))
        if not short or self.side * (point.value + step - self.bound) > 0:
            return None
        theta = point.theta + step * point.tangent
        return point._replace(value=point.value + step, theta=theta, tau=self.cutoff)

    def _root(self, outer: float, step: int) -> float | None:
        """Return where the last two points put the cut-off, if that is safe."""
        (a, b), inner = self._recent, self.path[-1].value
        value = b.value + (self.cutoff - b.tau) / rate_at(a, b)
        gaining = abs(b.tau - self.cutoff) < 0.7 * abs(a.tau - self.cutoff) or step < 6
        return value if gaining and min(inner, outer) < value < max(inner, outer) else None

    def _halfway(self, outer: float, step: int) -> float:
        inner, centre = self.path[-1].value, self.path[0].value
        if inner * np.sign(outer) > 0:
            return float(np.sign(inner) * np.sqrt(abs(inner)) * np.sqrt(abs(outer)))
        if 0 < abs(inner) < 0.01 * abs(centre) and step % 2:
            # The end may lie many powers of ten nearer 0, as for `a` in a*exp(b*year).
            return inner * max(abs(inner / centre), 1e-20)
        return (inner + outer) / 2

    def _is_narrow(self, a: float, b: float, share: float) -> bool:
        return abs(a - b) <= share * max(abs(a), abs(b)) + max(1e-200 * self.scale, _UNDERFLOW)

    def _is_closed(self) -> bool:
        assert self._outside is not None
        inner, outer = self.path[-1], self._outside
        if self._is_narrow(inner.value, outer.value, _CLOSED):
            return True
        reach = min(abs(inner.value - self.path[0].value), abs(inner.value))
        rough = not (inner.converged and outer.converged) and np.isfinite(outer.tau)
        return rough and abs(outer.value - inner.value) <= _CLOSED_ROUGHLY * reach

    def _closed_end(self) -> End:
        assert self._outside is not None
        inner, outer = self.path[-1], self._outside
        sound = not (inner.blurred or self._is_false_wall())
        return End(inner.value, self.path, not outer.tau - inner.tau < 0.01, sound)

    def _is_false_wall(self) -> bool:
        """Whether the solver failed at the nearest rejected value, which once proved inside."""
        assert self._outside is not None
        return not self._outside.converged and self._outside.value in self._accepted
