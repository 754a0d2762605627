"""Deleted estimates by refitting, or where that gives the same answer sooner, by expansion."""

from functools import partial

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack._engine.jobs import Runner, chunks
from nljack._engine.problem import Batch, Problem
from nljack._engine.refit import solve
from nljack._engine.solution import Solution
from nljack._engine.solver import Outcome, Settings
from nljack._jackknife import expansion
from nljack._jackknife.subsets import Deletions, kept_rows


def deleted_fits(solution: Solution, deletions: Deletions, runner: Runner) -> Outcome:
    """Return the converged fit for each deletion."""
    subsets, start = deletions.subsets, solution.theta
    outcome = None
    if deletions.single_rows and expansion.applies(solution):
        outcome, trusted = expansion.deleted_fits(solution, runner)
        subsets = subsets[~trusted]
    # On a fold only the Hessian can give a first step.
    settings = Settings(near=bool(solution.tangent.folds.any()))
    refit = partial(
        _refit,
        solution.problem,
        start,
        ~solution.spare,
        settings,
        deletions.units,
        deletions.groups,
    )
    tasks = [subsets[part] for part in chunks(len(subsets), solution.problem.nobs)]
    refits = list(runner.map(refit, tasks, "jackknife"))
    if outcome is None:
        return Outcome.join(refits)
    if refits:
        outcome.put(subsets[:, 0], Outcome.join(refits))
    return outcome


def _refit(
    problem: Problem,
    start: FloatArray,
    free: BoolArray,
    settings: Settings,
    units: int,
    groups: IntArray | None,
    subsets: IntArray,
) -> Outcome:
    batch = Batch(problem, root_counts=kept_rows(units, groups, subsets).astype(float))
    return solve(batch, np.broadcast_to(start, (len(subsets), len(start))), free, settings)
