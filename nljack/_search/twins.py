"""Choose among parameter values that give the very same curve.

Swapping two exponentials, or the sign of a Gaussian's width, changes no fitted value. A search
may land on any of these twins, so one is chosen by a fixed rule.
"""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from nljack._common import BoolArray, FloatArray
from nljack._engine.linalg import column_norms
from nljack._engine.problem import Batch, Problem

# Beyond this many nonlinear parameters, only single changes are tried.
_MOST_PAIRED = 12
# A parameter's size counts as at most this many times the change that would remake the curve.
_FURTHEST = 10.0
# Stands for 0 under a logarithm.
TINY = 1e-300


def same_curve(problem: Problem, theta: FloatArray, others: FloatArray) -> BoolArray:
    """Return which of `others` (B, p) have the fitted values of `theta`."""
    curve = problem.mean.values(theta[None])
    gaps = Batch(problem, np.broadcast_to(curve, (len(others), problem.nobs))).ssr(others)
    ssr = Batch(problem).ssr(theta[None])[0]
    return np.asarray(gaps <= 1e-8 * ssr + 1e-22 * problem.response_size)


def preferred(problem: Problem, twins: FloatArray, start: FloatArray) -> FloatArray:
    """Return the best of `twins` (B, p) and of the further twins that simple changes reach.

    Best is nearest the values in `start` that are not NaN; then with the fewest negative
    values; then with the nonlinear parameters ascending.
    """
    nonlinear = ~problem.mean.linear
    given = np.isfinite(start) & (start != 0)
    pull = _pull(problem, twins[0])[given] if given.any() else 0.0

    def rank(theta: FloatArray) -> tuple[Any, ...]:
        with np.errstate(all="ignore"):
            ratio = theta[given] / start[given]
            distance = np.square(np.log(np.abs(ratio) + 1e-300)).sum()
            # Ratios cannot tell two Unix times apart.
            offset = np.square((theta[given] - start[given]) * pull).sum()
        rounded = [float(f"{value:.5e}") for value in theta[nonlinear]]
        return (ratio < 0).sum(), round(distance, 4), round(offset, 1), (theta < 0).sum(), rounded

    best = min(twins, key=rank)
    free = np.ones(problem.nparams, dtype=bool)
    for _ in range(4 * problem.nparams):
        with np.errstate(all="ignore"):
            changed = _changes(problem, best, start)
            changed = changed[((changed >= problem.lower) & (changed <= problem.upper)).all(axis=1)]
            changed = Batch(problem).project(changed, np.broadcast_to(free, changed.shape))[0]
        better = min(changed[same_curve(problem, best, changed)], key=rank, default=best)
        if rank(better) >= rank(best):
            break
        best = better
    return np.asarray(best)


def _pull(problem: Problem, theta: FloatArray) -> FloatArray:
    """Return by what share of the response a unit change in each parameter moves the curve."""
    with np.errstate(all="ignore"):
        norms = column_norms(problem.rows(theta[None], 1)[1][0])
        return np.asarray(np.nan_to_num(norms / np.sqrt(problem.response_size), posinf=0))


def symmetries(problem: Problem, theta: FloatArray) -> list[FloatArray]:
    """Return signed permutation matrices that leave the curve unchanged around `theta`."""
    p = len(theta)
    # Distinct sizes, so that each value can be recognised after the change.
    point = np.where(theta == 0, 1e-3, theta)
    with np.errstate(all="ignore"):
        # 1% of a Unix time would take a peak off the data, and then any change would pass.
        reach = np.fmin(np.abs(point), _FURTHEST / _pull(problem, point))
        point = point + 0.01 * np.sqrt(np.arange(2, p + 2)) * np.copysign(reach, point)
        changed = _changes(problem, point, np.full(p, np.nan))
        exact = replace(problem, y=problem.mean.values(point[None])[0])
        changed, ssr = Batch(exact).project(changed, np.ones(changed.shape, dtype=bool))
        twins = changed[ssr <= 1e-20 * exact.response_size, :, None]
    matrices = np.sign(twins * point) * (np.abs(np.abs(twins) - np.abs(point)) < 1e-6 * reach)
    return [m for m in matrices if (np.abs(m).sum(axis=1) == 1).all() and (m != np.eye(p)).any()]


def _changes(problem: Problem, theta: FloatArray, start: FloatArray) -> FloatArray:
    """Return `theta` with signs flipped, parameters swapped, or a phase moved by half turns."""
    mean = problem.mean
    blocks = [
        np.arange(where.start, where.stop)
        for j, where in enumerate(mean.slices)
        if j not in mean.expression.linear
    ]
    if len(blocks) < (~mean.linear).sum() <= 10 * _MOST_PAIRED:
        # Under sub-models one group alone can have a twin too.
        singles = [np.array([j]) for j in np.flatnonzero(~mean.linear)]
        blocks = singles if len(singles) <= _MOST_PAIRED else blocks + singles[: 2 * _MOST_PAIRED]
    moves = [(a, a, -1) for a in blocks]
    moves += [(a, b, 1) for a, b in combinations(blocks[:40], 2) if len(a) == len(b)]
    groups: list[Any] = [(move,) for move in moves]
    if len(blocks) <= _MOST_PAIRED:
        groups += [(m, n) for m, n in combinations(moves, 2) if m[2] == n[2] and _apart(m, n)]
    found = np.tile(theta, (len(groups) + 1, 1))
    for row, group in zip(found, groups, strict=False):
        for a, b, sign in group:
            row[a], row[b] = sign * theta[b], sign * theta[a]
    shifted = []
    for j, rate in mean.expression.phases:
        half_turn = np.pi / np.abs(np.ravel(mean.nodes([rate], theta[None])[0])[0])
        for k in range(mean.slices[j].start, mean.slices[j].stop):
            near = start[k] - half_turn if np.isfinite(start[k]) else 0.0
            for turns in (0, 1):
                shifted.append(theta.copy())
                shifted[-1][k] = near + (theta[k] - near) % half_turn + turns * half_turn
    return np.vstack([found, *shifted])


def _apart(first: Any, second: Any) -> bool:
    return not {*first[0], *first[1]} & {*second[0], *second[1]}
