"""Sequential quadratic programming on the compact form, after Han (1977) and Powell (1978).

The step is (3.17) to (3.20) of Byrd, Nocedal and Schnabel, with B a model of the Lagrangian's
Hessian. Fletcher's second-order correction (1982) answers the Maratos effect.
"""

import dataclasses
import enum

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.small import is_positive, matmul, matvec, padded
from jaxqn._algebra.vector import Vector, where
from jaxqn._flow.lanes import select
from jaxqn._problems.constraints import Linearisation
from jaxqn._problems.point import Point
from jaxqn._searches import merit
from jaxqn._searches.merit import Backtrack
from jaxqn._steps.model import LagrangianModel
from jaxqn._steps.protocol import Context, Restart, Restartable, StepStatus, Verdict
from jaxqn._steps.restoration import FIRST_DAMPING, Restoration
from jaxqn.curvature._bfgs import BFGSOperator
from jaxqn.curvature._damping import powell_damping
from jaxqn.curvature._guess import diagonal_of, same_kind
from jaxqn.curvature._inverse_bfgs import InverseBFGSOperator
from jaxqn.curvature._operator import Operator

SQPPoint = Point[Linearisation]

# An SQP step that can remove less than this share of the violation, or has to be cut to less than
# this share of its length, is no way to feasibility.
LEAST_REPAIR, LEAST_STEP = 1e-4, 1e-6


class Phase(enum.IntEnum):
    SEARCHING = 0
    CORRECTING = 1
    RESTORING = 2
    PERTURBING = 3


class SQPState(Record):
    """The trial is x + α·direction + offset."""

    B: BFGSOperator
    direction: Vector
    offset: Vector
    multipliers: Array
    search: Backtrack
    restoration: Restoration
    phase: Array
    perturbed: Array
    change: Array  # of the merit, at the last trial without a correction

    def is_in(self, *phases: Phase) -> Array:
        return jnp.isin(self.phase, jnp.array(phases, self.phase.dtype))

    def entering(self, phase: Phase, **changes: object) -> "SQPState":
        return self._replace(phase=jnp.full_like(self.phase, phase.value), **changes)


