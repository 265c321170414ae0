"""Every product of arrays, at full precision on any platform."""

import functools
from typing import Any

import jax
from jax import Array, lax

Axes = tuple[int, ...]


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def contract(a: Array, b: Array, of_a: Axes, of_b: Axes, sharding: Any = None) -> Array:
    """Sum the products over these axes.

    An accelerator rounds float32 factors unless it is told not to. A CPU never does, and if it is told, JAX 0.12
    takes a loop that is up to nine times as slow.
    """

    def at(precision: lax.Precision) -> Any:
        return lambda a, b: lax.dot_general(a, b, ((of_a, of_b), ((), ())), precision, out_sharding=sharding)

    return lax.platform_dependent(a, b, cpu=at(lax.Precision.DEFAULT), default=at(lax.Precision.HIGHEST))
