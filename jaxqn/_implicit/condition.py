"""The condition that holds at a solution, and the linear system of its derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.vectors import Vector, where
from jaxqn._driver.state import SolverState
from jaxqn._implicit import linear
from jaxqn._implicit.linear import ConjugateInverse, conjugate_inverse
from jaxqn._jax.control import select
from jaxqn._problems.constraints import Evaluate, Map, Solve
from jaxqn._problems.terms import Term
from jaxqn._steps.protocol import Definite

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
        self.active = state.problem.constraints.frozen(state.problem.term, state.point)

    def free(self, v: Vector) -> Vector:
        return self.problem.term.free(self.active, v)

    def tangential(self, v: Vector) -> Vector:
        return self.problem.constraints.tangential(self.point, self.free(v))

    def carried(self, inputs: Inputs, z: Unknowns, exists: Array) -> Unknowns:
        """A function whose derivative is how z moves before the condition is restored."""
        x = z[0] if inputs.x0 is None else z[0] + (~exists).astype(z[0].dtype) * inputs.x0
        return inputs.term.pinned(self.active, x), z[1]

    def lagrangian(self, inputs: Inputs, z: Unknowns) -> Array:
        evaluation = inputs.evaluate(z[0])
        f = inputs.term.plus(evaluation.value.astype(z[0].dtype), z[0])
        return self.problem.constraints.lagrangian(f, evaluation, z[1])

    def value(self, inputs: Inputs, z: Unknowns) -> Unknowns:
        """The multiplier of an inactive constraint must stay 0."""
        constraints, (x, multipliers) = self.problem.constraints, z
        active = constraints.only_active(self.point, multipliers)
        g, c = constraints.kkt_residual(inputs.evaluate, x, active)
        return self.free(inputs.term.tilted(g, x)), jax.tree.map(
            lambda c, given, kept: c + (given - kept), constraints.only_active(self.point, c), multipliers, active
        )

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
        if self.problem.constraints.arguments:
            is_smooth &= ~self.has_cancelled(fixed_inputs, hessian)
        forward, backward = self._reduced_inverse(hessian, hessian_at)
        return lax.custom_linear_solve(
            matrix,
            right,
            functools.partial(self._solve, forward, hessian, is_smooth, False),
            functools.partial(self._solve, backward, hessian, is_smooth, True),
            symmetric=self.problem.is_gradient,
        )

    def hessian(self, inputs: Inputs, multipliers: Array | None, x: Vector) -> Map:
        """That of the Lagrangian; for a root, the Jacobian."""
        return jax.linearize(lambda x: self.value(inputs, (x, multipliers))[0], x)[1]

    def has_cancelled(self, inputs: Inputs, hessian: Map) -> Array:
        """Whether the curvatures of f and of the constraints cancel along them, as if f were a constraint itself.

        What is left is then rounding, which may look like a regular Hessian.
        """
        along = tangent_part(scrambled_probe(self.state), self.tangential, self.problem.space.eps)
        of_f = self.tangential(jax.jvp(lambda x: inputs.evaluate(x).g, (self.point.x,), (along,))[1])
        return self.tangential(hessian(along)).max_norm() < self.problem.space.eps ** (2 / 3) * of_f.max_norm()

    def extended(self, hessian: Map) -> tuple[Map, Array | None]:
        """The Hessian on the tangent space, and on the rest a multiple of I of a like size; and that multiple."""
        if not self.problem.arguments:  # the tangent space is the whole space
            return hessian, None
        P, scale = self.tangential, hessian(self.point.x.scrambled(jnp.int32(0))).max_norm()
        scale = jnp.where(scale > 0, scale, 1)
        return lambda v: P(hessian(P(v))) + scale * (v - P(v)), scale

    def conjugate_inverse(self, hessian_at: Callable[[Vector], Map]) -> ConjugateInverse:
        """Of the extended Hessian, in the order of `Space.flatten`."""
        space, x = self.problem.space, self.point.x

        def products(nearby: Array, Z: Array) -> Array:
            # An entry may be near enough to its bound for the shift to cross it.
            step = self.tangential(space.unflatten(nearby) - x)
            matrix, _ = self.extended(hessian_at(self.problem.term.path(x, step, jnp.ones((), x.dtype))))
            return linear.products(matrix, space, Z)

        return conjugate_inverse(products, space.flatten(x), space.flatten(self.point.reduced.g))

    def _reduced_inverse(self, hessian: Map, hessian_at: Callable[[Vector], Map]) -> linear.Inverse:
        solver, point, P, space = self.state.solver, self.point, self.tangential, self.problem.space
        symmetric = self.problem.is_gradient
        if space.size <= linear.DIRECT_LIMIT:
            if symmetric:
                return linear.factored(self.conjugate_inverse(hessian_at), space)
            return linear.direct(hessian, space, point.x, point.g)
        # Conjugate gradients need a definite preconditioner.
        is_usable = not symmetric or isinstance(solver.algorithm, Definite)
        learnt = self.state.hess_inv.apply if is_usable else lambda v: v
        matrix, scale = self.extended(hessian)
        preconditioner = learnt if scale is None else lambda v: P(learnt(P(v))) + (v - P(v)) / scale
        return linear.matrix_free(matrix, preconditioner, space, point.x, solver.derivative, symmetric)

    def _solve(
        self, on_tangent_space: Solve, hessian: Map, is_smooth: ArrayLike, is_reverse: bool, _: object, right: Unknowns
    ) -> Unknowns:
        b, c = right
        v, multipliers, solved = self.problem.constraints.solve_kkt(
            self.point, on_tangent_space, hessian, self.free(b), c, self.problem.space.eps
        )
        answer = self.free(v) + (b - self.free(b)), multipliers
        answer = nan_unless(solved & is_smooth, answer) if self.state.solver.derivative.on_failure == "nan" else answer
        # A zero cotangent stays zero, whatever the matrix of a failed solve holds.
        return select(is_zero(right), right, answer) if is_reverse else answer


def typical_sizes(state: SolverState) -> Vector:
    """Of the entries of x. One near zero has the size of the others, up to 1."""
    x = state.point.x
    return abs(x).map(jnp.maximum, jnp.minimum(1, state.scales.size(x)))


def scrambled_probe(state: SolverState) -> Vector:
    """A direction without pattern, whose entries have the sizes of x's."""
    return typical_sizes(state) * state.point.x.scrambled(jnp.int32(0))


def tangent_part(probe: Vector, tangential: Map, eps: float) -> Vector:
    """The projection on the tangent space; or 0, if that is only rounding."""
    along = tangential(probe)
    return where(along.norm() > eps**0.4 * probe.norm(), along, 0)


T = TypeVar("T")


def nan_unless(exists: Array, tree: T) -> T:
    return jax.tree.map(lambda leaf: jnp.where(exists, leaf, jnp.nan), tree)


def is_zero(tree: object) -> Array:
    return jnp.array([jnp.all(leaf == 0) for leaf in jax.tree.leaves(tree)]).all()


def tangent_unless(exists: Array, tangent: Array) -> Array:
    """The tangent, or NaN. In reverse mode a zero cotangent stays zero, which no product with NaN would allow."""
    return lax.custom_linear_solve(
        lambda t: t,
        tangent,
        lambda _, t: nan_unless(exists, t),
        lambda _, cotangent: nan_unless(exists | (cotangent == 0), cotangent),
    )
