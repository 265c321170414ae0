"""The search for a length at which a probe shows the curvature along its direction.

Too short a probe shows only rounding, and too long a one shows f somewhere else. A length is right
if the values of f confirm what the slopes say, or if a probe of another length says the same.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import Record
from jaxqn._measurement.site import Sample, Site

# Two estimates of a curvature agree if they differ by less than this share.
AGREEMENT = 0.2
# Enough to cross the range of units that users meet, by factors of 10³, and to come back.
MAX_TRIALS = 8
# A probe starts no longer than this, relative to x. Where an offset hides the changes of f, only
# a second short probe can confirm it, so it stops at four times this on its way to any greater length.
FIRST_LENGTH = 0.01


class Shape(enum.IntEnum):
    """What f is like along a direction."""

    CONVEX = 0  # it and the next are quadratic
    CONCAVE = 1
    FLAT = 2  # no curvature and no slope rise above the rounding
    KINKED = 3
    UNKNOWN = 4
    PENDING = 5  # another length is to be tried


class Reading(NamedTuple):
    """What a probe has shown."""

    shape: Array
    curvature: Array  # sᵀHs; if f is not quadratic, a value that keeps Newton's step within the probe
    reach: Array  # f is taken to be quadratic for so many times the probe
    noise: Array  # a change in f that no smooth function with these slopes explains, or 0
    stretch: Array  # the next probe over this one; negative to try the other side

    def has(self, *shapes: Shape) -> Array:
        return jnp.isin(self.shape, jnp.array(shapes, self.shape.dtype))


class LengthSearch(Record):
    """Lengths are maximum norms."""

    short: Array  # the greatest that was too short, or 0
    long: Array  # the least that was too long, or infinity
    last_length: Array
    last_curvature: Array
    noise: Array  # at the least that was too long
    kinks: Array  # how many of those in a row had f rise like |s|
    trials: Array

    @staticmethod
    def start(dtype: Any) -> "LengthSearch":
        reals = (jnp.full((), value, dtype) for value in (0, jnp.inf, 0, 0, 0))
        return LengthSearch(*reals, *(jnp.zeros((), jnp.int32) for _ in range(2)))

    def judged(self, site: Site, sample: Sample, new: Sample) -> tuple["LengthSearch", Reading]:
        """`new` is the part of the sample that is conjugate to the directions that have been measured."""
        r, kappa, size = sample.curvature, new.curvature, jnp.abs(new.curvature)
        length = site.stages.apart(lambda: sample.s().max_norm())
        weighted = site.stages.apart(lambda: (site.weights() * new.s()).norm())
        # The curvature by the values of f, less that by the slopes. It is r at a kink, and −r/2 for s⁴.
        gap = 2 * sample.misfit
        is_finite, is_conjugate = jnp.isfinite(gap + kappa), jnp.abs(r - kappa) <= 0.9 * jnp.abs(r)
        # The direction is a combination of earlier ones to within some 30 roundings, or to 10 digits.
        is_singular = size <= max(0.25 * site.context.eps**1.5, 1e-20) * weighted * weighted

        rounding, slope_noise = site.eps * site.f_scale, site.slope_noise(weighted)
        confirmed = (jnp.abs(gap) <= AGREEMENT * size) & (size > jnp.maximum(30 * rounding, 3 * slope_noise))
        ratio = length / self.last_length
        repeated = jnp.abs(kappa - ratio * ratio * self.last_curvature) < AGREEMENT * size
        # Noise can be smooth on a small scale.
        repeated &= ((ratio > 2) | (ratio < 0.5)) & ((site.eps <= site.context.eps) | (size > rounding))
        is_quadratic = is_finite & is_conjugate & ~is_singular & (confirmed | repeated)

        error = 3 * (site.f_noise + slope_noise + 10 * site.eps * jnp.abs(sample.change))
        contradicted = jnp.abs(gap) > AGREEMENT * jnp.where(is_conjugate, size, jnp.abs(r)) + error
        is_unseen = (sample.change == 0) & (r == 0)  # as where f rounds x to fewer digits
        too_long = ~is_finite | (contradicted & ~is_unseen)
        too_short = ~too_long & (is_conjugate | (jnp.abs(r) < site.rise))
        # Along a curved valley a long probe climbs the wall, which can look like anything.
        is_in_valley = weighted * weighted > 100 * site.rise
        is_noise = contradicted & (jnp.abs(gap) > 2 * jnp.abs(r)) & ~is_in_valley
        is_kink = (gap > 0.5 * r) & (gap < 1.2 * r)
        search = LengthSearch(
            short=jnp.where(too_short, length, self.short),
            long=jnp.where(too_long, length, self.long),
            last_length=length,
            last_curvature=jnp.where(is_conjugate, kappa, 0),
            noise=jnp.where(contradicted, jnp.where(is_noise, jnp.abs(sample.misfit), 0), self.noise),
            kinks=jnp.where(too_long, jnp.where(is_kink, self.kinks + 1, 0), self.kinks),
            trials=self.trials + 1,
        )

        # A probe is long enough to be believed if a curvature of 1 would have raised f a million times over.
        is_null = (is_singular & (weighted * weighted > 1e6 * site.f_scale)) | (slope_noise > site.f_scale)
        is_ignored = is_unseen & (sample.slope == 0) & (length >= FIRST_LENGTH * site.size) & (self.trials > 0)
        is_straight = too_short & (is_null | is_ignored | (-new.slope > site.f_scale))
        is_closed = search.long < 5 * search.short
        is_over = is_straight | is_closed | (search.trials >= MAX_TRIALS)
        # The wall lends a probe some of its slope, so there any gain that rounding would hide counts as none.
        most = site.tolerance + slope_noise + jnp.where(is_in_valley, 10 * site.f_noise, 0)
        is_level = is_finite & (jnp.minimum(jnp.abs(new.slope), jnp.abs(sample.slope)) <= most)
        is_smooth = is_singular | (is_conjugate & (search.noise == 0) & (search.kinks == 0))
        is_flat = is_level & (is_in_valley | (is_smooth & (is_straight | (search.long < jnp.inf))))
        shape = _first(
            (is_quadratic & (kappa > 0), Shape.CONVEX),
            (is_quadratic, Shape.CONCAVE),
            (~is_over, Shape.PENDING),
            (search.kinks > 1, Shape.KINKED),
            (is_flat, Shape.FLAT),
        )
        # The gap grows like the square of the length at most. This is where it would be 2% of the curvature.
        reach = jnp.clip(jnp.sqrt(0.02 * size / jnp.maximum(jnp.abs(gap), rounding)), 1, 100)
        # x may be nearly 0 in the entries that the probe moves. Then only the slope tells how short it is.
        by_slope = jnp.minimum(site.rise / jnp.abs(sample.slope), FIRST_LENGTH * jnp.maximum(1, site.size) / length)
        stretch = search.stretch(site, r, size, too_short, too_long, jnp.where(is_unseen & (length > 0), by_slope, 0))
        noise = jnp.where(is_over & ~is_flat, search.noise, 0)
        noise = jnp.where(is_quadratic, jnp.where(contradicted, jnp.abs(sample.misfit), 0), noise)
        return search, Reading(
            shape,
            curvature=jnp.where(is_quadratic, kappa, jnp.maximum(size, jnp.abs(new.slope))),
            reach=jnp.where(confirmed & (kappa > 0), reach, 1),
            noise=jnp.minimum(noise, 10 * site.rise),
            stretch=jnp.where(is_finite, stretch, -stretch),
        )

    def stretch(self, site: Site, r: Array, size: Array, too_short: Array, too_long: Array, least: Array) -> Array:
        """Aim at the site's rise, but stay between the lengths that have failed."""
        length, aimed = self.last_length, jnp.sqrt(site.rise / jnp.abs(r))
        longer = jnp.clip(jnp.sqrt(site.rise / jnp.maximum(size, 1e-4 * jnp.abs(r))), 4, 1e3)
        near = 4 * FIRST_LENGTH * site.size / length
        longer = jnp.where((near > 3) & (size > 0), jnp.minimum(longer, near), jnp.maximum(longer, least))
        shorter = jnp.where(jnp.isfinite(r + size), jnp.clip(aimed, 1e-4, 0.1), 1e-2)
        stretch = jnp.where(too_long, shorter, jnp.where(too_short, longer, aimed))
        is_outside = (stretch * length <= self.short) | (stretch * length >= self.long)
        is_bracketed = (self.short > 0) & (self.long < jnp.inf)
        return jnp.where(is_bracketed & is_outside, jnp.sqrt(self.short) * jnp.sqrt(self.long) / length, stretch)


def _first(*cases: tuple[Array, Shape]) -> Array:
    chosen = jnp.int32(Shape.UNKNOWN)
    for holds, shape in reversed(cases):
        chosen = jnp.where(holds, shape.value, chosen)
    return chosen
