"""The main loop, in the form that is fast for its size, for the number of lanes, and on the platform compiled for.

The fast forms of the loop stand inside `custom_vmap`, which `checkify` does not look into and an effect cannot leave.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._algebra.placement import Placement, is_on_one_device, while_loop
from jaxqn._jax.control import Lanes, Plain, Solo, any_lane, in_axes
from jaxqn._jax.kernel import MOST_ENTRIES, equations, fits, in_one_kernel, is_available

T = TypeVar("T")
Going = Callable[[Any, T], Array]
Loop = Callable[[Any, T], T]
Update = Callable[[Lanes, Any, T, Array], T]

# So many lanes run at a time on a CPU: their states stay in the cache, and still outweigh a kernel's launch.
WINDOW = 256


def iterate(
    going: Going[T], update: Update[T], fixed: Any, state: T, *, is_light: bool, is_uneven: bool, all_at_once: bool
) -> T:
    """Apply `update(flow, fixed, state, live)` for as long as `going(fixed, state)`.

    The update must leave a lane unchanged unless it is `live`. Neither function may close over a traced value.
    `is_light` is what kernel.py says of the objective. If `is_uneven`, a pass costs some lanes far more than others.
    With `all_at_once`, every pass sees every lane.
    """
    in_lanes = jax.jit(functools.partial(update, Lanes()))  # so that it is traced once for all platforms

    def loop(flow: Lanes, fixed: Any, state: T) -> T:
        one_pass = in_lanes if type(flow) is Lanes else functools.partial(update, flow)
        return flow.loop(functools.partial(going, fixed), functools.partial(one_pass, fixed), state)

    together = functools.partial(loop, Lanes())
    may_reorder = is_on_one_device() and not all_at_once
    if is_light and may_reorder and is_uneven:
        alone = jax.jit(functools.partial(loop, Solo()))
        return _in_turn(functools.partial(_one_by_one, alone), alone, together)(fixed, state)
    if is_light and may_reorder and is_available():
        plain = jax.jit(functools.partial(loop, Plain()))
        if fits(plain.trace(fixed, state).jaxpr):
            return _in_turn(functools.partial(_in_kernels, plain), plain, together)(fixed, state)

    solo = custom_vmap(functools.partial(loop, Solo()))

    @solo.def_vmap
    def _(size: int, batched: Any, fixed: Any, state: T) -> tuple[T, Any]:
        at_once = _mapped(together, batched)

        def in_windows(fixed: Any, state: T) -> T:
            return _in_windows(going, in_lanes, size, batched[0], fixed, _for_each_lane(fixed, state, batched))

        with Placement.of((fixed, state)).context():
            if isinstance(size, int) and size >= 2 * WINDOW and may_reorder:
                state = lax.platform_dependent(fixed, state, cpu=in_windows, default=at_once)
            else:
                state = at_once(fixed, state)
        return state, jax.tree.map(lambda _: True, state)

    return solo(fixed, state)


def _for_each_lane(fixed: Any, state: T, batched: Any) -> T:
    """`fixed` may be all that shows how the lanes are sharded."""
    return jax.vmap(lambda fixed, state: state, tuple(in_axes(batched)))(fixed, state)


def _mapped(loop: Loop[T], batched: Any) -> Loop[T]:
    """All of the state is mapped from the start. Otherwise JAX traces the loop again and again, to find what is."""
    return lambda fixed, state: jax.vmap(loop, (in_axes(batched[0]), 0))(fixed, _for_each_lane(fixed, state, batched))


def _in_turn(on_cpu: Callable[..., T], elsewhere: Loop[T], together: Loop[T], axes: tuple[Any, ...] = ()) -> Loop[T]:
    """Under `vmap`, a CPU runs one lane after another. None is then frozen, and no branch is run in vain.

    `axes` tells for each `vmap` so far, outermost first, which of the inputs it maps. `on_cpu` is given them.
    """

    @custom_vmap
    def run(fixed: Any, state: T) -> T:
        return lax.platform_dependent(fixed, state, cpu=functools.partial(on_cpu, axes), default=elsewhere)

    @run.def_vmap
    def _(size: int, batched: Any, fixed: Any, state: T) -> tuple[T, Any]:
        at_once = _mapped(together, batched)
        in_turn = _in_turn(on_cpu, at_once, at_once, (tuple(batched), *axes))
        chosen = in_turn if isinstance(size, int) and size else at_once
        with Placement.of((fixed, state)).context():
            return chosen(fixed, state), jax.tree.map(lambda _: True, state)

    return run


def _parted(batched: Any, inputs: Any) -> tuple[Any, Any, Callable[[Any, Any], Any]]:
    """What the lanes share, what each has of its own, and a function that joins the two."""
    shared = jax.tree.map(lambda a, is_batched: None if is_batched else a, inputs, batched)
    own = jax.tree.map(lambda a, is_batched: a if is_batched else None, inputs, batched)
    return shared, own, lambda shared, own: jax.tree.map(lambda _, a, b: b if a is None else a, batched, shared, own)


def _one_by_one(one: Loop[T], axes: tuple[Any, ...], *inputs: Any) -> T:
    if not axes:
        return one(*inputs)
    shared, own, joined = _parted(axes[0], inputs)
    return lax.map(lambda own: _one_by_one(one, axes[1:], *joined(shared, own)), own)


def _in_kernels(one: Loop[T], axes: tuple[Any, ...], *inputs: Any) -> T:
    """A kernel runs as many lanes as it can hold the results of."""
    if not axes:
        return in_one_kernel(one)(*inputs)
    if len(axes) > 1:
        return _one_by_one(functools.partial(_in_kernels, one, axes[-1:]), axes[:-1], *inputs)

    shared, own, joined = _parted(axes[0], inputs)
    size = len(jax.tree.leaves(own)[0])
    largest = max(a.size for a in jax.tree.leaves(joined(shared, jax.tree.map(lambda a: a[0], own))))
    groups = math.ceil(size / max(1, MOST_ENTRIES // largest))
    lanes = np.minimum(np.arange(groups * math.ceil(size / groups)), size - 1).reshape(groups, -1)
    group = in_one_kernel(lambda shared, own: lax.map(lambda own: one(*joined(shared, own)), own))
    states = lax.map(functools.partial(group, shared), jax.tree.map(lambda a: a[lanes], own))
    return jax.tree.map(lambda a: a.reshape(lanes.size, *a.shape[2:])[:size], states)


def _in_windows(
    going: Going[T], update: Callable[[Any, T, Array], T], size: int, batched: Any, fixed: Any, states: T
) -> T:
    """Run a window of lanes until a quarter have finished, and then give their places to lanes that wait.

    So a finished lane costs nothing, and a slow one holds up only the last window.
    """
    axes = in_axes(batched)
    each_going, each_update = jax.vmap(going, (axes, 0)), jax.vmap(update, (axes, 0, 0))

    def one_round(carry: tuple[T, Array, Array]) -> tuple[T, Array, Array]:
        states, lanes, first_waiting = carry

        def taken(array: Array) -> Array:
            return jnp.take(array, lanes, axis=0, mode="clip")

        own = jax.tree.map(lambda array, is_batched: taken(array) if is_batched else array, fixed, batched)
        least = jnp.where(first_waiting < size, 3 * WINDOW // 4, 0)

        def live(window: T) -> Array:
            return each_going(own, window) & (lanes < size)

        window = while_loop(
            lambda window: any_lane(jnp.sum(live(window)) > least),
            lambda window: each_update(own, window, live(window)),
            jax.tree.map(taken, states),
        )
        states = jax.tree.map(lambda array, part: array.at[lanes].set(part, mode="drop"), states, window)
        freed = jnp.cumsum(~live(window), dtype=lanes.dtype)
        return states, jnp.where(live(window), lanes, first_waiting + freed - 1), first_waiting + freed[-1]

    start = states, jnp.arange(WINDOW, dtype=jnp.int32), jnp.int32(WINDOW)
    return while_loop(lambda carry: any_lane(jnp.any(carry[1] < size)), one_round, start)[0]


INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")


def indexes(jaxpr: Any) -> bool:
    return any(eqn.primitive.name.startswith(INDEXING) for eqn in equations(jaxpr))


def unchecked(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, hidden from `checkify`. The solver writes out of range on purpose, and passes NaNs around."""
    hidden = custom_vmap(function)

    @hidden.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[T, Any]:
        with Placement.of(inputs).context():
            outputs = unchecked(jax.vmap(function, in_axes(tuple(batched))))(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return jax.jit(hidden)  # JAX refuses a mapped loop that has both a reference and constants in its own body
