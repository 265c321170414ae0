"""A probe: one evaluation near x, whose secant pair shows the curvature along it. And the model of rounding.

Too short a probe shows only rounding, and too long a one shows f somewhere else. So a curvature counts once two
estimates of it agree: that from the slopes and that from the values of f, or those from two probes.
All that is here works on scalars.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive

# No decrease below this share of f is sought: a likelihood of 10⁶ is then within 0.02 of a standard error.
DIGITS = 1e-10
# SciPy's gradient tolerance: the default rule is never laxer.
GRADIENT_TOLERANCE = 1e-5
# Two estimates of a curvature agree if they differ by less than this share.
AGREEMENT = 0.1
# Enough to cross the range of units that users meet, and to come back. One that is too short counts half.
MAX_TRIALS = 12
# The rounding of a sum over m rows is up to √m times that of one term.
LONG_SUM = 30
# A probe that f may be unable to confirm starts no longer than this, relative to x.
LOCAL = 0.01
# A direction is soft if sᵀy is below so many ε‖Ds‖². The rounding of g along it would pass for a decrease.
SOFT = 10
# Beyond this ε‖Dz‖, the rounding of the slope along a row hides a decrease of 10⁻⁴ of f.
RESOLUTION = 0.014
# Noise beyond this share of f is taken for a fault of the gradient. Products in bfloat16 leave a fifth of it.
COARSEST = 1e-3


class Sizes(NamedTuple):
    """Of one point. D² is the diagonal of the Hessian, as far as it is known."""

    f: Array
    f_start: Array  # |f| at x0
    x: Array  # a length for x that is never zero
    Dx: Array  # ‖Dx‖


class Pair(NamedTuple):
    """A step s from x, over which g changes by y. With constraints, f and g are those of the Lagrangian."""

    change: Array  # of f
    slope: Array  # gᵀs
    sy: Array
    outsized: Array  # the terms of sᵀy from entries that change by more than their own size

    @property
    def miss(self) -> Array:
        """Of the trapezoidal rule. It is 0 for a quadratic, and at most ½|sᵀy| if f is convex or concave."""
        return self.change - self.slope - self.sy / 2

    @property
    def error(self) -> Array:
        return abs(self.miss)


class Rounding(NamedTuple):
    """What the precision leaves of f near one point. All but the first four are changes of f."""

    eps: float
    f: Array  # |f|
    f_start: Array
    of_slope: Array  # the error to expect in gᵀs, over ‖Ds‖: in a sum, the terms of gᵢ add up to Dᵢ√f
    of_x: Array  # what rounding x adds
    noise: Array  # what has been seen beyond the rounding
    of_f: Array  # the error to expect in one value, with that
    floor: Array  # a decrease that a long sum may hide
    vanishing: Array  # a decrease of no interest where f tends to 0
    target: Array  # the sᵀy that a probe aims at. So a soft direction gets a long one, which rises above the rounding
    coarsest: Array  # the most noise that is believed: terms that cancel were as large as f at x0, or as ‖Dx‖²

    @staticmethod
    def at(sizes: Sizes, noise: Array, eps: float) -> "Rounding":
        f, of_x, precision = abs(sizes.f), (eps * sizes.Dx) ** 2, max(eps, DIGITS)
        of_slope, vanishing = eps * jnp.sqrt(f), precision * jnp.minimum(1, 0.01 * sizes.f_start)
        of_f = 3 * eps * f + 0.1 * of_slope * sizes.Dx + of_x + noise
        floor = 100 * eps * f + 10 * (of_x + noise) + of_f
        # Unless f is itself only rounding, a probe that raised it by much would be no local one.
        above_x = jnp.minimum(of_x / eps**0.5, jnp.where(f < 100 * of_x, jnp.inf, 0.03 * f))
        target = precision**0.5 * f + jnp.minimum(f, vanishing) + above_x + 100 * noise
        coarsest = COARSEST * f + eps**0.7 * sizes.f_start + of_x / eps**1.3
        target = jnp.where(target > 0, target, precision)
        return Rounding(eps, f, sizes.f_start, of_slope, of_x, noise, of_f, floor, vanishing, target, coarsest)

    def may_be_noise(self, pair: Pair) -> Array:
        """Whether a step's error could come from an inner solver or a coarse product. A kink gives at most ½sᵀy."""
        is_short = abs(pair.slope) + abs(pair.sy) <= 10 * self.target
        return is_short & (pair.error > jnp.maximum(self.of_f, 0.6 * abs(pair.sy))) & (pair.error <= self.coarsest)


