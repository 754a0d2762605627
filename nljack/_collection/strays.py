"""The row, such as a dead well, that alone spoils a curve's fit."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from nljack._common import FloatArray, IntArray, load, row_dots, rows_phrase
from nljack._geometry.leverage import is_indispensable, tangent_leverage

# It causes this share of the sum of squares, which spares most curves the cost of their leverage,
_LEAST_SHARE = 1 / 3
# and normal errors give so large a studentised residual in no more than this share of curves.
_CHANCE = 1e-3
STRAY = "is an outlier"


def strays(
    resid: FloatArray,
    floor: FloatArray,
    nobs: IntArray,
    df: IntArray,
    bases: Callable[[IntArray], FloatArray],
) -> IntArray:
    """Return the place of that row among each curve's `resid` (B, n), or -1 if it has none.

    A sum of squares below `floor` is rounding. `bases` gives some curves' orthonormal Jacobians.
    """
    found, ssr, squares = np.full(len(resid), -1), row_dots(resid, resid), np.square(resid)
    which = np.flatnonzero((squares.max(axis=1) > _LEAST_SHARE * ssr) & (ssr > floor) & (df > 1))
    if len(which):
        leverage = tangent_leverage(bases(which))
        shares = squares[which] / np.where(is_indispensable(leverage), np.inf, 1 - leverage)
        rest = np.clip(1 - shares.max(axis=1) / ssr[which], 0, 1)
        chance = nobs[which] * load("scipy.special").betainc((df[which] - 1) / 2, 0.5, rest)
        found[which] = np.where(chance < _CHANCE, shares.argmax(axis=1), -1)
    return found


def stray_note(index: pd.Index, row: int) -> str:
    """Return the note on the row at that position of `index`."""
    return f"{rows_phrase(index[[row]])} {STRAY}"
