"""Measures of fit, with statsmodels' conventions."""

from typing import NamedTuple

import numpy as np

from nljack.engine.fit import total_squares
from nljack.engine.solution import Solution
from nljack.formula.mean import Mean


class Goodness(NamedTuple):
    """The error variance is not counted as a parameter in `aic` and `bic`."""

    llf: float
    aic: float
    bic: float
    rsquared: float
    rsquared_adj: float
    df_model: float


def _is_linear_regression(mean: Mean) -> bool:
    """Whether the mean is a sum of coefficients times columns, with nothing held fixed.

    Without a constant, statsmodels measures such a fit against 0. Any other is measured against
    the mean of y, or nearly every curve would score 0.99, and fixing a value could raise the score.
    """
    if not mean.linear.all() or any(np.ndim(value) == 0 for value in mean.inputs.values()):
        return False
    return not mean.values(np.zeros((1, mean.nparams))).any()


def goodness(solution: Solution) -> Goodness:
    """Return the measures for one fit."""
    problem, n, rank = solution.problem, solution.problem.nobs, solution.rank
    ones = problem.weigh(np.ones(n))
    rest = ones - solution.q @ (ones @ solution.q)
    has_constant = bool(rest @ rest <= 1e-14 * (ones @ ones))
    through_origin = not has_constant and _is_linear_regression(problem.mean)
    total = problem.response_size if through_origin else total_squares(problem)
    with np.errstate(all="ignore"):
        llf = float(-n / 2 * (np.log(2 * np.pi * solution.ssr / n) + 1) + np.log(ones).sum())
    rsquared = 1 - solution.ssr / total if total else np.nan
    return Goodness(
        llf,
        2 * rank - 2 * llf,
        float(np.log(n)) * rank - 2 * llf,
        rsquared,
        1 - (1 - rsquared) * (n - (not through_origin)) / solution.df_resid,
        float(rank - has_constant),
    )
