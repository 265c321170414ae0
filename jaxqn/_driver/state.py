"""The state of a solve between two evaluations."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.rows import Table
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.vector import Vector
from jaxqn._driver.derivative import Implicit
from jaxqn._flow.lanes import over_leading
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._status import Status
from jaxqn._steps.model import Algorithm
from jaxqn._steps.protocol import Stepper
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Criterion, Recovery
from jaxqn.curvature._operator import Operator


@dataclasses.dataclass(frozen=True)
class Solver:
    """What is fixed for a whole solve."""

    algorithm: Algorithm
    stepper: Stepper
    criterion: Criterion
    recovery: Recovery | None
    is_warm: bool  # `hess_inv0` was given
    derivative: Implicit
    trace: int | None  # how many iterations are traced


class SolverState(Record):
    """Users get it inside a `State`."""

    solver: Solver = static()
    status: Array
    nit: Array
    nfev: Array
    limits: Limits
    problem: Problem
    point: Point
    trial: Vector
    stepper: PyTree  # the state of the solver's stepper; the next two likewise
    criterion: PyTree
    recovery: PyTree
    scales: Scales
    trace: Table | None

    @property
    def is_running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def success(self) -> Array:
        at_limit = self.status == Status.PRECISION_LIMIT.value
        if self.limits.gtol is not None:
            at_limit &= self.limits.gtol == 0
        converged = jnp.isin(self.status, jnp.array([Status.CONVERGED, Status.SMALL_DECREASE], jnp.int32))
        return self.problem.constraints.permit(self.point, converged | at_limit)

    @property
    def hess_inv(self) -> Operator:
        solver = self.solver

        def one(stepper: PyTree, recovery: PyTree) -> Operator:
            model = solver.stepper.hess_inv(stepper)
            return model if solver.recovery is None else solver.recovery.hess_inv(recovery, model)

        return over_leading(one, self.status.ndim)(self.stepper, self.recovery)
