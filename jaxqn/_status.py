"""Why a solve stopped."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The values of `result.status`. Later releases may add members.

    Attributes:
        RUNNING: The solve has not ended.
        CONVERGED: The tolerance, or the default rule, is met.
        PRECISION_LIMIT: Any further decrease is lost in rounding. A success, unless a positive tolerance is not met.
        SMALL_DECREASE: `ftol` is met.
        MAXITER: `maxiter` is reached.
        MAXFUN: `maxfun` is reached.
        NONFINITE_START: A value or a derivative at x0 is NaN or infinite.
        NO_PROGRESS: f does not fall as its gradient predicts.
        UNBOUNDED: f falls without limit, or x runs off to infinity as f falls.
        INVALID_BOUNDS: Traced bounds leave no room, or a traced `l1` weight is negative.
        INFEASIBLE: No step nearby lowers the violation of the constraints.
        STOPPED: The callback returned True.
    """

    RUNNING = -1
    CONVERGED = 0
    PRECISION_LIMIT = 1
    SMALL_DECREASE = 2
    MAXITER = 3
    MAXFUN = 4
    NONFINITE_START = 5
    NO_PROGRESS = 6
    UNBOUNDED = 7
    INVALID_BOUNDS = 8
    INFEASIBLE = 9
    STOPPED = 10


Case = tuple[Array, Status]  # a condition, and the status that it calls for


def first_of(status: Array, *cases: Case) -> Array:
    """A running status becomes that of the first case that holds. Any other stays."""
    chosen = jnp.full_like(status, Status.RUNNING.value)
    for holds, code in reversed(cases):
        chosen = jnp.where(holds, code.value, chosen)
    return jnp.where(status == Status.RUNNING.value, chosen, status)
