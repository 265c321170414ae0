"""What a check has found, and the rule that ends a minimisation: the table of ARCHITECTURE.md. All is on scalars."""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._status import RUNNING, Status, status_of
from jaxqn._stopping.curvature import COMPLETE_LIMIT
from jaxqn._stopping.probes import DIGITS, RESOLUTION, Pair, Probe, Rounding, Shape, Sizes, Trial, read

# Of Newton's step, relative to x: with all directions probed, and with only some, where each digit costs far more.
STEP_TOLERANCE, ROUGH_STEP_TOLERANCE = 5e-5, 2e-3
# There, a step that is this short, and predicts a decrease below this share of f, is the last one.
LAST_STEP, LAST_DIGITS = 3e-2, 1e-6
# Where x tends to 0 or to infinity, steps never become small. A decrease of ε², or of this, ends the solve anyway.
VANISHED = 1e-23
# Iterations without a new low that make a stall: on steps of a few roundings of x, and on long ones.
LEAST_PATIENCE, MOST_PATIENCE = 3, 100
# So many checks in a row with no progress between them end a solve; one fewer where f is rough.
MOST_IDLE = 3


class Phase:
    """Whose the trial is."""

    METHOD = 0
    PROBE = 1
    NEWTON = 2  # a step from the rows of the check


class Check(NamedTuple):
    """All are real numbers, so that one array can hold them."""

    decrease: Any = math.inf  # that Newton's step predicts
    flat: Any = 0  # how many rows are
    noise: Any = 0  # the most that has lately shown in f
    phase: Any = Phase.METHOD
    target: Any = 0  # of the probes
    doubtful: Any = 0  # how many rows are neither flat nor convex
    rough: Any = 0  # how many of those have shown no descent either, as at a kink
    condition: Any = 0  # the greatest ‖Dz‖ of a soft row
    condition_ever: Any = 0
    reach: Any = 0  # the decrease that steps may make before the rows are out of date
    travelled: Any = math.inf  # the decrease that they have made
    has_stalled: Any = 0  # which is why the check began
    f_least: Any = math.inf  # at the end of any check
    decrease_least: Any = math.inf
    is_last: Any = 0  # no other check is to follow Newton's step
    idle: Any = 0  # checks in a row with no progress between them


def note_probe(eps: float, check: Check, probe: Probe, pair: Pair, trial: Trial, sizes: Sizes) -> Any:
    """The check and the search after a probe, and its reading."""
    rounding = Rounding.at(sizes, check.noise, eps)
    rounding = rounding._replace(target=jnp.maximum(rounding.target, check.target))
    searched, reading, is_confirmed, is_noise = read(probe, pair, trial, sizes.x, rounding)
    is_pending, is_convex, is_descent, is_flat, is_unknown = map(reading.shows, range(Shape.UNKNOWN + 1))
    # Newton's step also goes to the first probe that has found f lower. Several might curve upwards together.
    step = jnp.where(is_descent & (check.doubtful == check.rough), reading.root, reading.step)
    reading = reading._replace(step=jnp.where(is_convex & (eps * trial.span > RESOLUTION * reading.root), 0, step))
    afresh = Probe(trials=jnp.where(is_pending, searched.trials, 0))
    probe = Probe(*map(functools.partial(jnp.where, is_pending & ~is_noise), searched, afresh))
    condition = jnp.maximum(check.condition, jnp.where(~is_pending & (reading.noise > 0), trial.span / reading.root, 0))
    # Conjugate gradients come to a flat direction by way of ever softer ones.
    condition = jnp.where(is_flat & (reading.noise == 0) & (trial.terms is not None), 0, condition)
    reach = jnp.where(is_convex, 10 * jnp.where(is_confirmed, rounding.target, reading.root**2), jnp.inf)
    check = check._replace(
        flat=check.flat + is_flat,
        noise=jnp.where(is_noise, pair.error, check.noise),
        target=rounding.target,
        doubtful=check.doubtful + (is_descent | is_unknown),
        rough=check.rough + is_unknown,
        condition=condition,
        condition_ever=jnp.maximum(check.condition_ever, condition),
        reach=jnp.minimum(check.reach, reach),
    )
    return check, probe, reading


class Facts(NamedTuple):
    """Of a point and of the next step, which is Newton's if the rows apply, and else the method's."""

    is_first: Array
    moved: Array
    status: Array  # the stepper's
    stalls: Array
    has_waited: Array  # the method has had twice as many evaluations as the last check took
    is_slow: Array
    is_far: Array
    is_feasible: Array
    is_stationary: Array
    has_no_slope: Array
    applies: Array
    decrease: Array
    length: Array  # relative to x
    outward: Array  # Σ|gᵢxᵢ|, which vanishes on an asymptote
    lost_effect: Array
    has_valley: Array


