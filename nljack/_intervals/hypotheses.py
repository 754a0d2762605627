"""Wald tests of linear hypotheses, and comparisons of nested fits."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nljack._binding.linear_hypotheses import linear_constraint
from nljack._common import FloatArray, listing, warn
from nljack._distributions import joint_pvalue
from nljack._engine.solver import Status
from nljack._fitted.context import Context
from nljack._fitted.covariance import Estimate, dependent, square_root
from nljack._plain.pickles import stored
from nljack._types import Hypothesis
from nljack.errors import FitError, InferenceWarning, InputError

if TYPE_CHECKING:
    from nljack._intervals.contrasts import ContrastResults


@stored("comparison")
class Comparison(NamedTuple):
    """The result of comparing nested fits."""

    statistic: float
    pvalue: float
    df_diff: float


def _contrast(
    context: Context,
    hypothesis: Hypothesis,
    cov_p: pd.DataFrame | ArrayLike | None,
    use_t: bool | None,
) -> tuple[Estimate, FloatArray, FloatArray]:
    labels, theta = list(context.spec.labels), context.solution.theta
    matrix, targets = linear_constraint(hypothesis, labels)
    wald = context.wald if use_t is None else context.wald.with_t(bool(use_t))
    estimate = wald.of(matrix @ theta, matrix)
    if cov_p is not None:
        if isinstance(cov_p, pd.DataFrame) and {*cov_p.index} == {*cov_p.columns} == {*labels}:
            cov_p = cov_p.loc[labels, labels]
        cov = np.asarray(cov_p, dtype=float)
        used = matrix.any(axis=0)
        if cov.shape != (len(labels),) * 2 or not np.isfinite(cov[np.ix_(used, used)]).all():
            raise InputError(f"cov_p must be a finite covariance matrix for {listing(labels, 12)}.")
        factor = matrix[:, used] @ square_root(cov[np.ix_(used, used)])
        estimate = Estimate(estimate.value, factor, wald.df)
    on_bound = cov_p is None and matrix[:, context.solution.tangent.held].any()
    if on_bound or np.isnan(estimate.bse).any():
        raise FitError(
            "This hypothesis is about a parameter that has no standard error; the summary says "
            "why. Fit the restricted model with fixed=, and use compare_f_test."
        )
    return estimate, matrix, targets


def t_test(
    context: Context,
    hypothesis: Hypothesis,
    cov_p: pd.DataFrame | ArrayLike | None,
    use_t: bool | None,
) -> "ContrastResults":
    """Return statsmodels' ContrastResults with a t or z test of each constraint."""
    from nljack._intervals.contrasts import ContrastResults

    estimate, _, targets = _contrast(context, hypothesis, cov_p, use_t)
    with np.errstate(all="ignore"):
        t = (estimate.value - targets) / estimate.bse
    if np.isinf(estimate.df):
        return ContrastResults(
            effect=estimate.value,
            statistic=t,
            sd=estimate.bse,
            df_denom=context.solution.df_resid,
            distribution="norm",
        )
    df = estimate.df if estimate.each_df is None or len(t) == 1 else estimate.each_df
    return ContrastResults(effect=estimate.value, t=t, sd=estimate.bse, df_denom=df)


def wald_test(
    context: Context,
    hypothesis: Hypothesis,
    cov_p: pd.DataFrame | ArrayLike | None,
    use_f: bool | None,
    scalar: bool,
) -> "ContrastResults":
    """Return statsmodels' ContrastResults with a joint F or chi-squared test."""
    from nljack._intervals.contrasts import ContrastResults

    estimate, matrix, targets = _contrast(context, hypothesis, cov_p, use_f)
    count = len(matrix)
    # An exact fit has no variances to judge the constraints by.
    if estimate.is_flat or (
        (context.solution.is_exact or not estimate.bse.all()) and dependent(matrix)
    ):
        raise InputError(
            f"The {count} constraints cannot be tested jointly: one follows from the others, or "
            "there are too few clusters for so many. Leave some out."
        )
    squared = float(estimate.distance(targets))
    distance = squared if scalar else np.array([[squared]])
    if np.isfinite(estimate.df):
        return ContrastResults(F=distance / count, df_denom=estimate.df, df_num=count)
    return ContrastResults(
        chi2=distance, df_denom=count, statistic=distance, distribution="chi2", dist_args=(count,)
    )


def _nested(full: Context, restricted: Context) -> tuple[float, int]:
    """Check that two fits can be compared. Return the rise in `ssr` and the drop in rank."""
    a, b = full.spec, restricted.spec
    if not a.index.equals(b.index):
        differ = (
            a.index.symmetric_difference(b.index, sort=False)
            if a.index.nlevels == b.index.nlevels
            else []
        )
        detail = f"{listing(differ)} in only one" if len(differ) else "in another order"
        raise InputError(
            f"The two fits used different rows ({len(a.index)} and {len(b.index)}; {detail}). "
            "Drop rows with missing values from the data first, and fit both to what is left."
        )
    weights = [np.ones(len(a.y)) if spec.weights is None else spec.weights for spec in (a, b)]
    if not (np.allclose(a.y, b.y, 1e-12, 0) and np.allclose(weights[0], weights[1], 1e-12, 0)):
        raise InputError(
            "The two fits have different responses or weights, so their sums of squares cannot be "
            "compared. Fit both to the same ones."
        )
    # A bound that happens to be active does not make a model smaller.
    large, small = (c.solution.rank + c.solution.tangent.held.sum() for c in (full, restricted))
    drop = int(large - small)
    if drop <= 0:
        raise InputError(
            "The restricted model must have fewer parameters than this one. Call the test on the "
            "larger fit: full.compare_f_test(restricted)."
        )
    rise = restricted.solution.ssr - full.solution.ssr
    if rise < -1e-8 * full.solution.ssr - 100 * full.solution.floor:
        raise FitError(
            "The restricted model fits better than the full one, so either it is not nested in it "
            "or the full fit missed its minimum. Compare models that are not nested by aic."
        )
    full.check_errors("This test", equal_variances=True)
    if full.recipe.kind == "fixed scale":
        warn(
            "This test ignores cov_type='fixed scale', and estimates the error variance. "
            "f_test() does not.",
            InferenceWarning,
        )
    if any(
        c.fit.status != Status.CONVERGED or not c.solution.regular.all() for c in (full, restricted)
    ):
        warn(
            "One of the fits did not converge, is singular or lies on a bound, so the p-value is "
            "only a rough guide. Its summary says which.",
            InferenceWarning,
        )
    return max(rise, 0.0), drop


def compare_f(full: Context, restricted: Context) -> Comparison:
    """Return the extra-sum-of-squares test."""
    rise, drop = _nested(full, restricted)
    df = full.solution.df_resid
    with np.errstate(all="ignore"):
        distance = float(rise / np.float64(full.solution.ssr / df))
    return Comparison(distance / drop, float(joint_pvalue(distance, drop, df)), float(drop))


def compare_lr(full: Context, restricted: Context) -> Comparison:
    """Return the likelihood-ratio test."""
    rise, drop = _nested(full, restricted)
    with np.errstate(all="ignore"):
        statistic = float(
            full.solution.problem.nobs * np.log1p(rise / np.float64(full.solution.ssr))
        )
    return Comparison(statistic, float(joint_pvalue(statistic, drop, np.inf)), float(drop))
