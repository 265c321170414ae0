"""The caller's tolerances and limits. They are data, so a new value compiles nothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._algebra.record import Record

UNLIMITED = np.iinfo(np.int32).max
# SciPy's limit. It applies only if the caller gives neither `maxiter` nor `maxfun`.
DEFAULT_MAXFUN = 15000


class Limits(Record):
    gtol: Array | None  # for a root, `tol`
    ftol: Array | None
    ctol: Array | None
    max_step: Array | None
    maxiter: Array
    maxfun: Array

    @staticmethod
    def checked(
        dtype: Any,
        *,
        gtol: ArrayLike | None = None,
        ftol: ArrayLike | None = None,
        ctol: ArrayLike | None = None,
        max_step: ArrayLike | None = None,
        maxiter: ArrayLike | None = None,
        maxfun: ArrayLike | None = None,
    ) -> "Limits":
        if maxiter is None and maxfun is None:
            maxfun = DEFAULT_MAXFUN
        return Limits(
            gtol=None if gtol is None else tolerance("gtol", gtol, dtype),
            ftol=None if ftol is None else tolerance("ftol", ftol, dtype),
            ctol=None if ctol is None else tolerance("ctol", ctol, dtype),
            max_step=None if max_step is None else tolerance("max_step", max_step, dtype, allow_zero=False),
            maxiter=count("maxiter", UNLIMITED if maxiter is None else maxiter),
            maxfun=count("maxfun", UNLIMITED if maxfun is None else maxfun),
        )


def tolerance(name: str, value: ArrayLike, dtype: Any, *, allow_zero: bool = True) -> Any:
    checked = _scalar(name, value, allow_zero)
    if isinstance(checked, jax.core.Tracer):
        return checked.astype(dtype)
    # Keep a positive value positive and a finite one finite, however narrow the dtype.
    info = np.finfo(dtype)
    return np.asarray(np.clip(float(checked), float(info.tiny), float(info.max)) if checked else 0, dtype)


def count(name: str, value: ArrayLike) -> Any:
    checked = _scalar(name, value, allow_zero=True)
    if isinstance(checked, jax.core.Tracer):
        return jnp.where(checked < UNLIMITED, checked.astype(jnp.int32), UNLIMITED)
    if checked < UNLIMITED and checked != int(checked):
        raise ValueError(f"`{name}` must be a whole number, not {value}.")
    return np.asarray(min(float(checked), UNLIMITED), np.int32)


def _scalar(name: str, value: ArrayLike, allow_zero: bool) -> Any:
    """A real scalar. Its sign can be checked only if it is not traced."""
    if isinstance(value, int) and abs(value) > UNLIMITED:
        value = float(value)  # NumPy would hold the largest as objects
    array: Any = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    if array.shape != () or not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise TypeError(f"`{name}` must be one real number or None, not {value!r}.")
    if isinstance(array, np.ndarray) and not (array > 0 or (allow_zero and array == 0)):
        least = "zero or positive" if allow_zero else "positive"
        raise ValueError(f"`{name}` must be {least}, not {value}. Pass None for the default.")
    return array
