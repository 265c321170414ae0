"""The three kinds of transformation: a whole Wolfe search in each call, one trial in each, and no search.

With no search, Powell's damping keeps the model definite, and a radius stops one poor step from ruining a run.
"""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.matrices import epsilon, is_positive
from jaxqn._algebra.pytrees import Function, PyTree, Record, in_rounds, split, typed
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._checks import inexact, real_scalar
from jaxqn._jax.control import Lanes, select
from jaxqn._problems.point import Point
from jaxqn._steps.protocol import Model, Secant
from jaxqn._steps.wolfe import Bracket, Noise, Wolfe
from jaxqn.curvature._diagonal_bfgs import LEAST_CURVATURE, powell_damping
from jaxqn.optax._directions import Memory, Stalls, Stored, ensure_descent, load, next_direction, store

ADVICE = "In a loop that has only the value, use `jaxqn.optax.value_only`; with not even that, `linesearch=None`."


class QuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    learning_rate: Array  # the step length that the search chose
    value: Array  # at the new point, as is `grad`
    grad: PyTree
    num_linesearch_steps: Array
    memory: Stored


class Trial(NamedTuple):
    search: Bracket
    value: Array
    grad: list[Array]
    evaluations: Array


ModelOf = Callable[[Space], Model]


def searched(model_of: ModelOf, rate: Callable[[Array], Any]) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> QuasiNewtonState:
        space = space_of(params)
        if space is None:
            dtype, grad, stored = jnp.result_type(float), jax.tree.map(jnp.zeros_like, params), nothing()
        else:
            x = space.vector(params, "`params`")
            dtype, grad = space.dtype, space.tree(x.zeros_like(), with_fixed=False)
            stored = store_fresh(_empty(model_of(space), x))
        return typed(QuasiNewtonState._make((0, 1.0, jnp.inf, grad, 0, stored)), dtype)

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
        slope_of = lambda gradient: factor * space.pack(space.conjugate(gradient)).dot(direction)
        step_of = lambda length: space.unpack((length * factor) * direction)
        objective = lambda arrays: scalar(value_fn(space.skeleton.fill(arrays), **keywords), "The result of `value_fn`")

        def evaluate(length: Array) -> tuple[Array, list[Array], Array]:
            # Rounded as the caller will round it, so that the stored value is that of the new parameters.
            value, gradient = jax.value_and_grad(objective)(optax.apply_updates(arrays, step_of(length)))
            return value.astype(space.dtype), gradient, slope_of(gradient)

        # An earlier transformation may have made `updates` differ from the gradient of `value_fn`.
        is_plain = all(a is b for a, b in zip(given, space.conjugate(gradient), strict=True))
        slope = factor * saved.slope if is_plain else slope_of(gradient)
        gradient = [array.astype(leaf.dtype) for array, leaf in zip(gradient, space.leaves, strict=True)]
        search, noise = Bracket.start(slope, saved.progress.noise), Noise.of(f, saved.progress.f_start, eps)
        end = _search(model.wolfe, evaluate, search, f, gradient, noise)

        length = end.search.step

        def stays() -> Array:
            there = space.pack(optax.apply_updates(arrays, step_of(length)))
            return (there - space.pack(arrays)).max_norm() == 0

        # A search can accept a step that is lost in the rounding of x, if two programs round the gradient differently.
        is_lost = jax.lax.cond(abs(end.value - f) <= noise.least, stays, lambda: length == 0)
        failed = is_lost & (factor != 0) & (saved.slope != 0)
        stored = store(saved._replace(progress=saved.progress._replace(noise=end.search.noise, failed=failed)))
        step, grad = (space.skeleton.fill(each, with_fixed=False) for each in (step_of(length), end.grad))
        return step, QuasiNewtonState(count, length, end.value, grad, end.evaluations, stored)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit(static_argnums=(0, 1), inline=True)
def _direction(model: Model, eps: float, stored: Stored, x: Vector, f: Array, g: Vector) -> tuple[Memory, Vector]:
    memory, direction = next_direction(model, load(stored, _empty(model, x)), point_at(x, f, g), eps, jnp.array(True))
    x, g = (where(~jnp.isnan(memory.slope), v, 0) for v in (x, g))  # so XLA reads the last point before it writes
    return memory._replace(last=memory.last._replace(x=x, g=g)), direction


def _search(
    wolfe: Wolfe, evaluate: Callable[[Array], Any], search: Bracket, f: Array, grad: list[Array], noise: Noise
) -> Trial:
    """The last trial of a search. After a failure that is the step 0, which spares a select over the gradient."""

    def one_pass(k: Array, trial: Trial) -> tuple[Trial, Array]:
        search = trial.search
        value, grad, slope = evaluate(search.step)
        done = wolfe.accepts(search, value - f, slope, noise) | (search.step == 0)
        refined, failed = wolfe.refine(search, value - f, slope, noise)
        refined = refined._replace(step=jnp.where(failed | ~jnp.isfinite(refined.step), 0, refined.step))
        return Trial(select(done, search, refined), value, grad, k + 1), ~done

    going = is_positive(-search.slope0)
    start = Trial(search._replace(step=jnp.where(going, search.step, 0)), f, grad, jnp.int32(0))
    return in_rounds(one_pass, start, live=going)


