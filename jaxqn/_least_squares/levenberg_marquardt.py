"""Levenberg–Marquardt in a trust region (Moré, 1978), with two secant terms."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.numpy.linalg import norm
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.matrices import dot, epsilon, matmul, or_one
from jaxqn._algebra.pytrees import Frozen, typed
from jaxqn._algebra.vectors import Vector, random_like
from jaxqn._jax.control import Lanes, select
from jaxqn._least_squares.ending import (
    End,
    LMState,
    Phase,
    Scaled,
    inside,
    insignificant_gain,
    room,
    second_look,
    status_at,
    with_losses,
)
from jaxqn._least_squares.normal_equations import SparseInverse, SparseModel
from jaxqn._least_squares.step import SVD, GainRatio, LinearModel, Prediction, acceleration, secant_term, within_box
from jaxqn._problems.point import Point, column_lengths
from jaxqn._sparse.matrix import GramFactor, Sparse, combined, times
from jaxqn._status import RUNNING, status_of
from jaxqn._steps.protocol import Algorithm, Context, Stepper, Verdict
from jaxqn.curvature._matrix import DenseSymmetric, Operator

# Of the first step, as a share of it. That breaks any symmetry of the start, which might lead to a saddle.
UNEVEN = 0.01
# Among more than a few variables, such as a network's weights, columns differ by chance. A short one must not get long
# steps for that. So those that are within this factor of the typical length are taken to have one unit.
FEW, ALIKE = 30, 30


class LevenbergMarquardt(Frozen):
    pass


class FitStepper(Algorithm[object], Stepper[LMState]):
    is_uneven = True
    learns_S: ClassVar[bool] = True

    def start(self, blank: Point, guess: Operator | None) -> LMState:
        zero, change = jnp.zeros_like(self.space.flatten(blank.x)), jax.tree.map(jnp.zeros_like, blank.fit.Jt)
        common = zero, zero, zero, zero, zero, change, GainRatio(Prediction()), End(zero, zero)
        if isinstance(change, Sparse):
            return LMState(*common, zero[:2], GramFactor.blank(change.pattern, zero.dtype), anchor=zero)
        return LMState(*common, zero, square := jnp.diag(zero), square)

    def update(self, state: LMState, point: Point, trial: Point, context: Context) -> Verdict:
        is_finite, decrease = trial.is_finite, point.fit.decrease_to(trial.fit)
        region, accepted = state.region.updated(jnp.where(is_finite, decrease, -jnp.inf), point.fit.unit)
        is_step = (state.phase == Phase.STEPPING) & ~context.first
        accepted = context.live & (context.first | jnp.where(is_step, accepted, is_finite))
        # A perturbation that leaves the domain has not moved x, so the solve has already returned.
        phase = jnp.where(accepted | is_step, state.phase, Phase.RETURNING)
        state = select(context.live, state._replace(region=select(is_step, region, state.region), phase=phase), state)
        state = context.flow.cases(state, (accepted, lambda state: self._accepted(state, point, trial, context)))
        return state, accepted, status_of()

    def _accepted(self, state: LMState, point: Point, trial: Point, context: Context) -> LMState:
        old, new, x = point.fit, trial.fit, self.space.flatten(trial.x)
        is_step, s = (state.phase == Phase.STEPPING) & ~context.first, x - self.space.flatten(point.x)
        lengths = column_lengths(new.weighted(new.Jt))
        D = jnp.maximum(jnp.where(is_step | context.first, state.D, 0), jnp.where(jnp.isfinite(lengths), lengths, 0))
        if self._has_S(state, new.r):
            S, is_better = secant_term(state.S, state.divisors * s / old.unit, state.divisors, old, new)
            ratio = state.D / or_one(D)
            uses_S = is_step & jnp.where(state.region.prediction.is_below_rounding, state.uses_S, is_better)
            S = jnp.where(is_step, S, jnp.where(context.first, state.S, 0))
            state = state._replace(S=jnp.outer(ratio, ratio) * S, uses_S=uses_S)
        if state.anchor is not None:
            f, gain = old.cost(old.unit), old.decrease_to(new)
            has_gained = (gain > insignificant_gain(f, old.r)) & (old.unit * jnp.sqrt(f) < state.end.size)
            state = state._replace(anchor=jnp.where(context.first | has_gained, x, state.anchor))

        # With 100 times the length of x, NIST's BoxBOD runs onto its plateau.
        w = self._metric(D, context)
        size, misfit = (column_lengths(v[None])[0] for v in (D * x if w is None else w * D * x, new.weighted(new.r)))
        fresh = typed(GainRatio(Prediction(), jnp.where(size > 0, size, misfit)), x.dtype)
        return state._replace(
            D=D,
            largest=jnp.maximum(state.largest, abs(x)),
            s=jnp.where(is_step, s, 0),
            change=new.Jt - old.Jt,
            region=select(is_step, state.region, fresh),
            phase=jnp.where(state.phase == Phase.RETURNING, state.phase, Phase.STEPPING),
        )

    def plan(self, state: LMState, point: Point, accepted: Array, context: Context) -> tuple[LMState, Point, Array]:
        at = self._scaled(state, point, context)
        radius, metric = state.region.radius / at.unit, self._metric(state.D, context)
        model, uses_S, without_S = self._model(state, at, context.flow)
        spectrum: Any
        is_wary = context.first | state.has_fallen | at.is_faint  # a perturbation would need all of V
        if isinstance(model, SparseModel):
            spectrum, damping = (model := model._replace(metric=metric)).within(at.free, radius)
        else:
            spectrum, damping = _factored(model, at, radius, is_wary, context)
        steps = spectrum
        if metric is not None and isinstance(model, LinearModel):
            steps, damping = _in_metric(model := model._replace(metric=metric), spectrum, radius, context)
        trial, prediction = self._step(state, at, model, steps, damping, context)
        status, is_level = status_at(state, at, spectrum, jnp.all(trial == at.x), context)
        # At an end where J asks for a step longer than x, a curved valley may go on for ever.
        q = jnp.where(uses_S, without_S, spectrum.newton)
        is_long = at.is_curved & jnp.any(room(at, q, context) * abs(at.to_x * q) > state.largest)
        new = state._replace(
            region=state.region._replace(prediction=prediction),
            trial=trial,
            inverse=self._inverse(spectrum, at, state.divisors),
            has_fallen=state.has_fallen | ((status != RUNNING) & is_long),
        )
        new = self._noted(new, at, spectrum, uses_S, context)
        new, status = second_look(new, at, spectrum, status, is_level, uses_S, context)
        return select(context.live, new, state), point, status

    def propose(self, state: LMState, point: Point, context: Context) -> Vector:
        return self.space.unflatten(state.trial)

    def hess_inv(self, state: LMState) -> Operator:
        return (SparseInverse if state.S is None else DenseSymmetric)(self.space, state.inverse)

    def _has_S(self, state: LMState, r: Array) -> bool:
        """Fewer residuals than variables can usually vanish."""
        return self.learns_S and state.S is not None and r.size >= self.space.size

    def _metric(self, D: Array, context: Context) -> Array | None:
        """The weights of the trust region. The verdicts do without them, so that no choice can make one false."""
        problem = context.problem
        if (x_scale := problem.x_scale) is None and (D.size <= FEW or problem.is_sparse or problem.is_root):
            return None
        logs = jnp.log(D if x_scale is None else D * x_scale)
        is_seen = jnp.isfinite(logs)
        logs = jnp.where(is_seen, logs - jnp.mean(logs, where=is_seen), 0)
        return jnp.exp(-logs) if x_scale is not None else jnp.clip(jnp.exp(-logs), 1 / ALIKE, ALIKE)

    _noted = staticmethod(with_losses)

    def _model(self, state: LMState, at: Scaled, flow: Lanes) -> tuple[Any, Array, Array]:
        """Also whether it has S, and if so Newton's step without it."""
        plain = (SparseModel if state.S is None else LinearModel.of)(at.columns, at.r), jnp.array(False), 0 * at.x

        def with_S(plain: tuple) -> tuple:
            second, (R, c, _) = plain[0].plus(state.S, at.free), plain[0]
            # A pivot that is only rounding would hide what a valley promises.
            is_resolved = jnp.all(jnp.diag(second.R) ** 2 > 100 * epsilon(at.f))
            return select(is_resolved, second, plain[0]), is_resolved, at.free.all() * solve_triangular(R, c)

        return flow.cases(plain, (state.uses_S, with_S)) if self._has_S(state, at.r) else plain

    def _inverse(self, spectrum: Any, at: Scaled, D: Array) -> Any:
        if isinstance(at.columns, Sparse):
            return spectrum.factor._replace(scale=spectrum.factor.scale / D)
        Z = spectrum.Vt.T * jnp.where(spectrum.sigma > 0, 1 / spectrum.sigma, 0)[None] / D[:, None]
        return matmul(Z, Z.T)

    def _scaled(self, state: LMState, point: Point, context: Context) -> Scaled:
        fit, x, D = point.fit, self.space.flatten(point.x), state.divisors
        unit, Jt, box = fit.unit, fit.Jt, context.problem.box
        if box.is_given:  # the column of a fixed entry need not be finite
            Jt = jax.tree.map(lambda entries: jnp.where(jnp.isfinite(entries), entries, 0), Jt)
        columns, f = fit.weighted(Jt) / D[:, None], fit.cost(unit)
        r, terms = fit.weighted(fit.r) / unit, combined(abs(D * x) / unit, abs(columns))
        slopes = self.space.unflatten(times(columns, r))
        free = self.space.flatten(box.free(point.x, slopes)) > 0 if box.is_given else jnp.ones(x.size, bool)
        change = fit.weighted(state.change) / D[:, None]
        is_curved = jax.tree.leaves(change)[0].any()
        is_faint = (dot(terms, terms) < 2 * f / r.size) & terms.any() & is_curved
        rounding = 4 * context.eps * (f + norm(r * terms))
        return Scaled(x, unit, unit / D, columns, r, f, terms, free, rounding, change, is_curved, is_faint)

    def _step(
        self, state: LMState, at: Scaled, model: LinearModel, spectrum: SVD, damping: Array, context: Context
    ) -> tuple[Array, Prediction]:
        q, box = spectrum.step(damping), context.problem.box
        q += jnp.where(context.first, _unevenness(spectrum, q), 0)
        length = norm(q if model.metric is None else model.metric * q)
        if box.is_given:
            lower, upper = (self.space.flatten(side) / at.to_x for side in box.limits(self.space.unflatten(at.x)))
            q, spectrum = within_box(model, spectrum, damping, q, lower, upper)
        p = at.to_x * (q + acceleration(q, state.s / at.to_x, at.change, at.columns, spectrum, damping))
        if box.is_given:  # an entry that has met its bound is that bound itself
            p = jnp.where(q <= lower, -jnp.inf, jnp.where(q >= upper, jnp.inf, p))
        prediction = Prediction(model.decrease(q), dot(model.g, q), length, at.rounding, damping > 0)
        return inside(at.x + p, context), prediction


