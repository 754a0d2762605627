"""Simulate responses, and count how often each kind of interval and region holds the truth.

This is the study in section 5 of Fox, Hinkley and Larntz (1978), for any model and design.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nljack._common import FloatArray, IntArray
from nljack.diagnostics import deletion
from nljack.engine.problem import Batch, Problem
from nljack.engine.refit import minimise_rest, solve
from nljack.engine.solution import Solution, Tangent, linearise
from nljack.engine.solver import Outcome, Settings
from nljack.errors import InputError
from nljack.inference.covariance import Estimate, Recipe, covariance_factor
from nljack.inference.distributions import joint_quantile
from nljack.resampling import exact, expansion
from nljack.resampling import pseudovalues as pseudo
from nljack.resampling.bootstrap import SIMULATED
from nljack.resampling.jobs import Runner, seeded_chunks
from nljack.resampling.subsets import plan_deletions

METHODS = ("likelihood", "wald", *pseudo.KINDS)
Errors = Callable[[np.random.Generator, tuple[int, int]], Any]

# On a fold the Jacobian is singular, so Wald and one-step methods use it this far to one side,
# in standard errors of the other directions.
_BESIDE_FOLD = 0.02
# An error near 1e-6 standard errors decides no verdict. On a fold, only the Hessian can give
# a first step.
_DELETIONS = Settings(tol=1e-3, near=True)


@dataclass(frozen=True, eq=False)
class Simulator:
    """Responses around the curve at `truth`, with weighted errors `sigma * errors`."""

    problem: Problem
    truth: FloatArray
    sigma: FloatArray
    errors: Errors

    def plan(self, count: int, rng: np.random.Generator) -> list[tuple[int, Any]]:
        """Return chunks, small enough for every sample in one to be jackknifed together."""
        n = self.problem.nobs
        return seeded_chunks(count, n * min(n, 200) // 2 + 1, rng)

    def sample(self, chunk: tuple[int, Any]) -> FloatArray:
        """Return one chunk's responses, shape (B, n)."""
        shape = (chunk[0], self.problem.nobs)
        errors = np.asarray(self.errors(np.random.default_rng(chunk[1]), shape))
        if errors.shape != shape or errors.dtype.kind not in "fiu" or not np.isfinite(errors).all():
            raise InputError(
                f"errors(rng, size) must return finite numbers of shape size = {shape}, "
                f"but returned {errors.dtype} values of shape {errors.shape}."
            )
        return self.problem.mean.values(self.truth[None]) + self.problem.unweigh(
            self.sigma * errors
        )


class Tally(NamedTuple):
    """Counts for each method."""

    covered: IntArray  # (methods, p + 1): each parameter, then all jointly
    answered: IntArray  # samples in which the method gave an interval
    fitted: IntArray  # samples whose fit converged; the same for every method
    failed_refits: IntArray
    singular: IntArray  # samples whose fit has a singular Jacobian; the same for every method


@dataclass(frozen=True, eq=False)
class Study:
    """One coverage study."""

    simulator: Simulator
    methods: tuple[str, ...]
    alpha: float
    recipe: Recipe
    center: str
    ddof: float | None
    drop_singular: bool
    symmetries: list[FloatArray]

    def run(self, count: int, rng: np.random.Generator, runner: Runner) -> Tally:
        """Return the counts over `count` samples."""
        parts = runner.map(self.tally, self.simulator.plan(count, rng), "coverage")
        return Tally(*(np.sum(column, axis=0) for column in zip(*parts, strict=True)))

    def tally(self, chunk: tuple[int, Any]) -> Tally:
        """Return the counts over one chunk."""
        covered = np.zeros((len(self.methods), len(self.simulator.truth) + 1), dtype=np.intp)
        answered, failed = np.zeros((2, len(self.methods)), dtype=np.intp)
        with np.errstate(all="ignore"):
            samples = _Samples(self, self.simulator.sample(chunk))
            for m, method in enumerate(self.methods if len(samples.theta) else ()):
                excess, failed[m] = samples.judge(method)
                usable = ~np.isnan(excess).any(axis=1)
                covered[m], answered[m] = (excess[usable] <= 0).sum(axis=0), usable.sum()
        each = np.ones_like(answered)
        return Tally(covered, answered, each * len(samples.theta), failed, each * samples.singular)


