"""What the driver and a method say to each other."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._searches.noise import Noise
from jaxqn.curvature._matrix import Matrix


class Point(Record):
    """Everything that one evaluation gives."""

    x: Vector
    f: Array
    g: Vector
    g_norm: Array  # ‖g‖∞
    aux: Any


class Context(NamedTuple):
    """What the driver knows at one pass."""

    live: Array  # false in a lane that has finished, which must write to no `Rows`
    first: Array  # the trial is x0, and the point before it means nothing
    eps: float  # the coarser precision of x and f
    f_start: Array  # |f| at x0
    max_step: Array | None

    def noise(self, point: Point) -> Noise:
        return Noise.of(point.f, self.f_start, self.eps)


class Restart(NamedTuple):
    """An order to forget all curvature for H = scale · I, and to try x + step next."""

    point: Point
    step: Vector
    scale: Array
    live: Array


class Verdict(NamedTuple):
    """A stepper's judgement of a trial at x + s."""

    accepted: Array
    slope: Array  # gᵀs
    curvature: Array  # yᵀs, which is not finite if the trial's gradient is not
    noise: Array  # the noise that has been measured in f


class Stepper(Protocol):
    """A method as the driver sees it: hashable, with pure functions on a pytree of its own.

    `advance` and `retreat` also say whether the stepper has failed, and so needs a restart.
    """

    def start(self, space: Space, x: Vector, capped: bool) -> Any:
        """The state before any evaluation. It accepts the first trial, which is x0."""

    def judge(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Verdict]:
        """Called after every evaluation."""

    def advance(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Array]:
        """Go on from a trial that was accepted."""

    def retreat(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Array]:
        """Go on from `point`, since the trial was rejected."""

    def restart(self, state: Any, restart: Restart, context: Context) -> Any:
        """Called at x0 and after a failure."""

    def propose(self, state: Any, point: Point) -> Vector:
        """The next trial point. It is called more than once a pass, so it must be cheap."""

    def hess_inv(self, state: Any) -> Matrix: ...