def _factored(model: LinearModel, at: Scaled, radius: Array, is_wary: Array, context: Context) -> tuple[SVD, Array]:
    """And λ. The SVD is half the cost of a small pass, and most passes of an easy fit can do without."""

    def with_svd(_: object) -> tuple[SVD, Array]:
        spectrum = SVD.of(model, at.free)
        return spectrum, spectrum.damping(radius)

    if model.c.size < at.x.size:
        return with_svd(None)
    plain = SVD.undamped(model)
    is_regular = norm(plain.Vt) * norm(model.R) < 0.1 * context.eps**-0.5
    is_easy = is_regular & at.free.all() & (norm(plain.step(0)) <= radius) & ~is_wary
    return context.flow.cases((plain, jnp.zeros_like(radius)), (~is_easy & context.live, with_svd))


def _in_metric(model: LinearModel, plain: SVD, radius: Array, context: Context) -> tuple[SVD, Array]:
    """And λ. A Newton step that is unique and short enough is the same in any metric."""

    def with_svd(_: object) -> tuple[SVD, Array]:
        damping = (spectrum := SVD.of(model, plain.free)).damping(radius)
        # What a poor metric has lost in rounding, Newton's step still has.
        return select((damping == 0) & (spectrum.promise < 0.5 * plain.promise), plain, spectrum), damping

    is_same = (norm(model.metric * plain.newton) <= radius) & (jnp.sum(plain.sigma > 0) == plain.free.sum())
    return context.flow.cases((plain, jnp.zeros_like(radius)), (~is_same & context.live, with_svd))


def _unevenness(spectrum: SVD, q: Array) -> Array:
    """It is small beside q, both as it is and in what it does to the model. It leaves flat directions alone."""
    image = norm(spectrum.sigma * spectrum.coordinates(q))
    sizes = jnp.where(spectrum.sigma > 0, jnp.minimum(norm(q), image / spectrum.sigma), 0)
    return spectrum.combine(UNEVEN / len(q) ** 0.5 * sizes * random_like(q))
