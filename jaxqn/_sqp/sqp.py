"""Sequential quadratic programming on a limited-memory model, after Han (1977) and Powell (1978).

Fletcher's second-order correction (1982) answers the Maratos effect. The subproblem is long to compile, so only
`plan` solves it, and the other methods ask for that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, is_positive, matvec
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import select
from jaxqn._problems.constraints import with_active_set
from jaxqn._problems.point import Point
from jaxqn._sqp.subproblem import Penalty, Step, elastic_step
from jaxqn._status import Status, status_of
from jaxqn._steps.protocol import Context, Minimiser, Restart, Verdict
from jaxqn.curvature._diagonal_bfgs import DampedBFGS
from jaxqn.curvature._matrix import Operator

# So many steps in a row that change the merit only by its rounding are a failure.
MOST_IDLE = 30
# A step along the tangent of a circle bends this much if it is half as long as the radius.
MOST_BEND = 0.25
# Once a feasible point is known, a step that leaves a violation of this share of the terms counts as three idle ones.
ASTRAY = 0.01
# After each return to that point, the violation may grow by a smaller share of the linear terms.
CAUTION, MOST_RETURNS = 0.1, 3
SUFFICIENT = 1e-4
MAX_TRIALS = 20
REMEMBERED = 3  # iterates before the present one


class Merit(NamedTuple):
    """A trial is set against the worst of the last few iterates, as by Grippo, Lampariello and Lucidi (1986)."""

    mu: Array
    earlier: Array  # a row (f, v) for each of those iterates, less that of the present one

    def change(self, df: Array, dv: Array) -> Array:
        return df + dot(self.mu, dv)

    def moved(self, df: Array, dv: Array) -> "Merit":
        earlier = jnp.concatenate([jnp.zeros_like(self.earlier[:1]), self.earlier[:-1]])
        return self._replace(earlier=earlier - jnp.concatenate([df[None], dv])[None])

    def for_multipliers(self, multipliers: Array) -> "Merit":
        """Powell's weights (1978)."""
        size = abs(multipliers)
        return self._replace(mu=jnp.maximum(size, 0.5 * (self.mu + size)))

    @property
    def allowance(self) -> Array:
        return jnp.maximum(0, jnp.max(self.earlier[:, 0] + matvec(self.earlier[:, 1:], self.mu)))


class Backtrack(NamedTuple):
    step: Any = 0.0
    slope: Any = 0.0  # a bound on the slope of φ along the direction
    rounding: Any = 0.0  # of φ
    trials: Any = 0

    def accepts(self, change: Array) -> Array:
        return jnp.isfinite(change) & (change <= SUFFICIENT * self.step * self.slope + self.rounding)

    def shortened(self, change: Array) -> "Backtrack":
        """Go to the minimiser of the parabola, between a tenth and a half of the step."""
        linear = self.step * self.slope
        factor = jnp.where(jnp.isfinite(change), jnp.clip(-0.5 * linear / (change - linear), 0.1, 0.5), 0.1)
        return self._replace(step=jnp.nan_to_num(factor, nan=0.1) * self.step, trials=self.trials + 1)


class Phase:
    """What the trial is. Only the first two teach B, and only the first three have a search."""

    SEARCHING = 0
    CORRECTING = 1
    FOLLOWING = 2  # a step that the check of success has found
    RESTORING = 3  # a step back to the constraints, which needs no subproblem
    PERTURBING = 4  # a stationary violation may be a maximum, as at the centre of a circle
    RETURNING = 5  # to the best feasible point, to go on with more caution
    FAILED = 6  # there is none
    ENDED = 7  # nor will there be one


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
    f_beyond: Array  # a little below each of the last two singular points. A third crossing must be lower
    change: Any = 0.0  # of the merit, at the last trial without a correction
    returns: Any = 0.0
    changes_face: Any = False  # the step takes an entry to its bound
    was_perturbed: Any = False
    phase: Any = 0
    needs_plan: Any = False
    idle: Any = 0

    def is_in(self, *phases: int) -> Array:
        return jnp.isin(self.phase, jnp.array(phases, self.phase.dtype))

    def entering(self, phase: int, **changes: object) -> "SQPState":
        return self._replace(phase=jnp.full_like(self.phase, phase), **changes)


