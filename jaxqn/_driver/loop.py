"""The state machine of a solve: told one evaluation, it chooses the next point.

It owns the counts and the limits, and is the same for every problem and method.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import PyTree
from jaxqn._algebra.vectors import Vector
from jaxqn._driver.monitor import SILENT, Monitor, empty_trace, with_trace
from jaxqn._driver.state import Solver, SolverState, checked_lanes
from jaxqn._jax.control import ALWAYS, Branch, Interpreted, Lanes, select
from jaxqn._jax.kernel import fits_kernel
from jaxqn._jax.loops import indexes, iterate, unchecked
from jaxqn._problems.constraints import Evaluate
from jaxqn._problems.evaluation import Evaluation
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._status import Status, first_of
from jaxqn._steps.protocol import Context, Stepper, Verdict
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Course, Pass, Recovery
from jaxqn.curvature._matrix import Operator

S = TypeVar("S")
D = TypeVar("D")
Fixed = tuple[Evaluate, Monitor, tuple[Array, Array, Array | None]]  # what the loop reads

# Divergence gives no cheap sign, so a check is made once in this many evaluations, which lanes count alike.
CHECK_PERIOD = 16


def start(solver: Solver, problem: Problem, x0: Vector, limits: Limits, guess: Operator | None) -> SolverState:
    x0, status = problem.term.start(x0, jnp.full((), Status.RUNNING.value, jnp.int32))
    blank = problem.blank(x0)
    problem, limits = jax.tree.map(jnp.asarray, (problem, limits))
    state = SolverState(
        solver=solver,
        status=status,
        nit=jnp.zeros((), jnp.int32),
        nfev=jnp.zeros((), jnp.int32),
        limits=limits,
        problem=problem,
        point=blank,
        trial=checked_lanes(solver.algorithm, x0.map(jnp.copy)),
        stepper=solver.stepper.start(blank, limits.max_step is not None, guess),
        criterion=solver.criterion.start(x0),
        recovery=solver.recovery and solver.recovery.start(x0, guess),
        scales=Scales(jnp.full((), 0, x0.dtype), x0.max_norm()),
        trace=None if solver.trace is None else empty_trace(solver.trace, x0.dtype),
    )
    return _limited(state)


def with_room_for(state: SolverState, aux: PyTree) -> SolverState:
    """Give the state a place for `aux`, whose shapes are not known until `fun` is traced."""
    if state.point.aux is not None or aux is None:
        return state
    zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), aux)
    return state._replace(point=state.point._replace(aux=zeros))


def reopen(state: SolverState, limits: Limits) -> SolverState:
    """Let a solve that was cut short go on. Stopping changed nothing but its status."""
    paused = jnp.isin(state.status, jnp.array([Status.MAXITER, Status.MAXFUN, Status.STOPPED], jnp.int32))
    return _limited(state._replace(status=jnp.where(paused, Status.RUNNING.value, state.status), limits=limits))


def run(
    evaluate: Evaluate,
    state: SolverState,
    monitor: Monitor = SILENT,
    *,
    one_step: bool = False,
    evaluations: Array | None = None,
) -> SolverState:
    """To the end, to the next accepted iterate, or for so many evaluations: one flat loop, with one of them a pass.

    `evaluate` and `monitor` are pytrees that hold every array that they read.
    """

    def going(fixed: Fixed, state: SolverState) -> Array:
        nit, nfev, most = fixed[2]
        is_going = state.is_running & (state.nit == nit) if one_step else state.is_running
        return is_going if most is None else is_going & (state.nfev - nfev < most)

    def one_pass(flow: Lanes, fixed: Fixed, state: SolverState, live: Array) -> SolverState:
        evaluate, monitor, _ = fixed
        evaluation = evaluate(select(live, state.trial, state.point.x))
        told = unchecked(functools.partial(_told, flow)) if has_effects else functools.partial(_told, flow)
        return monitor.after(flow, state, told(state, evaluation, live))

    fixed, start = (evaluate, monitor, (state.nit, state.nfev, evaluations)), state.trial
    objective = jax.make_jaxpr(lambda x: evaluate(x))(start)
    if has_effects := bool(objective.effects) or monitor.has_effects:
        state = Lanes().loop(functools.partial(going, fixed), functools.partial(one_pass, Lanes(), fixed), state)
    else:
        is_light, is_uneven = monitor.is_silent and fits_kernel(objective), state.solver.stepper.is_uneven
        all_at_once = one_step or monitor.shows_progress
        state = iterate(going, one_pass, fixed, state, is_light=is_light, is_uneven=is_uneven, all_at_once=all_at_once)
        if indexes(objective):
            # For `checkify` to test the indices at both ends. Without it these are dead, and are not compiled.
            jax.lax.map(lambda x: evaluate(x), jax.tree.map(lambda *ends: jnp.stack(ends), start, state.point.x))
    return state._replace(trial=checked_lanes(state.solver.algorithm, state.trial))


def ask(state: SolverState) -> Vector:
    """The point to evaluate next. For a finished state it is x, which is safe to evaluate."""
    return select(state.is_running, state.trial, state.point.x)


def tell(state: SolverState, evaluation: Evaluation) -> SolverState:
    """One pass. A finished state stays as it is."""
    return _told(Lanes(), state, evaluation, state.is_running)


def tell_running(state: SolverState, evaluation: Evaluation) -> SolverState:
    """`tell`, for one problem that has not finished."""
    return _told(Interpreted(), state, evaluation, ALWAYS)


def _told(flow: Lanes, state: SolverState, evaluation: Evaluation, live: Array) -> SolverState:
    return with_trace(state, _pass(flow, state, evaluation, live))


def _pass(flow: Lanes, state: SolverState, evaluation: Evaluation, live: Array) -> SolverState:
    """A lane that is not `live` stays as it is."""
    solver, problem, limits, before, first = state.solver, state.problem, state.limits, state.point, state.nfev == 0
    has_gtol = limits.gtol is not None
    context = Context(live, first, problem.precision(evaluation), state.scales, limits.max_step, has_gtol, problem)
    trial = problem.point(state.trial, evaluation, has_gtol)
    new, verdict, accepted, step_status = _judged(flow, state, trial, context.near(before))
    point = select(live & problem.keeps(accepted == 1, first, before, trial), trial, before)
    context = context.near(point)
    stepper, plan_status = solver.stepper.plan(new.stepper, point, context, flow)
    new, step_status = new._replace(stepper=stepper), jnp.maximum(step_status, plan_status)
    point = _on_face(flow, new, point, context._replace(live=live & (accepted == 1)))

    moved, nfev, feasible = (accepted == 1) & ~first, state.nfev + 1, context.is_feasible(point)
    now = Pass(context, limits, before, trial, point.reduced, feasible, moved, step_status, verdict, nfev)
    proposed, criterion = (
        solver.stepper.propose(new.stepper, point, context),
        solver.criterion.update(new.criterion, now),
    )
    new = new._replace(
        nit=state.nit + moved.astype(jnp.int32), nfev=nfev, point=point, trial=proposed, criterion=criterion
    )
    if solver.recovery is not None:
        new = _checked(flow, solver.recovery, new, now)

    status = solver.criterion.conclude(new.criterion, now, new.status)
    # In a finished lane these parts have not changed, so they need no select.
    old, kept = ({name: getattr(each, name) for name in ("point", "stepper", "recovery")} for each in (state, new))
    changed = _limited(new._replace(status=status, trial=problem.space.rounded(new.trial), **old))
    return select(live, changed, state)._replace(**kept)


def _judged(
    flow: Lanes, state: SolverState, trial: Point, context: Context
) -> tuple[SolverState, Verdict, Array, Array]:
    """Tell the trial to whoever proposed it."""
    recovery, point, live = state.solver.recovery, state.point, context.live
    own = context if recovery is None else context._replace(live=live & ~recovery.is_in_charge(state.recovery))
    stepper, verdict, accepted, step_status = _step(flow, state.solver.stepper, state.stepper, point, trial, own)
    if recovery is not None:
        in_charge = context._replace(live=live & ~own.live)
        recovered, stepper, also = recovery.told(state.recovery, stepper, point, trial, in_charge, flow)
        state, accepted = state._replace(recovery=recovered), accepted | also
    return state._replace(stepper=stepper), verdict, accepted, step_status


def _step(
    flow: Lanes, stepper: Stepper[S, D], state: S, point: Point[D], trial: Point[D], context: Context
) -> tuple[S, Verdict, Array, Array]:
    """Judge the trial, and go on from it or from the point. Also 1 if it was accepted, and the `StepStatus`.

    The branches only read the two points, and the driver chooses between them by the flag that
    comes out of the branches. In any other order XLA copies x and g.
    """
    judged, verdict = stepper.judge(state, point, trial, context)
    state = select(context.live, judged, state)

    def case(go: Callable[[S, Point[D], Point[D], Context], tuple[S, Array]], accepted: bool) -> Branch:
        chosen = context.live & (verdict.accepted == accepted)

        def update(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
            state, step_status = go(carry[0], point, trial, context._replace(live=chosen))
            return state, jnp.int32(accepted), step_status.astype(jnp.int32)

        return chosen, update

    unset = jnp.zeros((), jnp.int32)
    branches = case(stepper.retreat, False), case(stepper.advance, True)
    state, accepted, status = flow.cases((state, unset, unset), *branches)
    return state, verdict, accepted, status


def _on_face(flow: Lanes, state: SolverState, point: Point, context: Context) -> Point:
    """Only the stepper can tell which constraints are active, so an iterate is completed after its plan."""
    problem, estimate = state.problem, state.solver.stepper.multipliers(state.stepper)
    if estimate is None:
        return point

    def completed(point: Point) -> Point:
        point = problem.constraints.on_face(problem.term, point, estimate, context.tolerances(point), context.live)
        return problem.term.reduce(point, context.has_gtol)

    return flow.cases(point, (context.live, completed))


def _checked(flow: Lanes, recovery: Recovery, state: SolverState, now: Pass) -> SolverState:
    """If they are due, apply the tests that pass over x and g, and let the recovery set the course."""
    criterion, live, first = state.solver.criterion, now.context.live, now.context.first
    updated, is_wanted = recovery.update(state.recovery, now)
    due = first | recovery.is_in_charge(updated) | now.failed | (now.moved & is_wanted) | (now.nfev % CHECK_PERIOD == 0)
    due &= live

    def check(carry: PyTree) -> PyTree:
        scales, recovered, status, stepper, trial = carry
        scales = scales._replace(f=jnp.where(first, jnp.abs(now.point.f), scales.f))
        known = dataclasses.replace(now, context=now.context._replace(scales=scales))
        status = criterion.conclude(state.criterion, known, first_of(status, *criterion.check(state.criterion, known)))
        recovered, course = recovery.check(recovered, known, Course(due, state.point, status, stepper, trial), flow)
        return scales, recovered, course.status, course.stepper, course.trial

    carry = state.scales, select(live, updated, state.recovery), state.status, state.stepper, state.trial
    scales, recovered, status, stepper, trial = flow.cases(carry, (due, check))
    return state._replace(scales=scales, recovery=recovered, status=status, stepper=stepper, trial=trial)


def _limited(state: SolverState) -> SolverState:
    # x0 is evaluated even with maxiter=0, so that `fun` and `jac` belong to x.
    out_of_steps = (state.nit >= state.limits.maxiter) & (state.nfev > 0)
    out_of_evaluations = state.nfev >= state.limits.maxfun
    status = first_of(state.status, (out_of_steps, Status.MAXITER), (out_of_evaluations, Status.MAXFUN))
    return state._replace(status=status)
