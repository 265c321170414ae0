"""What a solve returns."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.skeleton import PyTree
from jaxqn._core import report
from jaxqn._core.state import State
from jaxqn._core.status import Status
from jaxqn.curvature._matrix import Matrix


class Result(Record):
    """An immutable pytree, read by attribute. `x`, `fun`, `jac` and `aux` belong to one point.

    Attributes:
        fun: The value at `x`.
        aux: What `fun` returned beside its value, with `has_aux=True`.
        success: Whether `x` is a solution.
        state: The solver's state, from which `jaxqn.resume` goes on.
    """

    # Only the arrays of x and jac are leaves, so that `jit` can return a model that holds functions.
    _x: list[Array]
    _jac: list[Array]
    fun: Array
    aux: Any
    success: Array
    state: State

    @property
    def x(self) -> PyTree:
        """The last accepted iterate, or the best trial of a search that failed."""
        return self.state._setup.space.skeleton.fill(self._x)

    @property
    def jac(self) -> PyTree:
        """The gradient at `x`, as `jax.grad` gives it."""
        return self.state._setup.space.skeleton.fill(self._jac, with_fixed=False)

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
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian. It is not a covariance."""
        return self.state.hess_inv

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try; for a batch, the lanes by status. Not under `jit`."""
        return report.message(self.state)

    def __repr__(self) -> str:
        return report.summary(self)


def result_of(state: State) -> Result:
    space, point, gtol = state._setup.space, state._point, state._limits.gtol
    at_limit = state.status == Status.PRECISION_LIMIT.value
    if gtol is not None:
        at_limit &= gtol == 0
    success = jnp.isin(state.status, jnp.array([Status.CONVERGED, Status.SMALL_DECREASE], jnp.int32)) | at_limit
    return Result(space.unpack(point.x), space.conjugate(space.unpack(point.g)), point.f, point.aux, success, state)
