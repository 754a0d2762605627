"""The solver loop: damped Gauss-Newton steps, then Newton steps, for a whole batch at once.

Each pass builds two quadratic models for every unfinished problem, retires those that have
ended, and tries one Levenberg-Marquardt step on the rest.

A minimum is verified when the Hessian is positive definite and the Newton step is below `tol`
standard errors, or below rounding. That alone also holds far out on a plateau, so in addition
either the Gauss-Newton step must be small too, or the Newton step must be tiny beside the
parameters themselves (the case of a true minimum with a singular Jacobian). The last small
step is then taken, which squares the error.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from nljack._common import EPS, BoolArray, FloatArray, IntArray, every, some
from nljack._engine import quadratic
from nljack._engine.problem import Local, Problem, gradient_and_norms

# When no step helps any more, a Newton step below this many standard errors still counts as
# convergence: a user's function may carry noise of its own, from an ODE solver say.
_NOISY_TOL = 1e-3
_MOST_REJECTIONS = 10
_MOST_IDLE = 6
# Newton steps take over once a step is predicted to gain less than this many residual variances.
_NEAR = 0.5
# What the damping is multiplied by, between these ratios of the actual gain to the predicted one.
_RATIOS, _EASING = np.array([0.25, 0.7, 0.97, 1.03]), np.array([2.0, 0.7, 0.2, 0.01, 0.2])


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
    damping: float = 0.0  # to begin with
    near: bool = False  # begin with Newton steps
    verify: bool = True  # False: first derivatives only, so a saddle can pass for a minimum
    project: bool = False  # solve for the linear parameters exactly at every trial point
    undamped: bool = False  # plain Gauss-Newton: take every step
    least_change: float = -1.0  # give up when steps change the sum of squares by no more than this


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
    """The unfinished problems; the first axis of every field runs over them.

    In memory that axis is the innermost, so that NumPy's loops are long ones.
    """

    index: IntArray
    theta: FloatArray
    start: FloatArray
    fixed: BoolArray
    scale: FloatArray  # of each parameter, for damping
    damping: FloatArray
    near: BoolArray  # close enough for the Hessian to be worth its cost
    rejections: IntArray
    idle: IntArray  # steps in a row that gained only rounding
    local: Local

    def take(self, keep: IntArray) -> "_State":
        *arrays, local = (getattr(self, f.name) for f in fields(self))
        return _State(*_taken(arrays, keep), Local._make(_taken(local, keep)))  # type: ignore[call-arg]


def _taken(arrays: Iterable[Any], keep: IntArray) -> list[Any]:
    return [a.T.take(keep, axis=-1).T for a in arrays]


class _Plan(NamedTuple):
    """The step that each problem would take next."""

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
    outcome = Outcome(np.array(start), np.full(size, np.inf), np.zeros(size, dtype=np.intp))
    if not size:
        return outcome
    fixed = np.logical_not(free, out=np.empty(start.shape, dtype=bool, order="F"))
    with np.errstate(all="ignore"):
        theta, local = _visit(objective, start, fixed, settings, settings.near)
        theta, counter = np.array(theta, order="F"), np.zeros(size, dtype=np.intp)
        state = _State(
            index=np.arange(size),
            theta=theta,
            start=theta,
            fixed=fixed,
            scale=np.zeros_like(theta),
            damping=np.full(size, settings.damping),
            near=np.full(size, settings.near),
            rejections=counter,
            idle=counter,
            local=local,
        )
        if trace:
            trace(theta[0], local.ssr[0])
        for iteration in range(settings.maxiter + 1):
            ended, plan = _plan(problem, state, settings, iteration == settings.maxiter, outcome)
            if plan is None:
                break
            if some(ended):
                keep = np.flatnonzero(~ended)
                objective, state = objective.take(keep), state.take(keep)
                plan = _Plan._make(_taken(plan, keep))
            moved = _advance(objective, state, plan, settings)
            if trace and moved[0]:
                trace(state.theta[0], state.local.ssr[0])
    if trace:
        trace(outcome.theta[0], outcome.ssr[0])
    return outcome


def _visit(
    objective: Any, theta: FloatArray, fixed: BoolArray, settings: Settings, curved: bool
) -> tuple[FloatArray, Local]:
    theta = objective.problem.clip(theta)
    if settings.project:
        theta = objective.project(theta, ~fixed)[0]
    return theta, objective.local(theta, 2 if curved else 1, settings.careful)


def rounding_floor(problem: Problem, theta: FloatArray, norms: FloatArray) -> FloatArray:
    """Return the sum of squares that rounding the response and the parameters can cause."""
    size = problem.response_size
    moved = np.square(theta * norms).sum(axis=1)
    # Capped, or huge parameters that cancel each other would excuse any step.
    return np.asarray(16 * EPS**2 * (size + np.minimum(moved, 1e14 * size or np.inf)))


def _plan(
    problem: Problem, state: _State, settings: Settings, last: bool, out: Outcome
) -> tuple[BoolArray, _Plan | None]:
    """Record the problems that have ended, and choose a step for the others, if there are any."""
    local, theta, ssr, held = state.local, state.theta, state.local.ssr, state.fixed
    gradient, norms = gradient_and_norms(local, settings.careful)
    if problem.bounded:
        held = held | np.where(gradient > 0, theta >= problem.upper, theta <= problem.lower)
    if settings.careful:
        model = quadratic.from_triangle(local, held, problem.rank_tolerance)
    else:
        model = quadratic.from_gram(local, held)
    floor, variance = rounding_floor(problem, theta, norms), ssr / problem.nobs
    limit = settings.tol**2 * variance + floor
    stuck = (state.rejections >= _MOST_REJECTIONS) | (state.idle >= _MOST_IDLE)

    matrix = model.newton
    u, fall, pivot = gauss = model.solve(matrix)
    convex = level = regular = pivot > model.safe
    if some(local.curved) and (settings.undamped or not every(convex & (fall > limit) & ~stuck)):
        if settings.careful and not (every(convex) or settings.undamped):
            model, barely = quadratic.leave_ridges(model, ~convex, ssr)
            level = convex | barely
        gauss = model.solve(model.gauss)
        regular = gauss[2] > model.safe
        if not every(convex):
            matrix = np.where(convex[:, None, None], matrix, model.gauss)
            u = np.where(convex[:, None], u, gauss[0])
            fall, pivot = np.where(convex, fall, gauss[1]), np.where(convex, pivot, gauss[2])
    step = model.step(u)

    stuck |= ~(np.isfinite(ssr + fall) & (convex | regular))
    if some(stuck) and not problem.mean.expression.switches:
        limit = np.where(stuck, _NOISY_TOL**2 * variance + 1e4 * floor, limit)
    small = fall <= limit
    ended = stuck | last
    if some(small) or some(ended):
        small &= level & np.isfinite(ssr) & (local.curved | (not settings.verify))
        minimum = small & regular & (gauss[1] <= 100 * limit)
        if some(small & ~minimum):
            settled = np.abs(step) <= 1e-5 * np.maximum(np.abs(theta), np.abs(state.start))
            minimum |= small & convex & settled.all(axis=1) & (pivot > quadratic.FLAT)
        status = np.where(minimum, model.flat * Status.SINGULAR.value, Status.ITERATION_LIMIT.value)
        if some(stuck):
            causes = [~np.isfinite(ssr), model.ridge | ~level & (fall <= limit), small]
            names = [Status.NOT_FINITE, Status.SADDLE, Status.DIVERGED]
            status = np.where(stuck & ~minimum, np.select(causes, names, Status.STALLED), status)
        ended |= minimum
        polish, which = minimum & ~stuck, np.flatnonzero(ended)
        final = problem.clip(np.where(polish[:, None], theta + step, theta))
        final_ssr = np.where(polish, np.maximum(ssr - fall, 0), ssr)
        out.put(state.index[which], Outcome._make(_taken((final, final_ssr, status), which)))
        if len(which) == len(ended):
            return ended, None

    # A parameter whose effect has just collapsed keeps its old scale for a while, so that the
    # damping does not let it run further out onto a plateau.
    state.scale = np.maximum(norms, state.scale / 2)
    if settings.undamped:
        step, fall = model.step(gauss[0]), gauss[1]
    elif some(state.damping):
        metric = model.metric(state.scale * ~(held | settings.project & problem.mean.linear))
        metric *= state.damping[:, None, None]
        u, fall, _ = model.solve(matrix + metric)
        step, fall = model.step(u), fall + np.einsum("bi,bij,bj->b", u, metric, u)
    return ended, _Plan(step, fall, np.sqrt(floor * ssr) + 4 * EPS * ssr, pivot)


def _advance(objective: Objective, state: _State, plan: _Plan, settings: Settings) -> BoolArray:
    """Try the planned steps, keep those that help, and adapt the damping. Return which moved."""
    here = state.local
    # Far from the answer the Hessian misleads, and it doubles the cost of a pass.
    state.near |= plan.fall < _NEAR / objective.problem.nobs * here.ssr + 1e6 * plan.noise
    curved = settings.verify and 3 * int(np.count_nonzero(state.near)) >= len(state.near)
    trial, there = _visit(objective, state.theta + plan.step, state.fixed, settings, curved)
    gain = here.ssr - there.ssr
    moved = np.isfinite(gain) if settings.undamped else gain >= -plan.noise
    silent = gain <= plan.noise
    if settings.undamped:
        state.rejections = ~moved * _MOST_REJECTIONS
        state.idle = state.idle + _MOST_IDLE * (np.abs(gain) <= settings.least_change)
        state.idle += plan.fall <= plan.noise**2 / here.ssr
    else:
        trifle = gain <= settings.least_change
        state.idle = np.where(moved, (state.idle + 1 + trifle) * (silent | trifle), state.idle)
        state.rejections = (state.rejections + 1) * ~moved
        if some(state.damping) or some(state.rejections):
            _adapt(state, plan, gain / plan.fall, moved, silent)
            state.near |= moved & (gain < 0.02 * here.ssr)
    if not every(moved):
        back = np.flatnonzero(~moved)
        for new, old in zip((trial, *there), (state.theta, *here), strict=True):
            new[back] = old[back]
    state.theta, state.local = trial, there
    return np.asarray(moved)


def _adapt(
    state: _State, plan: _Plan, ratio: FloatArray, moved: BoolArray, silent: BoolArray
) -> None:
    """Damp less where the model predicted the gain well, and more where the step failed."""
    eased = np.where(silent, 0.01, _EASING[np.searchsorted(_RATIOS, ratio)])
    raised = np.fmax(state.damping * 2.0 ** (state.rejections + 1), 0.3 * plan.pivot)
    damping = np.where(moved, state.damping * eased, raised)
    state.damping = damping * ~(damping < 1e-3 * plan.pivot)
