"""Branches and loops that stay cheap under `vmap`.

With a batched predicate, `lax.cond` runs both branches, and it and `lax.while_loop` then select
between two copies of everything, the history included. Here the predicate is reduced to "any
lane", and the other lanes are frozen by a select that leaves `Rows` out. A body must therefore
pass its predicate on to `Rows.write`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxqn._algebra.rows import Rows

T = TypeVar("T")


@custom_vmap
def _poll(flag: Array) -> tuple[Array, Array]:
    """Whether any lane has the flag; and whether this one has, given that some lane has.

    Without lanes the second is a constant, and XLA removes every select on it.
    """
    return flag, jnp.array(True)


@_poll.def_vmap
def _poll_lanes(size: int, batched: Any, flags: Array) -> tuple[tuple[Array, Array], tuple[bool, bool]]:
    return (_poll(jnp.any(flags))[0], flags), (False, True)


def select(flag: Array, new: T, old: T) -> T:
    """Choose between two trees leaf by leaf. `Rows` are taken from `new`."""

    def choose(a: Any, b: Any) -> Any:
        return a if a is b or isinstance(a, Rows) else lax.select(flag, a, b)

    return jax.tree.map(choose, new, old, is_leaf=lambda node: isinstance(node, Rows))


def when(flag: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if the flag is set, else `state`."""
    return lax.cond(_poll(flag)[0], lambda s: select(_poll(flag)[1], update(s), s), lambda s: s, state)


def repeat(going: Callable[[T], Array], update: Callable[[T, Array], T], state: T) -> T:
    """Apply `update(state, live)` for as long as `going(state)`; `live` is false in a frozen lane."""

    def body(state: T) -> T:
        live = _poll(going(state))[1]
        return select(live, update(state, live), state)

    return lax.while_loop(lambda state: _poll(going(state))[0], body, state)
