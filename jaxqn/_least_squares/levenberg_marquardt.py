"""Levenberg–Marquardt in a trust region (Moré, 1978), with two secant terms. docs/least_squares.md states the rules.

J cannot show a saddle. So the first step is made a little uneven, which breaks any symmetry of the start. A solve that
ends where J has lost rank, or before its first step, goes on from a point nearby. It returns if that gains nothing.
"""

import dataclasses
import enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, matmul, matvec
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import Lanes, select
from jaxqn._least_squares.step import (
    MOST_SETBACKS,
    SVD,
    Forecast,
    GainRatio,
    LinearModel,
    acceleration,
    second_order_term,
    within_box,
)
from jaxqn._problems.point import Fit, Point, column_lengths
from jaxqn._steps.protocol import (
    Algorithm,
    Context,
    Definite,
    FitMethod,
    FullMatrix,
    RootMethod,
    Stepper,
    StepStatus,
    Verdict,
)
from jaxqn.curvature._dense import Dense, DenseSymmetric
from jaxqn.curvature._matrix import Operator

# No gain below this share of f is sought. With 10⁻⁸, NIST's ENSO gets three digits.
GAIN_TOLERANCE = 1e-14
# The first step's unevenness, and the length of a step off a possible saddle, as shares of the step and of ‖r‖.
UNEVEN, PERTURBATION = 0.01, 0.1
# At the precision limit, the undamped step may promise so many roundings of f.
MOST_LOST = 10


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt(FitMethod):
    pass


@dataclasses.dataclass(frozen=True)
class RootLevenbergMarquardt(RootMethod):
    pass


class Phase(enum.IntEnum):
    """What the trial is."""

    STEPPING = 0
    PERTURBING = 1
    RETURNING = 2


class End(NamedTuple):
    """Where the solve would have ended, had it not been perturbed."""

    x: Array
    size: Array  # a √f below this is a gain on it; infinite before
    status: Array


class LMState(Record):
    """Its vectors are flat."""

    D: Array  # the greatest length that each column of J has had
    largest: Array  # the greatest |x| so far
    S: Array  # in the variables Dx
    uses_S: Array
    s: Array  # the last accepted step
    change: Array  # of Jᵀ over it
    region: GainRatio
    phase: Array
    end: End
    trial: Array
    inverse: Array

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    @property
    def divisors(self) -> Array:
        return jnp.where(self.D > 0, self.D, 1)


class Scaled(NamedTuple):
    """A point in the variables q = Dp/unit, with its rows weighted."""

    x: Array
    to_x: Array  # p/q
    columns: Array
    r: Array
    f: Array
    terms: Array  # |J||x|: the size of the terms of each residual
    free: Array
    rounding: Array  # of f


