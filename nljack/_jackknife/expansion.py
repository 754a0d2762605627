"""The delete-one estimates in time linear in n.

The fit without row i minimises S(u) - r_i(u)^2, where S, the sum over all rows, is the same
function for every i and is needed only very near the estimate. So S is expanded once, r_i is kept
exact, and the ordinary solver runs on all n small problems. Rows whose shift is too long for the
measured error of the expansion are left to true refits.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray, row_dots
from nljack._engine.jobs import Runner
from nljack._engine.linalg import congruent, unit_rows
from nljack._engine.problem import Local, Problem
from nljack._engine.solution import Solution
from nljack._engine.solver import Outcome, Settings, iterate
from nljack._geometry.curvature import Curvature
from nljack._geometry.deletion import row_information
from nljack._jackknife.series import Chart, Series, expand

# The error allowed in a deleted estimate, as a share of the root-mean-square shift, and the
# margin by which the estimated error must clear it.
_ACCURACY = 2e-6
_MARGIN = 4.0
LEAST_ROWS = 150
_MOST_LEVERAGE = 0.2
_MOST_PARAMETERS = 40
_REFITS_WORTH_A_RETRY = 40  # in bent coordinates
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


@dataclass(frozen=True, eq=False)
class _WithoutRows:
    """The solver's objective: problem b is the series less row b of `rows`."""

    problem: Problem  # unbounded, for the solver's tolerances
    chart: Chart
    series: Series
    rows: Problem

    def take(self, which: IntArray) -> "_WithoutRows":
        return replace(self, rows=self.rows.take(which))

    def local(self, theta: FloatArray, order: int, careful: bool) -> Local:
        u, root = theta.T, self.chart.root
        k, size = u.shape
        ssr, score, hessian = self.series.at(u)
        at_rows = self.rows.rows(self.chart.parameters(u), 2, paired=True)
        resid, gradient, own = (a[0] for a in at_rows)
        q = root.T @ gradient.T
        lost = row_information(q.T, resid, congruent(own, root))
        lost_score, lost_hessian = self.chart.pull_back(u, q * resid, lost.T)
        square = np.empty((k + 1, k + 1, size))
        np.subtract(hessian, lost_hessian, out=square[:k, :k])
        square[:k, k] = square[k, :k] = score - lost_score
        square[k, k] = ssr = np.abs(ssr - resid**2)
        # The Hessian is passed off as Gauss-Newton's matrix, which spares the solver its checks
        # for runaways: a long shift is never trusted anyway.
        flat = np.zeros((k, k, size)).T
        return Local(np.where(np.isnan(ssr), np.inf, ssr), square.T, flat, np.zeros(size, bool))


def deleted_fits(solution: Solution, runner: Runner) -> tuple[Outcome, BoolArray]:
    """Return an estimate without each row, and which of them are accurate."""
    used = np.asarray(solution.tangent.root.any(axis=0))
    chart = Chart(solution.theta, solution.tangent.root[:, used], None)
    # Always here: shipping these rows to a worker would cost more than solving them.
    attempt = partial(_attempt, solution, used, Runner(1, runner.progress))
    with np.errstate(all="ignore"):
        found, trusted = attempt(chart)
        if np.count_nonzero(~trusted) > _REFITS_WORTH_A_RETRY:
            faces = Curvature(solution, solution.scale).faces[np.ix_(used, used, used)]
            again, accurate = attempt(chart._replace(faces=faces))
            found.put(accurate, again.take(accurate))
            trusted |= accurate
    return found, trusted


def _attempt(
    solution: Solution, used: BoolArray, runner: Runner, chart: Chart
) -> tuple[Outcome, BoolArray]:
    problem, q, k = solution.problem, solution.q[:, used], chart.root.shape[1]
    noise = np.sqrt(solution.floor)
    second = np.eye(k) - solution.tangent.bend[np.ix_(used, used)]
    stiffness, axes = np.linalg.eigh(second)
    response = ((axes / stiffness) @ axes.T @ q.T).T
    leverage = np.abs(row_dots(response, q))
    first = response * (-solution.resid / (1 - np.minimum(leverage, _MOST_LEVERAGE)))[:, None]
    # Probe as far as all but the few longest shifts, which then cannot spoil it for the rest.
    reach = max(np.sqrt(np.partition(row_dots(first, first), -10)[-10]), 1e4 * noise, 1e-150)
    series, misfit = expand(solution, chart, solution.resid @ q, second, reach)

    endless = np.full(k, np.inf)
    objective = partial(
        _WithoutRows, replace(problem, lower=-endless, upper=endless), chart, series
    )

    def solve_rows(part: tuple[slice, Problem]) -> Outcome:
        return iterate(objective(part[1]), first[part[0]], np.ones(k, dtype=bool), _SETTINGS)

    parts = problem.split(max(50, min(8000, 200_000 // problem.nparams**2)))
    found = Outcome.join(list(runner.map(solve_rows, parts, "jackknife")))
    u, theta = found.theta, chart.parameters(found.theta.T)
    usable = found.converged & (leverage < _MOST_LEVERAGE) & (stiffness[0] > 0)
    if problem.bounded:
        usable &= ((theta > problem.lower) & (theta < problem.upper)).all(axis=1)

    # The score's error grows as the square of the shift within the probes, and as its fourth
    # power beyond them.
    squared = row_dots(u, u) / reach**2
    error = np.maximum(misfit - noise, 0) * squared * np.maximum(squared, 1)
    error *= _MARGIN / (stiffness[0] * (1 - _MOST_LEVERAGE))
    # The root-mean-square shift of the least moved parameter, measured in u.
    plausible = u[usable & (error < 0.01 * reach * np.sqrt(squared) + noise)]
    unit = unit_rows(chart.root)[~solution.undetermined]
    squares = row_dots(unit @ (plausible.T @ plausible), unit)
    typical = np.sqrt(squares.min() / len(u)) if len(unit) else 0.0
    return found._replace(theta=theta), usable & (error <= _ACCURACY * typical + noise)
