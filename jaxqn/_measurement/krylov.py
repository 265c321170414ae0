"""Conjugate gradients on Hd = −g, for many variables: each product with H is a probe.

First, probes in random directions find units in which the diagonal of H is near 1. The last of them also
perturbs the start, so that a saddle shows even where symmetry has left no slope towards its way out.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import select
from jaxqn._measurement.probe import Reading, Shape
from jaxqn._measurement.protocol import Directions, NewtonStep, Occasion, escape
from jaxqn._measurement.site import Sample, Site
from jaxqn.curvature._matrix import Operator

# Of random probes. Each mends a unit by a factor of up to 10³.
MOST_ROUNDS = 16
# The share of the residual that may be left: after a method that took itself to be near the end, and after a stall.
# With 10⁻³ there, lbfgs misses the valley of a year and its square in a fifth of the float32 fits.
REDUCTION, REDUCTION_AFTER_STALL = 0.03, 1e-4
# These first iterations go on to a residual 10³ times as small. That shows the weak saddles of an easy problem.
FIRST_ITERATIONS = 8
# With exact products, one iteration for each free entry would end the search. Beyond so many times that,
# the iterations only follow their errors.
MOST_SWEEPS = 2
# An iteration that lengthens the step by this factor may be the start of a soft direction.
GROWING = 1.1


class Krylov(Record):
    units: Vector  # 0 if none could be found
    step: Vector
    residual: Vector  # g + H·step. While the units are found, each entry's greatest share of a probe's rise
    gain: Array
    target: Array  # for the residual's length in those units. While they are found, its share of the first
    most_rise: Array  # for a random probe, once one was too long; else 0
    rounds: Array
    iterations: Array
    most_iterations: Array  # while the step is short enough for success; 0 once the iteration has ended
    has_units: Array
    is_current: Array


@dataclasses.dataclass(frozen=True)
class ConjugateGradients(Directions[Krylov]):
    is_complete: ClassVar[bool] = False

    def start(self, x: Vector, guess: Operator | None) -> Krylov:
        units, step, residual = (x.zeros_like() for _ in range(3))
        scalars = (jnp.zeros((), dtype) for dtype in (*[x.dtype] * 3, *[jnp.int32] * 3, bool, bool))
        return Krylov(units, step, residual, *scalars)

    def weights(self, state: Krylov) -> Vector:
        return state.units.map(lambda unit: jnp.where(unit > 0, 1 / unit, 0))

    def begin(self, state: Krylov, site: Site, occasion: Occasion) -> Krylov:
        x, is_repeat, has_stalled = site.x, occasion.is_repeat & (state.units.max() > 0), occasion.has_stalled
        # The first probe is a thousandth of x long.
        units = occasion.units()
        first = units * (1e-3 * site.size / units.max() * jnp.sqrt(float(x.size) / site.rise))
        # A problem that has taken long to solve has a spectrum that takes long to search. After a stall nothing
        # else speaks for the point, and a search that is cut short finds no gain where there is much.
        most = jnp.where(has_stalled, 100 + occasion.nfev // 2, FIRST_ITERATIONS + occasion.nfev // 16)
        return self.start(x, None)._replace(
            units=select(is_repeat, state.units, first),
            residual=x.zeros_like() + is_repeat.astype(x.dtype),
            target=jnp.where(has_stalled, REDUCTION_AFTER_STALL, REDUCTION).astype(x.dtype),
            rounds=is_repeat.astype(jnp.int32),
            most_iterations=most.astype(jnp.int32),
            is_current=jnp.array(True),
        )

    def aim(self, state: Krylov, site: Site, direction: Vector, is_new: Array) -> Vector:
        random = state.units * direction.scrambled(state.rounds) * jnp.sqrt(_rise(state, site) / float(direction.size))
        return site.tangential(select(state.has_units, direction, site.context.problem.term.inward(site.x, random)))

    def conjugate_part(self, state: Krylov, site: Site, sample: Sample, direction: Vector) -> tuple[Sample, Vector]:
        return sample._replace(slope=site.stages.apart(lambda: state.residual.dot(sample.s()))), direction

    def take(
        self, state: Krylov, site: Site, new: Sample, reading: Reading, direction: Vector
    ) -> tuple[Krylov, Reading, Vector]:
        had_units, stages, has_failed = state.has_units, site.stages, _has_failed(state, site, new)
        # A random probe is never tried again. It shows nothing of its own, unless even the last has failed.
        is_lost = (state.rounds + 1 >= MOST_ROUNDS) & has_failed
        shape = jnp.where(had_units, reading.shape, jnp.where(is_lost, Shape.UNKNOWN.value, Shape.CONVEX.value))
        reading = reading._replace(shape=shape, noise=jnp.where(had_units, reading.noise, 0))
        counts = ~reading.has(Shape.PENDING)
        state = stages.flow.cases(
            state,
            (had_units & counts, lambda state: _iterated(state, site, new, reading)),
            (~had_units, lambda state: _with_units(state, site, new, ~has_failed)),
        )
        state = stages.flow.cases(state, (state.has_units & ~had_units, lambda state: _started(state, site, new)))

        units, kappa = state.units, jnp.abs(reading.curvature)
        beta = stages.apart(lambda: (units * state.residual).dot(units * new.y())) / kappa  # Hestenes and Stiefel's
        beta = jnp.where(had_units, beta, 0)
        p = stages.flow.cases(direction, (counts, lambda _: beta * new.s() - units * (units * state.residual)))
        length = stages.apart(lambda: (p / units).length())
        state = state._replace(most_iterations=jnp.where(state.has_units & ~(length > 0), 0, state.most_iterations))
        # The last direction is the best guess of the next one's curvature, and of how far f is quadratic.
        as_last = stages.apart(lambda: (new.s() / units).norm()) * jnp.minimum(2, jnp.sqrt(site.rise / kappa))
        return state, reading, select(counts, p / length * jnp.where(had_units, as_last, jnp.sqrt(site.rise)), p)

    def is_done(self, state: Krylov) -> Array:
        return state.most_iterations == 0

    def has_model(self, state: Krylov) -> Array:
        return jnp.array(False)

    def newton(self, state: Krylov, site: Site) -> NewtonStep:
        is_covered = state.is_current & (state.gain <= 0.05 * site.rise)
        return NewtonStep(state.step, state.gain, state.is_current, is_covered)

    def after_step(self, state: Krylov, site: Site, sample: Sample, t: Array) -> Krylov:
        """If a local step has shrunk the gradient, the next is taken to be shorter in proportion, with a margin."""
        share = _length(site, state, lambda: site.g + sample.y()) / _length(site, state, lambda: site.g)
        is_current, share = (share < 0.1) & (state.gain <= site.local_gain), jnp.minimum(1, 3 * share)
        return state._replace(is_current=is_current, step=share * state.step, gain=share * share * state.gain)

    def hess_inv(self, state: Krylov, model: Operator) -> Operator:
        return model


def _length(site: Site, state: Krylov, gradient: Callable[[], Vector]) -> Array:
    """Of a gradient, in the units."""
    return site.stages.apart(lambda: (state.units * gradient()).length())


def _rise(state: Krylov, site: Site) -> Array:
    """Of a random probe. The site's grows as the units shrink, which would undo the shortening of one that failed."""
    return jnp.where(state.most_rise > 0, jnp.minimum(site.rise, state.most_rise), site.rise)