@dataclasses.dataclass(frozen=True)
class SQP(Restartable[SQPState, Linearisation]):
    model: LagrangianModel
    max_trials: int | None = None

    def start(self, blank: SQPPoint, capped: bool, guess: Operator | None) -> SQPState:
        x, at = blank.x, blank.detail
        step, mu, slope, rounding, damping, predicted, change = (jnp.zeros((), x.dtype) for _ in range(7))
        trials, phase = jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32)
        B = self.model.empty_hessian(x) if guess is None else _adopted(self.model.empty_hessian(x), guess)
        search = Backtrack(step, mu, slope, rounding, trials)
        restoration = Restoration(jnp.ones_like(at.c), damping, predicted)
        multipliers = jnp.zeros_like(at.c)
        return SQPState(B, x.zeros_like(), x.zeros_like(), multipliers, search, restoration, phase, phase > 0, change)

    def judge(self, state: SQPState, point: SQPPoint, trial: SQPPoint, context: Context) -> tuple[SQPState, Verdict]:
        old, new, s = point.detail, trial.detail, trial.x - point.x
        slope = point.reduced.g.dot(s)
        curvature = _lagrangian_change(point, trial, old.multipliers).dot(s) + 0 * jnp.sum(new.c)
        change = state.search.change(trial.f - point.f, old.c, new.c)
        accepted = jnp.where(
            state.is_in(Phase.RESTORING), state.restoration.accepts(old, new), state.search.accepts(change)
        )
        accepted = (accepted | state.is_in(Phase.PERTURBING)) & jnp.isfinite(trial.f) & jnp.isfinite(curvature)
        state = state._replace(change=jnp.where(state.is_in(Phase.CORRECTING), state.change, change))
        return state, Verdict(accepted | context.first, slope, curvature, state.search.rounding)

    def advance(self, state: SQPState, point: SQPPoint, trial: SQPPoint, context: Context) -> tuple[SQPState, Array]:
        was_restoring = state.is_in(Phase.RESTORING, Phase.PERTURBING)
        s, y = trial.x - point.x, _lagrangian_change(point, trial, state.multipliers)
        Bs = state.B.apply(s)
        sy, sBs = s.dot(y), s.dot(Bs)
        theta = jnp.where(*powell_damping(sy, sBs), 1)
        # Without a pair B is only a guess of the scale, which any real curvature may overrule.
        theta = jnp.where(~state.B.gram.valid.any() & (sy > 0), 1, theta)
        usable = context.live & ~context.first & ~was_restoring
        B, _ = state.B.learn(s, theta * y + (1 - theta) * Bs, usable)

        is_tiny = ~context.first & ~was_restoring & (state.search.step < LEAST_STEP)
        # After a deep cut less is asked of the constraints, whose pull would jam x against the edge of f's domain.
        most_repair = jnp.where(context.first, 1, jnp.minimum(1, 10 * state.search.step))
        searching, useless = _planned(state._replace(B=B), trial, context, most_repair)
        feasible = context.is_feasible(trial)
        unfinished = was_restoring & (state.restoration.merit(trial.detail) > 0.25)
        restoration = select(unfinished, state.restoration.damped(jnp.array(True)), Restoration.start(trial.detail))
        restoring, step_status = _restoring(searching, restoration, trial, context)
        restore = ~feasible & (unfinished | useless | is_tiny)
        failed = feasible & ~is_positive(-searching.search.slope)
        return select(restore, restoring, searching), jnp.where(restore, step_status, failed.astype(step_status.dtype))

    def retreat(self, state: SQPState, point: SQPPoint, trial: SQPPoint, context: Context) -> tuple[SQPState, Array]:
        at, search = point.detail, state.search
        correction = -at.normal(trial.detail.c)
        predicted = search.change(trial.f + point.g.dot(correction) - point.f, at.c, jnp.zeros_like(at.c))
        corrects = state.is_in(Phase.SEARCHING) & (search.trials == 0) & (search.step == 1)
        corrects &= (correction.norm() <= 0.5 * state.direction.norm()) & search.accepts(predicted)
        corrects &= is_positive(correction.max_norm())
        if context.max_step is not None:
            corrects &= (state.direction + correction).max_norm() <= context.max_step
        shortened = state.entering(
            Phase.SEARCHING, offset=state.offset.zeros_like(), search=search.shortened(state.change)
        )
        searching = select(corrects, state.entering(Phase.CORRECTING, offset=correction), shortened)

        exhausted = searching.search.trials >= (self.max_trials or merit.MAX_TRIALS)
        was_restoring = state.is_in(Phase.RESTORING, Phase.PERTURBING)
        restoration = select(was_restoring, state.restoration.damped(jnp.array(False)), Restoration.start(at))
        restoring, step_status = _restoring(state, restoration, point, context)
        restore = was_restoring | (exhausted & ~context.is_feasible(point))
        return select(restore, restoring, searching), jnp.where(
            restore, step_status, exhausted.astype(step_status.dtype)
        )

    def restart(self, state: SQPState, restart: Restart, context: Context) -> SQPState:
        """The probe need not be tangent, so only its scale is used."""
        point = restart.point
        scale = jnp.where(context.first, 1 / point.g.length(point.g_norm), restart.scale)
        sigma = jnp.where(is_positive(scale), 1 / scale, 1)
        if state.B.left is not None:
            sigma /= state.B.left.max() ** 2
        cleared = state._replace(B=state.B.cleared(sigma), search=state.search._replace(mu=0 * state.search.mu))
        return select(state.is_in(Phase.RESTORING, Phase.PERTURBING), cleared, _planned(cleared, point, context)[0])

    def propose(self, state: SQPState, point: SQPPoint, context: Context) -> Vector:
        return point.x + state.search.step * state.direction + state.offset

    def hess_inv(self, state: SQPState) -> Operator:
        return InverseBFGSOperator.of(state.B)


def _adopted(B: BFGSOperator, guess: Operator) -> BFGSOperator:
    own, diagonal = InverseBFGSOperator.of(B), diagonal_of(guess)
    H, scaling = same_kind(guess, own) or (own.cleared(diagonal.scale), diagonal.scaling)
    return H.with_scaling(scaling).inverse()


def _lagrangian_change(old: SQPPoint, new: SQPPoint, multipliers: Array) -> Vector:
    return (new.g + new.detail.A.combine(multipliers)) - (old.g + old.detail.A.combine(multipliers))


