"""Dense Jacobians by automatic differentiation: by columns in forward mode, or by rows in reverse mode."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import Array

from jaxqn._algebra.placement import identity_like
from jaxqn._algebra.vector import Vector

T = TypeVar("T")

# Of the t × n Jacobian and the subproblem's t × t matrix together: 2 GB in float64. A solve needs several copies.
MOST_ENTRIES = 250_000_000


def with_columns(function: Callable[[Array], tuple[Array, T]], x: Array) -> tuple[Array, Array, T]:
    """r, Jᵀ, and the second value of the function."""
    along_each = jax.vmap(lambda v: jax.jvp(function, (x,), (v,), has_aux=True), out_axes=(None, 0, None))
    with _unless_reverse_only():
        return along_each(identity_like(x))
    r, pull, more = jax.vjp(function, x, has_aux=True)
    return r, jax.vmap(pull, out_axes=1)(identity_like(r))[0], more


def gradients(constraints: Callable[[Vector], tuple[Array, T]], x: Vector, autodiff: str) -> tuple[Vector, T]:
    """Along a leading axis, and the second value of the function. By rows or by columns, whichever are fewer."""
    c, pull, more = jax.vjp(constraints, x, has_aux=True)
    check_jacobian(c.size, x.size)
    if c.size > x.size or autodiff == "forward":
        with _unless_reverse_only():
            return jax.jacfwd(constraints, has_aux=True)(x)
    return jax.vmap(pull)(identity_like(c))[0], more


def check_jacobian(t: int, n: int) -> None:
    if t * (t + n) > MOST_ENTRIES:
        raise ValueError(
            f"The Jacobian of the constraints is dense, with a limit of t(t + n) = {MOST_ENTRIES:,}; here t = {t:,} "
            f"constraints and n = {n:,} variables. Give limits on single variables as `bounds`, which cost nothing."
        )


@contextlib.contextmanager
def _unless_reverse_only() -> Iterator[None]:
    """Leave the block if the function has a `custom_vjp`, and so no forward mode."""
    try:
        yield
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
