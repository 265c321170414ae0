"""Sequential quadratic programming on a limited-memory model, after Han (1977) and Powell (1978).

Fletcher's second-order correction (1982) answers the Maratos effect. The subproblem is long to compile, so only
`plan` solves it, and the other methods ask for that.
"""

import dataclasses
import enum
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, is_positive
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Lanes, select
from jaxqn._problems.linearisation import Linearisation
from jaxqn._problems.point import Point
from jaxqn._sqp.elastic import MAX_TRIALS, SUFFICIENT, Backtrack, Merit, Price, Step, elastic_step
from jaxqn._steps.protocol import Context, LagrangianModel, Restart, Restartable, StepStatus, Verdict
from jaxqn.curvature._diagonal_bfgs import DampedBFGS
from jaxqn.curvature._matrix import Operator

SQPPoint = Point[Linearisation]

# So many steps in a row that change the merit only by its rounding are a failure.
MOST_IDLE = 30


class Phase(enum.IntEnum):
    """What the trial is. The last three have no search, and teach B nothing."""

    SEARCHING = 0
    CORRECTING = 1
    RESTARTING = 2  # a step back to the constraints, which needs no subproblem
    PERTURBING = 3  # a stationary violation may be a maximum, as at the centre of a circle
    RETURNING = 4  # to the least infeasible iterate, to end there


class SQPState(Record):
    B: DampedBFGS
    direction: Vector
    image: Vector  # B · direction
    corrected: Vector
    corrected_image: Vector
    corrected_c: Array  # c(x + d) − Ad
    multipliers: Array  # of the last subproblem
    price: Price
    merit: Merit
    search: Backtrack
    change: Array  # of the merit, at the last trial without a correction
    best: Vector  # the latest of the least infeasible iterates
    least: Array  # its violation, or 0 if it is feasible
    was_perturbed: Array
    phase: Array
    needs_plan: Array
    idle: Array

    def is_in(self, *phases: Phase) -> Array:
        return jnp.isin(self.phase, jnp.array(phases, self.phase.dtype))

    def entering(self, phase: Phase, **changes: object) -> "SQPState":
        return self._replace(phase=jnp.full_like(self.phase, phase.value), **changes)


