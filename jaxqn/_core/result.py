"""What a solve returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import over_leading
from jaxqn._algebra.record import Record
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.vector import Vector
from jaxqn._core import box, report
from jaxqn._core.state import State
from jaxqn._core.status import Status
from jaxqn._core.trace import Trace, in_order
from jaxqn.curvature._matrix import Matrix


class Result(Record):
    """An immutable pytree, read by attribute. `x`, `fun`, `jac` and `aux` belong to one point.

    Those four and `multipliers` carry derivatives.

    Attributes:
        fun: The value at `x`; for a root, F.
        jac: The gradient at `x`, as `jax.grad` gives it. None for a root.
        aux: What `fun` returned beside its value, with `has_aux=True`.
        success: Whether `x` is a solution.
        multipliers: With `equality`, the λ of g + Aλ = 0, shaped like its value. Else None.
        violation: With constraints, the most that one is violated by. Else None.
        state: The solver's state, from which `jaxqn.resume` goes on.
    """

    # Only the arrays of what is shaped like x are leaves, so that `jit` can return a model that holds functions.
    _x: list[Array]
    _active: list[Array] | None
    fun: Any
    jac: Any
    aux: Any
    success: Array
    multipliers: Any
    violation: Array | None
    state: State

    @property
    def x(self) -> PyTree:
        """The last accepted iterate, or the best trial of a search that failed. For a root, the best point."""
        return self.state._setup.problem.space.skeleton.fill(self._x)

    @property
    def active(self) -> PyTree:
        """With `bounds`: −1 where an entry of `x` is on its lower bound, +1 on its upper, else 0."""
        skeleton = self.state._setup.problem.space.skeleton
        return None if self._active is None else skeleton.fill(self._active, with_fixed=False)

    @property
    def status(self) -> Array:
        """Why the solve stopped, as a `Status` code."""
        return self.state.status

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""
        return self.state.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations, each of the value and the gradient together."""
        return self.state.nfev

    @property
    def trace(self) -> Trace | None:
        """With `trace=N`, the last N iterations. Else None."""
        return None if self.state._trace is None else in_order(self.state._trace, self.nit)

    @property
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian, or for a root of the inverse Jacobian. It is not a covariance."""
        return self.state.hess_inv

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try; for a batch, the lanes by status. Not under `jit`."""
        return report.message(self.state)

    def __repr__(self) -> str:
        return report.summary(self)


class Solution(NamedTuple):
    """The part of a result that has derivatives."""

    x: Vector
    value: Any
    g: Vector
    aux: Any
    multipliers: Array | None

    @staticmethod
    def of(state: State) -> "Solution":
        point, at = state._point, state._point.equalities
        return Solution(point.x, state.fun, point.g, point.aux, None if at is None else at.multipliers)


def succeeded(state: State) -> Array:
    limits, at = state._limits, state._point.equalities
    at_limit = state.status == Status.PRECISION_LIMIT.value
    if limits.gtol is not None:
        at_limit &= limits.gtol == 0
    success = jnp.isin(state.status, jnp.array([Status.CONVERGED, Status.SMALL_DECREASE], jnp.int32)) | at_limit
    return (
        success if at is None or limits.ctol is None else success & ((at.violation <= limits.ctol) | (limits.ctol == 0))
    )


def result_of(state: State, solution: Solution) -> Result:
    problem, point = state._setup.problem, state._point
    active = multipliers = violation = None
    if state._bounds is not None:
        sides = problem.space.pieces(box.active(point.x, point.g, state._bounds))
        active, violation = sides, jnp.zeros_like(point.f)
    if point.equalities is not None and problem.constraints is not None:
        constraints = problem.constraints

        def shaped(flat: Any) -> PyTree:
            return constraints.tree(constraints.unflatten(flat))

        multipliers, violation = over_leading(shaped, point.f.ndim)(solution.multipliers), point.equalities.violation
    x, jac = problem.space.unpack(solution.x), problem.jac(solution.g)
    return Result(x, active, solution.value, jac, solution.aux, succeeded(state), multipliers, violation, state)
