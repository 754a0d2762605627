"""The joint confidence region that follows the true contour of the likelihood."""

from typing import Self

import numpy as np

from nljack._common import FloatArray
from nljack._distributions import joint_quantile
from nljack._fitted.context import Context
from nljack._intervals.contour import Tracer
from nljack._intervals.profile import checked_limits, profiler_of
from nljack._intervals.region import ConfidenceRegion
from nljack._plain.pickles import State, stored
from nljack._types import Selection


@stored("likelihood region")
class LikelihoodRegion(ConfidenceRegion):
    """The region in which the sum of squares stays below its cut-off."""

    def __init__(self, context: Context, alpha: float, chosen: Selection | None) -> None:
        theta = context.solution.theta
        super().__init__(
            "likelihood", alpha, context.spec.labels, chosen, theta, context.likelihood_df
        )
        self._context = context
        dimension = profiler_of(context).dimension(self._which)
        self._radius = float(np.sqrt(joint_quantile(self._alpha, dimension, context.likelihood_df)))
        context.check_errors("The likelihood", equal_variances=True)

    def _state(self) -> State:
        return super()._state() | {"context": self._context}

    @classmethod
    def _from_state(cls, state: State) -> Self:
        self = super()._from_state(state)
        self._context = state["context"]
        return self

    def _limits(self) -> FloatArray:
        return checked_limits(self._context, self._which, self._radius)

    def _is_bounded(self) -> bool:
        return bool(np.isfinite(self._limits()).all())

    def _distance(self, points: FloatArray) -> FloatArray:
        self._limits()
        inside = profiler_of(self._context).holds(self._which, points, self._radius)
        return np.where(inside, 0.0, np.inf)

    def _unit(self) -> FloatArray:
        return np.asarray(self._radius * profiler_of(self._context).width[self._which])

    def _trace(self) -> list[FloatArray]:
        limits = self._limits()
        if len(self._which) == 1:
            return [limits.T]
        return Tracer(profiler_of(self._context), self._which, self._radius).pieces()
