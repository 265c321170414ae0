"""The state of a solve between two evaluations."""

import dataclasses
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn._algebra.pytrees import PyTree, Record, static
from jaxqn._algebra.vectors import Table, Vector
from jaxqn._checks import one_of, set_integer
from jaxqn._jax.control import over_leading
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._status import Status
from jaxqn._steps.protocol import Algorithm, FullMatrix, Stepper
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Criterion, Recovery
from jaxqn.curvature._matrix import Operator


@dataclasses.dataclass(frozen=True)
class Implicit:
    """How a solve is differentiated: by one linear solve with the derivative of its optimality condition.

    Up to 100 variables that solve is direct. Beyond, it is matrix-free: conjugate gradients for a
    minimum and GMRES for a root.

    Args:
        tol: The matrix-free solve's relative residual. None is ε^0.6: 4·10⁻¹⁰ in float64.
        maxiter: Its most iterations. None is 10n, but at most 5000.
        on_failure: What a derivative is where the solve or the linear solve failed, or the system
            is singular: "nan", or "approximate" for the best value that was found.
        precondition: Whether the curvature that the solve has learnt preconditions the linear solve.
    """

    tol: float | None = None
    maxiter: int | None = None
    on_failure: str = "nan"
    precondition: bool = True

    def __post_init__(self) -> None:
        one_of("on_failure", self.on_failure, "nan", "approximate")
        if self.maxiter is not None:
            set_integer(self, "maxiter")
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < float(self.tol) < math.inf):
            raise ValueError(f"`tol` must be a positive Python number or None, not {self.tol!r}.")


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


# For each device. An update needs room for several copies.
MOST_BYTES = 64e9


def checked_lanes(algorithm: Algorithm, x: Vector) -> Vector:
    """The same x. Only a `vmap` that maps it can tell how many lanes there are."""
    return _counted(x, x.size**2 * x.dtype.itemsize, 1) if isinstance(algorithm, FullMatrix) else x


def _counted(x: Vector, each: int, lanes: int) -> Vector:
    if each * lanes > MOST_BYTES * jax.device_count():
        raise ValueError(
            f"A dense method would need {each * lanes / 1e9:.0f} GB for the matrices of {lanes} lanes. The limit is "
            f"{MOST_BYTES / 1e9:.0f} GB for each device. Use method='auto', or jax.lax.map with a `batch_size`."
        )
    same = custom_vmap(lambda x: x)

    @same.def_vmap
    def _(size: int, batched: Any, x: Vector) -> tuple[Vector, Any]:
        return _counted(x, each, lanes * size if isinstance(size, int) else lanes), batched[0]

    return same(x)
