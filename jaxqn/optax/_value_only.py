"""The transformation whose Wolfe search runs across calls, one trial in each."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.lanes import Lanes, select
from jaxqn._algebra.record import Record
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import epsilon, is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._methods.base import Method
from jaxqn._searches.noise import Noise
from jaxqn._searches.wolfe import Bracket
from jaxqn.optax import _inputs
from jaxqn.optax._compass import Compass, Memory, point_at
from jaxqn.optax._progress import Progress, turn
from jaxqn.optax._stored import Stored, load, nothing, store, store_fresh

ADVICE = "If the loop cannot pass the loss, as `TrainState.apply_gradients` cannot, use `linesearch=None` in `lbfgs`."


class ValueOnlyState(NamedTuple):
    count: Array  # type: ignore[assignment]
    best_value: Array
    best_params: PyTree
    memory: Stored


class Kept(Record):
    memory: Memory
    progress: Progress
    direction: Vector
    search: Bracket

    @staticmethod
    def empty(compass: Compass, x: Vector) -> "Kept":
        return Kept(compass.empty(x), Progress.start(x), x.zeros_like(), Bracket.idle(x.dtype, capped=False))


def across_calls(method: Method) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> ValueOnlyState:
        count, space = jnp.zeros((), jnp.int32), _inputs.space_of(params)
        if space is None:
            return ValueOnlyState(count, jnp.full((), jnp.inf, float), params, nothing())
        x = space.vector(params, "`params`")
        best = space.tree(x.map(jnp.copy), with_fixed=False)
        stored = store_fresh(Kept.empty(Compass.of(method, space), x))
        return ValueOnlyState(count, jnp.full((), jnp.inf, space.dtype), best, stored)

    def update(
        updates: PyTree, state: ValueOnlyState, params: PyTree = None, *, value: Any = None, **extra_args: Any
    ) -> tuple[PyTree, ValueOnlyState]:
        count, space = optax.safe_increment(state.count), _inputs.space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        _inputs.require(ADVICE, value=value)
        value = _inputs.scalar(value, "`value`")
        eps, f = max(space.eps, epsilon(value)), value.astype(space.dtype)
        arrays = space.arrays(params, "`params`")
        x, g = space.pack(arrays), space.vector(updates, "`updates`")
        stored, step = _pass(Compass.of(method, space), eps, state.memory, x, f, g)

        is_best = jnp.isfinite(f) & (f <= state.best_value)
        pairs = zip(arrays, space.arrays(state.best_params, "The state's `best_params`"), strict=True)
        best = space.skeleton.fill([jnp.where(is_best, new, old) for new, old in pairs], with_fixed=False)
        state = ValueOnlyState(count, jnp.where(is_best, f, state.best_value), best, stored)
        return space.tree(step, with_fixed=False), state

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _pass(compass: Compass, eps: float, stored: Stored, x: Vector, f: Array, g: Vector) -> tuple[Stored, Vector]:
    """Judge the trial x, and give the step from it to the next one."""
    kept, trial = load(stored, Kept.empty(compass, x)), point_at(x, f, g)
    last, search = kept.memory.last, kept.search

    # The search is told of the step that was made, which need not be the one that it asked for.
    s = x - last.x
    t = last.g.dot(s) / kept.memory.slope
    search = search._replace(step=jnp.where(is_positive(t), t, search.step))
    slope = jnp.where(is_positive(t), g.dot(s) / t, g.dot(kept.direction))

    noise = Noise.of(last.f, kept.progress.f_start, eps)
    # A search that returns to its best step takes it on trust, but the caller may have gone elsewhere.
    astray = search.is_returning & ~((f < last.f) & jnp.isfinite(slope))
    accepted = (kept.memory.slope == 0) | (compass.wolfe.accepts(search, f - last.f, slope, noise) & ~astray)
    refined, failed = compass.wolfe.refine(search, f - last.f, slope, noise)
    ended = accepted | failed | astray | ~jnp.isfinite(refined.step)
    search = select(accepted, search, refined)

    def next_search(kept: Kept) -> Kept:
        progress = kept.progress._replace(noise=search.noise, failed=~accepted)
        point = select(accepted, trial, last)
        memory, progress, direction = turn(compass, kept.memory, progress, point, eps, ended)
        return Kept(memory, progress, direction, Bracket.start(memory.slope, None, search.noise))

    kept = Lanes().branch(ended, next_search, None, kept._replace(search=search))
    step = (kept.memory.last.x - x) + kept.search.step * kept.direction
    # No later step could bring a parameter back from infinity.
    return store(kept), where(compass.space.rounded(x + step).map(jnp.isfinite), step, 0)
