"""Plain words for whatever makes a fit less trustworthy than its table looks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nljack._common import BoolArray, FloatArray, IntArray, listing
from nljack.diagnostics.curvature import Curvature
from nljack.engine.fit import Fit
from nljack.engine.solver import REASONS, Status
from nljack.errors import BoundWarning, ConvergenceWarning, IdentifiabilityWarning, NLJackWarning
from nljack.inference.distributions import joint_quantile

# Bates and Watts (1988) take a curvature of 0.3 / sqrt(F) as the limit of the linear
# approximation. Skewness shows at 0.25 (Ratkowsky, 1990); at twice that, Wald limits are off by
# about half a standard error.
_CURVATURE_LIMIT = 0.3
_SKEWNESS_SHOWS, _SKEWNESS_LIMIT = 0.25, 0.5
_SEVERE = 1.0  # for either measure
_CONDITION_LIMIT = 1e7


class Caveat(NamedTuple):
    """A note that is also a warning."""

    text: str
    category: type[NLJackWarning]


def _named(labels: Sequence[str], mask: BoolArray) -> str:
    return listing([label for label, chosen in zip(labels, mask, strict=True) if chosen], 10)


def _point(labels: Sequence[str], theta: FloatArray) -> str:
    shown = [f"{label}={value:.5g}" for label, value in zip(labels, theta, strict=True)]
    return ", ".join(shown[:12]) + ", ..." * (len(shown) > 12)


def caveats(fit: Fit, labels: Sequence[str]) -> list[Caveat]:
    """Return what the user must hear at once, and again in every summary."""
    solution, found = fit.solution, []
    tangent = solution.tangent
    if fit.status != Status.CONVERGED:
        found.append(Caveat(_not_converged(fit, labels), ConvergenceWarning))
    elif (redundant := solution.redundant).any():
        if redundant.sum() == 1 and solution.problem.mean.expression.switches:
            effect = "a small change in it moves no fitted value, as for the place of a step"
            remedy = "conf_int(method='likelihood') gives its range."
        else:
            several = redundant.sum() > 1
            effect = "a change in one is undone by the others" if several else "it has no effect"
            remedy = "Remove the redundancy from the formula, or hold a parameter with fixed=."
        found.append(Caveat(
            f"The data do not determine {_named(labels, redundant)}: {effect}. The value shown is "
            "one of many and has no standard error; the curve and the other parameters are "
            f"unaffected. {remedy}",
            IdentifiabilityWarning,
        ))  # fmt: skip
    if fit.status == Status.CONVERGED and tangent.folds.any():
        found.append(Caveat(
            "The Jacobian is singular at this minimum, so there is no standard error for "
            f"{_named(labels, solution.undetermined & ~solution.redundant)}. This is typical of "
            "two rates that come out equal, or of a squared parameter at 0. Use "
            "conf_int(method='likelihood'), or a simpler model.",
            IdentifiabilityWarning,
        ))  # fmt: skip
    if tangent.held.any():
        found.append(Caveat(
            f"The estimate of {_named(labels, tangent.held)} lies on a bound, so it has no "
            "standard error, and the others treat it as known. conf_int(method='likelihood') "
            "gives an interval for it.",
            BoundWarning,
        ))  # fmt: skip
    return found


def _not_converged(fit: Fit, labels: Sequence[str]) -> str:
    solution, cause = fit.solution, REASONS[fit.status]
    remedy = "Try other start_params, bounds, or a simpler model."
    if max(np.abs(solution.theta).max(), solution.tangent.norms.max()) > 1e250:
        cause = "a parameter has reached the limits of floating point"
        remedy = "If x is a year or a time stamp, subtract an origin from it, as in (x - 2000)."
    elif fit.status == Status.SINGULAR:
        cause = (
            f"it ended on a plateau, where {_named(labels, solution.undetermined)} no longer "
            "affect the curve separately"
        )
    elif fit.capped:
        remedy = "Raise maxiter, or leave it unset."
    elif fit.status in (Status.ITERATION_LIMIT, Status.DIVERGED, Status.STALLED):
        with np.errstate(all="ignore"):
            spread = np.hypot.reduce(solution.tangent.root, axis=1) * np.sqrt(solution.scale)
            loose = solution.undetermined | (spread > 10 * np.abs(solution.theta))
        if loose.any():
            cause += (
                f". The data hardly determine {_named(labels, loose)}, and the best fit may lie at "
                "infinity"
            )
    return (
        f"The fit did not converge: {cause}. Do not rely on the estimates or their standard "
        f"errors. {remedy}"
    )


def remarks(fit: Fit, labels: Sequence[str]) -> list[str]:
    """Return what the summary adds about how the estimate was found."""
    solution, found = fit.solution, []
    if fit.abandoned is not None:
        why = REASONS.get(fit.abandoned, "it ended at a much poorer local minimum")
        why = "it ended where the Jacobian is singular" if fit.abandoned == Status.SINGULAR else why
        found.append(f"The start given led nowhere ({why}), so the start search was used instead.")
    if fit.rival is not None:
        rival, where = fit.rival, _point(labels, fit.rival.theta)
        kind = (
            "a different minimum that fits about as well"
            if rival.converged
            else "a slightly better fit that is not a minimum, as parameters run off"
        )
        found.append(
            f"The start search found {kind} (sum of squares {rival.ssr:.6g}, against "
            f"{solution.ssr:.6g}), at {where}. The data cannot choose between them, and the "
            "intervals here describe only this one. Choose with start_params or bounds."
        )
    if solution.is_exact:
        found.append(
            "The curve passes through the data to within rounding, so the standard errors and "
            "tests reflect only rounding."
        )
    elif solution.tangent.condition > _CONDITION_LIMIT:
        found.append(
            "The parameters are nearly redundant (condition number "
            f"{solution.tangent.condition:.1e}). Centring x, or a simpler model, will give "
            "estimates that can be read one by one."
        )
    expression = solution.problem.mean.expression
    if expression.switches:
        found.append(
            "The formula has a kink that moves with the parameters, so the standard errors and "
            "jackknives are rough. Prefer conf_int(method='likelihood') or bootstrap()."
        )
    return found


def critical_curvature(rank: int, df: float, alpha: float = 0.05) -> float:
    """Return 1/sqrt(F): the curvature of a circle the size of the confidence region."""
    return float(np.sqrt(max(rank, 1) / joint_quantile(alpha, max(rank, 1), df)))


def nonlinearity_notes(curvature: Curvature, labels: Sequence[str]) -> list[str]:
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
        return [
            f"Wald intervals for {_named(labels, skewed)} {verdict} ({measures}). "
            "Use conf_int(method='likelihood')."
        ]
    return [
        f"Joint Wald regions and tests {verdict} ({measures}). "
        "Use conf_region() and conf_int(method='likelihood')."
    ]


def failure_note(what: str, labels: pd.Index, status: IntArray) -> str:
    """Return a note on the replicates whose `status` is not convergence."""
    failed = status != Status.CONVERGED
    causes = [
        f"{REASONS[Status(code)]} ({listing(labels[status == code], 5)})"
        for code in np.unique(status[failed])
    ]
    return (
        f"{failed.sum():,} of {len(status):,} {what} failed: {'; '.join(causes)}. They are listed "
        "in .failed and left out. Failures are usually the extreme cases, so the standard errors "
        "are probably too small."
    )