@dataclasses.dataclass(frozen=True)
class SQP(Restartable[SQPState, Linearisation]):
    model: LagrangianModel
    max_trials: int | None = None
    is_uneven: ClassVar[bool] = True

    def start(self, blank: SQPPoint, capped: bool, guess: Operator | None) -> SQPState:
        x, t = blank.x, blank.detail.c.size
        B = DampedBFGS.empty(x, self.model.options.memory)
        step, slope, rounding, change, least = (jnp.full((), value, x.dtype) for value in (0, 0, 0, 0, jnp.inf))
        trials, phase, idle, needs_plan, was_perturbed = (
            jnp.zeros((), dtype) for dtype in [jnp.int32] * 3 + [bool] * 2
        )
        direction, image, corrected, corrected_image, best = (x.zeros_like() for _ in range(5))
        corrected_c, multipliers = (jnp.zeros(t, x.dtype) for _ in range(2))
        return SQPState(
            B if guess is None else B.adopted(guess), direction, image, corrected, corrected_image, corrected_c,
            multipliers, Price.start(t, x.dtype), Merit.start(t, x.dtype), Backtrack(step, slope, rounding, trials),
            change, best, least, was_perturbed, phase, needs_plan, idle,
        )  # fmt: skip

    def judge(self, state: SQPState, point: SQPPoint, trial: SQPPoint, context: Context) -> tuple[SQPState, Verdict]:
        s = trial.x - point.x
        curvature = _gradient_change(state, point, trial).dot(s) + 0 * jnp.sum(trial.detail.c)
        dv = trial.detail.violations - point.detail.violations
        # Off the constraints f may fall faster than a fixed penalty rises. So a weight grows as its multiplier would.
        strayed = dot(jnp.maximum(0, _pull(trial) - _pull(point)), jnp.maximum(0, dv))
        change = state.merit.change(trial.f - point.f, dv) + strayed
        accepted = state.search.accepts(change - state.merit.allowance)
        accepted |= state.is_in(Phase.PERTURBING, Phase.RETURNING)
        accepted &= jnp.isfinite(trial.f) & jnp.isfinite(curvature)
        state = state._replace(change=jnp.where(state.is_in(Phase.CORRECTING), state.change, change))
        return state, Verdict(accepted | context.first, point.reduced.g.dot(s), curvature, state.search.rounding)

    def advance(self, state: SQPState, point: SQPPoint, trial: SQPPoint, context: Context) -> tuple[SQPState, Array]:
        has_searched, search = state.is_in(Phase.SEARCHING, Phase.CORRECTING) & ~context.first, state.search
        s, y = trial.x - point.x, _gradient_change(state, point, trial)
        Bs = where(state.is_in(Phase.CORRECTING), state.corrected_image, search.step * state.image)
        B = select(has_searched, state.B.after_search(search.trials > 0), state.B)
        # An entry that a bound has held says nothing of the curvature on the face.
        y = where(s.map(jnp.not_equal, 0), y, 0)
        B = B.learnt(s, y, Bs, context.live & has_searched, self.model.learns_units)
        df, dv = trial.f - point.f, trial.detail.violations - point.detail.violations
        is_idle = has_searched & (jnp.abs(state.merit.change(df, dv)) <= search.rounding)
        state = state._replace(
            B=B,
            merit=select(has_searched, state.merit.moved(df, dv), state.merit),
            idle=jnp.where(is_idle, state.idle + 1, 0),
        )
        return _ending_or_planning(state, context.is_feasible(trial))

    def retreat(self, state: SQPState, point: SQPPoint, trial: SQPPoint, context: Context) -> tuple[SQPState, Array]:
        at, search = point.detail, state.search
        As = at.A.products(trial.x - point.x)
        # The correction takes the constraints' curvature away, at the cost in f that the multipliers tell.
        df = trial.f - point.f + dot(state.multipliers, trial.detail.c - at.c - As)
        if_straight = state.merit.change(df, at.violations_of(at.c + As) - at.violations)
        corrects = state.is_in(Phase.SEARCHING) & (search.trials == 0) & (search.step == 1)
        corrects &= search.accepts(if_straight - state.merit.allowance) & jnp.isfinite(state.change)
        correcting = state.entering(Phase.CORRECTING, corrected_c=trial.detail.c - As, needs_plan=jnp.array(True))
        searching = select(corrects, correcting, _shortened(state))

        failed = searching.search.trials >= (self.max_trials or MAX_TRIALS)
        searched = select(failed, _failing(state, point, context), (searching, jnp.int32(StepStatus.OK)))
        planning = _ending_or_planning(state, context.is_feasible(point))
        return select(state.is_in(Phase.SEARCHING, Phase.CORRECTING), searched, planning)

    def plan(self, state: SQPState, point: SQPPoint, context: Context, flow: Lanes) -> tuple[SQPState, Array]:
        context = context._replace(live=context.live & state.needs_plan)

        def planned(carry: tuple[SQPState, Array]) -> tuple[SQPState, Array]:
            state, price = carry[0], carry[0].price.at(point)
            guess = jnp.where(point.g_norm > 0, point.g_norm, price.g_size) / jnp.maximum(1, point.x.max_norm())
            B = state.B._replace(sigma=jnp.where(state.B.sigma > 0, state.B.sigma, guess))
            violation = jnp.where(context.is_feasible(point), 0, point.detail.violation)
            best, least = select(violation <= state.least, (point.x, violation), (state.best, state.least))
            state = state._replace(B=B, best=best, least=least, needs_plan=jnp.array(False))
            corrects = state.is_in(Phase.CORRECTING)
            c = jnp.where(corrects, state.corrected_c, point.detail.c)
            step = elastic_step(B, point, c, state.multipliers, price, context)
            return select(
                corrects, (_corrected(state, step, context), carry[1]), _searching(state, step, point, context)
            )

        return flow.cases((state, jnp.int32(StepStatus.OK)), (context.live, planned))

    def multipliers(self, state: SQPState) -> Array:
        return state.multipliers

    def restart(self, state: SQPState, restart: Restart, context: Context) -> SQPState:
        """B is forgotten only if it has failed. The plan at x0 stands."""
        at = restart.point.detail
        normal = -at.face.normal(at.A, at.c)
        normal = where(normal.max_norm() <= context.scales.size(restart.point.x), normal, 0)
        restarting = _unsearched(state, Phase.RESTARTING, normal, context)
        merit = restarting.merit._replace(mu=jnp.abs(at.face.multipliers))
        cleared = restarting._replace(B=state.B.cleared(), merit=merit, idle=jnp.zeros_like(state.idle))
        restarting = select(jnp.asarray(restart.follows_failure), cleared, restarting)
        return select(context.first, state, restarting)

    def propose(self, state: SQPState, point: SQPPoint, context: Context) -> Vector:
        d = where(state.is_in(Phase.CORRECTING), state.corrected, state.direction)
        return context.problem.term.path(point.x, d, state.search.step)

    def units(self, state: SQPState, like: Vector) -> Vector:
        return state.B.diagonal.map(jnp.sqrt)

    def hess_inv(self, state: SQPState) -> Operator:
        return state.B.inverse(self.model.space)


