"""Profile likelihood: the least sum of squares with some parameters held.

This file finds points of profiles. `walk` says which to ask for, and `limits` makes intervals.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack._engine.linalg import column_norms, solve_bounded, unit_rows
from nljack._engine.problem import Batch, Problem
from nljack._engine.refit import minimise_rest
from nljack._engine.solution import Solution
from nljack._engine.solver import Outcome, Status
from nljack._intervals.walk import Point, Request
from nljack._search.basins import Basins
from nljack._search.search import subsample

# Problems times parameters times (rows kept + parameters) in one batch: some tens of megabytes.
_BATCH_CELLS = 4_000_000
# Far above the error of a redundant direction, which is known to about half the digits.
_INDEPENDENT = 1e-5
# So many variances move a limit by about a millionth of its distance from the estimate.
_TRIFLE = 1e-5


class Heights(NamedTuple):
    """Points (B, p) of profiles, and the root of the scaled rise in `ssr` at each."""

    theta: FloatArray
    tau: FloatArray
    converged: BoolArray

    def take(self, which: slice | IntArray) -> "Heights":
        """Return some of the points."""
        return Heights(self.theta[which], self.tau[which], self.converged[which])


class Profiles:
    """Profiles of one fit, measured in standard deviations of the given `variance`."""

    def __init__(self, solution: Solution, variance: float) -> None:
        self.solution, self.variance = solution, variance
        self.is_point = variance <= 100 * solution.floor / solution.df_resid
        self._sd = np.sqrt(max(variance, 100 * solution.floor, 1e-300))
        self.basins = Basins(solution)
        self.lowest = solution.ssr  # a profile can stumble on a better minimum
        tangent = solution.tangent
        self.spread = tangent.root * np.sqrt(variance)
        with np.errstate(all="ignore"):
            alone = np.minimum(np.sqrt(variance) / tangent.norms, np.abs(solution.theta) + 1)
        # A first step for each parameter: its standard error, where it has one.
        self.width = np.where(solution.regular, np.hypot.reduce(self.spread, axis=1), alone)
        self.redundant = solution.redundant
        if solution.problem.mean.expression.switches:
            self.width[self.redundant] /= 1000  # unrelated to the true width, so start small

    @cached_property
    def _witness(self) -> Problem:
        """Enough of the rows to tell how the curve moves."""
        return subsample(self.solution.problem, np.random.default_rng(0))

    def tau(self, ssr: FloatArray) -> FloatArray:
        """Return the height of points with these sums of squares."""
        with np.errstate(all="ignore"):
            return np.asarray(np.sqrt(np.maximum(ssr - self.solution.ssr, 0)) / self._sd)

    def dimension(self, which: IntArray) -> int:
        """Return how many constraints it takes to hold the parameters `which`; at least 1.

        A change that the others can undo is none. The place of a step looks redundant, but is not.
        """
        tangent = self.solution.tangent
        changes = (tangent.blind * tangent.norms[:, None])[:, ~tangent.folds]
        if self.solution.problem.mean.expression.switches:
            changes = changes[:, np.count_nonzero(changes, axis=0) > 1]
        parts = unit_rows(unit_rows(changes.T).T[which])
        undone = np.linalg.matrix_rank(parts, tol=_INDEPENDENT) if parts.size else 0
        return max(len(which) - int(undone), 1)

    def free(self, held: BoolArray) -> BoolArray:
        """Return which parameters (B, p) move while those `held` do not."""
        spare = self.solution.spare & ~(held & self.redundant).any(axis=1, keepdims=True)
        return np.asarray(~(held | spare))

    def at(self, held: BoolArray, starts: FloatArray, record: bool = True) -> Heights:
        """Return the profile at the `held` (B, p) values in `starts` (B, k, p)."""
        batch, parts = Batch(self.solution.problem), []
        for part in self._batches(len(held)):
            found = minimise_rest(batch, starts[part], self.free(held[part]), _TRIFLE * self._sd**2)
            parts.append(self.basins.improve(batch, found, held[part]))
        found = Outcome.join(parts)
        if record:
            self.lowest = found.ssr.min(initial=self.lowest)
        return Heights(found.theta, self.tau(found.ssr), found.status <= Status.SINGULAR)

    def _batches(self, count: int) -> list[slice]:
        p = len(self.width)
        step = max(_BATCH_CELLS // (p * (self._witness.nobs + p)), 1)
        return [slice(start, start + step) for start in range(0, count, step)]

    def visit(self, which: IntArray, requests: Sequence[Request]) -> list[Point]:
        """Return the point of each request, at which one of the parameters `which` is held."""
        held = np.eye(len(self.width), dtype=bool)[which]
        starts = np.array([request.starts for request in requests])
        values = np.array([request.value for request in requests])
        return self.describe(
            which, self.at(held, np.where(held[:, None], values[:, None, None], starts))
        )

    def origins(self, which: IntArray) -> list[Point]:
        """Return the estimate, as the first point of the profile of each parameter in `which`."""
        count, theta = len(which), self.solution.theta
        here = Heights(np.tile(theta, (count, 1)), np.zeros(count), np.ones(count, dtype=bool))
        return self.describe(which, here)

    def describe(self, which: IntArray, found: Heights) -> list[Point]:
        """Add to points of the profiles of the parameters `which` the way that each is going."""
        points: list[Point] = []
        for part in self._batches(len(which)):
            theta, tau, converged = found.take(part)
            with np.errstate(all="ignore"):
                motion = self._motion(which[part], theta)
            values = theta[np.arange(len(theta)), which[part]]
            points += map(Point, values, theta, tau, converged, *motion)
        return points

    def _motion(self, which: IntArray, theta: FloatArray) -> tuple[FloatArray, ...]:
        """Return the `slope`, `tangent`, `curve` and `heading` of each `Point`."""
        problem, each = self.solution.problem, np.arange(len(which))
        held = np.eye(theta.shape[1], dtype=bool)[which]
        square = Batch(problem).local(theta, 1, careful=True).square
        own, resid = square[each, :, which], square[:, :, -1].copy()
        # The free parameters undo as much as they can of the held one's effect.
        square[:, :, -1] = -own
        stays = ~self.free(held) | (theta <= problem.lower) | (theta >= problem.upper)
        endless = np.full(theta.shape, np.inf)
        tangent = solve_bounded(square, stays, -endless, endless, problem.rank_tolerance)[0] + held
        left = np.einsum("bij,bj->bi", square[:, :, :-1], tangent)
        seen = column_norms(left.T) > 1e3 * problem.rank_tolerance * column_norms(own.T)
        slope = -2 * np.einsum("bi,bi->b", left, resid) * seen / self._sd**2
        unit = np.sqrt(problem.nobs / self._witness.nobs) / self._sd
        misses, gradient, _ = self._witness.rows(theta, 1)
        heading = np.nan_to_num(np.einsum("bnj,bj->bn", gradient, tangent), posinf=0, neginf=0)
        return slope, tangent, -unit * misses, unit * heading * seen[:, None]

    def regression(self, which: IntArray) -> FloatArray:
        """Return how the others follow a change in the parameters `which`, shape (p, k)."""
        scaled = self.spread / np.where(self.width > 0, self.width, 1)[:, None]
        follow = scaled @ np.linalg.pinv(scaled[which], 1e-14) * self.width[:, None]
        follow = follow / np.where(self.width[which] > 0, self.width[which], 1)
        follow[which] = np.eye(len(which))
        return np.asarray(follow)