class SQP(Minimiser[SQPState]):
    space: Space
    memory: int
    learns_diagonal: bool
    max_trials: int | None = None
    is_uneven = True

    def start(self, blank: Point, guess: Operator | None) -> SQPState:
        d, c = blank.x.zeros_like(), jnp.zeros_like(blank.constraints.c)
        B, merit = DampedBFGS.empty(d, self.memory), Merit(c, jnp.zeros((REMEMBERED, 1 + c.size), c.dtype))
        B = B if guess is None else B.adopted(guess)
        return SQPState(B, d, d, d, d, c, c, Penalty(c), merit, Backtrack(), jnp.full(2, blank.f))

    def update(self, state: SQPState, point: Point, trial: Point, context: Context) -> Verdict:
        old, at, s = state, point.constraints, trial.x - point.x
        df, dv = trial.f - point.f, trial.constraints.violations - at.violations
        # Off the constraints f may fall faster than a fixed penalty rises. So a weight grows as its multiplier would.
        change = state.merit.change(df, dv) + dot(jnp.maximum(0, _pull(trial) - _pull(point)), jnp.maximum(0, dv))
        # The check has measured the Lagrangian, which means nothing far from the constraints.
        bend = jnp.max(jnp.where(at.lengths > 0, (dv - at.rounding(context.eps)) / at.lengths, 0))
        follows = state.is_in(Phase.FOLLOWING) & (bend <= MOST_BEND * (length := (s / at.units).norm()))
        change = jnp.where(follows, jnp.minimum(change, at.active.changes(point, trial)[0]), change)
        linear = CAUTION**state.returns * (abs(at.c) + at.lengths * length)
        change = jnp.where((state.returns > 0) & jnp.any((dv - at.tolerances > linear) & (linear > 0)), jnp.inf, change)
        accepted = state.search.accepts(change - state.merit.allowance) | state.is_in(Phase.PERTURBING, Phase.RETURNING)
        accepted = context.live & (context.first | (accepted & trial.is_finite))
        state = state._replace(change=jnp.where(state.is_in(Phase.CORRECTING), state.change, change))
        state = context.flow.cases(
            select(context.live, state, old),
            (context.live & ~accepted, lambda state: self._rejected(state, point, trial, context)),
            (accepted, lambda state: self._accepted(state, point, trial, context._replace(live=accepted))),
        )
        return state, accepted, status_of()

    def _accepted(self, state: SQPState, point: Point, trial: Point, context: Context) -> SQPState:
        has_searched, search = state.is_in(Phase.SEARCHING, Phase.CORRECTING) & ~context.first, state.search
        s, at, new = trial.x - point.x, point.constraints, trial.constraints
        Bs = where(state.is_in(Phase.CORRECTING), state.corrected_image, search.step * state.image)
        # A multiplier at its cap is only a price, and would stiffen B until no step could meet the constraints.
        # Their curvature then counts only as far as it explains a step that had to be cut.
        turn = at.change_to(new, state.multipliers)
        is_capped = jnp.any(abs(state.multipliers) * state.penalty.r >= 0.99 * state.penalty.nu)
        share = jnp.fmin(1, (1 / search.step - 1) * s.dot(Bs) / abs(s.dot(turn)))
        y = trial.g - point.g + jnp.where(is_capped, share, 1) * turn
        B = select(has_searched, state.B.after_search(search.trials > 0), state.B)
        units, is_given = new.units_of_curvature(trial.g, state.multipliers), context.first & (B.sigma > 0)
        B = select(is_given, B, B.rescaled(new.units / at.units, units))
        # An entry that a bound has held says nothing of the curvature on the face.
        B = B.learnt(s, where(abs(s) > 0, y, 0), Bs, context.live & has_searched, units, self.learns_diagonal)
        df, dv = trial.f - point.f, new.violations - at.violations
        is_idle = has_searched & (abs(state.merit.change(df, dv)) <= search.rounding)
        merit = select(has_searched, state.merit.moved(df, dv), state.merit)
        is_astray = context.best.is_feasible & jnp.any(new.violations > jnp.maximum(ASTRAY * new.terms, new.tolerances))
        idle = jnp.where(is_astray, state.idle + 3, jnp.where(is_idle, state.idle + 1, 0))
        state = state._replace(B=B, merit=merit, idle=idle)

        # Where the active gradients become dependent, steps shrink and multipliers grow without limit. That proves no
        # optimum, so look beyond that point.
        fall = abs(point.g * s).sum()
        crosses = (abs(s.dot(turn)) > 0.1 * fall) & (df < 0) & (trial.f < state.f_beyond[0])
        crosses &= trial.is_feasible & jnp.all(new.is_touched | (state.multipliers == 0))
        f_beyond = jnp.append(state.f_beyond[1:], trial.f - 100 * fall)
        crossing = _anew(state, trial, 10 * s, context)._replace(f_beyond=f_beyond)
        return select(crosses, crossing, _planning(state))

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
        return select(state.phase <= Phase.FOLLOWING, searched, _planning(state))

    def plan(self, state: SQPState, point: Point, accepted: Array, context: Context) -> tuple[SQPState, Point, Array]:
        plans, box, at = context.live & state.needs_plan, context.problem.box, point.constraints

        def planned(state: SQPState) -> SQPState:
            penalty, slope = state.penalty.at(point), at.slope(point.g)
            guess = jnp.where(slope > 0, slope, penalty.g_size) / jnp.maximum(1, point.x.max_norm())
            B = state.B._replace(sigma=jnp.where(state.B.sigma > 0, state.B.sigma, guess))
            state = state._replace(B=B, needs_plan=jnp.array(False))
            corrects = state.is_in(Phase.CORRECTING)
            c = jnp.where(corrects, state.corrected_c, at.c)
            step = elastic_step(B, point, c, state.multipliers, penalty, context._replace(live=plans))
            return select(corrects, _corrected(state, step, at.units, context), _searching(state, step, point, context))

        state = context.flow.cases(state, (plans, planned))
        # Only the subproblem can tell which constraints are active.
        known, unbalanced = (box, state.multipliers, accepted, context.limits.gtol), point.reduced_gradient
        point = context.flow.cases(point, (accepted, lambda point: with_active_set(point, *known)))
        point = select(state.is_in(Phase.PERTURBING), point._replace(reduced_gradient=unbalanced), point)
        # The check takes over at a feasible point. From any other, go back to the constraints with a fresh B.
        failed = context.live & state.is_in(Phase.FAILED)
        back = _normal_step(point, at.c, context)
        restoring = _unsearched(_cleared(state, point), Phase.RESTORING, back, context)
        ends = context.live & (state.is_in(Phase.ENDED) | (failed & point.is_feasible))
        is_infeasible = ends & state.penalty.is_at_ceiling & ~context.best.is_feasible
        is_infeasible &= context.best.constraints.violation > context.eps  # if not, they may be met in the limit
        status = status_of((is_infeasible, Status.INFEASIBLE), (ends, Status.NO_PROGRESS))
        return select(failed & ~point.is_feasible, restoring, state), point, status

    def restart(self, state: SQPState, restart: Restart, context: Context) -> SQPState:
        """The plan at x0 stands. A step of the check stops at the first constraint that it meets.

        It leaves a violation alone that may be noise, since a step to mend that would spoil the gradient.
        """
        point, at = restart.point, restart.point.constraints
        noise = jnp.maximum(at.aims(context.eps), at.rounding(context.eps))
        d = restart.step + _normal_step(point, jnp.where(at.violations <= noise, 0, at.c), context)
        rates = at.A.products(restart.step)
        room = jnp.min(jnp.where(~at.is_touched & (rates < 0), at.c / -rates, 1), initial=1)
        new = _unsearched(select(restart.forgets, _cleared(state, point), state), Phase.FOLLOWING, d, context)
        rounding = jnp.maximum(state.search.rounding, restart.noise + dot(abs(at.active.multipliers), noise))
        search = Backtrack(jnp.minimum(new.search.step, room), restart.slope, rounding, 0 * state.search.trials)
        return select(context.first & restart.forgets, state, new._replace(search=search))

    def propose(self, state: SQPState, point: Point, context: Context) -> Vector:
        d = where(state.is_in(Phase.CORRECTING), state.corrected, state.direction)
        is_back = state.is_in(Phase.RETURNING) & (state.search.step == 1)  # x + d may have lost its digits
        return where(is_back, context.best.x, context.problem.box.path(point.x, d, state.search.step))

    def predicted_decrease(self, state: SQPState) -> Array:
        is_due = (state.changes_face & state.is_in(Phase.SEARCHING)) | state.is_in(Phase.PERTURBING)
        return jnp.where(is_due, jnp.inf, -0.5 * state.search.slope)

    def hess_inv(self, state: SQPState) -> Operator:
        return state.B.inverse(self.space)