def newton_step(H: InverseBFGSOperator, g: Vector, at: Linearisation, c: Array) -> tuple[Vector, Array]:
    """(3.19) and (3.20), in the orthonormal basis AT: a redundant constraint drops out."""
    A = at.A if H.left is None else at.A.scaled(H.left)
    WA = H.rows().cross(A)
    AHA = H.initial_scale() * (at.AA if H.left is None else A.gram()) + matmul(WA.T, H.middle(), WA)  # (3.21)
    kept = jnp.any(at.T != 0, axis=0)
    right = matvec(at.T.T, c - at.A.products(H.apply(g)))
    multipliers = matvec(at.T, jnp.linalg.solve(padded(matmul(at.T.T, AHA, at.T), kept), right))
    return -H.apply(g + at.A.combine(multipliers)), multipliers


def _planned(
    state: SQPState, point: SQPPoint, context: Context, most_repair: Array | int = 1
) -> tuple[SQPState, Array]:
    """Start a search along the SQP step. Also say if that step is useless for reaching feasibility."""
    at, x, g = point.detail, point.x, point.reduced.g
    # A flat constraint, such as arctan, must not throw x far away.
    share_of_c = jnp.minimum(most_repair, (1 + x.norm()) / jnp.linalg.norm(matvec(at.T.T, at.c)))
    # Starting from the least-squares multipliers leaves less to cancel.
    d, multipliers = newton_step(InverseBFGSOperator.of(state.B), g, at, share_of_c * at.c)
    dBd = -d.dot(g + at.A.combine(multipliers))
    multipliers += at.multipliers

    violation = jnp.sum(jnp.abs(at.c))
    repair = violation - jnp.sum(jnp.abs(at.c + at.A.products(d)))
    c_rounding = 10 * context.eps * jnp.sum(Rows(abs(at.gradients).blocks).products(abs(x)))
    gd = point.g.dot(d)
    needed = jnp.where(repair > c_rounding, (gd + 0.5 * dBd) / (0.9 * repair), 0)
    needed = jnp.maximum(jnp.max(jnp.abs(multipliers)), needed)
    mu = jnp.fmax(needed, 0.5 * (state.search.mu + needed))
    # Near a solution gᵀd and the repair are rounding, but the slope is at most −dᵀBd/2 by the choice of μ.
    slope = jnp.minimum(gd - mu * repair, -0.5 * dBd)
    step = jnp.ones_like(mu) if context.max_step is None else jnp.minimum(1, context.max_step / d.max_norm())
    rounding = 10 * context.eps * jnp.abs(point.f) + mu * c_rounding
    search = Backtrack(step, mu, slope, rounding, jnp.zeros_like(state.search.trials))
    planned = state.entering(
        Phase.SEARCHING, direction=d, offset=d.zeros_like(), multipliers=multipliers, search=search
    )
    return planned, ~(repair > LEAST_REPAIR * share_of_c * violation) | ~jnp.isfinite(slope)


def _restoring(state: SQPState, restoration: Restoration, point: SQPPoint, context: Context) -> tuple[SQPState, Array]:
    """Forget the model and try a step that only lowers the violation.

    A stationary violation may be a maximum, as at the centre of a circle. So the first time, x is
    perturbed by 1%; the second time the constraints are declared infeasible.
    """
    at, x, space = point.detail, point.x, state.B.space
    restoration, weights, stationary = restoration.step(at)
    pattern = space.unflatten(jnp.sin(jnp.arange(1, space.size + 1, dtype=x.dtype)))
    offset = where(stationary, 0.01 * (abs(x) + 1) * pattern, at.A.combine(weights))
    if context.max_step is not None:
        share = jnp.minimum(1, context.max_step / offset.max_norm())
        offset, restoration = share * offset, restoration._replace(predicted=share * restoration.predicted)
    zero = jnp.zeros_like(state.change)
    restoring = state._replace(
        B=state.B.cleared(state.B.initial_scale()),
        direction=x.zeros_like(),
        offset=offset,
        search=state.search._replace(step=zero + 1, mu=zero, rounding=zero),
        restoration=restoration._replace(damping=jnp.where(stationary, FIRST_DAMPING, restoration.damping)),
        phase=jnp.where(stationary, Phase.PERTURBING.value, jnp.full_like(state.phase, Phase.RESTORING.value)),
        perturbed=state.perturbed | stationary,
    )
    return restoring, jnp.where(stationary & state.perturbed, StepStatus.INFEASIBLE.value, jnp.zeros_like(state.phase))
