"""A least-squares problem, and batches of its variants. The only place that whitens rows."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray, row_dots
from nljack._engine.linalg import column_norms, qr_triangle, solve_bounded
from nljack._engine.whitening import Loss, Mixing, Whitening, alike
from nljack._formula.mean import Jet, Mean

# Problems times rows evaluated at once. Measured: temporaries of this size stay in the cache.
TILE = 16_000
# A step off a bound of 0 that moves no fitted value, yet leaves 1 / step^2 within floating point.
_HAIR = 1e-120
# Distances from a bound to try, in any units that a parameter is likely to have.
LADDER = 10.0 ** np.arange(-40, 21)


class _Opaque(Mean):
    """A mean that admits to no linear parameters: under a loss they have no closed form."""

    def __reduce__(self) -> tuple[type[Mean], tuple[object, ...]]:
        return _Opaque, super().__reduce__()[1]

    @cached_property
    def linear(self) -> BoolArray:
        return np.zeros(self.nparams, dtype=bool)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise sum(weights * (y - mean)^2) between `lower` and `upper`.

    With a `mixing` the weighted residuals are mixed before they are squared, and with a `loss`
    each square becomes 2 rho. Set those through `whitened`.
    """

    mean: Mean
    y: FloatArray
    root_weights: FloatArray | None
    lower: FloatArray
    upper: FloatArray
    mixing: Mixing | None = None
    loss: Loss | None = None

    def __reduce__(self) -> tuple[object, ...]:
        return Problem, tuple(getattr(self, field.name) for field in fields(self))

    @property
    def nobs(self) -> int:
        """The number of rows."""
        return self.mean.nobs

    @property
    def nparams(self) -> int:
        """The number of coefficients."""
        return self.mean.nparams

    @property
    def rank_tolerance(self) -> float:
        """The singular value of the column-scaled Jacobian that its own error could produce."""
        return 1e-8 if self.mean.expression.numeric else 1e-13

    @cached_property
    def bounded(self) -> bool:
        """Whether any bound is finite."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def clip(self, theta: FloatArray) -> FloatArray:
        """Return the nearest points within the bounds."""
        return np.minimum(np.maximum(theta, self.lower), self.upper) if self.bounded else theta

    def off_bounds(self, theta: FloatArray) -> FloatArray:
        """Return `theta` a hair inside any bound that it lies on.

        There a slope that is infinite on the bound, as that of sqrt(c) is at 0, is merely huge.
        """
        low = np.nextafter(self.lower + _HAIR, np.inf)
        high = np.nextafter(self.upper - _HAIR, -np.inf)
        return np.where(theta == self.lower, low, np.where(theta == self.upper, high, theta))

    def is_steep(self, theta: FloatArray) -> bool:
        """Return whether the mean is finite at `theta` (p,), but not its slope."""
        value, gradient, _ = self.mean.derivatives(theta[None], 1)
        return bool(np.isfinite(value).all() and not np.isfinite(gradient).all())

    @cached_property
    def response_size(self) -> float:
        """The weighted sum of squares of the response."""
        with np.errstate(over="ignore"):
            return float(np.square(self.weigh(self.y)).sum())

    @cached_property
    def tiles(self) -> list[tuple[slice, "Problem"]]:
        """The problem cut into runs of rows that fit the cache."""
        return self.split(TILE)

    def split(self, most: int) -> list[tuple[slice, "Problem"]]:
        """Return runs of at most `most` rows, each as a problem. Mixed rows cannot be split."""
        if self.nobs <= most or self.mixing:
            return [(slice(None), self)]
        runs = (slice(start, start + most) for start in range(0, self.nobs, most))
        return [(rows, self.take(rows)) for rows in runs]

    def take(self, rows: slice | IntArray) -> "Problem":
        """Return the problem on some of the rows."""
        weights = None if self.root_weights is None else self.root_weights[rows]
        mean, mixing = self.mean.take(rows), self.mixing
        mixing = mixing and mixing.take(np.arange(self.nobs)[rows])
        return replace(self, mean=mean, y=self.y[rows], root_weights=weights, mixing=mixing)

    @cached_property
    def whitening(self) -> Whitening:
        """All that is done to the residuals."""
        return Whitening(self.root_weights, self.mixing, self.loss)

    def whitened(self, more: Whitening) -> "Problem":
        """Return the problem, which has only weights, with `more` done to its residuals."""
        factor = _product(self.root_weights, more.factor)
        problem = self.opaque if more.loss else self
        return replace(problem, root_weights=factor, mixing=more.mixing, loss=more.loss)

    @cached_property
    def opaque(self) -> "Problem":
        """The same problem, with every parameter left to the solver's iterations."""
        parts = {field.name: getattr(self.mean, field.name) for field in fields(self.mean)}
        return replace(self, mean=_Opaque(**parts))

    def rescaled(self, factor: FloatArray) -> "Problem":
        """Return the problem with each whitened row multiplied by `factor`."""
        if self.mixing:
            return replace(self, mixing=self.mixing.scaled(factor))
        return replace(self, root_weights=self.weigh(factor))

    @property
    def log_determinant(self) -> float:
        """The logarithm of the determinant of the whitening, a term of the log-likelihood."""
        diagonals = (self.root_weights, self.mixing.diagonal if self.mixing else None)
        return float(sum(np.log(d).sum() for d in diagonals if d is not None))

    def weigh(self, values: FloatArray) -> FloatArray:
        """Return `values` (..., n) on the scale where rows are independent, of equal variance."""
        return self.whitening(values)

    def unweigh(self, values: FloatArray) -> FloatArray:
        """Undo `weigh`."""
        return self.whitening.undo(values)

    def terms(self, resid: FloatArray) -> FloatArray:
        """Return the numbers whose squares are summed, from residuals on the data's scale."""
        white = self.weigh(resid)
        return white * self.loss.shrinkage(white) if self.loss else white

    def rows(
        self, theta: FloatArray, order: int, y: FloatArray | None = None, paired: bool = False
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return whitened residuals, gradients and Hessians, as `Mean.derivatives` shapes them.

        They take no notice of a loss.
        """
        value, gradient, hessian = self.mean.derivatives(theta, order, paired)
        if self.bounded and not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
            _, gradient, hessian = self.mean.derivatives(self.off_bounds(theta), order, paired)
        if self.root_weights is not None:
            gradient *= self.root_weights[:, None]
            hessian *= self.root_weights[:, None, None]
        if self.mixing:
            gradient = np.moveaxis(self.mixing(np.moveaxis(gradient, 1, -1)), -1, 1)
            hessian = np.moveaxis(self.mixing(np.moveaxis(hessian, 1, -1)), -1, 1)
        return self.weigh((self.y if y is None else y) - value), gradient, hessian


class Local(NamedTuple):
    """What the solver needs to know at one point of each of B problems.

    With Z the Jacobian and r the residuals, `square` (B, p + 1, p + 1) is [Z r]'[Z r], or its
    triangular QR factor on the careful path. Half the Hessian of `ssr` is Z'Z - `curvature`.
    """

    ssr: FloatArray  # inf where the mean or its gradient is not finite
    square: FloatArray
    curvature: FloatArray
    curved: BoolArray  # whether `curvature` was computed


@dataclass(frozen=True, eq=False)
class Batch:
    """Variants of one problem: each may have its own response and its own row counts, (B, n).

    A count of 0 deletes a row, and a count of 2 repeats it; where rows are mixed, counts must be
    equal along each series. With neither array, the batch is the problem itself, any number of
    times. A problem that has only weights may get a whitening of each variant's `own`, through
    `whitened`. Without sub-models, each may also have its own values of some `columns`, (B, n).
    """

    problem: Problem
    y: FloatArray | None = None
    root_counts: FloatArray | None = None
    own: Whitening | None = None
    columns: dict[str, FloatArray] | None = None

    def take(self, which: IntArray) -> "Batch":
        """Return some of the variants."""
        y, counts = (None if a is None else a[which] for a in (self.y, self.root_counts))
        columns = self.columns and {name: v[which] for name, v in self.columns.items()}
        return Batch(self.problem, y, counts, self.own and self.own.variants(which), columns)

    def whitened(self, own: Whitening) -> "Batch":
        """Return the batch with a whitening for each variant."""
        return replace(self, problem=self.problem.opaque if own.loss else self.problem, own=own)

    def variant(self, b: int) -> Problem:
        """Return one variant as a problem. Its row counts are left out."""
        problem = self.problem if self.y is None else replace(self.problem, y=self.y[b])
        if self.columns:
            problem = replace(problem, mean=self._on_columns(problem.mean, b))
        return problem.whitened(self.own.variants(b)) if self.own else problem

    def ssr(self, theta: FloatArray) -> FloatArray:
        """Return the sums of squares, inf where not finite."""
        with np.errstate(all="ignore"):
            return self._reduce(theta, 0, careful=False).ssr

    def local(self, theta: FloatArray, order: int, careful: bool) -> Local:
        """Return the sums over rows that describe each problem near `theta` (B, p)."""
        local = self._reduce(theta, order, careful)
        if self.problem.bounded and np.isinf(local.ssr).any():
            self._mend_on_bounds(local, theta, order, careful)
        return local

    def _mend_on_bounds(self, local: Local, theta: FloatArray, order: int, careful: bool) -> None:
        """Fill in the problems whose mean is finite on a bound, though its slope is not."""
        inside = self.problem.off_bounds(theta)
        which = np.flatnonzero(np.isinf(local.ssr) & (inside != theta).any(axis=1))
        if len(which):
            which = which[np.isfinite(self.take(which).ssr(theta[which]))]
        if len(which):
            mended = self.take(which)._reduce(inside[which], order, careful)
            for whole, part in zip(local, mended, strict=True):
                whole[which] = part

    def project(self, theta: FloatArray, free: BoolArray) -> tuple[FloatArray, FloatArray]:
        """Return `theta` with the best free linear parameters, and the sums of squares."""
        problem, linear = self.problem, self.problem.mean.linear
        if not linear.any():
            return theta, self.ssr(theta)
        # From zero, not from the old values: those may be wrong by many orders of magnitude.
        theta = np.where(free & linear, 0.0, theta)
        local = self._reduce(theta, 1, careful=True, linear_only=True)
        held = ~free[:, linear]
        low = np.where(held, 0, problem.lower[linear])
        high = np.where(held, 0, problem.upper[linear])
        best, ssr = solve_bounded(local.square, held, low, high, problem.rank_tolerance)
        theta[:, linear] += best
        return theta, np.where(np.isfinite(local.ssr + ssr), ssr, np.inf)

    def _on_columns(self, mean: Mean, where: int | tuple[slice, slice]) -> Mean:
        if not self.columns:
            return mean
        return mean.with_inputs({name: v[where] for name, v in self.columns.items()})

    def _pieces(self, which: slice) -> "list[_Piece]":
        """Return some variants, on each run of rows."""
        own, pieces = self.own and self.own.variants(which), []
        for rows, tile in (
            [(slice(None), self.problem)] if own and own.mixing else self.problem.tiles
        ):
            y = tile.y if self.y is None else self.y[which, rows]
            counts = None if self.root_counts is None else self.root_counts[which, rows]
            whitening = tile.whitening
            if own:
                factor = None if own.factor is None else own.factor[..., rows]
                whitening = own._replace(factor=_product(tile.root_weights, factor))
            pieces.append(_Piece(self._on_columns(tile.mean, (which, rows)), y, counts, whitening))
        return pieces

    def _reduce(
        self, theta: FloatArray, order: int, careful: bool, linear_only: bool = False
    ) -> Local:
        problem = self.problem
        # Equal shares, so that no last sliver pays the whole overhead of a pass.
        step = -(-len(theta) // max(round(len(theta) * problem.nobs / TILE), 1)) or 1
        squares, curvatures = [], []
        limits, clean = False, True
        for start in range(0, max(len(theta), 1), step):
            which = slice(start, start + step)
            parts, bends = [], []
            for piece in self._pieces(which):
                arguments = (piece, theta[which], order, careful, linear_only)
                part, bend, finite, repairable = _sums(*arguments, limits)
                if repairable and not limits:
                    part, bend, finite, _ = _sums(*arguments, limits=True)
                    limits = finite  # a dose of 0 will be there in the next tile too
                clean &= finite
                parts.append(part)
                bends.append(bend)
            if len(parts) > 1:
                parts = [qr_triangle(np.concatenate(parts, 1)) if careful else np.sum(parts, 0)]
                bends, clean = [np.sum(bends, 0)], False
            squares.append(parts[0])
            curvatures.append(bends[0])
        square = np.concatenate(squares) if len(squares) > 1 else squares[0]
        curvature = np.concatenate(curvatures) if len(squares) > 1 else curvatures[0]
        ssr = np.square(square[:, :, -1]).sum(axis=1) if careful else square[:, -1, -1].copy()
        if careful or not clean:
            broken = ~np.isfinite(square.sum(axis=(1, 2)) + ssr)
            ssr[broken], square[broken] = np.inf, 0
            curvature[broken | ~np.isfinite(curvature.sum(axis=(1, 2)))] = 0
        return Local(ssr, square, curvature, np.full(len(ssr), order > 1))


class _Piece(NamedTuple):
    """Some variants of a problem, on some of its rows."""

    mean: Mean
    y: FloatArray
    root_counts: FloatArray | None
    whitening: Whitening


def _product(a: FloatArray | None, b: FloatArray | None) -> FloatArray | None:
    return b if a is None else a if b is None else a * b


def _sums(
    piece: _Piece, theta: FloatArray, order: int, careful: bool, linear_only: bool, limits: bool
) -> tuple[FloatArray, FloatArray, bool, bool]:
    """Return a piece's `square` and `curvature`, whether finite, and whether `limits` may help."""
    mean, y, factor, whitening = piece
    # Refits begin at one point, which the caller says by broadcasting it.
    jet = mean.jet(
        theta if theta.strides[0] else theta[:1], order, limits=limits, linear_only=linear_only
    )
    width = 0 if order == 0 else int(mean.linear.sum()) if linear_only else mean.nparams
    matrix = np.empty((width + 1, len(theta), mean.nobs)).transpose(1, 0, 2)
    mean.fill_jacobian(jet, matrix)
    resid = np.subtract(y, jet.value, out=matrix[:, -1])
    if limits and factor is not None:
        # The mean may well be undefined on a row that is no longer there.
        deleted = factor == 0
        np.copyto(matrix, 0, where=deleted[:, None])
        jet = jet._replace(second={k: np.where(deleted, 0, v) for k, v in jet.second.items()})
    if whitening.mixing or whitening.loss:
        matrix, curvature = _mixed_sums(piece, jet, matrix, order > 1)
    else:
        weights = _product(whitening.factor, factor)
        if weights is not None:
            matrix *= weights[..., None, :]
        if order > 1:
            curvature = mean.curvature(jet, resid if weights is None else resid * weights)
        else:
            curvature = np.zeros((width, width, len(theta))).T
    square = qr_triangle(matrix.transpose(0, 2, 1)) if careful else _gram(matrix)
    if math.isfinite(square.sum() + curvature.sum()):
        return square, curvature, True, False
    broken = ~np.isfinite(square.sum(axis=(1, 2)) + curvature.sum(axis=(1, 2)))
    defined = np.abs(resid[broken]) < 1e150
    if factor is not None:
        defined |= factor[broken] == 0
    return square, curvature, False, bool(defined.all(axis=1).any())


def _mixed_sums(
    piece: _Piece, jet: Jet, matrix: FloatArray, curved: bool
) -> tuple[FloatArray, FloatArray]:
    """Return [Z r] and the curvature, under a mixing or a loss.

    A loss is least squares in residuals that are shrunk until their squares are 2 rho.
    """
    whitening, counts = piece.whitening, piece.root_counts
    matrix = whitening(matrix)
    white, jacobian = matrix[:, -1].copy(), matrix[:, :-1]
    curvature = np.zeros((len(matrix), jacobian.shape[1], jacobian.shape[1]))
    times = 1.0 if counts is None else np.square(counts)
    pull = white * times
    if loss := whitening.loss:
        weights, shrinkage = loss.weights(white), loss.shrinkage(white)
        stretch, pull = weights / shrinkage, pull * weights
        if curved:
            excess = (np.square(stretch) - loss.slopes(white)) * times
            curvature += (jacobian * excess[:, None]) @ jacobian.transpose(0, 2, 1)
        jacobian *= stretch[:, None]
        matrix[:, -1] *= shrinkage
    if counts is not None:
        matrix *= alike(counts, matrix)
    if curved:
        curvature += piece.mean.curvature(jet, whitening.transposed(pull))
    return matrix, curvature


def _gram(matrix: FloatArray) -> FloatArray:
    size, width, nobs = matrix.shape
    if width > 6 or size * nobs < 1500:
        return matrix @ matrix.transpose(0, 2, 1)
    # For so few columns, separate dot products take half the time of a matrix product.
    square = np.empty((width, width, size))
    for i in range(width):
        for j in range(i + 1):
            square[i, j] = square[j, i] = row_dots(matrix[:, i], matrix[:, j])
    return square.T


def gradient_and_norms(local: Local, careful: bool) -> tuple[FloatArray, FloatArray]:
    """Return Z'r and the lengths of the columns of Z, each (B, p)."""
    square = local.square
    if careful:
        gradient = np.einsum("bij,bi->bj", square[:, :, :-1], square[:, :, -1])
        return gradient, column_norms(square[:, :, :-1])
    return square[:, :-1, -1], np.sqrt(square.diagonal(0, 1, 2)[:, :-1])
