"""Give refits the labels of the fit that they came from.

Where two rates can change places, a refit may end on either of two twins. Mixed together they
would give both rates the same interval. So a refit that has two parameters in the other order
than the fit, or one with the other sign, is replaced by its twin if it has one.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from nljack._common import BoolArray, FloatArray
from nljack._engine.problem import Batch, Problem
from nljack._engine.refit import solve
from nljack._engine.solution import Solution
from nljack._engine.solver import Outcome, Settings
from nljack._search.fit import Fit
from nljack._search.samples import subsample
from nljack._search.twins import SAME_CURVE

# A gap below this share of its usual size is closed: refits converge more finely than that.
_CLOSED = 1e-5
# A fit or a start says which label goes where if its gap is this share of the refits' gaps.
_DELIBERATE = 1e-3
# Curves may differ by this many times the estimate of their rounding, which is only rough.
_ROUNDING_MARGIN = 100
_MATCHING = Settings(careful=True, project=True, verify=False)
_CHUNK = 2000  # refits whose curves are held at once


@dataclass(frozen=True, eq=False)
class _Mirror:
    """The exchange of two values, or the change of one's sign. Either negates a gap."""

    normal: FloatArray  # (p,): the gap is normal @ theta, positive for ascending or positive values
    move: FloatArray  # (p,): the change in theta that adds 2 to the gap

    @property
    def moved(self) -> BoolArray:
        """Which coefficients change."""
        return np.asarray(self.move != 0)

    def gap(self, theta: FloatArray) -> FloatArray:
        """Return the gap of each `theta` (..., p)."""
        return np.asarray(theta @ self.normal)

    def image(self, theta: FloatArray) -> FloatArray:
        """Return `theta` (B, p) with the change made."""
        return theta - np.outer(self.gap(theta), self.move)


def _sample(solution: Solution) -> Problem:
    return subsample(solution.problem, np.random.default_rng(0))


def _values(solution: Solution, j: int) -> list[tuple[FloatArray, FloatArray]]:
    """Return how to read, and how to raise by 1, each value that formula parameter `j` takes.

    Under a sub-model with a value for each group those are the groups', however they are coded.
    """
    mean = solution.problem.mean
    read = change = np.eye(mean.nparams)[mean.slices[j]]
    if j in mean.links:
        groups = np.unique(_sample(solution).mean.links[j].design, axis=0)
        if len(groups) == len(read) == np.linalg.matrix_rank(groups):
            read, change = groups @ read, np.linalg.inv(groups).T @ change
    return list(zip(read, change, strict=True))


def _mirrors(solution: Solution) -> list[_Mirror]:
    """Return the changes to try: of nonlinear parameters, and under sub-models group by group."""
    mean = solution.problem.mean
    nonlinear = (j for j in range(len(mean.slices)) if j not in mean.expression.linear)
    blocks = [_values(solution, j) for j in nonlinear]
    found = [_Mirror(read, 2 * change) for block in blocks for read, change in block]
    for one, other in combinations(blocks, 2):
        if len(one) == len(other):
            found += [_Mirror(b[0] - a[0], b[1] - a[1]) for a, b in zip(one, other, strict=True)]
    if solution.redundant.any():
        return [mirror for mirror in found if not solution.redundant[mirror.moved].any()]
    return found


def labelled_like(fit: Fit, refits: Outcome) -> Outcome:
    """Return `refits` with each one labelled as `fit` is."""
    theta = refits.theta[refits.converged]
    sides = {mirror: _side(fit, mirror, theta) for mirror in _mirrors(fit.solution) if len(theta)}
    crossed = [mirror for mirror, side in sides.items() if _astray(mirror, side, theta).any()]
    if not crossed:
        return refits
    sample = _sample(fit.solution)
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
    least = _DELIBERATE * np.abs(mirror.gap(refits)).max()
    for point in (fit.solution.theta, *fit.history[:1, :-1]):
        if abs(gap := float(mirror.gap(point))) > least:
            return float(np.sign(gap))
    return 1.0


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
    images, free = mirror.image(theta), ~(solution.spare | mirror.moved)
    batch = Batch(sample, sample.mean.values(theta))
    twins = solve(batch, images, free, _MATCHING, patience=0).theta
    same = batch.ssr(twins) <= SAME_CURVE * sample.response_size + _ROUNDING_MARGIN * solution.floor
    return twins, same & (twins == images)[:, mirror.moved].all(axis=1)


def folds_reached(solution: Solution, refits: Outcome) -> BoolArray:
    """Return, shape (B, p), the coefficients that are equal or 0 in a refit but not in the fit."""
    problem, theta = solution.problem, refits.theta
    reached = np.zeros(theta.shape, dtype=bool)
    for mirror in _mirrors(solution):
        closed = np.abs(mirror.gap(theta)) < _CLOSED * abs(mirror.gap(solution.theta))
        if closed.any() and not solution.undetermined[mirror.moved].any():
            inside = ((theta > problem.lower) & (theta < problem.upper))[:, mirror.moved]
            reached[closed & inside.all(axis=1) & refits.converged] |= mirror.moved
    return reached