def _gradient_change(state: SQPState, point: SQPPoint, trial: SQPPoint) -> Vector:
    return trial.g - point.g + point.detail.change_to(trial.detail, state.multipliers)


def _pull(point: SQPPoint) -> Array:
    """The size of the multiplier that each constraint would have alone."""
    at = point.detail
    return jnp.where(at.lengths > 0, jnp.abs(at.A.products(point.g)) / at.lengths / at.lengths, 0)


def _shortened(state: SQPState) -> SQPState:
    return state.entering(Phase.SEARCHING, search=state.search.shortened(state.change))


def _corrected(state: SQPState, step: Step, context: Context) -> SQPState:
    is_near = (step.d - state.direction).norm() <= 0.5 * state.direction.norm()
    if context.max_step is not None:
        is_near &= step.d.max_norm() <= context.max_step
    return select(is_near, state._replace(corrected=step.d, corrected_image=step.Bd), _shortened(state))


def _searching(state: SQPState, step: Step, point: SQPPoint, context: Context) -> tuple[SQPState, Array]:
    at, price = point.detail, step.price
    is_finite = jnp.isfinite(step.d.sum() + jnp.sum(step.multipliers))
    d, multipliers = where(is_finite, step.d, 0), jnp.where(is_finite, step.multipliers, 0)
    weights, dv = state.merit.for_multipliers(multipliers), at.violations_of(at.c + at.A.products(d)) - at.violations
    # Near a solution the linear model's change is rounding, but it is at most −dᵀBd/2 by the choice of μ.
    slope = jnp.minimum(weights.change(point.g.dot(d), dv), -0.5 * d.dot(step.Bd))
    rounding = 10 * context.eps * jnp.abs(point.f) + dot(weights.mu, at.rounding(context.eps))
    search = Backtrack(_first_step(d, context), slope, rounding, jnp.zeros_like(state.search.trials))
    state = state._replace(
        direction=d, image=step.Bd, multipliers=multipliers, price=price, merit=weights, search=search
    )

    is_stationary = price.is_at_ceiling & (-price.total(dv) < max(1e-6, 100 * context.eps) * price.total(at.violations))
    is_stationary &= ~context.is_feasible(point)
    failed = is_stationary | ~is_positive(-slope) | (state.idle >= MOST_IDLE)
    return select(failed, _failing(state, point, context, is_stationary), (state, jnp.int32(StepStatus.OK)))


def _failing(
    state: SQPState, point: SQPPoint, context: Context, is_stationary: Array | bool = False
) -> tuple[SQPState, Array]:
    """The recovery measures a feasible point, and restarts from another. Neither helps if a fresh B has failed."""
    x = point.x
    is_stuck = ~context.is_feasible(point) & (is_stationary | (state.B.count == 0) | (state.idle >= MOST_IDLE))
    pattern = context.problem.term.inward(x, 0.01 * (abs(x) + 1) * x.scrambled(jnp.int32(0)))
    perturbing = _unsearched(state, Phase.PERTURBING, pattern, context)._replace(
        B=state.B.cleared(),
        price=state.price._replace(rises=jnp.zeros_like(state.price.rises)),
        merit=Merit.start(state.multipliers.size, x.dtype),
        multipliers=jnp.zeros_like(state.multipliers),
        was_perturbed=jnp.array(True),
    )
    returning = _unsearched(state, Phase.RETURNING, state.best - x, context)
    stuck = select(state.was_perturbed, returning, perturbing), jnp.int32(StepStatus.OK)
    return select(is_stuck, stuck, (state, jnp.int32(StepStatus.FAILED)))


def _ending_or_planning(state: SQPState, is_feasible: Array) -> tuple[SQPState, Array]:
    ends = state.is_in(Phase.RETURNING)
    cause = jnp.where(state.price.is_at_ceiling, StepStatus.INFEASIBLE.value, StepStatus.STALLED.value)
    status = jnp.where(ends & ~is_feasible, cause, StepStatus.OK.value).astype(jnp.int32)
    return state.entering(Phase.SEARCHING, needs_plan=status == StepStatus.OK.value), status


def _unsearched(state: SQPState, phase: Phase, direction: Vector, context: Context) -> SQPState:
    """One trial, with a plan after it. To be accepted on its merit, it must really gain."""
    rounding = state.search.rounding
    search = Backtrack(_first_step(direction, context), -2 * rounding / SUFFICIENT, rounding, state.search.trials)
    forgetful = state.merit._replace(earlier=jnp.zeros_like(state.merit.earlier))
    return state.entering(phase, direction=direction, search=search, merit=forgetful)


def _first_step(d: Vector, context: Context) -> Array:
    return jnp.ones((), d.dtype) if context.max_step is None else jnp.minimum(1, context.max_step / d.max_norm())
