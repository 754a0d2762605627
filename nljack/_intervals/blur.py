"""Where the mean has lost its digits.

Parameters that run off together end up where a formula such as A*(1 - exp(-x/tau)) is mostly
rounding. A solver then fits that rounding, and finds sums of squares that no true curve has.
"""

import numpy as np

from nljack._common import BoolArray, FloatArray
from nljack._engine.linalg import column_norms
from nljack._engine.problem import Problem

# A probe moves the curve by at most so many standard deviations, and a parameter by this share.
_PROBE = 1e-3
# An error of so many standard deviations in the curve would show in a limit.
_BLURRED = 1e-4
# A user's function may be noisy everywhere. Only this many times its usual error is a loss.
_WORSE = 10.0


def is_blurred(problem: Problem, theta: FloatArray, estimate: FloatArray, sd: float) -> BoolArray:
    """Return at which of `theta` (B, p) a small step does not move the curve as its slope says."""
    if problem.mean.expression.switches or not len(theta):  # a kink would look the same
        return np.zeros(len(theta), dtype=bool)
    theta = np.vstack([estimate, theta])
    with np.errstate(all="ignore"):
        misses, gradient, _ = problem.rows(theta, 1)
        moved = problem.clip(theta + _PROBE * np.fmin(sd / column_norms(gradient), np.abs(theta)))
        change = misses - problem.weigh(problem.y - problem.mean.values(moved))
        error = column_norms((change - np.einsum("bnj,bj->bn", gradient, moved - theta)).T)
    return np.asarray(error[1:] > np.fmax(_BLURRED * sd, _WORSE * error[0]))
