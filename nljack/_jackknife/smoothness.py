"""Tell from its delete-one replicates that a statistic is not smooth.

Deleting a row moves a smooth statistic by an amount that depends on the row's values, so there
are about as many distinct replicates as distinct rows. An order statistic moves to one of its
neighbours or stays put, whatever the row holds.
"""

import numpy as np
import pandas as pd

from nljack._common import BoolArray, FloatArray

# Quantiles, and differences of a few of them, take no more values than this.
_FEW_VALUES = 8
# With fewer rows every statistic takes few values.
_LEAST_ROWS = 6


def is_rough(rows: pd.DataFrame, estimate: float, replicates: FloatArray) -> bool:
    """Return whether `replicates`, one for each of `rows`, behave like an order statistic's."""
    if len(rows) < _LEAST_ROWS or len(np.unique(replicates)) > _FEW_VALUES:
        return False
    rounding = 1e-12 * np.abs(replicates).max()
    shifts = replicates - estimate
    moved = np.abs(shifts) > rounding
    if not moved.any():
        # A median or maximum of tied data is the tied value. The mean of a constant is too.
        return bool(1 < rows.isin([estimate]).sum().max() < len(rows))
    if not moved.all() and len(np.unique(np.sign(shifts[moved]))) == 1:
        return True  # a maximum or a range; smooth shifts balance about 0
    return not _owed_to_discrete_columns(rows, moved, replicates, rounding)


def _owed_to_discrete_columns(
    rows: pd.DataFrame, moved: BoolArray, replicates: FloatArray, rounding: float
) -> bool:
    """Return whether the columns that have few values themselves determine the replicates."""
    values = pd.Series(replicates[moved])
    # As text, since a cell may hold something that cannot be hashed.
    codes = [pd.factorize(column.astype(str))[0] for _, column in rows[moved].items()]
    # Values that mirror each other about the mean share a replicate of the variance.
    discrete = [c for c in codes if len(np.unique(c)) <= 2 * values.nunique()]
    alike = values.groupby(discrete or np.zeros(len(values)))
    return bool((alike.max() - alike.min()).max() <= rounding + np.ptp(replicates) / 10)
