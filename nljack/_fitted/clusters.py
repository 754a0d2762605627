"""Cluster sandwiches that allow for how the fit follows each cluster (Bell and McCaffrey, 2002).

With Q the orthonormal Jacobian and A = Q_g'Q_g for the rows of a cluster, Q_g'(I - Q_g Q_g')^-a
equals (I - A)^-a Q_g'. So all is p x p algebra. Arrays may have leading batch axes.
"""

import numpy as np

from nljack._common import FloatArray, IntArray
from nljack._geometry.leverage import is_indispensable

POWERS = {"CR2": 0.5, "CR3": 1.0}
# Quantities times clusters times parameters handled at once.
_CELLS = 2_000_000


def by_cluster(values: FloatArray, groups: IntArray) -> FloatArray:
    """Return `values` (..., n, p) summed over the rows of each cluster."""
    order = np.argsort(groups, kind="stable")
    starts = np.searchsorted(groups[order], np.arange(groups.max() + 1))
    return np.asarray(np.add.reduceat(values[..., order, :], starts, axis=-2))


def information(q: FloatArray, groups: IntArray) -> FloatArray:
    """Return each cluster's A, shape (..., G, p, p)."""
    return np.stack([by_cluster(q * q[..., [j]], groups) for j in range(q.shape[-1])], axis=-1)


def adjustments(shares: FloatArray, power: float) -> FloatArray:
    """Return (I - A)^-power, which is 0 along what rests on that cluster alone."""
    values, axes = np.linalg.eigh(shares)
    scales = np.where(is_indispensable(values), np.inf, 1 - values) ** -power
    return np.asarray((axes * scales[..., None, :]) @ np.swapaxes(axes, -1, -2))


def adjusted_resid(q: FloatArray, resid: FloatArray, groups: IntArray) -> FloatArray:
    """Return (I - H_gg)^-1/2 r_g, which has about the covariance of the cluster's errors."""
    values, axes = np.linalg.eigh(information(q, groups))
    rest = np.sqrt(np.where(is_indispensable(values), np.inf, 1 - values))
    along = np.einsum("gij,gi->gj", axes, by_cluster(q * resid[:, None], groups))
    # 1 / (rest * (1 + rest)) is ((1 - a)^-1/2 - 1) / a, without the 0 / 0.
    shifts = np.einsum("gij,gj->gi", axes, along / (rest * (1 + rest)))
    return np.asarray(resid + np.einsum("ni,ni->n", q, shifts[groups]))


class Satterthwaite:
    """The degrees of freedom of CR2, were the errors independent and of equal variance."""

    def __init__(self, q: FloatArray, groups: IntArray | None) -> None:
        shares = information(q, np.arange(len(q)) if groups is None else groups)
        self._adjustments = adjustments(shares, POWERS["CR2"])
        self._shares = shares

    def df(self, directions: FloatArray) -> FloatArray:
        """Return the degrees of freedom of quantities with these unit gradients (m, p)."""
        step = max(_CELLS // self._shares[:, 0].size, 1)
        parts = (directions[k : k + step] for k in range(0, len(directions), step))
        return np.concatenate([np.empty(0), *map(self._df, parts)])

    def _df(self, directions: FloatArray) -> FloatArray:
        # The variance is a quadratic form in the errors, with the matrix diag(own) - T'T.
        adjusted = (self._adjustments @ directions.T).T  # (m, p, G)
        t = (self._shares @ adjusted.T).T
        own, lengths = (adjusted * t).sum(axis=1), np.square(t).sum(axis=1)
        across = np.square(t @ t.transpose(0, 2, 1)).sum(axis=(1, 2))
        squares = (own * (own - 2 * lengths)).sum(axis=1) + across
        with np.errstate(all="ignore"):
            return np.asarray(np.fmax(np.square((own - lengths).sum(axis=1)) / squares, 1))
