"""What deleting rows does to the estimate, to one step. Arrays may have leading batch axes.

Shifts are in the tangent basis: the parameters move by `shift @ root'`. A deletion that leaves
some parameter undetermined has a NaN shift.
"""

from typing import Any, NamedTuple

import numpy as np

from nljack._common import FloatArray
from nljack._engine.linalg import solve_symmetric
from nljack._engine.solution import Solution
from nljack._engine.solver import Outcome, Status
from nljack._geometry.leverage import is_indispensable, tangent_leverage


def remaining_share(q: FloatArray) -> FloatArray:
    """Return 1 - leverage, or NaN for a row that cannot be deleted."""
    leverage = tangent_leverage(q)
    return np.where(is_indispensable(leverage), np.nan, 1 - leverage)


def gauss_newton_shifts(q: FloatArray, resid: FloatArray) -> FloatArray:
    """Return one Gauss-Newton step for each row deleted alone (Fox et al., 1978, eq. 3.1)."""
    return -q * (resid / remaining_share(q))[..., None]


def row_information(q: FloatArray, resid: FloatArray, hessians: FloatArray | None) -> FloatArray:
    """Return each row's part of the information: observed, or without `hessians`, expected."""
    expected = q[..., :, None] * q[..., None, :]
    return expected if hessians is None else expected - resid[..., None, None] * hessians


def step_without(information: FloatArray, score: FloatArray) -> FloatArray:
    """Return the step, given the `information` that remains and the `score` that is deleted."""
    p = score.shape[-1]
    with np.errstate(all="ignore"):
        step, pivots = solve_symmetric(information.reshape(-1, p, p), score.reshape(-1, p))
    step[~(np.abs(pivots).min(axis=1) > 1e-10)] = np.nan
    return -step.reshape(score.shape)


def stepped_fits(solution: Solution, newton: bool, membership: Any = None) -> Outcome:
    """Return one step for each row, or for each set in the sparse (sets, n) `membership`."""
    q, resid, p = solution.q, solution.resid, solution.problem.nparams
    score, squares = q * resid[:, None], resid**2
    whole = np.eye(p) - newton * solution.tangent.bend
    runs: Any = (
        solution.hessians() if newton else ((rows, None) for rows, _ in solution.problem.tiles)
    )
    parts = ((rows, row_information(q[rows], resid[rows], hessians)) for rows, hessians in runs)
    if membership is not None:
        lost: Any = sum(membership[:, rows] @ part.reshape(-1, p * p) for rows, part in parts)
        score, squares = membership @ score, membership @ squares
        shifts = step_without(whole - lost.reshape(-1, p, p), score)
    elif newton:
        shifts = np.concatenate([step_without(whole - part, score[rows]) for rows, part in parts])
        shifts[np.isnan(remaining_share(q))] = np.nan
    else:
        shifts = gauss_newton_shifts(q, resid)
    ssr = np.maximum(solution.ssr - squares + np.einsum("ij,ij->i", shifts, score), 0)
    status = np.where(np.isnan(ssr), Status.SINGULAR, Status.CONVERGED)
    return Outcome(solution.theta + shifts @ solution.tangent.root.T, ssr, status)


class Measures(NamedTuple):
    """The regression diagnostics of Belsley, Kuh and Welsch (1980), in the tangent plane."""

    dfbeta: FloatArray
    dfbetas: FloatArray
    internal: FloatArray
    external: FloatArray
    cooks: FloatArray
    dffits_internal: FloatArray
    dffits: FloatArray
    score: FloatArray  # Hinkley (1977), eq. 4.1


def studentised(solution: Solution) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return the internally and externally studentised residuals, and sigma without each row.

    Residuals that are only rounding are not studentised.
    """
    resid, rest = solution.resid, remaining_share(solution.q)
    scale = np.nan if solution.is_exact else solution.scale
    with np.errstate(all="ignore"):
        internal = resid / np.sqrt(scale * rest)
        left = np.maximum(solution.df_resid - internal**2, 0)
        deleted_sigma = np.sqrt(scale * left / (solution.df_resid - 1 or np.nan))
        return internal, resid / (deleted_sigma * np.sqrt(rest)), deleted_sigma


def measures(solution: Solution) -> Measures:
    """Return the diagnostics."""
    q, resid, root = solution.q, solution.resid, solution.tangent.root
    leverage, rest = tangent_leverage(q), remaining_share(q)
    internal, external, deleted_sigma = studentised(solution)
    with np.errstate(all="ignore"):
        dfbeta = np.where(solution.regular, -gauss_newton_shifts(q, resid) @ root.T, np.nan)
        dfbetas = dfbeta / np.hypot.reduce(root, axis=1) / deleted_sigma[:, None]
        odds = np.sqrt(leverage / rest)
        cooks = np.square(internal * odds) / solution.rank
    score = len(resid) * leverage * resid**2
    return Measures(
        dfbeta, dfbetas, internal, external, cooks, internal * odds, external * odds, score
    )
