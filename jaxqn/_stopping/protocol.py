"""What the driver asks of a convergence criterion, which only judges, and of a recovery, which restarts or gives up.

Each has an `update` on scalars, for every evaluation, and a `check` that may use x and g. The
driver calls both checks in one rare branch: at x0, after a failure, and when an `update` asks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.vector import Vector, where
from jaxqn._flow.lanes import Lanes
from jaxqn._problems.point import Point, Scales
from jaxqn._status import Case, Status
from jaxqn._steps.protocol import Context, StepStatus, Verdict
from jaxqn._stopping.limits import Limits

C = TypeVar("C")


@dataclasses.dataclass(frozen=True)
class Pass:
    """What has just happened."""

    context: Context
    limits: Limits
    before: Point
    trial: Point
    point: Point  # the one of those two that is kept, with its reduced gradient
    feasible: Array
    moved: Array  # the trial was accepted, and it was not x0
    step_status: Array
    verdict: Verdict

    @property
    def failed(self) -> Array:
        return self.step_status != StepStatus.OK.value

    @functools.cached_property
    def feasible_g_norm(self) -> Array:
        """Infinite off the constraints."""
        return jnp.where(self.feasible, self.point.g_norm, jnp.inf)


class Measures(NamedTuple):
    """The sums over x and g that both checks read. They are made once, as each costs an all-reduce on a mesh."""

    scales: Scales  # unlike those of the context, they are known at x0 too
    gx_max: Array  # of |gᵢxᵢ|
    gx_sum: Array
    x_norm: Array
    relative_step: Array  # the largest entry of the next step, relative to x

    @staticmethod
    def of(now: Pass, scales: Scales, step: Vector) -> "Measures":
        x = now.point.x
        gx, x_norm = abs(now.point.g * x), x.norm()
        # An entry near zero is measured against the others, and if all vanish, against the start.
        floor = jnp.maximum(x_norm / x.size**0.5, 1e-3 * jnp.minimum(1, scales.x))
        relative_step = (step / where(abs(x).map(jnp.greater, floor), x, floor)).max_norm()
        scales = scales._replace(f=jnp.where(now.context.first, jnp.abs(now.point.f), scales.f))
        return Measures(scales, gx.max(), gx.sum(), x_norm, relative_step)


class Ending(NamedTuple):
    """A solve that has left the `jit`, for a message."""

    status: Status
    point: Point
    limits: Limits
    eps: float
    distance: str  # from a solution, in words, with what was asked for


class Criterion(Protocol[C]):
    def start(self, x: Vector) -> C: ...

    def update(self, state: C, now: Pass) -> tuple[C, Array | None]:
        """Also whether an iterate here should be checked; None if it never need be."""

    def check(self, state: C, now: Pass, measures: Measures) -> tuple[C, list[Case]]:
        return state, []

    def conclude(self, state: C, now: Pass, at_limit: Array, status: Array) -> Array:
        """The status after the tests on scalars, which end every pass. `at_limit` is the recovery's evidence."""

    def demand(self, state: C, limits: Limits, eps: float) -> str:
        """What it asks for, in words."""

    def explain(self, state: C, ending: Ending) -> str | None:
        """The message, if the status is its own."""


# From the stepper's state, and whether the solve goes on, to that state after any restart.
Restarter = Callable[[Lanes, Any, Array], Any]


@dataclasses.dataclass(frozen=True)
class Recovery(Generic[C]):
    """The defaults do nothing, which suits a stepper that makes its own restarts."""

    def start(self, x: Vector) -> C | None:
        return None

    def update(self, state: C, now: Pass) -> tuple[C, Array | None]:
        return state, None

    def check(self, state: C, now: Pass, measures: Measures, point: Point) -> tuple[C, list[Case], Restarter]:
        """`point` has the whole gradient, for the stepper."""
        return state, [], lambda flow, stepper_state, running: stepper_state

    def at_precision_limit(self, state: C) -> Array:
        """Whether its restarts have shown that any gain is lost in rounding."""
        return cast(Array, np.False_)

    def explain(self, state: C, ending: Ending) -> str | None:
        return None


def precision_advice(ending: Ending, name: str) -> str:
    gtol = ending.limits.gtol
    advice = f" To meet {name}, raise it or rescale `fun`." if gtol is not None and gtol > 0 else ""
    if ending.eps > np.finfo(np.float64).eps:
        advice += ' For more digits use float64, in 64-bit mode: jax.config.update("jax_enable_x64", True).'
    return advice
