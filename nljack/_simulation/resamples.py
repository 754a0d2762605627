"""Bootstrap refits, and percentile and BCa intervals (Efron, 1987; Davison and Hinkley, 1997)."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from nljack._common import EPS, BoolArray, FloatArray
from nljack._distributions import normal_cdf, normal_quantile
from nljack._engine.jobs import Runner, seeded_chunks
from nljack._engine.problem import Batch, Problem
from nljack._engine.refit import solve
from nljack._engine.solution import Solution
from nljack._engine.solver import Outcome, Settings
from nljack._geometry.deletion import remaining_share
from nljack._search.basins import Basins
from nljack._types import BootstrapKind

BOOTSTRAP_KINDS = get_args(BootstrapKind)
Chunk = tuple[int, list[int]]  # how many samples, and their seed
# The last step leaves an error near the square of this, far below the Monte Carlo error.
SIMULATED = Settings(tol=1e-4)
# Replicates that agree this well are those of a constant.
_ROUNDING = 16 * EPS


def _errors(solution: Solution, kind: str, variance: float) -> FloatArray:
    """Return the weighted residuals, scaled up to the size of the errors they stand for."""
    resid = solution.resid
    if kind == "residual":
        return np.asarray((resid - resid.mean()) * np.sqrt(len(resid) / solution.df_resid))
    if kind == "wild":
        return np.nan_to_num(resid / np.sqrt(remaining_share(solution.q)))
    return np.sqrt([variance])


def resampled_fits(
    solution: Solution,
    kind: str,
    count: int,
    variance: float,
    rng: np.random.Generator,
    runner: Runner,
) -> Outcome:
    """Return the fits to `count` resamples; `variance` is that of a parametric one's errors."""
    problem = solution.problem
    errors = _errors(solution, kind, variance)
    refit = _Refitter(
        problem=problem,
        start=solution.theta,
        free=~solution.spare,
        basins=Basins(solution),
        kind=kind,
        fitted=solution.fitted,
        errors=errors,
    )
    return Outcome.join(
        list(runner.map(refit, seeded_chunks(count, problem.nobs, rng), "bootstrap"))
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class _Refitter:
    """All that a worker needs to draw a chunk of resamples and refit them."""

    problem: Problem
    start: FloatArray
    free: BoolArray
    basins: Basins
    kind: str
    fitted: FloatArray
    errors: FloatArray

    def __call__(self, chunk: Chunk) -> Outcome:
        size, seed = chunk
        batch = self._resamples(size, np.random.default_rng(seed))
        starts = np.broadcast_to(self.start, (size, len(self.start)))
        found = solve(batch, starts, self.free, SIMULATED)
        return self.basins.improve(batch, found, np.zeros(found.theta.shape, dtype=bool))

    def _resamples(self, size: int, rng: np.random.Generator) -> Batch:
        problem, shape = self.problem, (size, self.problem.nobs)
        if self.kind == "case":
            cells = rng.integers(problem.nobs, size=shape) + problem.nobs * np.arange(size)[:, None]
            counts = np.bincount(cells.ravel(), minlength=cells.size).reshape(shape)
            return Batch(problem, root_counts=np.sqrt(counts))
        if self.kind == "residual":
            drawn = self.errors[rng.integers(problem.nobs, size=shape)]
        elif self.kind == "wild":
            drawn = self.errors * (2 * rng.integers(2, size=shape) - 1)
        else:
            drawn = self.errors * rng.standard_normal(shape)
        return Batch(problem, y=self.fitted + problem.unweigh(drawn))


def _third_moment(values: FloatArray) -> FloatArray:
    """Return sum(v^3) / sum(v^2)^1.5 for each column, ignoring NaN; 0 for a column of zeros."""
    values = np.nan_to_num(values)
    size = np.hypot.reduce(values, axis=0)
    return np.asarray(((values / np.where(size > 0, size, 1)) ** 3).sum(axis=0))


def case_acceleration(deleted: FloatArray) -> FloatArray:
    """Return BCa's acceleration from the delete-one estimates (n, k); NaN marks a failed one."""
    mean = np.nansum(deleted, axis=0) / np.maximum((~np.isnan(deleted)).sum(axis=0), 1)
    return _third_moment(mean - deleted) / 6


def error_acceleration(solution: Solution, kind: str, gradient: FloatArray) -> FloatArray:
    """Return BCa's acceleration for resampled errors: a sixth of the skewness of the score.

    Wild and parametric errors are symmetric, so theirs is 0.
    """
    if kind != "residual":
        return np.zeros(len(gradient))
    skewness = _third_moment(_errors(solution, kind, 0)) * np.sqrt(solution.problem.nobs)
    return np.asarray(
        skewness * _third_moment(solution.q @ (gradient @ solution.tangent.root).T) / 6
    )


def interval(
    replicates: FloatArray, estimate: float, alpha: float, acceleration: float | None
) -> FloatArray:
    """Return the BCa interval of one quantity, or without `acceleration` the percentile one."""
    replicates = replicates[~np.isnan(replicates)]
    if len(replicates) < 2:
        return np.full(2, np.nan)
    levels = np.array([alpha / 2, 1 - alpha / 2])
    if acceleration is not None and np.ptp(replicates) > _ROUNDING * abs(estimate):
        below = ((replicates < estimate).mean() + (replicates <= estimate).mean()) / 2
        if not 0 < below < 1:
            return np.full(2, np.nan)
        shifted = normal_quantile(below) + normal_quantile(levels)
        stretch = np.maximum(1 - acceleration * shifted, 1e-12)
        levels = normal_cdf(normal_quantile(below) + shifted / stretch)
    return np.asarray(np.quantile(replicates, levels))
