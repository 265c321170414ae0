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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import or_one
from jaxqn._algebra.pytrees import PyTree, T
from jaxqn._algebra.vectors import Vector, random_like, total, where
from jaxqn._driver.loop import Evaluate
from jaxqn._driver.state import SolverState
from jaxqn._implicit import linear
from jaxqn._implicit.linear import ConjugateInverse, Map, Solve, conjugate_inverse
from jaxqn._jax.control import select
from jaxqn._methods import registry
from jaxqn._problems.constraints import ActiveSet
from jaxqn._problems.point import Box
from jaxqn._problems.problem import flatten

# x, and the multipliers if there are any.
Unknowns = tuple[Vector, Array | None]


class Inputs(NamedTuple):
    """All that a solution may be differentiated by."""

    evaluate: Evaluate  # a pytree of all that the user's functions read
    box: Any
    x0: Vector | None  # a solution does not depend on it, but the end of a failed solve does


class Condition:
    """The KKT condition at the end of a solve, with its active set held fixed."""

    def __init__(self, state: SolverState) -> None:
        self.state, self.point, self.problem, self.sides = state, state.point, state.problem, None
        box, at = state.problem.box, state.point.constraints
        self.active: ActiveSet = ActiveSet() if at is None else at.active
        self.units: Any = 1 if at is None else at.units
        if box.is_given:
            sides = box.sides(self.point.x, self.point.g if at is None else self.active.gradient)
            self.sides = sides if at is None else where(self.active.free.equals(0), sides, 0)
            self.active = self.active._replace(free=self.free(self.point.x.ones_like()))

    def release(self) -> None:
        """Hold only the entries that have no room to move."""
        self.sides = self.sides and where(self.problem.box.lower < self.problem.box.upper, 0 * self.sides, self.sides)
        self.active = self.active._replace(T=None, free=self.free(self.point.x.ones_like()))

    def free(self, v: Vector) -> Vector:
        return v if self.sides is None else where(self.sides.equals(0), v, 0)

    @property
    def is_free(self) -> Array:
        return self.problem.space.flatten(self.free(self.point.x.ones_like())) > 0

    def tangential(self, v: Vector) -> Vector:
        return self.active.projected(self.point, v)

    def reduced(self, g: Vector) -> Vector:
        return self.active.reduced(self.point, g)

    def carried(self, inputs: Inputs, z: Unknowns, exists: Array) -> Unknowns:
        """A function whose derivative is how z moves before the condition is restored."""
        x = z[0] if inputs.x0 is None else z[0] + (~exists).astype(z[0].dtype) * inputs.x0
        return x if self.sides is None else inputs.box.pinned(self.sides, x), z[1]

    def lagrangian(self, inputs: Inputs, z: Unknowns) -> Array:
        evaluation = inputs.evaluate(z[0])
        f = (inputs.box or Box()).penalised(evaluation.value.astype(z[0].dtype), z[0])
        return f if z[1] is None else f + jnp.sum(z[1] * flatten(evaluation.c, f.dtype))

    def value(self, inputs: Inputs, z: Unknowns) -> Unknowns:
        """The multiplier of an inactive constraint must stay 0."""
        (x, multipliers), l1, is_active = z, inputs.box and inputs.box.l1, self.active.is_active
        g = inputs.evaluate(x).g if l1 is None else inputs.evaluate(x).g + l1 * x.sign()
        if multipliers is None:
            return self.free(g), None
        # One pullback, in place of all the gradients of c.
        c, pull = jax.vjp(lambda x: flatten(inputs.evaluate(x).c, x.dtype), x)
        return self.free(g + pull(jnp.where(is_active, multipliers, 0))[0]), jnp.where(is_active, c, multipliers)

    def solve(self, inputs: Inputs, z: Unknowns, right: Unknowns, is_smooth: ArrayLike) -> Unknowns:
        """Solve with the derivative of the condition; it is the identity on active entries."""
        _, derivative = jax.linearize(lambda z: self.value(inputs, z), z)

        def matrix(v: Unknowns) -> Unknowns:
            moved = self.free(v[0])
            image = derivative((moved, v[1]))
            return image[0] + (v[0] - moved), image[1]

        fixed_inputs, (x, multipliers) = lax.stop_gradient((inputs, z))
        hessian_at = functools.partial(self.hessian, fixed_inputs, multipliers)
        hessian = hessian_at(x)
        if multipliers is not None:
            is_smooth &= ~self.has_cancelled(fixed_inputs, hessian)
        forward, backward = self.reduced_inverse(hessian, hessian_at)
        solve = functools.partial(self._solve, forward, hessian, is_smooth, False)
        solve_transposed = functools.partial(self._solve, backward, hessian, is_smooth, True)
        return lax.custom_linear_solve(matrix, right, solve, solve_transposed, symmetric=not self.problem.is_root)

    def hessian(self, inputs: Inputs, multipliers: Array | None, x: Vector) -> Map:
        """That of the Lagrangian; for a root, the Jacobian."""
        return jax.linearize(lambda x: self.value(inputs, (x, multipliers))[0], x)[1]

    def differences(self, inputs: Inputs, multipliers: Array | None, x: Vector) -> Map:
        """In place of `hessian`, for a function that has no second derivative, such as an ODE solver's adjoint."""
        # Central differences, on a step that is long beside an inner solver's noise. An entry near 0 has its error.
        sizes = abs(x).maximum(self.state.hess_inv.diagonal().sqrt().map(jnp.fmin, 1))
        lower, upper = self.problem.box.limits(x)
        most = (max(self.problem.space.eps ** (1 / 3), 1e-4) * sizes).minimum(upper).minimum(-lower)

        def product(v: Vector) -> Vector:
            h = jnp.nan_to_num(where(abs(v) > 0, most / abs(v), jnp.inf).min(), posinf=1)
            ahead, behind = (self.value(inputs, (x + side * v, multipliers))[0] for side in (h, -h))
            return (ahead - behind) / (2 * h)

        return product

    def has_cancelled(self, inputs: Inputs, hessian: Map) -> Array:
        """Whether the curvatures of f and of the constraints cancel along them, as if f were a constraint itself.

        What is left is then rounding, which may look like a regular Hessian.
        """
        probe = typical_sizes(self.state) * self.point.x.random(jnp.int32(0))
        along = tangent_part(probe, self.tangential, self.units, self.problem.space.eps)
        images = hessian(along), jax.jvp(lambda x: inputs.evaluate(x).g, (self.point.x,), (along,))[1]
        of_both, of_f = ((self.units * self.reduced(image)).max_norm() for image in images)
        return of_both < self.problem.space.eps ** (2 / 3) * of_f

    def extended(self, hessian: Map) -> tuple[Map, Any]:
        """The Hessian on the tangent space, and on the rest a diagonal of a like size; and that diagonal."""
        if not self.problem.arguments:  # the tangent space is the whole space
            return hessian, None
        P, w = self.tangential, self.point.x.zeros_like() + self.units
        own = abs(w * hessian(w * w.random(jnp.int32(0))))
        size = or_one(own.max())
        # An entry that has ended next to 0 has a tiny unit by chance, which must not hide its own curvature.
        scale = where(own > 0, (own * self.problem.space.eps**-0.5).minimum(size), size) / (w * w)

        def matrix(v: Vector) -> Vector:
            normal = scale * (v - P(v))  # projected from both sides, its rounding hides no small curvature
            return self.reduced(hessian(P(v)) - normal) + normal

        return matrix, scale

    def after(self, hessian_at: Callable[[Vector], Map], step: Vector) -> Map:
        """The extended Hessian after a step along the constraints, which stops at the bounds."""
        return self.extended(hessian_at(self.problem.box.path(self.point.x, self.tangential(step), 1.0)))[0]

    def conjugate_inverse(self, hessian_at: Callable[[Vector], Map]) -> ConjugateInverse:
        """Of the extended Hessian, in the order of `Space.flatten`."""
        space, x = self.problem.space, self.point.x
        products = lambda near, Z: linear.products(self.after(hessian_at, space.unflatten(near) - x), space, Z)
        return conjugate_inverse(products, space.flatten(x), space.flatten(self.point.reduced.g))

    def reduced_inverse(self, hessian: Map, hessian_at: Callable[[Vector], Map]) -> linear.Inverse:
        solver, point, P, Q, space = self.state.solver, self.point, self.tangential, self.reduced, self.problem.space
        symmetric = not self.problem.is_root
        if space.size <= linear.DIRECT_LIMIT:
            if symmetric:
                return linear.factored(self.conjugate_inverse(hessian_at), space)
            return linear.direct(hessian, space, point.x, point.g)
        # Conjugate gradients need a definite preconditioner.
        is_usable = registry.entry_of(solver.options).is_definite
        learnt = self.state.hess_inv.apply if is_usable else lambda v: v
        matrix, scale = self.extended(hessian)
        model = learnt if scale is None else lambda g: P(learnt(Q(g))) + (g - Q(g)) / scale
        nearby = lambda units, signs: self.after(hessian_at, 3 * (units * point.reduced.g).max_norm() * units * signs)
        return linear.matrix_free(matrix, model, space, point.x, solver.derivative, nearby if symmetric else None)

    def _solve(
        self, on_tangent_space: Solve, hessian: Map, is_smooth: ArrayLike, is_reverse: bool, _: object, right: Unknowns
    ) -> Unknowns:
        b, c = right
        if c is None:
            (v, solved), multipliers = on_tangent_space(self.free(b)), None
        else:  # Hv + Aᵀλ = b and Av = c, by the null-space method
            at, active = self.point.constraints, self.active
            v = active.normal(at.A, c)
            # Dependent constraints must be asked to move together.
            miss = jnp.where(active.is_active, abs(at.A.products(v) - c) / at.lengths, 0)
            along, solved = on_tangent_space(self.reduced(b - hessian(v)))
            solved &= ~jnp.any(miss > self.problem.space.eps**0.25 * (v / at.units).norm())
            v = v + self.tangential(along)
            multipliers = jnp.where(active.is_active, active.balancing(at.A, self.free(b - hessian(v))), c)
        answer = self.free(v) + (b - self.free(b)), multipliers
        answer = nan_unless(solved & is_smooth, answer) if self.state.solver.derivative.on_failure == "nan" else answer
        # A zero cotangent stays zero, whatever the matrix of a failed solve holds.
        is_zero = jnp.array([jnp.all(leaf == 0) for leaf in jax.tree.leaves(right)]).all()
        return select(is_zero, right, answer) if is_reverse else answer


