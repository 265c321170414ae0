"""A Wolfe line search that is told one trial at a time.

φ(α) is f along the line, less its value at α = 0. The search brackets a step by safeguarded cubic
interpolation. Where φ is lost in the rounding of f, slopes alone decide: the approximate Wolfe
conditions of Hager and Zhang (2005).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import epsilon
from jaxqn._algebra.pytrees import Frozen, Record
from jaxqn._jax.control import select

# Measured noise fades by this factor each iteration, as it shrinks with the terms of f.
NOISE_DECAY = 0.7


class Noise(NamedTuple):
    """A change in f up to `least` is always taken for noise, and one above `most` never."""

    least: Array
    most: Array

    @staticmethod
    def of(f: Array, f_start: Array, eps: float) -> "Noise":
        # A long sum loses a third of its digits. If its terms cancel, they were as large as f at the start.
        return Noise(eps ** (2 / 3) * abs(f), eps**0.4 * jnp.maximum(abs(f), f_start))

    def measured(self, known: Array, change: Array, slope0: Array, slope: Array) -> Array:
        """The noise that is known after a step with this change in f, and these slopes gᵀs at its ends.

        If the slope has barely changed, yet f rose far more than the slope allows, that was noise.
        """
        contradicts = (abs(slope - slope0) < -0.5 * slope0) & (change > -10 * slope0)
        is_news = (change > jnp.maximum(known, self.least)) & (change <= self.most)
        return jnp.where(contradicts & is_news, 4 * change, known)


# Enough trials to cross the exponent range of float32 in steps of ten.
MAX_TRIALS = 40
# The strong condition cannot hold at a kink, so it is given up after this many trials.
STRONG_TRIALS = 6
# In place of the count of trials: the search accepts the step being tried, whatever it is told.
RETURNING = -1


class End(NamedTuple):
    """A trial step, with φ and φ′ there."""

    step: Array
    value: Array
    slope: Array


class Bracket(Record):
    step: Array  # the step now being tried
    cap: Array  # the longest that is allowed
    slope0: Array
    lo: End  # the best step so far; its slope is negative
    hi: End  # a step beyond a minimiser; infinite while there is none
    trials: Array
    noise: Array  # changes in f up to this size have been seen to contradict the slopes

    @staticmethod
    def start(slope0: Array, noise: Array, cap: Array | float = jnp.inf) -> "Bracket":
        zero = jnp.zeros_like(slope0)
        lo, hi = End(zero, zero, slope0), End(zero + jnp.inf, zero, zero)
        return Bracket(jnp.minimum(zero + 1, cap), zero + cap, slope0, lo, hi, jnp.int32(0), NOISE_DECAY * noise)

    @staticmethod
    def idle(dtype: Any) -> "Bracket":
        """A search that accepts whatever it is told first, which is how a solve takes its start."""
        zero = jnp.zeros((), dtype)
        return Bracket.start(zero, zero)._replace(trials=jnp.int32(RETURNING))

    @property
    def is_returning(self) -> Array:
        """Whether no Wolfe step was found, and the step being tried is the best of the earlier ones."""
        return self.trials == RETURNING


class Wolfe(Frozen):
    """The conditions φ(α) ≤ c₁αφ′(0) and φ′(α) ≥ c₂φ′(0); if strong, also φ′(α) ≤ −c₂φ′(0)."""

    c1: float = 1e-4
    c2: float = 0.9
    strong: bool = False
    growth: float = 10  # the most that a step is lengthened by
    max_trials: int = MAX_TRIALS  # a return to the best of them is not counted

    def accepts(self, search: Bracket, value: Array, slope: Array, noise: Noise) -> Array:
        """Whether the search ends at the step being tried, given φ and φ′ there."""
        flat = slope >= self.c2 * search.slope0
        if self.strong:
            flat &= (slope <= -self.c2 * search.slope0) | (search.trials >= STRONG_TRIALS)
        flat |= (search.step >= search.cap) & (slope < 0)
        decreases = self._decreases(search, value, slope, jnp.maximum(search.noise, noise.least))
        return (decreases & flat) | search.is_returning

    def refine(self, search: Bracket, value: Array, slope: Array, noise: Noise) -> tuple[Bracket, Array]:
        """Choose the step to try after one that was not accepted. Also say if the search has failed."""
        step, slope0, lo, hi = search.step, search.slope0, search.lo, search.hi
        trial = End(step, value, slope)

        measured = noise.measured(search.noise, value, step * slope0, step * slope)
        noisy, tolerance = measured > search.noise, jnp.maximum(measured, noise.least)

        # An end that comes back unchanged shows a bracket finer than the spacing of x, unless it is a high plateau.
        is_lo, is_hi = ((value - end.value == 0) & (slope - end.slope == 0) for end in (lo, hi))  # not two overflows
        repeated = (is_lo | is_hi) & (hi.step < jnp.inf) & ~noisy
        repeated &= (value - lo.value <= noise.most) & (slope != 0)
        advances = self._decreases(search, value, slope, tolerance) & (slope < 0) & (value <= lo.value + tolerance)
        hi = select(advances, hi._replace(step=jnp.where(noisy, jnp.inf, hi.step)), trial)
        next_step = _next_step(lo, hi, trial, advances, search.trials, tolerance, self.growth)
        lo = select(advances, trial, lo)

        # With no Wolfe step left to find, return to the best trial if f really fell there.
        exhausted = repeated | (search.trials == self.max_trials - 1) | ~(next_step > lo.step)
        returning = exhausted & (lo.value < -tolerance)
        next_step, trials = jnp.minimum(next_step, search.cap), jnp.where(returning, RETURNING, search.trials + 1)
        search = Bracket(jnp.where(exhausted, lo.step, next_step), search.cap, slope0, lo, hi, trials, measured)
        return search, exhausted & ~returning

    def _decreases(self, search: Bracket, value: Array, slope: Array, tolerance: Array) -> Array:
        by_slope = slope <= (2 * self.c1 - 1) * search.slope0
        by_value = value <= self.c1 * search.step * search.slope0
        # A trial that gives back half of the best decrease so far has passed over a well.
        is_low = jnp.isfinite(value) & jnp.isfinite(slope) & (value <= 0.5 * search.lo.value + tolerance)
        return is_low & jnp.where(abs(value) <= tolerance, by_slope, by_value)


def _next_step(lo: End, hi: End, trial: End, advances: Array, trials: Array, tolerance: Array, growth: float) -> Array:
    """The step after `trial`, which is about to replace `lo` if it `advances`, and is `hi` otherwise."""
    bracketed = jnp.isfinite(hi.step) & jnp.isfinite(hi.value) & jnp.isfinite(hi.slope)
    a, b = select(advances & bracketed, (trial, hi), (lo, trial))
    width = b.step - a.step
    fraction, steep = _minimiser(a, b, tolerance)

    # Only a fit that rises at least like a parabola is trusted close to its near end.
    nearest = jnp.where(steep & ~advances, 1e-6, 0.1).astype(width.dtype)
    inside = jnp.where(jnp.isfinite(fraction), jnp.clip(fraction, nearest, 0.9), 0.5)
    beyond = jnp.clip(jnp.where(fraction > 1, a.step + fraction * width, jnp.inf), 2 * b.step, growth * b.step)
    # Short of a step where f is not finite, halve the orders of magnitude that are left.
    beyond = jnp.minimum(beyond, b.step * jnp.sqrt(hi.step / b.step))
    # With no finite trial yet, shrink by 10⁻¹, 10⁻², 10⁻³, …, to leave any overflow quickly.
    shrink = jnp.maximum(jnp.exp(-2.3 * (trials + 1).astype(width.dtype)), epsilon(width))
    retreat = jnp.where(a.step > 0, a.step * jnp.sqrt(b.step / a.step), shrink * b.step)
    return jnp.where(bracketed, a.step + inside * width, jnp.where(advances, beyond, retreat))


def _minimiser(a: End, b: End, tolerance: Array) -> tuple[Array, Array]:
    """Where a fit through both ends is least, as a fraction of the way from a to b; NaN if nowhere.

    Also whether φ rises above its tangent at a at least like a parabola.
    """
    # In units of −φ′(a), the fit has slope −1 at 0, and at 1 the slope `turn` − 1.
    turn = 1 - b.slope / a.slope
    rise = 1 - (b.value - a.value) / (b.step - a.step) / a.slope
    # Where the values are noise, the parabola through the slopes replaces them.
    rise = jnp.where(abs(b.value - a.value) <= tolerance, turn / 2, rise)
    # The cubic is −t + pt² + qt³. Dividing by p before squaring avoids an overflow.
    p, q = 3 * rise - turn, turn - 2 * rise
    size = jnp.maximum(abs(p), 1)
    cubic = 1 / (p + size * jnp.sqrt((p / size) ** 2 + 3 * (q / size) / size))
    # Against a wall steeper than t³ a cubic only creeps back, so fit −t + ctᵏ there.
    power = turn / rise
    wall = (power > 3) & (turn > 1)
    return jnp.where(wall, jnp.exp(-jnp.log(turn) / (power - 1)), cubic), power > 1.9
