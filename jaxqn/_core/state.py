"""The state of a solve between two evaluations."""

import dataclasses
from typing import Any

from jax import Array

from jaxqn._algebra.lanes import over_leading
from jaxqn._algebra.record import Record, static
from jaxqn._algebra.rows import Table
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.vector import Vector
from jaxqn._core.limits import Limits
from jaxqn._core.problem import Minimisation, RootFinding
from jaxqn._steps.protocol import Bounds, Point
from jaxqn.curvature._matrix import Matrix


@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed for a whole solve."""

    problem: Minimisation | RootFinding
    method: Any
    stepper: Any  # a `Stepper`; that of a root is never restarted, and takes no `hess_inv0`
    watch: Any  # the class of the stopping rule
    is_warm: bool  # `hess_inv0` was given
    derivative: Any
    trace: int | None  # how many iterations are traced


class State(Record):
    """An immutable pytree of arrays. Its layout is private; it carries no derivative.

    Attributes:
        status: A `Status` code; `RUNNING` until the solve ends.
        nit: Accepted steps so far.
        nfev: Evaluations so far, each of the value and the gradient together.
    """

    status: Array
    nit: Array
    nfev: Array
    _setup: Setup = static()
    _limits: Limits
    _bounds: Bounds | None
    _point: Point
    _trial: Vector
    _inner: Any  # the stepper's own state
    _watch: Any
    _trace: Table | None

    @property
    def x(self) -> PyTree:
        """The last accepted iterate."""
        return self._setup.problem.space.tree(self._point.x)

    @property
    def fun(self) -> PyTree:
        """The value at `x`, which is infinite before the first evaluation. For a root, F."""
        return self._setup.problem.value(self._point.f, self._point.g)

    @property
    def jac(self) -> PyTree:
        """The gradient at `x`, as `jax.grad` gives it. None for a root."""
        return self._setup.problem.jac(self._point.g)

    @property
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian. It is not a covariance."""
        return over_leading(self._setup.stepper.hess_inv, self.status.ndim)(self._inner)

    def __repr__(self) -> str:
        return f"State(method={self._setup.method}, status={self.status}, nit={self.nit}, nfev={self.nfev})"


def checked(state: Any) -> State:
    if not isinstance(state, State):
        hint = "pass `result.state`" if hasattr(state, "state") else "make one with jaxqn.init"
        raise TypeError(f"`state` must be a jaxqn.State, not {type(state).__name__}: {hint}.")
    return state