class Trial(NamedTuple):
    """Of a probe s: the slope and the curvature along its part that is conjugate to the earlier ones; and its size."""

    slope: Array
    sy: Array
    span: Array  # ‖Ds‖
    length: Array  # ‖s‖∞
    terms: Any = None  # Σ|sᵢyᵢ| for a random probe, which need only be of about the right length; else NaN


class Shape:
    """What a probe has shown of f along its direction."""

    PENDING = 0  # another length is to be tried
    CONVEX = 1
    DESCENT = 2  # f is lower there, and does not curve upwards
    FLAT = 3  # neither a curvature nor a slope rises above the rounding
    UNKNOWN = 4


class Probe(NamedTuple):
    """The search for the length of a probe. Each trial is on the other side, which may lie in the domain, or lower."""

    short: Any = 0  # the greatest length that was too short
    long: Any = math.inf  # the least that was too long
    ratio: Any = math.nan  # of this trial to the last, if they can be compared
    curvature: Any = 0  # along the last trial
    rise: Any = 0  # of f above its tangent there, if f was about quadratic
    decrease: Any = 0  # the most that a trial has shown to be possible
    trials: Any = 0
    miss: Any = 0  # of the last trial


class Reading(NamedTuple):
    shape: Any
    root: Array  # of the curvature. If f is not quadratic, a value that keeps Newton's step within the probe
    step: Any  # Newton's, along s/root
    noise: Any  # in the slope along that, if the direction is soft; else 0
    stretch: Any  # the length of the next probe over this one's
    keeps_line: Any  # s is not to be made conjugate by this y

    def shows(self, shape: int) -> Array:
        return self.shape == shape


