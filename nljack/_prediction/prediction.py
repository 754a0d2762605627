"""The curve on new rows: its values and its bands."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from nljack._binding.specification import Specification
from nljack._binding.table import Table, clean_name
from nljack._binding.values import row_numbers
from nljack._common import (
    BoolArray,
    FloatArray,
    check_number,
    rows_phrase,
    warn,
)
from nljack._engine.problem import TILE
from nljack._fitted.context import Context
from nljack._formula.mean import Mean
from nljack._types import ByRow, NewRows
from nljack.errors import InferenceWarning, InputError

if TYPE_CHECKING:
    from nljack._prediction.borrowed import PredictionResults


def one_row(row: pd.Series) -> dict[str, object]:
    """Return a row by column name. Unlike `to_dict`, this leaves a float32 what it is."""
    return dict(zip(row.index, row.array, strict=True))


def _new_table(spec: Specification, exog: NewRows | None) -> Table | None:
    """Return new rows, in any of the forms in which they may be given, as a table."""
    if exog is None:
        return None
    needed = spec.needed
    if isinstance(exog, pd.Series) and set(needed) <= set(map(clean_name, exog.index)):
        exog = one_row(exog)
    elif len(needed) == 1 and (
        isinstance(exog, pd.Series | list | tuple)
        or np.isscalar(exog)
        or (isinstance(exog, np.ndarray) and not exog.dtype.names)
    ):
        exog = {needed[0]: exog}
    return Table(exog)


def _rows(spec: Specification, table: Table | None) -> tuple[Mean, BoolArray, pd.Index]:
    """Return the mean on the complete rows of `table`, which rows are not, and all their labels."""
    if table is None:
        return spec.mean, np.zeros(len(spec.index), dtype=bool), spec.index.copy()
    mean, absent = spec.mean_on(table)
    return mean.take(np.flatnonzero(~absent)), absent, table.index.copy()


def _with_gaps(values: FloatArray, absent: BoolArray) -> FloatArray:
    """Return the complete rows' `values` on all rows, with NaN in the `absent` ones."""
    spread = np.full(len(absent), np.nan)
    spread[~absent] = values
    return spread


def _warn_if_undefined(mean: Mean, theta: FloatArray, curve: FloatArray, index: pd.Index) -> None:
    if (bad := ~np.isfinite(curve)).any():
        why = mean.refusal(theta) or "That is outside its domain."
        warn(f"The curve is not finite in {rows_phrase(index[bad])}. {why}", InferenceWarning)


def predict(spec: Specification, theta: FloatArray, exog: NewRows | None) -> pd.Series:
    """Return the mean; NaN in rows with missing values."""
    mean, absent, index = _rows(spec, _new_table(spec, exog))
    curve = mean.values(theta[None])[0] if mean.nobs else np.empty(0)
    _warn_if_undefined(mean, theta, curve, index[~absent])
    return pd.Series(_with_gaps(curve, absent), index=index)


def curve_and_se(context: Context, mean: Mean) -> tuple[FloatArray, FloatArray]:
    """Return the fitted curve and its standard error on the rows of `mean`."""
    curve, se = np.empty((2, mean.nobs))
    for rows in (slice(start, start + TILE) for start in range(0, mean.nobs, TILE)):
        value, gradient, _ = mean.take(rows).derivatives(context.solution.theta[None], 1)
        curve[rows], se[rows] = value[0], context.wald.of(value[0], gradient[0], constants=True).bse
    return curve, se


def _new_weights(
    spec: Specification, table: Table | None, weights: ByRow | None, index: pd.Index
) -> FloatArray | float:
    if weights is None and spec.weights is not None:
        if table is None:
            return spec.weights
        if spec.weights_column is None or spec.weights_column not in table:
            warn(
                "The fit is weighted and the new rows have no weights, so the limits for a new "
                "observation take a weight of 1. Pass weights=.",
                InferenceWarning,
            )
            return 1.0
        weights = spec.weights_column
    if weights is None or isinstance(weights, int | float | np.number):
        values = np.full(len(index), 1.0 if weights is None else check_number("weights", weights))
    elif table is None:
        values = row_numbers(spec, weights, "weights")
    else:
        values = table.numeric_argument(weights, "weights")
    if (bad := values <= 0).any():
        raise InputError(
            f"The weights of new observations must be above 0; see {rows_phrase(index[bad])}."
        )
    return values


def get_prediction(
    context: Context, exog: NewRows | None, weights: ByRow | None
) -> "PredictionResults":
    """Return statsmodels' PredictionResults, by the delta method."""
    from nljack._prediction.borrowed import PredictionResults

    table = _new_table(context.spec, exog)
    mean, absent, index = _rows(context.spec, table)
    curve, se = curve_and_se(context, mean)
    _warn_if_undefined(mean, context.solution.theta, curve, index[~absent])
    noise = context.wald.variance / _new_weights(context.spec, table, weights, index)
    df = context.wald.df
    return PredictionResults(
        _with_gaps(curve, absent), _with_gaps(se**2, absent), noise,
        df=df, dist="norm" if np.isinf(df) else "t", row_labels=index,
    )  # fmt: skip


def along(spec: Specification, x: str, others: Mapping[str, object], grid: FloatArray) -> Mean:
    """Return the mean as `x` runs over `grid`, with the other columns at single values."""
    return spec.mean_on(Table({**others, x: grid}))[0]


def observed_values(spec: Specification, x: str) -> FloatArray:
    """Return the values of a numeric column in the rows in use."""
    return spec.table.numeric(x)[spec.kept]
