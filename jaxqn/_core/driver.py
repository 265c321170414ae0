"""The state machine of a solve: told one evaluation, it chooses the next point.

It owns the counts, the limits and the recovery from failures, and is the same for every method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra import lanes
from jaxqn._algebra.vector import Vector
from jaxqn._core import stopping
from jaxqn._core.limits import Limits
from jaxqn._core.state import Setup, State
from jaxqn._core.status import Status, first_of
from jaxqn._steps.protocol import Context, Point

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


def run(evaluate: Evaluate, state: State) -> State:
    """The whole solve: one flat loop, with one evaluation a pass."""
    return lanes.repeat(is_running, lambda s, live: tell(s, evaluate(s._trial), live), state)


def step(evaluate: Evaluate, state: State) -> State:
    """The same loop, up to the next accepted iterate."""
    return lanes.repeat(
        lambda s: is_running(s) & (s.nit == state.nit), lambda s, live: tell(s, evaluate(s._trial), live), state
    )


def tell(state: State, trial: Point, live: Array) -> State:
    """One pass. A caller that has a lane that is not `live` must discard that lane's answer."""
    space, stepper, limits = state._setup.space, state._setup.stepper, state._limits
    eps = max(space.eps, float(jnp.finfo(trial.f.dtype).eps))
    context = Context(live, eps, state._watch.f_start, limits.max_step)
    trial = trial._replace(f=trial.f.astype(space.dtype))

    inner, verdict = stepper.judge(state._inner, state._point, trial, context)
    first = state.nfev == 0
    moved = verdict.accepted & ~first

    # The branches only read the two points. Passing x and g through them would make XLA copy both twice.
    def advance(inner: Any) -> Any:
        return stepper.advance(inner, state._point, trial, moved & live, context)

    inner = lanes.when(verdict.accepted & live, advance, inner)
    point = lanes.select(verdict.accepted, trial, state._point)

    nit = state.nit + moved.astype(jnp.int32)
    now = stopping.Pass(first, moved, verdict.failed | stepper.is_stuck(inner), verdict, state.fun, nit, eps)
    watch, due = stopping.glance(state._watch, point, now, limits)

    def review(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        watch, status, inner = carry
        next_step = stepper.propose(inner, point) - point.x
        watch, status, probe = stopping.review(watch, point, next_step, now, limits, status)
        restarted = stepper.restart(inner, point, probe.step, probe.scale, context)
        return watch, status, lanes.select(probe.wanted, restarted, inner)

    watch, status, inner = lanes.when(due & live, review, (watch, state.status, inner))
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