class FitStepper(Algorithm[object], Stepper[LMState, Fit], Definite, FullMatrix):
    is_uneven = True
    learns_S: ClassVar[bool] = True

    def start(self, blank: Point[Fit], capped: bool, guess: Operator | None) -> LMState:
        x, n, dtype = self.space.flatten(blank.x), blank.x.size, blank.x.dtype
        D, largest, s, trial, at_end = (jnp.zeros_like(x) for _ in range(5))
        S, inverse, change = (jnp.zeros(shape, dtype) for shape in ((n, n), (n, n), blank.detail.Jt.shape))
        end, phase = End(at_end, jnp.full((), jnp.inf, dtype), jnp.int32(0)), jnp.int32(Phase.STEPPING)
        return LMState(D, largest, S, jnp.array(False), s, change, GainRatio.start(dtype), phase, end, trial, inverse)

    def judge(self, state: LMState, point: Point[Fit], trial: Point[Fit], context: Context) -> tuple[LMState, Verdict]:
        is_finite, decrease = is_finite_at(trial), point.detail.decrease_to(trial.detail)
        region, accepted = state.region.judged(jnp.where(is_finite, decrease, -jnp.inf), point.detail.unit)
        is_step = state.is_in(Phase.STEPPING) & ~context.first
        accepted = context.first | jnp.where(is_step, accepted, is_finite)
        zero = jnp.zeros_like(decrease)
        return state._replace(region=select(is_step, region, state.region)), Verdict(accepted, zero, zero, zero)

    def advance(self, state: LMState, point: Point[Fit], trial: Point[Fit], context: Context) -> tuple[LMState, Array]:
        old, new, x = point.detail, trial.detail, self.space.flatten(trial.x)
        is_step, s = state.is_in(Phase.STEPPING) & ~context.first, x - self.space.flatten(point.x)
        lengths = column_lengths(new.weighted(new.Jt))
        D = jnp.maximum(jnp.where(is_step, state.D, 0), jnp.where(jnp.isfinite(lengths), lengths, 0))
        if self.learns_S:
            S, is_better = second_order_term(state.S, state.divisors * s / old.unit, state.divisors, old, new)
            ratio = state.D / jnp.where(D > 0, D, 1)
            uses_S = is_step & jnp.where(state.region.forecast.is_faint, state.uses_S, is_better)
            state = state._replace(S=jnp.where(is_step, jnp.outer(ratio, ratio) * S, 0), uses_S=uses_S)

        # With 100 times the length of x, NIST's BoxBOD runs onto its plateau.
        size, misfit = (column_lengths(v[None, :])[0] for v in (D * x, new.weighted(new.r)))
        fresh = GainRatio.start(x.dtype)._replace(radius=jnp.where(size > 0, size, misfit))
        return state._replace(
            D=D,
            largest=jnp.maximum(state.largest, jnp.abs(x)),
            s=jnp.where(is_step, s, 0),
            change=new.Jt - old.Jt,
            region=select(is_step, state.region, fresh),
            phase=jnp.where(state.is_in(Phase.RETURNING), state.phase, Phase.STEPPING.value),
        ), jnp.array(False)

    def retreat(self, state: LMState, point: Point[Fit], trial: Point[Fit], context: Context) -> tuple[LMState, Array]:
        """A perturbation that leaves the domain has not moved x, so the solve has already returned."""
        phase = jnp.where(state.is_in(Phase.STEPPING), state.phase, Phase.RETURNING.value)
        return state._replace(phase=phase), jnp.array(False)

    def plan(self, state: LMState, point: Point[Fit], context: Context, flow: Lanes) -> tuple[LMState, Array]:
        at = self._scaled(state, point, context)
        model, uses_S, of_second = self._model(state, at, flow)
        spectrum, damping = _factored(model, at, state.region.radius / point.detail.unit, context, flow)
        trial, forecast = self._step(state, at, model, spectrum, damping, point.detail, context)
        status = _status(state, at, spectrum, of_second, jnp.all(trial == at.x), context)

        # Along these, f is flat to the model. A model that was factored from RᵀR has only half the digits.
        is_weak = spectrum.sigma <= jnp.where(uses_S, 10 * context.eps**0.5, 0) * spectrum.sigma[0]
        has_lost_rank = jnp.sum(~is_weak) < jnp.sum(at.free)
        size = point.detail.unit * jnp.sqrt(at.f)
        has_gained, margin = size < state.end.size, jnp.fmin(0.5, 10 * at.rounding / at.f + 1e-10)
        ends, has_returned = status != StepStatus.OK.value, state.is_in(Phase.RETURNING)
        has_failed = status == StepStatus.FAILED.value
        is_doubtful = has_lost_rank | context.first | has_failed
        perturbs = ends & has_gained & is_doubtful & (at.f > at.rounding) & ~has_returned
        returns = ends & ~has_gained & (state.end.size < jnp.inf) & ~has_returned
        perturbed = self._inside(_perturbed(state, at, spectrum, is_weak | context.first), context)

        new = state._replace(
            region=state.region._replace(forecast=forecast),
            phase=jnp.where(perturbs, Phase.PERTURBING.value, jnp.where(returns, Phase.RETURNING.value, state.phase)),
            end=select(perturbs, End(at.x, (1 - margin) * size, status), state.end),
            trial=jnp.where(perturbs, perturbed, jnp.where(returns, state.end.x, trial)),
            inverse=self._inverse(spectrum, at, state.divisors),
        )
        status = jnp.where(has_returned, state.end.status, jnp.where(perturbs | returns, StepStatus.OK.value, status))
        return select(context.live, new, state), status

    def propose(self, state: LMState, point: Point[Fit], context: Context) -> Vector:
        return self.space.unflatten(state.trial)

    def hess_inv(self, state: LMState) -> Operator:
        return DenseSymmetric(self.space, state.inverse)

    def _model(self, state: LMState, at: Scaled, flow: Lanes) -> tuple[LinearModel, Array, Array]:
        """Also whether it has S; and what the model with S promises, which a solve that stalls needs to know."""
        plain = LinearModel.of(at.columns, at.r), jnp.array(False), jnp.full_like(at.f, jnp.inf)

        def with_S(plain: tuple[LinearModel, Array, Array]) -> tuple[LinearModel, Array, Array]:
            second = plain[0].plus(state.S, at.free)
            uses_S = state.uses_S & jnp.isfinite(second.c).all()
            return select(uses_S, second, plain[0]), uses_S, 0.5 * dot(second.c, second.c)

        return flow.cases(plain, (state.uses_S | (state.region.setbacks > 0), with_S)) if self.learns_S else plain

    def _inverse(self, spectrum: SVD, at: Scaled, D: Array) -> Array:
        Z = spectrum.Vt.T * jnp.where(spectrum.sigma > 0, 1 / spectrum.sigma, 0)[None, :] / D[:, None]
        return matmul(Z, Z.T)

    def _scaled(self, state: LMState, point: Point[Fit], context: Context) -> Scaled:
        fit, x, D = point.detail, self.space.flatten(point.x), state.divisors
        unit, Jt = fit.unit, fit.Jt
        if context.problem.term.arguments:  # the column of a fixed entry need not be finite
            Jt = jnp.where(jnp.isfinite(Jt), Jt, 0)
        columns, f = fit.weighted(Jt) / D[:, None], fit.cost(unit)
        r, terms = fit.weighted(fit.r) / unit, matmul(jnp.abs(D * x) / unit, jnp.abs(columns))
        slopes = point._replace(g=self.space.unflatten(matvec(columns, r)))
        free = self.space.flatten(context.problem.term.movable(slopes, point.x.zeros_like() + 1)) > 0
        return Scaled(x, unit / D, columns, r, f, terms, free, 4 * context.eps * (f + jnp.linalg.norm(r * terms)))

    def _step(
        self, state: LMState, at: Scaled, model: LinearModel, spectrum: SVD, damping: Array, fit: Fit, context: Context
    ) -> tuple[Array, Forecast]:
        q = spectrum.step(damping)
        q += jnp.where(context.first, _unevenness(spectrum, q), 0)
        length = jnp.linalg.norm(q)
        if context.problem.term.arguments:
            box = [self.space.flatten(side) for side in context.problem.term.limits(self.space.unflatten(at.x))]
            lower, upper = (side / at.to_x for side in box)
            q, spectrum = within_box(model, spectrum, damping, q, lower, upper)
        change = fit.weighted(state.change) / state.divisors[:, None]
        p = at.to_x * (q + acceleration(q, state.s / at.to_x, change, at.columns, spectrum, damping))
        if context.problem.term.arguments:  # an entry that has met its bound is that bound itself
            p = jnp.where(q <= lower, -jnp.inf, jnp.where(q >= upper, jnp.inf, p))
        forecast = Forecast(model.decrease(q), dot(model.g, q), length, at.rounding, damping > 0)
        return self._inside(at.x + p, context), forecast

    def _inside(self, x: Array, context: Context) -> Array:
        return self.space.flatten(self.space.rounded(context.problem.term.clip(self.space.unflatten(x))))


