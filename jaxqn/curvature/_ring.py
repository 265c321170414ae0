"""The m latest pairs (s, y), in slots that are overwritten in turn."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.slots import Slots
from jaxqn._algebra.vector import Vector


class Ring(Record):
    """One 2m × n array W, S above Y, so that a product with both is one pass over memory.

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

    @property
    def slots(self) -> Slots:
        return Slots(self.slot, self.memory)

    def push(self, s: Vector, y: Vector, taken: Array) -> "Ring":
        rows = self.rows.write(self.slot, s, taken).write(self.slot + self.memory, y, taken)
        return Ring(rows, self.slots.oldest_after(taken))

    def pair(self, slot: Array) -> tuple[Vector, Vector]:
        return self.rows[slot], self.rows[slot + self.memory]

    def products(self, v: Vector) -> Array:
        """Sᵀv above Yᵀv, as a 2 × m array."""
        return self.rows.products(v).reshape(2, self.memory)

    def combine(self, weights: Array) -> Vector:
        """Sa + Yb, for a above b."""
        return self.rows.combine(weights.ravel())
