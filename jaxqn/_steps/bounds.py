"""Steps in a box: L-BFGS-B and two-metric projection, with a search that bends along the box.

Two things differ from theirs. The Cauchy point comes from a projected search, after Lin and Moré
(1999), which needs no sort. And the line search bends along the box, where theirs stops at it.

An entry that the diagonal model takes to its bound goes there. The others take the quasi-Newton step. The model is
not shown the entries of y that belong to held variables, so on one face it is BFGS on the reduced Hessian, as in
L-BFGS-B. That method's inner products over the free variables, which cost O(m²n), are then not needed.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, is_positive, matvec
from jaxqn._algebra.placement import while_loop
from jaxqn._algebra.vectors import Vector, where
from jaxqn._problems.point import Point
from jaxqn._problems.terms import Box
from jaxqn._steps.line import Line, LineState, box_of
from jaxqn._steps.protocol import BFGSModel, Context, DiagonalModel, Restart
from jaxqn.curvature._inverse_bfgs import ScaledPairs
from jaxqn.curvature._matrix import Operator

M = TypeVar("M")


@dataclasses.dataclass(frozen=True)
class Bent(Line[M]):
    """A subclass redefines `learn`, to give a direction that suits the box."""

    follows_model = False

    def start(self, blank: Point, capped: bool, guess: Operator | None) -> LineState[M]:
        return super().start(blank, True, guess)

    def restart(self, state: LineState[M], restart: Restart, context: Context) -> LineState[M]:
        # Between finite bounds a long first step is safe, and it often finds the active ones at once.
        box = box_of(context)
        boxed = context.first & jnp.isfinite((box.upper - box.lower).max())
        stretch = jnp.where(boxed, jnp.maximum(1, 1 / restart.scale), 1)
        point = restart.point
        step = where(boxed, box.clip(point.x + stretch * restart.step) - point.x, restart.step)
        return super().restart(state, restart._replace(step=step), context)

    def propose(self, state: LineState[M], point: Point, context: Context) -> Vector:
        return box_of(context).path(point.x, state.direction, state.search.step)

    def tangent(self, state: LineState[M], point: Point, context: Context) -> Vector:
        moving = box_of(context).breakpoints(point.x, state.direction).map(jnp.greater_equal, state.search.step)
        return where(moving, state.direction, 0)

    def chord(
        self, state: LineState[M], point: Point, trial: Point, context: Context
    ) -> tuple[Vector, tuple[Array, Array]]:
        chord = (trial.x - point.x) / state.search.step
        return chord, (context.gradient(point).dot(chord), context.gradient(trial).dot(chord))

    def cap(self, point: Point, direction: Vector, context: Context) -> Array:
        """Where the last entry that moves comes to rest."""
        last = where(direction.map(jnp.not_equal, 0), box_of(context).breakpoints(point.x, direction), 0).max()
        cap = super().cap(point, direction, context)
        return last if cap is None else jnp.minimum(last, cap)


# The share of the linear decrease that the Cauchy point must reach in the model.
CAUCHY_DECREASE = 0.01
# Each trial at least halves t, and usually lands at once. This only ends a search on a spoilt model.
MAX_CAUCHY_TRIALS = 30


def target(H: ScaledPairs, x: Vector, g: Vector, free_g: Vector, box: Box) -> Vector:
    """The point x̄ of the box that the model leads to."""
    scaling, W, m = H.scaling, H.W, H.ranks.size
    valid = jnp.tile(H.valid, 2)
    gram = W.gram(first=m)
    # Rows of one length keep the pivots of the indefinite solves comparable.
    lengths = jnp.tile(jnp.sqrt(jnp.where(H.valid, jnp.diag(gram[:, m:]), 1)), 2)

    def inverse(K: Array) -> Array:
        outer = jnp.outer(lengths, lengths)
        return jnp.where(valid[:, None] & valid[None, :], jnp.linalg.inv(K / outer) / outer, 0)

    K_inv = inverse(H.middle(gram))
    descent = -(scaling * (scaling * free_g))

    def cauchy_trial(carry: Any) -> Any:
        _, t, _, _, trials = carry
        z = (box.path(x, descent, t) - x) / scaling
        Wz = W.products(z)
        weights = matvec(K_inv, Wz)
        slope, curvature = (scaling * g).dot(z), z.dot(z) - dot(Wz, weights)
        too_far = slope + 0.5 * curvature > CAUCHY_DECREASE * slope
        return t, t * jnp.minimum(0.5, -slope / curvature), weights, too_far & (trials < MAX_CAUCHY_TRIALS), trials + 1

    one = jnp.ones((), x.dtype)
    start = (one, one, jnp.zeros_like(lengths), jnp.array(True), jnp.zeros((), jnp.int32))
    t, _, weights, _, _ = while_loop(lambda carry: carry[3], cauchy_trial, start)
    cauchy = box.path(x, descent, t)

    # Minimise the model over the entries that the Cauchy point leaves free.
    def is_free(g: Array, free_g: Array, breakpoint: Array, low: Array, high: Array) -> Array:
        return ((g == free_g) & (breakpoint > t) & (low < high)).astype(g.dtype)

    free = g.map(is_free, free_g, box.breakpoints(x, descent), box.lower, box.upper)
    r = free * (scaling * g + (cauchy - x) / scaling - W.combine(weights))
    weights = matvec(inverse(H.middle(gram, W.gram(free))), W.products(r))
    p = -scaling * (r + free * W.combine(weights))

    projected = box.path(cauchy, p, one)
    truncated = box.path(cauchy, p, jnp.minimum(1, -(-box.breakpoints(cauchy, p)).max()))
    return where(is_positive(-g.dot(projected - x)), projected, truncated)


@dataclasses.dataclass(frozen=True)
class Projected(Bent[M]):
    """It takes the model's pairs, and ignores its direction."""

    model: BFGSModel[Any, M]

    def learn(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Vector]:
        state, _ = super().learn(state, point, trial, context)
        pairs, onward = self.model.pairs(state.model, state.scaling), context.near(trial)
        return state, target(pairs, trial.x, onward.gradient(trial), trial.reduced.g, box_of(onward)) - trial.x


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


