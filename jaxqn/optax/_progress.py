"""When a transformation with a search starts afresh, and when it comes to rest.

No caller tells it to stop, and below the rounding of f and g a search would wander for ever.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record, stored_as
from jaxqn._algebra.vector import Vector
from jaxqn._problems.point import Point
from jaxqn._searches.noise import Noise
from jaxqn._steps.model import Model
from jaxqn.optax._directions import Memory, ensure_descent

# Steps that lower neither f nor ‖g‖∞ before the model is cleared; after as many again it rests.
# Where an offset hides the changes in f, ‖g‖∞ can take some tens of good steps to reach a new low.
PATIENCE = 30


class Progress(Record):
    f_start: Array  # |f| at the first point, or −1 before it
    f_best: Array
    g_best: Array
    stalled: Array = stored_as("idle")  # steps since either fell
    noise: Array  # what the searches have measured in f
    failed: Array  # the last search found no step

    @staticmethod
    def start(x: Vector) -> "Progress":
        f_start, f_best, g_best, noise = (jnp.full((), value, x.dtype) for value in (-1, jnp.inf, jnp.inf, 0))
        return Progress(f_start, f_best, g_best, jnp.zeros((), jnp.int32), noise, jnp.zeros((), bool))

    @property
    def is_resting(self) -> Array:
        return self.stalled >= 2 * PATIENCE

    def at(self, point: Point, moved: Array, eps: float) -> "Progress":
        f, g_norm = point.f, point.g_norm
        # No search lets f rise by this much, so the objective has changed, or the caller has moved x.
        changed = f - self.f_best > 10 * jnp.maximum(Noise.of(f, self.f_start, eps).least, self.noise)
        changed |= self.is_resting & (g_norm > 2 * self.g_best)
        fell = f < self.f_best - 2 * eps * jnp.abs(f)
        # A failed search uses up what is left of the patience.
        stalled = jnp.where(
            self.failed, (self.stalled // PATIENCE + 1) * PATIENCE, self.stalled + moved.astype(jnp.int32)
        )
        stalled = jnp.where(changed | fell | (g_norm < self.g_best), 0, jnp.minimum(stalled, 2 * PATIENCE))
        anew = changed | ((stalled == 2 * PATIENCE) & ~self.is_resting)
        return self._replace(
            f_start=jnp.where((self.f_start < 0) & jnp.isfinite(f), jnp.abs(f), self.f_start),
            f_best=jnp.where(anew | fell, f, self.f_best),
            g_best=jnp.where(anew, g_norm, jnp.fmin(g_norm, self.g_best)),
            stalled=stalled,
        )


def next_direction(
    model: Model, memory: Memory, progress: Progress, point: Point, eps: float, live: Array
) -> tuple[Memory, Progress, Vector]:
    """Learn from the step to `point`, and give the direction to search along from there."""
    rounding = eps * jnp.maximum(jnp.abs(memory.last.f), jnp.abs(point.f)) + progress.noise
    secant = memory.secant(point, rounding, live)
    updated = progress.at(point, secant.usable, eps)
    state, direction = model.update(memory.model, secant)
    memory, direction = ensure_descent(
        model,
        state,
        point,
        direction,
        live=live,
        restart=(memory.slope == 0) | progress.failed | ((updated.stalled == PATIENCE) & secant.usable),
        length=(progress.f_start < 0).astype(point.f.dtype),  # as in `minimize`, the first trial is 1 away
        halt=updated.is_resting | ~jnp.isfinite(point.f),
    )
    return memory, updated, direction
