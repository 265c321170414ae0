"""What the driver, a stepper and a model of the curvature say to each other."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import or_one
from jaxqn._algebra.pytrees import Frozen
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import Lanes
from jaxqn._problems.point import Box, Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._status import Limits, status_of
from jaxqn._steps.wolfe import Noise, Wolfe
from jaxqn.curvature._matrix import Operator

O = TypeVar("O")
M = TypeVar("M")
S = TypeVar("S")
LANES = Lanes()
Verdict = tuple[Any, Array, Array]  # on a trial: the stepper's new state, whether it is accepted, and a status


class Method:
    """The options of a method of minimisation: frozen, hashable, and checked when made."""


class RootMethod:
    """Those of a method for roots."""


class Context(NamedTuple):
    """What the driver knows at one pass."""

    flow: Lanes
    live: Array  # false in a lane that has finished, which must write to no `Rows`
    first: Array  # the trial is the start, and the point before it means nothing
    eps: float  # the coarser precision of x and f
    scales: Scales
    limits: Limits
    problem: Problem
    best: Any = None  # with constraints, the best `Point` so far

    def box(self, point: Point) -> Box:
        """For a step from that point."""
        return self.problem.box.orthant(point)

    def noise(self, point: Point) -> Noise:
        return Noise.of(point.f, self.scales.f, self.eps)

    def size(self, x: Vector) -> Array:
        """A length for x that is never zero."""
        return or_one(self.scales.size(x))

    def longest(self, direction: Vector) -> Array:
        """The most that `max_step` lets a direction be multiplied by."""
        most = self.limits.max_step
        return jnp.full((), jnp.inf, direction.dtype) if most is None else most / direction.max_norm()


class Restart(NamedTuple):
    """An order to search along a step that is not the stepper's own."""

    point: Point
    step: Vector
    scale: Array
    forgets: Array  # the model is to drop all that it has learnt, for H = scale · I
    diagonal: Vector | None = None  # a better H, for a model that can hold it
    slope: Any = None  # of f along the step. Where f curves downwards, a share of its fall stands in for that
    noise: Any = 0  # in f
    most: Any = math.inf  # the most that the search may multiply the step by


class Stepper(Frozen, ABC, Generic[S]):
    """A method as the driver sees it: hashable, with pure functions on a state S.

    It reports a `Status`. In a minimisation, `NO_PROGRESS` at a feasible point only asks for the check of success.
    """

    is_uneven: ClassVar[bool] = False  # its inner loops run far longer in some lanes than in others

    @abstractmethod
    def start(self, blank: Point, guess: Operator | None) -> S:
        """The state before any evaluation, given `hess_inv0`."""

    @abstractmethod
    def update(self, state: S, point: Point, trial: Point, context: Context) -> Verdict:
        """Accept or reject the trial, and go on from there."""

    def keeps(self, old: S, new: S, accepted: Array, context: Context) -> Array:
        """Whether the trial replaces the point of the result."""
        return accepted

    def plan(self, state: S, point: Point, accepted: Array, context: Context) -> tuple[S, Point, Array]:
        """Work that needs only the point that was kept. Also that point, with its active set; and the status."""
        return state, point, status_of()

    @abstractmethod
    def propose(self, state: S, point: Point, context: Context) -> Vector:
        """The next trial point."""

    @abstractmethod
    def hess_inv(self, state: S) -> Operator: ...


class Minimiser(Stepper[S]):
    """The stepper of a minimisation. It is given its first step, and those that the check of success finds."""

    @abstractmethod
    def restart(self, state: S, restart: Restart, context: Context) -> S: ...

    @abstractmethod
    def predicted_decrease(self, state: S) -> Array:
        """Of f, for the step that it has planned. It is infinite if no check may come before that step."""


class Secant(NamedTuple):
    """One step t·d, as a curvature model learns from it.

    s and y are both multiplied by `pair_scale`, which is about 1/‖y‖. That changes no update, and keeps
    yᵀy in range whatever the scale of f.
    """

    old: Point
    new: Point
    direction: Vector
    t: Array
    slopes: tuple[Array, Array]  # gᵀd at both ends
    f_rounding: Array  # the error to expect in either value of f
    usable: Array  # if false, the model must stay as it is
    is_first: Array | bool = False  # there is no step, as at x0, but the model may look at the new gradient
    follows_model: bool = False  # d is the model's own −Hg, or else a restart has just emptied the model
    flow: Lanes = LANES

    @property
    def pair_scale(self) -> Array:
        return 1 / (self.old.g_norm + self.new.g_norm)

    @property
    def s(self) -> Vector:
        return (self.pair_scale * self.t) * self.direction

    @property
    def y(self) -> Vector:
        return self.pair_scale * (self.new.g - self.old.g)

    @property
    def sy(self) -> Array:
        """The Wolfe conditions keep this difference from cancelling."""
        return (self.pair_scale * self.t) * (self.pair_scale * (self.slopes[1] - self.slopes[0]))

    @property
    def sBs(self) -> Array:
        """sᵀH⁻¹s, for the H that gave d = −Hg."""
        return -(self.pair_scale * self.t) * (self.pair_scale * self.t * self.slopes[0])


class Algorithm(Frozen, Generic[O]):
    """A method's options, at work in the space of one problem. A subclass is also a `Model` or a `Stepper`."""

    options: O
    space: Space


class Model(Algorithm[O], ABC, Generic[O, M]):
    """A line-search method: a state M that learns curvature, and the direction that it gives."""

    wolfe: ClassVar[Wolfe] = Wolfe()

    @abstractmethod
    def init(self, like: Vector) -> M:
        """The state for H = I."""

    @abstractmethod
    def update(self, state: M, secant: Secant) -> tuple[M, Vector]:
        """Learn from a step if it is `usable`, and give the direction at its end. It is called at x0 too."""

    @abstractmethod
    def reset(self, state: M, restart: Restart) -> M:
        """Forget all pairs. The next direction is the restart's. `Rows` may be written only if it `forgets`."""

    @abstractmethod
    def hess_inv(self, state: M) -> Operator: ...

    def adopt(self, state: M, guess: Operator) -> tuple[M, Vector | None]:
        """Start from `hess_inv0`. If a scaling comes back, the model is shown the variables x/scaling."""
        raise NotImplementedError


class Pass(NamedTuple):
    """What has just happened."""

    context: Context
    before: Point
    trial: Point
    point: Point  # the one of those two that is kept
    moved: Array  # the trial was accepted, and it was not the start
    status: Array  # the stepper's
    nfev: Array
    passes: Array  # evaluations since the working state was started
