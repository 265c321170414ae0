"""The ends of Levenberg–Marquardt. Its stepper has the factors, so it reports them."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import matmul
from jaxqn._algebra.vectors import Vector
from jaxqn._least_squares.levenberg_marquardt import is_finite_at
from jaxqn._status import Status, first_of
from jaxqn._steps.protocol import StepStatus
from jaxqn._stopping.convergence import Convergence
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Ending, Pass, precision_advice
from jaxqn._stopping.roots import BackwardError, ErrorState, root_size


@dataclasses.dataclass(frozen=True)
class FitConvergence(Convergence):
    def conclude(self, state: None, now: Pass, status: Array) -> Array:
        status = first_of(status, (now.context.first & ~is_finite_at(now.trial), Status.NONFINITE_START))
        return first_of(
            super().conclude(state, now, status),
            (now.step_status == StepStatus.CONVERGED.value, Status.CONVERGED),
            (now.step_status == StepStatus.AT_PRECISION.value, Status.PRECISION_LIMIT),
            (now.failed, Status.NO_PROGRESS),
        )

    def demand(self, state: None, limits: Limits, eps: float) -> str:
        return "the default rule does not test it" if limits.gtol is None else super().demand(state, limits, eps)

    def explain(self, state: None, ending: Ending) -> str | None:
        match ending.status:
            case Status.CONVERGED if not ending.limits.gtol:
                return f"a full step would change neither f nor x. The {ending.distance}."
            case Status.PRECISION_LIMIT:
                return f"any decrease is lost in rounding. The {ending.distance}.{precision_advice(ending, 'gtol')}"
            case Status.NO_PROGRESS:
                return (
                    f"the residuals do not fall as their Jacobian predicts. The {ending.distance}. Check that they are "
                    "smooth and free of noise here, and state their domain as `bounds`; or start nearer to the answer."
                )
        return super().explain(state, ending)


@dataclasses.dataclass(frozen=True)
class ExactBackwardError(BackwardError):
    """For a root whose Jacobian is known."""

    def slopes(self, state: ErrorState, now: Pass) -> Vector:
        """Entry by entry, so that one huge entry of x excuses no equation. An entry at 0 still has some rounding."""
        space, size = now.context.problem.space, root_size(now)
        sizes = jnp.maximum(jnp.abs(space.flatten(now.point.x)), now.context.eps ** (1 / 3) * jnp.minimum(1, size))
        return space.unflatten(matmul(sizes / size, jnp.abs(now.point.detail.Jt)))

    def conclude(self, state: ErrorState, now: Pass, status: Array) -> Array:
        status = first_of(status, (now.context.first & ~is_finite_at(now.trial), Status.NONFINITE_START))
        return first_of(
            super().conclude(state, now, status),
            (now.failed & (state.error <= now.context.eps**0.5), Status.PRECISION_LIMIT),
            (now.failed, Status.NO_PROGRESS),
        )

    def explain(self, state: ErrorState, ending: Ending) -> str | None:
        if ending.status != Status.NO_PROGRESS:
            return super().explain(state, ending)
        return (
            f"‖F‖ has come to rest, as in a local minimum. The {ending.distance}. There may be no root; if there is, "
            'start elsewhere, or try method="broyden", which may go uphill.'
        )
