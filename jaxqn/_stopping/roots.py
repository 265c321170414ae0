"""When a search for a root has found one, and when it gives up.

The default test is on the backward error: each entry of F must be no larger than a small relative
change of x makes it. So no scaling of F, or of one equation, changes the verdict.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector, where
from jaxqn._status import Status, first_of
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Criterion, Ending, Pass, precision_advice

# Only a step this short, relative to x, tells how F changes near x.
LOCAL = 0.01
# Evaluations without a gain of 1% that end the search. The search is not monotone, and may follow a
# curved valley for over 1000 before it gains; but once half the digits of x are right, it wanders only in noise.
PATIENCE, PATIENCE_IN_NOISE = 3000, 10


class ErrorState(Record):
    slopes: Vector  # for each entry of F, the most that it has lately changed per length of step
    error: Array  # the backward error of the best point
    f_at_gain: Array  # ‖F‖ at the last gain
    stalled_evaluations: Array


@dataclasses.dataclass(frozen=True)
class BackwardError(Criterion[ErrorState]):
    def start(self, x: Vector) -> ErrorState:
        error, f_at_gain = (jnp.full((), jnp.inf, x.dtype) for _ in range(2))
        return ErrorState(x.zeros_like(), error, f_at_gain, jnp.zeros((), jnp.int32))

    def slopes(self, state: ErrorState, now: Pass) -> Vector:
        before, trial = now.before, now.trial
        size, length = root_size(now), (trial.x - before.x).max_norm()
        local = ~now.context.first & (length > 0) & (length <= LOCAL * size) & jnp.isfinite(trial.f)
        fading = jnp.where(trial.f < before.f, jnp.where(local, 0.5, 0), 1).astype(size.dtype)
        return (fading * state.slopes).map(jnp.maximum, where(local, abs(trial.g - before.g) / length, 0))

    def update(self, state: ErrorState, now: Pass) -> ErrorState:
        best, size, slopes = now.point, root_size(now), self.slopes(state, now)
        # A zero of F may be an underflow. It counts only beside slopes that are far above that level.
        level = abs(best.g).map(jnp.maximum, jnp.finfo(size.dtype).tiny)
        ratios = where(best.g.map(lambda F, slope: (F == 0) & (slope == 0), slopes), slopes, level / slopes)
        error = jnp.where(slopes.max() > 0, ratios.max() / size, jnp.inf)
        gained = best.f < 0.99 * state.f_at_gain
        stalled = jnp.where(gained, 0, state.stalled_evaluations + 1)
        return ErrorState(slopes, error, jnp.where(gained, best.f, state.f_at_gain), stalled)

    def conclude(self, state: ErrorState, now: Pass, status: Array) -> Array:
        first, eps, point, limits = now.context.first, now.context.eps, now.point, now.limits
        if limits.gtol is None:
            # A root near 0 has a size of its own. Only an x that is ε² of the start counts as 0.
            size = jnp.maximum(point.x.max_norm(), eps**2 * jnp.minimum(1, now.context.scales.x))
            converged = (state.error * root_size(now) <= eps ** (2 / 3) * size) | (first & (point.g_norm == 0))
        else:
            converged = point.g_norm <= limits.gtol
        return first_of(
            status,
            (first & ~jnp.isfinite(point.f + now.context.scales.x), Status.NONFINITE_START),
            (converged, Status.CONVERGED),
            ((state.error <= eps**0.5) & (state.stalled_evaluations >= PATIENCE_IN_NOISE), Status.PRECISION_LIMIT),
            (state.stalled_evaluations >= PATIENCE, Status.NO_PROGRESS),
        )

    def demand(self, state: ErrorState, limits: Limits, eps: float) -> str:
        default = f"its backward error is {float(state.error):.3g}; the default rule asks for {eps ** (2 / 3):.3g}"
        return default if limits.gtol is None else f"tol = {limits.gtol:.3g}"

    def explain(self, state: ErrorState, ending: Ending) -> str | None:
        match ending.status:
            case Status.PRECISION_LIMIT:
                return f"F is lost in rounding. The {ending.distance}.{precision_advice(ending, 'tol')}"
            case Status.NONFINITE_START:
                return "F or x is not finite at x0. Start inside the domain of `fun`, and check the data for NaN."
            case Status.NO_PROGRESS:
                return (
                    f"‖F‖ has not fallen by 1% in {state.stalled_evaluations} evaluations. At the best point the "
                    f"{ending.distance}. There may be no root; if there is, start nearer to it, or try "
                    'method="lm", which uses the Jacobian.'
                )
        return None


def root_size(now: Pass) -> Array:
    """Of the best point, for the rounding of F, which does not shrink with x."""
    size = now.context.scales.size(now.point.x)
    return jnp.where(size > 0, size, 1)
