"""Whether the active set of a constrained solution stays as it is. If not, the solution has a kink, and no derivative.

A constraint or a bound is weak if it is touched, but nothing presses against it. That is harmless only if the others
keep it touched, as at a vertex that more of them meet in than it needs.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vector import Vector, where
from jaxqn._driver.state import SolverState
from jaxqn._implicit.condition import Inputs, scrambled_probe, tangent_part, typical_sizes
from jaxqn._problems.evaluation import flatten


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
