"""The delete-one estimates in time linear in n.

The fit without row i minimises S(u) - r_i(u)^2, where S, the sum over all rows, is the same
function for every i and is needed only very near the estimate. So S is expanded once, to fourth
order, r_i is kept exact, and the ordinary solver runs on all n small problems. Coordinates u are
those of the tangent basis, in which the Hessian is near the identity.

The third and fourth derivatives are differences of exact Hessians at a few points. The exact
gradients at those points are not used in the expansion, so they measure its error; rows whose
shift is too long for that error are left to true refits.
"""

from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack.diagnostics.deletion import gauss_newton_shifts, row_information
from nljack.diagnostics.leverage import leverage, tangent_leverage
from nljack.engine.linalg import congruent
from nljack.engine.problem import Batch, Local, Problem
from nljack.engine.solution import Solution
from nljack.engine.solver import Outcome, Settings, iterate
from nljack.resampling.jobs import Runner

# The error allowed in a deleted estimate, as a share of the root-mean-square shift, and the
# margin by which the estimated error must clear it.
_ACCURACY = 2e-6
_MARGIN = 4.0
LEAST_ROWS = 150
_MOST_LEVERAGE = 0.2
_MOST_PARAMETERS = 40


def applies(solution: Solution) -> bool:
    """Whether the sum of squares is smooth around the estimate, and n repays the set-up."""
    problem, expression = solution.problem, solution.problem.mean.expression
    p = problem.nparams
    if problem.nobs < max(LEAST_ROWS, 2 * p * p) or p > _MOST_PARAMETERS:
        return False
    if expression.switches or expression.numeric:
        return False
    return not (solution.tangent.held.any() or solution.tangent.folds.any()) and solution.rank > 0


