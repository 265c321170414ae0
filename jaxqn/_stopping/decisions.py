"""When a minimisation measures, takes a Newton step, restarts its stepper, or ends. See docs/stopping.md."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._jax.control import select
from jaxqn._measurement.probe import Shape
from jaxqn._measurement.protocol import Directions, NewtonStep
from jaxqn._measurement.site import LAST_STEP, Site
from jaxqn._status import Status, first_of
from jaxqn._stopping.convergence import GRADIENT_TOLERANCE
from jaxqn._stopping.newton_state import NewtonState, Phase
from jaxqn._stopping.progress import SLOW
from jaxqn._stopping.protocol import Pass

# A limited-memory method's own step falls short of Newton's, by about this factor near the end of a slow solve.
SHORTFALL = 10
# On few variables, a solve that needs so many evaluations is crawling, even if f falls steadily towards 0.
LONG_SOLVE = 2000
# Measurements in a row with no gain between them that end a solve; and so many at a kink.
MOST_FRUITLESS, MOST_FRUITLESS_AT_KINK = 6, 2
# Noise beyond this share of f is taken for a fault of the gradient. Products in bfloat16 leave a tenth of it.
COARSEST = 2e-3
# What was flat may not be once f has fallen by the first share. Steps that each gain the second do not need it.
FLAT_FALL, FAST_FALL = 0.03, 0.3


class Judged(NamedTuple):
    site: Site
    newton: NewtonStep  # or while it is in charge, the stepper's own next step
    is_small: Array  # enough for success
    length: Array  # relative to x


class Decision(NamedTuple):
    """At most one of the last three holds. If none does, all goes on as it is."""

    state: NewtonState
    status: Array
    probes: Array
    searches: Array
    restarts: Array


@dataclasses.dataclass(frozen=True)
class Rule:
    directions: Directions
    is_warm: bool  # if not, the stepper's first step is a restart's
    is_eager: bool  # measure on the way too, to save evaluations

    def is_time(self, state: NewtonState, now: Pass) -> Array:
        """Whether so many evaluations have passed that a complete measurement is cheap beside them."""
        if not self.directions.is_complete:
            return jnp.array(False)
        n = now.point.x.size
        period = jnp.where(state.is_in(Phase.WAITING), 2 * n + 10 if self.is_eager else 4 * n + 100, 3 * n + 20)
        is_due = now.nfev >= state.progress.nfev_mark + period
        return is_due if now.limits.gtol is None else is_due & (now.limits.gtol == 0)

    def watched(self, state: NewtonState, now: Pass, judged: Judged, status: Array, is_inherited: Array) -> Decision:
        """While the stepper is in charge."""
        first, f, progress = now.context.first, now.point.f, state.progress
        failed = ~first & (now.failed | (now.moved & progress.has_stalled(judged.length, now.context.eps)))
        is_time = now.moved & self.is_time(state, now)
        is_slow = ~progress.has_fallen(f, SLOW * jnp.abs(f)) | (now.nfev >= LONG_SOLVE)
        is_worthwhile = is_time & (self.is_eager | is_slow)
        is_near = judged.is_small
        if not self.directions.is_complete:
            is_near |= judged.site.may_be_last(SHORTFALL * judged.length, SHORTFALL**2 * judged.newton.gain)
            if now.context.problem.term.arguments:
                # A bound may have cut Newton's step to nothing. So the stepper gets as long as the measurement took.
                is_near &= now.nfev >= progress.nfev_mark + jnp.sum(state.measurement.shapes)
        is_near &= now.moved & is_stationary(now)
        probes = now.feasible & (failed | is_near | is_worthwhile | ((now.point.g_norm == 0) & is_stationary(now)))
        progress = select(is_time & ~probes, progress.marked(f, now.nfev), progress)
        restarts = failed | (first & (not self.is_warm))
        state = state._replace(progress=progress, stepper_failed=failed)
        return Decision(state, status, probes, is_inherited & ~probes, restarts & ~probes)

    def decided(self, state: NewtonState, now: Pass, judged: Judged, status: Array) -> Decision:
        """At the end of a measurement, or of a search along its Newton step."""
        site, newton, is_small, length = judged
        count, directions, f = state.measurement.count, self.directions, now.point.f
        has_measured = state.is_in(Phase.PROBING) & directions.is_done(state.measurement.directions)
        has_searched = state.is_in(Phase.SEARCHING) & (now.moved | state.has_failed)
        has_ended = has_measured | has_searched
        is_convex, is_kinked, is_rough = (
            count(Shape.CONCAVE) == 0,
            count(Shape.KINKED) > 0,
            count(Shape.KINKED, Shape.UNKNOWN) > 0,
        )

        # A gain up to this is lost in a long sum's rounding, or in the noise.
        level = jnp.maximum(100 * now.context.eps, 10 * state.eps) * site.f_scale
        progress = state.progress
        # Noise that was seen far from here says nothing of f here.
        has_left = has_measured & progress.has_fallen(f, 100 * level) & (progress.nfev_mark > 0)
        is_far = now.moved & (state.search.step * site.stages.apart(state.direction.max_norm) > 0.3 * site.size)
        has_left |= is_far
        progress = select(has_measured, progress.measured(site, now.nfev, newton.gain, level, is_rough), progress)
        # Within the probes a Newton step cannot miss, unless noise misleads it.
        has_stalled = progress.has_stalled(length, now.context.eps) | (
            newton.is_covered & (progress.stalled_iterations > 0)
        )
        descends = is_positive(newton.gain) & ((site.g.dot(newton.step) <= 0) | ~is_convex)
        if now.limits.gtol is None:
            descends &= newton.gain > site.x_rounding**2
        is_stuck = has_ended & (~descends | (has_searched & (state.has_failed | has_stalled)))

        # Whole steps that neither lower f nor use up the gain show that the gain is noise.
        is_noise = has_measured & (progress.fruitless > 1) & is_convex & ~is_rough & ~state.has_failed
        is_noise &= (state.search.step >= 0.1) & (newton.gain > level)
        if not directions.is_complete:  # a long step may just be all that conjugate gradients could find of a valley
            is_noise &= length <= LAST_STEP
        state = state._replace(noise=jnp.where(is_noise, jnp.maximum(state.noise, newton.gain), state.noise))

        # Conjugate gradients cost too much to confirm a stall, and have only an estimate after their step.
        is_at_floor = is_stuck | (has_ended & (progress.fruitless > 0))
        if not directions.is_complete:
            is_at_floor = (is_at_floor | (has_ended & state.stepper_failed & is_small)) & ~now.moved
        is_at_floor &= newton.is_current
        eps = jnp.fmax(
            jnp.fmin(state.noise / jnp.abs(f), site.eps * jnp.sqrt(state.noise) / site.x_rounding), 3 * site.eps
        )
        is_noisy = is_noise | (state.noise > jnp.where(is_rough, site.eps * site.f_scale, site.f_noise))
        coarsens = (is_at_floor | (has_measured & is_rough)) & is_noisy & ~is_kinked & (eps < COARSEST)

        passes = has_ended & is_small & is_stationary(now)
        was_last = has_searched & now.moved & state.is_last & is_stationary(now)
        is_lost = (newton.gain <= level) & ~is_rough & ~coarsens
        gives_up = is_at_floor & is_stuck & (progress.fruitless > jnp.where(is_rough, 1, 0))
        gives_up |= has_measured & (progress.fruitless >= jnp.where(is_kinked, MOST_FRUITLESS_AT_KINK, MOST_FRUITLESS))
        ending = first_of(
            status,
            (((passes & newton.is_current) | was_last) & is_convex, Status.CONVERGED),
            (is_lost & ((is_at_floor & newton.is_covered & is_convex) | gives_up), Status.PRECISION_LIMIT),
            (gives_up & ~coarsens, Status.NO_PROGRESS),
        )
        # A step along a tangent may have left the constraints, however little it has gained.
        status = jnp.where(now.feasible, ending, status)

        # The measurement is of no use on another face, off the constraints, or far down from a saddle.
        problem = now.context.problem
        leaves = (is_far & ~is_convex) | ~now.feasible
        leaves |= problem.constraints.changes_face(problem.term, now.before, now.point)
        if directions.is_complete:
            is_near = passes | (is_small & (newton.gain <= site.eps * site.f_scale))
            is_spent = (is_near & ~newton.is_current) | self.is_time(state, now)
            # Flat directions take no part in the steps, which would drift far along the others to do their work.
            has_gone_on = ~newton.is_current & (progress.f_mark - f > FLAT_FALL * jnp.abs(f) + level)
            is_slow = now.before.f - f < FAST_FALL * jnp.abs(f)
            leaves |= (count(Shape.FLAT, Shape.UNKNOWN) > 0) & has_gone_on & is_slow
        else:
            leaves, is_spent = leaves | ~is_convex | (now.before.f - f > site.local_gain), has_searched
        restarts = now.moved & leaves
        probes = ~restarts & (coarsens | is_stuck | (has_searched & is_spent))
        state = state._replace(
            gain=jnp.where(has_ended, newton.gain, state.gain),
            is_last=jnp.where(
                has_measured, site.may_be_last(length, newton.gain) & (not directions.is_complete), state.is_last
            ),
            noise=jnp.where(has_left & ~coarsens & (state.eps > 0), 0, state.noise),
            eps=jnp.where(coarsens, eps, jnp.where(has_left, 0, state.eps)),
            progress=progress,
        )
        return Decision(state, status, probes, has_ended & ~probes & ~restarts, restarts)


def is_stationary(now: Pass) -> Array:
    """The default rule is never laxer than SciPy's. Beside a `gtol`, it judges only a gradient of 0."""
    is_small = now.feasible_g_norm <= (GRADIENT_TOLERANCE if now.limits.gtol is None else 0)
    return now.context.problem.constraints.strictly(now.point, is_small)