def typical_sizes(state: SolverState) -> Vector:
    """Of the entries of x. One near zero has the size of the others, in its own unit."""
    x, units = state.point.x, state.point.constraints.units
    return abs(x).maximum(units * state.scales.size(x))


def tangent_part(probe: Vector, tangential: Map, units: Any, eps: float) -> Vector:
    """The projection on the tangent space; or 0, if that is only rounding."""
    along = tangential(probe)
    return where((along / units).norm() > eps**0.4 * (probe / units).norm(), along, 0)


def nan_unless(exists: Array, tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.where(exists, leaf, jnp.nan), tree)


def tangent_unless(exists: Array, tangent: Array) -> Array:
    """The tangent, or NaN. In reverse mode a zero cotangent stays zero, which no product with NaN would allow."""
    solves = (lambda _, t: nan_unless(exists, t)), (lambda _, t: nan_unless(exists | (t == 0), t))
    return lax.custom_linear_solve(lambda t: t, tangent, *solves)


class Solution(NamedTuple):
    """The part of a result that has derivatives."""

    x: Vector
    value: PyTree
    g: Vector
    aux: PyTree
    multipliers: Array | None
    residuals: Array | None

    @staticmethod
    def of(state: SolverState) -> "Solution":
        point, problem = state.answer, state.problem
        multipliers = point.constraints and point.constraints.active.multipliers
        residuals = None if problem.f_scale is None else point.fit.r
        return Solution(point.x, problem.value(point.f, point.g), point.g, point.aux, multipliers, residuals)


