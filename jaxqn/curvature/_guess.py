"""What a model can take over from `hess_inv0`."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.small import is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn.curvature._compact import scaled
from jaxqn.curvature._operator import Operator

M = TypeVar("M", bound=Operator)


class Diagonal(Operator):
    """scale · diag(entries), or scale · I."""

    scale: Array
    entries: Vector | None

    def apply(self, v: Vector) -> Vector:
        return self.scale * scaled(self.entries, v)

    def diagonal(self) -> Vector:
        return self.apply(self.space.unflatten(jnp.ones(self.space.size, self.space.dtype)))

    @property
    def scaling(self) -> Vector | None:
        return None if self.entries is None else self.entries.map(jnp.sqrt)


def diagonal_of(guess: Operator) -> Diagonal:
    """What any model can take of a guess. SR1's diagonal need not be positive."""
    if isinstance(guess, Diagonal):
        return guess
    entries = abs(guess.diagonal())
    return Diagonal(guess.space, jnp.ones((), entries.dtype), where(entries.map(is_positive), entries, 1))


def same_kind(guess: Operator, own: M) -> tuple[M, Vector | None] | None:
    """If `guess` has the layout of `own`: it without its scaling, and that scaling."""
    bare, scaling = guess.without_scaling()
    leaves, own_leaves = jax.tree.leaves(bare), jax.tree.leaves(own)
    if type(bare) is not type(own) or [leaf.shape for leaf in leaves] != [leaf.shape for leaf in own_leaves]:
        return None
    return jax.tree.unflatten(jax.tree.structure(own), leaves), scaling
