"""Operations that change no value, and make XLA write a history in place.

XLA overwrites a row in place only if it can see that every read of the old rows comes first.
Otherwise it copies them all, in every iteration. `tests/test_budgets.py` looks for such copies.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.vector import Addend, Vector, where


def finite_and_after(flag: Array, *arrays: Array) -> Array:
    """`flag`, unless an entry of the arrays is not finite. A write that it masks waits for all that they read."""
    finite = (jnp.isfinite(array).all() if array.ndim else jnp.isfinite(array) for array in arrays)
    return flag & functools.reduce(operator.and_, finite)


def after(scalar: Array, v: Vector) -> Vector:
    """v, once a scalar that is never NaN has been computed."""
    return where(~jnp.isnan(scalar), v, 0)


def stored_quotient(numerator: Addend, denominator: Array) -> Addend:
    """A quotient that must stay a division. XLA stores its result, where it would repeat any other arithmetic.

    Each kernel that uses it would repeat it, so a write would read the old rows, or redo scalar tests for each entry.
    """
    return numerator / denominator


def write_then_read(rows: Rows, index: Array, v: Vector, when: Array, next_index: Array) -> tuple[Rows, Vector]:
    """For a sweep over the rows, which must fetch the one for its next pass after its write."""
    rows = rows.write(index, v, when)
    return rows, rows[next_index]
