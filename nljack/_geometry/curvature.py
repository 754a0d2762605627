"""Curvature (Bates and Watts, 1980), bias (Box, 1971) and skewness (Hougaard, 1985).

All come from the rows' Hessians in the tangent basis, summed in runs of rows, so time and memory
are linear in n.
"""

from functools import cached_property

import numpy as np

from nljack._common import FloatArray
from nljack._engine.linalg import qr_triangle
from nljack._engine.solution import Solution


class Curvature:
    """Second-order measures of one fit whose errors have the given `variance`."""

    def __init__(self, solution: Solution, variance: float) -> None:
        self.solution, self.variance = solution, variance
        p, self.rank = solution.problem.nparams, max(solution.rank, 1)
        faces, self._total = np.zeros((p, p * p)), 0.0
        if not solution.problem.mean.linear.all():
            for rows, hessians in solution.hessians():
                faces += solution.q[rows].T @ hessians.reshape(-1, p * p)
                self._total += _mean_square(hessians)
        self.faces = faces.reshape(p, p, p)  # the parameter-effects array
        self._radius = np.sqrt(self.rank * variance)

    def _rms(self, mean_square: float) -> float:
        return float(self._radius * np.sqrt(max(mean_square, 0) / (self.rank * (self.rank + 2))))

    @property
    def rms_parameter_effects(self) -> float:
        """The root-mean-square curvature within the tangent plane."""
        return self._rms(_mean_square(self.faces))

    @property
    def rms_intrinsic(self) -> float:
        """The root-mean-square curvature out of the tangent plane."""
        rest = self._total - _mean_square(self.faces)
        # Where the difference has lost most of its digits, take the long way.
        return self._rms(rest if rest >= 1e-6 * self._total else _mean_square(self._normal_faces))

    @cached_property
    def _normal_faces(self) -> FloatArray:
        """The intrinsic array, rotated so that at most p(p + 1)/2 faces are not zero."""
        p = len(self.faces)
        i, j = np.triu_indices(p)
        packed: FloatArray = np.zeros((0, len(i)))
        for rows, hessians in self.solution.hessians():
            normal = hessians[:, i, j] - self.solution.q[rows] @ self.faces[:, i, j]
            packed = qr_triangle(np.vstack([packed, normal]))
        faces = np.empty((len(packed), p, p))
        faces[:, i, j] = faces[:, j, i] = packed
        return faces

    @cached_property
    def max_parameter_effects(self) -> float:
        """The largest curvature within the tangent plane."""
        return float(self._radius * _largest(self.faces))

    @cached_property
    def max_intrinsic(self) -> float:
        """The largest curvature out of the tangent plane."""
        return float(self._radius * _largest(self._normal_faces))

    @property
    def bias(self) -> FloatArray:
        """The approximate bias of each estimate; 0 for one that is held."""
        traces = np.einsum("mjj->m", self.faces)
        return np.asarray(-self.variance / 2 * self.solution.tangent.root @ traces)

    @cached_property
    def _directions(self) -> FloatArray:
        """The unit vector in the tangent plane along which each estimate grows."""
        root = self.solution.tangent.root
        with np.errstate(all="ignore"):
            return np.asarray(root / np.hypot.reduce(root, axis=1)[:, None])

    @cached_property
    def bends(self) -> FloatArray:
        """Each estimate's Hessian on the tangent plane, in standard errors, shape (p, p, p)."""
        with np.errstate(all="ignore"):
            return np.asarray(
                -np.sqrt(self.variance) * np.tensordot(self._directions, self.faces, 1)
            )

    @property
    def skewness(self) -> FloatArray:
        """The approximate skewness of each estimate."""
        unit = self._directions
        with np.errstate(all="ignore"):
            return np.asarray(3 * np.einsum("ajk,aj,ak->a", self.bends, unit, unit))


def _mean_square(faces: FloatArray) -> float:
    traces = np.einsum("mjj->m", faces)
    return float(2 * np.vdot(faces, faces) + traces @ traces)


def _largest(faces: FloatArray) -> float:
    """Return the greatest length of (u' face u, for each face) over unit vectors u."""
    if not np.isfinite(faces).all():
        return np.nan
    p = faces.shape[1]
    u = np.vstack([np.eye(p), np.random.default_rng(0).normal(size=(30, p))])
    flat, lengths = faces.reshape(len(faces), -1), np.zeros(len(u))
    # The best u for a blend of faces, then the best blend for that u: neither step can lose.
    for _ in range(500):
        blend = (u[:, :, None] * u[:, None]).reshape(len(u), -1) @ flat.T
        previous, lengths = lengths, np.linalg.norm(blend, axis=1)
        if np.allclose(lengths, previous, rtol=1e-12, atol=0):
            break
        u = np.linalg.eigh((blend @ flat).reshape(-1, p, p))[1][:, :, -1]
    return float(lengths.max())
