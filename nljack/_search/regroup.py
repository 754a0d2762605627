"""Combine trial points group by group, for a search under sub-models.

A draw gives a parameter the same value in every group. But each group's rows judge it separately,
so one set of draws searches all groups at once: every group keeps the draw that suits it best.
Where that fails, as for a narrow peak in each group, every group is fitted on its own.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nljack._common import FloatArray, IntArray
from nljack._engine.problem import Batch, Problem
from nljack._formula.mean import Link
from nljack._search.samples import groups

_DRAWS_FOR_EACH = 120
# Groups whose values of the shared parameters are tried, beside the median of all.
_DONORS = 3


def regrouped(problem: Problem, leaders: FloatArray, fresh: FloatArray) -> FloatArray:
    """Return `leaders` changed so that each group has its pick of some `fresh` draws."""
    mean = problem.mean
    linked = [j for j in mean.links if j not in mean.expression.linear]
    cells = groups(mean, linked)
    if cells is None:
        return fresh[:0]
    member, rows = cells[:, None] == np.arange(cells.max() + 1), np.arange(problem.nobs)
    found = []
    shares = np.array_split(fresh[: len(leaders) * _DRAWS_FOR_EACH], len(leaders))
    for leader, draws in zip(leaders, shares, strict=True):
        points = np.tile(leader, (len(draws) + 1, 1))
        for j in linked:
            points[1:, mean.slices[j]] = draws[:, mean.slices[j]]
        # Linear parameters that all groups share stay put, or the groups would not be separate.
        own = np.zeros(points.shape, dtype=bool)
        for j in mean.links:
            own[:, mean.slices[j]] = True
        points = Batch(problem).project(points, own)[0]
        squares = np.square(problem.weigh(problem.y - mean.values(points)))
        best = (np.nan_to_num(squares, nan=1e300, posinf=1e300) @ member).argmin(axis=0)
        values, point = mean.parameters(points), leader.copy()
        for j in linked:
            point[mean.slices[j]] = _nearest(mean.links[j], values[j][best[cells], rows])
        found.append(point)
    return problem.clip(np.array(found))


def _nearest(link: Link, values: FloatArray) -> FloatArray:
    """Return the coefficients that come nearest to giving a parameter its `values` by row."""
    return np.asarray(np.linalg.lstsq(link.design, values - link.offset, rcond=None)[0])


def from_separate_fits(
    problem: Problem,
    given: FloatArray,
    best_of: Callable[[Problem, FloatArray], FloatArray | None],
) -> FloatArray:
    """Return points put together from the best fit to each group alone, which `best_of` finds."""
    mean, none = problem.mean, np.empty((0, problem.nparams))
    cells = groups(mean, list(mean.links))
    # Separate fits need rows to spare, or they follow the noise.
    if cells is None or np.median(np.bincount(cells)) < 3 * len(mean.slices):
        return none
    fits = np.full((cells.max() + 1, len(mean.slices)), np.nan)
    for cell, values in enumerate(fits):
        rows = np.flatnonzero(cells == cell)
        if len(rows) > len(values) and (best := best_of(*_alone(problem, given, rows))) is not None:
            values[:] = best
    fitted = fits[np.isfinite(fits).all(axis=1)]
    if not len(fitted):
        return none
    typical = np.median(fitted, axis=0)
    fits = np.where(np.isfinite(fits), fits, typical)
    shared = np.vstack([typical, fitted[:_DONORS]])
    points = np.empty((len(shared), problem.nparams))
    for j, where in enumerate(mean.slices):
        linked = j in mean.links
        points[:, where] = _nearest(mean.links[j], fits[cells, j]) if linked else shared[:, [j]]
    with np.errstate(all="ignore"):
        return Batch(problem).project(problem.clip(points), np.ones(points.shape, dtype=bool))[0]


def _alone(problem: Problem, given: FloatArray, rows: IntArray) -> tuple[Problem, FloatArray]:
    """Return the problem of one group's `rows` without sub-models, and its start."""
    part = problem.take(rows)
    lower, upper, start = np.empty((3, len(part.mean.slices)))
    for j, where in enumerate(part.mean.slices):
        weights, offset = np.ones(1), 0.0
        if j in part.mean.links:
            weights, offset = (a[0] for a in part.mean.links[j])
        used = weights != 0
        ends = np.array([problem.lower[where], problem.upper[where]])[:, used] * weights[used]
        lower[j], upper[j] = np.sort(ends, axis=0).sum(axis=1) + offset
        start[j] = given[where][used] @ weights[used] + offset
    return replace(part, mean=replace(part.mean, links={}), lower=lower, upper=upper), start
