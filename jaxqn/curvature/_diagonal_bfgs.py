"""Inverse BFGS on a diagonal initial matrix that changes with every pair."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.rows import Rows, Table
from jaxqn._algebra.small import is_positive, matmul
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._ring import following


class DiagonalBFGS(Matrix):
    """H of (2.6), for H₀ = γ · diag(units). Each pair is scaled to sᵀy = 1, so D = I.

    YᵀH₀Y would cost O(m²n) at each change of H₀, so a product goes without it, in four passes:
    u = R⁻¹Sᵀv, r = H₀(v − Yu), Hv = r + SR⁻ᵀ(u − Yᵀr). They move the same bytes as two with [S, Y].
    """

    _S: Rows
    _Y: Rows
    _slot: Array
    _columns: Table  # of R⁻¹, by slot as in `InverseFactors`. A pair changes one row and one column
    _units: Vector  # they do not depend on the scale of f
    _gamma: Array

    @staticmethod
    def _empty(space: Space, like: Vector, memory: int) -> "DiagonalBFGS":
        S, Y = Rows.zeros(memory, like), Rows.zeros(memory, like)
        columns = Table((jnp.zeros((memory, memory), like.dtype),))
        slot, gamma = jnp.zeros((), jnp.int32), jnp.ones((), like.dtype)
        return DiagonalBFGS(space, S, Y, slot, columns, like.zeros_like() + 1, gamma)

    @property
    def _R_inv(self) -> Array:
        return self._columns.entries.T

    @property
    def _initial(self) -> Vector:
        return self._gamma * self._units

    def _from_diagonal(self, entries: Vector) -> "DiagonalBFGS":
        return self._replace(_units=entries / entries.max(), _gamma=entries.max())

    def _cleared(self, gamma: Array, when: Array) -> "DiagonalBFGS":
        columns = Table((jnp.where(when, 0, self._columns.entries),))
        return self._replace(_columns=columns, _units=self._units.zeros_like() + 1, _gamma=gamma)

    def _with_pair(self, s: Vector, y: Vector, Sy: Array, eta: Array, usable: Array) -> tuple["DiagonalBFGS", Array]:
        """Replace the oldest pair. The new column of R is Sy + Rη, and R⁻¹ grows as in `extend_inverse`."""
        slot, memory = self._slot, len(self._S)
        new = jnp.arange(memory, dtype=slot.dtype) == slot
        column = jnp.where(new, 1, -(matmul(jnp.where(new, 0, Sy), self._columns.entries) + eta))
        # This also puts the writes after every read of the old rows, without which XLA copies them.
        taken = usable & jnp.isfinite(jnp.sum(column))
        columns = self._columns.without_column(slot, taken).with_row(slot, (column,), taken)
        S, Y = self._S.write(slot, s, taken), self._Y.write(slot, y, taken)
        units = where(taken, learnt_diagonal(self._units, s, y), self._units)
        gamma = 1 / (units * y).dot(y)
        gamma = jnp.where(taken & is_positive(gamma), gamma, self._gamma)
        return DiagonalBFGS(self._space, S, Y, following(slot, memory, taken), columns, units, gamma), taken

    def _apply(self, v: Vector) -> Vector:
        return -self._descent(v, self._S.products(v))

    def _descent(self, g: Vector, Sg: Array) -> Vector:
        """−Hg. With γ left out of r until the end, no product has to wait for it."""
        u = matmul(Sg, self._columns.entries)
        r = self._units * (self._Y.combine(u) - g)
        weights = matmul(self._columns.entries, u + self._gamma * self._Y.products(r))
        return self._gamma * r - self._S.combine(weights)

    def _whitened(self) -> tuple[Vector, Rows, Array, Array]:
        """As for `InverseBFGS`."""
        root, memory = self._initial.map(jnp.sqrt), len(self._S)
        halves = zip(self._S.scaled(root.map(jnp.reciprocal)).blocks, self._Y.scaled(root).blocks, strict=True)
        age = (jnp.arange(memory, dtype=self._slot.dtype) - self._slot) % memory
        return root, Rows(tuple(map(jnp.concatenate, halves))), age, jnp.diag(self._R_inv) > 0

    def _diagonal(self) -> Vector:
        P = self._S.mix(self._R_inv)
        cross = Vector(jax.tree.map(lambda p, y: jnp.sum(p * y, axis=0), P.blocks, self._Y.blocks))
        return self._initial * (-2 * cross + 1) + P.diagonal(
            jnp.eye(len(P), dtype=P.dtype) + self._Y.gram(self._initial)
        )


def learnt_diagonal(units: Vector, s: Vector, y: Vector) -> Vector:
    """The diagonal Λ after one more pair, after Gilbert and Lemaréchal's M1QN3.

    With γ such that yᵀH₀y = sᵀy, the inverse of H₀ = γΛ takes the diagonal of the BFGS update.
    An entry that would not be positive and finite stays as it is.
    """
    of_s, of_y = s * s / units, units * y * y
    updated = units / ((of_s * (-1 / of_s.sum()) + 1).map(jnp.maximum, 0) + of_y * (1 / of_y.sum()))
    return where(updated.map(is_positive), updated, units).map(_forgetful)


def _forgetful(value: Array) -> Array:
    """About value^0.99, at a fraction of the cost of a power.

    Without this pull towards a scalar, entries that no recent step has tested drift without bound.
    The bits of a positive float, read as an integer, are nearly linear in its logarithm.
    """

    def share(bits: Array) -> Array:  # shifts, since no vector instruction divides integers
        return (bits >> 7) + (bits >> 9)

    integer = jnp.dtype(f"uint{8 * value.dtype.itemsize}")
    bits, one = (lax.bitcast_convert_type(a, integer) for a in (value, jnp.ones((), value.dtype)))
    return lax.bitcast_convert_type(bits - share(bits) + share(one), value.dtype)
