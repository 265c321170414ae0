"""Residuals at one point, and their Jacobian."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.small import dot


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
