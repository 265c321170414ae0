"""Backtracking on the merit function φ = f + μ‖c‖₁."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

SUFFICIENT = 1e-4
MAX_TRIALS = 20


class Backtrack(NamedTuple):
    step: Array
    mu: Array
    slope: Array  # a bound on the slope of φ along the direction
    rounding: Array  # of φ
    trials: Array

    def change(self, df: Array, c_old: Array, c_new: Array) -> Array:
        return df + self.mu * (jnp.sum(jnp.abs(c_new)) - jnp.sum(jnp.abs(c_old)))

    def accepts(self, change: Array) -> Array:
        return jnp.isfinite(change) & (change <= SUFFICIENT * self.step * self.slope + self.rounding)

    def shortened(self, change: Array) -> "Backtrack":
        """Go to the minimiser of the parabola, between a tenth and a half of the step."""
        linear = self.step * self.slope
        factor = jnp.where(jnp.isfinite(change), jnp.clip(-0.5 * linear / (change - linear), 0.1, 0.5), 0.1)
        return self._replace(step=jnp.nan_to_num(factor, nan=0.1) * self.step, trials=self.trials + 1)
