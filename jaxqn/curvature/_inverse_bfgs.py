"""The compact inverse BFGS matrix: Byrd, Nocedal and Schnabel, section 3.1."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._ring import Ring


def has_curvature(sy: Array, yy: Array) -> Array:
    """Whether BFGS can take a pair. Any positive sᵀy keeps H definite, so only the range is tested."""
    return is_positive(1 / sy) & is_positive(sy / yy)


class InverseFactors(Record):
    """The small matrices of (3.1), indexed by ring slot.

    Keeping R⁻¹ in place of R needs neither a triangular solve nor the order of the slots. An empty
    slot has a zero row and column in R⁻¹, which removes it from every formula.
    """

    R_inv: Array
    D: Array
    YY: Array
    gamma: Array

    @staticmethod
    def empty(memory: int, gamma: Array) -> "InverseFactors":
        square = (memory, memory)
        dtype = gamma.dtype
        return InverseFactors(jnp.zeros(square, dtype), jnp.zeros(memory, dtype), jnp.zeros(square, dtype), gamma)

    def cleared(self, gamma: Array) -> "InverseFactors":
        return self._replace(R_inv=jnp.zeros_like(self.R_inv), gamma=gamma)

    def extended(self, slot: Array, Sy: Array, Yy: Array, sy: Array, yy: Array) -> "InverseFactors":
        """Put a new pair in the oldest slot. That slot's entries of Sᵀy and Yᵀy are not used."""
        new = jnp.arange(self.D.size, dtype=slot.dtype) == slot
        Yy = jnp.where(new, yy, Yy)
        YY = jnp.where(new[:, None], Yy[None, :], jnp.where(new[None, :], Yy[:, None], self.YY))
        return InverseFactors(extend_inverse(self.R_inv, new, Sy, sy), jnp.where(new, sy, self.D), YY, sy / yy)

    def weights(self, Sv: Array, Yv: Array) -> tuple[Array, Array]:
        """The a and b of Hv = γv + Sa + Yb, (3.13)."""
        u = matvec(self.R_inv, Sv)
        a = matvec(self.R_inv.T, self.D * u + self.gamma * (matvec(self.YY, u) - Yv))
        return a, -self.gamma * u


def extend_inverse(R_inv: Array, new: Array, Sy: Array, sy: Array) -> Array:
    """R⁻¹ once the oldest pair, marked by `new`, has given its slot to the newest.

    The inverse of a trailing block of a triangular matrix is that block of the inverse, and the
    inverse of [R, Sᵀy; 0, sᵀy] has the last column (−R⁻¹Sᵀy, 1)/sᵀy.
    """
    column = jnp.where(new, 1, -matvec(R_inv, jnp.where(new, 0, Sy))) / sy
    return jnp.where(new[None, :], column[:, None], jnp.where(new[:, None], 0, R_inv))


class InverseBFGS(Matrix):
    """H = γI + [S, γY] · [R⁻ᵀ(D + γYᵀY)R⁻¹, −R⁻ᵀ; −R⁻¹, 0] · [S, γY]ᵀ, (3.1)."""

    _ring: Ring
    _factors: InverseFactors

    @staticmethod
    def _empty(space: Space, like: Vector, memory: int) -> "InverseBFGS":
        return InverseBFGS(space, Ring.empty(memory, like), InverseFactors.empty(memory, jnp.ones((), like.dtype)))

    def _apply(self, v: Vector) -> Vector:
        return self._factors.gamma * v + self._ring.combine(*self._factors.weights(*self._ring.products(v)))

    def _descent(self, g: Vector, products: Array) -> Vector:
        """−Hg, given Sᵀg and Yᵀg. The sign goes on the scalars, which saves a pass."""
        return -self._factors.gamma * g + self._ring.combine(*self._factors.weights(*-products))

    def _diagonal(self) -> Vector:
        unit = jnp.eye(2 * self._ring.memory, dtype=self._space.dtype)
        middle = jax.vmap(lambda e: jnp.concatenate(self._factors.weights(*e.reshape(2, -1))))(unit)
        return self._ring.rows.diagonal(middle) + self._factors.gamma
