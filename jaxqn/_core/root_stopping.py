"""When a search for a root has found one, and when it gives up.

The default test is on the backward error: each entry of F must be no larger than a small relative
change of x makes it. So no scaling of F, or of one equation, changes the verdict.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.vector import Vector, where
from jaxqn._core.limits import Limits
from jaxqn._core.status import Status, first_of
from jaxqn._core.stopping import Pass
from jaxqn._steps.protocol import Context, Point

# Only a step this short, relative to x, tells how F changes near x.
LOCAL = 0.01
# Evaluations without a gain of 1% that end the search. The search is not monotone, and may wander
# for long before it succeeds; but once half the digits of x are right, it wanders only in noise.
PATIENCE, PATIENCE_IN_NOISE = 1000, 10


class RootWatch(Record):
    f_start: Array
    x_start: Array
    slopes: Vector  # for each entry of F, the most that it has lately changed per length of step
    error: Array  # the backward error of the best point
    f_mark: Array  # ‖F‖ at the last gain
    idle: Array

    @staticmethod
    def start(x: Vector) -> "RootWatch":
        f_start, error, f_mark = (jnp.full((), value, x.dtype) for value in (0, jnp.inf, jnp.inf))
        return RootWatch(f_start, x.max_norm(), x.zeros_like(), error, f_mark, jnp.zeros((), jnp.int32))

    def keeps(self, accepted: Array, point: Point, trial: Point, context: Context) -> Array:
        """The best point is kept, wherever the iterates go."""
        return context.first | (trial.f < point.f)

    def glance(self, now: Pass, limits: Limits) -> tuple["RootWatch", None]:
        before, trial, best = now.before, now.trial, now.point
        size, length = now.context.size(best.x), (trial.x - before.x).max_norm()
        size = jnp.where(size > 0, size, 1)
        local = ~now.context.first & (length > 0) & (length <= LOCAL * size) & jnp.isfinite(trial.f)
        fading = jnp.where(trial.f < before.f, jnp.where(local, 0.5, 0), 1).astype(size.dtype)
        slopes = (fading * self.slopes).map(jnp.maximum, where(local, abs(trial.g - before.g) / length, 0))
        # A zero of F may be an underflow. It counts only beside slopes that are far above that level.
        level = abs(best.g).map(jnp.maximum, jnp.finfo(size.dtype).tiny)
        ratios = where(best.g.map(lambda F, slope: (F == 0) & (slope == 0), slopes), slopes, level / slopes)
        error = jnp.where(slopes.max() > 0, ratios.max() / size, jnp.inf)
        gained = best.f < 0.99 * self.f_mark
        idle = jnp.where(gained, 0, self.idle + 1)
        return self._replace(slopes=slopes, error=error, f_mark=jnp.where(gained, best.f, self.f_mark), idle=idle), None

    def conclude(self, now: Pass, limits: Limits, status: Array) -> Array:
        first, eps, point = now.context.first, now.context.eps, now.point
        if limits.gtol is None:
            converged = (self.error <= eps ** (2 / 3)) | (first & (point.g_norm == 0))
        else:
            converged = point.g_norm <= limits.gtol
        return first_of(
            status,
            (first & ~jnp.isfinite(point.f + self.x_start), Status.NONFINITE_START),
            (converged, Status.CONVERGED),
            ((self.error <= eps**0.5) & (self.idle >= PATIENCE_IN_NOISE), Status.PRECISION_LIMIT),
            (self.idle >= PATIENCE, Status.NO_PROGRESS),
        )
