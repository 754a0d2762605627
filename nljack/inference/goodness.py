"""Measures of fit, with statsmodels' conventions."""

from typing import NamedTuple

import numpy as np

from nljack.engine.fit import total_squares
from nljack.engine.solution import Solution


class Goodness(NamedTuple):
    """The error variance is not counted as a parameter in `aic` and `bic`."""

    llf: float
    aic: float
    bic: float
    rsquared: float
    df_model: float


def goodness(solution: Solution) -> Goodness:
    """Return the measures for one fit."""
    problem, n, rank = solution.problem, solution.problem.nobs, solution.rank
    ones = problem.weigh(np.ones(n))
    rest = ones - solution.q @ (ones @ solution.q)
    has_constant = bool(rest @ rest <= 1e-14 * (ones @ ones))
    # statsmodels measures a linear model through the origin against 0. A curve is always
    # measured against the mean, or nearly every curve would score 0.99.
    through_origin = problem.mean.linear.all() and not has_constant
    total = problem.response_size if through_origin else total_squares(problem)
    with np.errstate(all="ignore"):
        llf = float(-n / 2 * (np.log(2 * np.pi * solution.ssr / n) + 1) + np.log(ones).sum())
    rsquared = 1 - solution.ssr / total if total else np.nan
    return Goodness(
        llf,
        2 * rank - 2 * llf,
        float(np.log(n)) * rank - 2 * llf,
        rsquared,
        float(rank - has_constant),
    )
