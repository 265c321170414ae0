"""Branches and loops, in the form that is fast for one problem and the form that is fast for many.

`Lanes` is right with and without `vmap`. The others are right only without; batches.py picks one where it can.

XLA overwrites a row in place only if it can see that every read of the old rows comes first.
Otherwise it copies them all, in every iteration. `tests/test_budgets.py` looks for such copies.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._algebra.placement import Placement, while_loop
from jaxqn._algebra.vectors import Addend, Rows, Vector, where

T = TypeVar("T")
Branch = tuple[Array, Callable[[T], T]]  # a flag, and the update to make if it is set

# The `live` of a problem that has no neighbours. It costs no select.
ALWAYS: Any = np.True_


def select(flag: Array, new: T, old: T) -> T:
    """Choose between two trees leaf by leaf. `Rows` mask their own writes, so the changed ones are kept."""

    def choose(a: Any, b: Any) -> Any:
        return a if a is b or isinstance(a, Rows) else lax.select(flag, a, b)

    return new if flag is ALWAYS else jax.tree.map(choose, new, old, is_leaf=lambda node: isinstance(node, Rows))


class Lanes:
    """Control flow whose predicate is "any lane", with the other lanes frozen by `select`.

    Given a batched predicate, `lax.cond` always runs both branches, and it and `lax.while_loop`
    select between two copies of everything, the history included. Here `Rows` are left out of the
    select, so whatever writes to them must be given the predicate too.
    """

    def cases(self, state: T, *cases: Branch[T]) -> T:
        """Apply in turn each update whose flag is set."""
        for flag, update in cases:
            state = _once(any_lane(flag), functools.partial(_where_set, flag, update), state)
        return state

    def repeat(self, going: Callable[[T], Array], update: Callable[[T, Array], T], state: T) -> T:
        """Apply `update(state, live)` for as long as `going(state)`; `live` is false in a frozen lane."""
        return self.loop(going, lambda state, live: select(live, update(state, live), state), state)

    def loop(self, going: Callable[[T], Array], update: Callable[[T, Array], T], state: T) -> T:
        """`repeat`, for an update that itself leaves a lane unchanged unless it is `live`."""
        return while_loop(lambda s: any_lane(going(s)), lambda s: update(s, going(s)), state)

    def computed_once(self, tree: T) -> T:
        """The same tree. XLA would repeat the logic behind its scalars in every kernel that reads one.

        It never repeats a reduction, so they pass through one.
        """
        numbers = jax.tree.map(
            lambda leaf: leaf.astype(jnp.int32) if leaf.dtype == bool and not leaf.ndim else leaf, tree
        )
        (gathered, others), unbundle = _bundled(numbers)
        reduced = {name: jnp.max(lax.broadcast(array, (2,)), axis=0) for name, array in gathered.items()}
        return jax.tree.map(lambda new, old: new.astype(old.dtype), unbundle((reduced, others)), tree)


class Solo(Lanes):
    """Control flow that carries all scalars of one dtype as one array.

    XLA makes a kernel for each array that a branch or a loop gives, repeats in each the logic that
    they share, and wakes threads to copy those that pass through. For n up to 10⁴ that would cost
    as much as the arithmetic.
    """

    def cases(self, state: T, *cases: Branch[T]) -> T:
        bundle, unbundle = _bundled(state)

        def on_bundle(update: Callable[[T], T], bundle: Any) -> Any:
            return _bundled(update(unbundle(bundle)))[0]

        for flag, update in cases:
            bundle = _once(flag, functools.partial(on_bundle, update), bundle)
        return unbundle(bundle)

    def loop(self, going: Callable[[T], Array], update: Callable[[T, Array], T], state: T) -> T:
        bundle, unbundle = _bundled(state)
        return unbundle(
            while_loop(lambda b: going(unbundle(b)), lambda b: _bundled(update(unbundle(b), ALWAYS))[0], bundle)
        )


class Plain(Lanes):
    """JAX's own control flow, for code that does not run as a kernel for each array."""

    def cases(self, state: T, *cases: Branch[T]) -> T:
        for flag, update in cases:
            state = _conditional(update, flag, state)
        return state

    def loop(self, going: Callable[[T], Array], update: Callable[[T, Array], T], state: T) -> T:
        return while_loop(going, lambda state: update(state, ALWAYS), state)


