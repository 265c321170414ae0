"""The derivative of a solution with respect to everything that its problem depends on.

The loop is never differentiated. `attach` reads the solution from a finished state, and its JVP
rule differentiates the condition that holds there: g = 0 on the free entries, g + Aλ = 0 with
c = 0 for the active constraints, or F = 0. The rule calls `attach` itself, which gives derivatives
of any order. It is traced only if a derivative is asked for.

A constraint or a bound is weak if it is touched, but nothing presses against it. That is harmless only if the others
keep it touched, as at a vertex that more of them meet in than it needs.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxqn._algebra.vectors import Vector, total, where
from jaxqn._driver.state import SolverState
from jaxqn._implicit.condition import (
    Condition,
    Inputs,
    Unknowns,
    scrambled_probe,
    tangent_part,
    tangent_unless,
    typical_sizes,
)
from jaxqn._problems.evaluation import flatten
from jaxqn._problems.point import Solution


@jax.custom_jvp
def attach(inputs: Inputs, state: SolverState) -> Solution:
    return state.problem.solution(state.point)


def _attach_jvp(primals: tuple[Inputs, SolverState], tangents: tuple[Inputs, Any]) -> tuple[Solution, Solution]:
    inputs, state = primals
    solution = attach(inputs, state)
    condition = Condition(state)
    z = solution.x, solution.multipliers
    exists = state.success | (state.solver.derivative.on_failure == "approximate")

    # Data that is not perturbed stays out of every product.
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    given = structure.flatten_up_to(tangents[0])
    moving = [i for i, t in enumerate(given) if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0]
    theta, d_theta = [leaves[i] for i in moving], [given[i] for i in moving]

    def inputs_at(theta: list[Array], leaves: list[Any] = leaves) -> Inputs:
        replaced = dict(zip(moving, theta, strict=True))
        return structure.unflatten([replaced.get(i, leaf) for i, leaf in enumerate(leaves)])

    # Active entries follow their bounds. The rest of the unknowns then restore the condition.
    def carried(theta: list[Array]) -> Unknowns:
        return condition.carried(inputs_at(theta), z, exists)

    _, dz_carried = jax.jvp(carried, (theta,), (d_theta,))
    _, drift = jax.jvp(lambda z, theta: condition.value(inputs_at(theta), z), (z, theta), (dz_carried, d_theta))
    # JAX transposes a linear solve only if every part of its right side depends on the tangents.
    tie = 0 * total(jnp.sum(t.ravel()[:1].real).astype(solution.x.dtype) for t in d_theta)
    drift = jax.tree.map(lambda part: part + tie, drift)
    is_smooth: ArrayLike = True  # an array would need a placement inside `shard_map`
    if state.problem.constraints.arguments and state.problem.arguments != ("equality",):
        fixed_leaves = lax.stop_gradient(leaves)
        is_smooth = keeps_active_set(
            state, functools.partial(inputs_at, leaves=fixed_leaves), [fixed_leaves[i] for i in moving]
        )
    dz = jax.tree.map(jnp.subtract, dz_carried, condition.solve(inputs, z, drift, is_smooth))

    def outputs(z: Unknowns, theta: list[Array]) -> Solution:
        evaluation = inputs_at(theta).evaluate(z[0])
        residuals = None if solution.residuals is None or evaluation.fit is None else evaluation.fit.r
        return Solution(z[0], evaluation.value, evaluation.g, evaluation.aux, z[1], residuals)

    _, tangent = jax.jvp(outputs, (z, theta), (dz, d_theta))
    if state.problem.is_gradient:
        # The envelope theorem: the optimal value needs no linear solve, and no regular matrix.
        _, df = jax.jvp(lambda z, theta: condition.lagrangian(inputs_at(theta), z), (z, theta), (dz_carried, d_theta))
        tangent = tangent._replace(value=df)

    def finished(primal: Array, tangent: Array) -> Any:
        if not jnp.issubdtype(primal.dtype, jnp.inexact):
            return np.zeros(primal.shape, jax.dtypes.float0)
        return tangent_unless(exists, tangent.astype(primal.dtype) + tie.astype(primal.dtype))

    return solution, jax.tree.map(finished, solution, tangent)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def keeps_active_set(state: SolverState, inputs_at: Callable[[list[Array]], Inputs], theta: list[Array]) -> Array:
    """Under a change of the data θ that has no pattern, and under any move along the strong constraints."""
    point, problem = state.point, state.problem
    x, at, eps = point.x, point.detail, problem.space.eps
    face, zero, is_inequality = at.face, x.zeros_like(), ~at.is_equality
    # A solve locates x about so well.
    near = max(eps ** (2 / 3), 1e-7)
    sizes, probe, A = typical_sizes(state), scrambled_probe(state), abs(at.A)

    def gradient(x: Vector) -> Vector:
        return problem.constraints.kkt_residual(inputs_at(theta).evaluate, x, face.multipliers)[0]

    forces = near * (abs(jax.jvp(gradient, (x,), (probe,))[1]) + abs(point.g))
    is_weak = is_inequality & (at.c <= near * A.products(sizes))
    is_weak &= jnp.abs(face.multipliers) * at.lengths**2 <= A.products(forces)
    lower, upper = problem.term.limits(x)
    is_light = abs(face.gradient).map(jnp.less_equal, where(lower.map(jnp.less, upper), forces, -1))
    weak_sides = [where(is_light, abs(side).map(jnp.less_equal, near * sizes), False) for side in (lower, upper)]
    free = where(weak_sides[0].map(jnp.logical_or, weak_sides[1]), zero + 1, face.free)
    strong = face._replace(is_active=face.is_active & ~is_weak, free=free).factored(at.A)
    # Equalities that are redundant are taken to stay so, unless only bounds make them so.
    must_stay = is_weak | (strong.is_active & (is_inequality | ~jnp.any(strong.T != 0, axis=1)))
    active = problem.constraints.frozen(problem.term, point)

    def slacks(x: Vector, theta: list[Array]) -> tuple[Array, tuple[Vector, Vector]]:
        inputs = inputs_at(theta)
        return flatten(inputs.evaluate(x).c, x.dtype), inputs.term.limits(x)

    def stays(v: Vector, rates: Array, of_bounds: tuple[Vector, Vector]) -> Array:
        most = eps**0.4 * v.norm()
        moves = (where(weak, abs(rate - v), 0).max() > most for weak, rate in zip(weak_sides, of_bounds, strict=True))
        return (
            ~jnp.any(must_stay & (jnp.abs(rates + at.A.products(v)) > most * at.lengths)) & ~jnp.stack([*moves]).any()
        )

    d_theta = [
        jnp.sin((k + 1 + jnp.arange(a.size) * 1.7) ** 2).reshape(a.shape).astype(a.dtype) for k, a in enumerate(theta)
    ]
    _, (rates, of_bounds) = jax.jvp(lambda theta: slacks(x, theta), (theta,), (d_theta,))
    _, carried = jax.jvp(lambda theta: inputs_at(theta).term.pinned(active, x), (theta,), (d_theta,))
    carried -= free * carried
    followed = carried - strong.normal(at.A, rates + at.A.products(carried))
    along = tangent_part(probe, lambda v: strong.tangential(at.A, v), eps)
    return stays(followed, rates, of_bounds) & stays(along, jnp.zeros_like(rates), (zero, zero))
