"""Functions of the parameters that a profile can hold, as it holds a parameter."""

from abc import ABC, abstractmethod

import numpy as np

from nljack._common import BoolArray, FloatArray, IntArray
from nljack._engine.problem import Problem
from nljack._formula.mean import Mean

# Values (B,), gradients (B, p) and Hessians (B, p, p). Those not asked for may hold anything.
Derivatives = tuple[FloatArray, FloatArray, FloatArray]


class Quantities(ABC):
    """`size` functions of the parameters."""

    size: int
    is_linear = False
    is_rough = False  # their derivatives come from finite differences
    # Past a pole, as 1/k has at 0, the values come back from the other side. Do those count?
    spans_poles = False

    @abstractmethod
    def at(
        self, which: IntArray, theta: FloatArray, order: int, among: BoolArray | None = None
    ) -> Derivatives:
        """Return quantity `which[b]` at `theta[b]`, with derivatives up to `order`.

        If `among` (B, p) is given, only the derivatives by those parameters are needed.
        """

    def rounded_like(self, mean: Mean) -> "Quantities":
        """Return the quantities with any kinks that they share with `mean` rounded as there."""
        return self

    def bounds(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        """Return values that the quantities are known not to pass."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf)


class Combinations(Quantities):
    """The quantities `matrix @ theta + offset`."""

    is_linear = True

    def __init__(self, matrix: FloatArray, offset: FloatArray) -> None:
        self.matrix, self.offset, self.size = matrix, offset, len(matrix)

    def at(
        self, which: IntArray, theta: FloatArray, order: int, among: BoolArray | None = None
    ) -> Derivatives:
        """Return the values and derivatives."""
        rows, (size, p) = self.matrix[which], theta.shape
        return (rows * theta).sum(axis=1) + self.offset[which], rows, np.zeros((size, p, p))

    def bounds(self, problem: Problem) -> tuple[FloatArray, FloatArray]:
        """Return the range of each over the parameters' bounds."""
        corners = np.where(self.matrix == 0, 0, np.array([problem.lower, problem.upper])[:, None])
        low, high = np.sort(corners * self.matrix, axis=0).sum(axis=2) + self.offset
        return low, high
