"""Loops inside `shard_map`, where a type says along which mesh axes a value differs between devices.

A carry must keep its type, so one that starts from a constant has to be declared varying. Outside
`shard_map` no value varies, and these functions add nothing.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

T = TypeVar("T")
Axes = frozenset[Any]


def varying_axes(tree: Any) -> Axes:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def varying(tree: T, axes: Axes) -> T:
    """The same values, typed as varying along these axes."""

    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(going: Callable[[T], Array], update: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, in which all of the carry varies if any of `start` does."""
    axes = varying_axes(start)
    return lax.while_loop(going, lambda carry: varying(update(carry), axes), varying(start, axes))


def fori_loop(count: int, update: Callable[[Array, T], T], start: T) -> T:
    axes = varying_axes(start)
    return lax.fori_loop(0, count, lambda i, carry: varying(update(i, carry), axes), varying(start, axes))