class RootStepper(FitStepper):
    """At a root the residuals vanish, and S with them."""

    learns_S = False

    def hess_inv(self, state: LMState) -> Operator:
        return Dense(self.space, state.inverse)

    def _inverse(self, spectrum: SVD, at: Scaled, D: Array) -> Array:
        scaled = matmul(spectrum.Vt.T * spectrum.divided(jnp.ones_like(D), 0)[None, :], spectrum.Vt, at.columns)
        return scaled / D[:, None]


def is_finite_at(point: Point[Fit]) -> Array:
    """Of x, r and J. The column of a fixed entry does not count, so g tells of those."""
    fit, reduced = point.detail, point.reduced_gradient
    of_jacobian = jnp.sum(0 * fit.Jt) if reduced is None else (0 * reduced.g).sum()
    return jnp.isfinite(jnp.sum(0 * fit.r) + (0 * point.x).sum() + of_jacobian)  # XLA's maximum can miss a NaN


def _factored(model: LinearModel, at: Scaled, radius: Array, context: Context, flow: Lanes) -> tuple[SVD, Array]:
    """And λ. The SVD is half the cost of a small pass, and most passes of an easy fit can do without."""

    def with_svd(_: object) -> tuple[SVD, Array]:
        spectrum = SVD.of(model, at.free)
        return spectrum, spectrum.damping(radius)

    plain = SVD.undamped(model)
    is_regular = jnp.linalg.norm(plain.Vt) * jnp.linalg.norm(model.R) < 0.1 * context.eps**-0.5
    is_easy = is_regular & at.free.all() & (jnp.linalg.norm(plain.step(0)) <= radius) & ~context.first
    return flow.cases((plain, jnp.zeros_like(radius)), (~is_easy & context.live, with_svd))


