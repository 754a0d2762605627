"""Give refits the labels of the fit that they came from.

Where two rates can change places, a refit may end on either of two twins. Mixed together they
would give both rates the same interval. So a refit that has two parameters in the other order
than the fit, or one with the other sign, is replaced by its twin if it has one.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from nljack._common import BoolArray, FloatArray
from nljack.engine.fit import Fit
from nljack.engine.problem import Batch, Problem
from nljack.engine.refit import solve
from nljack.engine.search import subsample
from nljack.engine.solution import Solution
from nljack.engine.solver import Outcome, Settings

# A gap below this share of its usual size is closed: refits converge more finely than that.
_CLOSED = 1e-5
# A start says which label goes where if its gap is this share of the refits' gaps, or more.
_DELIBERATE = 1e-3
# Twins' curves agree to ten digits, which is what a bridged 0/0 leaves.
_SAME_CURVE = 1e-20
_MATCHING = Settings(careful=True, project=True, verify=False)
_CHUNK = 2000  # refits whose curves are held at once


class _Mirror(NamedTuple):
    """The exchange of two coefficients, or if they are the same one, its change of sign."""

    first: int
    second: int

    def image(self, theta: FloatArray) -> FloatArray:
        """Return `theta` (..., p) with the change made."""
        image, sign = theta.copy(), -1 if self.first == self.second else 1
        image[..., self.first] = sign * theta[..., self.second]
        image[..., self.second] = sign * theta[..., self.first]
        return image

    def gap(self, theta: FloatArray) -> FloatArray:
        """Return what the change negates. It is positive for ascending or positive values."""
        if self.first == self.second:
            return theta[..., self.first]
        return np.asarray(theta[..., self.second] - theta[..., self.first])


def _mirrors(solution: Solution) -> list[_Mirror]:
    """Return the changes to try: of nonlinear coefficients, and under sub-models of like ones."""
    mean = solution.problem.mean
    blocks = [range(s.start, s.stop) for s in mean.slices if not mean.linear[s.start]]
    pairs = [(j, j) for block in blocks for j in block]
    for one, other in combinations(blocks, 2):
        pairs += zip(one, other, strict=True) if len(one) == len(other) else []
    return [_Mirror(i, j) for i, j in pairs if not (solution.redundant[i] or solution.redundant[j])]


def labelled_like(fit: Fit, refits: Outcome) -> Outcome:
    """Return `refits` with each one labelled as `fit` is."""
    theta = refits.theta[refits.converged]
    sides = {mirror: _side(fit, mirror, theta) for mirror in _mirrors(fit.solution) if len(theta)}
    crossed = [mirror for mirror, side in sides.items() if _astray(mirror, side, theta).any()]
    if not crossed:
        return refits
    sample = subsample(fit.solution.problem, np.random.default_rng(0))
    clarity = {mirror: _clarity(mirror, fit.solution.theta, theta) for mirror in sides}
    real = []
    for mirror in sorted(crossed, key=clarity.__getitem__, reverse=True):
        furthest = theta[[np.argmin(sides[mirror] * mirror.gap(theta))]]
        twin, found = _twins(fit.solution, sample, mirror, furthest)
        # Two peaks are told apart by their places, though their widths be in either order.
        clearer = (other for other in sides if clarity[other] > clarity[mirror])
        if found[0] and not any(_reverses(other, furthest[0], twin[0]) for other in clearer):
            real.append(mirror)
    # Sorting three or more by exchanges can take several rounds.
    for mirror in real * len(real):
        astray = np.flatnonzero(_astray(mirror, sides[mirror], theta))
        for which in (astray[k : k + _CHUNK] for k in range(0, len(astray), _CHUNK)):
            twins, found = _twins(fit.solution, sample, mirror, theta[which])
            theta[which[found]] = twins[found]
    labelled = refits.theta.copy()
    labelled[refits.converged] = theta
    return refits._replace(theta=labelled)


def _side(fit: Fit, mirror: _Mirror, refits: FloatArray) -> float:
    """Return the sign of the fit's gap; on a fold that of its start, or else the positive one."""
    if not _is_folded(fit.solution, mirror):
        return float(np.sign(mirror.gap(fit.solution.theta)))
    start = mirror.gap(fit.history[0]) if len(fit.history) else 0.0
    return -1.0 if start < -_DELIBERATE * np.abs(mirror.gap(refits)).max() else 1.0


def _is_folded(solution: Solution, mirror: _Mirror) -> bool:
    return bool(solution.undetermined[mirror.first] and solution.undetermined[mirror.second])


def _astray(mirror: _Mirror, side: float, refits: FloatArray) -> BoolArray:
    gaps = side * mirror.gap(refits)
    return np.asarray(gaps < -_CLOSED * np.abs(gaps).max())


def _clarity(mirror: _Mirror, estimate: FloatArray, refits: FloatArray) -> float:
    """Return the fit's gap over the spread of the refits' gaps, whatever their labels."""
    gap = abs(float(mirror.gap(estimate)))
    spread = float(np.abs(np.abs(mirror.gap(refits)) - gap).mean())
    return gap / spread if spread else np.inf


def _reverses(mirror: _Mirror, theta: FloatArray, twin: FloatArray) -> bool:
    """Whether going from `theta` to `twin` makes this change too."""
    gap = mirror.gap(theta)
    return bool(abs(gap + mirror.gap(twin)) < _CLOSED * abs(gap))


def _twins(
    solution: Solution, sample: Problem, mirror: _Mirror, theta: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return the mirror images of `theta` (B, p), and which give the same curve within bounds.

    The other parameters are fitted to that curve, since an amplitude or a volume changes too.
    """
    images, free = mirror.image(theta), ~solution.spare
    free[list(mirror)] = False
    batch = Batch(sample, sample.mean.values(theta))
    twins = solve(batch, images, free, _MATCHING, patience=0).theta
    same = batch.ssr(twins) <= _SAME_CURVE * sample.response_size + 100 * solution.floor
    return twins, same & (twins == images)[:, list(mirror)].all(axis=1)


def folds_reached(solution: Solution, refits: Outcome) -> BoolArray:
    """Return, shape (B, p), the coefficients that are equal or 0 in a refit but not in the fit."""
    problem, theta = solution.problem, refits.theta
    reached = np.zeros(theta.shape, dtype=bool)
    for mirror in _mirrors(solution):
        if _is_folded(solution, mirror):
            continue
        closed = np.abs(mirror.gap(theta)) < _CLOSED * abs(mirror.gap(solution.theta))
        if closed.any():
            j = mirror.first
            inside = (theta[:, j] > problem.lower[j]) & (theta[:, j] < problem.upper[j])
            reached[np.ix_(closed & inside & refits.converged, list(mirror))] = True
    return reached
