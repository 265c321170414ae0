"""A BFGS matrix in the form that a step in a box needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.small import padded
from jaxqn._algebra.vector import Vector


class ScaledPairs(NamedTuple):
    """Its pairs in the variables x/scaling, in which its initial matrix is I."""

    scaling: Vector  # √diag(H₀)
    W: Rows  # S above Y, by slot
    ranks: Array  # larger for a newer pair
    valid: Array

    def middle(self, gram: Array, free_gram: Array | None = None) -> Array:
        """K of B = I − WᵀK⁻¹W, (2.17) of Byrd, Nocedal and Schnabel, from SᵀS beside SᵀY; less `free_gram`."""
        m = self.ranks.size
        SS, SY = gram[:, :m], gram[:, m:]
        L = jnp.where(self.ranks[:, None] > self.ranks[None, :], SY, 0)
        K = jnp.block([[SS, L], [L.T, -jnp.diag(jnp.diag(SY))]]) - (0 if free_gram is None else free_gram)
        valid = jnp.tile(self.valid, 2)
        return padded(jnp.where(valid[:, None] & valid[None, :], K, 0), valid)
