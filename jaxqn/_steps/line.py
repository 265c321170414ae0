"""A Wolfe search along the quasi-Newton direction, straight or bent along a box."""

from typing import Any, ClassVar, Generic, NamedTuple, Self

import chex
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Record, while_loop
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Packed, select
from jaxqn._problems.point import Box, Point
from jaxqn._status import Status, status_of
from jaxqn._steps.protocol import Context, M, Minimiser, Model, Restart, Secant, Verdict
from jaxqn._steps.wolfe import Bracket
from jaxqn.curvature._compact import scaled
from jaxqn.curvature._matrix import Operator


class LineState(Record, Generic[M]):
    model: M
    scaling: Vector | None  # the model works in the variables x/scaling
    direction: Vector
    packed: Packed[Bracket]
    is_own: Array  # the direction is one that the model can learn from: its own, or its first

    @property
    def search(self) -> Bracket:
        return self.packed.value

    def searching(self, search: Bracket, **changes: Any) -> Self:
        return self._replace(packed=Packed.of(search, search.step.dtype), **changes)


class Line(Minimiser[LineState[M]]):
    model: Model[Any, M]
    max_trials: int | None = None
    follows_model: ClassVar[bool] = True  # each step is along the model's own direction

    def start(self, blank: Point, guess: Operator | None) -> LineState[M]:
        x = blank.x
        model, scaling = (self.model.init(x), None) if guess is None else self.model.adopt(self.model.init(x), guess)
        search = Packed.of(Bracket.idle(x.dtype), x.dtype, is_constant=True)
        return LineState(model, scaling, x.zeros_like(), search, jnp.array(False))

    def update(self, state: LineState[M], point: Point, trial: Point, context: Context) -> Verdict:
        search, change, noise = state.search, trial.f - point.f, context.noise(point)
        wolfe = self.model.wolfe._replace(max_trials=self.max_trials or self.model.wolfe.max_trials)
        # Not finite if any entry of the gradient is not, even where the direction is zero.
        slope = context.box(point).with_slope(trial.g).dot(self.tangent(state, point, context))
        accepted = context.live & wolfe.accepts(search, change, slope, noise)

        def accept(carry: Verdict) -> Verdict:
            old, inner = carry[0], context._replace(live=accepted)
            model, direction = self.learn(old, self.secant(old, point, trial, slope, inner), trial, inner)
            new_slope = context.box(trial).with_slope(trial.g).dot(direction)
            new = Bracket.start(new_slope, old.search.noise, self.cap(trial, direction, context))
            failed = (old.search.is_returning & ~context.first) | ~is_positive(-new_slope)
            return old.searching(new, model=model, direction=direction, is_own=jnp.array(True)), jnp.array(True), failed

        def reject(carry: Verdict) -> Verdict:
            refined, failed = context.flow.at_once(wolfe.refine, carry[0].search, change, slope, noise, width=16)
            return carry[0].searching(refined), carry[1], failed

        # The driver keeps a point by the flag that comes out of the branches. In any other order XLA copies x and g.
        carry = state, jnp.array(False), jnp.array(False)
        state, is_kept, failed = context.flow.cases(carry, (context.live & ~accepted, reject), (accepted, accept))
        return state, is_kept, status_of((failed, Status.NO_PROGRESS))

    def restart(self, state: LineState[M], restart: Restart, context: Context) -> LineState[M]:
        own = restart
        if state.scaling is not None:
            point, step = _scaled(restart.point, state.scaling), restart.step / state.scaling
            own = Restart(point, step, step.max_norm() / point.g_norm, restart.forgets)
        model = select(restart.forgets, self.model.reset(state.model, own), state.model)
        cap = jnp.minimum(restart.most, self.cap(restart.point, restart.step, context))
        search = Bracket.start(restart.slope, jnp.maximum(state.search.noise, restart.noise), cap)
        return state.searching(search, model=model, direction=restart.step, is_own=restart.forgets)

    def propose(self, state: LineState[M], point: Point, context: Context) -> Vector:
        return context.box(point).path(point.x, state.direction, state.search.step)

    def predicted_decrease(self, state: LineState[M]) -> Array:
        return -0.5 * state.search.slope0

    def hess_inv(self, state: LineState[M]) -> Operator:
        return self.model.hess_inv(state.model).with_scaling(state.scaling)

    # A path that is not straight redefines the rest.

    def tangent(self, state: LineState[M], point: Point, context: Context) -> Vector:
        return state.direction

    def cap(self, point: Point, direction: Vector, context: Context) -> Array:
        return context.longest(direction)

    def learn(self, state: LineState[M], secant: Secant, trial: Point, context: Context) -> tuple[M, Vector]:
        model, direction = self.model.update(state.model, secant)
        chex.assert_trees_all_equal_shapes_and_dtypes((model, direction), (state.model, state.direction))
        return model, scaled(state.scaling, direction)

    def secant(self, state: LineState[M], point: Point, trial: Point, slope: Array, context: Context) -> Secant:
        search, direction = state.search, state.direction
        rounding = context.eps * jnp.maximum(abs(point.f), abs(trial.f)) + search.noise
        if state.scaling is not None:
            point, trial = (_scaled(each, state.scaling) for each in (point, trial))
            direction /= state.scaling
        t, slopes = jnp.where(state.is_own, search.step, 0), (search.slope0, slope)
        usable, looks = context.live & state.is_own, context.live & ~state.is_own
        return Secant(point, trial, direction, t, slopes, rounding, usable, looks, self.follows_model, context.flow)


