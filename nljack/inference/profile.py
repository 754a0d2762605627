"""Profile likelihood: the least sum of squares with some parameters held, and its intervals.

Profiles are followed outwards from the estimate, each point starting from the last, so an
interval is the connected piece around the estimate and labels do not swap on the way.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack.engine.basins import Basins
from nljack.engine.problem import Batch
from nljack.engine.refit import minimise_rest
from nljack.engine.solution import Solution
from nljack.engine.solver import Status

_MOST_STEPS = 400


class Point(NamedTuple):
    """A point of a profile: all the parameters, and the root of the scaled rise in `ssr`."""

    theta: FloatArray
    tau: float
    converged: bool = True


class End(NamedTuple):
    """One end of an interval, and the points inside that led to it, from the estimate on."""

    value: float
    path: list[Point]


class Profiler:
    """Profiles of one fit, measured in standard deviations of the given `variance`."""

    def __init__(self, solution: Solution, variance: float) -> None:
        self.solution, self.variance = solution, variance
        self.is_point = variance <= 100 * solution.floor / solution.df_resid
        self.basins = Basins(solution)
        self.lowest = solution.ssr  # a profile can stumble on a better minimum
        self._ends: dict[tuple[int, int, float], End] = {}
        tangent = solution.tangent
        self.spread = tangent.root * np.sqrt(variance)
        with np.errstate(all="ignore"):
            alone = np.minimum(np.sqrt(variance) / tangent.norms, np.abs(solution.theta) + 1)
        # A first step for each parameter: its standard error, where it has one.
        self.width = np.where(solution.regular, np.hypot.reduce(self.spread, axis=1), alone)
        self.redundant = solution.redundant
        if solution.problem.mean.expression.switches:
            self.width[self.redundant] /= 1000  # unrelated to the true width, so start small

    def at(self, held: BoolArray, starts: FloatArray, record: bool = True) -> list[Point]:
        """Return the profile at the `held` (B, p) values in `starts` (B, k, p)."""
        solution = self.solution
        spare = solution.spare & ~(held & self.redundant).any(axis=1, keepdims=True)
        batch = Batch(solution.problem)
        found = self.basins.improve(batch, minimise_rest(batch, starts, ~(held | spare)), held)
        if record:
            self.lowest = found.ssr.min(initial=self.lowest)
        variance = max(self.variance, 100 * solution.floor, 1e-300)
        with np.errstate(all="ignore"):
            tau = np.sqrt(np.maximum(found.ssr - solution.ssr, 0) / variance)
        converged = found.status <= Status.SINGULAR
        return [Point(*point) for point in zip(found.theta, tau, converged, strict=True)]

    def regression(self, which: IntArray) -> FloatArray:
        """Return how the others follow a change in the parameters `which`, shape (p, k)."""
        scaled = self.spread / np.where(self.width > 0, self.width, 1)[:, None]
        follow = scaled @ np.linalg.pinv(scaled[which], 1e-14) * self.width[:, None]
        follow = follow / np.where(self.width[which] > 0, self.width[which], 1)
        follow[which] = np.eye(len(which))
        return np.asarray(follow)

    def ends(self, which: IntArray, cutoff: float) -> list[tuple[End, End]]:
        """Return the lower and upper end for each parameter, where the profile meets `cutoff`."""
        keys = [(int(j), side, cutoff) for j in which for side in (-1, 1)]
        walks = {key: self._walk(*key) for key in keys if key not in self._ends}
        answers: dict[tuple[int, int, float], Point | None] = dict.fromkeys(walks)
        eye = np.eye(len(self.width), dtype=bool)
        while answers:
            requests = {}
            for key, answer in answers.items():
                try:
                    with np.errstate(all="ignore"):
                        requests[key] = walks[key].send(answer)  # type: ignore[arg-type]
                except StopIteration as stop:
                    self._ends[key] = stop.value
            held = eye[[key[0] for key in requests]]
            points = self.at(held, np.array(list(requests.values()))) if requests else []
            answers = dict(zip(requests, points, strict=True))
        return [(self._ends[int(j), -1, cutoff], self._ends[int(j), 1, cutoff]) for j in which]

    def limits(self, which: IntArray, cutoff: float) -> FloatArray:
        """Return the values of `ends`, shape (k, 2)."""
        return np.array([[end.value for end in both] for both in self.ends(which, cutoff)])

    def heights(self, which: IntArray, points: FloatArray) -> FloatArray:
        """Return the profile of the parameters `which` at `points` (B, k); inf beyond a bound."""
        problem, centre = self.solution.problem, self.solution.theta
        held = np.tile(np.isin(np.arange(len(centre)), which), (len(points), 1))
        follow, theta = self.regression(which), np.tile(centre, (len(points), 1))
        # Go there in stages, so that the other parameters keep to their valley.
        for share in (1.0,) if held.all() else (0.25, 0.5, 0.75, 1.0):
            place = points if share == 1 else centre[which] + share * (points - centre[which])
            starts = np.stack(
                [theta, theta + (place - theta[:, which]) @ follow.T, 0 * theta + centre], axis=1
            )
            starts[:, :, which] = place[:, None]
            found = self.at(held, starts, record=False)
            theta = np.array([point.theta for point in found]).reshape(theta.shape)
        beyond = ((points < problem.lower[which]) | (points > problem.upper[which])).any(axis=1)
        return np.where(beyond, np.inf, [point.tau for point in found])

    def _walk(self, j: int, side: int, cutoff: float) -> Generator[FloatArray, Point, End]:
        """Find one end. Yield starts for a point and be sent it, so that all ends share a batch."""
        problem, centre = self.solution.problem, self.solution.theta
        bound = (problem.lower if side < 0 else problem.upper)[j]
        path = [Point(centre, 0.0)]
        # The place of a step has no derivative, like a redundant parameter, but it has limits.
        endless = self.redundant[j] and not problem.mean.expression.switches
        if endless or (self.is_point and not self.redundant[j]):
            return End(bound if endless else centre[j], path)
        slope = self.regression(np.array([j]))[:, 0]
        scale = self.width[j] + abs(centre[j])

        def starts(value: float) -> FloatArray:
            last = path[-1].theta
            trend = slope if len(path) < 2 else (last - path[-2].theta) / (last - path[-2].theta)[j]
            both = np.array([last, np.nan_to_num(last + trend * (value - last[j]))])
            both[:, j] = value
            return both

        outside: Point | None = None
        recent = [path[0], path[0]]
        for step in range(_MOST_STEPS):
            inner = path[-1].theta[j]
            if outside is None:
                tapers = abs(inner) > 1e30 * scale and _tapers(path, j, self.width[j], cutoff)
                if inner == bound or tapers or _levels_off(path, j, scale, cutoff):
                    return End(bound, path)
                value = centre[j] + side * _further(path, j, self.width[j], scale, cutoff)
                value = max(value, bound) if side < 0 else min(value, bound)
                if not np.isfinite(value):
                    return End(bound, path)
                value = np.nextafter(inner, bound) if value == inner else value
            else:
                outer = outside.theta[j]
                closed = abs(outer - inner) <= 1e-13 * max(abs(inner), abs(outer)) + 1e-200 * scale
                if closed or step % 6 == 5 or (step % 2 and not outside.converged):
                    # A far start may have missed the valley; ask again from close by.
                    again = yield starts(outer)
                    if again.tau < cutoff:
                        path.append(again)
                        outside = None
                        continue
                    if closed:
                        return End(self._at_jump(path, j, bound, cutoff), path)
                value = _between(recent, inner, outer, j, cutoff, centre[j], step)
            point = yield starts(value)
            recent = [recent[-1], point]
            if abs(point.tau - cutoff) <= 1e-9 * cutoff:
                return End(value, [*path, point])
            if point.tau < cutoff:
                path.append(point)
            else:
                outside = point
        return End(np.nan, path)

    def _at_jump(self, path: list[Point], j: int, bound: float, cutoff: float) -> float:
        """Return the end of an interval whose profile leaps past the cut-off after `path`."""
        theta, scale = path[-1].theta, self.width[j] + abs(path[0].theta[j])
        if abs(theta[j]) < 1e-100 * scale:
            return 0.0
        local = Batch(self.solution.problem).local(theta[None], 1, careful=True)
        sizes = np.append(np.abs(theta), np.abs(local.square))
        if sizes.max() < 1e140 and np.isfinite(local.ssr[0]) and abs(theta[j]) < 1e9 * scale:
            return float(theta[j])  # the edge of the mean's domain
        # The edge of floating point says nothing about the data. Was the profile still rising?
        return bound if _tapers(path, j, self.width[j], cutoff) else np.nan

    def trace(self, j: int, cutoff: float, count: int) -> tuple[FloatArray, FloatArray]:
        """Return signed profile t (m,) and the parameters (m, p), ascending in parameter `j`."""
        centre = self.solution.theta
        points = [Point(centre, 0.0)]
        for side, end in zip((-1, 1), self.ends(np.array([j]), cutoff)[0], strict=True):
            reach = abs(end.value - centre[j])
            reach = reach if np.isfinite(reach) else 10 * cutoff * self.width[j]
            if reach == 0:
                continue
            # Evenly spaced near the estimate, and ever wider along a long tail.
            unit = cutoff * self.width[j]
            steps = unit * np.sinh(np.linspace(0, np.arcsinh(reach / unit), count + 1)[1:])
            known = np.array([point.theta for point in end.path])
            distance = np.abs(known[:, j] - centre[j])
            starts = np.empty((count, 2, len(centre)))
            starts[:, 0] = np.column_stack([np.interp(steps, distance, v) for v in known.T])
            starts[:, 1] = known[np.searchsorted(distance, steps, side="right") - 1]
            starts[:, :, j] = (centre[j] + side * steps)[:, None]
            if np.isfinite(end.value):
                starts[-1, :, j] = end.value
            points += self.at(np.tile(np.arange(len(centre)) == j, (count, 1)), starts)
        points.sort(key=lambda point: point.theta[j])
        theta = np.array([point.theta for point in points])
        return np.sign(theta[:, j] - centre[j]) * [point.tau for point in points], theta


def _further(path: list[Point], j: int, width: float, scale: float, cutoff: float) -> float:
    """Return the next distance from the estimate, while no point is yet outside."""
    if len(path) == 1:
        return 0.4 * cutoff * width
    before, last = (abs(point.theta[j] - path[0].theta[j]) for point in path[-2:])
    most = last * (2.5 if last < 30 * scale else 10 if last < 1e9 * scale else 1e3)
    rise = path[-1].tau - path[-2].tau
    if rise <= 0:
        return float(most)
    return float(min(last + (last - before) * (1.02 * cutoff - path[-1].tau) / rise, most))


def _levels_off(path: list[Point], j: int, scale: float, cutoff: float) -> bool:
    """Whether the profile, far out, is rising too slowly ever to reach the cut-off."""
    if len(path) < 4 or abs(path[-3].theta[j] - path[0].theta[j]) < 1e3 * scale:
        return False
    earlier, latest = np.diff([point.tau for point in path[-3:]])
    return bool(latest <= max(earlier / 2, 1e-6) and path[-1].tau + 3 * latest < cutoff)


def _tapers(path: list[Point], j: int, width: float, cutoff: float) -> bool:
    """Whether the profile levels off below the cut-off even if only as 1/log(distance)."""
    logs = np.log1p([abs(point.theta[j] - path[0].theta[j]) / width for point in path])
    heights = np.interp(logs[-1] * np.array([0.25, 0.5, 1]), logs, [point.tau for point in path])
    earlier, latest = np.diff(heights)
    return bool(latest <= max(0.75 * earlier, 1e-3) and heights[-1] + 3 * latest < cutoff)


def _between(
    recent: list[Point], inner: float, outer: float, j: int, cutoff: float, centre: float, step: int
) -> float:
    """Return a value inside the bracket: by the secant where that is safe, else by halving."""
    a, b = recent
    value = b.theta[j] + (cutoff - b.tau) * (b.theta[j] - a.theta[j]) / np.float64(b.tau - a.tau)
    gaining = abs(b.tau - cutoff) < 0.7 * abs(a.tau - cutoff) or step < 6
    if gaining and min(inner, outer) < value < max(inner, outer) and np.isfinite(a.tau + b.tau):
        return float(value)
    if inner * np.sign(outer) > 0:
        return float(np.sign(inner) * np.sqrt(abs(inner)) * np.sqrt(abs(outer)))
    if 0 < abs(inner) < 0.01 * abs(centre) and step % 2:
        # The end may lie many powers of ten nearer 0, as for `a` in a*exp(b*year).
        return float(inner * max(abs(inner / centre), 1e-20))
    return (inner + outer) / 2
