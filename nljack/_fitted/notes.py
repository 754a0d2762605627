"""Plain words for whatever makes a fit less trustworthy than its table looks."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from nljack._common import BoolArray, FloatArray, IntArray, listing, rows_phrase
from nljack._distributions import joint_pvalue, t_pvalue
from nljack._engine.solution import Solution
from nljack._engine.solver import REASONS, Status
from nljack._fitted.covariance import Recipe
from nljack._geometry.deletion import studentised
from nljack._geometry.leverage import unseen_axes, variance_share
from nljack._search.fit import Fit
from nljack.errors import BoundWarning, ConvergenceWarning, IdentifiabilityWarning, NLJackWarning

_CONDITION_LIMIT = 1e7
# A term in x^2 squares the condition, so from here on it can be lost in rounding.
_ROUNDING_CONDITION = 1e5
_UNSEEN_SHARE = 0.1  # of a variance; less takes under 5% from the standard error
_RARE = 1e-3  # how often a sound model may draw a note about its residuals


class Caveat(NamedTuple):
    """A note that is also a warning."""

    text: str
    category: type[NLJackWarning]


def named(labels: Sequence[str], mask: BoolArray) -> str:
    """Return the labels that `mask` picks, as a phrase."""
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
            remedy = (
                "the other standard errors treat it as known. conf_int(method='likelihood') gives "
                "its range, and allows for it in the others."
            )
        else:
            several = redundant.sum() > 1
            effect = "a change in one is undone by the others" if several else "it has no effect"
            remedy = (
                "the curve and the other parameters are unaffected. Remove the redundancy from the "
                "formula, or hold a parameter with fixed=."
            )
            if several and tangent.condition > _ROUNDING_CONDITION:
                remedy += (
                    " But if x is a year or a time stamp, rounding may be the cause, and a better "
                    "curve may exist: subtract an origin from x."
                )
        found.append(Caveat(
            f"The data do not determine {named(labels, redundant)}: {effect}. The value shown is "
            f"one of many and has no standard error; {remedy}",
            IdentifiabilityWarning,
        ))  # fmt: skip
    if fit.status == Status.CONVERGED and tangent.folds.any():
        others = (
            f"The other standard errors ({named(labels, solution.regular)}) take that as known, "
            "and can be far too small. "
        ) * bool(solution.regular.any())
        found.append(Caveat(
            "The Jacobian is singular at this minimum, so there is no standard error for "
            f"{named(labels, solution.undetermined & ~solution.redundant)}, nor for a band or "
            "anything else that depends on them. This is typical of two rates that come out equal, "
            f"or of a squared parameter at 0. {others}Use conf_int(method='likelihood'), "
            "bootstrap(), or a simpler model.",
            IdentifiabilityWarning,
        ))  # fmt: skip
    if tangent.held.any():
        found.append(Caveat(
            f"The estimate of {named(labels, tangent.held)} lies on a bound, so it has no "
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
            f"it ended on a plateau, where {named(labels, solution.undetermined)} no longer "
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
                f". The data hardly determine {named(labels, loose)}, and the best fit may lie at "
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


def unheeded(recipe: Recipe, what: str, equal_variances: bool, remedy: str = "") -> list[str]:
    """Return a note if `what` assumes something of the errors that the `cov_type` denies."""
    if recipe.kind in ("cluster", "HAC"):
        assumed = "are independent"
        others = ", jackknife(groups=...)" * (recipe.kind == "cluster")
    elif recipe.is_sandwich and equal_variances:
        assumed, others = "have equal variances, after any weights", ", jackknife()"
    else:
        return []
    return [
        f"{what} ignores cov_type={recipe.kind!r}, and assumes that the errors {assumed}. "
        + (remedy or f"conf_int(){others} and f_test() do not.")
    ]


def unseen_parameters(solution: Solution, groups: IntArray | None) -> BoolArray:
    """Return which parameters owe a real part of their variance to errors fitted exactly."""
    share = variance_share(solution.tangent.root, unseen_axes(solution.q, groups))
    return solution.regular & (share > _UNSEEN_SHARE)


def unseen_notes(
    solution: Solution, groups: IntArray | None, labels: Sequence[str], what: str, instead: str
) -> list[str]:
    """Return a note on the parameters whose spread `what` cannot tell from the residuals."""
    unseen = unseen_parameters(solution, groups)
    if not unseen.any():
        return []
    return [
        f"{what} gives too small a standard error, or none, for {named(labels, unseen)}: the fit "
        f"follows a single {'row' if groups is None else 'cluster'} there, so no residual "
        f"shows its error. Ignore those, or use {instead}."
    ]


def known_variance_notes(solution: Solution, recipe: Recipe) -> list[str]:
    """Return a note if the residuals belie a variance that was given as known."""
    if recipe.kind != "fixed scale":
        return []
    tail = joint_pvalue(solution.ssr / recipe.scale, solution.df_resid, np.inf)
    if _RARE < tail < 1 - _RARE:
        return []
    verdict = "small, or the curve does not fit" if tail < 0.5 else "large"
    return [
        f"The residual variance is {solution.scale / recipe.scale:.3g} times the one given as "
        f"known, which chance does not explain. The standard errors are too {verdict}. The "
        "default cov_type estimates the variance."
    ]


def outlier_notes(solution: Solution, index: pd.Index) -> list[str]:
    """Return a note if one row makes up most of the sum of squares, and not by chance."""
    df, (internal, external, _) = solution.df_resid, studentised(solution)
    share = np.nan_to_num(internal**2 / df)
    worst = share.argmax()
    if df < 2 or share[worst] < 0.5:
        return []
    if len(index) * t_pvalue(external[worst], df - 1) > _RARE:
        return []
    return [
        f"There is an outlier in {rows_phrase(index[[worst]])}, which alone causes "
        f"{min(share[worst], 1):.0%} of the sum of squares. Check it, and see get_influence()."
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
