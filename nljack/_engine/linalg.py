"""Linear algebra on many small matrices at once."""

from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray

# A column shorter than this counts as zero: its inverse, times anything, would overflow.
_VANISHED = 1e-290
# Rounds of putting coefficients on their bounds. More seldom change the answer.
_BOUND_ROUNDS = 3


def column_norms(matrix: FloatArray) -> FloatArray:
    """Return the lengths of the columns, even where their squares would overflow."""
    return np.asarray(np.hypot.reduce(matrix, axis=-2, initial=0.0))


def unit_rows(matrix: FloatArray) -> FloatArray:
    """Return each row scaled to length 1; a row with no length becomes zeros."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(matrix / column_norms(matrix.T)[:, None])


def qr_triangle(matrix: FloatArray) -> FloatArray:
    """Return the square R of each QR factorisation, padded with zeros if rows are few."""
    *batch, rows, width = matrix.shape
    if rows < width:
        matrix = np.concatenate([matrix, np.zeros((*batch, width - rows, width))], axis=-2)
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def congruent(matrices: FloatArray, basis: FloatArray) -> FloatArray:
    """Return basis' M basis for each symmetric M in `matrices` (B, p, p); `basis` is (p, k)."""
    (size, p, _), k = matrices.shape, basis.shape[1]
    with np.errstate(all="ignore"):
        # Two large matrix products, in place of 2B small ones.
        half = basis.T @ matrices.transpose(1, 2, 0).reshape(p, -1)
        return (basis.T @ half.reshape(k, p, size)).transpose(2, 0, 1)


def solve_symmetric(matrix: FloatArray, vector: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Solve (B, p, p) symmetric systems. Return the solutions and the pivots, each (B, p).

    A matrix is positive definite exactly when its pivots are positive; otherwise the solution
    is not to be used. LAPACK would raise on the first such matrix, and for small p it spends
    ten times longer on each call than the elimination takes across the batch.
    """
    size, p = vector.shape
    work = np.empty((p, p + 1, size))
    work[:, :p] = matrix.transpose(1, 2, 0)
    work[:, p] = vector.T
    pivots = np.empty((p, size))
    for k in range(p):
        pivots[k] = work[k, k]
        row = work[k, k + 1 :] / pivots[k]
        work[:, k + 1 :] -= work[:, k, None] * row
        work[k, k + 1 :] = row
    return work[:, p].T, pivots.T


class Axes(NamedTuple):
    """The principal axes of each Jacobian Z, with its columns scaled to length 1.

    Column j of `basis` (B, p, p) is a change in the parameters that moves the fitted values by
    `singular[j]`, in a direction along which the residuals have the component `along[j]`.
    The axes that stand for held parameters move nothing, and have a singular value of 1.
    """

    basis: FloatArray
    singular: FloatArray
    along: FloatArray
    norms: FloatArray


def principal_axes(triangle: FloatArray, held: BoolArray, least: FloatArray | None) -> Axes:
    """Return the axes, from the QR factor of [Z r], scaling no column by less than `least`."""
    p = held.shape[1]
    norms = column_norms(triangle[:, :p, :p])
    norms = norms if least is None else np.fmax(norms, least)
    norms = np.where(norms > _VANISHED, norms, 1.0)
    inverse = ~held / norms
    scaled = triangle[:, :p, :p] * inverse[:, None]
    if held.any():
        scaled = np.concatenate([scaled, held[:, None] * np.eye(p)], axis=1)
    u, singular, vt = np.linalg.svd(scaled, full_matrices=False)
    along = np.einsum("bij,bi->bj", u[:, :p], triangle[:, :p, p])
    return Axes(vt.transpose(0, 2, 1) * inverse[:, :, None], singular, along, norms)


def solve_bounded(
    triangle: FloatArray, held: BoolArray, low: FloatArray, high: FloatArray, tolerance: float
) -> tuple[FloatArray, FloatArray]:
    """Return linear least-squares solutions within bounds, and their sums of squares.

    A coefficient that passes a bound stays on it, so with several active bounds the answer is
    feasible but may not be the best. The solver's own steps release it.
    """
    fixed = np.zeros(held.shape)
    for _ in range(_BOUND_ROUNDS):
        rest = triangle.copy()
        rest[:, :, -1] -= np.einsum("bij,bj->bi", triangle[:, :, :-1], fixed)
        axes = principal_axes(rest, held, None)
        step = np.where(axes.singular > tolerance, axes.along / axes.singular, 0)
        free = np.nan_to_num(fixed + np.einsum("bij,bj->bi", axes.basis, step))
        best = np.clip(free, low, high)
        if (best == free).all():
            break
        held = held | (best != free)
        fixed = np.where(held, best, 0)
    left = triangle[:, :, -1] - np.einsum("bij,bj->bi", triangle[:, :, :-1], best)
    return best, np.square(left).sum(axis=1)
