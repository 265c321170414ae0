"""Operations on scalars and on matrices of the memory's size."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.rows import HIGHEST


def matmul(*factors: Array) -> Array:
    """A product at full precision, from right to left. By default accelerators round float32 factors."""
    return functools.reduce(lambda right, left: jnp.matmul(left, right, precision=HIGHEST), factors[::-1])


def matvec(matrix: Array, vector: Array) -> Array:
    """A small product is written as a sum, which XLA fuses with its neighbours, under `vmap` too."""
    return jnp.sum(matrix * vector[None, :], axis=1) if vector.size <= 32 else matmul(matrix, vector)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def entry(vector: Array, index: Array) -> Array:
    """vector[index], as a sum: under `vmap` that is cheaper than a gather."""
    return jnp.sum(jnp.where(jnp.arange(vector.size, dtype=index.dtype) == index, vector, 0))


def padded(matrix: Array, valid: Array) -> Array:
    """The matrix with a one on the diagonal for each empty slot, whose row and column are zero."""
    return matrix + jnp.diag((~valid).astype(matrix.dtype))


def epsilon(value: Array) -> float:
    return float(jnp.finfo(value.dtype).eps)


def is_positive(value: Array) -> Array:
    """Positive and finite, so false for NaN."""
    return (value > 0) & (value < jnp.inf)
