"""Plane rotations, and the O(n²) update of a triangular factor that they give."""

from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.small import dot, matvec
from jaxqn._algebra.vector import Vector

V = TypeVar("V", Array, Vector)


def rotation(a: Array, b: Array) -> tuple[Array, Array]:
    """The cosine and sine that turn (a, b) into (r, 0) with r ≥ 0; for (0, 0), the identity."""
    r = jnp.hypot(a, b)
    divisor = jnp.where(r == 0, 1, r)
    return jnp.where(r == 0, 1, a / divisor), b / divisor


def rotate(c: Array, s: Array, u: V, v: V) -> tuple[V, V]:
    return u * c + v * s, v * c - u * s


def rank_one_update(C: Array, w: Array, z: Array) -> Array:
    """The triangular QR factor of C + wzᵀ, with a positive diagonal, for upper triangular C."""

    # Going up, turn w into a multiple of e₁. That leaves C upper Hessenberg.
    def up(carry: tuple[Array, Array], above: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        c, s = rotation(above[0], carry[0])
        top, bottom = rotate(c, s, above[1], carry[1])
        return (c * above[0] + s * carry[0], top), bottom

    (length, first), lower = lax.scan(up, (w[-1], C[-1]), (w[:-1], C[:-1]), reverse=True)

    # Going down, clear the subdiagonal.
    def down(row: Array, below: tuple[Array, Array]) -> tuple[Array, Array]:
        index, next_row = below
        top, bottom = rotate(*rotation(row[index], next_row[index]), row, next_row)
        return bottom, top

    last, upper = lax.scan(down, first + length * z, (jnp.arange(w.size - 1), lower))
    return jnp.triu(jnp.concatenate([upper, jnp.abs(last)[None]]))


def bfgs_factor(C: Array, s: Array, y: Array) -> Array:
    """The Cholesky factor of the BFGS update of CᵀC: Hauser's (3.13). It needs sᵀy > 0."""
    w = matvec(C, s)
    w = w / jnp.max(jnp.abs(w))
    w = w / jnp.sqrt(dot(w, w))
    return rank_one_update(C, w, y / jnp.sqrt(dot(s, y)) - matvec(C.T, w))
