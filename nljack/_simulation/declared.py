"""A coverage study of a model that declares its errors.

The samples are fitted as a batch. Each then becomes a `Context`, so that its covariance, its
cut-offs and its jackknives are those that a fit of that sample would have.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from nljack._binding.specification import Specification
from nljack._common import FloatArray, gathered
from nljack._distributions import joint_quantile
from nljack._engine.jobs import Runner
from nljack._engine.problem import Batch
from nljack._engine.solution import Solution, Tangent
from nljack._engine.solver import Status
from nljack._fitted import cov_options
from nljack._fitted.context import Context
from nljack._fitted.covariance import Estimate
from nljack._jackknife.of_fit import Jackknives, Request
from nljack._noise import many
from nljack._noise.alternate import Noise, State, whitening_at
from nljack._noise.estimate import FittedNoise
from nljack._search.fit import Fit
from nljack._simulation import likelihood_hits
from nljack._simulation.coverage import Judged, Study
from nljack._types import JackknifeKind
from nljack.errors import NLJackError


@dataclass(frozen=True, eq=False, kw_only=True)
class DeclaredStudy(Study):
    """A study in which each sample is fitted under `noise`, or else by least squares."""

    spec: Specification
    noise: Noise | None
    gamma: FloatArray | None  # the truth, if the samples have this kind of errors
    implied: bool  # as in `Estimator`

    def judged(self, y: FloatArray) -> tuple[list[Judged], int]:
        """Return the samples whose fit converges, and how many of those are singular."""
        problem, truth, fits = self.simulator.problem, self.simulator.truth, self.least_squares(y)
        theta = self.relabel(np.where(fits.converged[:, None], fits.theta, truth))
        errors: list[FittedNoise | None] = [None] * len(y)
        kept = fits.converged
        if self.noise:
            start = np.tile(truth, (len(y), 1)) if self.noise.rule else theta
            errors = many.fit(self.noise, Batch(problem, y), start, self.gamma)
            kept = np.array([found is not None for found in errors])
        contexts = [self._context(y[b], theta[b], errors[b]) for b in np.flatnonzero(kept)]
        singular = [bool(c.solution.tangent.blind.any()) for c in contexts]
        if self.drop_singular:
            contexts = [c for c, dropped in zip(contexts, singular, strict=True) if not dropped]
        return [_Fits(self, contexts)] if contexts else [], sum(singular)

    def _context(self, y: FloatArray, theta: FloatArray, errors: FittedNoise | None) -> Context:
        if errors:
            errors = replace(errors, theta=self.relabel(errors.theta[None])[0])
        problem = replace(self.simulator.problem, y=y)
        solution = errors.solution if errors else Solution(problem, theta)
        fit = Fit(solution, Status.CONVERGED, np.empty(0))
        context = Context(self.spec.with_response(y), fit, self.recipe, errors)
        return cov_options.defined(context) if self.implied else context


class _Fits:
    """Samples whose fit converged."""

    def __init__(self, study: DeclaredStudy, contexts: list[Context]) -> None:
        self.study, self.contexts, self.truth = study, contexts, study.simulator.truth
        self.theta = np.array([context.solution.theta for context in contexts])

    def judge(self, method: str) -> tuple[FloatArray, int]:
        """Return (B, p + 1) hits, which are NaN where there is no interval, and failed refits."""
        if method == "likelihood":
            return self._likelihood_hits(), 0
        if method == "wald":
            return np.array([self._hits(c.wald.parameters) for c in self.contexts]), 0
        kind = cast(JackknifeKind, method)
        hits, failed = zip(*(self._jackknife_hits(c, kind) for c in self.contexts), strict=True)
        return np.array(hits), sum(failed)

    def _hits(self, estimate: Estimate) -> FloatArray:
        alpha, truth = self.study.alpha, self.truth
        reach = np.where(estimate.bse > 0, estimate.multiplier(alpha) * estimate.bse, np.nan)
        ratios = np.abs(estimate.value - truth) / reach
        joint = np.nan
        if not (np.isnan(ratios).any() or estimate.is_flat):
            joint = float(estimate.distance(truth)) / joint_quantile(alpha, len(truth), estimate.df)
        return _verdicts(np.append(ratios, joint))

    def _jackknife_hits(self, context: Context, kind: JackknifeKind) -> tuple[FloatArray, int]:
        study, truth, use_t = self.study, self.truth, self.study.recipe.use_t
        request = Request(kind, groups=context.clusters, ddof=study.ddof)
        with gathered():
            found = Jackknives(context).results(request, Runner(1, False))
            low, high = found.conf_int(study.alpha, study.center, use_t).to_numpy().T
            hits = np.where(low < high, (low <= truth) & (truth <= high), np.nan)
            joint = np.nan
            with suppress(NLJackError):  # there is no region
                region = found.conf_region(study.alpha, center=study.center, use_t=use_t)
                joint = float(region.contains(truth))
        return np.append(hits, joint), len(found.failed)

    @cached_property
    def _batch(self) -> Batch:
        """The sums that the samples' profiles follow."""
        batch = Batch(self.study.simulator.problem, np.array([c.spec.y for c in self.contexts]))
        if not (errors := [c.errors for c in self.contexts if c.errors]):
            return batch
        gamma, scale = (np.array([getattr(e, name) for e in errors]) for name in ("gamma", "scale"))
        fitted = np.array([e.fitted for e in errors])
        return batch.whitened(
            whitening_at(errors[0].noise, State(self.theta, gamma, scale), fitted)
        )

    def _likelihood_hits(self) -> FloatArray:
        contexts, alpha, each = self.contexts, self.study.alpha, np.eye(len(self.truth))
        variance = np.array([c.wald.profile_variance for c in contexts])
        ssr = self._batch.ssr(self.theta)
        tangent = Tangent._make(
            map(np.array, zip(*(c.solution.tangent for c in contexts), strict=True))
        )
        fits = likelihood_hits.Fits(self._batch, self.theta, ssr, variance, tangent)
        single = fits.hits(self.truth, np.array([c.cutoffs.single(each, alpha) for c in contexts]))
        rise = self._batch.ssr(np.broadcast_to(self.truth, self.theta.shape)) - ssr
        radii = np.array([c.cutoffs.joint(each, len(each)).radius(alpha) for c in contexts])
        return np.column_stack([single, _verdicts(rise / variance / radii**2)])


def _verdicts(ratios: FloatArray) -> FloatArray:
    """Return 1 where a distance is within its limit, 0 where not, and NaN where there is none."""
    return np.where(np.isnan(ratios), np.nan, ratios <= 1)