def read(probe: Probe, pair: Pair, own: Trial, size: Array, rounding: Rounding) -> tuple[Probe, Reading, Array, Array]:
    """Also whether the values of f have confirmed the curvature, and whether they have shown noise."""
    eps, span, length, ratio, gap = rounding.eps, own.span, own.length, probe.ratio, 2 * pair.error
    slope_noise, f_noise = LONG_SUM * rounding.of_slope * span, rounding.of_f + rounding.of_slope * span / 4
    soft, least = SOFT * eps * span**2, (2 * max(eps, DIGITS) * span) ** 2  # below the second, only rounding curves f
    error = 6 * (f_noise + 3 * eps * abs(pair.change)) + 3 * slope_noise
    is_finite, is_unseen = jnp.isfinite(gap + own.sy), (pair.change == 0) & (pair.sy == 0)
    # Where f is far from quadratic, y does not tell which part of s is conjugate.
    is_bent = ~is_finite | (~is_unseen & (gap > 3 * AGREEMENT * abs(pair.sy) + error))
    # Nor where s swamps a tiny entry, such as a in a·exp(bt): f is quadratic in a, but ∂f/∂b is not linear in it.
    is_bent |= (is_distant := pair.outsized > 1e3 * (rounding.f + rounding.vanishing + rounding.target))
    slope, sy = jnp.where(is_bent, pair.slope, own.slope), jnp.where(is_bent, pair.sy, own.sy)
    rise = pair.change - pair.slope - (pair.sy - sy) / 2

    # The curvature. Along a soft direction it is that of the parabola through three values of f, and so is the slope.
    is_soft, by_values = abs(sy) < soft, 2 * ratio * (rise - ratio * probe.rise) / (ratio - 1)
    curvature, lacks_value = jnp.where(is_soft, by_values, sy), is_soft & jnp.isnan(by_values)
    seen = jnp.where(lacks_value, jnp.maximum(abs(sy), slope_noise / 3), abs(curvature))
    seen = jnp.where(is_soft, jnp.maximum(seen, f_noise), seen)
    is_conjugate = pair.sy - sy <= jnp.where(is_soft, 0.5, 9) * seen
    wanted = jnp.maximum(rounding.target, 100 * f_noise * is_soft)
    is_too_long = is_bent | (is_soft & (seen > 5 * wanted + 0.03 * rounding.f))
    is_too_long |= ~is_unseen & is_conjugate & (gap > AGREEMENT * seen + error)
    is_visible = ~is_too_long & (by_values > 10 * (f_noise + abs(ratio) * rounding.of_f))
    is_confirmed = jnp.where(is_soft, is_visible, (gap <= AGREEMENT * sy) & (sy > 10 * rounding.of_f))
    leeway = AGREEMENT * jnp.where(sy < rounding.of_f, 4, 1) * sy  # wider where no value of f could confirm it instead
    is_repeated = (abs(sy - ratio**2 * probe.curvature) < leeway) & ((ratio**2 > 3) | (ratio**2 < 1 / 3))
    is_convex = is_finite & ~is_distant & is_conjugate & (curvature > least) & (is_confirmed | (is_repeated & ~is_soft))
    is_lower = (pair.change < -10 * rounding.target) | (by_values < -10 * f_noise)
    is_lower = jnp.where(is_soft, is_lower, (pair.sy <= 0) & (pair.slope + pair.sy < 0))

    # The next length. Where a constant hides the changes of f, only a second local probe can confirm the first.
    is_too_short, local = ~is_too_long & is_conjugate, LOCAL * size / length
    short, long = jnp.where(is_too_short, length, probe.short), jnp.where(is_too_long, length, probe.long)
    aim = jnp.sqrt(wanted / jnp.maximum(seen, 1e-4 * abs(pair.sy)))
    most = jnp.where((local > 0.45) & (seen > 0) & ~is_soft, 2 * local, jnp.inf)
    most = jnp.minimum(most, jnp.sqrt(0.04 * (rounding.f + rounding.target) / least))
    longer = jnp.where(lacks_value & (aim < 3), 1, jnp.clip(jnp.minimum(aim, most), 2, 1e3))
    shorter = jnp.where(is_finite, jnp.clip(aim, 1e-4, 0.2), 1e-3)
    stretch = jnp.where(is_too_long, shorter, jnp.where(is_too_short, longer, jnp.minimum(aim, 1e3)))
    within = jnp.where(short > 0, jnp.sqrt(short / length * (long / length)), 0.2 * long / length)
    within = jnp.where(long < 3 * short, short / length, within)  # the last trial is a short one, for the sake of its y
    stretch = jnp.where(((stretch * length < short) | (stretch * length >= long)) & (long < jnp.inf), within, stretch)

    # A miss in proportion to s shows a wrong gradient; or rounding, if it promises far more than f.
    is_linear = abs(pair.miss / (ratio * probe.miss) - 1) < 0.3
    is_wrong = is_linear & (abs(probe.miss) > rounding.coarsest)
    is_wrong &= (gap > pair.sy + error) & (gap * gap < 100 * pair.sy * rounding.f)
    # No convex or concave f has so large an error. It is noise, unless a wrong slope or a distant bump may explain it.
    is_odd = (is_rough := pair.error > abs(pair.sy) + soft) & (may_be_noise := rounding.may_be_noise(pair))
    is_noise = (is_convex & is_bent & may_be_noise) | (is_odd & (pair.error > 3 * abs(pair.slope)))
    is_noise = (is_noise & (local >= 0.5)) | (is_odd & ~is_linear & (pair.error < LONG_SUM * rounding.of_f))
    # On the shortest probes, noise has a curvature of its own.
    is_convex &= ~is_wrong & ~(is_bent & (probe.trials > 1) & (pair.error > 3 * (abs(pair.slope) + abs(pair.sy))))

    # With no length left to try, the direction is flat if a trial came near, and none has shown a decrease.
    steep = jnp.maximum(0, jnp.minimum(abs(slope), abs(pair.slope)) - slope_noise)
    decrease = jnp.fmax(probe.decrease, steep**2 / (steep + 2 * jnp.maximum(sy, 0)))
    is_unclear = is_rough & is_too_long & ~is_noise
    is_unclear &= pair.error < jnp.clip(COARSEST * rounding.f_start, rounding.coarsest, rounding.target)
    # Noise may have spoilt an earlier row.
    is_unclear |= (rounding.noise > 0) & ~is_soft & (pair.sy > rounding.target) & (sy < -0.5 * pair.sy)
    decrease = jnp.where(is_unclear | is_wrong, jnp.inf, decrease)
    is_singular = (abs(pair.change) + f_noise + abs(by_values) / 2 <= least) & (span > 0)
    is_ignored = is_unseen & (pair.slope == 0) & (length >= size) & (probe.trials > 0)
    is_over = is_singular | is_ignored | ((long < jnp.where(is_too_long, 1.1, 3) * short) & ~is_noise)
    is_over |= (trials := probe.trials + jnp.where(is_too_short | is_distant, 0.5, 1)) >= MAX_TRIALS
    # A smaller fall will do if the slopes agree with it.
    has_fallen = pair.change < -jnp.where(pair.slope + pair.sy < -soft, 1, 12) * f_noise
    is_lower = (is_lower | (is_over & ~is_singular)) & is_finite & has_fallen
    was_near = (short > 0) | (is_finite & (pair.change <= 10 * rounding.target))
    is_level = is_singular | (was_near & (decrease <= rounding.floor + rounding.vanishing))
    shape = jnp.where(is_over | is_wrong, jnp.where(is_level, Shape.FLAT, Shape.UNKNOWN), jnp.int32(Shape.PENDING))
    shape = jnp.where(is_convex, Shape.CONVEX, jnp.where(is_lower, Shape.DESCENT, shape))

    slope = jnp.where(is_soft & is_convex, slope + rise - by_values / 2, slope)
    root, is_pending = jnp.sqrt(jnp.where(is_convex, curvature, jnp.maximum(seen, abs(slope)))), shape == 0
    step = jnp.where((shape == Shape.FLAT) | (is_soft & (abs(slope) < f_noise)), 0, -slope / root)
    onward = jnp.fmin(jnp.sqrt(rounding.target) / root, jnp.where(is_confirmed, jnp.inf, 1))
    noise, keeps_line = jnp.where(is_soft & ~is_singular, slope_noise / root, 0), is_soft & is_conjugate & is_pending
    root = jnp.where(is_singular & (shape == Shape.FLAT), 0, root)
    reading = Reading(shape, root, step, noise, jnp.where(is_convex, onward, stretch), is_bent | keeps_line)
    if own.terms is not None:
        fits = is_positive(own.terms) & ~(is_too_long & (own.terms > 10 * rounding.target)) & ~is_lower
        fits &= (own.terms > 1e-4 * rounding.target) | (probe.trials >= 1)
        fitting = Reading(Shape.CONVEX, jnp.sqrt(own.terms), 0, 0, 1, False)
        reading, is_confirmed = jax.tree.map(functools.partial(jnp.where, fits), fitting, reading), is_confirmed | fits
    ratio = jnp.where(is_conjugate & is_finite & ~(is_soft & is_too_long), -stretch, jnp.nan)
    probe = Probe(short, long, ratio, sy, jnp.where(is_bent, jnp.nan, rise), decrease, trials, pair.miss)
    return probe, reading, is_confirmed, is_noise
