"""Whether a minimisation still gains: from one iteration to the next, and from one measurement to the next."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import Record
from jaxqn._measurement.site import Site
from jaxqn._stopping.protocol import Pass

# Iterations without a gain that make a stall: on steps of a few roundings of x, and on long ones.
LEAST_PATIENCE, MOST_PATIENCE = 3, 100
# A fall of f by less than this share of it, over hundreds of evaluations, is slow.
SLOW = 1e-3


class Progress(Record):
    f_best: Array
    g_best: Array  # of ‖g‖∞
    stalled_iterations: Array  # since f or ‖g‖∞ reached a new low
    f_mark: Array  # the marks are made at a measurement, or where one was not needed
    gain_mark: Array
    nfev_mark: Array  # 0 before the first
    fruitless: Array  # measurements in a row with no gain between them

    @staticmethod
    def start(dtype: Any) -> "Progress":
        f_best, g_best, f_mark, gain_mark = (jnp.full((), value, dtype) for value in (jnp.inf, jnp.inf, 0, 0))
        stalled, nfev_mark, fruitless = (jnp.zeros((), jnp.int32) for _ in range(3))
        return Progress(f_best, g_best, stalled, f_mark, gain_mark, nfev_mark, fruitless)

    def updated(self, now: Pass) -> "Progress":
        # Off the constraints f may rise, and the stepper watches its own progress.
        f, g_norm = jnp.where(now.feasible, now.point.f, jnp.inf), now.feasible_g_norm
        gained = (f < self.f_best - 2 * now.context.eps * jnp.abs(f)) | (g_norm < self.g_best)
        counts = (now.moved & now.feasible).astype(jnp.int32)
        return self._replace(
            f_best=jnp.where(gained, jnp.minimum(f, self.f_best), self.f_best),
            g_best=jnp.minimum(g_norm, self.g_best),
            stalled_iterations=jnp.where(gained, 0, self.stalled_iterations + counts),
        )

    def has_stalled(self, relative_step: Array, eps: float) -> Array:
        # The noise in g is up to the condition number times that in x, so longer steps get longer to show a gain.
        patience = LEAST_PATIENCE * jnp.sqrt(jnp.sqrt(0.1 * relative_step / eps))
        patience = jnp.fmin(jnp.maximum(patience, LEAST_PATIENCE), MOST_PATIENCE)
        return self.stalled_iterations.astype(patience.dtype) >= patience

    def has_fallen(self, f: Array, amount: Array) -> Array:
        return (self.nfev_mark == 0) | (f < self.f_mark - amount)

    def marked(self, f: Array, nfev: Array) -> "Progress":
        return self._replace(f_mark=jnp.where(self.nfev_mark == 0, f, jnp.minimum(f, self.f_mark)), nfev_mark=nfev)

    def measured(self, site: Site, nfev: Array, gain: Array, level: Array, is_rough: Array) -> "Progress":
        """Where f is rough, ever smaller gains can be had for ever, and only a large one counts."""
        # The noise is only an estimate, and a fall that was predicted is real.
        predicted = jnp.maximum(0.5 * self.gain_mark, 100 * site.eps * jnp.abs(site.point.f))
        least = jnp.where(is_rough, SLOW * site.f_scale, jnp.minimum(level + site.f_noise, predicted))
        has_fallen = self.has_fallen(site.point.f, least)
        is_fruitful = has_fallen | (~is_rough & (gain < 0.25 * self.gain_mark))
        return self.marked(site.point.f, nfev)._replace(
            gain_mark=jnp.where(is_fruitful, gain, self.gain_mark),
            fruitless=jnp.where(is_fruitful, 0, self.fruitless + 1),
        )
