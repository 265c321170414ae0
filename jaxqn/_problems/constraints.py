"""Constraints that are functions of x: none, or equalities."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import dot, epsilon, matmul, matvec, orthonormaliser
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._flow.lanes import over_leading
from jaxqn._problems.evaluation import Evaluation, flatten
from jaxqn._problems.point import Outputs, Point, ReducedGradient, Scales

Evaluate = Callable[[Vector], Evaluation]
Map = Callable[[Vector], Vector]
Solve = Callable[[Vector], tuple[Vector, Array]]  # it also says whether it succeeded


class Constraints(Record):
    """No constraints. A subclass redefines what its own change."""

    ctol: Array | None = None
    values: Space | None = static(default=None)  # of what their function returns, once it is traced

    argument: ClassVar[str | None] = None  # that of `minimize` which gives them
    adjective: ClassVar[str] = ""  # for the gradient, in a message

    def blank(self, x: Vector) -> PyTree:
        """The detail of a point that is not yet evaluated."""
        return None

    def reduce(self, point: Point, evaluation: Evaluation) -> Point:
        """Add the constraints to the point, and the gradient of the Lagrangian."""
        return point

    def hold(self, point: Point, eps: float, scales: Scales) -> Array:
        return jnp.array(True)

    def permit(self, point: Point, success: Array) -> Array:
        """`success`, unless the caller's tolerance is not met."""
        return success

    def multipliers(self, point: Point) -> Array | None:
        return None

    def outputs(self, outputs: Outputs, point: Point, multipliers: Array | None) -> Outputs:
        return outputs

    def in_words(self, point: Point) -> str:
        return ""

    # For a measurement of the curvature.

    def gradient(self, point: Point) -> Vector:
        """That of the Lagrangian."""
        return point.g

    def lagrangian_change(self, point: Point, trial: Point) -> Array:
        """With the multipliers of `point`."""
        return trial.f - point.f

    def tangent_basis(self, point: Point, axes: Rows, free: Array) -> tuple[Rows, Array]:
        """Combinations of the axes, and which of them span the tangent space."""
        return axes, free

    # For derivatives.

    def lagrangian(self, f: Array, evaluation: Evaluation, multipliers: Array | None) -> Array:
        return f

    def kkt_residual(self, evaluate: Evaluate, x: Vector, multipliers: Array | None) -> tuple[Vector, Array | None]:
        return evaluate(x).g, None

    def tangential(self, point: Point, v: Vector) -> Vector:
        """The part of v that keeps the constraints, to first order."""
        return v

    def solve_kkt(
        self, point: Point, solve: Solve, hessian: Map, b: Vector, c: Array | None, eps: float
    ) -> tuple[Vector, Array | None, Array]:
        """v and λ with Hv + Aλ = b and Aᵀv = c, from a solve on the tangent space; and whether they exist."""
        v, solved = solve(b)
        return v, None, solved


class Linearisation(Record):
    """The equalities c = 0 at a point. The columns of A are their gradients."""

    c: Array
    gradients: Vector  # Aᵀ, with a leading axis; as `Rows` they would be left out of selects
    AA: Array
    T: Array  # the columns of AT are orthonormal, or zero where A has lost rank
    multipliers: Array  # they minimise ‖g + Aλ‖

    @property
    def A(self) -> Rows:
        return Rows(self.gradients.blocks)

    @property
    def violation(self) -> Array:
        return jnp.max(jnp.abs(self.c), axis=-1)

    @property
    def distance(self) -> Array:
        """How far the furthest constraint is, to first order."""
        return jnp.max(jnp.where(self.c == 0, 0, jnp.abs(self.c) / jnp.sqrt(jnp.diag(self.AA))))

    def solve_gram(self, c: Array) -> Array:
        """(AᵀA)⁺c."""
        return matvec(self.T, matvec(self.T.T, c))

    def normal(self, c: Array) -> Vector:
        """The shortest v with Aᵀv = c."""
        return self.A.combine(self.solve_gram(c))


