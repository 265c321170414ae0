"""Dense matrices: products at full precision, plane rotations, and the Cholesky factor C of B = CᵀC."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.pytrees import while_loop

Axes = tuple[int, ...]


@jax.jit(static_argnums=(2, 3, 4))
def contract(a: Array, b: Array, of_a: Axes, of_b: Axes, sharding: Any = None) -> Array:
    """Sum the products over these axes.

    An accelerator rounds float32 factors unless it is told not to. A CPU never does, and if it is told, JAX 0.12
    takes a loop that is up to nine times as slow.
    """

    def at(precision: lax.Precision) -> Any:
        return lambda a, b: lax.dot_general(a, b, ((of_a, of_b), ((), ())), precision, out_sharding=sharding)

    return lax.platform_dependent(a, b, cpu=at(lax.Precision.DEFAULT), default=at(lax.Precision.HIGHEST))


def matmul(*factors: Array) -> Array:
    """A product of matrices and vectors, from right to left."""
    return functools.reduce(lambda right, left: contract(left, right, (left.ndim - 1,), (0,)), factors[::-1])


def matvec(matrix: Array, vector: Array) -> Array:
    """A small product is written as a sum, which XLA fuses with its neighbours, under `vmap` too."""
    return jnp.sum(matrix * vector[None], axis=1) if vector.size <= 32 else matmul(matrix, vector)


def dot(a: Array, b: Array) -> Array:
    return jnp.sum(a * b)


def one_hot(index: Array, size: int) -> Array:
    return jnp.arange(size, dtype=jnp.result_type(index)) == index


def entry(array: Array, index: Array | int) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def padded(matrix: Array, valid: Array) -> Array:
    """The matrix with a one on the diagonal for each empty slot, whose row and column are zero."""
    return matrix + jnp.diag((~valid).astype(matrix.dtype))


def orthonormaliser(gram: Array, lengths: Array) -> tuple[Array, Array]:
    """From AᵀA, a T such that the columns of AT are orthonormal or zero; and which are not zero."""
    omega, V = jnp.linalg.eigh(gram / jnp.outer(lengths, lengths))
    kept = omega > epsilon(gram) ** 0.75  # 10⁻¹² in float64: AᵀA has lost half the digits of A
    return V * lax.rsqrt(jnp.where(kept, omega, jnp.inf))[None] / lengths[:, None], kept


def epsilon(value: Array) -> float:
    return float(jnp.finfo(value.dtype).eps)


def is_positive(value: Array) -> Array:
    """Positive and finite, so false for NaN."""
    return (value > 0) & (value < jnp.inf)


def or_one(sizes: Array) -> Array:
    """1 in place of a size that is 0."""
    return jnp.where(sizes > 0, sizes, 1)


def inverse_or_one(sizes: Array) -> Array:
    return jnp.where(is_positive(sizes), 1 / sizes, 1)


V = TypeVar("V", bound=Any)  # an array or a `Vector`


def rotation(a: Array, b: Array) -> tuple[Array, Array]:
    """The cosine and sine that turn (a, b) into (r, 0) with r ≥ 0; for (0, 0), the identity."""
    r = jnp.hypot(a, b)
    divisor = jnp.where(r == 0, 1, r)
    return jnp.where(r == 0, 1, a / divisor), b / divisor


def rotate(c: Array, s: Array, u: V, v: V) -> tuple[V, V]:
    return u * c + v * s, v * c - u * s


def _forward_solve(C: Array, v: Array) -> Array:
    """C⁻ᵀv. LAPACK stores a matrix by columns, so given Cᵀ it needs no copy."""
    return solve_triangular(C.T, v, lower=True)


def cholesky_solve(C: Array, v: Array) -> Array:
    """B⁻¹v."""
    return solve_triangular(C.T, _forward_solve(C, v), lower=True, trans="T")


def bfgs_factor(C: Array, s: Array, y: Array) -> Array:
    """The factor of the BFGS update, Hauser's (3.13). It needs sᵀy > 0.

    B₊ = Cᵀ(I − wwᵀ + vvᵀ)C, so C₊ = RC for the factor R of the middle matrix. As Goldfarb (1976) shows,
    R has a closed form. So one sweep over the rows does the work of two sweeps of plane rotations.
    """
    w = matvec(C, s)
    w = w / jnp.max(abs(w))
    w, v = w / jnp.sqrt(dot(w, w)), _forward_solve(C, y / jnp.sqrt(dot(s, y)))

    def next_row(sums: Array, each: tuple[Array, Array]) -> tuple[Array, Array]:
        """`sums` holds Σwⱼcⱼ above Σvⱼcⱼ, over the rows cⱼ below this one."""
        row, numbers = each
        return sums + numbers[3:, None] * row[None], numbers[0] * row + numbers[1] * sums[0] + numbers[2] * sums[1]

    numbers = jnp.stack([*_middle_factor(w, v), w, v], axis=1)
    return lax.scan(next_row, 0 * numbers[:, :2].T, (C, numbers), reverse=True)[1]


def _middle_factor(w: Array, v: Array) -> tuple[Array, Array, Array]:
    """d, a and b, such that RᵀR = I − wwᵀ + vvᵀ for Rᵢᵢ = dᵢ and Rᵢⱼ = aᵢwⱼ + bᵢvⱼ with j > i. It needs ‖w‖ = 1."""
    # 1 − Σw², Σwv and 1 + Σv² over the entries before each. The first is the sum of the rest, which does not cancel.
    W = jnp.append(lax.cumsum(w * w, reverse=True), 0)
    P, V = (lax.cumsum(jnp.insert(terms, 0, first)) for first, terms in ((0, w * v), (1, v * v)))
    minors = W * V + P * P  # the leading principal ones, so no pivot can be negative
    d = jnp.sqrt(minors[1:] / minors[:-1])
    W, P, V = (each[:-1] / minors[:-1] for each in (W, P, V))
    return d, (P * v - V * w) / d, (P * w + W * v) / d


def secular_root(a: Array, values: Array, slack: float) -> Array:
    """A λ ≥ 0 at which ‖a/(values + λ)‖ is at most `slack`, a little over 1: Moré and Sorensen (1983).

    Newton's method converges from below, in a few passes. The limit of 30 only ends it on a spoilt model.
    """

    def improved(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, q, passes = carry
        shift += (jnp.sqrt(dot(q, q)) - 1) * dot(q, q) / dot(q, q / jnp.where(a == 0, 1, values + shift))
        return shift, a / jnp.where(a == 0, 1, values + shift), passes + 1

    least = jnp.max(abs(a) - values, initial=0)
    start = least, a / jnp.where(a == 0, 1, values + least), jnp.int32(0)
    return while_loop(lambda carry: (dot(carry[1], carry[1]) > slack**2) & (carry[2] < 30), improved, start)[0]
