"""The last iterations of a solve, in a ring of fixed size."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.rows import Table
from jaxqn._algebra.slots import Slots
from jaxqn._checks import static_integer


class Trace(Record):
    """With `trace=N`: one array of length N for each quantity, oldest iteration first.

    Iteration 0 is the start. Places that the solve did not reach come last, and hold −1 or NaN.

    Attributes:
        nit: The number of the iteration.
        nfev: The evaluations up to it.
        fun: The value; for a root, the least ‖F‖₂ so far.
        grad_norm: The largest entry of the gradient, or of the projected or the Lagrangian's; for a root, of F.
        step: The most that an entry of x moved.
    """

    nit: Array
    nfev: Array
    fun: Array
    grad_norm: Array
    step: Array


def checked_length(trace: object) -> int | None:
    advice = "`trace` is the number of iterations to keep, such as trace=1000, or None."
    return None if trace is None else static_integer("trace", trace, advice=advice)


def empty(length: int, dtype: Any) -> Table:
    counts = (jnp.full(length, -1, jnp.int32) for _ in range(2))
    return Table((*counts, *(jnp.full(length, jnp.nan, dtype) for _ in range(3))))


def extended(ring: Table, entry: Trace, when: Array) -> Table:
    return ring.with_row(entry.nit % len(ring), (entry.nit, entry.nfev, entry.fun, entry.grad_norm, entry.step), when)


def in_order(ring: Table, nit: Array) -> Trace:
    """Leading batch axes are kept."""
    length = ring.entries.shape[-1]
    oldest = jnp.maximum(nit + 1 - length, 0)[..., None]
    places = Slots(oldest, length).of_rank(jnp.arange(length, dtype=nit.dtype).reshape(*(1,) * nit.ndim, -1))
    return Trace(*(jnp.take_along_axis(block, places, axis=-1) for block in ring.blocks))
