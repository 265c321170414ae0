"""The derivative of a solution with respect to everything that its problem depends on.

The loop is never differentiated. `attach` reads the solution from a finished state, and its JVP
rule differentiates the condition that holds there: g = 0 on the free entries, g + Aλ = 0 with
c = 0 for the active constraints, or F = 0. The rule calls `attach` itself, which gives derivatives
of any order. It is traced only if a derivative is asked for.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxqn._algebra.vector import total
from jaxqn._driver.state import SolverState
from jaxqn._implicit.condition import Condition, Inputs, Unknowns
from jaxqn._implicit.degeneracy import keeps_active_set
from jaxqn._implicit.undefined import tangent_unless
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
