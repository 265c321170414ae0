"""Sequential quadratic programming on a limited-memory model, after Han (1977) and Powell (1978).

Fletcher's second-order correction (1982) answers the Maratos effect. The subproblem is long to compile, so only
`plan` solves it, and the other methods ask for that.
"""

import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, is_positive, matvec
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import select
from jaxqn._problems.point import Point, with_active_set
from jaxqn._sqp.subproblem import Penalty, Step, elastic_step
from jaxqn._status import Status, status_of
from jaxqn._steps.protocol import Context, Minimiser, Restart, Verdict
from jaxqn.curvature._diagonal_bfgs import DampedBFGS
from jaxqn.curvature._matrix import Operator

# So many steps in a row that change the merit only by its rounding are a failure.
MOST_IDLE = 30
# A step along the tangent of a circle bends this much if it is half as long as the radius.
MOST_BEND = 0.25
SUFFICIENT = 1e-4
MAX_TRIALS = 20
REMEMBERED = 3  # iterates before the present one


class Merit(NamedTuple):
    """A trial is set against the worst of the last few iterates, as by Grippo, Lampariello and Lucidi (1986)."""

    mu: Array
    earlier: Array  # a row (f, v) for each of those iterates, less that of the present one

    @staticmethod
    def start(count: int, dtype: Any) -> "Merit":
        return Merit(jnp.zeros(count, dtype), jnp.zeros((REMEMBERED, 1 + count), dtype))

    def change(self, df: Array, dv: Array) -> Array:
        return df + dot(self.mu, dv)

    def moved(self, df: Array, dv: Array) -> "Merit":
        earlier = jnp.concatenate([jnp.zeros_like(self.earlier[:1]), self.earlier[:-1]])
        return self._replace(earlier=earlier - jnp.concatenate([df[None], dv])[None, :])

    def for_multipliers(self, multipliers: Array) -> "Merit":
        """Powell's weights (1978)."""
        size = jnp.abs(multipliers)
        return self._replace(mu=jnp.maximum(size, 0.5 * (self.mu + size)))

    @property
    def allowance(self) -> Array:
        return jnp.maximum(0, jnp.max(self.earlier[:, 0] + matvec(self.earlier[:, 1:], self.mu)))


class Backtrack(NamedTuple):
    step: Array
    slope: Array  # a bound on the slope of φ along the direction
    rounding: Array  # of φ
    trials: Array

    def accepts(self, change: Array) -> Array:
        return jnp.isfinite(change) & (change <= SUFFICIENT * self.step * self.slope + self.rounding)

    def shortened(self, change: Array) -> "Backtrack":
        """Go to the minimiser of the parabola, between a tenth and a half of the step."""
        linear = self.step * self.slope
        factor = jnp.where(jnp.isfinite(change), jnp.clip(-0.5 * linear / (change - linear), 0.1, 0.5), 0.1)
        return self._replace(step=jnp.nan_to_num(factor, nan=0.1) * self.step, trials=self.trials + 1)


class Phase(enum.IntEnum):
    """What the trial is. Only the first two teach B, and only the first three have a search."""

    SEARCHING = 0
    CORRECTING = 1
    FOLLOWING = 2  # a step that the check of success has found
    RESTORING = 3  # a step back to the constraints, which needs no subproblem
    PERTURBING = 4  # a stationary violation may be a maximum, as at the centre of a circle
    RETURNING = 5  # to the least infeasible iterate, to end there
    FAILED = 6  # there is none


