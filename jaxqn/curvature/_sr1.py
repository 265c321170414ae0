"""The compact symmetric rank-one matrices: Byrd, Nocedal and Schnabel, section 5."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.placement import fori_loop
from jaxqn._algebra.small import dot, epsilon, matmul, matvec
from jaxqn.curvature._gram import Gram, GramOperator
from jaxqn.curvature._secant_matrix import SecantMatrix


class Corrections(NamedTuple):
    """B = σI + Σcⱼuⱼuⱼᵀ, where uⱼ is column j of QT, and Q = Y − σS."""

    T: Array
    c: Array  # zero for a pair that is skipped
    QQ: Array  # QᵀQ
    sizes: Array  # ‖yⱼ‖ + σ‖sⱼ‖, the scale of the rounding in column j of Q

    @staticmethod
    def of(gram: Gram, sigma: Array) -> "Corrections":
        """Eliminate M of (5.2) in order. Its pivots are the denominators of the updates, (5.10)."""
        m, eps = len(gram.SS), epsilon(sigma)
        lower = jnp.tril(gram.SY, -1)
        M = jnp.diag(jnp.diag(gram.SY)) + lower + lower.T - sigma * gram.SS
        QQ = gram.YY - sigma * (gram.SY + gram.SY.T - sigma * gram.SS)
        s_norms = jnp.sqrt(jnp.diag(gram.SS))
        sizes = jnp.sqrt(jnp.diag(gram.YY)) + sigma * s_norms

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


class SR1Operator(GramOperator):
    is_inverse = False

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        corrections = Corrections.of(gram, scale)
        return corrections.middle(scale), corrections.c[-1] != 0


class SR1(SecantMatrix, operator=SR1Operator):
    """The limited-memory SR1 model B of a Hessian, (5.2) of Byrd, Nocedal and Schnabel.

        B = B₀ + Q(D + L + Lᵀ − SᵀB₀S)⁻¹Qᵀ,  Q = Y − B₀S

    It is symmetric and may be indefinite. A pair is refused if r = y − Bs is lost in rounding or
    |rᵀs| ≤ √ε‖r‖‖s‖. When a pair leaves, the later ones face that test again.
    """


class InverseSR1Operator(GramOperator):
    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        K, acceptable = SR1Operator.formula(Gram(gram.YY, gram.SY.T, gram.SS), scale)
        return jnp.roll(K, len(gram.SS), axis=(0, 1)), acceptable


class InverseSR1(SecantMatrix, operator=InverseSR1Operator):
    """The limited-memory SR1 model H of an inverse Hessian, (5.9): `SR1` with s and y exchanged."""
