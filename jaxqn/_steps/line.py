"""A Wolfe search along the quasi-Newton direction."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._searches.wolfe import Bracket, Wolfe
from jaxqn._steps.protocol import Context, Point, Restart, Verdict
from jaxqn.curvature._matrix import Matrix


class Secant(NamedTuple):
    """One step t·d, as a curvature model learns from it.

    s and y are both multiplied by `unit`, which is about 1/‖y‖. That changes no update, and keeps
    yᵀy in range whatever the scale of f.
    """

    old: Point
    new: Point
    direction: Vector
    t: Array
    slopes: tuple[Array, Array]  # gᵀd at both ends
    f_rounding: Array  # the error to expect in either value of f
    usable: Array  # if false, the model must stay as it is

    @property
    def unit(self) -> Array:
        return 1 / (self.old.g_norm + self.new.g_norm)

    @property
    def s(self) -> Vector:
        return (self.unit * self.t) * self.direction

    @property
    def y(self) -> Vector:
        return self.unit * (self.new.g - self.old.g)

    @property
    def sy(self) -> Array:
        """The Wolfe conditions keep this difference from cancelling."""
        return (self.unit * self.t) * (self.unit * (self.slopes[1] - self.slopes[0]))

    @property
    def sBs(self) -> Array:
        """sᵀH⁻¹s, for the H that gave d = −Hg. After a probe along −x²g it is only of the right size."""
        return -(self.unit * self.t) * (self.unit * self.t * self.slopes[0])


class Directions(Protocol):
    """The part of a line-search method that is its own: a model, and the direction that it gives."""

    def _empty(self, space: Space, like: Vector) -> Any: ...

    def _turn(self, model: Any, secant: Secant) -> tuple[Any, Vector]:
        """Learn from a step, and give the direction at its end."""

    def _reset(self, model: Any, restart: Restart) -> Any:
        """Forget all pairs."""

    def _hess_inv(self, model: Any) -> Matrix: ...


class LineState(Record):
    model: Any
    direction: Vector
    search: Bracket
    slope: Array  # at the last trial


@dataclasses.dataclass(frozen=True)
class Line:
    directions: Directions
    wolfe: Wolfe

    def start(self, space: Space, x: Vector, capped: bool) -> LineState:
        model = self.directions._empty(space, x)
        return LineState(model, x.zeros_like(), Bracket.idle(x.dtype, capped), jnp.zeros((), x.dtype))

    def judge(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Verdict]:
        search = state.search
        # Not finite if any entry of the gradient is not, even where the direction is zero.
        slope = trial.g.dot(state.direction)
        accepted = self.wolfe.accepts(search, trial.f - point.f, slope, context.noise(point))
        verdict = Verdict(accepted, search.step * search.slope0, search.step * (slope - search.slope0), search.noise)
        return state._replace(slope=slope), verdict

    def advance(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Array]:
        search, usable = state.search, context.live & ~context.first
        rounding = context.eps * jnp.maximum(jnp.abs(point.f), jnp.abs(trial.f)) + search.noise
        secant = Secant(point, trial, state.direction, search.step, (search.slope0, state.slope), rounding, usable)
        model, direction = self.directions._turn(state.model, secant)
        state = self._along(state._replace(model=model), trial, direction, context)
        return state, search.is_returning | ~is_positive(-state.search.slope0)

    def retreat(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Array]:
        search, failed = self.wolfe.refine(state.search, trial.f - point.f, state.slope, context.noise(point))
        return state._replace(search=search), failed

    def restart(self, state: LineState, restart: Restart, context: Context) -> LineState:
        model = self.directions._reset(state.model, restart)
        return self._along(state._replace(model=model), restart.point, restart.step, context)

    def propose(self, state: LineState, point: Point) -> Vector:
        return point.x + state.search.step * state.direction

    def hess_inv(self, state: LineState) -> Matrix:
        return self.directions._hess_inv(state.model)

    def _along(self, state: LineState, point: Point, direction: Vector, context: Context) -> LineState:
        cap = None if context.max_step is None else context.max_step / direction.max_norm()
        search = Bracket.start(point.g.dot(direction), cap, state.search.noise)
        return state._replace(direction=direction, search=search)
