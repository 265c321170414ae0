"""What is asked of a way to choose the directions of the probes."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vectors import Vector
from jaxqn._measurement.probe import Reading
from jaxqn._measurement.site import Sample, Site
from jaxqn.curvature._matrix import Operator

M = TypeVar("M")

# Where the curvature is negative, the quadratic has no say in the length of a step. It is at most so many times x.
LONGEST_ESCAPE = 100


def escape(newton: Array, probe: Array | float) -> Array:
    """How far to go along a concave direction: at least as far as its probe, and that way unless the slope says no.

    A bound may block the other way.
    """
    return jnp.where(newton < -0.1 * probe, -1, 1) * jnp.maximum(jnp.abs(newton), probe)


class Occasion(NamedTuple):
    """What the solve knows when it starts a measurement."""

    units: Callable[[], Vector]  # typical lengths of the entries of x, up to one factor
    is_repeat: Array  # only Newton steps have been taken since the last measurement
    has_stalled: Array  # the method failed, where otherwise it took itself to be near the end
    nfev: Array


class NewtonStep(NamedTuple):
    step: Vector
    gain: Array  # the decrease of f that it predicts
    is_current: Array  # what was measured holds at x
    is_covered: Array  # and at x + step


class Directions(Protocol[M]):
    is_complete: ClassVar[bool]  # they span the space, so that a measurement gives a model for many steps

    def start(self, x: Vector, guess: Operator | None) -> M: ...

    def weights(self, state: M) -> Vector: ...

    def begin(self, state: M, site: Site, occasion: Occasion) -> M: ...

    def aim(self, state: M, site: Site, direction: Vector, is_new: Array) -> Vector:
        """The next probe. `direction` is the one that `take` gave if it `is_new`, and else one to try again."""

    def conjugate_part(self, state: M, site: Site, sample: Sample, direction: Vector) -> tuple[Sample, Vector]:
        """The sample and its direction, without what lies along the directions that have been measured."""

    def take(self, state: M, site: Site, new: Sample, reading: Reading, direction: Vector) -> tuple[M, Reading, Vector]:
        """The state after a probe, the reading as it counts, and a direction for `aim`: this one, if it is pending."""

    def is_done(self, state: M) -> Array: ...

    def has_model(self, state: M) -> Array:
        """Whether it knows the curvature, and that it is positive, in every direction."""

    def newton(self, state: M, site: Site) -> NewtonStep: ...

    def after_step(self, state: M, site: Site, sample: Sample, t: Array) -> M:
        """The state after t times Newton's step."""

    def hess_inv(self, state: M, model: Operator) -> Operator:
        """The best that is known, given the method's own model."""