class SQPState(Record):
    B: DampedBFGS
    direction: Vector
    image: Vector  # B · direction
    corrected: Vector
    corrected_image: Vector
    corrected_c: Array  # c(x + d) − Ad
    multipliers: Array  # of the last subproblem
    penalty: Penalty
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
class SQP(Minimiser[SQPState]):
    space: Space
    memory: int
    learns_diagonal: bool
    max_trials: int | None = None
    is_uneven: ClassVar[bool] = True

    def start(self, blank: Point, guess: Operator | None) -> SQPState:
        x, t = blank.x, blank.constraints.c.size
        B = DampedBFGS.empty(x, self.memory)
        step, slope, rounding, change, least = (jnp.full((), value, x.dtype) for value in (0, 0, 0, 0, jnp.inf))
        trials, phase, idle = (jnp.zeros((), jnp.int32) for _ in range(3))
        needs_plan, was_perturbed = jnp.array(False), jnp.array(False)
        direction, image, corrected, corrected_image, best = (x.zeros_like() for _ in range(5))
        corrected_c, multipliers = (jnp.zeros(t, x.dtype) for _ in range(2))
        return SQPState(
            B if guess is None else B.adopted(guess), direction, image, corrected, corrected_image, corrected_c,
            multipliers, Penalty.start(t, x.dtype), Merit.start(t, x.dtype), Backtrack(step, slope, rounding, trials),
            change, best, least, was_perturbed, phase, needs_plan, idle,
        )  # fmt: skip

    def update(self, state: SQPState, point: Point, trial: Point, context: Context) -> Verdict:
        old, at, s = state, point.constraints, trial.x - point.x
        df, dv = trial.f - point.f, trial.constraints.violations - at.violations
        # Off the constraints f may fall faster than a fixed penalty rises. So a weight grows as its multiplier would.
        change = state.merit.change(df, dv) + dot(jnp.maximum(0, _pull(trial) - _pull(point)), jnp.maximum(0, dv))
        # The check has measured the Lagrangian, which means nothing far from the constraints.
        bend = jnp.max(jnp.where(at.lengths > 0, (dv - at.rounding(context.eps)) / at.lengths, 0))
        follows = state.is_in(Phase.FOLLOWING) & (bend <= MOST_BEND * s.norm())
        change = jnp.where(follows, jnp.minimum(change, at.active.changes(point, trial)[0]), change)
        accepted = state.search.accepts(change - state.merit.allowance) | state.is_in(Phase.PERTURBING, Phase.RETURNING)
        accepted = context.live & (context.first | (accepted & trial.is_finite))
        state = state._replace(change=jnp.where(state.is_in(Phase.CORRECTING), state.change, change))
        state = context.flow.cases(
            select(context.live, state, old),
            (context.live & ~accepted, lambda state: self._rejected(state, point, trial, context)),
            (accepted, lambda state: self._accepted(state, point, trial, context._replace(live=accepted))),
        )
        ends = context.live & old.is_in(Phase.RETURNING) & ~jnp.where(accepted, trial.is_feasible, point.is_feasible)
        status = status_of((ends & state.penalty.is_at_ceiling, Status.INFEASIBLE), (ends, Status.NO_PROGRESS))
        return state._replace(needs_plan=state.needs_plan & ~ends), accepted, status

    def _accepted(self, state: SQPState, point: Point, trial: Point, context: Context) -> SQPState:
        has_searched, search = state.is_in(Phase.SEARCHING, Phase.CORRECTING) & ~context.first, state.search
        s, y = trial.x - point.x, trial.g - point.g + point.constraints.change_to(trial.constraints, state.multipliers)
        Bs = where(state.is_in(Phase.CORRECTING), state.corrected_image, search.step * state.image)
        B = select(has_searched, state.B.after_search(search.trials > 0), state.B)
        # An entry that a bound has held says nothing of the curvature on the face.
        B = B.learnt(s, where(abs(s) > 0, y, 0), Bs, context.live & has_searched, self.learns_diagonal)
        df, dv = trial.f - point.f, trial.constraints.violations - point.constraints.violations
        is_idle = has_searched & (jnp.abs(state.merit.change(df, dv)) <= search.rounding)
        merit = select(has_searched, state.merit.moved(df, dv), state.merit)
        return _planning(state._replace(B=B, merit=merit, idle=jnp.where(is_idle, state.idle + 1, 0)))

    def _rejected(self, state: SQPState, point: Point, trial: Point, context: Context) -> SQPState:
        at, search = point.constraints, state.search
        As = at.A.products(trial.x - point.x)
        # The correction takes the constraints' curvature away, at the cost in f that the multipliers tell.
        df = trial.f - point.f + dot(state.multipliers, trial.constraints.c - at.c - As)
        if_straight = state.merit.change(df, at.violations_of(at.c + As) - at.violations)
        corrects = state.is_in(Phase.SEARCHING) & (search.trials == 0) & (search.step == 1)
        corrects &= search.accepts(if_straight - state.merit.allowance) & jnp.isfinite(state.change)
        correcting = state.entering(Phase.CORRECTING, corrected_c=trial.constraints.c - As, needs_plan=jnp.array(True))
        searching = select(corrects, correcting, _shortened(state))
        failed = searching.search.trials >= (self.max_trials or MAX_TRIALS)
        searched = select(failed, _failing(state, point, context), searching)
        return select(state.phase <= Phase.FOLLOWING.value, searched, _planning(state))

    def plan(self, state: SQPState, point: Point, accepted: Array, context: Context) -> tuple[SQPState, Point, Array]:
        plans, box, has_gtol = context.live & state.needs_plan, context.problem.box, context.limits.gtol is not None

        def planned(state: SQPState) -> SQPState:
            penalty = state.penalty.at(point)
            guess = jnp.where(point.g_norm > 0, point.g_norm, penalty.g_size) / jnp.maximum(1, point.x.max_norm())
            B = state.B._replace(sigma=jnp.where(state.B.sigma > 0, state.B.sigma, guess))
            violation = jnp.where(point.is_feasible, 0, point.constraints.violation)
            best, least = select(violation <= state.least, (point.x, violation), (state.best, state.least))
            state = state._replace(B=B, best=best, least=least, needs_plan=jnp.array(False))
            corrects = state.is_in(Phase.CORRECTING)
            c = jnp.where(corrects, state.corrected_c, point.constraints.c)
            step = elastic_step(B, point, c, state.multipliers, penalty, context._replace(live=plans))
            return select(corrects, _corrected(state, step, context), _searching(state, step, point, context))

        state = context.flow.cases(state, (plans, planned))
        # Only the subproblem can tell which constraints are active.
        known = box, state.multipliers, accepted, has_gtol
        point = context.flow.cases(point, (accepted, lambda point: with_active_set(point, *known)))
        # The check takes over at a feasible point. From any other, go back to the constraints with a fresh B.
        failed = context.live & state.is_in(Phase.FAILED)
        restoring = _unsearched(_cleared(state, point), Phase.RESTORING, _normal_step(point, context), context)
        status = status_of((failed & point.is_feasible, Status.NO_PROGRESS))
        return select(failed & ~point.is_feasible, restoring, state), point, status

    def restart(self, state: SQPState, restart: Restart, context: Context) -> SQPState:
        """The plan at x0 stands. A step of the check stops at the first constraint that it meets."""
        point, at = restart.point, restart.point.constraints
        d, rates = restart.step + _normal_step(point, context), at.A.products(restart.step)
        room = jnp.min(jnp.where(~at.is_touched & (rates < 0), at.c / -rates, 1), initial=1)
        new = _unsearched(select(restart.forgets, _cleared(state, point), state), Phase.FOLLOWING, d, context)
        rounding = jnp.maximum(state.search.rounding, restart.noise)
        search = Backtrack(jnp.minimum(new.search.step, room), restart.slope, rounding, 0 * state.search.trials)
        return select(context.first & restart.forgets, state, new._replace(search=search))

    def propose(self, state: SQPState, point: Point, context: Context) -> Vector:
        d = where(state.is_in(Phase.CORRECTING), state.corrected, state.direction)
        return context.problem.box.path(point.x, d, state.search.step)

    def predicted_decrease(self, state: SQPState) -> Array:
        return -0.5 * state.search.slope

    def hess_inv(self, state: SQPState) -> Operator:
        return state.B.inverse(self.space)


