"""What the driver and a method say to each other."""

import enum
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vector import Vector
from jaxqn._flow.lanes import Lanes
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._searches.noise import Noise
from jaxqn.curvature._operator import Operator

S = TypeVar("S")
D = TypeVar("D")


class Context(NamedTuple):
    """What the driver knows at one pass."""

    live: Array  # false in a lane that has finished, which must write to no `Rows`
    first: Array  # the trial is x0, and the point before it means nothing
    eps: float  # the coarser precision of x and f
    scales: Scales
    max_step: Array | None
    has_gtol: bool
    problem: Problem

    def near(self, point: Point) -> "Context":
        """For a step from that point."""
        return self._replace(problem=self.problem._replace(term=self.problem.term.near(point)))

    def gradient(self, point: Point) -> Vector:
        """Of f and the term together."""
        return self.problem.term.tilted(point.g, point.x)

    def noise(self, point: Point) -> Noise:
        return Noise.of(point.f, self.scales.f, self.eps)

    def tolerances(self, point: Point) -> Array:
        return self.problem.constraints.tolerances(self.problem.term, point, self.eps, self.scales)

    def is_feasible(self, point: Point) -> Array:
        return self.problem.constraints.hold(self.problem.term, point, self.eps, self.scales)


class Restart(NamedTuple):
    """An order to forget all curvature for H = scale · I, and to try x + step next."""

    point: Point
    step: Vector
    scale: Array
    live: Array
    diagonal: Vector | None = None  # a better H, for a model that can hold it
    follows_failure: Array | bool = True  # of the stepper. If not, its model may still be good


class Verdict(NamedTuple):
    """A stepper's judgement of a trial at x + s."""

    accepted: Array
    slope: Array  # gᵀs
    curvature: Array  # yᵀs, which is not finite if the trial's gradient is not
    noise: Array  # the noise that has been measured in f


class StepStatus(enum.IntEnum):
    """What `advance` and `retreat` report. False and True will do for the first two."""

    OK = 0
    FAILED = 1  # the stepper needs a restart
    INFEASIBLE = 2
    STALLED = 3  # off the constraints, where nothing shows that they cannot be met
    CONVERGED = 4  # these two only from a stepper that knows the curvature
    AT_PRECISION = 5


class Stepper(ABC, Generic[S, D]):
    """A method as the driver sees it: hashable, with pure functions on a state S, for points with the detail D."""

    is_uneven: ClassVar[bool] = False  # its inner loops run far longer in some lanes than in others

    @abstractmethod
    def start(self, blank: Point[D], capped: bool, guess: Operator | None) -> S:
        """The state before any evaluation, given `hess_inv0`. It accepts the first trial, which is x0."""

    @abstractmethod
    def judge(self, state: S, point: Point[D], trial: Point[D], context: Context) -> tuple[S, Verdict]:
        """Called after every evaluation."""

    @abstractmethod
    def advance(self, state: S, point: Point[D], trial: Point[D], context: Context) -> tuple[S, Array]:
        """Go on from a trial that was accepted, and report a `StepStatus`."""

    @abstractmethod
    def retreat(self, state: S, point: Point[D], trial: Point[D], context: Context) -> tuple[S, Array]:
        """Go on from `point`, since the trial was rejected, and report a `StepStatus`."""

    def plan(self, state: S, point: Point[D], context: Context, flow: Lanes) -> tuple[S, Array]:
        """Work that may follow either of those two, at the point that was kept; and a `StepStatus`."""
        return state, jnp.int32(StepStatus.OK)

    def multipliers(self, state: S) -> Array | None:
        """Its estimate of those of the constraints."""
        return None

    @abstractmethod
    def propose(self, state: S, point: Point[D], context: Context) -> Vector:
        """The next trial point. It is called more than once a pass, so it must be cheap."""

    @abstractmethod
    def hess_inv(self, state: S) -> Operator: ...


class Restartable(Stepper[S, D]):
    """The stepper of a minimisation, which leaves its first step and its failures to the recovery."""

    @abstractmethod
    def restart(self, state: S, restart: Restart, context: Context) -> S:
        """Called after a failure, and at x0 unless there is a `hess_inv0`."""

    def units(self, state: S, like: Vector) -> Vector:
        """Typical lengths of the entries of x, up to one factor."""
        return like.zeros_like() + 1

    def direction(self, state: Any) -> Vector:
        """A vector that `restart` overwrites. So the recovery may keep its own there while it is in charge."""
        return state.direction

    def with_direction(self, state: Any, direction: Vector) -> S:
        return state._replace(direction=direction)
