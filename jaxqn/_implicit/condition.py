"""The condition that holds at a solution, and the linear system of its derivative."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.vector import Vector
from jaxqn._driver.state import SolverState
from jaxqn._implicit import linear
from jaxqn._problems.constraints import Evaluate, Map, Solve
from jaxqn._problems.terms import Term
from jaxqn._steps.model import Definite

# x, and the multipliers if there are any.
Unknowns = tuple[Vector, Array | None]


class Inputs(NamedTuple):
    """All that a solution may be differentiated by."""

    evaluate: Evaluate  # a pytree of all that the user's functions read
    term: Term
    x0: Vector | None  # a solution does not depend on it, but the end of a failed solve does


class Condition:
    """The KKT condition at the end of a solve, with its active set held fixed."""

    def __init__(self, state: SolverState) -> None:
        self.state, self.point, self.problem = state, state.point, state.problem
        self.active = state.problem.term.active(state.point)

    def free(self, v: Vector) -> Vector:
        return self.problem.term.free(self.active, v)

    def tangential(self, v: Vector) -> Vector:
        return self.problem.constraints.tangential(self.point, self.free(v))

    def carried(self, inputs: Inputs, z: Unknowns, nan_if_failed: Array) -> Unknowns:
        """A function whose derivative is how z moves before the condition is restored."""
        x = z[0] if inputs.x0 is None else z[0] + (nan_if_failed - 1).astype(z[0].dtype) * inputs.x0
        return inputs.term.pinned(self.active, x), z[1]

    def lagrangian(self, inputs: Inputs, z: Unknowns) -> Array:
        evaluation = inputs.evaluate(z[0])
        return self.problem.constraints.lagrangian(evaluation.value.astype(z[0].dtype), evaluation, z[1])

    def value(self, inputs: Inputs, z: Unknowns) -> Unknowns:
        g, c = self.problem.constraints.kkt_residual(inputs.evaluate, *z)
        return self.free(g), c

    def solve(self, inputs: Inputs, z: Unknowns, right: Unknowns) -> Unknowns:
        """Solve with the derivative of the condition; it is the identity on active entries."""
        _, derivative = jax.linearize(lambda z: self.value(inputs, z), z)

        def matrix(v: Unknowns) -> Unknowns:
            moved = self.free(v[0])
            image = derivative((moved, v[1]))
            return image[0] + (v[0] - moved), image[1]

        fixed_inputs, fixed_z = lax.stop_gradient((inputs, z))
        _, hessian = jax.linearize(lambda x: self.value(fixed_inputs, (x, fixed_z[1]))[0], fixed_z[0])
        forward, backward = (functools.partial(self._solve, each, hessian) for each in self._reduced_inverse(hessian))
        return lax.custom_linear_solve(matrix, right, forward, backward, symmetric=self.problem.is_gradient)

    def _reduced_inverse(self, hessian: Map) -> linear.Inverse:
        """The inverse on the tangent space, extended to the rest by a multiple of I of a like size."""
        solver, point, P, H = self.state.solver, self.point, self.tangential, self.state.hess_inv
        space, symmetric = self.problem.space, self.problem.is_gradient
        # Conjugate gradients need a definite preconditioner.
        learnt = H.apply if not symmetric or isinstance(solver.algorithm, Definite) else lambda v: v
        if not self.problem.arguments:  # the tangent space is the whole space
            return linear.inverse(hessian, learnt, space, point.x, point.g, solver.derivative, symmetric)

        scale = hessian(point.x.zeros_like() + 1).max_norm()
        scale = jnp.where(scale > 0, scale, 1)

        def reduced(v: Vector) -> Vector:
            return P(hessian(P(v))) + scale * (v - P(v))

        def preconditioner(v: Vector) -> Vector:
            return P(learnt(P(v))) + (v - P(v)) / scale

        return linear.inverse(reduced, preconditioner, space, point.x, point.reduced.g, solver.derivative, symmetric)

    def _solve(self, on_tangent_space: Solve, hessian: Map, _: object, right: Unknowns) -> Unknowns:
        b, c = right
        v, multipliers, solved = self.problem.constraints.solve_kkt(
            self.point, on_tangent_space, hessian, self.free(b), c, self.problem.space.eps
        )
        answer = self.free(v) + (b - self.free(b)), multipliers
        is_strict = self.state.solver.derivative.on_failure == "nan"
        return jax.tree.map(lambda a: jnp.where(solved, a, jnp.nan), answer) if is_strict else answer