def _pull(point: Point) -> Array:
    """The size of the multiplier that each constraint would have alone."""
    at = point.constraints
    return jnp.where(at.lengths > 0, jnp.abs(at.A.products(point.g)) / at.lengths / at.lengths, 0)


def _shortened(state: SQPState) -> SQPState:
    phase = jnp.where(state.is_in(Phase.CORRECTING), Phase.SEARCHING.value, state.phase)
    return state._replace(phase=phase, search=state.search.shortened(state.change))


def _corrected(state: SQPState, step: Step, context: Context) -> SQPState:
    is_near = ((step.d - state.direction).norm() <= 0.5 * state.direction.norm()) & (context.longest(step.d) >= 1)
    return select(is_near, state._replace(corrected=step.d, corrected_image=step.Bd), _shortened(state))


def _searching(state: SQPState, step: Step, point: Point, context: Context) -> SQPState:
    at, penalty = point.constraints, step.penalty
    is_finite = jnp.isfinite(step.d.sum() + jnp.sum(step.multipliers))
    d, multipliers = where(is_finite, step.d, 0), jnp.where(is_finite, step.multipliers, 0)
    weights, dv = state.merit.for_multipliers(multipliers), at.violations_of(at.c + at.A.products(d)) - at.violations
    # Near a solution the linear model's change is rounding, but it is at most −dᵀBd/2 by the choice of μ.
    slope = jnp.minimum(weights.change(point.g.dot(d), dv), -0.5 * d.dot(step.Bd))
    rounding = 10 * context.eps * jnp.abs(point.f) + dot(weights.mu, at.rounding(context.eps))
    search = Backtrack(jnp.minimum(1, context.longest(d)), slope, rounding, jnp.zeros_like(state.search.trials))
    state = state._replace(direction=d, image=step.Bd, multipliers=multipliers, penalty=penalty, merit=weights)
    state = state._replace(search=search)

    is_stationary = -penalty.total(dv) < max(1e-6, 100 * context.eps) * penalty.total(at.violations)
    is_stationary &= penalty.is_at_ceiling & ~point.is_feasible
    failed = is_stationary | ~is_positive(-slope) | (state.idle >= MOST_IDLE)
    return select(failed, _failing(state, point, context, is_stationary), state)


