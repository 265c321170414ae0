"""What is known of a problem at one x."""

from typing import Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot
from jaxqn._algebra.pytrees import PyTree, Record
from jaxqn._algebra.vectors import Vector

D = TypeVar("D")


class ReducedGradient(NamedTuple):
    """What must vanish in place of g: its free part, or the gradient of the Lagrangian."""

    g: Vector
    norm: Array


class Point(Record, Generic[D]):
    """Everything that one evaluation gives. For a root, g is F and f is its length."""

    x: Vector
    f: Array
    g: Vector
    g_norm: Array  # ‖g‖∞
    aux: PyTree
    reduced_gradient: ReducedGradient | None
    detail: D  # what only the problem's own steppers read

    @property
    def g_size(self) -> Array:
        """A divisor that keeps products with g in range, and is never zero."""
        return jnp.where(self.g_norm > 0, self.g_norm, 1)

    @property
    def reduced(self) -> Self:
        """The point with the reduced gradient for g."""
        reduced = self.reduced_gradient
        return self if reduced is None else self._replace(g=reduced.g, g_norm=reduced.norm)


class Scales(NamedTuple):
    """|f| and ‖x‖∞ at x0. They stand in for f and x where those tend to zero."""

    f: Array
    x: Array

    def size(self, x: Vector) -> Array:
        """The length that errors in x are measured against."""
        return jnp.maximum(x.max_norm(), jnp.minimum(1, self.x))


class Solution(NamedTuple):
    """The part of a result that has derivatives."""

    x: Vector
    value: PyTree
    g: Vector
    aux: PyTree
    multipliers: Array | None
    residuals: Array | None = None


class Outputs(NamedTuple):
    """The part of a result that a term or constraints add."""

    active: list[Array] | None = None
    multipliers: PyTree = None
    inequality_multipliers: PyTree = None
    violation: Array | None = None


class Robust(NamedTuple):
    """f = ½C²Σρ(r²/C²)."""

    rho: Array
    weights: Array  # ω = ρ′
    C: Array


class Fit(NamedTuple):
    r: Array  # flat and real
    columns: Array | None  # Jᵀ, so that each sum over the residuals runs along memory
    robust: Robust | None

    @property
    def Jt(self) -> Array:
        assert self.columns is not None
        return self.columns

    @property
    def unit(self) -> Array:
        """The largest residual, or 1. Squares are taken in this unit, where they stay in range."""
        largest = jnp.max(jnp.abs(self.r))
        return jnp.where(largest > 0, largest, 1)

    @property
    def psi(self) -> Array:
        """g = Jᵀψ."""
        return self.r if self.robust is None else self.robust.weights * self.r

    def weighted(self, rows: Array) -> Array:
        """Each entry along the last axis, times √ω."""
        return rows if self.robust is None else jnp.broadcast_to(jnp.sqrt(self.robust.weights), rows.shape) * rows

    def cost(self, unit: Array | float = 1.0) -> Array:
        """f/unit²."""
        if self.robust is None:
            return 0.5 * dot(self.r / unit, self.r / unit)
        return 0.5 * (self.robust.C / unit) ** 2 * jnp.sum(self.robust.rho)

    def decrease_to(self, other: "Fit") -> Array:
        """Of f/unit², term by term, so that the rounding of neither sum hides it."""
        unit = self.unit
        if self.robust is None or other.robust is None:
            return 0.5 * dot((self.r - other.r) / unit, (self.r + other.r) / unit)
        return 0.5 * (self.robust.C / unit) ** 2 * jnp.sum(self.robust.rho - other.robust.rho)


def column_lengths(columns: Array) -> Array:
    largest = jnp.max(jnp.abs(columns), axis=1)
    return largest * jnp.linalg.norm(columns / jnp.where(largest > 0, largest, 1)[:, None], axis=1)
