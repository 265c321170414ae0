"""A derivative-free nonmonotone search on ‖F‖, after La Cruz, Martínez and Raydan (2006)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

WINDOW = 10
SUFFICIENT = 1e-4
# The direction need not descend, so a search gives up soon and lets the model learn from its last trial.
MAX_TRIALS = 6


class Nonmonotone(NamedTuple):
    step: Array
    trials: Array
    recent: Array  # ‖F‖ at the last accepted points, newest first
    start: Array  # ‖F‖ at x0
    searches: Array

    @staticmethod
    def idle(dtype: Any) -> "Nonmonotone":
        trials, searches = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        return Nonmonotone(jnp.ones((), dtype), trials, jnp.zeros(WINDOW, dtype), jnp.zeros((), dtype), searches)

    def accepts(self, norm: Array) -> Array:
        """ψ ≤ max ψ + ψ₀/k² − 10⁻⁴α²ψ(x), for ψ = ‖F‖²; in units that keep the squares in range."""
        unit = jnp.maximum(jnp.max(self.recent), self.start)
        slack = (self.start / unit / self.searches.astype(unit.dtype)) ** 2
        allowed = (jnp.max(self.recent) / unit) ** 2 + slack - SUFFICIENT * (self.step * self.recent[0] / unit) ** 2
        return (norm / unit) ** 2 <= allowed

    def shortened(self, norm: Array) -> "Nonmonotone":
        step = self.step**2 / ((norm / self.recent[0]) ** 2 + 2 * self.step - 1)
        step = jnp.where(jnp.isfinite(step), jnp.clip(step, 0.1 * self.step, 0.5 * self.step), 0.1 * self.step)
        return self._replace(step=step, trials=self.trials + 1)

    def moved(self, norm: Array) -> "Nonmonotone":
        return self._replace(
            recent=jnp.append(norm, self.recent[:-1]), start=jnp.where(self.start > 0, self.start, norm)
        )

    def renewed(self, counts: Array) -> "Nonmonotone":
        searches = self.searches + counts.astype(jnp.int32)
        return self._replace(step=jnp.ones_like(self.step), trials=jnp.zeros_like(self.trials), searches=searches)