def _failing(state: SQPState, point: Point, context: Context, is_stationary: Array | bool = False) -> SQPState:
    """If a fresh B has failed off the constraints, a restart is no help."""
    x = point.x
    is_stuck = ~point.is_feasible & (is_stationary | (state.B.count == 0) | (state.idle >= MOST_IDLE))
    shift = 0.01 * (abs(x) + 1) * x.random(jnp.int32(0))
    shift = context.problem.box.unblocked(x, shift, -shift)
    perturbing = _unsearched(state, Phase.PERTURBING, shift, context)._replace(
        B=state.B.cleared(),
        penalty=state.penalty._replace(rises=jnp.zeros_like(state.penalty.rises)),
        merit=Merit.start(state.multipliers.size, x.dtype),
        multipliers=jnp.zeros_like(state.multipliers),
        was_perturbed=jnp.array(True),
    )
    returning = _unsearched(state, Phase.RETURNING, state.best - x, context)
    return select(is_stuck, select(state.was_perturbed, returning, perturbing), state.entering(Phase.FAILED))


def _planning(state: SQPState) -> SQPState:
    return state.entering(Phase.SEARCHING, needs_plan=jnp.array(True))


def _cleared(state: SQPState, point: Point) -> SQPState:
    merit = state.merit._replace(mu=jnp.abs(point.constraints.active.multipliers))
    return state._replace(B=state.B.cleared(), merit=merit, idle=jnp.zeros_like(state.idle))


def _normal_step(point: Point, context: Context) -> Vector:
    """The shortest step to the active constraints, unless that is longer than x."""
    at = point.constraints
    step = -at.active.normal(at.A, at.c)
    return where(step.max_norm() <= context.scales.size(point.x), step, 0)


def _unsearched(state: SQPState, phase: Phase, direction: Vector, context: Context) -> SQPState:
    """One trial, with a plan after it. To be accepted on its merit, it must really gain."""
    rounding, step = state.search.rounding, jnp.minimum(1, context.longest(direction))
    search = Backtrack(step, -2 * rounding / SUFFICIENT, rounding, state.search.trials)
    forgetful = state.merit._replace(earlier=jnp.zeros_like(state.merit.earlier))
    return state.entering(phase, direction=direction, search=search, merit=forgetful)
