"""An upper triangular factor C of B = CᵀC: solves with it, and its BFGS update in O(n²)."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.small import dot, matvec


# LAPACK stores a matrix by columns. Given Cᵀ, it needs no copy.
def forward(C: Array, v: Array) -> Array:
    """C⁻ᵀv."""
    return solve_triangular(C.T, v, lower=True)


def solve(C: Array, v: Array) -> Array:
    """B⁻¹v."""
    return solve_triangular(C.T, forward(C, v), lower=True, trans="T")


def bfgs_factor(C: Array, s: Array, y: Array) -> Array:
    """The factor of the BFGS update, Hauser's (3.13). It needs sᵀy > 0.

    B₊ = Cᵀ(I − wwᵀ + vvᵀ)C, so C₊ = RC for the factor R of the middle matrix. As Goldfarb (1976) shows,
    R has a closed form. So one sweep over the rows does the work of two sweeps of plane rotations.
    """
    w = matvec(C, s)
    w = w / jnp.max(jnp.abs(w))
    w, v = w / jnp.sqrt(dot(w, w)), forward(C, y / jnp.sqrt(dot(s, y)))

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
