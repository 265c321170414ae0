"""A Wolfe search along the quasi-Newton direction."""

import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import chex
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector
from jaxqn._problems.point import Point
from jaxqn._problems.terms import Box
from jaxqn._steps.protocol import Context, Model, Restart, Restartable, Secant, Verdict
from jaxqn._steps.wolfe import Bracket, Wolfe
from jaxqn.curvature._compact import scaled
from jaxqn.curvature._matrix import Operator

M = TypeVar("M")


class LineState(Record, Generic[M]):
    model: M
    scaling: Vector | None  # the model works in the variables x/scaling
    direction: Vector
    search: Bracket
    slope: Array  # at the last trial


@dataclasses.dataclass(frozen=True)
class Line(Restartable[LineState[M], None]):
    model: Model[Any, M]
    max_trials: int | None = None

    follows_model: ClassVar[bool] = True  # each step is along the model's own direction

    @property
    def wolfe(self) -> Wolfe:
        return dataclasses.replace(self.model.wolfe, max_trials=self.max_trials or self.model.wolfe.max_trials)

    def start(self, blank: Point, capped: bool, guess: Operator | None) -> LineState[M]:
        x = blank.x
        model, scaling = (self.model.init(x), None) if guess is None else self.model.adopt(self.model.init(x), guess)
        return LineState(model, scaling, x.zeros_like(), Bracket.idle(x.dtype, capped), jnp.zeros((), x.dtype))

    def judge(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Verdict]:
        search = state.search
        # Not finite if any entry of the gradient is not, even where the direction is zero.
        slope = context.gradient(trial).dot(self.tangent(state, point, context))
        accepted = self.wolfe.accepts(search, trial.f - point.f, slope, context.noise(point))
        verdict = Verdict(accepted, search.step * search.slope0, search.step * (slope - search.slope0), search.noise)
        return state._replace(slope=slope), verdict

    def advance(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Array]:
        returned = state.search.is_returning & ~context.first
        state, direction = self.learn(state, point, trial, context)
        state = self._along(state, trial, direction, context.near(trial))
        return state, returned | ~is_positive(-state.search.slope0)

    def retreat(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Array]:
        search, failed = self.wolfe.refine(state.search, trial.f - point.f, state.slope, context.noise(point))
        return state._replace(search=search), failed

    def restart(self, state: LineState[M], restart: Restart, context: Context) -> LineState[M]:
        own = restart
        if state.scaling is not None:
            own = restart._replace(point=_scaled(restart.point, state.scaling), step=restart.step / state.scaling)
            own = own._replace(scale=own.step.max_norm() / own.point.g_norm)
        model = self.model.reset(state.model, own)
        return self._along(state._replace(model=model), restart.point, restart.step, context)

    def propose(self, state: LineState[M], point: Point, context: Context) -> Vector:
        return point.x + state.search.step * state.direction

    def hess_inv(self, state: LineState) -> Operator:
        return self.model.hess_inv(state.model).with_scaling(state.scaling)

    def units(self, state: LineState[M], like: Vector) -> Vector:
        return scaled(state.scaling, self.model.units(state.model, like))

    # A path that is not straight redefines the next four.

    def tangent(self, state: LineState[M], point: Point, context: Context) -> Vector:
        return state.direction

    def chord(
        self, state: LineState[M], point: Point, trial: Point, context: Context
    ) -> tuple[Vector, tuple[Array, Array]]:
        """The step over its length α, and the slopes along that at both ends."""
        return state.direction, (state.search.slope0, state.slope)

    def cap(self, point: Point, direction: Vector, context: Context) -> Array | None:
        return None if context.max_step is None else context.max_step / direction.max_norm()

    def learn(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Vector]:
        model, direction = self.model.update(state.model, self.secant(state, point, trial, context))
        chex.assert_trees_all_equal_shapes_and_dtypes((model, direction), (state.model, state.direction))
        return state._replace(model=model), scaled(state.scaling, direction)

    def secant(self, state: LineState[M], point: Point, trial: Point, context: Context) -> Secant:
        chord, slopes = self.chord(state, point, trial, context)
        rounding = context.eps * jnp.maximum(jnp.abs(point.f), jnp.abs(trial.f)) + state.search.noise
        if state.scaling is not None:
            point, trial, chord = _scaled(point, state.scaling), _scaled(trial, state.scaling), chord / state.scaling
        usable, is_first = context.live & ~context.first, context.live & context.first
        return Secant(point, trial, chord, state.search.step, slopes, rounding, usable, is_first, self.follows_model)

    def _along(self, state: LineState[M], point: Point, direction: Vector, context: Context) -> LineState[M]:
        slope = context.gradient(point).dot(direction)
        search = Bracket.start(slope, self.cap(point, direction, context), state.search.noise)
        return state._replace(direction=direction, search=search)


def box_of(context: Context) -> Box:
    assert isinstance(context.problem.term, Box)
    return context.problem.term


def _scaled(point: Point, scaling: Vector) -> Point:
    """The point's gradient in the variables x/scaling."""
    g = scaling * point.g
    return point._replace(g=g, g_norm=g.max_norm())


S = TypeVar("S")


@dataclasses.dataclass(frozen=True)
class OnFreeEntries(Restartable[S, None]):
    """The inner stepper sees an objective that does not depend on the fixed entries."""

    inner: Restartable[S, None]

    def start(self, blank: Point, capped: bool, guess: Operator | None) -> S:
        return self.inner.start(blank, capped, guess)

    def judge(self, state: S, point: Point, trial: Point, context: Context) -> tuple[S, Verdict]:
        return self.inner.judge(state, point.reduced, trial.reduced, context)

    def advance(self, state: S, point: Point, trial: Point, context: Context) -> tuple[S, Array]:
        return self.inner.advance(state, point.reduced, trial.reduced, context)

    def retreat(self, state: S, point: Point, trial: Point, context: Context) -> tuple[S, Array]:
        return self.inner.retreat(state, point.reduced, trial.reduced, context)

    def restart(self, state: S, restart: Restart, context: Context) -> S:
        return self.inner.restart(state, restart._replace(point=restart.point.reduced), context)

    def propose(self, state: S, point: Point, context: Context) -> Vector:
        return box_of(context).clip(self.inner.propose(state, point.reduced, context))

    def hess_inv(self, state: S) -> Operator:
        return self.inner.hess_inv(state)

    def units(self, state: S, like: Vector) -> Vector:
        return self.inner.units(state, like)

    def direction(self, state: S) -> Vector:
        return self.inner.direction(state)

    def with_direction(self, state: S, direction: Vector) -> S:
        return self.inner.with_direction(state, direction)
