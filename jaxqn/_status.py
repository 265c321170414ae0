"""Why a solve stopped."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """The values of `result.status`. Later releases may add members."""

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
