"""What the driver asks of a criterion, which only judges, and of a recovery, which may take charge of the solve.

Each has an `update` on scalars, for every evaluation, and a `check` that may use x and g. The driver calls
both checks in one rare branch: at x0, after a failure, and when the recovery asks or is in charge.
"""

import dataclasses
import functools
from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.pytrees import PyTree
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import Lanes
from jaxqn._problems.point import Point
from jaxqn._status import Case, Status
from jaxqn._steps.protocol import Context, StepStatus, Verdict
from jaxqn._stopping.limits import Limits
from jaxqn.curvature._matrix import Operator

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
    nfev: Array

    @property
    def failed(self) -> Array:
        return self.step_status != StepStatus.OK.value

    @functools.cached_property
    def feasible_g_norm(self) -> Array:
        """Infinite off the constraints."""
        return jnp.where(self.feasible, self.point.g_norm, jnp.inf)


class Course(NamedTuple):
    """How the solve is to go on. A recovery's check may change the last three."""

    live: Array
    point: Point  # with the whole gradient, for the stepper
    status: Array
    stepper: PyTree
    trial: Vector


class Ending(NamedTuple):
    """A solve that has left the `jit`, for a message."""

    status: Status
    point: Point
    limits: Limits
    eps: float
    distance: str  # from a solution, in words, with what was asked for
    most_violated: str  # the names of those constraints


class Criterion(Protocol[C]):
    def start(self, x: Vector) -> C: ...

    def update(self, state: C, now: Pass) -> C: ...

    def check(self, state: C, now: Pass) -> list[Case]:
        return []

    def conclude(self, state: C, now: Pass, status: Array) -> Array:
        """The status after the tests on scalars, which end every pass."""

    def demand(self, state: C, limits: Limits, eps: float) -> str:
        """What it asks for, in words."""

    def explain(self, state: C, ending: Ending) -> str | None:
        """The message, if the status is its own."""


class Recovery(Protocol[C]):
    """A stepper that makes its own restarts needs none."""

    def start(self, x: Vector, guess: Operator | None) -> C: ...

    def is_in_charge(self, state: C) -> Array:
        """Whether the trial is its own. The stepper is then not told of it."""

    def told(
        self, state: C, stepper: PyTree, point: Point, trial: Point, context: Context, flow: Lanes
    ) -> tuple[C, PyTree, Array]:
        """Also the stepper's state, and 1 if the trial is accepted. The lanes that it is in charge of are live."""

    def update(self, state: C, now: Pass) -> tuple[C, Array]:
        """Also whether an iterate here should be checked."""

    def check(self, state: C, now: Pass, course: Course, flow: Lanes) -> tuple[C, Course]: ...

    def hess_inv(self, state: C, model: Operator) -> Operator:
        """The best that is known, given the stepper's model."""

    def explain(self, state: C, ending: Ending) -> str | None:
        """The message, if the status is its own."""


def precision_advice(ending: Ending, name: str) -> str:
    gtol = ending.limits.gtol
    advice = f" To meet {name}, raise it or rescale `fun`." if gtol is not None and gtol > 0 else ""
    if ending.eps > np.finfo(np.float64).eps:
        advice += ' For more digits use float64, in 64-bit mode: jax.config.update("jax_enable_x64", True).'
    return advice
