"""The compact symmetric rank-one matrices: Byrd, Nocedal and Schnabel, section 5."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, epsilon, is_positive, matmul, matvec
from jaxqn._algebra.placement import fori_loop
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Slots, Vector
from jaxqn._jax.control import select
from jaxqn.curvature._pairs import Gram, GramOperator, SecantMatrix, SecantOperator, balance


class Products(NamedTuple):
    """All that (5.2) needs to know of the pairs beside Q = Y − σS, oldest first."""

    M: Array  # D + L + Lᵀ − σSᵀS
    QQ: Array  # QᵀQ
    s_norms: Array
    sizes: Array  # ‖yⱼ‖ + σ‖sⱼ‖, the scale of the rounding in column j of Q

    @staticmethod
    def of(gram: Gram, sigma: Array) -> "Products":
        lower, s_norms = jnp.tril(gram.SY, -1), jnp.sqrt(jnp.diag(gram.SS))
        M = jnp.diag(jnp.diag(gram.SY)) + lower + lower.T - sigma * gram.SS
        QQ = gram.YY - sigma * (gram.SY + gram.SY.T - sigma * gram.SS)
        return Products(M, QQ, s_norms, jnp.sqrt(jnp.diag(gram.YY)) + sigma * s_norms)

    def appended(self, Qs: Array, Qq: Array, s: Vector, q: Vector, size: Array) -> "Products":
        """With a new pair in place of the oldest. The last row of M is sᵀQ, so no older s is needed."""

        def bordered(block: Array, products: Array, corner: Array) -> Array:
            row = jnp.append(jnp.where(self.s_norms > 0, products, 0)[1:], corner)
            return jnp.vstack([jnp.column_stack([block[1:, 1:], row[:-1]]), row])

        M, QQ = bordered(self.M, Qs, s.dot(q)), bordered(self.QQ, Qq, q.dot(q))
        return Products(M, QQ, jnp.append(self.s_norms[1:], s.norm()), jnp.append(self.sizes[1:], size))


class Corrections(NamedTuple):
    """B = σI + Σcⱼuⱼuⱼᵀ, where uⱼ is column j of QT, and Q = Y − σS."""

    T: Array
    c: Array  # zero for a pair that is skipped
    QQ: Array  # QᵀQ
    sizes: Array

    @staticmethod
    def of(products: Products) -> "Corrections":
        """Eliminate M of (5.2) in order. Its pivots are the denominators of the updates, (5.10)."""
        M, QQ, s_norms, sizes = products
        m, eps = len(M), epsilon(M)

        def eliminate(j: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            M, T, c = carry
            u_norm = jnp.sqrt(jnp.maximum(dot(T[:, j], matvec(QQ, T[:, j])), 0))
            # The usual skipping rule, 10⁻⁸ in float64; and a u that QᵀQ, which cancels, cannot tell from 0.
            sound = jnp.abs(M[j, j]) > eps**0.5 * s_norms[j] * u_norm
            sound &= u_norm > eps**0.4 * dot(jnp.abs(T[:, j]), sizes)
            weight = jnp.where(sound, 1 / jnp.where(sound, M[j, j], 1), 0)
            row = jnp.where(jnp.arange(m) > j, M[j], 0)
            return M - jnp.outer(weight * row, row), T - jnp.outer(T[:, j], weight * row), c.at[j].set(weight)

        _, T, c = fori_loop(m, eliminate, (M, jnp.eye(m, dtype=M.dtype), jnp.zeros_like(sizes)))
        return Corrections(T, c, QQ, sizes)

    def middle(self, sigma: Array) -> Array:
        U = jnp.vstack([-sigma * self.T, self.T])
        return matmul(U * self.c[None, :], U.T)


class RescaledSR1(GramOperator):
    """B from S and Y, for a σ that changes with the pairs. The method that chooses σ gives it its middle matrix."""

    is_inverse = False


class SR1Operator(SecantOperator):
    """B from Q alone, which is half the storage. That needs a constant σ."""

    Q: Rows
    slot: Array
    products: Products
    scale: Array
    K: Array  # M⁻¹ without the pairs that are skipped, by slot

    is_inverse = False

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        K, M, QQ, s_norms, sizes = (jnp.zeros((memory,) * rank, like.dtype) for rank in (2, 2, 2, 1, 1))
        Q, slot = Rows.zeros(memory, like), jnp.zeros((), jnp.int32)
        return cls(space, None, None, False, Q, slot, Products(M, QQ, s_norms, sizes), scale, K)

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        pair_scale, slots = balance(s, y), Slots(self.slot, len(self.Q))
        s, y = (pair_scale * y, pair_scale * s) if self.is_inverse else (pair_scale * s, pair_scale * y)
        q = y - self.scale * s
        Qs, Qq = (slots.by_age(self.Q.products(v)) for v in (s, q))
        products = self.products.appended(Qs, Qq, s, q, y.norm() + self.scale * s.norm())
        T, c, _, _ = Corrections.of(products)
        K = matmul(T * c[None, :], T.T)
        taken = usable & (c[-1] != 0) & is_positive(products.sizes[-1]) & jnp.isfinite(K).all()
        Q, slots = self.Q.write(self.slot, q, taken), Slots(slots.oldest_after(taken), slots.count)
        return select(taken, self._replace(Q=Q, slot=slots.oldest, products=products, K=slots.by_slot(K)), self), taken

    def cleared(self, scale: Array) -> Self:
        products = Products(*map(jnp.zeros_like, self.products))
        return self._replace(products=products, scale=scale, K=jnp.zeros_like(self.K))

    def initial_scale(self) -> Array:
        return self.scale

    def rows(self) -> Rows:
        return self.Q

    def middle(self) -> Array:
        return self.K


class SR1(SecantMatrix, operator=SR1Operator):
    """The limited-memory SR1 model B of a Hessian, (5.2) of Byrd, Nocedal and Schnabel.

        B = B₀ + Q(D + L + Lᵀ − SᵀB₀S)⁻¹Qᵀ,  Q = Y − B₀S

    It is symmetric and may be indefinite. B₀ is constant, so only Q is stored: mn numbers, and 2mn
    multiplications for a product. A pair is refused if r = y − Bs is lost in rounding or
    |rᵀs| ≤ √ε‖r‖‖s‖. When a pair leaves, the later ones face that test again.
    """


class InverseSR1Operator(SR1Operator):
    is_inverse = True


class InverseSR1(SecantMatrix, operator=InverseSR1Operator):
    """The limited-memory SR1 model H of an inverse Hessian, (5.9): `SR1` with s and y exchanged."""
