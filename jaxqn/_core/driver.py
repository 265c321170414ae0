"""The state machine of a solve: told one evaluation, it chooses the next point.

It owns the counts, the limits and the recovery from failures, and is the same for every method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import Lanes, per_batching, select
from jaxqn._algebra.vector import Vector
from jaxqn._core import stopping
from jaxqn._core.limits import Limits
from jaxqn._core.state import Setup, State
from jaxqn._core.status import Status, first_of
from jaxqn._steps.protocol import Context, Point, Restart

Evaluate = Callable[[Vector], Point]


def start(setup: Setup, x0: Vector, limits: Limits) -> State:
    limits = jax.tree.map(jnp.asarray, limits)
    unknown = [jnp.full((), jnp.inf, x0.dtype) for _ in range(2)]
    state = State(
        status=jnp.full((), Status.RUNNING.value, jnp.int32),
        nit=jnp.zeros((), jnp.int32),
        nfev=jnp.zeros((), jnp.int32),
        _setup=setup,
        _limits=limits,
        _point=Point(x0, unknown[0], x0.zeros_like(), unknown[1], None),
        _trial=x0.map(jnp.copy),
        _inner=setup.stepper.start(setup.space, x0, capped=limits.max_step is not None),
        _watch=stopping.Watch.start(x0),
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


def run(evaluate: Evaluate, state: State, *, one_step: bool = False) -> State:
    """The whole solve, or up to the next accepted iterate: one flat loop, with one evaluation a pass.

    `evaluate` is a pytree that holds every array that it reads.
    """

    def loop(flow: Lanes, evaluate: Evaluate, start: State) -> State:
        def going(state: State) -> Array:
            return is_running(state) & (state.nit == start.nit) if one_step else is_running(state)

        def one_pass(state: State, live: Array) -> State:
            return _pass(flow, state, evaluate(select(live, state._trial, state._point.x)), live)

        return flow.repeat(going, one_pass, start)

    return per_batching(loop, evaluate, state)


def ask(state: State) -> Vector:
    """The point to evaluate next. For a finished state it is x, which is safe to evaluate."""
    return select(is_running(state), state._trial, state._point.x)


def tell(state: State, trial: Point) -> State:
    """One pass. A finished state stays as it is."""
    flow, running = Lanes(), is_running(state)
    return flow.branch(running, lambda state: _pass(flow, state, trial, running), None, state)


def _pass(flow: Lanes, state: State, trial: Point, live: Array) -> State:
    """The caller discards the answer of a lane that is not `live`."""
    space, stepper, limits = state._setup.space, state._setup.stepper, state._limits
    eps = max(space.eps, float(jnp.finfo(trial.f.dtype).eps))
    first = state.nfev == 0
    context = Context(live, first, eps, state._watch.f_start, limits.max_step)
    trial = trial._replace(f=trial.f.astype(space.dtype))

    inner, verdict = stepper.judge(state._inner, state._point, trial, context)

    def move(go: Callable[..., tuple[Any, Array]], accepted: bool) -> Callable[[Any], Any]:
        def branch(carry: Any) -> Any:
            mine = context._replace(live=live & (verdict.accepted == accepted))
            inner, failed = go(carry[0], state._point, trial, mine)
            return inner, jnp.int32(accepted), failed.astype(jnp.int32)

        return branch

    # The branches only read the two points, and the select below waits for their answer. In any
    # other order XLA copies x and g.
    unset = jnp.zeros((), jnp.int32)
    inner, accepted, failed = flow.branch(
        verdict.accepted, move(stepper.advance, True), move(stepper.retreat, False), (inner, unset, unset)
    )
    point = select(accepted == 1, trial, state._point)

    moved = (accepted == 1) & ~first
    nit = state.nit + moved.astype(jnp.int32)
    now = stopping.Pass(first, moved, failed == 1, verdict, state.fun, nit, eps)
    watch, due = stopping.glance(state._watch, point, now, limits)

    def review(carry: Any) -> Any:
        watch, status, inner = carry
        next_step = stepper.propose(inner, point) - point.x
        watch, status, probe = stopping.review(watch, point, next_step, now, limits, status)

        wanted = probe.wanted & due & live & (status == Status.RUNNING.value)

        def restart(inner: Any) -> Any:
            return stepper.restart(inner, Restart(point, *probe.step(point), wanted), context)

        return watch, status, flow.branch(wanted, restart, None, inner)

    watch, status, inner = flow.branch(due & live, review, None, (watch, state.status, inner))
    state = state._replace(
        status=stopping.conclude(watch, point, now, limits, status),
        nit=nit,
        nfev=state.nfev + 1,
        _point=point,
        _trial=space.rounded(stepper.propose(inner, point)),
        _inner=inner,
        _watch=watch,
    )
    return _limited(state)


def _limited(state: State) -> State:
    # x0 is evaluated even with maxiter=0, so that `fun` and `jac` belong to x.
    out_of_steps = (state.nit >= state._limits.maxiter) & (state.nfev > 0)
    out_of_evaluations = state.nfev >= state._limits.maxfun
    status = first_of(state.status, (out_of_steps, Status.MAXITER), (out_of_evaluations, Status.MAXFUN))
    return state._replace(status=status)