WITHOUT_VALUE = (
    "If the loop cannot pass the loss, as `TrainState.apply_gradients` cannot, use `linesearch=None` in `lbfgs`."
)


class ValueOnlyState(NamedTuple):
    count: Array  # type: ignore[assignment]
    best_value: Array
    best_params: PyTree
    memory: Stored


def _empty(model: Model, x: Vector, keeps_search: bool = False) -> Memory:
    more = {"direction": x.zeros_like(), "search": Bracket.idle(x.dtype)} if keeps_search else {}
    return Memory.empty(model, x, progress=Stalls(), **more)


def across_calls(model_of: ModelOf) -> optax.GradientTransformationExtraArgs:
    def init(params: PyTree) -> ValueOnlyState:
        count, space = jnp.int32(0), space_of(params)
        if space is None:
            return ValueOnlyState(count, jnp.full((), jnp.inf, float), params, nothing())
        x = space.vector(params, "`params`")
        best = space.tree(x.map(jnp.copy), with_fixed=False)
        stored = store_fresh(_empty(model_of(space), x, keeps_search=True))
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


@jax.jit(static_argnums=(0, 1), inline=True)
def _pass(model: Model, eps: float, stored: Stored, x: Vector, f: Array, g: Vector) -> tuple[Stored, Vector]:
    """Judge the trial x, and give the step from it to the next one."""
    saved, trial = load(stored, _empty(model, x, keeps_search=True)), point_at(x, f, g)
    last, search = saved.last, saved.search

    # The search is told of the step that was made, which need not be the one that it asked for.
    s = x - last.x
    t = last.g.dot(s) / saved.slope
    search = search._replace(step=jnp.where(is_positive(t), t, search.step))
    slope = jnp.where(is_positive(t), g.dot(s) / t, g.dot(saved.direction))

    noise = Noise.of(last.f, saved.progress.f_start, eps)
    # A search that returns to its best step takes it on trust, but the caller may have gone elsewhere.
    is_elsewhere = search.is_returning & ~((f < last.f) & jnp.isfinite(slope))
    accepted = (saved.slope == 0) | (model.wolfe.accepts(search, f - last.f, slope, noise) & ~is_elsewhere)
    refined, failed = model.wolfe.refine(search, f - last.f, slope, noise)
    ended = accepted | failed | is_elsewhere | ~jnp.isfinite(refined.step)
    search = select(accepted, search, refined)

    def next_search(saved: Memory) -> Memory:
        progress = saved.progress._replace(noise=search.noise, failed=~accepted)
        point = select(accepted, trial, last)
        saved, direction = next_direction(model, saved._replace(progress=progress), point, eps, ended)
        return saved._replace(direction=direction, search=Bracket.start(saved.slope, search.noise))

    saved = Lanes().cases(saved._replace(search=search), (ended, next_search))
    step = (saved.last.x - x) + saved.search.step * saved.direction
    # No later step could bring a parameter back from infinity.
    return store(saved), where(model.space.rounded(x + step).map(jnp.isfinite), step, 0)


# The slope at the end of a step over that at its start is 0 at the minimum along it, and for pure noise.
# Beyond this bound on either side, the step was wrong by half of that minimum's distance.
SLOPE_RATIO = 0.5


class TrustRadius(Record):
    radius: Any = 1.0
    length: Any = 0.0  # of the last direction

    def after(self, secant: Secant) -> "TrustRadius":
        # A step that was lost in the rounding of x fell short too.
        ratio = jnp.where(secant.usable, secant.slopes[1] / secant.slopes[0], 1)
        radius = jnp.where(ratio > SLOPE_RATIO, jnp.maximum(self.radius, 2 * self.length), self.radius)
        return self._replace(radius=jnp.where((ratio < -SLOPE_RATIO) & (self.length / 2 > 0), self.length / 2, radius))

    def limit(self, direction: Vector) -> tuple["TrustRadius", Vector]:
        length = jnp.fmax(direction.length(), 0)
        factor = jnp.minimum(1, self.radius / length)
        return self._replace(length=jnp.minimum(length, self.radius)), factor * direction


class ScaleByQuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    memory: Stored


def _damped_memory(model: Model, x: Vector, limited: bool) -> Memory:
    return Memory.empty(model, x, radius=TrustRadius() if limited else None)


def search_free(model_of: ModelOf, rate: Callable[[Array], Any], *, limited: bool) -> optax.GradientTransformation:
    """It gives −rate · Hg; if `limited`, with Hg shortened to a `TrustRadius`."""

    def init(params: PyTree) -> ScaleByQuasiNewtonState:
        count, space = jnp.int32(0), space_of(params)
        if space is None:
            return ScaleByQuasiNewtonState(count, nothing())
        saved = _damped_memory(model_of(space), space.vector(params, "`params`"), limited)
        return ScaleByQuasiNewtonState(count, store_fresh(saved))

    def update(
        updates: PyTree, state: ScaleByQuasiNewtonState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ScaleByQuasiNewtonState]:
        count, space = optax.safe_increment(state.count), space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        x, g = space.vector(params, "`params`"), space.vector(updates, "`updates`")
        stored, direction = _damped_direction(model_of(space), limited, state.memory, x, g)
        step = jnp.asarray(rate(state.count), space.dtype) * direction
        return space.tree(step, with_fixed=False), ScaleByQuasiNewtonState(count, stored)

    return optax.GradientTransformation(init, update)


