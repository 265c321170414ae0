"""Constraints that are functions of x: what is asked of them, answered for the case of none."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import PyTree, Record, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._problems.evaluation import NO_CONSTRAINTS, ConstraintPair, Evaluation
from jaxqn._problems.point import Outputs, Point, Scales
from jaxqn._problems.terms import Term

Evaluate = Callable[[Vector], Evaluation]
Map = Callable[[Vector], Vector]
Solve = Callable[[Vector], tuple[Vector, Array]]  # it also says whether it succeeded


class Constraints(Record):
    """No constraints. A subclass redefines what its own change."""

    ctol: Array | None = None
    arguments: tuple[str, ...] = static(default=())  # those of `minimize` which give them
    values: ConstraintPair = static(default=NO_CONSTRAINTS)  # the spaces of what they return, once they are traced

    adjective: ClassVar[str] = ""  # for the gradient, in a message

    @property
    def counts(self) -> list[int]:
        return [space.size if space else 0 for space in self.values]

    def with_shapes(self, values: ConstraintPair) -> Self:
        return self

    def blank(self, x: Vector) -> PyTree:
        """The detail of a point that is not yet evaluated."""
        return None

    def evaluated(self, point: Point, evaluation: Evaluation) -> Point:
        """Add the constraints to the point."""
        return point

    def on_face(self, term: Term, point: Point, estimate: Array, tolerances: Array, live: Array) -> Point:
        """Add the active set and the gradient of the Lagrangian, from an estimate of the multipliers."""
        return point

    def tolerances(self, term: Term, point: Point, eps: float, scales: Scales) -> Array:
        """The violation that each constraint may have."""
        return jnp.zeros(0, point.x.dtype)

    def hold(self, term: Term, point: Point, eps: float, scales: Scales) -> Array:
        return jnp.array(True)

    def strictly(self, point: Point, is_stationary: Array) -> Array:
        """`is_stationary`, unless SciPy's default would ask for a smaller violation."""
        return is_stationary

    def permit(self, point: Point, success: Array) -> Array:
        """`success`, unless the caller's tolerance is not met."""
        return success

    def multipliers(self, point: Point) -> Array | None:
        return None

    def outputs(self, term: Term, space: Space, point: Point, multipliers: Array | None) -> Outputs:
        return term.outputs(point, space)

    def in_words(self, point: Point) -> str:
        return ""

    def most_violated(self, point: Point) -> str:
        return ""

    # For a measurement of the curvature. It keeps to the face: the constraints and bounds that are pressed against.

    def gradient_change(self, point: Point, trial: Point) -> Vector:
        """That of the Lagrangian, with the multipliers of `point`."""
        return trial.g - point.g

    def lagrangian_change(self, point: Point, trial: Point) -> Array:
        """With the multipliers of `point`."""
        return trial.f - point.f

    def movable(self, term: Term, point: Point, v: Vector) -> Vector:
        """v on the entries that no bound holds."""
        return term.movable(point, v)

    def tangential(self, point: Point, v: Vector) -> Vector:
        """The part of a movable v that keeps the constraints, to first order."""
        return v

    def tangent_basis(self, point: Point, axes: Rows, free: Array) -> tuple[Rows, Array]:
        """Combinations of the axes, and which of them span the tangent space."""
        return axes, free

    def room(self, term: Term, point: Point, p: Vector) -> Array:
        """The t up to which x + tp meets no other constraint or bound, to first order."""
        return term.room(point.x, p)

    def bend(self, point: Point, trial: Point) -> Array | None:
        """How far the trial is from the constraints, over the length of the step to it."""
        return None

    def changes_face(self, term: Term, before: Point, point: Point) -> Array:
        return term.changes_face(before, point)

    # For derivatives.

    def frozen(self, term: Term, point: Point) -> Vector | None:
        """The sides of the entries that follow their bounds."""
        return term.active(point)

    def only_active(self, point: Point, c: Array | None) -> Array | None:
        return c

    def lagrangian(self, f: Array, evaluation: Evaluation, multipliers: Array | None) -> Array:
        return f

    def kkt_residual(self, evaluate: Evaluate, x: Vector, multipliers: Array | None) -> tuple[Vector, Array | None]:
        return evaluate(x).g, None

    def solve_kkt(
        self, point: Point, solve: Solve, hessian: Map, b: Vector, c: Array | None, eps: float
    ) -> tuple[Vector, Array | None, Array]:
        """v and λ with Hv + Aλ = b and Aᵀv = c, from a solve on the tangent space; and whether they exist."""
        v, solved = solve(b)
        return v, None, solved
