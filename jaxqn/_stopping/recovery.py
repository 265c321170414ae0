"""What a minimisation does after a failed search or a stall: it restarts twice, and then gives up."""

import dataclasses
import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._flow.lanes import Lanes, select
from jaxqn._problems.point import Point
from jaxqn._status import Case, Status
from jaxqn._steps.protocol import Restart, Restartable
from jaxqn._stopping.protocol import Ending, Measures, Pass, Recovery, Restarter, precision_advice

# A restart's step is long enough for its secant to rise above rounding, and short enough to be local.
RESTART_LENGTH = 0.01
# Iterations without a gain that make a stall: on steps of a few roundings of x, and on long ones.
LEAST_PATIENCE, MOST_PATIENCE = 3, 100
# Where an offset hides every change of f, only the slopes show a gain. They may be noise, so there is a limit.
MAX_EXTRA_RESTARTS = 10


class Stage(enum.IntEnum):
    """Each failure with no gain since the last leads to the next."""

    NORMAL = 0
    SCALED_RESTART = 1  # along −x²g, which no choice of units changes
    GRADIENT_RESTART = 2  # along −g, which also moves the entries of x that are zero
    EXHAUSTED = 3


class RestartState(Record):
    f_best: Array
    g_best: Array  # of ‖g‖∞
    f_at_failure: Array
    g_at_failure: Array
    predicted_decrease: Array  # by the secants since the last restart
    rounding_level: Array  # a predicted decrease up to this is the precision limit; else −1
    stalled_iterations: Array  # since f or ‖g‖∞ reached a new low
    stage: Array
    extra_restarts: Array


@dataclasses.dataclass(frozen=True)
class Restarts(Recovery[RestartState]):
    stepper: Restartable
    at_start: bool  # the first step is a restart's too

    def start(self, x: Vector) -> RestartState:
        reals = (jnp.full((), value, x.dtype) for value in [jnp.inf] * 5 + [-1])
        return RestartState(*reals, *(jnp.zeros((), jnp.int32) for _ in range(3)))

    def update(self, state: RestartState, now: Pass) -> tuple[RestartState, Array]:
        # Off the constraints f may rise, and the stepper watches its own progress.
        verdict, f, g_norm = now.verdict, jnp.where(now.feasible, now.point.f, jnp.inf), now.feasible_g_norm
        gained = (f < state.f_best - 2 * now.context.eps * jnp.abs(f)) | (g_norm < state.g_best)
        predicted, known = 0.5 * verdict.slope * (verdict.slope / verdict.curvature), state.predicted_decrease
        # A restart's first secant may span a plateau. Shorter ones count too, while they are long enough
        # for a kink to show in them, or end far up a wall.
        is_long = jnp.maximum(-verdict.slope, verdict.curvature / 100) > 100 * state.rounding_level
        counts = (known == jnp.inf) | ((state.stage == Stage.GRADIENT_RESTART.value) & is_long)
        stalled = jnp.where(gained, 0, state.stalled_iterations + (now.moved & now.feasible).astype(jnp.int32))
        state = state._replace(
            f_best=jnp.where(gained, jnp.minimum(f, state.f_best), state.f_best),
            g_best=jnp.minimum(g_norm, state.g_best),
            predicted_decrease=jnp.where(counts & is_positive(verdict.curvature), jnp.minimum(predicted, known), known),
            stalled_iterations=stalled,
        )
        return state, stalled >= LEAST_PATIENCE

    def check(
        self, state: RestartState, now: Pass, measures: Measures, point: Point
    ) -> tuple[RestartState, list[Case], Restarter]:
        first, x, g, x_norm = now.context.first, now.point.x, now.point.g, measures.x_norm
        # The noise in g is up to the condition number times that in x, so longer steps get longer to show a gain.
        patience = LEAST_PATIENCE * jnp.sqrt(jnp.sqrt(0.1 * measures.relative_step / now.context.eps))
        patience = jnp.fmin(jnp.maximum(patience, LEAST_PATIENCE), MOST_PATIENCE)
        failed = now.failed | (now.moved & (state.stalled_iterations.astype(x.dtype) >= patience))
        counts, after_failure = failed & ~first, _after_failure(state, now, measures)
        exhausted = counts & (after_failure.stage > Stage.GRADIENT_RESTART.value)
        state = select(counts, after_failure, state)
        length = jnp.where(first | (x_norm == 0), 1, RESTART_LENGTH * x_norm)
        is_scaled = (state.stage == Stage.SCALED_RESTART.value) & (measures.gx_max > 0)

        def restarter(flow: Lanes, stepper_state: Any, running: Array) -> Any:
            wanted = (failed | first if self.at_start else failed) & running

            def restart(stepper_state: Any) -> Any:
                scale = length / g.length(now.point.g_norm)
                step = where(is_scaled, -RESTART_LENGTH * x * (g * x / measures.gx_max), -scale * g)
                return self.stepper.restart(stepper_state, Restart(point, step, scale, wanted), now.context)

            return flow.cases(stepper_state, (wanted, restart))

        return state, [(exhausted, Status.NO_PROGRESS)], restarter

    def at_precision_limit(self, state: RestartState) -> Array:
        return state.predicted_decrease <= state.rounding_level

    def explain(self, state: RestartState, ending: Ending) -> str | None:
        match ending.status:
            case Status.PRECISION_LIMIT:
                predicted, level = float(state.predicted_decrease), float(state.rounding_level)
                return (
                    f"the decrease still predicted, {predicted:.3g}, is below the rounding of f and "
                    f"x, {level:.3g}. The {ending.distance}.{precision_advice(ending, 'gtol')}"
                )
            case Status.NO_PROGRESS:
                return (
                    f"f does not fall as its gradient predicts. The {ending.distance}. Check that the gradient is "
                    "right (jax.test_util.check_grads), and that f is smooth and free of noise here."
                )
        return None


def _after_failure(state: RestartState, now: Pass, measures: Measures) -> RestartState:
    """It is the precision limit if both restarts predict no more than rounding."""
    f, g_norm, eps, predicted = now.point.f, now.point.g_norm, now.context.eps, state.predicted_decrease
    rounding = 100 * eps * (jnp.abs(f) + measures.gx_sum) + now.verdict.noise
    f_decreased, g_decreased = f < state.f_at_failure - rounding, g_norm < 0.1 * state.g_at_failure
    # Slopes still show a decrease that the values have lost, down to the rounding of x and g.
    slopes_show_decrease = (predicted > 100 * eps * measures.gx_sum + eps**2 * jnp.abs(f)) & (predicted <= rounding)
    f_is_mostly_offset = jnp.abs(jnp.abs(f) - measures.scales.f) <= 0.01 * measures.scales.f
    retry = slopes_show_decrease & f_is_mostly_offset & (state.stage == Stage.SCALED_RESTART.value)
    retry &= state.extra_restarts < MAX_EXTRA_RESTARTS
    stage = jnp.where(f_decreased | retry | g_decreased, Stage.SCALED_RESTART.value, state.stage + 1)
    return state._replace(
        f_at_failure=f,
        g_at_failure=jnp.where(f_decreased, g_norm, jnp.minimum(g_norm, state.g_at_failure)),
        predicted_decrease=jnp.full_like(predicted, jnp.inf),
        rounding_level=jnp.where((stage == Stage.GRADIENT_RESTART.value) & (predicted <= rounding), rounding, -1),
        stalled_iterations=jnp.zeros_like(state.stalled_iterations),
        stage=stage,
        extra_restarts=state.extra_restarts + retry.astype(jnp.int32),
    )
