"""How much of a change in f may be rounding."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Measured noise fades by this factor each iteration, as it shrinks with the terms of f.
NOISE_DECAY = 0.7


class Noise(NamedTuple):
    """A change in f up to `least` is always taken for noise, and one above `most` never."""

    least: Array
    most: Array

    @staticmethod
    def of(f: Array, f_start: Array, eps: float) -> "Noise":
        # A long sum loses a third of its digits. If its terms cancel, they were as large as f at the start.
        return Noise(eps ** (2 / 3) * jnp.abs(f), eps**0.4 * jnp.maximum(jnp.abs(f), f_start))

    def measured(self, known: Array, change: Array, slope0: Array, slope: Array) -> Array:
        """The noise that is known after a step with this change in f, and these slopes gᵀs at its ends.

        If the slope has barely changed, yet f rose far more than the slope allows, that was noise.
        """
        contradicts = (jnp.abs(slope - slope0) < -0.5 * slope0) & (change > -10 * slope0)
        is_news = (change > jnp.maximum(known, self.least)) & (change <= self.most)
        return jnp.where(contradicts & is_news, 4 * change, known)
