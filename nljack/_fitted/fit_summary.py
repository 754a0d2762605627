"""The summary of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from nljack._common import check_alpha, rows_phrase
from nljack._display import frames
from nljack._distributions import t_pvalue
from nljack._engine.solver import Status
from nljack._fitted import notes, search_notes, support_notes
from nljack._fitted.context import Context
from nljack._fitted.goodness import Goodness
from nljack._fitted.wald_notes import nonlinearity_notes
from nljack._geometry.leverage import is_indispensable, leverage

# n * p^3 beyond which the curvature check would take many seconds.
_MOST_CURVATURE_WORK = 2e10


def summary(context: Context, goodness: Goodness, alpha: float) -> Any:
    """Return the table of estimates, with the facts of the fit above and notes below."""
    spec, solution, fit, estimate = (
        context.spec,
        context.solution,
        context.fit,
        context.wald.parameters,
    )
    letter = "t" if context.recipe.use_t else "z"
    columns = {
        "coef": estimate.value,
        "std err": estimate.bse,
        letter: estimate.t,
        f"P>|{letter}|": t_pvalue(estimate.t, estimate.df),
        **frames.limit_columns(estimate.interval(check_alpha(alpha)), alpha),
    }
    facts = [
        ("Dep. Variable", spec.response.excerpt()),
        ("Method", "Least Squares" if spec.weights is None else "Weighted LS"),
        ("Converged", "yes" if fit.status == Status.CONVERGED else "NO"),
        ("No. Observations", len(spec.index)),
        ("Df Residuals", solution.df_resid),
        ("Covariance Type", context.recipe.kind),
        ("R-squared", goodness.rsquared),
        ("Residual Std. Error", float(np.sqrt(solution.scale))),
        ("Sum of Squares", solution.ssr),
        ("Log-Likelihood", goodness.llf),
        ("AIC", goodness.aic),
        ("BIC", goodness.bic),
    ]
    frame = pd.DataFrame(columns, index=list(spec.labels))
    return frames.summary(
        "Nonlinear Regression Results", context.heading, facts, [frame], _notes(context)
    )


def _sandwich_notes(context: Context) -> list[str]:
    """Return what a sandwich has too little data for, short of what the fit warned of."""
    spec, solution, method = context.spec, context.solution, context.sandwich
    if method is None:
        return []
    warned = notes.unseen_parameters(solution, method.groups)
    bse = np.where(warned, np.nan, context.wald.parameters.bse)
    found = context.support_notes(method, spec.labels, np.eye(len(bse)), bse)
    if not (found or warned.any() or method.deletes):
        found = support_notes.curve_notes(solution, method, spec.index)
    if method.groups is not None:
        found += support_notes.joint_notes(int(method.groups.max()) + 1, solution.rank)
    return found


def _notes(context: Context) -> list[str]:
    spec, solution = context.spec, context.solution
    found = [caveat.text for caveat in context.caveats] + context.covariance_notes
    found += spec.notes
    found += search_notes.remarks(context.fit, spec.labels)
    if context.recipe.groups is not None and (clusters := context.recipe.groups.max() + 1) < 10:
        found.append(
            f"With only {clusters} clusters these standard errors tend to be too small. Compare "
            "jackknife(groups=...)."
        )
    if context.fit.status != Status.CONVERGED or solution.is_exact:
        return found
    found += _sandwich_notes(context)
    found += notes.known_variance_notes(solution, context.recipe)
    if not context.recipe.is_sandwich:
        found += notes.outlier_notes(solution, spec.index)
    if (alone := is_indispensable(leverage(solution, "tangent"))).any():
        found.append(
            f"Leverage is 1 in {rows_phrase(spec.index[alone])}: part of the fit rests on that "
            "data alone, unchecked."
        )
    if (above := (leverage(solution, "jacobian") > 1 + 1e-8) & ~alone).any():
        found.append(
            f"Superleverage in {rows_phrase(spec.index[above])}: the fitted value moves more than "
            "the response does. See get_influence()."
        )
    if solution.problem.mean.linear.all():
        return found
    if len(spec.index) * len(spec.labels) ** 3 > _MOST_CURVATURE_WORK:
        return [
            *found,
            "Curvature was not checked, as that is slow for so many parameters. Call "
            "nonlinearity().",
        ]
    return found + nonlinearity_notes(context.curvature, spec.labels, context.recipe)
