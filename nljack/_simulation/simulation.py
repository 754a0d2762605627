"""Check the arguments of `simulate` and `coverage`, and label their results."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np
import pandas as pd

from nljack._binding import values
from nljack._binding.specification import Specification
from nljack._common import (
    FloatArray,
    Seed,
    check_alpha,
    check_choice,
    check_count,
    check_number,
    generator,
    listing,
    warn,
)
from nljack._display.frames import table
from nljack._engine.jobs import Runner, check_size
from nljack._engine.problem import Problem
from nljack._engine.solution import Solution
from nljack._engine.solver import Status
from nljack._fitted.context import Context
from nljack._fitted.cov_options import check_defined
from nljack._fitted.covariance import Recipe
from nljack._jackknife import pseudovalues as pseudo
from nljack._jackknife.of_fit import check_ddof
from nljack._search import twins
from nljack._search.fit import Fit
from nljack._search.search import subsample
from nljack._simulation.coverage import METHODS, Simulator, Study
from nljack._types import ByParameter, ByRow, Center, Draw, ErrorLaw, Errors, Selection, Singular
from nljack.errors import InputError, RefitWarning


def simulator(
    spec: Specification,
    problem: Problem,
    params: ByParameter,
    sigma: ByRow,
    errors: Errors,
    df: float | None,
) -> Simulator:
    """Return the source of responses that the arguments describe."""
    truth = values.coefficients(spec, params, "params")
    if not np.isfinite(problem.mean.values(truth[None])).all():
        raise spec.not_finite(problem.mean, truth[None])
    return Simulator(problem, truth, values.row_sigmas(spec, sigma), _errors(errors, df))


def _errors(errors: Errors, df: float | None) -> Draw:
    student = isinstance(errors, str) and check_choice("errors", errors, get_args(ErrorLaw)) == "t"
    if student != (df is not None) or (student and check_number("df", df) <= 0):
        raise InputError(
            "errors='t' needs degrees of freedom above 0, such as df=4; other errors take no df."
        )
    if isinstance(errors, str):
        return partial(_student, df) if df else np.random.Generator.standard_normal
    if callable(errors):
        return errors
    try:
        pool = np.asarray(errors)
    except ValueError:  # parts of unequal length
        pool = np.empty(0)
    numeric = pool.ndim == 1 and pool.dtype.kind in "fiu"
    if not numeric or len(pool) < 2 or not np.isfinite(pool).all():
        raise InputError(
            "errors must be 'normal', 't', a function errors(rng, size), or finite values to "
            "resample."
        )
    return partial(_resampled, pool.astype(float))


def _student(df: float, rng: np.random.Generator, size: tuple[int, int]) -> FloatArray:
    return rng.standard_t(df, size)


def _resampled(pool: FloatArray, rng: np.random.Generator, size: tuple[int, int]) -> FloatArray:
    return rng.choice(pool, size)


def samples(
    spec: Specification, source: Simulator, nsim: int | None, rng: Seed
) -> pd.Series | pd.DataFrame:
    """Return simulated responses: a Series, or with `nsim` a column for each sample."""
    count = 1 if nsim is None else check_count("nsim", nsim)
    check_size(count, len(spec.index), "samples", "Simulate them in smaller lots.")
    y = np.concatenate([source.sample(chunk) for chunk in source.plan(count, generator(rng))])
    if nsim is None:
        return pd.Series(y[0], index=spec.index.copy(), name=spec.response.excerpt())
    return table(y.T, spec.index, range(count))


def _check_determined(spec: Specification, problem: Problem, truth: FloatArray) -> None:
    """Refuse a model that is redundant at the truth and beside it too, and so everywhere."""
    exact = Solution(replace(problem, y=problem.mean.values(truth[None])[0]), truth)
    if not exact.spare.any():
        return
    beside = Solution(exact.problem, truth * np.linspace(1.01, 1.02, len(truth)))
    if not beside.regular[exact.undetermined].any():
        names = [n for n, lost in zip(spec.labels, exact.undetermined, strict=True) if lost]
        raise InputError(
            f"This design does not determine {listing(names)}, so no interval can be judged. "
            "Remove the redundancy from the formula, or hold a parameter with fixed=."
        )


def _check_covariance(spec: Specification, source: Simulator, recipe: Recipe) -> None:
    """Refuse a `cov_type` that `fit` would refuse for every sample of this design."""
    fit = Fit(Solution(source.problem, source.truth), Status.CONVERGED, np.empty(0))
    check_defined(Context(spec, fit, recipe))


def _methods(methods: Selection | None, recipe: Recipe) -> tuple[str, ...]:
    """Return the methods asked for; by default, all that `conf_int` offers for this recipe."""
    chosen = tuple(METHODS[k] for k in values.positions(methods, METHODS, "methods"))
    refused = [m for m in chosen if m in pseudo.WEIGHTED and recipe.groups is not None]
    if refused and methods is not None:
        raise InputError(
            f"With cov_type='cluster' the jackknives delete whole clusters, which "
            f"{listing(refused)} cannot do: it weights single rows. Use 'exact', 'newton' or "
            "'linear'."
        )
    return tuple(m for m in chosen if m not in refused)


class Request(NamedTuple):
    """The arguments of `NonlinearModel.coverage` that say what to measure, not yet checked."""

    nsim: int
    alpha: float
    methods: Selection | None
    center: Center
    ddof: float | None
    singular: Singular
    relabel: bool
    rng: Seed


def coverage(
    spec: Specification, source: Simulator, recipe: Recipe, request: Request, runner: Runner
) -> pd.DataFrame:
    """Return the table that `NonlinearModel.coverage` describes."""
    problem, truth, count = source.problem, source.truth, check_count("nsim", request.nsim)
    chosen = _methods(request.methods, recipe)
    units = problem.nobs if recipe.groups is None else int(recipe.groups.max()) + 1
    if not source.sigma.any():
        raise InputError(
            "With sigma=0 every fit is exact, so there is no coverage to measure. Give sigma "
            "above 0."
        )
    values.check_within(spec, truth, problem.lower, problem.upper, "params")
    _check_determined(spec, problem, truth)
    _check_covariance(spec, source, recipe)
    sample = subsample(problem, np.random.default_rng(0))
    study = Study(
        simulator=source,
        methods=chosen,
        alpha=check_alpha(request.alpha),
        recipe=recipe,
        center=check_choice("center", request.center, pseudo.CENTERS),
        ddof=None if request.ddof is None else check_ddof(request.ddof, units),
        drop_singular=check_choice("singular", request.singular, get_args(Singular)) == "drop",
        symmetries=twins.symmetries(sample, truth) if request.relabel else [],
    )
    tally = study.run(count, generator(request.rng), runner)
    with np.errstate(all="ignore"):
        share = tally.covered / tally.answered
        mc_se = np.sqrt(share * (1 - share) / tally.answered)
        failures = (count - tally.complete - study.drop_singular * tally.singular) / count
        refits = tally.failed_refits / (np.maximum(tally.fitted, 1) * units)
    if failures.any() or refits.any():
        warn(
            f"Some fits failed: up to {round(count * failures.max()):,} of the {count:,} samples "
            f"lacked an interval or a region, and {tally.failed_refits.max():,} of their deletions "
            "an estimate. Each proportion leaves out the samples that lack its own interval; see "
            "the columns 'failures' and 'refit_failures'.",
            RefitWarning,
        )
    targets = [*spec.labels, "joint"]
    columns = [
        *targets,
        *(f"mc_se_{name}" for name in targets),
        "failures",
        "refit_failures",
        "singular",
    ]
    return table(
        np.column_stack([share, mc_se, failures, refits, tally.singular / count]), chosen, columns
    )