def _scaled(point: Point, scaling: Vector) -> Point:
    """The point's gradient in the variables x/scaling."""
    g = scaling * point.g
    return point._replace(g=g, g_norm=g.max_norm())


class TwoMetric(Line[M]):
    """Two-metric projection, with a search that bends along the box.

    An entry that the diagonal model takes to its bound goes there. The others take the quasi-Newton step. The model is
    not shown the entries of y that belong to held variables, so on one face it is BFGS on the reduced Hessian, as in
    L-BFGS-B. That method's inner products over the free variables, which cost O(m²n), are then not needed.
    """

    model: Any
    follows_model = False

    def restart(self, state: LineState[M], restart: Restart, context: Context) -> LineState[M]:
        # Between finite bounds a long first step is safe, and it often finds the active ones at once.
        point, box = restart.point, context.box(restart.point)
        is_long = context.first & restart.forgets & jnp.isfinite((box.upper - box.lower).max())
        step = box.clip(point.x + jnp.maximum(1, 1 / restart.scale) * restart.step) - point.x
        longer = restart._replace(step=step, slope=box.with_slope(point.g).dot(step))
        return super().restart(state, select(is_long, longer, restart), context)

    def tangent(self, state: LineState[M], point: Point, context: Context) -> Vector:
        return where(context.box(point).breakpoints(point.x, state.direction) >= state.search.step, state.direction, 0)

    def cap(self, point: Point, direction: Vector, context: Context) -> Array:
        """Where the last entry that moves comes to rest."""
        last = where(abs(direction) > 0, context.box(point).breakpoints(point.x, direction), 0).max()
        return jnp.minimum(last, context.longest(direction))

    def secant(self, state: LineState[M], point: Point, trial: Point, slope: Array, context: Context) -> Secant:
        """Along the chord."""
        chord, box = (trial.x - point.x) / state.search.step, context.box(trial)
        slope0, slope = (context.box(point).with_slope(each.g).dot(chord) for each in (point, trial))
        is_held = box.held(trial.x, box.with_slope(trial.g)) & trial.x.equals(point.x)
        point = point._replace(g=where(is_held, trial.g, point.g))
        along = state.searching(state.search._replace(slope0=slope0), direction=chord)
        return super().secant(along, point, trial, slope, context)

    def learn(self, state: LineState[M], secant: Secant, trial: Point, context: Context) -> tuple[M, Vector]:
        model, box = self.model.learnt(state.model, secant), context.box(trial)
        H = self.model.hess_inv(model).with_scaling(state.scaling)
        return model, two_metric_direction(H, trial.x, box.with_slope(trial.g), box)


# Each correction costs one product with H. With fewer, nonnegative fits on correlated columns take more evaluations
# than by L-BFGS-B.
MOST_CORRECTIONS = 4
# None is made for a mismatch that would cost less than this share of the decrease.
MISMATCH = 1e-2


class Correction(NamedTuple):
    """Of conjugate gradients on the multipliers λ of the active entries."""

    d: Vector  # −H(g + λ)
    p: Vector  # the way in which −λ changes next
    mismatch: Array  # of d on the active entries: its square in the norm of H₀⁻¹
    chosen: Vector  # the last d that led downhill, once it was set right on those entries
    slope: Array
    products: Array


def two_metric_direction(H: Any, x: Vector, g: Vector, box: Box) -> Vector:
    """It tends to the minimiser of the model, given the step of the active entries.

    The first iterate is the plain two-metric step, which always leads downhill. It is also exact, unless the
    face has changed since the oldest pair.
    """
    initial = x.zeros_like() + H.initial
    step, down, up = -(initial * g), box.lower - x, box.upper - x
    is_free = step.map(lambda step, down, up: (down < step) & (step < up), down, up)
    to_bound = step.clip(down, up)

    def improved(old: Correction) -> Correction:
        is_first, Hp = old.products == 0, H.apply(old.p)
        d = old.d + jnp.where(is_first, 1, old.mismatch / old.p.dot(Hp)) * Hp
        r, candidate = where(is_free, 0, to_bound - d), where(is_free, box.unblocked(x, d), to_bound)
        mismatch, slope = r.dot(r / initial), g.dot(candidate)
        p = r / initial + jnp.where(is_first, 0, mismatch / old.mismatch) * old.p
        is_taken = is_first | is_positive(-slope)
        chosen, slope = where(is_taken, candidate, old.chosen), jnp.where(is_taken, slope, old.slope)
        return Correction(d, p, mismatch, chosen, slope, old.products + 1)

    def going(now: Correction) -> Array:
        return (now.products == 0) | ((now.mismatch > -MISMATCH * now.slope) & (now.products <= MOST_CORRECTIONS))

    zeros, zero = x.zeros_like(), jnp.zeros((), x.dtype)
    return while_loop(going, improved, Correction(zeros, where(is_free, -g, 0), zero, zeros, zero, jnp.int32(0))).chosen
