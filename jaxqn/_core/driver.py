"""The state machine of a solve: told one evaluation, it chooses the next point.

It owns the counts, the limits and the recovery from failures, and is the same for every method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra import batches
from jaxqn._algebra.lanes import Lanes, select
from jaxqn._algebra.vector import Vector
from jaxqn._core import box, trace
from jaxqn._core.evaluation import Evaluation
from jaxqn._core.limits import Limits
from jaxqn._core.monitor import SILENT, Monitor
from jaxqn._core.state import Setup, State
from jaxqn._core.status import Status, first_of
from jaxqn._core.stopping import Pass
from jaxqn._steps.protocol import Bounds, Context, Point, Restart
from jaxqn.curvature._matrix import Matrix

Evaluate = Callable[[Vector], Evaluation]


def start(setup: Setup, x0: Vector, limits: Limits, bounds: Bounds | None, guess: Matrix | None) -> State:
    status = jnp.full((), Status.RUNNING.value, jnp.int32)
    if bounds is not None:
        valid = box.is_valid(bounds)
        x0, status = select(valid, bounds.clip(x0), x0), first_of(status, (~valid, Status.INVALID_BOUNDS))
    blank = setup.problem.blank(x0, bounds)
    inner = setup.stepper.start(setup.problem.space, blank, capped=limits.max_step is not None)
    state = State(
        status=status,
        nit=jnp.zeros((), jnp.int32),
        nfev=jnp.zeros((), jnp.int32),
        _setup=setup,
        _limits=jax.tree.map(jnp.asarray, limits),
        _bounds=bounds,
        _point=blank,
        _trial=x0.map(jnp.copy),
        _inner=inner if guess is None else setup.stepper.adopt(inner, guess),
        _watch=setup.watch.start(x0),
        _trace=None if setup.trace is None else trace.empty(setup.trace, x0.dtype),
    )
    return _limited(state)


def with_room_for(state: State, aux: Any) -> State:
    """Give the state a place for `aux`, whose shapes are not known until `fun` is traced."""
    if state._point.aux is not None or aux is None:
        return state
    zeros = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf), jnp.result_type(leaf)), aux)
    return state._replace(_point=state._point._replace(aux=zeros))


def reopen(state: State, limits: Limits) -> State:
    """Let a solve that was cut short go on. Stopping changed nothing but its status."""
    paused = jnp.isin(state.status, jnp.array([Status.MAXITER, Status.MAXFUN, Status.STOPPED], jnp.int32))
    return _limited(state._replace(status=jnp.where(paused, Status.RUNNING.value, state.status), _limits=limits))


def is_running(state: State) -> Array:
    return state.status == Status.RUNNING.value


def run(evaluate: Evaluate, state: State, monitor: Monitor = SILENT, *, one_step: bool = False) -> State:
    """The whole solve, or up to the next accepted iterate: one flat loop, with one evaluation a pass.

    `evaluate` and `monitor` are pytrees that hold every array that they read.
    """

    def going(fixed: tuple[Evaluate, Monitor, Array | None], state: State) -> Array:
        return is_running(state) & (state.nit == fixed[2]) if one_step else is_running(state)

    def one_pass(flow: Lanes, fixed: tuple[Evaluate, Monitor, Array | None], state: State, live: Array) -> State:
        evaluate, monitor, _ = fixed
        evaluation = evaluate(select(live, state._trial, state._point.x))
        return monitor.after(flow, state, _pass(flow, state, evaluation, live))

    fixed = evaluate, monitor, state.nit if one_step else None
    return batches.iterate(going, one_pass, fixed, state, all_at_once=one_step or monitor.shows_progress)


def ask(state: State) -> Vector:
    """The point to evaluate next. For a finished state it is x, which is safe to evaluate."""
    return select(is_running(state), state._trial, state._point.x)


def tell(state: State, evaluation: Evaluation) -> State:
    """One pass. A finished state stays as it is."""
    return SILENT.after(Lanes(), state, _pass(Lanes(), state, evaluation, is_running(state)))


def _pass(flow: Lanes, state: State, evaluation: Evaluation, live: Array) -> State:
    """A lane that is not `live` stays as it is."""
    problem, stepper, limits, watch = state._setup.problem, state._setup.stepper, state._limits, state._watch
    first, before = state.nfev == 0, state._point
    eps = problem.precision(evaluation)
    context = Context(live, first, eps, watch.f_start, watch.x_start, limits.max_step, limits.ctol, state._bounds)
    trial = problem.point(state._trial, evaluation, state._bounds, limits)

    inner, verdict = stepper.judge(state._inner, before, trial, context)
    inner = select(live, inner, state._inner)

    def case(go: Callable[..., tuple[Any, Array]], accepted: bool) -> tuple[Array, Callable[[Any], Any]]:
        chosen = live & (verdict.accepted == accepted)

        def update(carry: Any) -> Any:
            inner, trouble = go(carry[0], before, trial, context._replace(live=chosen))
            return inner, jnp.int32(accepted), trouble.astype(jnp.int32)

        return chosen, update

    # The cases only read the two points, and the select below waits for their answer. In any
    # other order XLA copies x and g.
    unset = jnp.zeros((), jnp.int32)
    inner, accepted, trouble = flow.cases(
        (inner, unset, unset), case(stepper.retreat, False), case(stepper.advance, True)
    )
    point = select(live & watch.keeps(accepted == 1, before, trial, context), trial, before)

    moved = (accepted == 1) & ~first
    nit, nfev = state.nit + moved.astype(jnp.int32), state.nfev + 1
    now = Pass(context, before, trial, point.reduced, context.is_feasible(point), moved, trouble, verdict, nfev)
    watch, due = watch.glance(now, limits)
    status = state.status
    if due is not None:
        watch, status, inner = _reviewed(flow, state._setup, now, point, limits, due & live, (watch, status, inner))

    status = watch.conclude(now, limits, status)
    proposed = problem.space.rounded(stepper.propose(inner, point, context))
    changed = _limited(state._replace(status=status, nit=nit, nfev=nfev, _trial=proposed, _watch=watch))
    return select(live, changed, state)._replace(_point=point, _inner=inner)


def _reviewed(flow: Lanes, setup: Setup, now: Pass, point: Point, limits: Limits, due: Array, carry: Any) -> Any:
    """If a review is due, apply the costly tests; at x0 and after a failure, restart the stepper."""
    stepper, context = setup.stepper, now.context

    def review(carry: Any) -> Any:
        watch, status, inner = carry
        watch, status, probe = watch.review(now, stepper.propose(inner, point, context) - point.x, limits, status)
        wanted = probe.failed if setup.is_warm else probe.failed | context.first
        wanted &= due & (status == Status.RUNNING.value)

        def restart(inner: Any) -> Any:
            step, scale = probe.step(now.point)
            return stepper.restart(inner, Restart(point, step, scale, wanted), context)

        return watch, status, flow.cases(inner, (wanted, restart))

    return flow.cases(carry, (due, review))


def _limited(state: State) -> State:
    # x0 is evaluated even with maxiter=0, so that `fun` and `jac` belong to x.
    out_of_steps = (state.nit >= state._limits.maxiter) & (state.nfev > 0)
    out_of_evaluations = state.nfev >= state._limits.maxfun
    status = first_of(state.status, (out_of_steps, Status.MAXITER), (out_of_evaluations, Status.MAXFUN))
    return state._replace(status=status)
