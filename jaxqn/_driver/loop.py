"""The state machine of a solve: told one evaluation, it chooses the next point.

It owns the counts and the limits, and is the same for every problem and method.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import PyTree, Record, static, typed
from jaxqn._algebra.vectors import Vector
from jaxqn._driver.state import Solver, SolverState, checked_lanes
from jaxqn._driver.watching import Monitor, empty_trace, with_trace
from jaxqn._jax.control import Body, Lanes, iterate, select, unchecked
from jaxqn._jax.tracing import equations, is_light, of_the_solver
from jaxqn._problems.constraints import brief, is_better
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Evaluation, Problem
from jaxqn._status import RUNNING, Limits, Status, first_of, status_of
from jaxqn._steps.protocol import Context, Pass
from jaxqn._stopping.rules import SecondOrder
from jaxqn.curvature._matrix import Operator

Evaluate = Callable[[Vector], Evaluation]
Constants = tuple[Evaluate, Monitor, tuple[Array, Array, Array | None]]  # what the loop reads


def start(solver: Solver, problem: Problem, x0: Vector, limits: Limits, guess: Operator | None) -> SolverState:
    is_valid = problem.box.is_valid() if problem.box.is_given else jnp.array(True)
    x0 = select(is_valid, problem.box.clip(x0), x0)
    blank, (problem, limits) = problem.blank(x0), jax.tree.map(jnp.asarray, (problem, limits))
    status, trial = status_of((~is_valid, Status.INVALID_BOUNDS)), checked_lanes(solver, problem, x0.map(jnp.copy))
    parts = solver.stepper.start(blank, guess), solver.rule.start(x0, guess), Scales(0.0, x0.max_norm())
    trace = None if solver.trace is None else empty_trace(solver.trace, x0.dtype)
    best = blank.constraints and jax.tree.map(jnp.copy, brief(blank))
    return _limited(typed(SolverState(solver, status, limits, problem, blank, trial, *parts, trace, best), x0.dtype))


def with_room_for(state: SolverState, aux: PyTree) -> SolverState:
    """Give the state a place for `aux`, whose shapes are not known until `fun` is traced."""
    if state.point.aux is not None or aux is None:
        return state
    zeros = functools.partial(jax.tree.map, lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), aux)
    point, best = (each and each._replace(aux=zeros()) for each in (state.point, state.best))
    return state._replace(point=point, best=best)


def reopen(state: SolverState) -> SolverState:
    """Let a solve that was cut short go on. Stopping changed nothing but its status."""
    paused = jnp.isin(state.status, jnp.array([Status.MAXITER, Status.MAXFUN, Status.STOPPED], jnp.int32))
    return _limited(state._replace(status=jnp.where(paused, RUNNING, state.status)))


def untold(state: SolverState) -> SolverState:
    """Without the trial of a search or a check that another release began."""
    return state._replace(trial=select(state.is_running & (state.passes == 0), state.point.x, state.trial))


def run(
    evaluate: Evaluate, state: SolverState, monitor: Monitor, *, one_step: bool = False, evaluations: Any = None
) -> SolverState:
    """To the end, to the next accepted iterate, or for so many evaluations: one flat loop, with one of them a pass.

    `evaluate` and `monitor` are pytrees that hold every array that they read.
    """

    def going(fixed: Constants, state: SolverState) -> Array:
        nit, nfev, most = fixed[2]
        is_going = state.is_running & (state.nit == nit) if one_step else state.is_running
        return is_going if most is None else is_going & (state.nfev - nfev < most)

    def step(flow: Lanes, fixed: Constants, state: SolverState, live: Array) -> tuple[SolverState, Event]:
        evaluation = fixed[0](select(live, state.trial, state.point.x))
        state, event = hidden(functools.partial(_stepped, flow))(state, evaluation, live)
        return state, event._replace(is_routine=event.is_routine & going(fixed, _limited(state)))

    def rest(flow: Lanes, fixed: Constants, state: SolverState, event: Event, live: Array) -> SolverState:
        state = hidden(functools.partial(_checked, flow))(state, event, live)
        return fixed[1].after(flow, event.before, event.moved, state)

    fixed, start = (evaluate, monitor, (state.nit, state.nfev, evaluations)), state.trial
    objective = jax.make_jaxpr(lambda x: evaluate(x))(start)
    has_effects, body = bool(objective.effects) or monitor.has_effects, Body(going, step, rest)
    hidden: Any = unchecked if has_effects else lambda function: function
    if has_effects:
        state = body.flat(Lanes(), fixed, state)
    else:
        # The inner loops of a sparse step are so uneven that its lanes, like light ones, are best run in turn.
        light = monitor.is_silent and (state.problem.is_sparse or is_light(objective))
        is_uneven = state.solver.stepper.is_uneven
        all_at_once = one_step or monitor.shows_progress
        state = iterate(body, fixed, state, is_light=light, is_uneven=is_uneven, all_at_once=all_at_once)
        if any(e.primitive.name.startswith(("gather", "scatter", "dynamic_")) for e in equations(objective)):
            # For `checkify` to test the indices at both ends. Without it these are dead, and are not compiled.
            jax.lax.map(lambda x: evaluate(x), jax.tree.map(lambda *ends: jnp.stack(ends), start, state.point.x))
    return state._replace(trial=checked_lanes(state.solver, state.problem, state.trial))


def tell(state: SolverState, evaluation: Evaluation) -> SolverState:
    """One pass. A finished state stays as it is.

    A search or a check that another release began starts again from x, so its last trial is only counted.
    """
    is_stale = state.is_running & (state.passes == 0) & ((state.trial - state.point.x).max_norm() > 0)
    new = one_pass(Lanes(), state, evaluation, state.is_running & ~is_stale)
    return _limited(new._replace(nfev=new.nfev + is_stale, trial=select(is_stale, new.point.x, new.trial)))


def one_pass(flow: Lanes, state: SolverState, evaluation: Evaluation, live: Array) -> SolverState:
    """A lane that is not `live` stays as it is."""
    return _checked(flow, *_stepped(flow, state, evaluation, live), live)


class Event(Record):
    """What the first part of a pass leaves for the second: the rest of a `Pass`, and the rule's own signs."""

    eps: float = static()
    before: Point
    trial: Point
    moved: Array
    status: Array
    signs: Any
    is_routine: Array  # the second part has nothing to do

    def since(self, start: SolverState) -> "Event":
        """Spares routine passes some copies. The rule reads both points only in a pass that follows none of those."""
        return self._replace(before=start.point, trial=self.trial._replace(x=start.trial))


