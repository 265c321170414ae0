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
from jaxqn.curvature._compact import scaled
from jaxqn.curvature._guess import with_root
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
    opening: Array | bool = False  # `new` is x0, so there is no step yet
    follows_model: bool = False  # d is the model's own −Hg, or else a restart has just emptied the model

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

    def _adopt(self, model: Any, guess: Matrix) -> tuple[Any, Vector | None]:
        """Start from a guess of H. If a diagonal `root` comes back, the model is to work in x/root."""

    def _turn(self, model: Any, secant: Secant) -> tuple[Any, Vector]:
        """Learn from a step, and give the direction at its end."""

    def _reset(self, model: Any, restart: Restart) -> Any:
        """Forget all pairs."""

    def _hess_inv(self, model: Any) -> Matrix: ...


class LineState(Record):
    model: Any
    root: Vector | None
    direction: Vector
    search: Bracket
    slope: Array  # at the last trial


@dataclasses.dataclass(frozen=True)
class Line:
    directions: Directions
    wolfe: Wolfe

    def start(self, space: Space, blank: Point, capped: bool) -> LineState:
        x = blank.x
        model = self.directions._empty(space, x)
        return LineState(model, None, x.zeros_like(), Bracket.idle(x.dtype, capped), jnp.zeros((), x.dtype))

    def adopt(self, state: LineState, guess: Matrix) -> LineState:
        model, root = self.directions._adopt(state.model, guess)
        return state._replace(model=model, root=root)

    def judge(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Verdict]:
        search = state.search
        # Not finite if any entry of the gradient is not, even where the direction is zero.
        slope = trial.g.dot(self._tangent(state, point, context))
        accepted = self.wolfe.accepts(search, trial.f - point.f, slope, context.noise(point))
        verdict = Verdict(accepted, search.step * search.slope0, search.step * (slope - search.slope0), search.noise)
        return state._replace(slope=slope), verdict

    def advance(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Array]:
        returned = state.search.is_returning & ~context.first
        state, direction = self._turn(state, point, trial, context)
        state = self._along(state, trial, direction, context)
        return state, returned | ~is_positive(-state.search.slope0)

    def retreat(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Array]:
        search, failed = self.wolfe.refine(state.search, trial.f - point.f, state.slope, context.noise(point))
        return state._replace(search=search), failed

    def restart(self, state: LineState, restart: Restart, context: Context) -> LineState:
        own = restart
        if state.root is not None:
            own = restart._replace(point=_scaled(restart.point, state.root), step=restart.step / state.root)
            own = own._replace(scale=own.step.max_norm() / own.point.g_norm)
        model = self.directions._reset(state.model, own)
        return self._along(state._replace(model=model), restart.point, restart.step, context)

    def propose(self, state: LineState, point: Point, context: Context) -> Vector:
        return point.x + state.search.step * state.direction

    def hess_inv(self, state: LineState) -> Matrix:
        return with_root(self.directions._hess_inv(state.model), state.root)

    # A path that is not straight redefines the rest.

    def _tangent(self, state: LineState, point: Point, context: Context) -> Vector:
        return state.direction

    def _chord(self, state: LineState, point: Point, trial: Point) -> tuple[Vector, tuple[Array, Array]]:
        """The step over its length α, and the slopes along that at both ends."""
        return state.direction, (state.search.slope0, state.slope)

    def _cap(self, point: Point, direction: Vector, context: Context) -> Array | None:
        return None if context.max_step is None else context.max_step / direction.max_norm()

    def _turn(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Vector]:
        chord, slopes = self._chord(state, point, trial)
        rounding = context.eps * jnp.maximum(jnp.abs(point.f), jnp.abs(trial.f)) + state.search.noise
        if state.root is not None:
            point, trial, chord = _scaled(point, state.root), _scaled(trial, state.root), chord / state.root
        usable = context.live & ~context.first
        opening, follows_model = context.live & context.first, context.bounds is None
        secant = Secant(point, trial, chord, state.search.step, slopes, rounding, usable, opening, follows_model)
        model, direction = self.directions._turn(state.model, secant)
        return state._replace(model=model), scaled(state.root, direction)

    def _along(self, state: LineState, point: Point, direction: Vector, context: Context) -> LineState:
        search = Bracket.start(point.g.dot(direction), self._cap(point, direction, context), state.search.noise)
        return state._replace(direction=direction, search=search)


def _scaled(point: Point, root: Vector) -> Point:
    """The point's gradient in the variables x/root."""
    g = root * point.g
    return point._replace(g=g, g_norm=g.max_norm())
