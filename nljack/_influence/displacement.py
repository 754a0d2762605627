"""How sharply the likelihood falls when the problem is perturbed (Cook, 1986).

Perturb by a * l, with l a unit vector over the rows, and refit. Twice the fall in the original
log-likelihood has the second derivative l'Fl. F is n x n but of rank p + 1 at most, and is never
formed: F = pulls' middle pulls.
"""

from typing import NamedTuple

import numpy as np

from nljack._common import FloatArray
from nljack._engine.solution import Solution
from nljack._geometry.leverage import eased, response_pulls


class Displacement(NamedTuple):
    """The largest eigenvalue of F with its eigenvector, and the diagonal of F."""

    curvature: float
    direction: FloatArray
    by_row: FloatArray


def of_responses(solution: Solution, variance: float | None) -> Displacement:
    """Add l to the responses (St. Laurent and Cook, 1993). A `variance` of None is refitted too."""
    pulls, middle = response_pulls(solution), _compliance(solution)
    if variance is None:
        along = solution.problem.whitening.transposed(solution.resid) / np.sqrt(solution.ssr)
        pulls, middle = np.vstack([pulls, along]), np.pad(middle, (0, 1))
        middle[-1, -1] = 2
    return _summarised(pulls, middle, solution, variance)


def of_weights(solution: Solution, variance: float | None) -> Displacement:
    """Multiply the weights by 1 + l, and follow the curve's parameters alone."""
    problem = solution.problem
    # The root of a weight scales its row of the Jacobian and of the residuals alike.
    through_jacobian = problem.unweigh(solution.q.T) * problem.whitening.transposed(
        solution.pulls[0]
    )
    through_resid = response_pulls(solution) * (problem.y - solution.fitted)
    pulls = (through_jacobian + through_resid) / 2
    return _summarised(pulls, _compliance(solution), solution, variance)


def _compliance(solution: Solution) -> FloatArray:
    return eased(solution, "jacobian", np.eye(solution.problem.nparams))


def _summarised(
    pulls: FloatArray, middle: FloatArray, solution: Solution, variance: float | None
) -> Displacement:
    pulls = pulls / np.sqrt((variance or solution.ssr / solution.problem.nobs) / 2)
    basis, triangle = np.linalg.qr(pulls.T)
    values, vectors = np.linalg.eigh(triangle @ middle @ triangle.T)
    direction = basis @ vectors[:, -1]
    direction *= np.sign(direction[np.abs(direction).argmax()])
    return Displacement(float(values[-1]), direction, np.einsum("ji,ji->i", middle @ pulls, pulls))