@of_the_solver
def _stepped(flow: Lanes, state: SolverState, evaluation: Evaluation, live: Array) -> tuple[SolverState, Event]:
    """The stepper's part of a pass, and those tests of the rule that are cheap."""
    if (is_off := evaluation.is_off_pattern) is not None:  # the trial stays, for a new detection
        state = state._replace(status=jnp.where(live & is_off, Status.WRONG_SPARSITY.value, state.status))
        live &= ~is_off
    (stepper, rule), problem, before = (state.solver.stepper, state.solver.rule), state.problem, state.point
    trial = problem.point(state.trial, evaluation, before, state.scales, state.limits.gtol is not None)
    first, is_new = state.passes == 0, state.nfev == 0
    scales = state.scales._replace(f=jnp.where(is_new, abs(trial.f), state.scales.f))
    best = state.best and select(live & trial.is_finite & is_better(trial, state.best), brief(trial), state.best)
    context = Context(flow, live, first, problem.precision(evaluation), scales, state.limits, problem, best)
    own = context._replace(live=live & ~state.rule.is_probing) if isinstance(rule, SecondOrder) else context
    stepped, accepted, status = stepper.update(state.stepper, problem.shown(before), problem.shown(trial), own)
    keeps = stepper.keeps(state.stepper, stepped, accepted, own)
    stepped, point, planned = stepper.plan(stepped, select(keeps, trial, before), accepted, own)
    if best is not None:  # only now has an iterate its multipliers
        best = select(accepted & (point.x - best.x).equals(0).min(), brief(point), best)
    moved, status = accepted & ~first, jnp.maximum(status, planned)
    now = Pass(context, before, trial, point, moved, status, state.nfev + 1, state.passes + 1)
    ruled, status, signs = rule.update(state.rule, stepped, now)
    counts = {"nit": state.nit + moved, "nfev": now.nfev, "passes": now.passes}
    proposal = problem.space.rounded(stepper.propose(stepped, point, context))
    new = select(live, state._replace(status=status, trial=proposal, scales=scales, **counts), state)
    # In a finished lane these four have not changed, so they need no select.
    new = new._replace(point=point, stepper=stepped, rule=ruled, best=best)
    new = with_trace(before, now.moved | (live & is_new), new)
    is_routine = jnp.array(True) if signs is None else ~signs.is_due
    return new, Event(context.eps, before, trial, now.moved, now.status, signs, is_routine)


@of_the_solver
def _checked(flow: Lanes, state: SolverState, event: Event, live: Array) -> SolverState:
    """The check of success, if it is due; and the limits."""
    if isinstance(rule := state.solver.rule, SecondOrder):
        live = live if state.problem.pattern is None else live & (state.status != Status.WRONG_SPARSITY.value)
        known = state.scales, state.limits, state.problem, state.best
        context = Context(flow, live, state.passes == 1, event.eps, *known)
        points = event.before, event.trial, state.point
        now = Pass(context, *points, event.moved, event.status, state.nfev, state.passes)
        ruled, stepped, proposal, verdict = rule.check(state.rule, state.stepper, state.trial, event.signs, now)
        status = jnp.where(state.is_running | (verdict == Status.NONFINITE_START.value), verdict, state.status)
        state = state._replace(status=status, trial=state.problem.space.rounded(proposal), rule=ruled, stepper=stepped)
    return _limited(state)


def _limited(state: SolverState) -> SolverState:
    # x0 is evaluated even with maxiter=0, so that `fun` and `jac` belong to x.
    out_of_steps = (state.nit >= state.limits.maxiter) & (state.nfev > 0)
    out_of_evaluations = state.nfev >= state.limits.maxfun
    status = first_of(state.status, (out_of_steps, Status.MAXITER), (out_of_evaluations, Status.MAXFUN))
    return state._replace(status=status)
