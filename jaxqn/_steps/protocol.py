"""What the driver and a method say to each other."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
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
    eps: float  # the coarser precision of x and f
    f_scale: Array  # |f| at the start
    max_step: Array | None


class Verdict(NamedTuple):
    """A stepper's judgement of a trial at x + s."""

    accepted: Array
    failed: Array  # the stepper cannot go on as it is; it may accept its best trial as well
    slope: Array  # gᵀs
    curvature: Array  # yᵀs
    noise: Array  # the noise that has been measured in f


class Stepper(Protocol):
    """A method as the driver sees it: hashable, with pure functions on a pytree of its own."""

    def start(self, space: Space, x: Vector, capped: bool) -> Any:
        """The state before any evaluation. It accepts the first trial, which is x0."""

    def judge(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Verdict]:
        """Called after every evaluation."""

    def advance(self, state: Any, old: Point, new: Point, learn: Array, context: Context) -> Any:
        """Called when a trial is accepted. `learn` is false at x0, where `old` means nothing."""

    def is_stuck(self, state: Any) -> Array:
        """Whether the model gives no step worth trying."""

    def restart(self, state: Any, point: Point, probe: Vector, scale: Array, context: Context) -> Any:
        """Forget all curvature for H = scale · I, and try x + probe next. It writes to no `Rows`."""

    def propose(self, state: Any, point: Point) -> Vector:
        """The next trial point."""

    def hess_inv(self, state: Any) -> Matrix: ...