class Interpreted(Plain):
    """For interpreter.py, which repeats nothing."""

    def computed_once(self, tree: T) -> T:
        return tree


def over_leading(function: Callable[..., T], axes: int) -> Callable[..., T]:
    """`function` mapped over so many leading axes, as of a batch that has left its `vmap`."""
    return function if axes == 0 else jax.vmap(over_leading(function, axes - 1))


def in_axes(batched: Any) -> Any:
    """For `vmap`, from the flags that a rule of `custom_vmap` is given."""
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)


def _where_set(flag: Array, update: Callable[[T], T], state: T) -> T:
    return select(flag, update(state), state)


def _once(flag: Array, update: Callable[[T], T], state: T) -> T:
    """On a CPU, a conditional copies any `Rows` that it reads and then writes. On a GPU, a loop waits for the host."""
    leaves, structure = jax.tree.flatten(state)  # a state is slow to flatten, which each form does several times
    traced_once = jax.jit(lambda leaves: jax.tree.leaves(update(jax.tree.unflatten(structure, leaves))))
    cpu, other = (functools.partial(form, traced_once) for form in (_loop_of_one_pass, _conditional))
    return jax.tree.unflatten(structure, lax.platform_dependent(flag, leaves, cpu=cpu, default=other))


def _loop_of_one_pass(update: Callable[[T], T], flag: Array, state: T) -> T:
    return while_loop(lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (flag, state))[1]


def _conditional(update: Callable[[T], T], flag: Array, state: T) -> T:
    placed = Placement.of((flag, state))
    return lax.cond(flag, lambda state: placed(update(state)), lambda state: state, placed(state))


@custom_vmap
def any_lane(flag: Array) -> Array:
    return flag


@any_lane.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


def _bundled(tree: T) -> tuple[Any, Callable[[Any], T]]:
    """The tree with its scalars gathered by dtype, and the function that undoes this."""
    leaves, structure = jax.tree.flatten(tree)
    groups: dict[str, list[int]] = {}
    for index, leaf in enumerate(leaves):
        if leaf.ndim == 0 and jnp.issubdtype(leaf.dtype, jnp.number):
            groups.setdefault(leaf.dtype.name, []).append(index)
    gathered = {name: gather([leaves[index] for index in members]) for name, members in groups.items()}
    taken = {index for members in groups.values() for index in members}
    others = [None if index in taken else leaf for index, leaf in enumerate(leaves)]

    def unbundle(bundle: Any) -> T:
        gathered, leaves = bundle[0], list(bundle[1])
        for name, members in groups.items():
            for place, index in enumerate(members):
                leaves[index] = lax.index_in_dim(gathered[name], place, keepdims=False)
        return jax.tree.unflatten(structure, leaves)

    return (gathered, others), unbundle


def gather(scalars: list[Array]) -> Array:
    # Selects fuse with the logic that feeds them, and a concatenation does not.
    places = lax.iota(jnp.int32, len(scalars))
    array = lax.broadcast(scalars[0], places.shape)
    for place, scalar in enumerate(scalars[1:], 1):
        array = lax.select(places == place, lax.broadcast(scalar, places.shape), array)
    return array


def finite_and_after(flag: Array, *arrays: Array) -> Array:
    """`flag`, unless an entry of the arrays is not finite. A write that it masks waits for all that they read."""
    finite = (jnp.isfinite(array).all() if array.ndim else jnp.isfinite(array) for array in arrays)
    return flag & functools.reduce(operator.and_, finite)


def after(scalar: Array, v: Vector) -> Vector:
    """v, once a scalar that is never NaN has been computed."""
    return where(~jnp.isnan(scalar), v, 0)


def stored_quotient(numerator: Addend, denominator: Array) -> Addend:
    """A quotient that must stay a division. XLA stores its result, where it would repeat any other arithmetic.

    Each kernel that uses it would repeat it, so a write would read the old rows, or redo scalar tests for each entry.
    """
    return numerator / denominator


def write_then_read(rows: Rows, index: Array, v: Vector, when: Array, next_index: Array) -> tuple[Rows, Vector]:
    """For a sweep over the rows, which must fetch the one for its next pass after its write."""
    rows = rows.write(index, v, when)
    return rows, rows[next_index]
