"""A method's directions, at points that the caller chooses.

The step s is whatever lies between two calls. Its length along the direction d = −Hg is taken as
t = gᵀs/gᵀd. That is exact if s is parallel to d, and otherwise makes −t²gᵀd a lower bound on sᵀBs.
"""

from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._flow.lanes import Lanes
from jaxqn._problems.point import Point
from jaxqn._steps.model import Model, Secant
from jaxqn._steps.protocol import Restart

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
