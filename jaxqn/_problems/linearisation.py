"""The constraints at a point: the equalities c = 0, and after them the inequalities c ≥ 0."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import matvec, orthonormaliser
from jaxqn._algebra.placement import while_loop
from jaxqn._algebra.pytrees import Record, static
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._problems.point import Point
from jaxqn._problems.terms import Term


class Face(NamedTuple):
    """The constraints and bounds that g presses against, and their multipliers: g + Aᵀλ = 0 on the free entries."""

    multipliers: Array  # at most 0 for an inequality, and 0 unless it is active
    is_active: Array
    is_touched: Array  # the constraint is violated, or met with nothing to spare
    free: Vector  # 0 for an entry that a bound holds, and else 1
    gradient: Vector  # g + Aᵀλ
    T: Array  # the rows of TᵀA are orthonormal on the free entries, or zero where the active rows lose rank

    @staticmethod
    def blank(x: Vector, count: int) -> "Face":
        multipliers, is_active, is_touched = (jnp.zeros(count, dtype) for dtype in (x.dtype, bool, bool))
        T = jnp.zeros((count, count), x.dtype)
        return Face(multipliers, is_active, is_touched, x.zeros_like(), x.zeros_like(), T)

    def factored(self, A: Rows) -> "Face":
        gram = jnp.where(jnp.outer(self.is_active, self.is_active), A.gram(self.free), 0)
        is_used = jnp.diag(gram) > 0
        T, _ = orthonormaliser(gram, jnp.sqrt(jnp.where(is_used, jnp.diag(gram), 1)), relative=True)
        return self._replace(T=jnp.where(is_used[:, None], T, 0))

    def solve_gram(self, c: Array) -> Array:
        """(AAᵀ)⁺c, for the active rows on the free entries."""
        return matvec(self.T, matvec(self.T.T, c))

    def normal(self, A: Rows, c: Array) -> Vector:
        """The shortest free v with Av = c on the active rows."""
        return self.free * A.combine(self.solve_gram(c))

    def tangential(self, A: Rows, v: Vector) -> Vector:
        return self.free * v - self.normal(A, A.products(self.free * v))


class Linearisation(Record):
    equalities: int = static()  # how many
    c: Array
    gradients: Vector  # the rows of A, along a leading axis; as `Rows` they would be left out of selects
    lengths: Array  # ‖Aᵢ‖
    terms: Array  # Σ|Aᵢⱼxⱼ|: the size of the terms of cᵢ
    face: Face  # known only at an iterate

    @staticmethod
    def at(x: Vector, equalities: int, c: Array, gradients: Vector) -> "Linearisation":
        A = Rows(gradients.blocks)
        return Linearisation(equalities, c, gradients, A.lengths(), abs(A).products(abs(x)), Face.blank(x, c.size))

    @property
    def A(self) -> Rows:
        return Rows(self.gradients.blocks)

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.c.shape[-1]) < self.equalities

    def violations_of(self, c: Array) -> Array:
        return jnp.maximum(-c, jnp.where(np.broadcast_to(self.is_equality, c.shape), c, 0))

    @property
    def violations(self) -> Array:
        return self.violations_of(self.c)

    @property
    def violation(self) -> Array:
        return jnp.abs(jnp.max(self.violations, axis=-1))

    def rounding(self, eps: float) -> Array:
        return 4 * eps * self.terms

    def change_to(self, other: "Linearisation", multipliers: Array) -> Vector:
        """That of Aᵀλ. For linear constraints it is exactly 0."""
        return Rows((other.gradients - self.gradients).blocks).combine(multipliers)


def face_of(point: Point[Linearisation], term: Term, estimate: Array, tolerances: Array, live: Array) -> Face:
    """Correct an estimate of the multipliers by least squares, and let go of whatever then pulls the wrong way.

    The estimate chooses among multipliers that are not unique. So the signs are right even at a degenerate vertex.
    """
    at, ones = point.detail, point.x.zeros_like() + 1
    is_touched = at.is_equality | (at.c <= tolerances)

    def released(face: Face) -> Face:
        is_active = face.is_active & (at.is_equality | (face.multipliers < 0))
        multipliers = jnp.where(is_active, face.multipliers, 0)
        gradient = point.g + at.A.combine(multipliers)
        free = face.free.map(jnp.maximum, term.movable(point._replace(g=gradient), ones))
        return Face(multipliers, is_active, is_touched, free, gradient, face.T)

    def one_round(carry: tuple[Face, Array]) -> tuple[Face, Array]:
        face = carry[0].factored(at.A)
        correction = face.solve_gram(at.A.products(face.free * face.gradient))
        new = released(face._replace(multipliers=face.multipliers - correction))
        return new, jnp.any(new.is_active != face.is_active) | ((new.free - face.free).max() > 0)

    start = released(Face.blank(point.x, at.c.size)._replace(multipliers=estimate, is_active=is_touched))
    return while_loop(lambda carry: carry[1], one_round, (start, live))[0]
