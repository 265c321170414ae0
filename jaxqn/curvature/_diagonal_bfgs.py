"""Inverse BFGS on a diagonal initial matrix that changes with every pair."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.small import is_positive, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn.curvature._matrix import Matrix

# Each update takes this share of the diagonal's spread, in the logarithm, back towards a scalar.
# Without it, entries that no recent step has tested drift without bound.
FORGETTING = 100


class DiagonalBFGS(Matrix):
    """H of (2.6), for H₀ = diag(`_initial`).

    YᵀH₀Y would cost O(m²n) at each change of H₀, so a product goes without it, in four passes:
    u = R⁻¹Sᵀv, r = H₀(v − Yu), Hv = r + SR⁻ᵀ(Du − Yᵀr). They move the same bytes as two with [S, Y].
    """

    _S: Rows
    _Y: Rows
    _slot: Array
    _R_inv: Array  # by slot, as in `InverseFactors`
    _D: Array
    _initial: Vector

    @staticmethod
    def _empty(space: Space, like: Vector, memory: int) -> "DiagonalBFGS":
        small = jnp.zeros((memory, memory), like.dtype), jnp.zeros(memory, like.dtype)
        S, Y = Rows.zeros(memory, like), Rows.zeros(memory, like)
        return DiagonalBFGS(space, S, Y, jnp.zeros((), jnp.int32), *small, like.zeros_like() + 1)

    def _apply(self, v: Vector) -> Vector:
        return self._from_products(v, self._S.products(v))

    def _from_products(self, v: Vector, Sv: Array) -> Vector:
        u = matvec(self._R_inv, Sv)
        r = self._initial * (v + self._Y.combine(-u))
        return r + self._S.combine(matvec(self._R_inv.T, self._D * u - self._Y.products(r)))

    def _whitened(self) -> tuple[Vector, Rows, Array, Array]:
        """As for `InverseBFGS`."""
        root, memory = self._initial.map(jnp.sqrt), len(self._S)
        halves = zip(self._S.scaled(root.map(jnp.reciprocal)).blocks, self._Y.scaled(root).blocks, strict=True)
        age = (jnp.arange(memory, dtype=self._slot.dtype) - self._slot) % memory
        return root, Rows(tuple(map(jnp.concatenate, halves))), age, jnp.diag(self._R_inv) > 0

    def _diagonal(self) -> Vector:
        P = self._S.mix(self._R_inv)
        cross = Vector(jax.tree.map(lambda p, y: jnp.sum(p * y, axis=0), P.blocks, self._Y.blocks))
        return self._initial * (-2 * cross + 1) + P.diagonal(jnp.diag(self._D) + self._Y.gram(self._initial))


def learnt_diagonal(H0: Vector, s: Vector, y: Vector, sy: Array, yy: Array) -> Vector:
    """H₀ after one more pair, after Gilbert and Lemaréchal's M1QN3.

    Its inverse takes the diagonal of the BFGS update. It is scaled before and after so that
    yᵀH₀y = sᵀy. An entry that would not be positive and finite stays as it is.
    """
    H0 = H0 * (sy / (H0 * y).dot(y))
    Bs = s / H0
    B0 = (H0.map(jnp.reciprocal) - Bs * Bs / Bs.dot(s)).map(jnp.maximum, 0) + y * y / sy
    H0 = where(B0.map(is_positive), B0.map(jnp.reciprocal), H0)
    H0 = H0.map(_towards, (H0 * y).dot(y) / yy)
    return H0 * (sy / (H0 * y).dot(y))


def _towards(value: Array, centre: Array) -> Array:
    """About value · (centre/value)^(1/FORGETTING), at a fraction of the cost of a power.

    The bits of a positive float, read as an integer, are nearly linear in its logarithm.
    """
    integer = jnp.dtype(f"int{8 * value.dtype.itemsize}")
    one = lax.bitcast_convert_type(jnp.ones((), value.dtype), integer)
    bits = lax.bitcast_convert_type(value / centre, integer)
    return lax.bitcast_convert_type(bits - lax.div(bits - one, integer.type(FORGETTING)), value.dtype) * centre