@jax.jit(static_argnums=(0, 1), inline=True)
def _damped_direction(model: Model, limited: bool, stored: Stored, x: Vector, g: Vector) -> tuple[Stored, Vector]:
    zero = jnp.zeros((), x.dtype)
    point = point_at(x, zero, g)
    # A gradient that is zero or not finite gives no step, and leaves the model as it is.
    live = is_positive(abs(g).sum())

    def advance(carry: tuple[Memory, Vector]) -> tuple[Memory, Vector]:
        memory, radius = carry[0], carry[0].radius
        secant = memory.secant(point, zero + jnp.inf, live)  # no value of f is known
        state, direction = _update(model, memory.model, secant, carry[1], live)
        memory, restart = memory._replace(model=state), memory.slope == 0
        memory, direction = ensure_descent(model, memory, point, direction, live, restart, zero, jnp.array(False))
        if radius is not None:
            radius, direction = radius.after(secant).limit(direction)
        return memory._replace(radius=radius), direction

    saved = load(stored, _damped_memory(model, x, limited))
    saved, direction = Lanes().cases((saved, g.zeros_like()), (live, advance))
    return store(saved), direction


def _update(model: Model, state: PyTree, secant: Secant, blank: Vector, live: Array) -> tuple[PyTree, Vector]:
    """A model learns y as a change of gradient. So it is shown a made-up gradient first, and then the real one."""
    damped, differs = _damped(secant)
    real = secant._replace(old=damped.new, t=jnp.zeros_like(secant.t), usable=jnp.array(False), is_first=differs)
    updates = live.astype(jnp.int32) + differs.astype(jnp.int32)

    # As a loop, the model's code is compiled once, and XLA copies no history.
    def one_update(carry: tuple[Array, PyTree, Vector], going: Array) -> tuple[Array, PyTree, Vector]:
        shown = select(carry[0] == 0, damped, real)
        new = model.update(carry[1], shown._replace(is_first=going & shown.is_first))
        return select(going, (carry[0] + 1, *new), carry)

    return Lanes().loop(lambda carry: carry[0] < updates, one_update, (jnp.zeros_like(updates), state, blank))[1:]


def _damped(secant: Secant) -> tuple[Secant, Array]:
    """Replace y by θy + (1 − θ)Bs, with Bs = −tg and the largest θ ≤ 1 that gives sᵀy ≥ 0.2·sᵀBs."""
    old, new, t, (slope0, slope) = secant.old, secant.new, secant.t, secant.slopes
    ratio = (1 - slope / slope0) / t  # sᵀy/sᵀBs
    is_damped, theta = powell_damping(ratio, 1)
    differs = secant.usable & is_damped
    g = where(differs, old.g + theta * (new.g - old.g) - ((1 - theta) * t) * old.g, new.g)
    slope = jnp.where(differs, (1 - LEAST_CURVATURE * t) * slope0, slope)
    return secant._replace(new=point_at(new.x, new.f, g), slopes=(slope0, slope)), differs


def space_of(params: PyTree) -> Space | None:
    """None if there is nothing to optimise, as when `optax.masked` hides every leaf."""
    if params is None:
        raise ValueError("A quasi-Newton transformation needs the parameters: call `update(grads, state, params)`.")
    arrays = split(params)[0]
    for array in arrays:
        if not jnp.issubdtype(dtype := jax.typeof(array).dtype, jnp.inexact):
            raise TypeError(f"`params` has a leaf of dtype {dtype}, which cannot vary. Leave it out, or make it float.")
    return Space.of(params, "params", portable=True) if any(jnp.size(array) for array in arrays) else None


def require(advice: str, **given: Any) -> None:
    if missing := [f"`{name}=`" for name, value in given.items() if value is None]:
        raise TypeError(f"`update` needs {' and '.join(missing)}. {advice}")


def scalar(value: PyTree, name: str) -> Array:
    return inexact(real_scalar(value, f"{name} must be"))


def named_by(function: Function, keywords: dict[str, Any]) -> dict[str, Any]:
    """As in optax, `**kwargs` catches nothing: the other keywords are meant for the rest of a chain."""
    names = inspect.signature(function).parameters if keywords else ()
    return {name: value for name, value in keywords.items() if name in names}


def nothing() -> Array:
    """What is stored for no parameters. `optax.tree.map_params` needs it to be a prefix of a dict, so a leaf."""
    return jnp.int32(0)


def store_fresh(record: PyTree) -> Stored:
    """With a buffer for each entry: one that is shared cannot be donated."""
    return jax.tree.map(jnp.copy, store(record))


def point_at(x: Vector, f: Array, g: Vector) -> Point:
    return Point(x, f, g, g.max_norm())
