"""The `derivative` argument, which a state keeps for the end of its solve."""

import dataclasses
import math
import numbers

from jaxqn._checks import one_of, set_integer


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
