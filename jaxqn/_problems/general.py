"""General constraints: equalities, inequalities or both, with or without bounds."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import dot, epsilon, matmul
from jaxqn._algebra.pytrees import PyTree
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._jax.control import over_leading
from jaxqn._problems.constraints import Constraints, Evaluate, Map, Solve
from jaxqn._problems.evaluation import ConstraintPair, Evaluation, check_jacobian, flatten
from jaxqn._problems.linearisation import Face, Linearisation, face_of
from jaxqn._problems.point import Outputs, Point, ReducedGradient, Scales
from jaxqn._problems.terms import Term

At = Point[Linearisation]

# That of SLSQP. The default rule goes on to it, unless rounding is in the way.
VIOLATION_TOLERANCE = 1e-6
# A message names so many of the violated constraints.
MOST_NAMED = 3


class General(Constraints):
    adjective = "Lagrangian "

    def with_shapes(self, values: ConstraintPair) -> Self:
        pairs = zip(values._fields, values, strict=True)
        spaces = ConstraintPair(
            *(Space.of_shapes(v, f"{name}(x0)") if name in self.arguments else None for name, v in pairs)
        )
        if spaces.inequality and any(leaf.is_complex for leaf in spaces.inequality.leaves):
            raise TypeError("`inequality` must return real numbers, since complex ones have no order.")
        return self._replace(values=spaces)

    def blank(self, x: Vector) -> Linearisation:
        t = sum(self.counts)
        check_jacobian(t, x.size)
        c, lengths, terms = (jnp.full(t, value, x.dtype) for value in (-jnp.inf, 0, 0))
        return Linearisation(self.counts[0], c, Vector(Rows.zeros(t, x).blocks), lengths, terms, Face.blank(x, t))

    def evaluated(self, point: Point, evaluation: Evaluation) -> At:
        assert evaluation.A is not None
        at = Linearisation.at(point.x, self.counts[0], flatten(evaluation.c, point.x.dtype), evaluation.A)
        return point._replace(reduced_gradient=ReducedGradient(point.g, point.g_norm), detail=at)

    def on_face(self, term: Term, point: At, estimate: Array, tolerances: Array, live: Array) -> At:
        if self.counts[1] == 0 and not term.arguments:  # with no signs to keep, the shortest multipliers will do
            estimate = jnp.zeros_like(estimate)
        face = face_of(point, term, estimate, tolerances, live)
        g = face.free * face.gradient
        # The sum cancels, so what is left may be only its rounding.
        g = where(abs(g).map(jnp.less_equal, 4 * epsilon(estimate) * abs(point.g)).min(), g.zeros_like(), g)
        reduced = ReducedGradient(g, g.max_norm())
        return point._replace(reduced_gradient=reduced, detail=point.detail._replace(face=face))

    def tolerances(self, term: Term, point: At, eps: float, scales: Scales) -> Array:
        """`ctol`; by default, what changing the last third of the digits of x can mend."""
        at, size = point.detail, jnp.minimum(1, scales.size(point.x))
        # Below the rounding of x no step can do better, whatever was asked for.
        share, least = (eps ** (2 / 3), 0) if self.ctol is None else (100 * eps, self.ctol)
        # An entry near 0 is taken to be as uncertain as the others.
        mendable = share * size * at.lengths
        if term.arguments:
            # But by no more than its distance to a bound: at z = 0, a large M does not excuse a violation of y ≤ Mz.
            lower, upper = term.limits(point.x)
            moves = upper.map(jnp.minimum, -lower).map(jnp.minimum, share * size)
            mendable = jnp.maximum(at.A.scaled(moves).lengths(), jnp.minimum(mendable, VIOLATION_TOLERANCE))
        return jnp.maximum(least, jnp.maximum(share * at.terms, mendable))

    def hold(self, term: Term, point: At, eps: float, scales: Scales) -> Array:
        return jnp.all(point.detail.violations <= self.tolerances(term, point, eps, scales))

    def strictly(self, point: At, is_stationary: Array) -> Array:
        return is_stationary & (point.detail.violation <= VIOLATION_TOLERANCE) if self.ctol is None else is_stationary

    def permit(self, point: At, success: Array) -> Array:
        return success if self.ctol is None else success & ((point.detail.violation <= self.ctol) | (self.ctol == 0))

    def multipliers(self, point: At) -> Array:
        return point.detail.face.multipliers

    def outputs(self, term: Term, space: Space, point: At, multipliers: Array | None) -> Outputs:
        assert multipliers is not None
        first = self.counts[0]
        lam, mu = over_leading(lambda flat: self._shaped(flat[:first], 0 - flat[first:]), point.f.ndim)(multipliers)
        outputs = term.outputs(point._replace(g=point.detail.face.gradient), space)
        return outputs._replace(multipliers=lam, inequality_multipliers=mu, violation=point.detail.violation)

    def in_words(self, point: At) -> str:
        allowed = "" if self.ctol is None else f" (ctol = {float(self.ctol):.3g})"
        return f"violation is {float(point.detail.violation):.3g}{allowed}, and the "

    def most_violated(self, point: At) -> str:
        violations = np.asarray(point.detail.violations)
        places = [int(i) for i in np.argsort(-violations)[:MOST_NAMED] if violations[i] > 1e-3 * violations.max()]
        first = self.counts[0]
        named = (self._name("equality", i) if i < first else self._name("inequality", i - first) for i in places)
        return ", ".join(f"{name} by {violations[i]:.3g}" for name, i in zip(named, places, strict=True))

    def _name(self, argument: str, index: int) -> str:
        return argument + getattr(self.values, argument).name_of(index)

    def _shaped(self, *flat: Array) -> list[PyTree]:
        return [space and space.tree(space.unflatten(part)) for space, part in zip(self.values, flat, strict=True)]

    # For a measurement of the curvature.

    def gradient_change(self, point: At, trial: At) -> Vector:
        return trial.g - point.g + point.detail.change_to(trial.detail, self.multipliers(point))

    def lagrangian_change(self, point: At, trial: At) -> Array:
        return trial.f - point.f + dot(self.multipliers(point), trial.detail.c - point.detail.c)

    def movable(self, term: Term, point: At, v: Vector) -> Vector:
        return point.detail.face.free * v

    def tangential(self, point: At, v: Vector) -> Vector:
        return point.detail.face.tangential(point.detail.A, v)

    def tangent_basis(self, point: At, axes: Rows, free: Array) -> tuple[Rows, Array]:
        face = point.detail.face
        normals = jnp.where(free[:, None], matmul(axes.cross(point.detail.A), face.T), 0)
        lengths = jnp.linalg.norm(normals, axis=0)
        normals = jnp.hstack(
            [normals / jnp.where(lengths > 0, lengths, 1)[None, :], jnp.diag((~free).astype(face.T.dtype))]
        )
        Q = jnp.linalg.svd(normals, full_matrices=False)[0]
        is_tangent = jnp.arange(len(axes)) >= jnp.sum(lengths > 0) + jnp.sum(~free)
        return axes.mix(jnp.where(is_tangent[:, None] & ~free[None, :], 0, Q.T)), is_tangent

    def room(self, term: Term, point: At, p: Vector) -> Array:
        at = point.detail
        rates = at.A.products(p)
        return jnp.min(jnp.where(~at.face.is_touched & (rates < 0), at.c / -rates, jnp.inf)).clip(
            None, term.room(point.x, p)
        )

    def bend(self, point: At, trial: At) -> Array:
        at = point.detail
        gained = trial.detail.violations - at.violations - at.rounding(epsilon(at.c))
        return jnp.max(jnp.where(at.lengths > 0, gained / at.lengths, 0)) / (trial.x - point.x).norm()

    def changes_face(self, term: Term, before: At, point: At) -> Array:
        old, new = before.detail.face, point.detail.face
        differs = (old.is_active != new.is_active) | (new.is_touched & ~old.is_touched)
        return differs.any() | ((old.free - new.free).max_norm() > 0)

    # For derivatives.

    def frozen(self, term: Term, point: At) -> Vector | None:
        face = point.detail.face
        active = term.active(point._replace(g=face.gradient))
        return None if active is None else where(face.free.map(jnp.equal, 0), active, 0)

    def only_active(self, point: At, c: Array | None) -> Array:
        assert c is not None
        return jnp.where(point.detail.face.is_active, c, 0)

    def lagrangian(self, f: Array, evaluation: Evaluation, multipliers: Array | None) -> Array:
        assert multipliers is not None
        return f + jnp.sum(multipliers * flatten(evaluation.c, f.dtype))

    def kkt_residual(self, evaluate: Evaluate, x: Vector, multipliers: Array | None) -> tuple[Vector, Array]:
        g = evaluate(x).g
        # One pullback, in place of all the gradients of c.
        c, pull = jax.vjp(lambda x: flatten(evaluate(x).c, x.dtype), x)
        return g + pull(multipliers)[0], c

    def solve_kkt(
        self, point: At, solve: Solve, hessian: Map, b: Vector, c: Array | None, eps: float
    ) -> tuple[Vector, Array, Array]:
        """By the null-space method."""
        assert c is not None
        at, face = point.detail, point.detail.face
        v = face.normal(at.A, c)
        # Dependent constraints must be asked to move together.
        miss = self.only_active(point, jnp.abs(at.A.products(v) - c) / at.lengths)
        consistent = ~jnp.any(miss > eps**0.25 * v.norm())
        along, solved = solve(self.tangential(point, b - hessian(v)))
        v = v + self.tangential(point, along)
        multipliers = face.solve_gram(at.A.products(face.free * (b - hessian(v))))
        return v, jnp.where(face.is_active, multipliers, c), solved & consistent