class _Samples:
    """The samples of one chunk whose fit converged."""

    def __init__(self, study: Study, y: FloatArray) -> None:
        self.study, self.problem, self.truth = study, study.simulator.problem, study.simulator.truth
        self.n, self.p = self.problem.nobs, len(self.truth)
        self.free = np.ones(self.p, dtype=bool)
        fits = solve(Batch(self.problem, y), np.tile(self.truth, (len(y), 1)), self.free, SIMULATED)
        y, fits = y[fits.converged], fits.take(fits.converged)
        theta = self.relabel(fits.theta)
        tangent = linearise(Batch(self.problem, y), theta)
        singular = tangent.blind.any(axis=(1, 2))
        self.singular = int(singular.sum())
        keep = ~(singular & study.drop_singular)
        self.batch, self.theta, self.ssr = Batch(self.problem, y[keep]), theta[keep], fits.ssr[keep]
        self.tangent = Tangent._make(a[keep] for a in tangent)
        self.df = self.n - self.p

    def relabel(self, theta: FloatArray) -> FloatArray:
        """Return the twin of each estimate that is labelled like the truth."""
        unit = np.abs(self.truth) + (self.truth == 0)
        for matrix in self.study.symmetries * 2:
            other = theta @ matrix.T
            scale = np.maximum(unit, np.abs(matrix) @ unit)
            new, old = (np.square((t - self.truth) / scale).sum(axis=1) for t in (other, theta))
            theta = np.where((new < old)[:, None], other, theta)
        return theta

    def judge(self, method: str) -> tuple[FloatArray, int]:
        """Return (B, p + 1), at most 0 where the truth is covered, and the failed refits."""
        failed, recipe = 0, self.study.recipe
        if method == "likelihood":
            known = recipe.kind == "fixed scale"
            distance = self.rises() / (recipe.scale if known else self.ssr[:, None] / self.df)
            df = recipe.likelihood_df(self.df)
        else:
            if method == "wald":
                tangent, q, resid, _ = self.plane
                factor = covariance_factor(recipe, tangent, q, resid, self.df)
                estimate = Estimate(self.theta, factor, recipe.df(self.df))
            else:
                estimate, failed = self.jackknife(method)
            single = np.square((estimate.value - self.truth) / estimate.bse)
            # An estimate on a bound has no interval to offer.
            single[estimate.bse == 0] = np.nan
            distance, df = np.column_stack([single, estimate.distance(self.truth)]), estimate.df
        cutoffs = [joint_quantile(self.study.alpha, k, df) for k in (1, self.p)]
        return distance - np.repeat(cutoffs, [self.p, 1]), failed

    def rises(self) -> FloatArray:
        """Return the rise in the sum of squares with each parameter at its truth, then all."""
        size = len(self.theta)
        each = np.repeat(np.arange(size), self.p)
        held = np.tile(np.eye(self.p, dtype=bool), (size, 1))
        truth = np.broadcast_to(self.truth, held.shape)
        starts = np.stack([truth, np.where(held, truth, self.theta[each])], axis=1)
        single = minimise_rest(self.batch.take(each), starts, ~held).ssr.reshape(size, self.p)
        return np.column_stack([single, self.batch.ssr(truth[:size])]) - self.ssr[:, None]

    @cached_property
    def plane(self) -> tuple[Tangent, FloatArray, FloatArray, FloatArray]:
        """The tangent planes, orthonormal Jacobians and residuals, and where they were taken."""
        tangent, theta = self.tangent, self.theta
        if tangent.blind.any():
            aside = tangent.blind.sum(axis=2) * _BESIDE_FOLD * np.sqrt(self.ssr / self.df)[:, None]
            theta = self.relabel(theta + aside)
            tangent = linearise(self.batch, theta, tolerance=0)
        resid, gradient, _ = self.problem.rows(theta, 1, self.batch.y)
        return tangent, gradient @ tangent.root, resid, theta

    @cached_property
    def newton_shifts(self) -> FloatArray:
        """One Newton step for each deletion, in the tangent basis, shape (B, n, p)."""
        tangent, q, resid, theta = self.plane
        root = tangent.root[:, None]
        hessians = np.swapaxes(root, -1, -2) @ self.problem.rows(theta, 2)[2] @ root
        whole = (np.eye(self.p) - tangent.bend)[:, None]
        information = whole - deletion.row_information(q, resid, hessians)
        return deletion.step_without(information, q * resid[..., None])

    def shifted(self, shifts: FloatArray) -> FloatArray:
        """Return the estimates after `shifts` (B, n, p) in the tangent basis."""
        return self.theta[:, None] + shifts @ self.plane[0].root.transpose(0, 2, 1)

    @cached_property
    def refits(self) -> FloatArray:
        """The exact delete-one estimates, shape (B, n, p)."""
        assert self.batch.y is not None
        size, n = len(self.theta), self.n
        if n >= expansion.LEAST_ROWS:
            deletions = plan_deletions(n, 1, None, None, np.random.default_rng(0))
            problems = (replace(self.problem, y=y) for y in self.batch.y)
            parts = [
                exact.deleted_fits(Solution(problem, theta), deletions, Runner(1, False))
                for problem, theta in zip(problems, self.theta, strict=True)
            ]
        else:
            sample, row = np.divmod(np.arange(size * n), n)
            batch = Batch(self.problem, self.batch.y[sample], (1 - np.eye(n))[row])
            # A short Newton step is where the solver would go first, and it is already known.
            short = np.square(self.newton_shifts).sum(axis=2) < self.ssr[:, None] / self.df
            short[self.tangent.blind.any(axis=(1, 2))] = False
            # The others start beside any fold, since a deletion can turn it into a ridge.
            beside = self.plane[3][:, None]
            starts = np.where(short[..., None], self.shifted(self.newton_shifts), beside)
            parts = [solve(batch, starts.reshape(-1, self.p), self.free, _DELETIONS)]
        found = Outcome.join(parts)
        theta = np.where(found.converged[:, None], self.relabel(found.theta), np.nan)
        return theta.reshape(size, n, self.p)

    def jackknife(self, kind: str) -> tuple[Estimate, int]:
        """Return one kind of jackknife of every sample, and how many replicates failed."""
        _, q, resid, _ = self.plane
        if kind in pseudo.REFITTED:
            replicates = self.refits
        elif kind == "newton":
            replicates = self.shifted(self.newton_shifts)
        else:
            replicates = self.shifted(deletion.gauss_newton_shifts(q, resid))
        values = pseudo.pseudovalues(
            kind, self.theta, replicates, self.n, deletion.remaining_share(q)
        )
        ddof = pseudo.default_ddof(kind, self.p) if self.study.ddof is None else self.study.ddof
        estimate = pseudo.summarise(
            values, self.n, 1, ddof, self.study.recipe.likelihood_df(self.df)
        )
        if self.study.center == "estimate":
            estimate = estimate._replace(value=self.theta)
        return estimate, int(np.isnan(values).any(axis=2).sum())