def _status(
    state: LMState, at: Scaled, spectrum: SVD, of_second: Array, has_not_moved: Array, context: Context
) -> Array:
    """No test depends on the units of r or of any variable. `of_second` is what the model with S promises."""
    eps, promise, q = context.eps, 0.5 * dot(spectrum.c, spectrum.c), spectrum.step(0)
    r_size, terms_size = jnp.linalg.norm(at.r), jnp.linalg.norm(at.terms)
    # An entry that creeps to 0, as at a singular solution, is measured against what it has been.
    creeps = jnp.linalg.norm(q) >= 0.1 * jnp.linalg.norm(state.s / at.to_x)
    floor = jnp.where(creeps, 1e-3 * eps ** (2 / 3), eps**2).astype(q.dtype) * state.largest
    is_short = jnp.abs(at.to_x * q) <= eps ** (2 / 3) * jnp.abs(at.x) + floor
    has_converged = (promise <= max(GAIN_TOLERANCE, eps) * at.f) | is_short.all() | (r_size <= 4 * eps * terms_size)
    if context.has_gtol or not context.problem.is_gradient:
        has_converged = jnp.array(False)
    has_stalled = has_not_moved | (state.region.setbacks >= MOST_SETBACKS)
    slope = jnp.max(jnp.where(at.free, jnp.abs(matvec(at.columns, at.r)), 0))
    is_level = slope <= jnp.maximum(eps ** (1 / 3) * r_size, 40 * eps * terms_size)
    is_lost = is_level & (jnp.fmin(promise, of_second) <= MOST_LOST * at.rounding)
    stall = jnp.where(is_lost, StepStatus.AT_PRECISION.value, StepStatus.FAILED.value)
    status = jnp.where(has_converged, StepStatus.CONVERGED.value, jnp.where(has_stalled, stall, StepStatus.OK.value))
    return status.astype(jnp.int32)


def _pattern(like: Array) -> Array:
    return Vector((like,)).scrambled(jnp.int32(0)).blocks[0]


def _unevenness(spectrum: SVD, q: Array) -> Array:
    """It is small beside q, both as it is and in what it does to the model. It leaves flat directions alone."""
    image = jnp.linalg.norm(spectrum.sigma * matvec(spectrum.Vt, q))
    sizes = jnp.where(spectrum.sigma > 0, jnp.minimum(jnp.linalg.norm(q), image / spectrum.sigma), 0)
    return spectrum.combine(UNEVEN / len(q) ** 0.5 * sizes * _pattern(q))


def _perturbed(state: LMState, at: Scaled, spectrum: SVD, along: Array) -> Array:
    """Each entry alone would change r by a share of ‖r‖, or itself by that share if that is less."""
    by_r = jnp.where(state.D > 0, jnp.linalg.norm(at.r), jnp.inf)
    by_x = jnp.where(at.x != 0, jnp.abs(at.x), jnp.where(state.D > 0, jnp.inf, 1)) / at.to_x
    q = jnp.where(at.free, PERTURBATION * jnp.minimum(by_r, by_x) * _pattern(at.x), 0)
    return at.x + at.to_x * spectrum.combine(jnp.where(along, matvec(spectrum.Vt, q), 0))
