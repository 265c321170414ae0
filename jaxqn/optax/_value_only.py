"""The transformation whose Wolfe search runs across calls, one trial in each."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.record import Record, stored_as
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import epsilon, is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._flow.lanes import Lanes, select
from jaxqn._searches.noise import Noise
from jaxqn._searches.wolfe import Bracket
from jaxqn._steps.model import Model
from jaxqn.optax import _inputs
from jaxqn.optax._directions import Memory, point_at
from jaxqn.optax._inputs import ModelOf
from jaxqn.optax._progress import Progress, next_direction
from jaxqn.optax._stored import Stored, load, nothing, store, store_fresh

ADVICE = "If the loop cannot pass the loss, as `TrainState.apply_gradients` cannot, use `linesearch=None` in `lbfgs`."


class ValueOnlyState(NamedTuple):
    count: Array  # type: ignore[assignment]
    best_value: Array
    best_params: PyTree
    memory: Stored


class ValueOnlyMemory(Record):
    memory: Memory = stored_as(None)
    progress: Progress
    direction: Vector
    search: Bracket

    @staticmethod
    def empty(model: Model, x: Vector) -> "ValueOnlyMemory":
        return ValueOnlyMemory(
            Memory.empty(model, x), Progress.start(x), x.zeros_like(), Bracket.idle(x.dtype, capped=False)
        )


def across_calls(model_of: ModelOf) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> ValueOnlyState:
        count, space = jnp.zeros((), jnp.int32), _inputs.space_of(params)
        if space is None:
            return ValueOnlyState(count, jnp.full((), jnp.inf, float), params, nothing())
        x = space.vector(params, "`params`")
        best = space.tree(x.map(jnp.copy), with_fixed=False)
        stored = store_fresh(ValueOnlyMemory.empty(model_of(space), x))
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
        stored, step = _pass(model_of(space), eps, state.memory, x, f, g)

        is_best = jnp.isfinite(f) & (f <= state.best_value)
        pairs = zip(arrays, space.arrays(state.best_params, "The state's `best_params`"), strict=True)
        best = space.skeleton.fill([jnp.where(is_best, new, old) for new, old in pairs], with_fixed=False)
        state = ValueOnlyState(count, jnp.where(is_best, f, state.best_value), best, stored)
        return space.tree(step, with_fixed=False), state

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _pass(model: Model, eps: float, stored: Stored, x: Vector, f: Array, g: Vector) -> tuple[Stored, Vector]:
    """Judge the trial x, and give the step from it to the next one."""
    saved, trial = load(stored, ValueOnlyMemory.empty(model, x)), point_at(x, f, g)
    last, search = saved.memory.last, saved.search

    # The search is told of the step that was made, which need not be the one that it asked for.
    s = x - last.x
    t = last.g.dot(s) / saved.memory.slope
    search = search._replace(step=jnp.where(is_positive(t), t, search.step))
    slope = jnp.where(is_positive(t), g.dot(s) / t, g.dot(saved.direction))

    noise = Noise.of(last.f, saved.progress.f_start, eps)
    # A search that returns to its best step takes it on trust, but the caller may have gone elsewhere.
    is_elsewhere = search.is_returning & ~((f < last.f) & jnp.isfinite(slope))
    accepted = (saved.memory.slope == 0) | (model.wolfe.accepts(search, f - last.f, slope, noise) & ~is_elsewhere)
    refined, failed = model.wolfe.refine(search, f - last.f, slope, noise)
    ended = accepted | failed | is_elsewhere | ~jnp.isfinite(refined.step)
    search = select(accepted, search, refined)

    def next_search(saved: ValueOnlyMemory) -> ValueOnlyMemory:
        progress = saved.progress._replace(noise=search.noise, failed=~accepted)
        point = select(accepted, trial, last)
        memory, progress, direction = next_direction(model, saved.memory, progress, point, eps, ended)
        return ValueOnlyMemory(memory, progress, direction, Bracket.start(memory.slope, None, search.noise))

    saved = Lanes().cases(saved._replace(search=search), (ended, next_search))
    step = (saved.memory.last.x - x) + saved.search.step * saved.direction
    # No later step could bring a parameter back from infinity.
    return store(saved), where(model.space.rounded(x + step).map(jnp.isfinite), step, 0)