def two_metric_direction(H: Operator, initial: Vector, x: Vector, g: Vector, box: Box) -> Vector:
    """It tends to the minimiser of the model, given the step of the active entries.

    The first iterate is the plain two-metric step, which always leads downhill. It is also exact, unless the
    face has changed since the oldest pair.
    """
    step, down, up = -(initial * g), box.lower - x, box.upper - x
    is_free = step.map(lambda step, down, up: (down < step) & (step < up), down, up)
    to_bound = step.map(jnp.clip, down, up)

    def improved(old: Correction) -> Correction:
        is_first, Hp = old.products == 0, H.apply(old.p)
        d = old.d + jnp.where(is_first, 1, old.mismatch / old.p.dot(Hp)) * Hp
        r, candidate = where(is_free, x.zeros_like(), to_bound - d), where(is_free, box.unblocked(x, d), to_bound)
        mismatch, slope = r.dot(r / initial), g.dot(candidate)
        p = r / initial + jnp.where(is_first, 0, mismatch / old.mismatch) * old.p
        is_taken = is_first | is_positive(-slope)
        chosen, slope = where(is_taken, candidate, old.chosen), jnp.where(is_taken, slope, old.slope)
        return Correction(d, p, mismatch, chosen, slope, old.products + 1)

    def going(now: Correction) -> Array:
        return (now.products == 0) | ((now.mismatch > -MISMATCH * now.slope) & (now.products <= MOST_CORRECTIONS))

    zeros, zero = x.zeros_like(), jnp.zeros((), x.dtype)
    return while_loop(going, improved, Correction(zeros, where(is_free, -g, 0), zero, zeros, zero, jnp.int32(0))).chosen


@dataclasses.dataclass(frozen=True)
class TwoMetric(Bent[M]):
    model: DiagonalModel[Any, M]

    def learn(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Vector]:
        onward = context.near(trial)
        box, x, g = box_of(onward), trial.x, onward.gradient(trial)
        stays = box.held(x, g).map(jnp.logical_and, x.map(jnp.equal, point.x))
        secant = self.secant(state, point, trial, context)
        model = self.model.learnt(state.model, secant._replace(old=point._replace(g=where(stays, trial.g, point.g))))
        return state._replace(model=model), two_metric_direction(
            self.model.hess_inv(model), self.model.initial(model), x, g, box
        )
