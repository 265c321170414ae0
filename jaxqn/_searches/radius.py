"""The radius of a trust region."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._searches.noise import NOISE_DECAY, Noise

# Rejections in a row after which the radius falls by 10 in place of 2, and after which the search fails.
HASTY_REJECTIONS, MAX_REJECTIONS = 3, 30


class Region(NamedTuple):
    radius: Array
    length: Array  # of the step being tried
    predicted: Array  # the model's decrease for it
    rejections: Array
    noise: Array

    def judged(self, change: Array, slope0: Array, slope: Array, noise: Noise) -> tuple["Region", Array, Array]:
        """Given the change in f and gᵀs at both ends: the next region, if s is accepted, if the search failed."""
        measured = noise.measured(self.noise, change, slope0, slope)
        finite = jnp.isfinite(change) & jnp.isfinite(slope)
        lost = jnp.abs(change) <= jnp.maximum(measured, noise.least)
        ratio = jnp.where(lost, -0.5 * (slope0 + slope), -change) / self.predicted
        # f rose on a longer step, this change is noise, and the slope has not risen: the gradient may be wrong.
        unconfirmed = lost & (slope <= slope0) & (self.rejections > 0)
        accepted = finite & (ratio > 1e-4) & ~unconfirmed

        shrink = jnp.where(self.rejections < HASTY_REJECTIONS, 0.5, 0.1).astype(ratio.dtype)
        grow = (ratio > 0.75) & (self.length > 0.8 * self.radius)
        radius = jnp.where(
            accepted & (ratio >= 0.1), jnp.where(grow, 2 * self.radius, self.radius), shrink * self.length
        )
        # A trial outside the domain says nothing against the model. A smaller region would turn the step towards
        # −g, which may point at the edge for good. A larger one turns it towards the model's minimiser.
        radius = jnp.where(finite, radius, jnp.where(self.rejections == 0, 2 * self.length, self.radius))
        rejections = jnp.where(accepted, 0, self.rejections + 1)
        measured = jnp.where(accepted, NOISE_DECAY * measured, measured)
        region = self._replace(radius=radius, rejections=rejections, noise=measured)
        # On a convex model −gᵀs is at least the predicted decrease. Far less shows a step lost in the rounding of x.
        rounded_away = lost & (-slope0 <= 0.1 * self.predicted)
        return region, accepted, unconfirmed | rounded_away | (rejections >= MAX_REJECTIONS)
