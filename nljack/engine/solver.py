"""The solver loop: damped Gauss-Newton steps, then Newton steps, for a whole batch at once.

Each pass builds two quadratic models for every unfinished problem, retires those that have
ended, and tries one Levenberg-Marquardt step on the rest.

A minimum is verified when the Hessian is positive definite and the Newton step is below `tol`
standard errors, or below rounding. That alone also holds far out on a plateau, so in addition
either the Gauss-Newton step must be small too, or the Newton step must be tiny beside the
parameters themselves (the case of a true minimum with a singular Jacobian). The last small
step is then taken, which squares the error.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from nljack._common import EPS, BoolArray, FloatArray, IntArray
from nljack.engine import quadratic
from nljack.engine.problem import Local, Problem, gradient_and_norms

# When no step helps any more, a Newton step below this many standard errors still counts as
# convergence: a user's function may carry noise of its own, from an ODE solver say.
_NOISY_TOL = 1e-3
_MOST_REJECTIONS = 10
_MOST_IDLE = 6


class Status(IntEnum):
    """How a problem ended."""

    CONVERGED = 0
    SINGULAR = 1
    SADDLE = 2
    STALLED = 3
    DIVERGED = 4
    ITERATION_LIMIT = 5
    NOT_FINITE = 6


REASONS = {
    Status.SINGULAR: "the rows do not determine every parameter",
    Status.SADDLE: "it ended on a saddle point, not a minimum",
    Status.STALLED: "no step lowered the sum of squares, yet the point is not a minimum",
    Status.DIVERGED: "a parameter runs off without limit",
    Status.ITERATION_LIMIT: "the iteration limit was reached",
    Status.NOT_FINITE: "the result is not finite",
}


class Objective(Protocol):
    """What the loop minimises: a `Batch`, or a stand-in for one."""

    @property
    def problem(self) -> Problem:
        """The source of the bounds and of the sizes that set the tolerances."""

    def take(self, which: IntArray) -> Self:
        """Return some of the problems."""

    def local(self, theta: FloatArray, order: int, careful: bool) -> Local:
        """Return the derivatives of the sum of squares."""


class Settings(NamedTuple):
    """How to iterate. The defaults suit a refit that starts near its answer."""

    tol: float = 1e-5  # on the Newton step, in standard errors
    maxiter: int = 20
    careful: bool = False  # QR and SVD in place of the normal equations
    damping: float = 0.0  # to begin with; above 0, Newton steps wait until progress slows
    verify: bool = True  # False: first derivatives only, so a saddle can pass for a minimum
    project: bool = False  # solve for the linear parameters exactly at every trial point
    undamped: bool = False  # plain Gauss-Newton: take every step
    least_change: float = -1.0  # stop once the sum of squares changes by no more than this


class Outcome(NamedTuple):
    """Where each of B problems ended."""

    theta: FloatArray
    ssr: FloatArray
    status: IntArray

    @property
    def converged(self) -> BoolArray:
        """Which problems reached a verified, isolated minimum."""
        return np.asarray(self.status == Status.CONVERGED)

    def take(self, which: Any) -> "Outcome":
        """Return some of the problems."""
        return Outcome(self.theta[which], self.ssr[which], self.status[which])

    def put(self, which: Any, other: "Outcome") -> None:
        """Overwrite some of the problems."""
        for mine, theirs in zip(self, other, strict=True):
            mine[which] = theirs

    @staticmethod
    def join(parts: "list[Outcome]") -> "Outcome":
        """Return several batches as one."""
        return Outcome(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


Trace = Callable[[FloatArray, float], None]


@dataclass
class _State:
    """The unfinished problems; the first axis of every field runs over them."""

    index: IntArray
    theta: FloatArray
    start_size: FloatArray
    free: BoolArray
    scale: FloatArray  # of each parameter, for damping
    damping: FloatArray
    newton: BoolArray
    rejections: IntArray
    idle: IntArray
    local: Local

    def take(self, keep: IntArray) -> "_State":
        arrays: list[Any] = [getattr(self, f.name)[keep] for f in fields(self)[:-1]]
        return _State(*[*arrays, Local(*(a[keep] for a in self.local))])  # type: ignore[arg-type]


class _Plan(NamedTuple):
    """One pass's verdicts, and the step that each problem would take next."""

    ended: BoolArray
    step: FloatArray
    fall: FloatArray  # that the step should bring
    noise: FloatArray  # in the sum of squares
    pivot: FloatArray  # damping below this has no effect


