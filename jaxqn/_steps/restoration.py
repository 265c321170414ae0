"""Levenberg–Marquardt steps towards c = 0, for where the SQP step cannot make progress."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.small import dot, epsilon, matvec
from jaxqn._problems.constraints import Linearisation

FIRST_DAMPING = 1e-3  # relative to the trace of AᵀA


class Restoration(NamedTuple):
    weights: Array  # they give the constraints gradients of one length, and c the length 1, at the start
    damping: Array
    predicted: Array  # the decrease of ‖c‖² that the step being tried predicts

    @staticmethod
    def start(at: Linearisation) -> "Restoration":
        weights = 1 / jnp.sqrt(jnp.where(jnp.diag(at.AA) > 0, jnp.diag(at.AA), 1))
        weights /= jnp.max(jnp.abs(weights * at.c))
        weights /= jnp.linalg.norm(weights * at.c)
        return Restoration(weights, jnp.full((), FIRST_DAMPING, at.c.dtype), jnp.zeros((), at.c.dtype))

    def merit(self, at: Linearisation) -> Array:
        return dot(self.weights * at.c, self.weights * at.c)

    def accepts(self, old: Linearisation, new: Linearisation) -> Array:
        return self.merit(old) - self.merit(new) >= 0.1 * self.predicted

    def damped(self, accepted: Array) -> "Restoration":
        least = epsilon(self.damping) ** 0.75
        return self._replace(damping=jnp.where(accepted, jnp.maximum(self.damping / 3, least), 4 * self.damping))

    def step(self, at: Linearisation) -> tuple["Restoration", Array, Array]:
        """The step, as weights for the columns of A; and whether the violation is stationary."""
        c, AA = self.weights * at.c, self.weights[:, None] * at.AA * self.weights[None, :]
        damping = self.damping * jnp.trace(AA)
        a = -jnp.linalg.solve(AA + damping * jnp.eye(c.size, dtype=c.dtype), c)
        change = matvec(AA, a)
        predicted = -dot(change, 2 * c + change)
        stationary = ~(predicted > epsilon(c) ** 0.75 * dot(c, c))
        return self._replace(predicted=predicted), jnp.where(stationary, 0, self.weights * a), stationary
