"""The curve on new rows: its values, its bands, and its inverse."""

from typing import Any

import numpy as np
import pandas as pd

from nljack._common import (
    FloatArray,
    check_alpha,
    check_choice,
    check_number,
    listing,
    rows_phrase,
    warn,
)
from nljack.engine.problem import TILE
from nljack.errors import InferenceWarning, InputError
from nljack.formula.mean import Mean
from nljack.formula.specification import Specification
from nljack.formula.table import Table
from nljack.inference.calibration import Calibration
from nljack.inference.distributions import t_quantile
from nljack.outputs.context import Context


def _rows(spec: Specification, exog: Any) -> tuple[Mean, Any, pd.Index]:
    """Return the mean on `exog`, which rows have missing values, and their labels."""
    if exog is None:
        return spec.mean, np.zeros(len(spec.index), dtype=bool), spec.index.copy()
    needed = list(dict.fromkeys([*spec.predictors, *spec.covariates]))
    if isinstance(exog, pd.Series) and set(needed) <= set(exog.index):
        exog = exog.to_dict()
    elif len(needed) == 1 and (
        isinstance(exog, pd.Series | list | tuple)
        or np.isscalar(exog)
        or (isinstance(exog, np.ndarray) and not exog.dtype.names)
    ):
        exog = {needed[0]: exog}
    table = Table(exog)
    return *spec.mean_on(table), table.index.copy()


def _masked(values: FloatArray, absent: Any, index: pd.Index) -> FloatArray:
    if (bad := ~np.isfinite(values) & ~absent).any():
        warn(
            f"The curve is not finite in {rows_phrase(index[bad])}, which lie outside its domain.",
            InferenceWarning,
        )
    return np.where(absent, np.nan, values)


def predict(spec: Specification, theta: FloatArray, exog: Any) -> pd.Series:
    """Return the mean; NaN in rows with missing values."""
    mean, absent, index = _rows(spec, exog)
    return pd.Series(_masked(mean.values(theta[None])[0], absent, index), index=index)


def curve_and_se(context: Context, mean: Mean) -> tuple[FloatArray, FloatArray]:
    """Return the fitted curve and its standard error on the rows of `mean`."""
    curve, se = np.empty((2, mean.nobs))
    for rows in (slice(start, start + TILE) for start in range(0, mean.nobs, TILE)):
        value, gradient, _ = mean.take(rows).derivatives(context.solution.theta[None], 1)
        curve[rows], se[rows] = value[0], context.wald.of(value[0], gradient[0], constants=True).bse
    return curve, se


def _new_weights(spec: Specification, exog: Any, weights: Any, index: pd.Index) -> Any:
    if weights is None and spec.weights is not None:
        if exog is None:
            return spec.weights
        if spec.weights_column is None or spec.weights_column not in getattr(
            exog, "columns", exog if isinstance(exog, dict) else ()
        ):
            warn(
                "The fit is weighted and the new rows have no weights, so the limits for a new "
                "observation take a weight of 1. Pass weights=.",
                InferenceWarning,
            )
            return 1.0
        weights = spec.weights_column
    if weights is None or isinstance(weights, int | float | np.number):
        values = np.full(len(index), 1.0 if weights is None else check_number("weights", weights))
    elif isinstance(weights, str):
        values = (
            spec.table.numeric(weights)[spec.kept] if exog is None else Table(exog).numeric(weights)
        )
    else:
        values = Table(pd.DataFrame(index=index)).numeric_argument(weights, "weights")
    if (bad := values <= 0).any():
        raise InputError(
            f"The weights of new observations must be above 0; see {rows_phrase(index[bad])}."
        )
    return values


def get_prediction(context: Context, exog: Any, weights: Any) -> Any:
    """Return statsmodels' PredictionResults, by the delta method."""
    from nljack.outputs.borrowed import PredictionResults

    mean, absent, index = _rows(context.spec, exog)
    curve, se = curve_and_se(context, mean)
    noise = context.wald.variance / _new_weights(context.spec, exog, weights, index)
    df = context.wald.df
    return PredictionResults(
        _masked(curve, absent, index), np.where(absent, np.nan, se) ** 2, noise,
        df=df, dist="norm" if np.isinf(df) else "t", row_labels=index,
    )  # fmt: skip


