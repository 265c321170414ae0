"""The caller's tolerances and limits. They are data, so a new value compiles nothing."""

from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqn._algebra.pytrees import Record
from jaxqn._checks import UNLIMITED, count, tolerance

# SciPy's limit. It applies only if the caller gives neither `maxiter` nor `maxfun`.
DEFAULT_MAXFUN = 15000


class Limits(Record):
    gtol: Array | None  # for a root, `tol`
    ftol: Array | None
    max_step: Array | None
    maxiter: Array
    maxfun: Array

    @staticmethod
    def checked(
        dtype: Any,
        gtol: ArrayLike | None = None,
        ftol: ArrayLike | None = None,
        max_step: ArrayLike | None = None,
        maxiter: ArrayLike | None = None,
        maxfun: ArrayLike | None = None,
    ) -> "Limits":
        if maxiter is None and maxfun is None:
            maxfun = DEFAULT_MAXFUN
        return Limits(
            gtol=tolerance("gtol", gtol, dtype),
            ftol=tolerance("ftol", ftol, dtype),
            max_step=tolerance("max_step", max_step, dtype, allow_zero=False),
            maxiter=count("maxiter", UNLIMITED if maxiter is None else maxiter),
            maxfun=count("maxfun", UNLIMITED if maxfun is None else maxfun),
        )
