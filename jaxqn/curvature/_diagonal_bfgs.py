"""Inverse BFGS on a diagonal initial matrix that changes with every pair."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import stored_as
from jaxqn._algebra.rows import Rows, Table
from jaxqn._algebra.slots import Slots
from jaxqn._algebra.small import is_positive, matmul
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn._flow.bits import power_099
from jaxqn._flow.ordering import finite_and_after
from jaxqn.curvature._compact import LowRank
from jaxqn.curvature._operator import Operator


class DiagonalBFGS(Operator):
    """H of (2.6), for H₀ = γΛ. Each pair is scaled to sᵀy = 1, so D = I.

    YᵀH₀Y would cost O(m²n) at each change of H₀, so a product goes without it, in four passes:
    u = R⁻¹Sᵀv, r = H₀(v − Yu), Hv = r + SR⁻ᵀ(u − Yᵀr). They move the same bytes as two with [S, Y].
    """

    S: Rows
    Y: Rows
    slot: Array
    columns: Table  # of R⁻¹, by slot as in `InverseFactors`. A pair changes one row and one column
    initial_diagonal: Vector = stored_as("units")  # Λ, which does not depend on the scale of f
    gamma: Array

    @staticmethod
    def empty(space: Space, like: Vector, memory: int) -> "DiagonalBFGS":
        S, Y = Rows.zeros(memory, like), Rows.zeros(memory, like)
        columns = Table((jnp.zeros((memory, memory), like.dtype),))
        slot, gamma = jnp.zeros((), jnp.int32), jnp.ones((), like.dtype)
        return DiagonalBFGS(space, S, Y, slot, columns, like.zeros_like() + 1, gamma)

    @property
    def slots(self) -> Slots:
        return Slots(self.slot, len(self.S))

    @property
    def R_inv(self) -> Array:
        return self.columns.entries.T

    @property
    def initial(self) -> Vector:
        return self.gamma * self.initial_diagonal

    def from_diagonal(self, entries: Vector) -> "DiagonalBFGS":
        return self._replace(initial_diagonal=entries / entries.max(), gamma=entries.max())

    def cleared(self, gamma: Array, when: Array) -> "DiagonalBFGS":
        columns = Table((jnp.where(when, 0, self.columns.entries),))
        return self._replace(columns=columns, initial_diagonal=self.initial_diagonal.zeros_like() + 1, gamma=gamma)

    def with_pair(self, s: Vector, y: Vector, Sy: Array, eta: Array, usable: Array) -> tuple["DiagonalBFGS", Array]:
        """Replace the oldest pair. The new column of R is Sy + Rη, and R⁻¹ grows as in `extend_inverse`."""
        slot, new = self.slot, self.slots.is_oldest
        column = jnp.where(new, 1, -(matmul(jnp.where(new, 0, Sy), self.columns.entries) + eta))
        taken = finite_and_after(usable, jnp.sum(column))
        columns = self.columns.without_column(slot, taken).with_row(slot, (column,), taken)
        S, Y = self.S.write(slot, s, taken), self.Y.write(slot, y, taken)
        diagonal = where(taken, learnt_diagonal(self.initial_diagonal, s, y), self.initial_diagonal)
        gamma = 1 / (diagonal * y).dot(y)
        gamma = jnp.where(taken & is_positive(gamma), gamma, self.gamma)
        return DiagonalBFGS(self.space, S, Y, self.slots.oldest_after(taken), columns, diagonal, gamma), taken

    def apply(self, v: Vector) -> Vector:
        return -self.descent(v, self.S.products(v))

    def descent(self, g: Vector, Sg: Array) -> Vector:
        """−Hg. With γ left out of r until the end, no product has to wait for it."""
        u = matmul(Sg, self.columns.entries)
        r = self.initial_diagonal * (self.Y.combine(u) - g)
        weights = matmul(self.columns.entries, u + self.gamma * self.Y.products(r))
        return self.gamma * r - self.S.combine(weights)

    def diagonal(self) -> Vector:
        P = self.S.mix(self.R_inv)
        cross = Vector(jax.tree.map(lambda p, y: jnp.sum(p * y, axis=0), P.blocks, self.Y.blocks))
        return self.initial * (-2 * cross + 1) + P.diagonal(jnp.eye(len(P), dtype=P.dtype) + self.Y.gram(self.initial))

    def pairs(self) -> tuple[Rows, Rows, Array]:
        order = self.slots.by_age(jnp.arange(len(self.S)))
        return self.S.taken(order), self.Y.taken(order), jnp.diag(self.R_inv)[order] > 0

    def logdet(self) -> Array:
        return self.initial.map(jnp.log).sum() + 2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(self._on_pairs()[1]))))

    def sqrt(self) -> LowRank:
        Q, L = self._on_pairs()
        one, identity = jnp.ones((), L.dtype), jnp.eye(len(L), dtype=L.dtype)
        return LowRank(self.space, self.initial.map(jnp.sqrt), None, one, Q, L - identity)

    def _on_pairs(self) -> tuple[Rows, Array]:
        """An orthonormal basis Q of the pairs, and L with QᵀHQ = LLᵀ, in the variables in which H₀ = I.

        There H = AAᵀ + PPᵀ, with P = SR⁻ᵀ and A = I − PYᵀ. So L comes from a QR factorisation, and nothing is squared.
        """
        scaling, m = self.initial.map(jnp.sqrt), len(self.S)
        W = Rows.stacked(self.S.mix(self.R_inv).scaled(scaling.map(jnp.reciprocal)), self.Y.scaled(scaling))
        Q, T = jnp.linalg.qr(self.space.matrix(W).T)
        P, Y = T[:, :m], T[:, m:]
        A = jnp.eye(len(T), dtype=T.dtype) - matmul(P, Y.T)
        return self.space.rows(Q.T), jnp.linalg.qr(jnp.hstack([A, P]).T, mode="r").T


def learnt_diagonal(diagonal: Vector, s: Vector, y: Vector) -> Vector:
    """The diagonal Λ after one more pair, after Gilbert and Lemaréchal's M1QN3.

    With γ such that yᵀH₀y = sᵀy, the inverse of H₀ = γΛ takes the diagonal of the BFGS update.
    An entry that would not be positive and finite stays as it is. Then Λ shrinks towards I, by the
    power 0.99: otherwise entries that no recent step has tested drift without bound.
    """
    of_s, of_y = s * s / diagonal, diagonal * y * y
    updated = diagonal / ((of_s * (-1 / of_s.sum()) + 1).map(jnp.maximum, 0) + of_y * (1 / of_y.sum()))
    return where(updated.map(is_positive), updated, diagonal).map(power_099)