def _pull(point: Point) -> Array:
    """The size of the multiplier that each constraint would have alone."""
    at = point.constraints
    slopes = at.A.products(at.units * at.units * point.g)
    return jnp.where(at.lengths > 0, abs(slopes) / at.lengths / at.lengths, 0)


def _shortened(state: SQPState) -> SQPState:
    phase = jnp.where(state.is_in(Phase.CORRECTING), Phase.SEARCHING, state.phase)
    return state._replace(phase=phase, search=state.search.shortened(state.change))


def _corrected(state: SQPState, step: Step, units: Vector, context: Context) -> SQPState:
    is_near = ((step.d - state.direction) / units).norm() <= 0.5 * (state.direction / units).norm()
    is_near &= context.longest(step.d) >= 1
    return select(is_near, state._replace(corrected=step.d, corrected_image=step.Bd), _shortened(state))


def _searching(state: SQPState, step: Step, point: Point, context: Context) -> SQPState:
    at, penalty = point.constraints, step.penalty
    is_finite = jnp.isfinite(step.d.sum() + jnp.sum(step.multipliers))
    d, multipliers = where(is_finite, step.d, 0), jnp.where(is_finite, step.multipliers, 0)
    weights, dv = state.merit.for_multipliers(multipliers), at.violations_of(at.c + at.A.products(d)) - at.violations
    # Near a solution the linear model's change is rounding, but it is at most −dᵀBd/2 by the choice of μ.
    slope = jnp.minimum(weights.change(point.g.dot(d), dv), -0.5 * d.dot(step.Bd))
    rounding = 10 * context.eps * abs(point.f) + dot(weights.mu, at.rounding(context.eps))
    search = Backtrack(jnp.minimum(1, context.longest(d)), slope, rounding, jnp.zeros_like(state.search.trials))
    state = state._replace(direction=d, image=step.Bd, multipliers=multipliers, penalty=penalty, merit=weights)
    reach = context.problem.box.breakpoints(point.x, d)
    state = state._replace(search=search, changes_face=((reach > 0) & (reach <= 1)).max())

    is_stationary = -penalty.total(dv) < max(1e-6, 100 * context.eps) * penalty.total(at.violations)
    is_stationary &= penalty.is_at_ceiling & ~point.is_feasible
    failed = is_stationary | ~is_positive(-slope) | (state.idle >= MOST_IDLE)
    # No step has shown whether the multipliers at x0 would grow. If they are large, come to it from nearby.
    is_unproven = context.first & point.is_feasible
    is_unproven &= jnp.max(abs(multipliers) * at.A.lengths()) > context.eps**-0.25 * point.g_norm
    state = select(failed, _failing(state, point, context, is_stationary), state)
    return select(is_unproven, _unsearched(state, Phase.PERTURBING, _shift(point, context), context), state)


