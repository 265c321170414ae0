"""The m latest pairs (s, y), in slots that are overwritten in turn."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.vector import Vector


class Ring(Record):
    """One 2m × n array, S above Y, so that a product with both is one pass over memory.

    Rows are always finite. A matrix forgets a pair by giving its slot zero weight.
    """

    rows: Rows
    slot: Array  # where the next pair goes, in place of the oldest

    @staticmethod
    def empty(memory: int, like: Vector) -> "Ring":
        return Ring(Rows.zeros(2 * memory, like), jnp.zeros((), jnp.int32))

    @property
    def memory(self) -> int:
        return len(self.rows) // 2

    def push(self, s: Vector, y: Vector, taken: Array) -> "Ring":
        rows = self.rows.write(self.slot, s, taken).write(self.slot + self.memory, y, taken)
        following = jnp.where(self.slot + 1 < self.memory, self.slot + 1, 0)
        return Ring(rows, jnp.where(taken, following, self.slot))

    def products(self, v: Vector) -> Array:
        """Sᵀv above Yᵀv, as a 2 × m array."""
        return self.rows.products(v).reshape(2, self.memory)

    def combine(self, a: Array, b: Array) -> Vector:
        """Sa + Yb."""
        return self.rows.combine(jnp.concatenate([a, b]))