@jax.custom_jvp
def attach(inputs: Inputs, state: SolverState) -> Solution:
    return Solution.of(state)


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
    _, dz_carried = jax.jvp(lambda theta: condition.carried(inputs_at(theta), z, exists), (theta,), (d_theta,))
    _, drift = jax.jvp(lambda z, theta: condition.value(inputs_at(theta), z), (z, theta), (dz_carried, d_theta))
    # JAX transposes a linear solve only if every part of its right side depends on the tangents.
    tie = 0 * total(jnp.sum(t.ravel()[:1].real).astype(solution.x.dtype) for t in d_theta)
    drift = jax.tree.map(lambda part: part + tie, drift)
    is_smooth: ArrayLike = True  # an array would need a placement inside `shard_map`
    if state.point.constraints and state.problem.arguments != ("equality",):
        fixed_leaves = lax.stop_gradient(leaves)
        fixed_inputs_at = functools.partial(inputs_at, leaves=fixed_leaves)
        is_smooth = keeps_active_set(condition, fixed_inputs_at, [fixed_leaves[i] for i in moving])
    dz = jax.tree.map(jnp.subtract, dz_carried, condition.solve(inputs, z, drift, is_smooth))

    def outputs(z: Unknowns, theta: list[Array]) -> Solution:
        evaluation = inputs_at(theta).evaluate(z[0])
        residuals = None if solution.residuals is None or evaluation.fit is None else evaluation.fit.r
        return Solution(z[0], evaluation.value, evaluation.g, evaluation.aux, z[1], residuals)

    _, tangent = jax.jvp(outputs, (z, theta), (dz, d_theta))
    if not state.problem.is_root:
        # The envelope theorem: the optimal value needs no linear solve, and no regular matrix.
        _, df = jax.jvp(lambda z, theta: condition.lagrangian(inputs_at(theta), z), (z, theta), (dz_carried, d_theta))
        tangent = tangent._replace(value=df)

    def finished(primal: Array, tangent: Array) -> Any:
        if not jnp.issubdtype(primal.dtype, jnp.inexact):
            return np.zeros(primal.shape, jax.dtypes.float0)
        return tangent_unless(exists, tangent.astype(primal.dtype) + tie.astype(primal.dtype))

    return solution, jax.tree.map(finished, solution, tangent)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def keeps_active_set(condition: Condition, inputs_at: Callable[[list[Array]], Inputs], theta: list[Array]) -> Array:
    """Under a change of the data θ that has no pattern, and under any move along the strong constraints."""
    point, problem = condition.point, condition.problem
    x, at, eps = point.x, point.constraints, problem.space.eps
    active, zero, is_inequality = at.active, x.zeros_like(), ~at.is_equality
    # A solve locates x about so well.
    near = max(eps ** (2 / 3), 1e-7)
    sizes, A = typical_sizes(condition.state), abs(at.A)
    probe = sizes * x.random(jnp.int32(0))

    def gradient(x: Vector) -> Vector:
        evaluation = inputs_at(theta).evaluate(x)
        return evaluation.g + evaluation.A.combine(active.multipliers)

    forces = near * (abs(jax.jvp(gradient, (x,), (probe,))[1]) + abs(point.g))
    is_weak = is_inequality & (at.c <= near * A.products(sizes))
    is_weak &= abs(active.multipliers) * at.lengths**2 <= A.products(at.units * at.units * forces)
    lower, upper = problem.box.limits(x)
    is_light = (abs(active.gradient) <= forces) & (lower < upper)
    weak_sides = [is_light & (abs(side) <= near * sizes) for side in (lower, upper)]
    free = where(weak_sides[0] | weak_sides[1], zero + 1, active.free)
    strong = active._replace(is_active=active.is_active & ~is_weak, free=free).factored(at.A)
    # Equalities that are redundant are taken to stay so, unless only bounds make them so.
    must_stay = is_weak | (strong.is_active & (is_inequality | ~strong.is_seen))

    def slacks(theta: list[Array]) -> tuple[Array, tuple[Vector, Vector], Vector]:
        """Also x, with the entries that follow their bounds."""
        inputs = inputs_at(theta)._replace(x0=None)
        carried, _ = condition.carried(inputs, (x, None), jnp.array(True))
        return flatten(inputs.evaluate(x).c, x.dtype), (inputs.box or Box()).limits(x), carried

    def stays(v: Vector, rates: Array, of_bounds: tuple[Vector, Vector]) -> Array:
        most, pairs = eps**0.4 * (v / at.units).norm(), zip(weak_sides, of_bounds, strict=True)
        moves = (where(weak, abs(rate - v) / at.units, 0).max() > most for weak, rate in pairs)
        leaves = must_stay & (abs(rates + at.A.products(v)) > most * at.lengths)
        return ~leaves.any() & ~jnp.stack([*moves]).any()

    d_theta = [random_like(a.real, k).astype(a.dtype) for k, a in enumerate(theta)]
    _, (rates, of_bounds, carried) = jax.jvp(slacks, (theta,), (d_theta,))
    carried -= free * carried
    followed = carried - strong.normal(at.A, rates + at.A.products(carried))
    along = tangent_part(probe, lambda v: strong.projected(point, v), at.units, eps)
    return stays(followed, rates, of_bounds) & stays(along, jnp.zeros_like(rates), (zero, zero))
