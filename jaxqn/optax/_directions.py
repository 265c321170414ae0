"""A method's directions, at points that the caller chooses.

The step s is whatever lies between two calls. Its length along the direction d = −Hg is taken as
t = gᵀs/gᵀd. That is exact if s is parallel to d, and otherwise makes −t²gᵀd a lower bound on sᵀBs.

No caller tells it to stop, and below the rounding of f and g a search would wander for ever.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import PyTree, Record, stored_as
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Lanes
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._problems.point import Point
from jaxqn._steps.protocol import Definite, Model, Restart, Secant
from jaxqn._steps.wolfe import Noise
from jaxqn.curvature._inverse_bfgs import InverseBFGSOperator

M = TypeVar("M")


class Memory(Record):
    model: PyTree  # the model's state
    last: Point  # where the last direction was given
    slope: Array  # gᵀd for that direction; zero if there was none

    @staticmethod
    def empty(model: Model, x: Vector) -> "Memory":
        zero = jnp.zeros((), x.dtype)
        return Memory(model.init(x), Point(x.zeros_like(), zero, x.zeros_like(), zero, None, None, None), zero)

    def secant(self, point: Point, f_rounding: Array, live: Array) -> Secant:
        """The step from the last point to this one. If it teaches nothing, the model only looks at the gradient."""
        s = point.x - self.last.x
        t = self.last.g.dot(s) / self.slope
        slope = point.g.dot(s) / t
        usable = live & is_positive(jnp.abs(t)) & jnp.isfinite(slope) & jnp.isfinite(1 / t)
        t, chord = jnp.where(usable, t, 0), jnp.where(usable, 1 / t, 0) * s
        return Secant(self.last, point, chord, t, (self.slope, slope), f_rounding, usable, live & ~usable)


def point_at(x: Vector, f: Array, g: Vector) -> Point:
    return Point(x, f, g, g.max_norm(), None, None, None)


def ensure_descent(
    model: Model[Any, M],
    state: M,
    point: Point,
    direction: Vector,
    *,
    live: Array,
    restart: Array,
    length: Array,
    halt: Array,
) -> tuple[Memory, Vector]:
    """Make sure that the direction leads downhill, or is zero.

    If it does not, or on `restart`, the model is cleared and the direction is along −g. It is
    then `length` long if that is positive, else as long as before and at most 1. On `halt`, or
    where g is of no use, it is zero.
    """
    slope = point.g.dot(direction)
    due = live & (restart | halt | ~is_positive(-slope))

    def recover(carry: tuple[M, Vector, Array]) -> tuple[M, Vector, Array]:
        state, direction, _ = carry
        g_length, before = point.g.length(point.g_norm), direction.length()
        before = jnp.where(is_positive(before), before, g_length)
        scale = model.restart_scale(jnp.where(length > 0, length, jnp.minimum(1, before)) / g_length)
        slope = -(scale * g_length) * g_length
        moves = is_positive(-slope) & is_positive(scale) & ~halt
        step = where(moves, -scale * point.g, 0)
        state = model.reset(state, Restart(point, step, jnp.where(moves, scale, 1), due & moves))
        return state, step, jnp.where(moves, slope, 0)

    state, direction, slope = Lanes().cases((state, direction, slope), (due, recover))
    return Memory(state, point, slope), direction


# Steps that lower neither f nor ‖g‖∞ before the model is cleared; after as many again it rests.
# Where an offset hides the changes in f, ‖g‖∞ can take some tens of good steps to reach a new low.
PATIENCE = 30


class Progress(Record):
    f_start: Array  # |f| at the first point, or −1 before it
    f_best: Array
    g_best: Array
    stalled: Array = stored_as("idle")  # steps since either fell
    noise: Array  # what the searches have measured in f
    failed: Array  # the last search found no step

    @staticmethod
    def start(x: Vector) -> "Progress":
        f_start, f_best, g_best, noise = (jnp.full((), value, x.dtype) for value in (-1, jnp.inf, jnp.inf, 0))
        return Progress(f_start, f_best, g_best, jnp.zeros((), jnp.int32), noise, jnp.zeros((), bool))

    @property
    def is_resting(self) -> Array:
        return self.stalled >= 2 * PATIENCE

    def at(self, point: Point, moved: Array, eps: float) -> "Progress":
        f, g_norm = point.f, point.g_norm
        # No search lets f rise by this much, so the objective has changed, or the caller has moved x.
        changed = f - self.f_best > 10 * jnp.maximum(Noise.of(f, self.f_start, eps).least, self.noise)
        changed |= self.is_resting & (g_norm > 2 * self.g_best)
        fell = f < self.f_best - 2 * eps * jnp.abs(f)
        # A failed search uses up what is left of the patience.
        stalled = jnp.where(
            self.failed, (self.stalled // PATIENCE + 1) * PATIENCE, self.stalled + moved.astype(jnp.int32)
        )
        stalled = jnp.where(changed | fell | (g_norm < self.g_best), 0, jnp.minimum(stalled, 2 * PATIENCE))
        anew = changed | ((stalled == 2 * PATIENCE) & ~self.is_resting)
        return self._replace(
            f_start=jnp.where((self.f_start < 0) & jnp.isfinite(f), jnp.abs(f), self.f_start),
            f_best=jnp.where(anew | fell, f, self.f_best),
            g_best=jnp.where(anew, g_norm, jnp.fmin(g_norm, self.g_best)),
            stalled=stalled,
        )


def next_direction(
    model: Model, memory: Memory, progress: Progress, point: Point, eps: float, live: Array
) -> tuple[Memory, Progress, Vector]:
    """Learn from the step to `point`, and give the direction to search along from there."""
    rounding = eps * jnp.maximum(jnp.abs(memory.last.f), jnp.abs(point.f)) + progress.noise
    secant = memory.secant(point, rounding, live)
    updated = progress.at(point, secant.usable, eps)
    state, direction = model.update(memory.model, secant)
    memory, direction = ensure_descent(
        model,
        state,
        point,
        direction,
        live=live,
        restart=(memory.slope == 0) | progress.failed | ((updated.stalled == PATIENCE) & secant.usable),
        length=(progress.f_start < 0).astype(point.f.dtype),  # as in `minimize`, the first trial is 1 away
        halt=updated.is_resting | ~jnp.isfinite(point.f),
    )
    return memory, updated, direction


class UnscaledLBFGS(Model[LBFGS, InverseBFGSOperator], Definite):
    def init(self, like: Vector) -> InverseBFGSOperator:
        H = InverseBFGSOperator.empty(self.space, like, self.options.memory, jnp.ones((), like.dtype))
        return H._replace(rescales=False)

    def update(self, state: InverseBFGSOperator, secant: Secant) -> tuple[InverseBFGSOperator, Vector]:
        H, _ = state.learn(secant.s, secant.y, secant.usable)
        return H, -H.apply(secant.new.g)

    def reset(self, state: InverseBFGSOperator, restart: Restart) -> InverseBFGSOperator:
        return state.cleared(state.initial_scale())

    def hess_inv(self, state: InverseBFGSOperator) -> InverseBFGSOperator:
        return state

    def restart_scale(self, proposed: Array) -> Array:
        return jnp.ones_like(proposed)
