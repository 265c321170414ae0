"""The derivative of a solution with respect to everything that its problem depends on.

The loop is never differentiated. `attach` reads the solution from a finished state, and its JVP
rule differentiates the condition that holds there: g = 0 on the free entries, g + Aλ = 0 with
c = 0, or F = 0. The rule calls `attach` itself, which gives derivatives of any order. It is traced
only if a derivative is asked for.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn._algebra.small import matvec
from jaxqn._algebra.vector import Vector, where
from jaxqn._core import box
from jaxqn._core.evaluation import Evaluation, flatten
from jaxqn._core.problem import RootFinding
from jaxqn._core.result import Solution, succeeded
from jaxqn._core.state import State
from jaxqn._implicit import linear
from jaxqn._steps.protocol import Bounds

# The unknowns of the condition: x, and the multipliers if there are any.
Unknowns = tuple[Vector, Array | None]


class Inputs(NamedTuple):
    evaluate: Callable[[Vector], Evaluation]  # a pytree of all that the user's functions read
    bounds: Bounds | None
    x0: Vector | None  # a solution does not depend on it, but the end of a failed solve does


@jax.custom_jvp
def attach(inputs: Inputs, state: State) -> Solution:
    return Solution.of(state)


def _attach_jvp(primals: tuple[Inputs, State], tangents: tuple[Inputs, Any]) -> tuple[Solution, Solution]:
    inputs, state = primals
    solution = attach(inputs, state)
    condition = _Condition(state)
    z = solution.x, solution.multipliers
    poison = jnp.where(succeeded(state) | (state._setup.derivative.on_failure == "approximate"), 1, jnp.nan)

    # Data that is not perturbed stays out of every product.
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    given = structure.flatten_up_to(tangents[0])
    moving = [i for i, t in enumerate(given) if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0]
    theta, d_theta = [leaves[i] for i in moving], [given[i] for i in moving]

    def inputs_at(theta: list[Array]) -> Inputs:
        replaced = dict(zip(moving, theta, strict=True))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    # Active entries follow their bounds. The rest of the unknowns then restore the condition.
    def carried(theta: list[Array]) -> Unknowns:
        return condition.carried(inputs_at(theta), z, poison)

    _, dz_carried = jax.jvp(carried, (theta,), (d_theta,))
    _, drift = jax.jvp(lambda z, theta: condition.value(inputs_at(theta), z), (z, theta), (dz_carried, d_theta))
    # JAX transposes a linear solve only if every part of its right side depends on the tangents.
    tie = 0 * sum(jnp.sum(t.ravel()[:1].real).astype(solution.x.dtype) for t in d_theta)
    drift = jax.tree.map(lambda part: part + tie, drift)
    dz = jax.tree.map(jnp.subtract, dz_carried, condition.solve(inputs, z, drift))

    def outputs(z: Unknowns, theta: list[Array]) -> Solution:
        evaluation = inputs_at(theta).evaluate(z[0])
        return Solution(z[0], evaluation.value, evaluation.g, evaluation.aux, z[1])

    _, tangent = jax.jvp(outputs, (z, theta), (dz, d_theta))
    if not condition.is_root:
        # The envelope theorem: the optimal value needs no linear solve, and no regular matrix.
        _, df = jax.jvp(lambda z, theta: condition.lagrangian(inputs_at(theta), z), (z, theta), (dz_carried, d_theta))
        tangent = tangent._replace(value=df)

    def finished(primal: Array, tangent: Array) -> Any:
        if not jnp.issubdtype(primal.dtype, jnp.inexact):
            return np.zeros(primal.shape, jax.dtypes.float0)
        return tangent.astype(primal.dtype) * poison.astype(primal.dtype)

    return solution, jax.tree.map(finished, solution, tangent)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


class _Condition:
    """The optimality condition at the end of a solve, with its active bounds held fixed."""

    def __init__(self, state: State) -> None:
        self.state, self.point, self.space = state, state._point, state._setup.problem.space
        self.is_root = isinstance(state._setup.problem, RootFinding)
        self.active = None if state._bounds is None else box.active(self.point.x, self.point.g, state._bounds)

    def free(self, v: Vector) -> Vector:
        return v if self.active is None else where(self.active.map(jnp.equal, 0), v, 0)

    def tangential(self, v: Vector) -> Vector:
        """The part of v that keeps the constraints."""
        at = self.point.equalities
        return self.free(v) if at is None else v - self.normal(at.A.products(v))

    def normal(self, c: Array) -> Vector:
        """The shortest v with Aᵀv = c."""
        at = self.point.equalities
        assert at is not None
        return at.A.combine(matvec(at.T, matvec(at.T.T, c)))

    def carried(self, inputs: Inputs, z: Unknowns, poison: Array) -> Unknowns:
        """A function whose derivative is how z moves before the condition is restored."""
        x = z[0]
        if inputs.x0 is not None:
            x = x + (poison - 1).astype(x.dtype) * inputs.x0
        if self.active is not None and inputs.bounds is not None:
            bound = where(self.active.map(jnp.greater, 0), inputs.bounds.upper, inputs.bounds.lower)
            x = where(self.active.map(jnp.equal, 0), x, bound)
        return x, z[1]

    def lagrangian(self, inputs: Inputs, z: Unknowns) -> Array:
        evaluation = inputs.evaluate(z[0])
        f = evaluation.value.astype(self.space.dtype)
        return f if z[1] is None else f + jnp.sum(z[1] * flatten(evaluation.c, f.dtype))

    def value(self, inputs: Inputs, z: Unknowns) -> Unknowns:
        x, multipliers = z
        g = inputs.evaluate(x).g
        if multipliers is None:
            return self.free(g), None
        # One pullback, in place of all the gradients of c.
        c, pull = jax.vjp(lambda x: flatten(inputs.evaluate(x).c, x.dtype), x)
        return g + pull(multipliers)[0], c

    def solve(self, inputs: Inputs, z: Unknowns, right: Unknowns) -> Unknowns:
        """Solve with the derivative of the condition; it is the identity on active entries."""
        _, derivative = jax.linearize(lambda z: self.value(inputs, z), z)

        def matrix(v: Unknowns) -> Unknowns:
            moved = self.free(v[0])
            image = derivative((moved, v[1]))
            return image[0] + (v[0] - moved), image[1]

        fixed_inputs, fixed_z = lax.stop_gradient((inputs, z))
        _, fixed = jax.linearize(lambda x: self.value(fixed_inputs, (x, fixed_z[1]))[0], fixed_z[0])
        inverse = self._reduced_inverse(fixed)
        forward, backward = (self._through(solve, fixed) for solve in inverse)
        return lax.custom_linear_solve(matrix, right, forward, backward, symmetric=not self.is_root)

    def _reduced_inverse(self, hessian: linear.Map) -> linear.Inverse:
        """The inverse on the tangent space, extended to the rest by a multiple of I of a like size."""
        state, P, H = self.state, self.tangential, self.state.hess_inv
        options = state._setup.derivative
        learnt = H._apply if self.is_root or state._setup.method._is_definite else lambda v: v
        if self.active is None and self.point.equalities is None:
            return linear.inverse(hessian, learnt, self.space, self.point.x, self.point.g, options, not self.is_root)

        ones = self.point.x.zeros_like() + 1
        scale = hessian(ones).max_norm()
        scale = jnp.where(scale > 0, scale, 1)

        def reduced(v: Vector) -> Vector:
            return P(hessian(P(v))) + scale * (v - P(v))

        def preconditioner(v: Vector) -> Vector:
            return P(learnt(P(v))) + (v - P(v)) / scale

        return linear.inverse(reduced, preconditioner, self.space, self.point.x, self.point.reduced.g, options, True)

    def _through(self, solve: Any, hessian: linear.Map) -> Callable[[Any, Unknowns], Unknowns]:
        """The null-space method, given a solve on the tangent space."""
        at, strict = self.point.equalities, self.state._setup.derivative.on_failure == "nan"

        def solved(_: Any, right: Unknowns) -> Unknowns:
            b, c = right
            if at is None or c is None:
                v, good = solve(self.free(b))
                answer: Unknowns = self.free(v) + (b - self.free(b)), None
            else:
                v = self.normal(c)
                # Dependent constraints must be asked to move together.
                miss = jnp.abs(at.A.products(v) - c) / jnp.sqrt(jnp.diag(at.AA))
                consistent = ~jnp.any(miss > self.space.eps**0.25 * v.norm())
                along, good = solve(self.tangential(b - hessian(v)))
                v = v + self.tangential(along)
                answer, good = (v, matvec(at.T, matvec(at.T.T, at.A.products(b - hessian(v))))), good & consistent
            return jax.tree.map(lambda a: jnp.where(good, a, jnp.nan), answer) if strict else answer

        return solved
