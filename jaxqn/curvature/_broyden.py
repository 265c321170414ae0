"""Broyden's matrices, and those that meet m secant equations at once: Byrd, Nocedal and Schnabel, sections 6 and 7."""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.matrices import epsilon, matmul, padded
from jaxqn.curvature._pairs import Gram, GramOperator, SecantMatrix


def guarded_inverse(matrix: Array, sizes: Array, valid: Array) -> tuple[Array, Array]:
    """The inverse of a small matrix with entries of the order of sizesᵢ·sizesⱼ, and whether it has digits left."""
    sizes = jnp.where(valid & (sizes > 0), sizes, 1)
    outer = jnp.outer(sizes, sizes)
    inverse = jnp.linalg.inv(padded(matrix / outer, valid))
    return inverse / outer, jnp.max(jnp.abs(inverse)) < epsilon(matrix) ** -0.75


def direct_middle(N: Array, gram: Gram, scale: Array) -> tuple[Array, Array]:
    """K of A₀ + (Y − A₀S)N⁻¹Sᵀ."""
    inverse, sound = guarded_inverse(N, jnp.sqrt(jnp.diag(gram.SS)), gram.valid)
    return jnp.pad(jnp.vstack([-scale * inverse, inverse]), ((0, 0), (0, len(N)))), sound


def inverse_middle(M: Array, gram: Gram, scale: Array) -> tuple[Array, Array]:
    """K of G₀ + (S − G₀Y)(M + SᵀG₀Y)⁻¹SᵀG₀."""
    sizes = jnp.sqrt(jnp.abs(scale) * jnp.sqrt(jnp.diag(gram.SS)) * jnp.sqrt(jnp.diag(gram.YY)))
    inverse, sound = guarded_inverse(M + scale * gram.SY, sizes, gram.valid)
    return jnp.pad(jnp.vstack([scale * inverse, -scale * (scale * inverse)]), ((0, 0), (0, len(M)))), sound


class BroydenOperator(GramOperator):
    is_inverse = False
    is_symmetric = False

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        return direct_middle(jnp.triu(gram.SS), gram, scale)


class Broyden(SecantMatrix, operator=BroydenOperator):
    """Broyden's model A of a Jacobian, where y is the change of F: (6.4) of Byrd, Nocedal and Schnabel.

    A = A₀ + (Y − A₀S)N⁻¹Sᵀ,  N the upper triangle of SᵀS
    """


class InverseBroydenOperator(GramOperator):
    is_symmetric = False

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        return inverse_middle(-jnp.tril(gram.SS, -1), gram, scale)


class InverseBroyden(SecantMatrix, operator=InverseBroydenOperator):
    """The inverse G of `Broyden`, (6.15). A pair that would make A nearly singular is refused.

    G = G₀ − (G₀Y − S)(M + SᵀG₀Y)⁻¹SᵀG₀,  −M the strictly lower triangle of SᵀS
    """


class MultisecantOperator(GramOperator):
    """Drops each older step that lies nearly in the span of the newer ones."""

    @classmethod
    def retained(cls, gram: Gram) -> Gram:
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

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        of_Y, sound = guarded_inverse(gram.SY.T, _sizes(gram), gram.valid)
        of_S, _ = guarded_inverse(gram.SS, jnp.sqrt(jnp.diag(gram.SS)), gram.valid)
        zero = jnp.zeros_like(of_S)
        return jnp.block([[-scale * of_S, zero], [zero, of_Y]]), sound


class MultisecantBFGS(SecantMatrix, operator=MultisecantBFGSOperator):
    """B = B₀ + Y(YᵀS)⁻¹Yᵀ − B₀S(SᵀB₀S)⁻¹SᵀB₀, (7.2). It is symmetric and definite only if YᵀS is."""


class InverseMultisecantBFGSOperator(MultisecantOperator):
    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        V, sound = guarded_inverse(gram.SY.T, _sizes(gram), gram.valid)
        return jnp.block(
            [[V.T + scale * matmul(V, gram.YY, V.T), -scale * V], [-scale * V.T, jnp.zeros_like(V)]]
        ), sound


class InverseMultisecantBFGS(SecantMatrix, operator=InverseMultisecantBFGSOperator):
    """H = (I − SW⁻¹Yᵀ)H₀(I − YW⁻ᵀSᵀ) + SW⁻ᵀSᵀ with W = YᵀS, (7.4): the inverse of `MultisecantBFGS`."""


class MultisecantSR1Operator(MultisecantOperator):
    is_inverse = False

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        V, sound = guarded_inverse(gram.SY.T - scale * gram.SS, _sizes(gram), gram.valid)
        return jnp.block([[scale * (scale * V), -scale * V], [-scale * V, V]]), sound


class MultisecantSR1(SecantMatrix, operator=MultisecantSR1Operator):
    """B = B₀ + Q(QᵀS)⁻¹Qᵀ with Q = Y − B₀S, (7.5). It is symmetric only if YᵀS is."""


class MultisecantBroydenOperator(MultisecantOperator):
    is_inverse = False
    is_symmetric = False

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        return direct_middle(gram.SS, gram, scale)


class MultisecantBroyden(SecantMatrix, operator=MultisecantBroydenOperator):
    """A = A₀ + (Y − A₀S)(SᵀS)⁻¹Sᵀ, (7.6)."""


class InverseMultisecantBroydenOperator(MultisecantOperator):
    is_symmetric = False

    @classmethod
    def formula(cls, gram: Gram, scale: Array) -> tuple[Array, Array]:
        return inverse_middle(jnp.zeros_like(gram.SS), gram, scale)


class InverseMultisecantBroyden(SecantMatrix, operator=InverseMultisecantBroydenOperator):
    """G = G₀ + (S − G₀Y)(SᵀG₀Y)⁻¹SᵀG₀: the inverse of `MultisecantBroyden`."""
