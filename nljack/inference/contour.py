"""Trace the boundary of a likelihood region for two parameters, the rest profiled out.

From a point on the boundary, the next is where a small circle around it crosses the boundary
again. The circle is round in the local metric Z'Z, so a long thin arm is walked in as few steps
as an ellipse. No grid or box is involved, and corners and bounds need no derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack.engine.linalg import qr_triangle
from nljack.engine.problem import Batch
from nljack.errors import FitError
from nljack.inference.profile import Profiler

# Steps, in units of the region's local radius, and the largest turn between two, in radians.
_LONGEST, _SHORTEST, _TURN = 0.06, 2e-4, 0.2
# An open arm is followed to this many times the size of the Wald region.
_FAR = 1e3
_MOST_STEPS = 4000
_NEAR_AHEAD = np.array([-_TURN, 0, _TURN])
_ALL_ROUND = np.pi * np.sinh(np.linspace(-3, 3, 41)) / np.sinh(3.01)


class _Sample(NamedTuple):
    place: FloatArray  # of the pair; it may lie beyond a bound
    theta: FloatArray
    excess: float  # negative inside the region


class Tracer:
    """The contour on which the profile over `pair` equals `cutoff`."""

    def __init__(self, profiler: Profiler, pair: IntArray, cutoff: float) -> None:
        self.profiler, self.pair, self.cutoff = profiler, pair, cutoff
        self.problem = profiler.solution.problem
        self.centre = profiler.solution.theta
        self.held: BoolArray = np.isin(np.arange(len(self.centre)), pair)
        self.width = profiler.width[pair] * cutoff
        self.follow = profiler.regression(pair)
        self.ends = profiler.ends(pair, cutoff)
        self.limits = profiler.limits(pair, cutoff)

    def pieces(self) -> list[FloatArray]:
        """Return the boundary: one closed (m, 2) line, or an open one between each two arms."""
        if self.profiler.is_point and np.isfinite(self.limits).all():
            return [self.centre[self.pair][None]]
        pieces: list[FloatArray] = []
        with np.errstate(all="ignore"):
            for seed in self.seeds():
                if not any(self.touches(piece, seed) for piece in pieces):
                    ahead, closed = self.walk(seed, 1)
                    behind = [] if closed else self.walk(seed, -1)[0][:0:-1]
                    pieces.append(np.array([sample.theta[self.pair] for sample in behind + ahead]))
        return pieces

    def sample(self, places: FloatArray, near: FloatArray) -> list[_Sample]:
        """Evaluate the profile at `places` (B, 2), starting the other parameters from `near`."""
        low, high = self.problem.lower[self.pair], self.problem.upper[self.pair]
        inside = np.clip(places, low, high)
        starts = np.empty((len(places), 2, len(near)))
        starts[:, 0], starts[:, 1] = near, near + (inside - near[self.pair]) @ self.follow.T
        starts[:, :, self.pair] = inside[:, None]
        points = self.profiler.at(np.tile(self.held, (len(places), 1)), starts)
        beyond = (np.maximum(low - places, places - high) / self.width).max(axis=1)
        return [
            _Sample(place, point.theta, max(point.tau / self.cutoff - 1, over))
            for place, point, over in zip(places, points, beyond, strict=True)
        ]

    def axes(self, theta: FloatArray) -> FloatArray:
        """Return the (2, 2) map from the local unit circle to steps in the pair."""
        solution = self.profiler.solution
        triangle = Batch(self.problem).local(theta[None], 1, careful=True).square[0, :, :-1]
        own, others = triangle[:, self.pair], triangle[:, ~(self.held | solution.spare)]
        if others.size:
            others = others / (np.abs(others).max(axis=0) + 1e-300)
            own = own - others @ np.linalg.lstsq(others, own, rcond=1e-12)[0]
        # Where the data say little, a step is still no longer than the way come so far.
        reach = 2 * (np.abs(theta - self.centre)[self.pair] + self.width)
        stacked = np.vstack(
            [own * reach / (self.cutoff * np.sqrt(self.profiler.variance)), np.eye(2)]
        )
        r = qr_triangle(np.nan_to_num(stacked))
        return np.asarray(reach[:, None] * np.linalg.inv(r * np.sign(np.diag(r))[:, None]))

    def crossing(
        self,
        place: Callable[[float], FloatArray],
        a: float,
        inner: _Sample,
        b: float,
        outer: _Sample,
    ) -> _Sample:
        """Return the boundary point on the curve `place` between `a` and `b` (Illinois method)."""
        fa, fb, side = inner.excess, outer.excess, 0
        for _ in range(60):
            t = (a * fb - b * fa) / (fb - fa) if fb < 1e3 else (a + b) / 2
            new = self.sample(place(t)[None], inner.theta)[0]
            if abs(new.excess) < 1e-9:
                return new
            if new.excess < 0:
                a, fa, inner, fb, side = t, new.excess, new, fb / (2 if side < 0 else 1), -1
            else:
                b, fb, fa, side = t, new.excess, fa / (2 if side > 0 else 1), 1
            if abs(b - a) < 1e-9:
                break
        return inner

    def seeds(self) -> list[_Sample]:
        """Return boundary points: the region's extremes, and where some rays first leave it."""
        found = [
            _Sample(end.path[-1].theta[self.pair], end.path[-1].theta, 0.0)
            for both in self.ends
            for end in both
            if abs(end.path[-1].tau / self.cutoff - 1) < 1e-8
        ]
        if found and np.isfinite(self.limits).all():
            return found
        axes, origin = self.axes(self.centre), self.centre[self.pair]
        for angle in np.arange(8) * np.pi / 4 + 0.1:
            direction = axes @ [np.cos(angle), np.sin(angle)]

            def place(t: float, direction: FloatArray = direction) -> FloatArray:
                return origin + t * direction

            last, inner = 0.0, _Sample(origin, self.centre, -1.0)
            for t in 1.6 ** np.arange(-2.0, 9):
                outer = self.sample(place(t)[None], inner.theta)[0]
                if outer.excess >= 0:
                    found.append(self.crossing(place, last, inner, t, outer))
                    break
                last, inner = t, outer
        return [seed for seed in found if not self.escaped(seed)]

    def touches(self, piece: FloatArray, seed: _Sample) -> bool:
        """Whether `seed` lies on a piece already traced."""
        local = np.linalg.solve(self.axes(seed.theta), (piece - seed.place).T)
        return bool(np.hypot(*local).min() < _LONGEST)

    def escaped(self, sample: _Sample) -> bool:
        """Whether `sample` is far out along a direction in which the region has no end."""
        gap = (sample.place - self.centre[self.pair]) / self.width
        open_ends = np.isinf(self.limits)
        beyond = ((gap < -_FAR) & open_ends[:, 0]) | ((gap > _FAR) & open_ends[:, 1])
        return bool(beyond.any() or (open_ends.any() and np.abs(gap).max() > _FAR**2))

    def step(
        self,
        here: _Sample,
        axes: FloatArray,
        heading: float,
        length: float,
        turns: FloatArray,
        way: int,
    ) -> _Sample | None:
        """Return the first crossing into the region among `turns`, sweeping from its outer side."""

        def place(turn: float) -> FloatArray:
            angle = heading + way * turn
            return np.asarray(here.place + length * axes @ [np.cos(angle), np.sin(angle)])

        fan = self.sample(np.array([place(turn) for turn in turns]), here.theta)
        for k in range(1, len(fan)):
            if fan[k].excess < 0 <= fan[k - 1].excess:
                return self.crossing(place, turns[k], fan[k], turns[k - 1], fan[k - 1])
        return None

    def walk(self, seed: _Sample, way: int) -> tuple[list[_Sample], bool]:
        """Follow the boundary with the region on the left (`way` 1) or right. Say if it closed."""
        full = np.linspace(-np.pi, np.pi, 25)
        first = self.step(seed, self.axes(seed.theta), 0.0, 10 * _SHORTEST, full, way)
        line, length = [seed] if first is None else [seed, first], _LONGEST / 4
        while 1 < len(line) < _MOST_STEPS:
            here = line[-1]
            if self.escaped(here):
                return line, False
            axes = self.axes(here.theta)
            chord, home, start = np.linalg.solve(
                axes,
                np.array(
                    [
                        here.place - line[-2].place,
                        seed.place - here.place,
                        line[1].place - seed.place,
                    ]
                ).T,
            ).T
            heading = np.arctan2(chord[1], chord[0])
            while (new := self.step(here, axes, heading, length, _NEAR_AHEAD, way)) is None:
                if length < _SHORTEST:
                    new = self.step(here, axes, heading, length, _ALL_ROUND, way)
                    break
                length /= 2.5
            if (
                len(line) > 8
                and np.hypot(*home) < 1.2 * length
                and start @ home > -length * np.hypot(*start) / 2
                and start @ chord > -0.9 * np.hypot(*start) * np.hypot(*chord)
            ):
                return [*line, seed], True
            if new is None:
                break
            line.append(new)
            length = min(length * 1.3, _LONGEST)
        raise FitError(
            "The boundary of this likelihood region could not be followed: it jumps, or narrows "
            "below the precision of the fit. Its contains() still works, and so does "
            "conf_int(method='likelihood'). A better-conditioned formula, such as one with x "
            "centred, usually cures this."
        )
