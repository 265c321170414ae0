"""The direct BFGS matrix, compact and unrolled: Byrd, Nocedal and Schnabel, sections 3.2 and 4.2."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.matrices import dot, is_positive, matmul, matvec, padded
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn.curvature._compact import LowRank
from jaxqn.curvature._pairs import Gram, GramOperator, SecantMatrix


class Factors(NamedTuple):
    """The D and L of SᵀY, and J with JJᵀ = σSᵀS + LD⁻¹Lᵀ, (2.26). Empty slots hold the identity."""

    D: Array
    L: Array
    J: Array

    @staticmethod
    def of(gram: Gram, sigma: Array) -> "Factors":
        D, L = jnp.where(gram.valid, jnp.diag(gram.SY), 1), jnp.tril(gram.SY, -1)
        return Factors(D, L, jnp.linalg.cholesky(padded(sigma * gram.SS + matmul(L / D[None, :], L.T), gram.valid)))

    def projector(self, sigma: Array) -> Array:
        """The rows J⁻¹[σI, LD⁻¹], which give the t of Algorithm 3.2 from Sᵀv above Yᵀv."""
        identity = jnp.eye(self.D.size, dtype=self.D.dtype)
        return solve_triangular(self.J, jnp.hstack([sigma * identity, self.L / self.D[None, :]]), lower=True)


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
        b = _root_weights(factors, sigma)
        middle = -matmul(factors.projector(sigma).T, b).at[len(b) :].add(-b / jnp.sqrt(factors.D)[:, None])
        middle = self.with_middle(self.gram, sigma, middle).K
        return LowRank(self.space, self.left, None, jnp.sqrt(sigma), self.ring.rows, middle)

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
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


def inverse_root(B: BFGSOperator) -> Array:
    """The middle matrix, by age, of Ψ⁻ᵀv = √γ·v + SR⁻ᵀ(√D·b − √γ·Yᵀv), where ΨΨᵀ = B."""
    gram, sigma = B.gram, B.scale
    factors = Factors.of(gram, sigma)
    m = factors.D.size
    inner = jnp.sqrt(factors.D)[:, None] * _root_weights(factors, sigma)
    inner -= jnp.eye(m, 2 * m, m, dtype=sigma.dtype) / jnp.sqrt(sigma)
    of_S = solve_triangular(padded(jnp.triu(gram.SY), gram.valid), inner, trans="T")
    return jnp.vstack([jnp.where(gram.valid[:, None], of_S, 0), jnp.zeros_like(of_S)])


def _root_weights(factors: Factors, sigma: Array) -> Array:
    """The map from Sᵀv above Yᵀv to b = Γ⁻¹√σ·Sᵀv, with Γ = J − L/√D."""
    m = factors.D.size
    gamma = factors.J - factors.L / jnp.sqrt(factors.D)[None, :]
    return solve_triangular(gamma, jnp.sqrt(sigma) * jnp.eye(m, 2 * m, dtype=sigma.dtype), lower=True)


class UnrolledBFGSOperator(GramOperator):
    vectors: Rows | None = None  # the aᵢ above the bᵢ

    is_inverse = False
    can_rescale = True
    rescaled = BFGSOperator.rescaled

    def compact(self) -> BFGSOperator:
        gram, sigma = self.gram, self.scale
        B = BFGSOperator(self.space, self.left, self.right, self.rescales, self.ring, gram, sigma, self.K)
        return B.with_middle(gram, sigma, BFGSOperator.formula(gram, sigma)[0])

    def logdet(self) -> Array:
        return self.compact().logdet()

    def sqrt(self) -> LowRank:
        return self.compact().sqrt()

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        return super().empty(space, like, memory, scale).unrolled()

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        """Not a middle matrix, but the aᵢ and bᵢ of (4.3) to (4.5) as combinations of the pairs."""
        m, inner = len(gram.SS), gram.whole
        unit = jnp.eye(2 * m, dtype=inner.dtype)
        b = unit[m:] / jnp.sqrt(jnp.where(gram.valid, jnp.diag(gram.SY), jnp.inf))[:, None]

        def next_a(j: Array, a: Array) -> Array:
            older = jnp.arange(m) < j
            Bs = (
                scale * unit[j]
                + matvec(b.T, jnp.where(older, matvec(b, inner[j]), 0))
                - matvec(a.T, matvec(a, inner[j]))
            )
            return a.at[j].set(Bs / jnp.sqrt(jnp.where(gram.valid[j], dot(Bs, inner[j]), jnp.inf)))

        return jnp.vstack([lax.fori_loop(0, m, next_a, jnp.zeros_like(b)), b]), is_positive(gram.SY[-1, -1])

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        matrix, taken = super().with_pair(s, y, usable)
        return matrix.unrolled(), taken

    def cleared(self, scale: Array) -> Self:
        return super().cleared(scale).unrolled()

    def unrolled(self) -> Self:
        return self._replace(vectors=self.ring.rows.mix(self.K))

    def rows(self) -> Rows:
        assert self.vectors is not None
        return self.vectors

    def middle(self) -> Array:
        return jnp.diag(jnp.repeat(jnp.array([-1, 1], self.space.dtype), self.ring.memory))


class UnrolledBFGS(SecantMatrix[UnrolledBFGSOperator], operator=UnrolledBFGSOperator):
    """The matrix of `BFGS` as B₀ + Σ(bᵢbᵢᵀ − aᵢaᵢᵀ), (4.2) of Byrd, Nocedal and Schnabel.

    A product needs no small matrix. But every aᵢ changes when a pair leaves, so an update costs
    O(m²n), and the aᵢ and bᵢ double the memory.
    """
