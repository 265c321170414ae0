"""The inverse of a Hessian from its products with a conjugate basis, which keeps the digits that forming it loses.

Each round takes the eigenvectors of ZᵀHZ into Z, as repeated Cholesky QR does for a design matrix. A
direction is told from rounding by its curvature being the same at points nearby.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.placement import varying, varying_axes, while_loop
from jaxqn._algebra.small import epsilon, matmul, matvec

# Each but the last resolves a factor of about 1/ε in the condition number. Two more rounds check them.
ROUNDS = 3
# An equilibrated Hessian with no eigenvalue below this needs only one round.
WELL_CONDITIONED = 1e-3


class ConjugateInverse(NamedTuple):
    """ZᵀHZ = diag(signs). A sign of 0 marks a column along which H is singular."""

    Z: Array
    signs: Array
    weights: Array  # √|Hᵢᵢ|, or 1 where that is 0

    def times(self, b: Array) -> Array:
        """In factors, since the entries of H⁻¹ cancel."""
        return matvec(self.Z, self.signs * matvec(self.Z.T, b))

    @property
    def is_determined(self) -> Array:
        """For each entry, whether no singular direction moves it."""
        squares = (self.weights[:, None] * self.Z) ** 2
        shares = jnp.where(self.signs[None, :] == 0, squares / jnp.sum(squares, axis=0, keepdims=True), 0)
        return jnp.sum(shares, axis=1) <= epsilon(self.Z) ** 0.5


def conjugate_inverse(products: Callable[[Array, Array], Array], x: Array, g: Array) -> ConjugateInverse:
    """`products(x, Z)` is HZ at x, and g is the gradient, which should vanish."""
    n, eps = x.size, epsilon(x)
    # Beyond this length a column is a combination of the others to within some 30 roundings.
    longest = 2 * eps**-0.75
    pattern = jnp.sin(jnp.arange(1, n + 1, dtype=x.dtype) ** 2)

    def one_round(carry: tuple[Array, ConjugateInverse]) -> tuple[Array, ConjugateInverse]:
        k, (Z, signs, weights) = carry
        # Along a curve of solutions the curvature is of the size of g. So the shift changes g, and every rounding.
        side = jnp.where(k < ROUNDS, 0, jnp.where(k == ROUNDS, 1, -1)).astype(x.dtype)
        shift = pattern * (10 * jnp.max(jnp.abs(g) / weights) / weights + 16 * eps * jnp.abs(x))
        stretched = Z * (1 + 0.3 * side)
        M = matmul(stretched.T, products(x + side * shift, stretched)) / (1 + 0.3 * side) ** 2
        checked = jnp.where(jnp.abs(jnp.diag(M) - signs) <= 0.3, signs, 0)

        diagonal = jnp.sqrt(jnp.abs(jnp.diag(M)))
        scale = jnp.where((k == 0) & (diagonal > 0), diagonal, 1)
        values, V = jnp.linalg.eigh(M / scale[:, None] / scale[None, :])
        least = jnp.maximum(eps * jnp.max(jnp.abs(values)), eps)
        refined = matmul(Z / scale[None, :], V) / jnp.sqrt(jnp.maximum(jnp.abs(values), least))[None, :]
        weights = jnp.where(k == 0, scale, weights)
        # An eigenvalue that is lost in rounding has no sign. As a positive one, its column is aligned with the rest.
        new_signs = jnp.where(values < -10 * least, -1, 1).astype(x.dtype)
        # The rounding of a longer column would pass for a direction of its own, and mix with the others.
        shortened = refined * jnp.minimum(1, longest / _lengths(refined, weights))[None, :]
        refined = jnp.where(k == ROUNDS - 1, _aligned(refined, new_signs, weights), shortened)
        is_done = (k == 0) & (jnp.min(jnp.abs(values)) > WELL_CONDITIONED)
        Z, signs = jnp.where(k < ROUNDS, refined, Z), jnp.where(k < ROUNDS, new_signs, checked)
        return jnp.where(is_done, ROUNDS + 2, k + 1), ConjugateInverse(Z, signs, weights)

    start = ConjugateInverse(jnp.eye(n, dtype=x.dtype), jnp.ones_like(x), jnp.ones_like(x))
    carry = varying((jnp.int32(0), start), varying_axes(x))
    _, found = while_loop(lambda carry: carry[0] < ROUNDS + 2, one_round, carry)
    return found._replace(signs=jnp.where(_lengths(found.Z, found.weights) > longest, 0, found.signs))


def _lengths(Z: Array, weights: Array) -> Array:
    return jnp.linalg.norm(weights[:, None] * Z, axis=0)


def _aligned(Z: Array, signs: Array, weights: Array) -> Array:
    """Turn the columns of each sign to the axes of the equilibrated H, so that none mixes a singular direction in."""
    scaled = weights[:, None] * Z
    gram = jnp.where(signs[:, None] == signs[None, :], matmul(scaled.T, scaled), 0)
    # The shift keeps the columns in the order of their signs.
    return matmul(Z, jnp.linalg.eigh(gram + jnp.diag(2 * jnp.trace(gram) * jnp.minimum(signs, 0)))[1])