def _has_failed(state: Krylov, site: Site, sample: Sample) -> Array:
    """Whether a random probe has climbed far, and not as a quadratic would; or has been shortened to nothing."""
    size = jnp.abs(sample.curvature)
    is_elsewhere = (size > 100 * _rise(state, site)) & (jnp.abs(sample.misfit) > 0.3 * size + site.f_noise)
    is_unseen = (state.most_rise > 0) & (sample.change == 0) & (size == 0)
    return is_elsewhere | is_unseen | ~jnp.isfinite(sample.curvature + sample.change)


def _with_units(state: Krylov, site: Site, sample: Sample, counts: Array) -> Krylov:
    """Each entry should have 1/n of a probe's rise. One share may be small by chance, but not all so far."""
    units, n, rise = state.units, float(state.units.size), _rise(state, site)
    shares = abs(units * sample.y()) * jnp.sqrt(n / rise)
    mean = jnp.where(state.rounds == 0, jnp.clip(shares.sum() / n, 1e-8, 1e12), 1)
    common = jnp.where(counts, mean, 1e4)
    shares = where(counts, shares / common, 0)
    greatest = shares.map(jnp.maximum, state.residual)

    # By chance, one entry in 10⁴ has all its shares below this.
    unlikely = 1e-4 ** (1 / (state.rounds + 1).astype(units.dtype))

    def factor(share: Array, greatest: Array) -> Array:
        """A unit that is nearly right stays, since the share is noisier than it is."""
        too_soft = (greatest < unlikely) & (greatest > 0) & (state.rounds > 0)
        return jnp.clip(jnp.where(share > 10, share, jnp.where(too_soft, greatest, 1)), 1e-6, 1e6) ** -0.5

    factors, rounds = shares.map(factor, greatest), state.rounds + 1
    least, most = factors.min(), factors.max()
    have_settled = counts & (rounds > 1) & (jnp.log(jnp.maximum(most, 1 / least)) < 1.5)
    # A share may have come from the coupling to a stiffer entry, and then shrinks with that entry's unit.
    return state._replace(
        units=units * factors * jnp.where(counts | (rounds < MOST_ROUNDS), common**-0.5, 0),
        residual=where(factors.map(jnp.greater_equal, 1), greatest * factors * jnp.minimum(1, least), 0),
        most_rise=jnp.where(counts, state.most_rise, rise),
        rounds=rounds,
        has_units=have_settled | (rounds >= MOST_ROUNDS),
    )


