"""Find the minima of a problem without starting values.

Thousands of draws are scored with their linear parameters solved exactly. The best are iterated
together and culled as they go. Then parts of the leaders are drawn anew, which moves one peak or
one frequency while keeping the rest, until that stops helping.
"""

import numpy as np

from nljack._common import BoolArray, FloatArray
from nljack.engine.draws import draw
from nljack.engine.problem import Batch, Problem
from nljack.engine.refit import solve
from nljack.engine.solver import Outcome, Settings, Status, iterate

_SAMPLE_ROWS = 400
_SCOUT = Settings(tol=1e-3, careful=True, damping=1e-2, verify=False, project=True)
# How many starts go on, and for how many iterations.
_FIRST_ROUNDS = ((80, 6), (24, 12), (8, 30))
_LATER_ROUNDS = ((40, 6), (12, 12), (4, 30))
_MOST_REDRAWS = 6
_FINALISTS = 5
_TWINS = 6


def subsample(problem: Problem, rng: np.random.Generator, rows: int = _SAMPLE_ROWS) -> Problem:
    """Return the problem on about `rows` rows, which still see every sub-model column."""
    rows = max(rows, 20 * problem.nparams)
    if problem.nobs <= 1.5 * rows:
        return problem
    chosen = [rng.choice(problem.nobs, rows, replace=False)]
    for link in problem.mean.links.values():
        for column in link.design.T:
            used = np.flatnonzero(column)
            chosen.append(rng.choice(used, min(len(used), 12), replace=False))
    for column in (problem.y, *problem.mean.inputs.values()):
        if np.ndim(column):
            # The ends of a column fix the domain of the mean, as in log(x - c).
            chosen.append(np.array([np.argmin(column), np.argmax(column)]))
    return problem.take(np.unique(np.concatenate(chosen)))