def iterate(
    objective: Objective,
    start: FloatArray,
    free: BoolArray,
    settings: Settings,
    trace: Trace | None = None,
) -> Outcome:
    """Minimise each problem from `start` (B, p) over its `free` parameters, (p,) or (B, p).

    `trace` is told each point that the first problem moves to.
    """
    problem, size = objective.problem, len(start)
    free = np.broadcast_to(free, start.shape)
    outcome = Outcome(start.copy(), np.full(size, np.inf), np.zeros(size, dtype=np.intp))
    if not size:
        return outcome
    warm = settings.verify and settings.damping == 0
    with np.errstate(all="ignore"):
        theta, local = _visit(objective, start, free, settings, warm)
        counter = np.zeros(size, dtype=np.intp)
        damping, newton = np.full(size, settings.damping), np.full(size, warm)
        state = _State(
            np.arange(size), theta, np.abs(theta), free, np.zeros(theta.shape), damping, newton,
            counter, counter, local,
        )  # fmt: skip
        if trace:
            trace(theta[0], local.ssr[0])
        for iteration in range(settings.maxiter + 1):
            plan = _plan(problem, state, settings, iteration == settings.maxiter, outcome)
            if plan.ended.all():
                break
            if plan.ended.any():
                keep = np.flatnonzero(~plan.ended)
                objective, state = objective.take(keep), state.take(keep)
                plan = _Plan._make(a[keep] for a in plan)
            moved = _advance(objective, state, plan, settings)
            if trace and moved[0]:
                trace(state.theta[0], state.local.ssr[0])
    if trace:
        trace(outcome.theta[0], outcome.ssr[0])
    return outcome


def _visit(
    objective: Any, theta: FloatArray, free: BoolArray, settings: Settings, curved: bool
) -> tuple[FloatArray, Local]:
    theta = np.minimum(np.maximum(theta, objective.problem.lower), objective.problem.upper)
    if settings.project:
        theta = objective.project(theta, free)[0]
    return theta, objective.local(theta, 2 if curved else 1, settings.careful)


def pinned(problem: Problem, theta: FloatArray, gradient: FloatArray) -> BoolArray:
    """Return which parameters lie on a bound that the data push them against."""
    return np.asarray(np.where(gradient > 0, theta >= problem.upper, theta <= problem.lower))


def rounding_floor(problem: Problem, theta: FloatArray, norms: FloatArray) -> FloatArray:
    """Return the sum of squares that rounding the response and the parameters can cause."""
    size = problem.response_size
    moved = np.square(theta * norms).sum(axis=1)
    # Capped, or huge parameters that cancel each other would excuse any step.
    return np.asarray(16 * EPS**2 * (size + np.minimum(moved, 1e14 * size or np.inf)))