class _Series(NamedTuple):
    """S(u) = ssr - 2 score'u + u' (second + third u / 3 + fourth u u / 12) u."""

    ssr: float
    score: FloatArray
    second: FloatArray  # (k * k,)
    third: FloatArray  # (k, k * k)
    fourth: FloatArray  # (k * k, k * k)

    def at(self, u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return S, minus half its gradient and half its Hessian, at each of `u` (B, k)."""
        size, k = u.shape
        outer = (u[:, :, None] * u[:, None]).reshape(size, -1)
        cubic, quartic = u @ self.third, outer @ self.fourth
        ssr = np.einsum("bi,bi->b", self.second + cubic / 3 + quartic / 12, outer)
        average = (self.second + cubic / 2 + quartic / 6).reshape(size, k, k)
        score = self.score - np.einsum("bij,bj->bi", average, u)
        hessian = (self.second + cubic + quartic / 2).reshape(size, k, k)
        return self.ssr + (ssr - 2 * u @ self.score), score, hessian


@dataclass(frozen=True, eq=False)
class _WithoutRows:
    """The solver's objective: problem b is the series less row b of `rows`."""

    problem: Problem  # unbounded, for the solver's tolerances
    rows: Problem
    centre: FloatArray
    root: FloatArray
    series: _Series

    def take(self, which: IntArray) -> "_WithoutRows":
        return replace(self, rows=self.rows.take(which))

    def local(self, theta: FloatArray, order: int, careful: bool) -> Local:
        del order, careful
        size, k = theta.shape
        ssr, score, hessian = self.series.at(theta)
        resid, gradient, own = (
            a[0] for a in self.rows.rows(self.centre + theta @ self.root.T, 2, paired=True)
        )
        q = gradient @ self.root
        square = np.empty((size, k + 1, k + 1))
        square[:, :k, :k] = hessian - row_information(q, resid, congruent(own, self.root))
        square[:, :k, k] = square[:, k, :k] = score - q * resid[:, None]
        square[:, k, k] = ssr - resid**2
        ssr = np.where(np.isfinite(square.sum(axis=(1, 2))), np.abs(square[:, k, k]), np.inf)
        return Local(ssr, square, np.zeros((size, k, k)), np.ones(size, dtype=bool))


def deleted_fits(solution: Solution, runner: Runner) -> tuple[Outcome, BoolArray]:
    """Return an estimate without each row, and which of them are accurate."""
    problem, used = solution.problem, solution.tangent.root.any(axis=0)
    root, q = solution.tangent.root[:, used], solution.q[:, used]
    k, noise = root.shape[1], np.sqrt(solution.floor)
    weight = np.maximum(tangent_leverage(q), np.abs(leverage(solution, "jacobian")))
    first = np.nan_to_num(gauss_newton_shifts(q, solution.resid))
    # Probe as far as all but the few longest shifts, which then cannot spoil it for the rest.
    reach = np.partition(np.linalg.norm(first, axis=1), -10)[-10]
    reach = max(reach, 1e4 * noise, 1e-150)
    with np.errstate(all="ignore"):
        series, misfit = _expand(solution, root, reach)

    endless = np.full(k, np.inf)
    anywhere = replace(problem, lower=-endless, upper=endless)
    solve_rows = partial(_solve_rows, anywhere, solution.theta, root, series)
    step = max(50, min(4000, 200_000 // problem.nparams**2))
    parts = [part for _, part in problem.split(step)]
    local = Runner(1, runner.progress)  # shipping these rows would cost more than solving them
    found = Outcome.join(list(local.map(solve_rows, parts, "jackknife")))

    with np.errstate(all="ignore"):
        length = np.linalg.norm(found.theta, axis=1) / reach
        softest = np.linalg.eigvalsh(np.nan_to_num(series.second.reshape(k, k)))[0]
        error = (
            max(misfit - noise, 0)
            * length**2
            * np.maximum(length, 1) ** 2
            / (softest * (1 - weight))
        )
        usable = found.converged & (weight < _MOST_LEVERAGE) & (softest > 0)
        # The root-mean-square shift of the least moved parameter, measured in u.
        unit = (root / np.hypot.reduce(root, axis=1)[:, None])[solution.regular]
        plausible = usable & (_MARGIN * error < 0.01 * length * reach + noise)
        typical = np.sqrt(np.square(found.theta[plausible] @ unit.T).sum(axis=0) / len(length))
        allowed = _ACCURACY * typical.min(initial=np.inf if len(typical) else reach / 10) + noise
        theta = solution.theta + found.theta @ root.T
        inside = ((theta > problem.lower) & (theta < problem.upper)).all(axis=1)
    return found._replace(theta=theta), usable & inside & (_MARGIN * error <= allowed)


def _solve_rows(
    whole: Problem, centre: FloatArray, root: FloatArray, series: _Series, rows: Problem
) -> Outcome:
    objective = _WithoutRows(whole, rows, centre, root, series)
    start = np.zeros((rows.nobs, root.shape[1]))
    return iterate(objective, start, np.ones(root.shape[1], dtype=bool), Settings(1e-4, maxiter=8))


def _expand(solution: Solution, root: FloatArray, h: float) -> tuple[_Series, float]:
    """Return the series, and the error of its score at distance `h`."""
    k = root.shape[1]
    eye, pairs = np.eye(k), list(combinations(range(k), 2))
    diagonal = [(eye[i] + eye[j]) / np.sqrt(2) for i, j in pairs]
    points = h * np.vstack([np.zeros(k), eye, -eye, *diagonal])
    careful = bool(solution.tangent.condition > 100)
    local = Batch(solution.problem).local(solution.theta + points @ root.T, 2, careful)
    extended = np.zeros((len(root) + 1, k + 1))
    extended[:-1, :-1], extended[-1, -1] = root, 1
    half = local.square @ extended
    square = (half.transpose(0, 2, 1) if careful else extended.T) @ half
    scores = square[:, :-1, -1]
    hessians = (square[:, :-1, :-1] - root.T @ local.curvature @ root).reshape(len(points), -1)

    centre, up, down = hessians[0], hessians[1 : k + 1], hessians[k + 1 : 2 * k + 1]
    third = (up - down) / (2 * h)
    fourth = np.empty((k, k, k * k))
    fourth[range(k), range(k)] = (up + down - 2 * centre) / h**2
    for (i, j), hessian in zip(pairs, hessians[2 * k + 1 :], strict=True):
        bent = hessian - centre - (third[i] + third[j]) * h / np.sqrt(2)
        fourth[i, j] = fourth[j, i] = 2 * bent / h**2 - (fourth[i, i] + fourth[j, j]) / 2
    series = _Series(solution.ssr, scores[0], centre, third, fourth.reshape(k * k, k * k))
    misfit = np.linalg.norm(series.at(points)[1] - scores, axis=1).max()
    return series, float(misfit) if np.isfinite(misfit + local.ssr.sum()) else np.inf