class Equalities(Constraints):
    argument = "equality"
    adjective = "Lagrangian "

    def blank(self, x: Vector) -> Linearisation:
        assert self.values is not None
        t = self.values.size
        AA, T, multipliers = (jnp.zeros(shape, x.dtype) for shape in ((t, t), (t, t), t))
        return Linearisation(jnp.full((t,), jnp.inf, x.dtype), Vector(Rows.zeros(t, x).blocks), AA, T, multipliers)

    def reduce(self, point: Point, evaluation: Evaluation) -> Point[Linearisation]:
        assert evaluation.A is not None
        A = Rows(evaluation.A.blocks)
        AA = A.gram()
        T, _ = orthonormaliser(AA, jnp.sqrt(jnp.where(jnp.diag(AA) > 0, jnp.diag(AA), 1)), relative=True)
        multipliers = -matvec(T, matvec(T.T, A.products(point.g)))
        g = point.g + A.combine(multipliers)
        # The sum cancels, so what is left may be only its rounding.
        norm = jnp.where(g.max_norm() <= 4 * epsilon(T) * point.g_norm, 0, g.max_norm())
        at = Linearisation(flatten(evaluation.c, g.dtype), evaluation.A, AA, T, multipliers)
        return point._replace(reduced_gradient=ReducedGradient(g, norm), detail=at)

    def hold(self, point: Point[Linearisation], eps: float, scales: Scales) -> Array:
        """Within `ctol`; by default, within a third of the digits of x."""
        if self.ctol is None:
            return point.detail.distance <= eps ** (2 / 3) * scales.size(point.x)
        # Below the rounding of x no step can do better, whatever was asked for.
        at_rounding = point.detail.distance <= 100 * eps * scales.size(point.x)
        return (point.detail.violation <= self.ctol) | at_rounding

    def permit(self, point: Point[Linearisation], success: Array) -> Array:
        return success if self.ctol is None else success & ((point.detail.violation <= self.ctol) | (self.ctol == 0))

    def multipliers(self, point: Point[Linearisation]) -> Array:
        return point.detail.multipliers

    def outputs(self, outputs: Outputs, point: Point[Linearisation], multipliers: Array | None) -> Outputs:
        values = self.values
        assert values is not None
        shaped = over_leading(lambda flat: values.tree(values.unflatten(flat)), point.f.ndim)
        return outputs._replace(multipliers=shaped(multipliers), violation=point.detail.violation)

    def in_words(self, point: Point[Linearisation]) -> str:
        allowed = "" if self.ctol is None else f" (ctol = {float(self.ctol):.3g})"
        return f"violation is {float(point.detail.violation):.3g}{allowed}, and the "

    def gradient(self, point: Point[Linearisation]) -> Vector:
        return point.reduced.g

    def lagrangian_change(self, point: Point[Linearisation], trial: Point[Linearisation]) -> Array:
        return trial.f - point.f + dot(point.detail.multipliers, trial.detail.c - point.detail.c)

    def tangent_basis(self, point: Point[Linearisation], axes: Rows, free: Array) -> tuple[Rows, Array]:
        normals = matmul(axes.cross(point.detail.A), point.detail.T)
        Q = jnp.linalg.svd(normals)[0]
        return axes.mix(Q.T), jnp.arange(len(axes)) >= jnp.sum(jnp.any(point.detail.T != 0, axis=0))

    def lagrangian(self, f: Array, evaluation: Evaluation, multipliers: Array | None) -> Array:
        assert multipliers is not None
        return f + jnp.sum(multipliers * flatten(evaluation.c, f.dtype))

    def kkt_residual(self, evaluate: Evaluate, x: Vector, multipliers: Array | None) -> tuple[Vector, Array]:
        g = evaluate(x).g
        # One pullback, in place of all the gradients of c.
        c, pull = jax.vjp(lambda x: flatten(evaluate(x).c, x.dtype), x)
        return g + pull(multipliers)[0], c

    def tangential(self, point: Point[Linearisation], v: Vector) -> Vector:
        return v - point.detail.normal(point.detail.A.products(v))

    def solve_kkt(
        self, point: Point[Linearisation], solve: Solve, hessian: Map, b: Vector, c: Array | None, eps: float
    ) -> tuple[Vector, Array, Array]:
        """By the null-space method."""
        assert c is not None
        at = point.detail
        v = at.normal(c)
        # Dependent constraints must be asked to move together.
        miss = jnp.abs(at.A.products(v) - c) / jnp.sqrt(jnp.diag(at.AA))
        consistent = ~jnp.any(miss > eps**0.25 * v.norm())
        along, solved = solve(self.tangential(point, b - hessian(v)))
        v = v + self.tangential(point, along)
        return v, at.solve_gram(at.A.products(b - hessian(v))), solved & consistent
