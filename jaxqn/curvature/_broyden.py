"""Broyden's model of a Jacobian in compact form: Byrd, Nocedal and Schnabel, section 6."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.small import epsilon, padded
from jaxqn.curvature._gram import Gram, GramOperator
from jaxqn.curvature._secant_matrix import SecantMatrix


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
