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
from functools import cache
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray, row_dots
from nljack.diagnostics.deletion import row_information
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
_SETTINGS = Settings(tol=1e-4, maxiter=8, verify=False)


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
    """S(u) = ssr - 2 score'u + u' (second + third u / 3 + fourth u u / 12) u.

    The symmetric matrices are packed as their upper triangles, of m = k (k + 1) / 2 entries.
    """

    ssr: float
    score: FloatArray  # (k,)
    second: FloatArray  # (m,)
    third: FloatArray  # (m, k)
    fourth: FloatArray  # (m, m); off-diagonal columns count twice

    def at(self, u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return S, minus half its gradient and half its Hessian at u (k, B), with B last."""
        i, j, unpack = _packing(len(u))
        cubic, quartic = self.third @ u, self.fourth @ (u[i] * u[j])
        by_order = [self.second[unpack] @ u]
        by_order += [np.einsum("ijb,jb->ib", part[unpack], u) for part in (cubic, quartic)]
        linear, square, cube = by_order
        score = self.score[:, None] - linear - square / 2 - cube / 6
        rise = np.einsum("ib,ib->b", linear + square / 3 + cube / 12 - 2 * self.score[:, None], u)
        return self.ssr + rise, score, (self.second[:, None] + cubic + quartic / 2)[unpack]


@cache
def _packing(k: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return the row and column of each packed entry, and the packed place of each (i, j)."""
    i, j = np.triu_indices(k)
    unpack = np.empty((k, k), dtype=np.intp)
    unpack[i, j] = unpack[j, i] = np.arange(len(i))
    return i, j, unpack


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
        size, k = theta.shape
        ssr, score, hessian = self.series.at(theta.T)
        points = (self.root @ theta.T + self.centre[:, None]).T
        resid, gradient, own = (a[0] for a in self.rows.rows(points, 2, paired=True))
        q = (self.root.T @ gradient.T).T
        square = np.empty((k + 1, k + 1, size))
        lost = row_information(q, resid, congruent(own, self.root))
        np.subtract(hessian, lost.T, out=square[:k, :k])
        square[:k, k] = square[k, :k] = score - q.T * resid
        square[k, k] = ssr = np.abs(ssr - resid**2)
        # The Hessian is passed off as Gauss-Newton's matrix, which spares the solver its checks
        # for runaways: a long shift is never trusted anyway.
        flat = np.zeros((k, k, size)).T
        return Local(np.where(np.isnan(ssr), np.inf, ssr), square.T, flat, np.zeros(size, bool))


def deleted_fits(solution: Solution, runner: Runner) -> tuple[Outcome, BoolArray]:
    """Return an estimate without each row, and which of them are accurate."""
    problem, used = solution.problem, solution.tangent.root.any(axis=0)
    root, q = solution.tangent.root[:, used], solution.q[:, used]
    k, noise = root.shape[1], np.sqrt(solution.floor)
    with np.errstate(all="ignore"):
        stiffness, axes = np.linalg.eigh(np.eye(k) - solution.tangent.bend[np.ix_(used, used)])
        response = ((axes / stiffness) @ axes.T @ q.T).T
        weight = np.abs(row_dots(response, q))  # Jacobian leverage
        first = response * (-solution.resid / (1 - np.minimum(weight, _MOST_LEVERAGE)))[:, None]
        # Probe as far as all but the few longest shifts, which then cannot spoil it for the rest.
        reach = np.sqrt(np.partition(row_dots(first, first), -10)[-10])
        reach = max(reach, 1e4 * noise, 1e-150)
        series, misfit = _expand(solution, root, reach)

    endless = np.full(k, np.inf)
    anywhere = replace(problem, lower=-endless, upper=endless)
    parts = problem.split(max(50, min(4000, 200_000 // problem.nparams**2)))

    def solve_rows(part: tuple[slice, Problem]) -> Outcome:
        objective = _WithoutRows(anywhere, part[1], solution.theta, root, series)
        return iterate(objective, first[part[0]], np.ones(k, dtype=bool), _SETTINGS)

    # Always here: shipping these rows to a worker would cost more than solving them.
    found = Outcome.join(list(Runner(1, runner.progress).map(solve_rows, parts, "jackknife")))

    with np.errstate(all="ignore"):
        u = found.theta
        squared = row_dots(u, u) / reach**2
        error = max(misfit - noise, 0) * squared * np.maximum(squared, 1)
        error *= _MARGIN / (stiffness[0] * (1 - _MOST_LEVERAGE))
        usable = found.converged & (weight < _MOST_LEVERAGE) & (stiffness[0] > 0)
        # The root-mean-square shift of the least moved parameter, measured in u.
        plausible = u[usable & (error < 0.01 * reach * np.sqrt(squared) + noise)]
        unit = (root / np.hypot.reduce(root, axis=1)[:, None])[~solution.undetermined]
        squares = row_dots(unit @ (plausible.T @ plausible), unit)
        typical = np.sqrt(squares.min() / len(u)) if len(unit) else 0.0
        theta = (root @ u.T + solution.theta[:, None]).T
        if problem.bounded:
            usable &= ((theta > problem.lower) & (theta < problem.upper)).all(axis=1)
    return found._replace(theta=theta), usable & (error <= _ACCURACY * typical + noise)


def _expand(solution: Solution, root: FloatArray, h: float) -> tuple[_Series, float]:
    """Return the series, and the error of its score at distance `h`."""
    k = root.shape[1]
    # Steps along the axes give every fourth derivative with a repeated index. Any four different
    # indices include two that are equal modulo 3, so steps along those diagonals give the rest.
    eye, pairs = np.eye(k), [(a, b) for a, b in combinations(range(k), 2) if a % 3 == b % 3]
    points = h * np.vstack([eye, -eye, *((eye[a] + eye[b]) / np.sqrt(2) for a, b in pairs)])
    careful = bool(solution.tangent.condition > 100)
    local = Batch(solution.problem).local(solution.theta + points @ root.T, 2, careful)
    extended = np.zeros((len(root) + 1, k + 1))
    extended[:-1, :-1], extended[-1, -1] = root, 1
    half = local.square @ extended
    square = (half.transpose(0, 2, 1) if careful else extended.T) @ half
    hessians = square[:, :-1, :-1] - root.T @ local.curvature @ root

    used = solution.tangent.root.any(axis=0)
    second = eye - solution.tangent.bend[np.ix_(used, used)]
    up, down = hessians[:k], hessians[k : 2 * k]
    third = (up - down) / (2 * h)
    fourth, known = np.zeros((k,) * 4), np.zeros((k,) * 4)
    fourth[range(k), range(k)], known[range(k), range(k)] = (up + down - 2 * second) / h**2, 1
    for (a, b), hessian in zip(pairs, hessians[2 * k :], strict=True):
        bent = hessian - second - (third[a] + third[b]) * h / np.sqrt(2)
        fourth[a, b] = fourth[b, a] = 2 * bent / h**2 - (fourth[a, a] + fourth[b, b]) / 2
        known[a, b] = known[b, a] = 1e-6  # one-sided, so used only where nothing else is known
    orders = list(permutations(range(4)))
    total, count = (sum(t.transpose(o) for o in orders) for t in (fourth * known, known))
    i, j, _ = _packing(k)
    packed = np.asarray(total / count)[i, j][:, i, j] * np.where(i == j, 1, 2)
    score = solution.resid @ solution.q[:, used]
    series = _Series(solution.ssr, score, second[i, j], third[:, i, j].T, packed)
    misfit = np.linalg.norm(series.at(points.T)[1].T - square[:, :-1, -1], axis=1).max()
    return series, float(misfit) if np.isfinite(misfit + local.ssr.sum()) else np.inf
