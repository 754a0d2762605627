"""Plain words on Wald intervals that the curvature of the model spoils."""

from collections.abc import Sequence

import numpy as np

from nljack.diagnostics.curvature import Curvature
from nljack.inference.covariance import Recipe
from nljack.inference.distributions import joint_quantile
from nljack.report.notes import named

# Bates and Watts (1988) take a curvature of 0.3 / sqrt(F) as the limit of the linear
# approximation. Skewness shows at 0.25 (Ratkowsky, 1990); at twice that, Wald limits are off by
# about half a standard error.
_CURVATURE_LIMIT = 0.3
_SKEWNESS_SHOWS, _SKEWNESS_LIMIT = 0.25, 0.5
_SEVERE = 1.0  # for either measure


def critical_curvature(rank: int, df: float, alpha: float = 0.05) -> float:
    """Return 1/sqrt(F): the curvature of a circle the size of the confidence region."""
    return float(np.sqrt(max(rank, 1) / joint_quantile(alpha, max(rank, 1), df)))


def nonlinearity_notes(curvature: Curvature, labels: Sequence[str], recipe: Recipe) -> list[str]:
    """Return a line if the linear approximation behind Wald intervals is poor."""
    solution = curvature.solution
    worst = max(curvature.rms_parameter_effects, curvature.rms_intrinsic)
    relative = worst / critical_curvature(solution.rank, solution.df_resid)
    skewness = np.nan_to_num(np.abs(curvature.skewness)) * solution.regular
    if not (relative > _CURVATURE_LIMIT or skewness.max() > _SKEWNESS_LIMIT):
        return []
    severe = max(relative, skewness.max()) > _SEVERE
    verdict = "should not be trusted" if severe else "are only approximate"
    measures = f"skewness up to {skewness.max():.2g}, scaled curvature {relative:.2g}"
    if (skewed := skewness > _SKEWNESS_SHOWS).any():
        subject, remedy = f"Wald intervals for {named(labels, skewed)}", "Use "
    else:
        subject, remedy = "Joint Wald regions and tests", "Use conf_region() and "
    remedy += "conf_int(method='likelihood')."
    if recipe.is_sandwich:  # the likelihood would trade one fault for a worse one
        remedy = {
            "cluster": "Compare conf_int(method='jackknife'), which deletes whole clusters.",
            "HAC": "Other parameters, such as exp(logk) for k, may be nearer linear.",
        }.get(recipe.kind, "Compare bootstrap('wild').conf_int().")
    return [f"{subject} {verdict} ({measures}). {remedy}"]