class Search:
    """One search on `sample`, some rows of a problem that has `distinct` different x."""

    def __init__(self, sample: Problem, distinct: int, rng: np.random.Generator) -> None:
        self.problem, self.batch, self.rng = sample, Batch(sample), rng
        self.cycles = max(distinct - 1, 2) / 2  # faster waves are aliases of slower ones
        self.free = np.ones(sample.nparams, dtype=bool)
        self.nonlinear = ~sample.mean.linear
        self.exact = 1e-26 * sample.response_size

    def run(self, given: FloatArray) -> Outcome:
        """Return the best minima found, best first, starting from the `given` values (or NaN)."""
        expression = self.problem.mean.expression
        unknown = int((self.nonlinear & np.isnan(given)).sum())
        count = min(1000 * unknown, 4000) or 1
        if expression.angles and unknown:
            count += int(min(20 * self.cycles, 40_000))
        with np.errstate(all="ignore"):
            points = draw(self.problem, given, count, self.cycles, self.rng)
            pool, agreed = self.descend(points, np.isnan(given), _FIRST_ROUNDS)
            rugged = bool(expression.switches or expression.angles or self.problem.mean.links)
            misses = 0
            for _ in range(_MOST_REDRAWS if unknown and len(pool.ssr) else 0):
                settled = pool.status[0] <= Status.SINGULAR and unknown < 4
                if pool.ssr[0] <= self.exact or misses >= (2 - settled) - (agreed and not rugged):
                    break
                points = draw(self.problem, given, max(count // 2, 1000), self.cycles, self.rng)
                found = self.descend(self.mix(pool, points, given), np.isnan(given), _LATER_ROUNDS)[
                    0
                ]
                misses += not (found.ssr < pool.ssr[0] * (1 - 1e-4)).any()
                pool = _sorted(Outcome.join([pool, found]))
            return self.finish(pool)

    def aliased(self, theta: FloatArray) -> BoolArray:
        """Return which points have a wave too fast for the data to show."""
        mean = self.problem.mean
        fast = np.zeros(len(theta), dtype=bool)
        for start in range(0, len(theta) if mean.expression.angles else 0, 500):
            for angle in mean.nodes(mean.expression.angles, theta[start : start + 500]):
                fast[start : start + 500] |= np.ptp(angle, axis=-1) > 2.002 * np.pi * self.cycles
        return fast

    def descend(
        self, points: FloatArray, unknown: BoolArray, rounds: tuple[tuple[int, int], ...]
    ) -> tuple[Outcome, bool]:
        """Score `points` and iterate the best. Also say whether most of them agree."""
        screen = bool((unknown & self.nonlinear).any())
        points, ssr = self.batch.project(points, np.broadcast_to(unknown, points.shape))
        ssr[screen & self.aliased(points)] = np.inf
        # The best overall tend to share one basin, so most places go to winners of small heats.
        places = rounds[0][0]
        heats = np.array_split(np.arange(len(ssr)), min(3 * places // 4, len(ssr)))
        winners = [heat[np.argmin(ssr[heat])] for heat in heats]
        chosen = np.union1d(winners, np.argsort(ssr)[: places // 4])
        running = Outcome(points, ssr, np.full(len(ssr), Status.ITERATION_LIMIT)).take(chosen)
        running = _sorted(running)
        ended, agreed = [running.take(slice(0))], False
        for keep, maxiter in rounds:
            ended.append(running.take(slice(keep, keep + 2)))
            theta = running.theta[:keep]
            running = iterate(self.batch, theta, self.free, _SCOUT._replace(maxiter=maxiter))
            running.ssr[screen & self.aliased(running.theta)] = np.inf
            running = _sorted(running)
            done = running.status != Status.ITERATION_LIMIT
            ended.append(running.take(done))
            running = running.take(~done)
            running = running.take(self.new_level(running.ssr, 1e-7))
            pool = _sorted(Outcome.join([*ended, running]))
            top = pool.converged & (pool.ssr <= pool.ssr[:1] * (1 + 1e-5) + self.exact)
            agreed = top.sum() >= 0.4 * len(chosen)
            if agreed:
                break
        return pool, bool(agreed)

    def new_level(self, ssr: FloatArray, tolerance: float) -> BoolArray:
        """Return which of the ascending `ssr` differ from the one before."""
        return np.asarray(np.diff(ssr, prepend=-np.inf) > tolerance * ssr + self.exact)

    def mix(self, pool: Outcome, fresh: FloatArray, given: FloatArray) -> FloatArray:
        """Return the leaders with a few parameters each drawn anew or jogged."""
        leaders = pool.theta[self.new_level(pool.ssr, 1e-3)][:3]
        count = len(fresh)
        # In order, so that each heat has one leader and one set of parameters to change.
        heat = np.arange(count) * 30 // count
        base = leaders[np.minimum(heat % 4, len(leaders) - 1) * (heat % 4 < 3)]
        order = self.rng.random((30, len(given))) + ~(self.nonlinear & np.isnan(given))
        most = self.rng.integers(1, 4, size=(30, 1))
        change = ((order.argsort(axis=1).argsort(axis=1) < most) & (order < 1))[heat]
        reach = np.exp(self.rng.uniform(np.log(0.01), 0, size=(count, 1)))
        jogged = base + reach * (fresh - base) * self.rng.choice([-1, 1], size=fresh.shape)
        mixed = np.where(change, np.where((heat % 5 == 4)[:, None], jogged, fresh), base)
        return np.clip(
            np.where(np.isnan(given), mixed, given), self.problem.lower, self.problem.upper
        )

    def finish(self, pool: Outcome) -> Outcome:
        """Converge the best few levels, and the different points found on the best level."""
        if not len(pool.ssr):
            return pool
        levels = np.flatnonzero(self.new_level(pool.ssr, 1e-5))
        minima = np.flatnonzero(pool.converged)
        minima = minima[self.new_level(pool.ssr[minima], 1e-5)]
        top = pool.theta[: levels[1] if len(levels) > 1 else None]
        twins = [0]
        for k in range(1, len(top)):
            if (
                len(twins) < _TWINS
                and not np.isclose(top[k], top[twins], 0.02, 0).all(axis=1).any()
            ):
                twins.append(k)
        chosen = np.unique(np.concatenate([levels[:_FINALISTS], minima[:2], twins]))
        settings = Settings(tol=1e-7, careful=True, project=True, maxiter=60)
        return _sorted(solve(self.batch, pool.theta[chosen], self.free, settings, patience=0))


def _sorted(outcome: Outcome) -> Outcome:
    order = np.argsort(outcome.ssr, kind="stable")
    return outcome.take(order[np.isfinite(outcome.ssr[order])])
