"""The BFGS matrices, direct, unrolled and inverse: Byrd, Nocedal and Schnabel, sections 3 and 4.2."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.matrices import dot, is_positive, matmul, matvec, padded
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._jax.control import select
from jaxqn.curvature._compact import LowRank, reciprocal
from jaxqn.curvature._matrix import unwrap, wrap
from jaxqn.curvature._pairs import Gram, GramOperator, Middle, Ring, RingOperator, SecantMatrix


class Factors(NamedTuple):
    """The D and L of SᵀY, and J with JJᵀ = σSᵀS + LD⁻¹Lᵀ, (2.26). Empty slots hold the identity."""

    D: Array
    L: Array
    J: Array

    @staticmethod
    def of(gram: Gram, sigma: Array) -> "Factors":
        D, L = jnp.where(gram.valid, jnp.diag(gram.SY), 1), jnp.tril(gram.SY, -1)
        return Factors(D, L, jnp.linalg.cholesky(padded(sigma * gram.SS + matmul(L / D[None], L.T), gram.valid)))

    def projector(self, sigma: Array) -> Array:
        """The rows J⁻¹[σI, LD⁻¹], which give the t of Algorithm 3.2 from Sᵀv above Yᵀv."""
        identity = jnp.eye(self.D.size, dtype=self.D.dtype)
        return solve_triangular(self.J, jnp.hstack([sigma * identity, self.L / self.D[None]]), lower=True)


class BFGSOperator(GramOperator):
    is_inverse = False
    can_rescale = True

    def logdet(self) -> Array:
        factors = Factors.of(self.gram, self.scale)
        of_scaling = 0 if self.left is None else 2 * self.left.map(jnp.log).sum()
        of_initial = self.space.size * jnp.log(self.scale) + of_scaling
        return of_initial + jnp.sum(jnp.log(factors.D) - 2 * jnp.log(jnp.diag(factors.J)))

    def sqrt(self) -> LowRank:
        sigma = self.scale
        factors = Factors.of(self.gram, sigma)
        # The map from Sᵀv above Yᵀv to b = Γ⁻¹√σ·Sᵀv, with Γ = J − L/√D.
        gamma, m = factors.J - factors.L / jnp.sqrt(factors.D)[None], factors.D.size
        b = solve_triangular(gamma, jnp.sqrt(sigma) * jnp.eye(m, 2 * m, dtype=sigma.dtype), lower=True)
        middle = -matmul(factors.projector(sigma).T, b).at[len(b) :].add(-b / jnp.sqrt(factors.D)[:, None])
        middle = self.with_middle(self.gram, sigma, middle).K
        return LowRank(self.space, self.left, None, jnp.sqrt(sigma), self.ring.rows, middle)

    def formula(self, gram: Gram, scale: Array) -> Middle:
        # (3.24) with its blocks eliminated: vᵀBv = σvᵀv + (Yᵀv)ᵀD⁻¹(Yᵀv) − tᵀt.
        factors = Factors.of(gram, scale)
        T = factors.projector(scale)
        K = jnp.diag(jnp.concatenate([jnp.zeros_like(factors.D), 1 / factors.D])) - matmul(T.T, T)
        return K, is_positive(gram.SY[-1, -1])

    def rescaled(self, gram: Gram) -> Array:
        return gram.YY[-1, -1] / gram.SY[-1, -1]


class BFGS(SecantMatrix[BFGSOperator], operator=BFGSOperator):
    """The limited-memory BFGS model B of a Hessian, (2.17) of Byrd, Nocedal and Schnabel.

        B = B₀ − [B₀S, Y] · [SᵀB₀S, L; Lᵀ, −D]⁻¹ · [B₀S, Y]ᵀ

    It is symmetric and positive definite. A pair is refused unless sᵀy > 0. By default B₀ is the
    inverse of the default H₀, not the paper's (3.23), so that B is the inverse of `InverseBFGS`.
    """


class UnrolledBFGSOperator(BFGSOperator):
    vectors: Any = None  # the aᵢ above the bᵢ

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        return super().empty(space, like, memory, scale).unrolled()

    def formula(self, gram: Gram, scale: Array) -> Middle:
        """Not a middle matrix, but the aᵢ and bᵢ of (4.3) to (4.5) as combinations of the pairs."""
        m, inner = len(gram.SS), gram.whole
        unit = jnp.eye(2 * m, dtype=inner.dtype)
        b = unit[m:] / jnp.sqrt(jnp.where(gram.valid, jnp.diag(gram.SY), jnp.inf))[:, None]

        def next_a(j: Array, a: Array) -> Array:
            of_older = jnp.where(jnp.arange(m) < j, matvec(b, inner[j]), 0)
            Bs = scale * unit[j] + matvec(b.T, of_older) - matvec(a.T, matvec(a, inner[j]))
            return a.at[j].set(Bs / jnp.sqrt(jnp.where(gram.valid[j], dot(Bs, inner[j]), jnp.inf)))

        return jnp.vstack([lax.fori_loop(0, m, next_a, jnp.zeros_like(b)), b]), is_positive(gram.SY[-1, -1])

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        matrix, taken = super().with_pair(s, y, usable)
        return matrix.unrolled(), taken

    def cleared(self, scale: Array) -> Self:
        return super().cleared(scale).unrolled()

    def unrolled(self) -> Self:
        return self._replace(vectors=self.ring.rows.mix(self.K))

    @property
    def W(self) -> Rows:
        return self.vectors

    def middle(self) -> Array:
        return jnp.diag(jnp.repeat(jnp.array([-1, 1], self.space.dtype), self.ring.memory))


class UnrolledBFGS(SecantMatrix[UnrolledBFGSOperator], operator=UnrolledBFGSOperator):
    """The matrix of `BFGS` as B₀ + Σ(bᵢbᵢᵀ − aᵢaᵢᵀ), (4.2) of Byrd, Nocedal and Schnabel.

    A product needs no small matrix. But every aᵢ changes when a pair leaves, so an update costs
    O(m²n), and the aᵢ and bᵢ double the memory.
    """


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
        """Once the oldest pair, marked by `new`, has given its slot to the newest.

        The inverse of a trailing block of a triangular matrix is that block of the inverse, and the
        inverse of [R, Sᵀy; 0, pivot] has the last column (−R⁻¹Sᵀy, 1)/pivot.
        """
        Sy, Yy = entry.products
        Yy = jnp.where(new, entry.yy, Yy)
        YY = jnp.where(new[:, None], Yy[None], jnp.where(new[None], Yy[:, None], self.YY))
        column = jnp.where(new, 1, -matvec(self.R_inv, jnp.where(new, 0, Sy))) / entry.R
        R_inv = jnp.where(new[None], column[:, None], jnp.where(new[:, None], 0, self.R_inv))
        return InverseFactors(R_inv, jnp.where(new, entry.D, self.D), YY, entry.gamma)

    def weights(self, products: Array) -> Array:
        """The a above the b of Hv = γv + Sa + Yb, (3.13), from Sᵀv above Yᵀv."""
        Sv, Yv = products.reshape(2, -1)
        u = matvec(self.R_inv, Sv)
        a = matvec(self.R_inv.T, self.D * u + self.gamma * (matvec(self.YY, u) - Yv))
        return jnp.concatenate([a, -self.gamma * u])


class InverseBFGSOperator(RingOperator):
    factors: InverseFactors

    can_rescale = True

    @property
    def valid(self) -> Array:
        return self.ring.slots.by_age(jnp.diag(self.factors.R_inv) > 0)

    def inverse(self) -> BFGSOperator:
        ring, scaling, sigma = self.ring, reciprocal(self.left), 1 / self.scale
        gram = Gram.of(ring.slots.by_age(self.W.gram())).only(self.valid)
        B = BFGSOperator(self.space, scaling, scaling, self.rescales, ring, gram, sigma, gram.whole)
        return B.with_middle(gram, sigma, B.formula(gram, sigma)[0])

    def logdet(self) -> Array:
        return -self.inverse().logdet()

    def pairs(self) -> tuple[Rows, Rows, Array]:
        S, Y = map(self.W.taken, self.ring.slots.by_age(jnp.arange(len(self.W))).reshape(2, -1))
        if self.left is not None:
            S, Y = S.scaled(self.left), Y.scaled(1 / self.left)
        return S, Y, self.valid

    def sqrt(self) -> LowRank:
        """Ψ⁻ᵀ, where ΨΨᵀ = B."""
        inverse = self.inverse().sqrt().inverse()
        return LowRank(self.space, self.left, None, inverse.scale, self.W, inverse.middle().T)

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

    def cleared(self, scale: Array) -> Self:
        return self._replace(factors=self.factors._replace(R_inv=jnp.zeros_like(self.factors.R_inv), gamma=scale))

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        pair_scale = 1 / y.max_norm()  # changes no update, and keeps yᵀy in range
        s, y = pair_scale * s, pair_scale * y
        sy, yy = s.dot(y), y.dot(y)
        entry = Entry(self.ring.products(y), sy, sy, yy, sy / yy if self.rescales else self.scale)
        taken = usable & has_curvature(sy, yy)
        return self.with_entry(self.ring.push(s, y, taken), entry, taken), taken

    def with_entry(self, pushed: Ring, entry: Entry, taken: Array) -> Self:
        factors = select(taken, self.factors.extended(self.ring.slots.is_oldest, entry), self.factors)
        return self._replace(ring=pushed, factors=factors)

    def descent(self, g: Vector, products: Array) -> Vector:
        """−Hg, given Sᵀg and Yᵀg. The sign goes on the scalars, which saves a pass."""
        return -self.scale * g + self.ring.rows.combine(self.weights(-products))

    @property
    def initial(self) -> Vector | Array:
        return self.scale if self.left is None else self.scale * self.left * self.left

    @property
    def scale(self) -> Array:
        return self.factors.gamma

    def middle(self) -> Array:
        return jax.vmap(self.weights, out_axes=1)(jnp.eye(len(self.W), dtype=self.space.dtype))

    def weights(self, products: Array) -> Array:
        return self.factors.weights(products)


class InverseBFGS(SecantMatrix[InverseBFGSOperator], operator=InverseBFGSOperator):
    """The limited-memory BFGS model H of an inverse Hessian, (2.6) of Byrd, Nocedal and Schnabel.

        H = H₀ + [S, H₀Y] · [R⁻ᵀ(D + YᵀH₀Y)R⁻¹, −R⁻ᵀ; −R⁻¹, 0] · [S, H₀Y]ᵀ

    It is symmetric and positive definite. A pair is refused unless sᵀy > 0. An update costs 2mn
    multiplications and O(m²).
    """

    def inverse(self) -> BFGS:
        """B = H⁻¹ with the same pairs, in O(m²n)."""
        return wrap(unwrap(self).inverse())