def _plan(problem: Problem, state: _State, settings: Settings, last: bool, out: Outcome) -> _Plan:
    """Record the problems that have ended, and choose a step for the others."""
    local, theta, ssr = state.local, state.theta, state.local.ssr
    gradient, norms = gradient_and_norms(local, settings.careful)
    held = ~state.free | pinned(problem, theta, gradient)
    if settings.careful:
        model = quadratic.from_triangle(local, held, problem.rank_tolerance)
    else:
        model = quadratic.from_gram(local, held)
    u, fall, pivot = model.solve(model.newton)
    convex = level = pivot > model.safe
    if settings.careful and not (convex.all() or settings.undamped):
        model, barely = quadratic.leave_ridges(model, ~convex, ssr)
        level = convex | barely
    gauss_u, gauss_fall, gauss_pivot = model.solve(model.gauss)
    regular = gauss_pivot > model.safe
    if not convex.all():
        u, fall = np.where(convex[:, None], u, gauss_u), np.where(convex, fall, gauss_fall)
    step = model.step(u)

    floor = rounding_floor(problem, theta, norms)
    variance = ssr / problem.nobs
    limit = settings.tol**2 * variance + floor
    stuck = (state.rejections >= _MOST_REJECTIONS) | (state.idle >= _MOST_IDLE)
    stuck |= ~np.isfinite(ssr + fall) | ~(convex | regular)
    if stuck.any() and not problem.mean.expression.switches:
        limit = np.where(stuck, _NOISY_TOL**2 * variance + 1e4 * floor, limit)
    small = (fall <= limit) & level & np.isfinite(ssr)
    if settings.verify:
        small &= local.curved
    minimum = small & regular & (gauss_fall <= 100 * limit)
    if (small & ~minimum).any():
        settled = (np.abs(step) <= 1e-7 * np.maximum(np.abs(theta), state.start_size)).all(axis=1)
        minimum |= small & settled & (pivot > quadratic.FLAT)
    ended = minimum | stuck | last
    if ended.any():
        polish = minimum & ~stuck
        final = np.where(polish[:, None], theta + step, theta)
        status = np.where(minimum, model.flat * Status.SINGULAR, Status.ITERATION_LIMIT)
        if stuck.any():
            causes = [~np.isfinite(ssr), model.ridge | ~level & (fall <= limit), small]
            names = [Status.NOT_FINITE, Status.SADDLE, Status.DIVERGED]
            status = np.where(stuck & ~minimum, np.select(causes, names, Status.STALLED), status)
        final = np.minimum(np.maximum(final, problem.lower), problem.upper)
        final_ssr = np.where(polish, np.maximum(ssr - fall, 0), ssr)
        out.put(state.index[ended], Outcome(final, final_ssr, status).take(ended))
        if ended.all():
            return _Plan(ended, step, fall, fall, pivot)

    # A parameter whose effect has just collapsed keeps its old scale for a while, so that the
    # damping does not let it run further out onto a plateau.
    state.scale = np.maximum(norms, state.scale / 2)
    newton = convex & state.newton & (not settings.undamped)
    pivot = np.where(newton, pivot, gauss_pivot)
    if state.damping.any():
        metric = model.metric(state.scale * ~(held | settings.project & problem.mean.linear))
        matrix = np.where(newton[:, None, None], model.newton, model.gauss)
        u, fall, _ = model.solve(matrix + state.damping[:, None, None] * metric)
        fall = 2 * fall - np.einsum("bi,bij,bj->b", u, matrix, u)
        step = model.step(u)
    elif not newton.all():
        step = model.step(np.where(newton[:, None], u, gauss_u))
        fall = np.where(newton, fall, gauss_fall)
    return _Plan(ended, step, fall, np.sqrt(floor * ssr) + 4 * EPS * ssr, pivot)


def _advance(objective: Objective, state: _State, plan: _Plan, settings: Settings) -> BoolArray:
    """Try the planned steps, keep those that help, and adapt the damping. Return which moved."""
    here = state.local
    if settings.verify:
        # Far from the answer the Hessian misleads, and costs twice as much.
        state.newton = state.newton | (plan.fall < 0.2 * here.ssr) | (plan.fall < 1e6 * plan.noise)
    curved = bool(state.newton.any())
    trial, there = _visit(objective, state.theta + plan.step, state.free, settings, curved)
    gain = here.ssr - there.ssr
    moved = np.isfinite(gain) if settings.undamped else gain >= -plan.noise
    silent = gain <= plan.noise
    if settings.undamped:
        state.rejections = ~moved * _MOST_REJECTIONS
        silent = np.abs(gain) <= plan.noise
        state.idle = state.idle + _MOST_IDLE * (np.abs(gain) <= settings.least_change)
        state.idle += silent & (plan.fall <= plan.noise**2 / here.ssr)
    else:
        state.idle = np.where(moved, (state.idle + 1) * silent, state.idle)
        state.rejections = (state.rejections + 1) * ~moved
        if state.damping.any() or not moved.all():
            _adapt(state, plan, gain / plan.fall, moved, silent)
            if settings.verify:
                state.newton |= moved & (gain < 0.02 * here.ssr)
    if moved.all():
        state.theta, state.local = trial, there
    else:
        state.theta[moved] = trial[moved]
        for mine, theirs in zip(here, there, strict=True):
            mine[moved] = theirs[moved]
    return np.asarray(moved)


def _adapt(
    state: _State, plan: _Plan, ratio: FloatArray, moved: BoolArray, silent: BoolArray
) -> None:
    """Damp less where the model predicted the gain well, and more where the step failed."""
    excellent = silent | (np.abs(ratio - 1) < 0.03)
    eased = np.where(excellent, 0.01, np.where(ratio > 0.7, 0.2, np.where(ratio > 0.25, 0.7, 2.0)))
    raised = np.fmax(state.damping * 2.0 ** (state.rejections + 1), 0.3 * plan.pivot)
    state.damping = np.where(moved, state.damping * eased, raised)
    state.damping[state.damping < 1e-3 * plan.pivot] = 0
