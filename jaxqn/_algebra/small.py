"""Operations on scalars and on matrices of the memory's size."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.products import contract


def matmul(*factors: Array) -> Array:
    """A product of matrices and vectors, from right to left."""
    return functools.reduce(lambda right, left: contract(left, right, (left.ndim - 1,), (0,)), factors[::-1])


def matvec(matrix: Array, vector: Array) -> Array:
    """A small product is written as a sum, which XLA fuses with its neighbours, under `vmap` too."""
    return jnp.sum(matrix * vector[None, :], axis=1) if vector.size <= 32 else matmul(matrix, vector)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def one_hot(index: Array, size: int) -> Array:
    return jnp.arange(size, dtype=index.dtype) == index


def entry(vector: Array, index: Array) -> Array:
    """vector[index], as a sum: under `vmap` that is cheaper than a gather."""
    return jnp.sum(jnp.where(one_hot(index, vector.size), vector, 0))


def padded(matrix: Array, valid: Array) -> Array:
    """The matrix with a one on the diagonal for each empty slot, whose row and column are zero."""
    return matrix + jnp.diag((~valid).astype(matrix.dtype))


def orthonormaliser(gram: Array, lengths: Array, *, relative: bool) -> tuple[Array, Array]:
    """From AᵀA, a T such that the columns of AT are orthonormal or zero; and which are not zero.

    The columns of A are divided by `lengths`. If `relative`, rank is then judged against the largest eigenvalue.
    """
    omega, V = jnp.linalg.eigh(gram / jnp.outer(lengths, lengths))
    least = epsilon(gram) ** 0.75  # 10⁻¹² in float64: AᵀA has lost half the digits of A
    kept = omega > (least * omega[-1] if relative else least)
    return V * lax.rsqrt(jnp.where(kept, omega, jnp.inf))[None, :] / lengths[:, None], kept


def epsilon(value: Array) -> float:
    return float(jnp.finfo(value.dtype).eps)


def is_positive(value: Array) -> Array:
    """Positive and finite, so false for NaN."""
    return (value > 0) & (value < jnp.inf)
