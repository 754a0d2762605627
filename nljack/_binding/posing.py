"""The least-squares problem that a specification poses."""

import numpy as np

from nljack._binding.bounds import bounds
from nljack._binding.specification import Specification
from nljack._engine.problem import Problem


def problem_of(spec: Specification) -> Problem:
    """Return the least-squares problem that a model poses."""
    root_weights = None if spec.weights is None else np.sqrt(spec.weights)
    ends = (spec.change.lower, spec.change.upper) if spec.change else bounds(spec)
    return Problem(spec.mean, spec.y, root_weights, *ends)
