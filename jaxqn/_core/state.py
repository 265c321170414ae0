"""The state of a solve between two evaluations."""

import dataclasses
from typing import Any

from jax import Array

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._core.limits import Limits
from jaxqn._core.stopping import Watch
from jaxqn._steps.protocol import Point, Stepper
from jaxqn.curvature._matrix import Matrix


@dataclasses.dataclass(frozen=True)
class Setup:
    """What is fixed for a whole solve."""

    space: Space
    method: Any
    stepper: Stepper
    has_aux: bool
    value_and_grad: bool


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
    _point: Point
    _trial: Vector
    _inner: Any  # the stepper's own state
    _watch: Watch

    @property
    def x(self) -> PyTree:
        """The last accepted iterate."""
        return self._setup.space.tree(self._point.x)

    @property
    def fun(self) -> Array:
        """The value at `x`; infinite before the first evaluation."""
        return self._point.f

    @property
    def jac(self) -> PyTree:
        """The gradient at `x`, as `jax.grad` gives it."""
        space = self._setup.space
        return space.skeleton.fill(space.conjugate(space.unpack(self._point.g)), with_fixed=False)

    @property
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian. It is not a covariance."""
        return self._setup.stepper.hess_inv(self._inner)

    def __repr__(self) -> str:
        return f"State(method={self._setup.method}, status={self.status}, nit={self.nit}, nfev={self.nfev})"
