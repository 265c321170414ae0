"""The rank-one updates, SR1 and Broyden's, and the multisecant ones: Byrd, Nocedal and Schnabel, sections 5 to 7."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.matrices import dot, epsilon, is_positive, matmul, matvec, padded
from jaxqn._algebra.pytrees import fori_loop
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Slots, Vector
from jaxqn._jax.control import select
from jaxqn.curvature._pairs import Gram, GramOperator, Middle, SecantMatrix, SecantOperator, balance, bordered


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
        Qs, Qq = (jnp.append(jnp.where(self.s_norms > 0, Qv, 0)[1:], v.dot(q)) for Qv, v in ((Qs, s), (Qq, q)))
        M, QQ = bordered(self.M, Qs, Qs), bordered(self.QQ, Qq, Qq)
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
            sound = abs(M[j, j]) > eps**0.5 * s_norms[j] * u_norm
            sound &= u_norm > eps**0.4 * dot(abs(T[:, j]), sizes)
            weight = jnp.where(sound, 1 / jnp.where(sound, M[j, j], 1), 0)
            row = jnp.where(jnp.arange(m) > j, M[j], 0)
            return M - jnp.outer(weight * row, row), T - jnp.outer(T[:, j], weight * row), c.at[j].set(weight)

        _, T, c = fori_loop(m, eliminate, (M, jnp.eye(m, dtype=M.dtype), jnp.zeros_like(sizes)))
        return Corrections(T, c, QQ, sizes)

    def middle(self, sigma: Array) -> Array:
        U = jnp.vstack([-sigma * self.T, self.T])
        return matmul(U * self.c[None], U.T)


class RescaledSR1(GramOperator):
    """B from S and Y, for a σ that changes with the pairs. The method that chooses σ gives it its middle matrix."""

    is_inverse = False


class SR1Operator(SecantOperator):
    """B from Q alone, which is half the storage. That needs a constant σ."""

    W: Rows  # Q
    slot: Array
    products: Products
    scale: Array
    K: Array  # M⁻¹ without the pairs that are skipped, by slot

    is_inverse = False

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        K, M, QQ, *norms = (jnp.zeros((memory,) * rank, like.dtype) for rank in (2, 2, 2, 1, 1))
        return cls(space, None, None, False, Rows.zeros(memory, like), jnp.int32(0), Products(M, QQ, *norms), scale, K)

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        pair_scale, slots = balance(s, y), Slots(self.slot, len(self.W))
        s, y = (pair_scale * y, pair_scale * s) if self.is_inverse else (pair_scale * s, pair_scale * y)
        q = y - self.scale * s
        Qs, Qq = (slots.by_age(self.W.products(v)) for v in (s, q))
        products = self.products.appended(Qs, Qq, s, q, y.norm() + self.scale * s.norm())
        T, c, _, _ = Corrections.of(products)
        K = matmul(T * c[None], T.T)
        taken = usable & (c[-1] != 0) & is_positive(products.sizes[-1]) & jnp.isfinite(K).all()
        Q, slots = self.W.write(self.slot, q, taken), Slots(slots.oldest_after(taken), slots.count)
        return select(taken, self._replace(W=Q, slot=slots.oldest, products=products, K=slots.by_slot(K)), self), taken

    def cleared(self, scale: Array) -> Self:
        products = Products(*map(jnp.zeros_like, self.products))
        return self._replace(products=products, scale=scale, K=jnp.zeros_like(self.K))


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


def guarded_inverse(matrix: Array, sizes: Array, valid: Array) -> tuple[Array, Array]:
    """The inverse of a small matrix with entries of the order of sizesᵢ·sizesⱼ, and whether it has digits left."""
    sizes = jnp.where(valid & (sizes > 0), sizes, 1)
    outer = jnp.outer(sizes, sizes)
    Q, R = jnp.linalg.qr(padded(matrix / outer, valid))  # the pivots of LU would be a loop more to compile
    inverse = lax.linalg.triangular_solve(R, Q.T, left_side=True)
    return inverse / outer, jnp.max(abs(inverse)) < epsilon(matrix) ** -0.75


def direct_middle(N: Array, gram: Gram, scale: Array) -> Middle:
    """K of A₀ + (Y − A₀S)N⁻¹Sᵀ."""
    inverse, sound = guarded_inverse(N, jnp.sqrt(jnp.diag(gram.SS)), gram.valid)
    return jnp.pad(jnp.vstack([-scale * inverse, inverse]), ((0, 0), (0, len(N)))), sound


def inverse_middle(M: Array, gram: Gram, scale: Array) -> Middle:
    """K of G₀ + (S − G₀Y)(M + SᵀG₀Y)⁻¹SᵀG₀."""
    sizes = jnp.sqrt(abs(scale) * jnp.sqrt(jnp.diag(gram.SS)) * jnp.sqrt(jnp.diag(gram.YY)))
    inverse, sound = guarded_inverse(M + scale * gram.SY, sizes, gram.valid)
    return jnp.pad(jnp.vstack([scale * inverse, -scale * (scale * inverse)]), ((0, 0), (0, len(M)))), sound


class BroydenOperator(GramOperator):
    is_inverse = is_symmetric = False

    def formula(self, gram: Gram, scale: Array) -> Middle:
        return direct_middle(jnp.triu(gram.SS), gram, scale)


class Broyden(SecantMatrix, operator=BroydenOperator):
    """Broyden's model A of a Jacobian, where y is the change of F: (6.4) of Byrd, Nocedal and Schnabel.

    A = A₀ + (Y − A₀S)N⁻¹Sᵀ,  N the upper triangle of SᵀS
    """


class InverseBroydenOperator(GramOperator):
    is_symmetric = False

    def formula(self, gram: Gram, scale: Array) -> Middle:
        return inverse_middle(-jnp.tril(gram.SS, -1), gram, scale)


class InverseBroyden(SecantMatrix, operator=InverseBroydenOperator):
    """The inverse G of `Broyden`, (6.15). A pair that would make A nearly singular is refused.

    G = G₀ − (G₀Y − S)(M + SᵀG₀Y)⁻¹SᵀG₀,  −M the strictly lower triangle of SᵀS
    """


class MultisecantOperator(GramOperator):
    """Drops each older step that lies nearly in the span of the newer ones."""

    def retained(self, gram: Gram) -> Gram:
        m = len(gram.SS)
        lengths = jnp.sqrt(jnp.where(gram.valid, jnp.diag(gram.SS), 1))
        # A pivot is the squared sine of the angle to that span. SᵀS gives it to about ε over the earlier pivots.
        least = epsilon(lengths) ** (1 / 3)

        def eliminate(cosines: Array, j: Array) -> tuple[Array, Array]:
            kept = cosines[j, j] > least
            return cosines - jnp.outer(cosines[j], cosines[j]) / jnp.where(kept, cosines[j, j], jnp.inf), kept

        return gram.only(lax.scan(eliminate, gram.SS / jnp.outer(lengths, lengths), jnp.arange(m), reverse=True)[1])


def _sizes(gram: Gram) -> Array:
    return jnp.sqrt(jnp.sqrt(jnp.diag(gram.SS)) * jnp.sqrt(jnp.diag(gram.YY)))


class MultisecantBFGSOperator(MultisecantOperator):
    is_inverse = False

    def formula(self, gram: Gram, scale: Array) -> Middle:
        of_Y, sound = guarded_inverse(gram.SY.T, _sizes(gram), gram.valid)
        of_S, _ = guarded_inverse(gram.SS, jnp.sqrt(jnp.diag(gram.SS)), gram.valid)
        zero = jnp.zeros_like(of_S)
        return jnp.block([[-scale * of_S, zero], [zero, of_Y]]), sound


class MultisecantBFGS(SecantMatrix, operator=MultisecantBFGSOperator):
    """B = B₀ + Y(YᵀS)⁻¹Yᵀ − B₀S(SᵀB₀S)⁻¹SᵀB₀, (7.2). It is symmetric and definite only if YᵀS is."""


class InverseMultisecantBFGSOperator(MultisecantOperator):
    def formula(self, gram: Gram, scale: Array) -> Middle:
        V, sound = guarded_inverse(gram.SY.T, _sizes(gram), gram.valid)
        corner = V.T + scale * matmul(V, gram.YY, V.T)
        return jnp.block([[corner, -scale * V], [-scale * V.T, jnp.zeros_like(V)]]), sound


class InverseMultisecantBFGS(SecantMatrix, operator=InverseMultisecantBFGSOperator):
    """H = (I − SW⁻¹Yᵀ)H₀(I − YW⁻ᵀSᵀ) + SW⁻ᵀSᵀ with W = YᵀS, (7.4): the inverse of `MultisecantBFGS`."""


class MultisecantSR1Operator(MultisecantOperator):
    is_inverse = False

    def formula(self, gram: Gram, scale: Array) -> Middle:
        V, sound = guarded_inverse(gram.SY.T - scale * gram.SS, _sizes(gram), gram.valid)
        return jnp.block([[scale * (scale * V), -scale * V], [-scale * V, V]]), sound


class MultisecantSR1(SecantMatrix, operator=MultisecantSR1Operator):
    """B = B₀ + Q(QᵀS)⁻¹Qᵀ with Q = Y − B₀S, (7.5). It is symmetric only if YᵀS is."""


class MultisecantBroydenOperator(MultisecantOperator):
    is_inverse = is_symmetric = False

    def formula(self, gram: Gram, scale: Array) -> Middle:
        return direct_middle(gram.SS, gram, scale)


class MultisecantBroyden(SecantMatrix, operator=MultisecantBroydenOperator):
    """A = A₀ + (Y − A₀S)(SᵀS)⁻¹Sᵀ, (7.6)."""


class InverseMultisecantBroydenOperator(MultisecantOperator):
    is_symmetric = False

    def formula(self, gram: Gram, scale: Array) -> Middle:
        return inverse_middle(jnp.zeros_like(gram.SS), gram, scale)


class InverseMultisecantBroyden(SecantMatrix, operator=InverseMultisecantBroydenOperator):
    """G = G₀ + (S − G₀Y)(SᵀG₀Y)⁻¹SᵀG₀: the inverse of `MultisecantBroyden`."""
