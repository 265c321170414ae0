"""The transformations with a Wolfe search: a whole one in each call, or one trial in each."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.matrices import epsilon, is_positive
from jaxqn._algebra.pytrees import PyTree, Record, stored_as
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Lanes, Solo, after, select
from jaxqn._steps.protocol import Model
from jaxqn._steps.wolfe import Bracket, Noise, Wolfe
from jaxqn.optax._directions import Memory, Progress, next_direction, point_at
from jaxqn.optax._stored import ModelOf, Stored, load, named_by, nothing, require, scalar, space_of, store, store_fresh

ADVICE = "In a loop that has only the value, use `jaxqn.optax.value_only`; with not even that, `linesearch=None`."


class QuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    learning_rate: Array  # the step length that the search chose
    value: Array  # at the new point, as is `grad`
    grad: PyTree
    num_linesearch_steps: Array
    memory: Stored


class SearchedMemory(Record):
    memory: Memory = stored_as(None)
    progress: Progress

    @staticmethod
    def empty(model: Model, x: Vector) -> "SearchedMemory":
        return SearchedMemory(Memory.empty(model, x), Progress.start(x))


class Trial(NamedTuple):
    search: Bracket
    value: Array
    grad: list[Array]
    evaluations: Array
    going: Array


def searched(model_of: ModelOf, rate: Callable[[Array], Any]) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> QuasiNewtonState:
        space = space_of(params)
        if space is None:
            dtype, grad, stored = jnp.result_type(float), jax.tree.map(jnp.zeros_like, params), nothing()
        else:
            x = space.vector(params, "`params`")
            dtype, grad = space.dtype, space.tree(x.zeros_like(), with_fixed=False)
            stored = store_fresh(SearchedMemory.empty(model_of(space), x))
        count, evaluations = (jnp.zeros((), jnp.int32) for _ in range(2))
        return QuasiNewtonState(count, jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), grad, evaluations, stored)

    def update(
        updates: PyTree,
        state: QuasiNewtonState,
        params: PyTree = None,
        *,
        value: Any = None,
        grad: PyTree = None,
        value_fn: Any = None,
        **extra_args: Any,
    ) -> tuple[PyTree, QuasiNewtonState]:
        count, space = optax.safe_increment(state.count), space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        require(ADVICE, value=value, grad=grad, value_fn=value_fn)
        model, keywords = model_of(space), named_by(value_fn, extra_args)
        value = scalar(value, "`value`")
        eps, f = max(space.eps, epsilon(value)), value.astype(space.dtype)
        arrays, given = space.arrays(params, "`params`"), space.arrays(updates, "`updates`")
        gradient = space.arrays(grad, "`grad`")
        saved, direction = _direction(model, eps, state.memory, space.pack(arrays), f, space.pack(given))
        factor = jnp.asarray(rate(state.count), space.dtype)

        def slope_of(gradient: list[Array]) -> Array:
            return factor * space.pack(space.conjugate(gradient)).dot(direction)

        def step_of(length: Array) -> list[Array]:
            return space.unpack((length * factor) * direction)

        def objective(arrays: list[Array]) -> Array:
            return scalar(value_fn(space.skeleton.fill(arrays), **keywords), "The result of `value_fn`")

        def evaluate(length: Array) -> tuple[Array, list[Array], Array]:
            # Rounded as the caller will round it, so that the stored value is that of the new parameters.
            value, gradient = jax.value_and_grad(objective)(optax.apply_updates(arrays, step_of(length)))
            return value.astype(space.dtype), gradient, slope_of(gradient)

        # An earlier transformation may have made `updates` differ from the gradient of `value_fn`.
        is_plain = all(a is b for a, b in zip(given, space.conjugate(gradient), strict=True))
        slope = factor * saved.memory.slope if is_plain else slope_of(gradient)
        gradient = [array.astype(leaf.dtype) for array, leaf in zip(gradient, space.leaves, strict=True)]
        search, noise = Bracket.start(slope, None, saved.progress.noise), Noise.of(f, saved.progress.f_start, eps)
        end = _search(model.wolfe, evaluate, search, f, gradient, noise)

        length = end.search.step

        def stays() -> Array:
            there = space.pack(optax.apply_updates(arrays, step_of(length)))
            return (there - space.pack(arrays)).max_norm() == 0

        # A search can accept a step that is lost in the rounding of x, if two programs round the gradient differently.
        is_lost = jax.lax.cond(jnp.abs(end.value - f) <= noise.least, stays, lambda: length == 0)
        failed = is_lost & (factor != 0) & (saved.memory.slope != 0)
        stored = store(saved._replace(progress=saved.progress._replace(noise=end.search.noise, failed=failed)))
        step, grad = (space.skeleton.fill(each, with_fixed=False) for each in (step_of(length), end.grad))
        return step, QuasiNewtonState(count, length, end.value, grad, end.evaluations, stored)

    return optax.GradientTransformationExtraArgs(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _direction(
    model: Model, eps: float, stored: Stored, x: Vector, f: Array, g: Vector
) -> tuple[SearchedMemory, Vector]:
    saved = load(stored, SearchedMemory.empty(model, x))
    memory, progress, direction = next_direction(
        model, saved.memory, saved.progress, point_at(x, f, g), eps, jnp.array(True)
    )
    x, g = after(memory.slope, x), after(memory.slope, g)  # they overwrite the last point
    return SearchedMemory(memory._replace(last=memory.last._replace(x=x, g=g)), progress), direction


def _search(
    wolfe: Wolfe, evaluate: Callable[[Array], Any], search: Bracket, f: Array, grad: list[Array], noise: Noise
) -> Trial:
    """The last trial of a search. After a failure that is the step 0, which spares a select over the gradient."""

    def one_pass(trial: Trial, _: Array) -> Trial:
        search = trial.search
        value, grad, slope = evaluate(search.step)
        done = wolfe.accepts(search, value - f, slope, noise) | (search.step == 0)
        refined, failed = wolfe.refine(search, value - f, slope, noise)
        refined = refined._replace(step=jnp.where(failed | ~jnp.isfinite(refined.step), 0, refined.step))
        return Trial(select(done, search, refined), value, grad, trial.evaluations + 1, ~done)

    going = is_positive(-search.slope0)
    start = Trial(search._replace(step=jnp.where(going, search.step, 0)), f, grad, jnp.zeros((), jnp.int32), going)
    # The loop holds no `Rows`, so this form is right under `vmap` too.
    return Solo().repeat(lambda trial: trial.going, one_pass, start)


WITHOUT_VALUE = (
    "If the loop cannot pass the loss, as `TrainState.apply_gradients` cannot, use `linesearch=None` in `lbfgs`."
)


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
        count, space = jnp.zeros((), jnp.int32), space_of(params)
        if space is None:
            return ValueOnlyState(count, jnp.full((), jnp.inf, float), params, nothing())
        x = space.vector(params, "`params`")
        best = space.tree(x.map(jnp.copy), with_fixed=False)
        stored = store_fresh(ValueOnlyMemory.empty(model_of(space), x))
        return ValueOnlyState(count, jnp.full((), jnp.inf, space.dtype), best, stored)

    def update(
        updates: PyTree, state: ValueOnlyState, params: PyTree = None, *, value: Any = None, **extra_args: Any
    ) -> tuple[PyTree, ValueOnlyState]:
        count, space = optax.safe_increment(state.count), space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        require(WITHOUT_VALUE, value=value)
        value = scalar(value, "`value`")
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