def along(spec: Specification, x: str, others: dict[str, Any], grid: FloatArray) -> Mean:
    """Return the mean as `x` runs over `grid`, with the other columns at single values."""
    return spec.mean_on(Table({**others, x: grid}))[0]


def observed_range(spec: Specification, x: str) -> FloatArray:
    """Return the values of a numeric column in the rows in use."""
    return spec.table.numeric(x)[spec.kept]


def inverse_predict(
    context: Context, y: Any, exog: Any, alpha: float, interval: str, limits: Any, weight: Any
) -> pd.DataFrame:
    """Return the table that `NLResults.inverse_predict` describes."""
    spec = context.spec
    given = (
        Table({} if exog is None else exog.to_dict() if isinstance(exog, pd.Series) else exog)
        if exog is not None
        else None
    )
    if given is not None and len(given) != 1:
        raise InputError(
            "exog must give one value for each other column, such as {'state': 'treated'}."
        )
    needed = list(dict.fromkeys([*spec.predictors, *spec.covariates]))
    others = {n: given.plain(n).iloc[0] for n in needed if given is not None and n in given}
    unknown = [name for name in needed if name not in others]
    if len(unknown) != 1 or any(unknown[0] in design.factors for design in spec.designs.values()):
        raise InputError(
            f"The curve depends on {listing(needed)}. Pass exog= with a value for all but the one "
            "numeric column to solve for."
        )
    x, observed = unknown[0], observed_range(spec, unknown[0])
    span = (observed.min(), observed.max()) if limits is None else limits
    if np.shape(span) != (2,) or not check_number("limits", span[0]) < check_number(
        "limits", span[1]
    ):
        raise InputError(f"limits must be a low and a high value of {x!r}, not {span!r}.")
    noise = 0.0
    if check_choice("interval", interval, ("confidence", "prediction")) == "prediction":
        if weight is None and spec.weights is not None:
            raise InputError(
                "The fit is weighted, so pass the new observation's weight as weights=."
            )
        noise = (
            context.wald.variance
            / _new_weights(
                spec,
                None,
                1 if weight is None else check_number("weights", weight),
                pd.RangeIndex(1),
            )[0]
        )
    elif weight is not None:
        raise InputError("weights= goes with interval='prediction'.")
    multiplier = t_quantile(check_alpha(alpha), context.wald.df)

    def band(grid: FloatArray) -> tuple[FloatArray, FloatArray]:
        curve, se = curve_and_se(context, along(spec, x, others, grid))
        return curve, multiplier * np.hypot(se, np.sqrt(noise))

    calibration = Calibration(band, observed, (float(span[0]), float(span[1])))
    targets = (
        y
        if isinstance(y, pd.Series)
        else pd.Series(np.atleast_1d(np.asarray(y, dtype=object)).ravel())
    )
    rows, places, unmet = [], [], []
    for place, target in enumerate(check_number("y", value) for value in targets):
        roots = calibration.roots(target, extrapolate=limits is None)
        for k, root in enumerate(roots, start=1):
            notes = [f"solution {k} of {len(roots)}"] * (len(roots) > 1)
            notes += ["outside the data"] * (not observed.min() <= root.x <= observed.max())
            rows.append((target, *root, "; ".join(notes)))
        if not roots:
            rows.append((target, np.nan, np.nan, np.nan, "no solution"))
            unmet.append(target)
        places += [place] * max(len(roots), 1)
    if unmet:
        reached = calibration.curve[calibration.within & np.isfinite(calibration.curve)]
        warn(
            f"There is no solution for y = {listing(unmet)}: for {x!r} from {span[0]:g} to "
            f"{span[1]:g} the curve stays between {reached.min(initial=np.inf):g} and "
            f"{reached.max(initial=-np.inf):g}. To search another range, pass limits=.",
            InferenceWarning,
        )
    return pd.DataFrame(
        rows, index=targets.index[places], columns=["y", "estimate", "ci_lower", "ci_upper", "note"]
    )
