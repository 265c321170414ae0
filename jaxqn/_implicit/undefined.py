"""NaN for a derivative that does not exist, in a form that a caller can mask out."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def nan_unless(exists: Array, tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.where(exists, leaf, jnp.nan), tree)


def is_zero(tree: object) -> Array:
    return jnp.array([jnp.all(leaf == 0) for leaf in jax.tree.leaves(tree)]).all()


def tangent_unless(exists: Array, tangent: Array) -> Array:
    """The tangent, or NaN. In reverse mode a zero cotangent stays zero, which no product with NaN would allow."""
    return lax.custom_linear_solve(
        lambda t: t,
        tangent,
        lambda _, t: nan_unless(exists, t),
        lambda _, cotangent: nan_unless(exists | (cotangent == 0), cotangent),
    )
