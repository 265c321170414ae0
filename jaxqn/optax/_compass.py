"""A method's directions, at points that the caller chooses.

The step s is whatever lies between two calls. Its length along the direction d = −Hg is taken as
t = gᵀs/gᵀd. That is exact if s is parallel to d, and otherwise makes −t²gᵀd a lower bound on sᵀBs.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import Lanes
from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn._methods.base import Method
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Directions, Line, Secant
from jaxqn._steps.protocol import Point, Restart
from jaxqn.optax._unscaled import UnscaledLBFGS


class Memory(Record):
    model: Any
    last: Point  # where the last direction was given
    slope: Array  # gᵀd for that direction; zero if there was none


def point_at(x: Vector, f: Array, g: Vector) -> Point:
    return Point(x, f, g, g.max_norm(), None)


@dataclasses.dataclass(frozen=True)
class Compass:
    space: Space
    directions: Directions
    wolfe: Wolfe

    @staticmethod
    def of(method: Method, space: Space) -> "Compass":
        line = method._stepper(space)
        assert isinstance(line, Line)
        return Compass(space, line.directions, line.wolfe)

    def empty(self, x: Vector) -> Memory:
        zero = jnp.zeros((), x.dtype)
        return Memory(
            self.directions._empty(self.space, x), Point(x.zeros_like(), zero, x.zeros_like(), zero, None), zero
        )

    def secant(self, memory: Memory, point: Point, f_rounding: Array, live: Array) -> Secant:
        """The step from the last point to this one. If it teaches nothing, the model only looks at the gradient."""
        s = point.x - memory.last.x
        t = memory.last.g.dot(s) / memory.slope
        slope = point.g.dot(s) / t
        usable = live & is_positive(jnp.abs(t)) & jnp.isfinite(slope) & jnp.isfinite(1 / t)
        t, chord = jnp.where(usable, t, 0), jnp.where(usable, 1 / t, 0) * s
        return Secant(memory.last, point, chord, t, (memory.slope, slope), f_rounding, usable, live & ~usable)

    def settle(
        self, model: Any, point: Point, direction: Vector, *, live: Array, restart: Array, length: Array, halt: Array
    ) -> tuple[Memory, Vector]:
        """Make sure that the direction leads downhill, or is zero.

        If it does not, or on `restart`, the model is cleared and the direction is along −g. It is
        then `length` long if that is positive, else as long as before and at most 1. On `halt`, or
        where g is of no use, it is zero.
        """
        slope = point.g.dot(direction)
        due = live & (restart | halt | ~is_positive(-slope))

        def recover(carry: tuple[Any, Vector, Array]) -> tuple[Any, Vector, Array]:
            model, direction, _ = carry
            g_length, before = point.g.length(point.g_norm), direction.length()
            before = jnp.where(is_positive(before), before, g_length)
            scale = jnp.where(length > 0, length, jnp.minimum(1, before)) / g_length
            if isinstance(self.directions, UnscaledLBFGS):
                scale = jnp.ones_like(scale)
            slope = -(scale * g_length) * g_length
            moves = is_positive(-slope) & is_positive(scale) & ~halt
            step = where(moves, -scale * point.g, 0)
            model = self.directions._reset(model, Restart(point, step, jnp.where(moves, scale, 1), due & moves))
            return model, step, jnp.where(moves, slope, 0)

        model, direction, slope = Lanes().branch(due, recover, None, (model, direction, slope))
        return Memory(model, point, slope), direction
