"""BFGS on a diagonal initial matrix that changes with every pair: inverse, and direct with Powell's damping."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import epsilon, is_positive, matmul, matvec, or_one
from jaxqn._algebra.pytrees import Record, typed, while_loop
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Slots, Table, Vector, where
from jaxqn._jax.control import finite_and_after
from jaxqn.curvature._bfgs import BFGSOperator, InverseBFGSOperator
from jaxqn.curvature._compact import LowRank, diagonal_of, same_kind
from jaxqn.curvature._matrix import Operator
from jaxqn.curvature._pairs import Gram, Ring, balance


class DiagonalBFGS(Operator):
    """H of (2.6), for H₀ = γΛ. Each pair is scaled to sᵀy = 1, so D = I.

    YᵀH₀Y would cost O(m²n) at each change of H₀, so a product goes without it, in four passes:
    u = R⁻¹Sᵀv, r = H₀(v − Yu), Hv = r + SR⁻ᵀ(u − Yᵀr). They move the same bytes as two with [S, Y].
    """

    S: Rows
    Y: Rows
    slot: Array
    columns: Table  # of R⁻¹, by slot as in `InverseFactors`. A pair changes one row and one column
    initial_diagonal: Vector  # Λ, which does not depend on the scale of f
    gamma: Array

    @staticmethod
    def empty(space: Space, like: Vector, memory: int) -> "DiagonalBFGS":
        rows, columns = Rows.zeros(memory, like), Table((jnp.zeros((memory, memory), like.dtype),))
        return DiagonalBFGS(space, rows, rows, jnp.int32(0), columns, like.ones_like(), jnp.ones((), like.dtype))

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
        return self._replace(columns=columns, initial_diagonal=self.initial_diagonal.ones_like(), gamma=gamma)

    def with_pair(self, s: Vector, y: Vector, Sy: Array, eta: Array, usable: Array) -> tuple["DiagonalBFGS", Array]:
        """Replace the oldest pair. The new column of R is Sy + Rη, and R⁻¹ grows as in `InverseFactors`."""
        slot, new = self.slot, self.slots.is_oldest
        column = jnp.where(new, 1, -(matvec(self.R_inv, jnp.where(new, 0, Sy)) + eta))
        taken = finite_and_after(usable, jnp.sum(column))
        columns = Table((jnp.where((taken & new)[None], 0, self.columns.entries),)).with_row(slot, (column,), taken)
        S, Y = self.S.write(slot, s, taken), self.Y.write(slot, y, taken)
        diagonal = where(taken, learnt_diagonal(self.initial_diagonal, s, y), self.initial_diagonal)
        gamma = 1 / (diagonal * y).dot(y)
        gamma = jnp.where(taken & is_positive(gamma), gamma, self.gamma)
        return DiagonalBFGS(self.space, S, Y, self.slots.oldest_after(taken), columns, diagonal, gamma), taken

    def apply(self, v: Vector) -> Vector:
        return -self.descent(v, self.S.products(v))

    def descent(self, g: Vector, Sg: Array) -> Vector:
        """−Hg. With γ left out of r until the end, no product has to wait for it."""
        u = matvec(self.R_inv, Sg)
        r = self.initial_diagonal * (self.Y.combine(u) - g)
        weights = matvec(self.columns.entries, u + self.gamma * self.Y.products(r))
        return self.gamma * r - self.S.combine(weights)

    def diagonal(self) -> Vector:
        P = self.S.mix(self.R_inv)
        cross = P.dots(self.Y)
        return self.initial * (-2 * cross + 1) + P.diagonal(jnp.eye(len(P), dtype=P.dtype) + self.Y.gram(self.initial))

    def pairs(self) -> tuple[Rows, Rows, Array]:
        order = self.slots.by_age(jnp.arange(len(self.S)))
        return self.S.taken(order), self.Y.taken(order), jnp.diag(self.R_inv)[order] > 0

    def logdet(self) -> Array:
        return self.initial.map(jnp.log).sum() + 2 * jnp.sum(jnp.log(abs(jnp.diag(self._on_pairs()[1]))))

    def sqrt(self) -> LowRank:
        Q, L = self._on_pairs()
        one, identity = jnp.ones((), L.dtype), jnp.eye(len(L), dtype=L.dtype)
        return LowRank(self.space, self.initial.sqrt(), None, one, Q, L - identity)

    def _on_pairs(self) -> tuple[Rows, Array]:
        """An orthonormal basis Q of the pairs, and L with QᵀHQ = LLᵀ, in the variables in which H₀ = I.

        There H = AAᵀ + PPᵀ, with P = SR⁻ᵀ and A = I − PYᵀ. So L comes from a QR factorisation, and nothing is squared.
        """
        scaling, m = self.initial.sqrt(), len(self.S)
        W = self.S.mix(self.R_inv).scaled(1 / scaling).above(self.Y.scaled(scaling))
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
    updated = diagonal / ((of_s * (-1 / of_s.sum()) + 1).maximum(0) + of_y * (1 / of_y.sum()))
    return where(updated.map(is_positive), updated, diagonal).map(_shrunk)


def _shrunk(a: Array) -> Array:
    """About a^0.99. The bits of a float are nearly its logarithm, and the true one would add a quarter to a pass."""
    bits = a.astype(jnp.float32).view(jnp.uint32)
    one = np.uint32((127 << 16) + (127 << 14))  # what the two shifts make of 1.0
    return (bits - (bits >> 7) - (bits >> 9) + one).view(jnp.float32).astype(a.dtype)


# Powell's value: one update lowers the model's curvature along s to no less than this share.
LEAST_CURVATURE = 0.2


def powell_damping(sy: Array, sBs: Array | float) -> tuple[Array, Array]:
    """Whether sᵀy < 0.2·sᵀBs; and the θ at which θy + (1 − θ)Bs, in place of y, meets that bound."""
    return sy < LEAST_CURVATURE * sBs, (1 - LEAST_CURVATURE) * sBs / (sBs - sy)


class DampedBFGS(Record):
    """B₀ = σΛ⁻¹. Only the pairs are kept, since all else depends on B₀."""

    ring: Ring
    diagonal: Vector  # Λ
    count: Any = 0  # so many of the newest slots hold a pair
    sigma: Any = 0.0  # 0 until the first gradient suggests one
    blend: Any = 0.0  # σ is sᵀy/sᵀs at 0, and yᵀy/sᵀy at 1, in the variables x/√Λ

    @staticmethod
    def empty(like: Vector, memory: int) -> "DampedBFGS":
        return typed(DampedBFGS(Ring.empty(memory, like), like.ones_like()), like.dtype)

    def adopted(self, guess: Operator) -> "DampedBFGS":
        diagonal, (own, _) = diagonal_of(guess), self.inverse(guess.space).without_scaling()
        H, scaling = same_kind(guess, own) or (own.cleared(diagonal.scale), diagonal.scaling)
        scaling = self.diagonal if scaling is None else scaling
        count = jnp.sum(H.valid, dtype=jnp.int32)
        return DampedBFGS(_rescaled(H.ring, scaling), scaling * scaling, count, 1 / H.scale, self.blend)

    def cleared(self, units: Vector) -> "DampedBFGS":
        count, sigma = jnp.zeros_like(self.count), jnp.zeros_like(self.sigma)
        return self._replace(count=count, diagonal=units * units, sigma=sigma)

    def rescaled(self, factors: Vector, units: Vector) -> "DampedBFGS":
        """Towards these units, by at most these factors."""
        old, new = self.diagonal, self.diagonal * factors * factors
        return self._replace(diagonal=(units * units).clip(old.minimum(new), old.maximum(new)))

    def learnt(
        self, s: Vector, y: Vector, Bs: Vector, usable: Array, units: Vector, learns_units: bool
    ) -> "DampedBFGS":
        factor = balance(s, y)
        s, y, Bs = factor * s, factor * y, factor * Bs
        sy, sBs = s.dot(y), s.dot(Bs)
        # Without a pair B is only a guess of the scale, which any real curvature may overrule.
        overrules = (self.count == 0) & (sy > epsilon(sy) ** 0.5 * abs(s * y).sum())
        is_damped, theta = powell_damping(sy, sBs)
        y = where(is_damped & ~overrules, theta * y + (1 - theta) * Bs, y)

        diagonal = self.diagonal
        if learns_units:
            diagonal = units * units * learnt_diagonal(diagonal / units / units, s / units, y * units)
        sy, ss, yy = s.dot(y), (s / diagonal).dot(s), (diagonal * y).dot(y)
        sigma = (sy / ss) ** (1 - self.blend) * (yy / sy) ** self.blend
        taken = usable & is_positive(sy) & is_positive(sigma) & is_positive(yy / sy)
        return self._replace(
            ring=self.ring.push(s, y, taken),
            count=jnp.minimum(self.count + taken, self.ring.memory),
            diagonal=where(taken, diagonal, self.diagonal),
            sigma=jnp.where(taken, sigma, self.sigma),
        )

    def after_search(self, was_cut: Array) -> "DampedBFGS":
        """The smaller σ saves evaluations while its long steps are accepted."""
        return self._replace(blend=jnp.clip(self.blend + jnp.where(was_cut, 0.5, -0.05).astype(self.blend.dtype), 0, 1))

    @property
    def units(self) -> Vector:
        """In the variables x/units, B₀ = I."""
        return self.diagonal.sqrt() / jnp.sqrt(self.sigma)

    def unrolled(self) -> Rows:
        """U above V, with B = I + UᵀU − VᵀV in those variables: (4.2) of Byrd, Nocedal and Schnabel."""
        ring, units, m = self.ring, self.units, self.ring.memory
        signs = jnp.where(jnp.arange(2 * m) < m, 1, -1).astype(self.sigma.dtype)

        def with_next(carry: tuple[Array, Rows]) -> tuple[Array, Rows]:
            rank, rows = carry
            s, y = ring.pair(ring.slots.of_rank(rank))
            s, y = s / units, y * units
            Bs = s + rows.combine(signs * rows.products(s))
            sy, sBs = s.dot(y), s.dot(Bs)
            is_sound = is_positive(sy) & is_positive(sBs)
            rows = rows.write(rank, y / jnp.sqrt(sy), is_sound).write(m + rank, Bs / jnp.sqrt(sBs), is_sound)
            return rank + 1, rows

        return while_loop(lambda carry: carry[0] < m, with_next, (m - self.count, Rows.zeros(2 * m, units)))[1]

    def inverse(self, space: Space) -> InverseBFGSOperator:
        left, m = 1 / self.diagonal.sqrt(), self.ring.memory
        ring, sigma = _rescaled(self.ring, left), or_one(self.sigma)
        gram = Gram.of(ring.slots.by_age(ring.rows.gram())).only(jnp.arange(m, dtype=jnp.int32) >= m - self.count)
        return InverseBFGSOperator.of(BFGSOperator(space, left, left, True, ring, gram, sigma, gram.whole))


def _rescaled(ring: Ring, factors: Vector) -> Ring:
    """The pairs for the variables x · factors."""
    S, Y = ring.rows.scaled(factors), ring.rows.scaled(1 / factors)
    return ring._replace(rows=jax.tree.map(lambda s, y: jnp.concatenate([s[: ring.memory], y[ring.memory :]]), S, Y))