def _started(state: Krylov, site: Site, sample: Sample) -> Krylov:
    """Start from so much of a random probe that it adds as much to the residual as g does."""
    slope = jnp.maximum(_length(site, state, lambda: site.g), site.eps * jnp.sqrt(site.rise))
    share = slope / _length(site, state, sample.y)
    is_sound, share = is_positive(share), jnp.minimum(share, 0.01)
    step, residual = where(is_sound, share * sample.s(), 0), site.g + where(is_sound, share * sample.y(), 0)
    return state._replace(step=step, residual=residual, target=state.target * _length(site, state, lambda: residual))


def _iterated(state: Krylov, site: Site, new: Sample, reading: Reading) -> Krylov:
    kappa, length = reading.curvature, site.stages.apart(lambda: (new.s() / state.units).norm())
    alpha = -new.slope / jnp.abs(kappa)
    alpha = jnp.where(reading.has(Shape.CONCAVE), escape(alpha, 1), alpha)
    # Along a direction that is nearly flat, the iteration would follow the noise in g ever further. Such a direction
    # hardly sees the rounding of x, so `slope_noise` would be too large, and hide the way along a valley.
    slope_noise = site.eps * (jnp.sqrt(jnp.abs(site.point.f)) + site.x_rounding) * length
    is_noise = (jnp.abs(new.slope) <= 0.1 * slope_noise) & (kappa < 1e-3 * length * length)
    moves = ~reading.has(Shape.FLAT) & ~(is_noise & reading.has(Shape.CONVEX)) & jnp.isfinite(alpha)
    step = where(moves, state.step + alpha * new.s(), state.step)
    residual = where(moves & reading.has(Shape.CONVEX, Shape.CONCAVE), state.residual + alpha * new.y(), state.residual)
    gain = jnp.abs(0.5 * site.stages.apart(lambda: (site.g + residual).dot(step)))

    # A local step that is too long for success is made so accurate that the next one would not be.
    length = site.relative(step)
    is_growing = length > GROWING * site.relative(state.step)
    is_refined = (gain <= site.local_gain) & (is_growing | ~site.may_be_last(length, gain))
    excess = jnp.where(is_refined, jnp.clip(site.excess(length, gain), 1, 1e3), 1)
    strictness = jnp.where(state.iterations < FIRST_ITERATIONS, 1e3, excess)
    goes_on = moves & reading.has(Shape.CONVEX) & (strictness * _length(site, state, lambda: residual) > state.target)
    goes_on &= state.iterations // jnp.where(excess > 1, 100, 1) < state.most_iterations
    goes_on &= state.iterations.astype(gain.dtype) < MOST_SWEEPS * site.free_entries()
    most = jnp.where(goes_on, state.most_iterations, 0)
    return state._replace(
        step=step, residual=residual, gain=gain, iterations=state.iterations + 1, most_iterations=most
    )
