"""The compact inverse BFGS matrix: Byrd, Nocedal and Schnabel, section 3.1."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.matrices import is_positive, matvec, padded
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._jax.control import select
from jaxqn.curvature._bfgs import BFGS, BFGSOperator, inverse_root
from jaxqn.curvature._compact import LowRank, reciprocal, scaled
from jaxqn.curvature._matrix import unwrap, wrap
from jaxqn.curvature._pairs import Gram, Ring, RingOperator, SecantMatrix


class ScaledPairs(NamedTuple):
    """Its pairs in the variables x/scaling, in which its initial matrix is I."""

    scaling: Vector  # √diag(H₀)
    W: Rows  # S above Y, by slot
    ranks: Array  # larger for a newer pair
    valid: Array

    def middle(self, gram: Array, free_gram: Array | None = None) -> Array:
        """K of B = I − WᵀK⁻¹W, (2.17) of Byrd, Nocedal and Schnabel, from SᵀS beside SᵀY; less `free_gram`."""
        m = self.ranks.size
        SS, SY = gram[:, :m], gram[:, m:]
        L = jnp.where(self.ranks[:, None] > self.ranks[None, :], SY, 0)
        K = jnp.block([[SS, L], [L.T, -jnp.diag(jnp.diag(SY))]]) - (0 if free_gram is None else free_gram)
        valid = jnp.tile(self.valid, 2)
        return padded(jnp.where(valid[:, None] & valid[None, :], K, 0), valid)


def has_curvature(sy: Array, yy: Array) -> Array:
    """Whether BFGS can take a pair. Any positive sᵀy keeps H definite, so only the range is tested."""
    return is_positive(1 / sy) & is_positive(sy / yy)


class Entry(NamedTuple):
    """What a new pair adds to the small matrices."""

    products: Array  # Sᵀy above Yᵀy; the entries of the slot that it takes are not used
    R: Array  # its diagonal entries of R and D; for BFGS both are sᵀy
    D: Array
    yy: Array
    gamma: Array


class InverseFactors(Record):
    """The small matrices of (3.1), indexed by ring slot.

    Keeping R⁻¹ in place of R needs neither a triangular solve nor the order of the slots. An empty
    slot has a zero row and column in R⁻¹, which removes it from every formula.
    """

    R_inv: Array
    D: Array
    YY: Array
    gamma: Array

    def extended(self, new: Array, entry: Entry) -> "InverseFactors":
        """`new` marks the slot of the new pair."""
        Sy, Yy = entry.products
        Yy = jnp.where(new, entry.yy, Yy)
        YY = jnp.where(new[:, None], Yy[None, :], jnp.where(new[None, :], Yy[:, None], self.YY))
        R_inv = extend_inverse(self.R_inv, new, matvec(self.R_inv, jnp.where(new, 0, Sy)), entry.R)
        return InverseFactors(R_inv, jnp.where(new, entry.D, self.D), YY, entry.gamma)

    def weights(self, products: Array) -> Array:
        """The a above the b of Hv = γv + Sa + Yb, (3.13), from Sᵀv above Yᵀv."""
        Sv, Yv = products.reshape(2, -1)
        u = matvec(self.R_inv, Sv)
        a = matvec(self.R_inv.T, self.D * u + self.gamma * (matvec(self.YY, u) - Yv))
        return jnp.concatenate([a, -self.gamma * u])


def extend_inverse(R_inv: Array, new: Array, solved: Array, pivot: Array) -> Array:
    """R⁻¹ once the oldest pair, marked by `new`, has given its slot to the newest. `solved` is R⁻¹Sᵀy.

    The inverse of a trailing block of a triangular matrix is that block of the inverse, and the
    inverse of [R, Sᵀy; 0, pivot] has the last column (−R⁻¹Sᵀy, 1)/pivot.
    """
    column = jnp.where(new, 1, -solved) / pivot
    return jnp.where(new[None, :], column[:, None], jnp.where(new[:, None], 0, R_inv))


class InverseBFGSOperator(RingOperator):
    factors: InverseFactors

    can_rescale = True

    def inverse(self) -> BFGSOperator:
        ring, factors = self.ring, self.factors
        gram = Gram.of(ring.slots.by_age(ring.rows.gram())).only(ring.slots.by_age(jnp.diag(factors.R_inv) > 0))
        sides = reciprocal(self.right), reciprocal(self.left)
        sigma = 1 / factors.gamma
        direct = BFGSOperator(self.space, *sides, self.rescales, ring, gram, sigma, gram.whole)
        return direct.with_middle(gram, sigma, BFGSOperator.formula(gram, sigma)[0])

    def logdet(self) -> Array:
        return -self.inverse().logdet()

    def pairs(self) -> tuple[Rows, Rows, Array]:
        slots, m = self.ring.slots, self.ring.memory
        order = slots.by_age(jnp.arange(m))
        S, Y = self.ring.rows.taken(order), self.ring.rows.taken(m + order)
        if self.left is not None:
            S, Y = S.scaled(self.left), Y.scaled(self.left.map(jnp.reciprocal))
        return S, Y, slots.by_age(jnp.diag(self.factors.R_inv) > 0)

    def sqrt(self) -> LowRank:
        middle = self.ring.slots.by_slot(inverse_root(self.inverse()))
        return LowRank(self.space, self.left, None, jnp.sqrt(self.initial_scale()), self.rows(), middle)

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        R_inv, YY = (jnp.zeros((memory, memory), like.dtype) for _ in range(2))
        factors = InverseFactors(R_inv, jnp.zeros(memory, like.dtype), YY, scale)
        return cls(space, None, None, True, Ring.empty(memory, like), factors)

    @classmethod
    def of(cls, B: BFGSOperator) -> Self:
        """B⁻¹ from the inner products that B keeps, in O(m³)."""
        ring, gram = B.ring, B.gram
        identity = jnp.diag(gram.valid.astype(gram.SY.dtype))
        R_inv = solve_triangular(padded(jnp.triu(gram.SY), gram.valid), identity)
        R_inv, D, YY = map(ring.slots.by_slot, (R_inv, jnp.diag(gram.SY), gram.YY))
        factors = InverseFactors(R_inv, D, YY, 1 / B.scale)
        return cls(B.space, reciprocal(B.right), reciprocal(B.left), B.rescales, ring, factors)

    def scaled_pairs(self) -> ScaledPairs:
        ring, scale = self.ring, jnp.sqrt(self.initial_scale())
        weights = jnp.repeat(jnp.stack([1 / scale, scale]), ring.memory)
        W = ring.rows.each_times(weights)
        ranks = ring.slots.by_slot(jnp.arange(ring.memory))
        return ScaledPairs(scaled(self.left, W[0].zeros_like() + scale), W, ranks, jnp.diag(self.factors.R_inv) > 0)

    def cleared(self, scale: Array) -> Self:
        return self._replace(factors=self.factors._replace(R_inv=jnp.zeros_like(self.factors.R_inv), gamma=scale))

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        pair_scale = 1 / y.max_norm()  # changes no update, and keeps yᵀy in range
        s, y = pair_scale * s, pair_scale * y
        sy, yy = s.dot(y), y.dot(y)
        entry = Entry(self.ring.products(y), sy, sy, yy, sy / yy if self.rescales else self.initial_scale())
        taken = usable & has_curvature(sy, yy)
        return self.with_entry(self.ring.push(s, y, taken), entry, taken), taken

    def with_entry(self, pushed: Ring, entry: Entry, taken: Array) -> Self:
        factors = select(taken, self.factors.extended(self.ring.slots.is_oldest, entry), self.factors)
        return self._replace(ring=pushed, factors=factors)

    def descent(self, g: Vector, products: Array) -> Vector:
        """−Hg, given Sᵀg and Yᵀg. The sign goes on the scalars, which saves a pass."""
        return -self.initial_scale() * g + self.ring.combine(self.weights(-products))

    def initial_scale(self) -> Array:
        return self.factors.gamma

    def weights(self, products: Array) -> Array:
        return self.factors.weights(products)


class InverseBFGS(SecantMatrix[InverseBFGSOperator], operator=InverseBFGSOperator):
    """The limited-memory BFGS model H of an inverse Hessian, (2.6) of Byrd, Nocedal and Schnabel.

        H = H₀ + [S, H₀Y] · [R⁻ᵀ(D + YᵀH₀Y)R⁻¹, −R⁻ᵀ; −R⁻¹, 0] · [S, H₀Y]ᵀ

    It is symmetric and positive definite. A pair is refused unless sᵀy > 0. An update costs 2mn
    multiplications and O(m²).

    Example:
        >>> H = jaxqn.curvature.InverseBFGS.empty(jnp.zeros(2), memory=5)
        >>> H, taken = H.update(jnp.array([1.0, 0.0]), jnp.array([2.0, 0.0]))
        >>> print(H @ jnp.array([2.0, 0.0]))
        [1. 0.]
    """

    def inverse(self) -> BFGS:
        """B = H⁻¹ with the same pairs, in O(m²n)."""
        return wrap(unwrap(self).inverse())