class Order(NamedTuple):
    begins: Array  # a check
    follows: Array  # Newton's step; the next three are those of its `Restart`
    forgets: Array
    noise: Array
    most: Array


def judge(
    eps: float, n: int, has_gtol: bool, has_constraints: bool, check: Check, facts: Facts, sizes: Sizes, pair: Pair
) -> tuple[Check, Array, Order]:
    """At the end of a check, after each trial along Newton's step, and whenever the method may have come to an end."""
    is_complete, f, fall = n <= COMPLETE_LIMIT, abs(sizes.f), abs(sizes.f_start - abs(sizes.f))
    has_checked, was_newton, moved = check.phase == Phase.PROBE, check.phase == Phase.NEWTON, facts.moved
    decrease, failed = facts.decrease, facts.status == Status.NO_PROGRESS.value
    rounding = Rounding.at(sizes, check.noise, eps)
    floor, is_current = rounding.floor, (check.travelled <= check.reach) & (check.doubtful == 0)
    is_trusted, is_zero = facts.applies & is_current, f <= floor + rounding.vanishing

    # Small: the step would change neither f nor x. With many variables, the method's own falls far short of Newton's.
    tolerance = max(eps, DIGITS) * f + rounding.of_x + jnp.where(decrease > 0.01 * f, rounding.vanishing, 0)
    longest = max(eps, STEP_TOLERANCE if is_complete else ROUGH_STEP_TOLERANCE)
    is_small = (decrease <= tolerance) & (facts.length <= longest)
    is_small |= decrease <= max(eps**2, VANISHED) * jnp.minimum(1, fall)
    is_near, is_last = is_small, is_small & False
    if not is_complete:
        # Along a softer direction conjugate gradients misjudge the length by more.
        last_step = jnp.fmin(LAST_STEP, jnp.sqrt(jnp.sqrt(10 * decrease / f)))
        tolerance += LAST_DIGITS * f + rounding.vanishing
        is_near = (is_small & is_zero) | ((100 * decrease <= tolerance) & (facts.length <= longest))
        is_near &= facts.is_stationary & facts.has_waited
        is_last = is_trusted & (decrease <= tolerance) & (facts.length <= last_step)
        is_last = jnp.where(has_checked, is_last, (check.is_last > 0) & (check.f_least - sizes.f <= 10 * tolerance))

    # Blind: a constant in f hides a long step. Only a stall then shows that the slopes have ceased to guide.
    is_blind = (fall < 0.05 * f) & (facts.length > 3e-4) & (decrease <= floor) & (check.rough == 0)
    is_blind &= decrease > 10 * (rounding.of_x + check.noise)

    # Idle: a check that follows no progress. Where f is rough, ever smaller falls can be had for ever.
    has_fallen = check.f_least - sizes.f > jnp.where(check.rough > 0, floor + 1e-3 * f, floor)
    has_progressed = has_fallen | ((decrease < 0.25 * check.decrease_least) & (check.rough == 0))
    has_progressed |= is_blind & (check.has_stalled == 0)
    idle = jnp.where(has_checked, jnp.where(has_progressed, 0, check.idle + 1), check.idle)
    # Multipliers magnify the noise of the constraints, but not that of the slopes. So a short step is still taken.
    waits = has_constraints and is_complete and (idle == 1) & (facts.length < ROUGH_STEP_TOLERANCE)
    is_idle = (idle > 0) & jnp.where(waits, was_newton, has_checked)
    is_hopeless = (idle + (check.rough > 0) >= MOST_IDLE) | (check.rough >= n)

    # Stuck: Newton's step does not use up the decrease that it predicts.
    patience = jnp.fmin(LEAST_PATIENCE * jnp.sqrt(jnp.sqrt(jnp.maximum(1, 0.1 * facts.length / eps))), MOST_PATIENCE)
    has_stalled = (failed & ~facts.is_first) | (moved & (facts.stalls >= patience))
    has_stalled |= was_newton & ~is_positive(decrease)
    has_missed = was_newton & (decrease > 0.25 * check.decrease)
    if is_complete:
        is_rejected = ~moved & ~(pair.change < -floor) & ((check.doubtful == 0) | (facts.stalls > 0))
        is_stuck = was_newton & (failed | is_rejected | (has_missed & (facts.stalls > 0)) | (decrease == 0))
        is_stuck = jnp.where(is_blind, has_checked & (check.has_stalled > 0) & (facts.length < LAST_STEP), is_stuck)
    else:
        is_stuck = (check.has_stalled > 0) & (decrease <= tolerance) & (not has_gtol)
    is_stuck = (is_stuck & (decrease <= check.reach)) | is_idle | (has_checked & (decrease == 0))

    has_converged = ((is_trusted & is_small) | (is_last & moved)) & facts.is_stationary
    is_at_floor = is_trusted & is_stuck & (decrease <= floor)
    if not (is_complete or has_gtol):  # a second check would cost too much, so a stall ends with one Newton trial
        is_at_floor |= was_newton & is_current & (check.has_stalled > 0) & (check.decrease <= floor + DIGITS * f)
    is_level = (check.flat >= (n if is_complete else 1)) & (sizes.Dx == 0) & (fall <= rounding.of_f)
    is_plateau = ((is_level & (not has_constraints)) | (facts.lost_effect > 1e3 * floor)) & ~is_zero
    # Once x has gone so far along a soft direction that its rounding shows in f, no later check would find that again.
    has_gone_far = (rounding.of_x > 10 * eps * f) & (f > 1e-3 * sizes.f_start)
    is_unresolved = eps * jnp.where(has_gone_far, check.condition_ever, check.condition * ~is_zero) > RESOLUTION
    is_unresolved |= has_gone_far & (check.condition_ever + check.flat > 0) & (rounding.of_x > 1e-3 * f)
    status = status_of(
        (facts.status == Status.INFEASIBLE.value, Status.INFEASIBLE),
        (facts.is_far & facts.is_feasible & (facts.outward > 1e-3 * fall) & (sizes.f < 0), Status.UNBOUNDED),
        ((has_converged | is_at_floor) & is_plateau, Status.NO_PROGRESS),
        (has_converged, Status.CONVERGED),
        ((is_at_floor | is_idle) & is_unresolved & (check.doubtful == check.rough), Status.ILL_CONDITIONED),
        (is_at_floor, Status.PRECISION_LIMIT),
        (facts.is_far | is_hopeless | (failed & ~facts.is_feasible), Status.NO_PROGRESS),
    )
    # Beside a valley, a poor order of pivots can hide a saddle. So a second check, in the other order, has to agree.
    repeats = facts.has_valley & (idle == 0) & ~is_zero & (has_converged | is_at_floor)
    status = jnp.where(repeats, RUNNING, status)
    is_running = (status == RUNNING) & facts.is_feasible
    is_near = (moved & is_near & (not has_gtol)) | ((moved | facts.is_first) & facts.has_no_slope & facts.is_stationary)
    begins = has_stalled | (is_near & ~is_trusted) | (facts.is_slow & ~is_blind)
    begins |= is_stuck & (decrease <= floor) & is_complete
    begins = is_running & (jnp.where(has_checked, ~is_positive(decrease), begins) | repeats)
    follows = is_running & ~begins & facts.applies & (has_checked | moved | facts.is_first)

    # Within the reach of the probes, a step can miss only by noise. Noise that was seen far from here says nothing.
    is_noise = was_newton & is_current & (check.condition == 0) & rounding.may_be_noise(pair)
    noise = jnp.where(is_noise, pair.error, check.noise)
    phase = jnp.where(follows | (was_newton & ~moved), Phase.NEWTON, Phase.METHOD)
    is_outdated = has_missed & ((is_stuck & moved) | (decrease > floor) | is_blind)
    new = check._replace(
        decrease=jnp.where(facts.applies, decrease, check.decrease),
        noise=jnp.where(is_positive(check.f_least - sizes.f - 300 * noise) & ~has_checked, 0, noise),
        phase=jnp.where(begins, Phase.PROBE, phase),
        travelled=jnp.where(is_outdated, jnp.inf, check.travelled),
        f_least=jnp.where(has_checked, jnp.minimum(sizes.f, check.f_least), check.f_least),
        decrease_least=jnp.where(has_checked & has_progressed, decrease, check.decrease_least),
        is_last=is_last & ~begins,
        idle=idle,
    )
    fresh = {"flat": 0, "doubtful": 0, "rough": 0, "travelled": 0, "condition": 0, "has_stalled": has_stalled}
    fresh |= {"target": rounding.target, "reach": 10 * rounding.target}
    new = new._replace(**{name: jnp.where(begins, value, getattr(new, name)) for name, value in fresh.items()})
    forgets = follows & has_checked & (check.has_stalled > 0) & (decrease > 10 * rounding.target)
    most = jnp.where(follows & is_trusted & (decrease < 10 * check.reach), 1, jnp.inf)
    return new, status, Order(begins, follows, forgets, jnp.where(follows, 3 * rounding.of_f, 0), most)
