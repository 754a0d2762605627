"""Inverse prediction: check its arguments, and label the solutions."""

from typing import get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nljack._binding.specification import Specification
from nljack._binding.table import Table
from nljack._common import FloatArray, check_alpha, check_choice, check_number, listing, warn
from nljack._distributions import t_quantile
from nljack._fitted.context import Context
from nljack._prediction.calibration import Calibration
from nljack._prediction.prediction import along, curve_and_se, observed_values, one_row
from nljack._types import Band, NewRows
from nljack.errors import InferenceWarning, InputError


def _unknown_and_others(spec: Specification, exog: NewRows | None) -> tuple[str, dict[str, object]]:
    """Return the column to solve for, and the values given for the rest."""
    others = {}
    if exog is not None:
        given = Table(one_row(exog) if isinstance(exog, pd.Series) else exog)
        if len(given) != 1:
            raise InputError(
                "exog must give one value for each other column, as in {'group': 'a'}."
            )
        others = {name: given.written(name).iloc[0] for name in spec.needed if name in given}
    unknown = [name for name in spec.needed if name not in others]
    if len(unknown) != 1 or unknown[0] in spec.factors:
        raise InputError(
            f"The curve depends on {listing(spec.needed)}. Pass exog= with a value for all but "
            "the one numeric column to solve for."
        )
    return unknown[0], others


def _error_variance(context: Context, interval: str, weight: float | None) -> float:
    """Return the variance of the response that is given: 0 for a mean."""
    if check_choice("interval", interval, get_args(Band)) == "confidence":
        if weight is not None:
            raise InputError("weights= goes with interval='prediction'.")
        return 0.0
    if weight is None and context.spec.weights is None:
        return context.wald.variance
    if weight is None or check_number("weights", weight) <= 0:
        raise InputError("Pass the new observation's weight, a number above 0, as weights=.")
    return context.wald.variance / float(weight)


def inverse_predict(
    context: Context,
    y: ArrayLike,
    exog: NewRows | None,
    alpha: float,
    interval: str,
    limits: tuple[float, float] | None,
    weight: float | None,
) -> pd.DataFrame:
    """Return the table that `NLResults.inverse_predict` describes."""
    x, others = _unknown_and_others(context.spec, exog)
    observed = observed_values(context.spec, x)
    span = (observed.min(), observed.max()) if limits is None else limits
    low, high = (
        check_number("limits", end) for end in (span if np.shape(span) == (2,) else (0, 0))
    )
    if not low < high:
        raise InputError(f"limits must be a low and a high value of {x!r}, not {span!r}.")
    noise = np.sqrt(_error_variance(context, interval, weight))
    multiplier = t_quantile(check_alpha(alpha), context.wald.df)

    def band(grid: FloatArray) -> tuple[FloatArray, FloatArray]:
        curve, se = curve_and_se(context, along(context.spec, x, others, grid))
        return curve, multiplier * np.hypot(se, noise)

    try:
        calibration = Calibration(band, observed, (low, high), beyond=True)
    except InputError:  # a spline in a sub-model has no value beyond its data
        calibration = Calibration(band, observed, (low, high), beyond=False)
    targets = y if isinstance(y, pd.Series) else pd.Series(np.asarray(y, dtype=object).ravel())
    rows, places, unmet = [], [], []
    for place, target in enumerate(check_number("y", value) for value in targets):
        roots = calibration.roots(target, extrapolate=limits is None)
        if not roots:
            unmet.append(target)
        for k, root in enumerate(roots or [calibration.near_miss(target)], start=1):
            notes = {
                "no solution": not roots,
                f"solution {k} of {len(roots)}": len(roots) > 1,
                "outside the data": root.x < observed.min() or root.x > observed.max(),
                "interval cut at 0": root.lower == 0 and calibration.stops_at_zero,
                "interval runs off the data": np.isnan(root.lower) != np.isnan(root.upper),
            }
            rows.append((target, *root, "; ".join(note for note, holds in notes.items() if holds)))
            places.append(place)
    if unmet:
        reached = calibration.curve[calibration.within & np.isfinite(calibration.curve)]
        further = ""
        if limits is None and calibration.beyond:
            above = " above 0" * calibration.stops_at_zero
            further = f", and it does not get there at any other {x!r}{above}"
        warn(
            f"There is no solution for y = {listing(unmet)}: for {x!r} from {low:g} to {high:g} "
            f"the curve stays between {reached.min(initial=np.inf):g} and "
            f"{reached.max(initial=-np.inf):g}{further}. To search another range, pass limits=.",
            InferenceWarning,
        )
    columns = ["y", "estimate", "ci_lower", "ci_upper", "note"]
    return pd.DataFrame(rows, index=targets.index[places], columns=columns)
