"""Two ways to run a branch that makes many sums over vectors, with the same results.

XLA stores each vector that is used twice and the terms of each sum, and may keep them all at once. Nothing is kept
across the edge of a loop, so for long vectors each sum and each update gets a loop of one pass to itself.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import Lanes

T = TypeVar("T")

# A shorter vector takes at most half a megabyte, which is not worth the time to compile the loops.
LONG = 2**16


@dataclasses.dataclass(frozen=True)
class Stages:
    """For short vectors: all in one piece."""

    flow: Lanes

    @staticmethod
    def of(like: Vector, flow: Lanes, always: Array) -> "Stages":
        """`always` is true, though XLA cannot tell: it would unroll a loop that it knows to have one pass."""
        return Stages(flow) if like.size < LONG else SparingStages(flow, always)

    def apart(self, sums: Callable[[], T]) -> T:
        """Scalars, for which at most two vectors are stored, and only while they are made."""
        return sums()

    def deferred(self, make: Callable[[], Vector]) -> Callable[[], Vector]:
        """A vector that is cheap to make again wherever it is used."""
        vector = make()
        return lambda: vector


@dataclasses.dataclass(frozen=True)
class SparingStages(Stages):
    always: Array

    def apart(self, sums: Callable[[], T]) -> T:
        blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(sums))
        return self.flow.cases(blank, (self.always, lambda _: sums()))

    def deferred(self, make: Callable[[], Vector]) -> Callable[[], Vector]:
        return make
