"""What the driver, a stepper and a model of the curvature say to each other."""

import dataclasses
import enum
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import Lanes
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._steps.wolfe import Noise, Wolfe
from jaxqn.curvature._compact import diagonal_of
from jaxqn.curvature._inverse_bfgs import ScaledPairs
from jaxqn.curvature._matrix import Operator


@dataclasses.dataclass(frozen=True)
class Method:
    """A method of minimisation."""


@dataclasses.dataclass(frozen=True)
class RootMethod:
    """A method for roots."""


@dataclasses.dataclass(frozen=True)
class FitMethod:
    """A method for least squares that uses the Jacobian."""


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


O = TypeVar("O")
M = TypeVar("M")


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
        """sᵀH⁻¹s, for the H that gave d = −Hg. After a probe along −x²g it is only of the right size."""
        return -(self.pair_scale * self.t) * (self.pair_scale * self.t * self.slopes[0])


@dataclasses.dataclass(frozen=True)
class Algorithm(Generic[O]):
    """A method's options, at work in the space of one problem. A subclass is also a `Model` or a `Stepper`."""

    options: O
    space: Space

    measures_on_the_way: ClassVar[bool] = False  # on few variables, it gives way early to Newton steps

    @classmethod
    def resolved(cls, options: O, space: Space) -> O:
        """The options with every choice made that changes how a state is read. A state stores these."""
        return options

    @classmethod
    def with_memory(cls, options: Any, memory: int) -> object:
        """The nearest options that keep so many pairs."""
        return dataclasses.replace(options, memory=memory)

    def check_constrained(self) -> None:
        """Refuse any option that rules out bounds and constraints."""


class Definite:
    """Its matrix is always positive definite, so it needs no search to descend, and can precondition."""


class FullMatrix:
    """It keeps n × n numbers. So it can take any matrix as `hess_inv0`, and n has a limit."""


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
        """Forget all pairs. The next direction is the restart's, not the model's."""

    @abstractmethod
    def hess_inv(self, state: M) -> Operator: ...

    def adopt(self, state: M, guess: Operator) -> tuple[M, Vector | None]:
        """Start from `hess_inv0`. If a scaling comes back, the model is shown the variables x/scaling."""
        return state, diagonal_of(guess).diagonal().map(jnp.sqrt)

    def units(self, state: M, like: Vector) -> Vector:
        """Typical lengths of the entries of x, up to one factor."""
        return like.zeros_like() + 1

    def restart_scale(self, proposed: Array) -> Array:
        """The multiple of I that an optax transformation restarts from."""
        return proposed


class BoundedModel(Model[O, M], Definite):
    """It takes bounds, in one of the next two ways."""


class DiagonalModel(BoundedModel[O, M]):
    """It learns its own diagonal, which is good enough to choose the active bounds. `adopt` gives no scaling."""

    @abstractmethod
    def learnt(self, state: M, secant: Secant) -> M:
        """`update` without the direction. It may keep nothing of a gradient, since y is no difference of two."""

    @abstractmethod
    def initial(self, state: M) -> Vector:
        """The diagonal of H₀."""


class BFGSModel(BoundedModel[O, M]):
    """Its matrix is BFGS on a fixed diagonal, from which L-BFGS-B chooses the active bounds."""

    @abstractmethod
    def pairs(self, state: M, scaling: Vector | None) -> ScaledPairs: ...


class LagrangianModel(Model[O, M]):
    """It takes constraints, with a `memory` in its options. SQP keeps a BFGS model of its own."""

    learns_units: ClassVar[bool] = False
