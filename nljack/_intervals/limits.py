"""Likelihood limits: the shadows of the connected region around the estimate.

One profile can miss part of its shadow, since with its parameter held there may be several minima
in the others, and a walk follows one. But the other parameters' profiles pass through that part.
So unless all profiles are nearly straight, each end is tried again from the points they visited.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack._engine.problem import Batch
from nljack._engine.refit import scored, solve
from nljack._engine.solution import Solution
from nljack._intervals.points import Heights, Profiles
from nljack._intervals.walk import End, Point, Walk, tapers_off

# Each end is checked against the profiles of this many parameters, the most correlated ones.
_MOST_PARTNERS = 12
# A profile is nearly straight if its ends lie within this factor of Wald's distance.
_NEARLY_WALD = 1.25
# Starts for trying an end again: as many as `_SEED_ROWS` rows in all allow, within these limits.
_FEWEST_SEEDS, _MOST_SEEDS, _SEED_ROWS = 4, 24, 100_000
_MOST_ROUNDS = 6
# Shares of an end's distance from the estimate: a gain that calls for no further round, and a
# step over a single point.
_SETTLED, _OVER_A_POINT = 1e-3, 1e-4
# A point counts as inside, rather than on the boundary, from this share of the cut-off below it.
_INSIDE = 1e-5
# A point of the boundary, given back to us, counts as inside.
_ROUNDING = 1e-8
_ALONG = np.linspace(0, 1, 10)[1:-1, None, None]


class _Key(NamedTuple):
    parameter: int
    side: int
    cutoff: float


class Profiler(Profiles):
    """The profiles of one fit, with the limits found so far."""

    def __init__(self, solution: Solution, variance: float) -> None:
        super().__init__(solution, variance)
        self._first: dict[_Key, End] = {}  # by the walk from the estimate alone
        self._ends: dict[_Key, End] = {}

    def ends(self, which: IntArray, cutoff: float) -> list[tuple[End, End]]:
        """Return the lower and upper end for each parameter, where the profile meets `cutoff`."""
        if wanted := [int(j) for j in which if _Key(j, 1, cutoff) not in self._ends]:
            with np.errstate(all="ignore"):
                self._find(wanted, cutoff)
        return [(self._ends[_Key(j, -1, cutoff)], self._ends[_Key(j, 1, cutoff)]) for j in which]

    def limits(self, which: IntArray, cutoff: float) -> FloatArray:
        """Return the values of `ends`, shape (k, 2)."""
        return np.array([[end.value for end in both] for both in self.ends(which, cutoff)])

    def _find(self, wanted: list[int], cutoff: float) -> None:
        partners = {j: self._partners(j) for j in wanted}
        scouts = _keys(np.unique(np.concatenate(list(partners.values()))), cutoff)
        self._walk_from_estimate([key for key in scouts if key not in self._first])
        # Parameters with the same partners are mended together, whichever of them was asked for.
        for team in dict.fromkeys(map(tuple, partners.values())):
            ends = {key: self._first[key] for key in _keys(team, cutoff)}
            if not all(self._is_nearly_wald(key, end) for key, end in ends.items()):
                ends = self._mended(ends)
            mine = _keys((j for j in wanted if tuple(partners[j]) == team), cutoff)
            self._ends |= {key: ends[key] for key in mine}

    def _partners(self, j: int) -> IntArray:
        """Return `j` and the parameters whose profiles could show its own to be short."""
        p, mean = len(self.width), self.solution.problem.mean
        if mean.linear.all():
            return np.array([j])
        if p <= _MOST_PARTNERS:
            return np.arange(p)
        unit = np.nan_to_num(self.spread / self.width[:, None])
        closeness = np.where(np.arange(p) == j, np.inf, np.abs(unit @ unit[j]))
        nearest = np.argsort(-closeness, kind="stable")[:_MOST_PARTNERS]
        return np.sort(nearest[closeness[nearest] > 1e-9])

    def _is_nearly_wald(self, key: _Key, end: End) -> bool:
        if self.solution.problem.mean.linear.all() or self.is_point:
            return True
        ratio = abs(end.value - end.path[0].value) / (key.cutoff * self.width[key.parameter])
        return bool(1 / _NEARLY_WALD < ratio < _NEARLY_WALD)

    # Walking.

    def _bound(self, key: _Key) -> float:
        problem = self.solution.problem
        return float((problem.lower if key.side < 0 else problem.upper)[key.parameter])

    def _is_endless(self, j: int) -> bool:
        """Whether the others can undo any change in a parameter."""
        problem = self.solution.problem
        others = self.redundant & (np.arange(len(self.width)) != j)
        stopped = np.isfinite([problem.lower[others], problem.upper[others]]).any()
        # The place of a step has no derivative, like a redundant parameter, but it has limits.
        return bool(self.redundant[j] and not (stopped or problem.mean.expression.switches))

    def _walk_from_estimate(self, keys: list[_Key]) -> None:
        paths = {}
        origins = self.origins(np.array([key.parameter for key in keys], dtype=np.intp))
        for key, origin in zip(keys, origins, strict=True):
            if self._is_endless(key.parameter):
                self._first[key] = End(self._bound(key), [origin])
            elif self.is_point and not self.redundant[key.parameter]:
                self._first[key] = End(origin.value, [origin])
            else:
                paths[key] = [origin]
        self._first |= self._walk(paths)

    def _walk(self, paths: dict[_Key, list[Point]]) -> dict[_Key, End]:
        """Continue all `paths` to their ends, a step of each in every batch."""
        kinked, walks = bool(self.solution.problem.mean.expression.switches), {}
        for key, path in paths.items():
            width = self.width[key.parameter]
            walks[key] = Walk(path, key.side, key.cutoff, self._bound(key), width, kinked).steps()
        answers: dict[_Key, Point | None] = dict.fromkeys(walks)
        ends = {}
        while answers:
            requests = {}
            for key, answer in answers.items():
                try:
                    requests[key] = next(walks[key]) if answer is None else walks[key].send(answer)
                except StopIteration as stop:
                    ends[key] = self._past_jump(key, stop.value)
            which = np.array([key.parameter for key in requests], dtype=np.intp)
            points = self.visit(which, list(requests.values())) if requests else []
            answers = dict(zip(requests, points, strict=True))
        return ends

    def _past_jump(self, key: _Key, end: End) -> End:
        """Return the true end of a profile that leaps past the cut-off."""
        if not end.at_jump:
            return end
        last, width = end.path[-1], self.width[key.parameter]
        scale = width + abs(end.path[0].value)
        if abs(last.value) < 1e-100 * scale:
            return end._replace(value=0.0)
        local = Batch(self.solution.problem).local(last.theta[None], 1, careful=True)
        sizes = np.append(np.abs(last.theta), np.abs(local.square))
        if sizes.max() < 1e140 and np.isfinite(local.ssr[0]) and abs(last.value) < 1e9 * scale:
            return end  # the edge of the mean's domain
        # The edge of floating point says nothing about the data. Was the profile still rising?
        open_end = tapers_off(end.path, width, key.cutoff)
        return end._replace(value=self._bound(key) if open_end else np.nan)

    # The second look.

    def _mended(self, ends: dict[_Key, End]) -> dict[_Key, End]:
        """Return `ends`, each carried on for as long as another branch of its profile is inside."""
        seeds = _points_of(ends.values())
        for _ in range(_MOST_ROUNDS):
            closed = {
                key: end
                for key, end in ends.items()
                if end.value != self._bound(key) and not np.isnan(end.value)
            }
            onward = self._branches(closed, seeds) if closed else {}
            further = self._walk({key: [*ends[key].path, point] for key, point in onward.items()})
            moving = [key for key, end in further.items() if not _is_settled(ends[key], end)]
            ends = ends | further
            if not moving:
                return ends
            seeds = np.vstack([seeds, _points_of(further.values())])
        return ends | {key: ends[key]._replace(verified=False) for key in moving}

    def _branches(self, ends: dict[_Key, End], seeds: FloatArray) -> dict[_Key, Point]:
        """Return, for the ends that have one, a point of the region just beyond the end."""
        problem, keys = self.solution.problem, list(ends)
        count = int(np.clip(_SEED_ROWS // (problem.nobs * len(keys)), _FEWEST_SEEDS, _MOST_SEEDS))
        count = min(count, len(seeds))
        starts = np.concatenate([self._seeds_at(key, ends[key], seeds, count) for key in keys])
        which = np.repeat([key.parameter for key in keys], count)
        found = self.at(np.eye(problem.nparams, dtype=bool)[which], starts[:, None])
        cutoff, onward = keys[0].cutoff, {}
        inside = np.flatnonzero(found.tau < cutoff * (1 - _INSIDE))
        for k in inside[np.argsort(found.tau[inside])]:
            key = keys[k // count]
            if key not in onward and self._is_joined(found.theta[k], seeds, cutoff):
                onward[key] = self.describe(which[[k]], found.take(slice(k, k + 1)))[0]
        return onward

    def _seeds_at(self, key: _Key, end: End, seeds: FloatArray, count: int) -> FloatArray:
        """Return `count` of the `seeds`, moved to just beyond `end`."""
        j, reach = key.parameter, abs(end.value - end.path[0].value)
        # A jump may be a single point at which the formula is 0/0, or two of its terms coincide.
        beyond = _OVER_A_POINT * reach if end.at_jump else _INSIDE * min(reach, abs(end.value))
        value = end.value + key.side * beyond
        # Half are those that go furthest or come nearest; the rest are spread over all paths.
        outwards = key.side * (seeds[:, j] - value)
        nearest = np.argsort(np.abs(outwards))[: count // 2]
        rest = np.setdiff1d(np.arange(len(seeds)), nearest)
        spread = rest[np.linspace(0, len(rest) - 1, count - len(nearest)).round().astype(int)]
        starts = seeds[np.concatenate([nearest, spread])]
        starts[:, j] = value
        return self.solution.problem.clip(starts)

    def _is_joined(self, theta: FloatArray, known: FloatArray, cutoff: float) -> bool:
        """Whether a straight way leads inside the region to a `known` point, at once or downhill.

        Only the nonlinear parameters need go straight: the region is convex in the others.
        """
        batch, free = Batch(self.solution.problem), ~self.solution.spare
        known = known[np.linspace(0, len(known) - 1, min(len(known), 40)).round().astype(int)]

        def sees(point: FloatArray) -> bool:
            ways = np.swapaxes(point + _ALONG * (known - point), 0, 1)
            ssr = scored(batch, ways, np.tile(free, (len(known), 1)))[1]
            return bool((self.tau(ssr) <= cutoff * (1 + _INSIDE)).all(axis=1).any())

        return sees(theta) or sees(solve(batch, theta[None], free).theta[0])

    # Regions and traces.

    def landmarks(self, which: IntArray, cutoff: float) -> FloatArray:
        """Return points (m, p) that show the shape of the region; none if it is nearly Wald's."""
        team = np.unique(np.concatenate([self._partners(j) for j in which]))
        both = self.ends(team, cutoff)
        ends = dict(zip(_keys(team, cutoff), (end for pair in both for end in pair), strict=True))
        if all(self._is_nearly_wald(key, end) for key, end in ends.items()):
            return np.empty((0, len(self.width)))
        return _points_of(ends.values())

    def lowest_at(self, which: IntArray, near: FloatArray, landmarks: FloatArray) -> Heights:
        """Return the profile of the parameters `which` at their values in `near` (B, k, p).

        It is the lower of the branch that `near` leads to, and that of the best of `landmarks`.
        """
        size, tries, p = near.shape
        held = np.tile(np.isin(np.arange(p), which), (size, 1))
        if not len(landmarks) or not (self.free(held) & ~self.solution.problem.mean.linear).any():
            return self.at(held, near)
        starts = np.where(held[:, None], near[:, :1], landmarks)
        starts, ssr = scored(Batch(self.solution.problem), starts, self.free(held))
        best = starts[np.arange(size), ssr.argmin(axis=1), None].repeat(tries, axis=1)
        found = self.at(np.vstack([held, held]), np.concatenate([near, best]))
        lower = np.arange(size) + size * (found.tau[size:] < found.tau[:size] * (1 - 1e-9))
        return found.take(lower)

    def within_limits(self, which: IntArray, points: FloatArray, cutoff: float) -> BoolArray:
        """Return which `points` (B, k) of the parameters `which` pass no limit and no bound."""
        problem, (low, high) = self.solution.problem, self.limits(which, cutoff).T
        slack = _ROUNDING * np.fmin(self.width[which], np.abs(points))
        low, high = (
            np.fmax(low - slack, problem.lower[which]),
            np.fmin(high + slack, problem.upper[which]),
        )
        return np.asarray(((points >= low) & (points <= high)).all(axis=1))

    def holds(self, which: IntArray, points: FloatArray, cutoff: float) -> BoolArray:
        """Return which `points` (B, k) lie in the region's shadow on the parameters `which`."""
        inside = self.within_limits(which, points, cutoff)
        # An interval is all of a shadow, unless one of its ends is not known.
        if inside.any() and (len(which) > 1 or np.isnan(self.limits(which, cutoff)).any()):
            inside[inside] = self._heights(which, points[inside], cutoff) <= cutoff * (
                1 + _ROUNDING
            )
        return inside

    def _heights(self, which: IntArray, points: FloatArray, cutoff: float) -> FloatArray:
        centre, none = self.solution.theta, np.empty((0, len(self.width)))
        follow, theta = self.regression(which), np.tile(centre, (len(points), 1))
        # Go there in stages, so that the other parameters keep to their valley.
        for share in (1.0,) if len(which) == len(centre) else (0.25, 0.5, 0.75, 1.0):
            place = points if share == 1 else centre[which] + share * (points - centre[which])
            starts = np.stack(
                [theta, theta + (place - theta[:, which]) @ follow.T, 0 * theta + centre], axis=1
            )
            starts[:, :, which] = place[:, None]
            landmarks = self.landmarks(which, cutoff) if share == 1 else none
            theta, tau, _ = self.lowest_at(which, starts, landmarks)
        return tau

    def trace(self, j: int, cutoff: float, count: int) -> tuple[FloatArray, FloatArray]:
        """Return signed profile t (m,) and the parameters (m, p), ascending in parameter `j`."""
        centre, which = self.solution.theta, np.array([j])
        taus, thetas = [np.zeros(1)], [centre[None]]
        for side, end in zip((-1, 1), self.ends(which, cutoff)[0], strict=True):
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
            found = self.lowest_at(which, starts, self.landmarks(which, cutoff))
            taus.append(side * found.tau)
            thetas.append(found.theta)
        theta = np.concatenate(thetas)
        order = np.argsort(theta[:, j], kind="stable")
        return np.concatenate(taus)[order], theta[order]


def _keys(which: Iterable[int], cutoff: float) -> list[_Key]:
    return [_Key(int(j), side, cutoff) for j in which for side in (-1, 1)]


def _is_settled(old: End, new: End) -> bool:
    reach = min(abs(old.value - old.path[0].value), abs(old.value))
    return abs(new.value - old.value) <= _SETTLED * reach


def _points_of(ends: Iterable[End]) -> FloatArray:
    """Return the distinct points (m, p) of the paths, in order, without those that crowd."""
    points = {}
    for end in ends:
        kept = end.path[0]
        for point in end.path:
            apart = np.linalg.norm(point.curve - kept.curve) > 0.02
            if apart or point is end.path[0] or point is end.path[-1]:
                kept = points[point.theta.tobytes()] = point
    return np.array([point.theta for point in points.values()])
