"""What the driver and a method say to each other."""

import enum
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._searches.noise import Noise
from jaxqn.curvature._matrix import Matrix


class Bounds(NamedTuple):
    lower: Vector
    upper: Vector

    def clip(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper)


class Equalities(Record):
    """The constraints c = 0 at a point. The columns of A are their gradients."""

    c: Array
    gradients: Vector  # Aᵀ, with a leading axis; as `Rows` they would be left out of selects
    AA: Array
    T: Array  # the columns of AT are orthonormal, or zero where A has lost rank
    multipliers: Array  # they minimise ‖g + Aλ‖

    @property
    def A(self) -> Rows:
        return Rows(self.gradients.blocks)

    @property
    def violation(self) -> Array:
        return jnp.max(jnp.abs(self.c), axis=-1)

    @property
    def distance(self) -> Array:
        """How far the furthest constraint is, to first order."""
        return jnp.max(jnp.where(self.c == 0, 0, jnp.abs(self.c) / jnp.sqrt(jnp.diag(self.AA))))


class Residual(NamedTuple):
    """What must vanish in place of g: its free part, or the gradient of the Lagrangian."""

    g: Vector
    norm: Array


class Point(Record):
    """Everything that one evaluation gives. For a root, g is F and f is its length."""

    x: Vector
    f: Array
    g: Vector
    g_norm: Array  # ‖g‖∞
    aux: Any
    residual: Residual | None = None
    equalities: Equalities | None = None

    @property
    def g_size(self) -> Array:
        """A divisor that keeps products with g in range, and is never zero."""
        return jnp.where(self.g_norm > 0, self.g_norm, 1)

    @property
    def reduced(self) -> "Point":
        """The point as the stopping rule sees it, with the residual for g."""
        return self if self.residual is None else self._replace(g=self.residual.g, g_norm=self.residual.norm)


class Context(NamedTuple):
    """What the driver knows at one pass."""

    live: Array  # false in a lane that has finished, which must write to no `Rows`
    first: Array  # the trial is x0, and the point before it means nothing
    eps: float  # the coarser precision of x and f
    f_start: Array  # |f| and ‖x‖∞ at x0
    x_start: Array
    max_step: Array | None
    ctol: Array | None
    bounds: Bounds | None

    def noise(self, point: Point) -> Noise:
        return Noise.of(point.f, self.f_start, self.eps)

    def size(self, x: Vector) -> Array:
        """The length that errors in x are measured against. If x tends to zero, the start gives it."""
        return jnp.maximum(x.max_norm(), jnp.minimum(1, self.x_start))

    def is_feasible(self, point: Point) -> Array:
        """Whether the equalities hold within `ctol`; by default, within a third of the digits of x."""
        if point.equalities is None:
            return jnp.array(True)
        if self.ctol is None:
            return point.equalities.distance <= self.eps ** (2 / 3) * self.size(point.x)
        # Below the rounding of x no step can do better, whatever was asked for.
        at_rounding = point.equalities.distance <= 100 * self.eps * self.size(point.x)
        return (point.equalities.violation <= self.ctol) | at_rounding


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


class Trouble(enum.IntEnum):
    """What `advance` and `retreat` report. False and True will do for the first two."""

    NONE = 0
    FAILED = 1  # the stepper needs a restart
    INFEASIBLE = 2


class Stepper(Protocol):
    """A method as the driver sees it: hashable, with pure functions on a pytree of its own."""

    def start(self, space: Space, blank: Point, capped: bool) -> Any:
        """The state before any evaluation. It accepts the first trial, which is x0."""

    def adopt(self, state: Any, guess: Matrix) -> Any:
        """Take `hess_inv0`, before the first evaluation. There is then no restart at x0."""

    def judge(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Verdict]:
        """Called after every evaluation."""

    def advance(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Array]:
        """Go on from a trial that was accepted, and report any `Trouble`."""

    def retreat(self, state: Any, point: Point, trial: Point, context: Context) -> tuple[Any, Array]:
        """Go on from `point`, since the trial was rejected, and report any `Trouble`."""

    def restart(self, state: Any, restart: Restart, context: Context) -> Any:
        """Called at x0 and after a failure."""

    def propose(self, state: Any, point: Point, context: Context) -> Vector:
        """The next trial point. It is called more than once a pass, so it must be cheap."""

    def hess_inv(self, state: Any) -> Matrix: ...
