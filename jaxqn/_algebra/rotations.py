"""Plane rotations."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vector import Vector

V = TypeVar("V", Array, Vector)


def rotation(a: Array, b: Array) -> tuple[Array, Array]:
    """The cosine and sine that turn (a, b) into (r, 0) with r ≥ 0; for (0, 0), the identity."""
    r = jnp.hypot(a, b)
    divisor = jnp.where(r == 0, 1, r)
    return jnp.where(r == 0, 1, a / divisor), b / divisor


def rotate(c: Array, s: Array, u: V, v: V) -> tuple[V, V]:
    return u * c + v * s, v * c - u * s