def _failing(state: SQPState, point: Point, context: Context, is_stationary: Array | bool = False) -> SQPState:
    """If a fresh B has failed off the constraints, a restart is no help."""
    is_stuck = ~point.is_feasible & (is_stationary | (state.B.count == 0) | (state.idle >= MOST_IDLE))
    returns = context.best.is_feasible
    anew = _anew(state, point, where(returns, context.best.x - point.x, _shift(point, context)), context)
    anew = anew._replace(returns=state.returns + returns, was_perturbed=state.was_perturbed | ~returns)
    anew = select(returns, anew.entering(Phase.RETURNING), anew)
    ends = jnp.where(returns, state.returns >= MOST_RETURNS, state.was_perturbed)
    return select(is_stuck, select(ends, state.entering(Phase.ENDED), anew), state.entering(Phase.FAILED))


def _anew(state: SQPState, point: Point, direction: Vector, context: Context) -> SQPState:
    """A step that is accepted as it is, and from whose end all is learnt again."""
    penalty, merit, multipliers = jax.tree.map(jnp.zeros_like, (state.penalty, state.merit, state.multipliers))
    state = _cleared(state, point)._replace(penalty=penalty, merit=merit, multipliers=multipliers)
    return _unsearched(state, Phase.PERTURBING, direction, context)


def _shift(point: Point, context: Context) -> Vector:
    shift = 0.01 * (abs(point.x) + point.constraints.units) * point.x.random(jnp.int32(0))
    return context.problem.box.unblocked(point.x, shift, -shift)


def _planning(state: SQPState) -> SQPState:
    return state.entering(Phase.SEARCHING, needs_plan=jnp.array(True))


def _cleared(state: SQPState, point: Point) -> SQPState:
    merit = state.merit._replace(mu=abs(point.constraints.active.multipliers))
    return state._replace(B=state.B.cleared(point.constraints.units), merit=merit, idle=jnp.zeros_like(state.idle))


def _normal_step(point: Point, c: Array, context: Context) -> Vector:
    """The shortest step to the active constraints, unless that is longer than x."""
    at = point.constraints
    step = -at.active.normal(at.A, c)
    return where((step / at.units).max_norm() <= context.scales.size(point.x), step, 0)


def _unsearched(state: SQPState, phase: int, direction: Vector, context: Context) -> SQPState:
    """One trial, with a plan after it. To be accepted on its merit, it must really gain."""
    rounding, step = state.search.rounding, jnp.minimum(1, context.longest(direction))
    search = Backtrack(step, -2 * rounding / SUFFICIENT, rounding, state.search.trials)
    forgetful = state.merit._replace(earlier=jnp.zeros_like(state.merit.earlier))
    return state.entering(phase, direction=direction, search=search, merit=forgetful)
