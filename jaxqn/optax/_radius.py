"""A trust radius that goes by slopes alone.

With no search, nothing else stops one step from a poor model, or a noisy pair, from ruining a run.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.vector import Vector
from jaxqn._steps.model import Secant

# The slope at the end of a step over that at its start is 0 at the minimum along it, and for pure noise.
# Beyond this bound on either side, the step was wrong by half of that minimum's distance.
SLOPE_RATIO = 0.5


class TrustRadius(Record):
    radius: Array
    length: Array  # of the last direction

    @staticmethod
    def start(x: Vector) -> "TrustRadius":
        return TrustRadius(jnp.ones((), x.dtype), jnp.zeros((), x.dtype))

    def after(self, secant: Secant) -> "TrustRadius":
        # A step that was lost in the rounding of x fell short too.
        ratio = jnp.where(secant.usable, secant.slopes[1] / secant.slopes[0], 1)
        radius = jnp.where(ratio > SLOPE_RATIO, jnp.maximum(self.radius, 2 * self.length), self.radius)
        return self._replace(radius=jnp.where((ratio < -SLOPE_RATIO) & (self.length / 2 > 0), self.length / 2, radius))

    def limit(self, direction: Vector) -> tuple["TrustRadius", Vector]:
        length = jnp.fmax(direction.length(), 0)
        factor = jnp.minimum(1, self.radius / length)
        return self._replace(length=jnp.minimum(length, self.radius)), factor * direction
