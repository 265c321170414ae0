"""The m latest pairs (s, y), in slots that are overwritten in turn."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.vector import Vector


def following(slot: Array, memory: int, taken: Array) -> Array:
    return jnp.where(taken, jnp.where(slot + 1 < memory, slot + 1, 0), slot)


def preceding(slot: Array, memory: int, age: int) -> Array:
    """The slot of the pair that is `age` pairs older than the newest. A remainder would cost far more."""
    return jnp.where(slot > age, slot - 1 - age, slot - 1 - age + memory)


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

    def push(self, s: Vector, y: Vector, taken: Array) -> "Ring":
        rows = self.rows.write(self.slot, s, taken).write(self.slot + self.memory, y, taken)
        return Ring(rows, following(self.slot, self.memory, taken))

    def pair(self, slot: Array) -> tuple[Vector, Vector]:
        return self.rows[slot], self.rows[slot + self.memory]

    def products(self, v: Vector) -> Array:
        """Sᵀv above Yᵀv, as a 2 × m array."""
        return self.rows.products(v).reshape(2, self.memory)

    def combine(self, weights: Array) -> Vector:
        """Sa + Yb, for a above b."""
        return self.rows.combine(weights.ravel())

    def by_age(self, array: Array) -> Array:
        """Put the oldest slot first along each axis. An axis has length m, or 2m for S and Y."""
        return self._rolled(array, -self.slot)

    def by_slot(self, array: Array) -> Array:
        return self._rolled(array, self.slot)

    def _rolled(self, array: Array, shift: Array) -> Array:
        for axis, length in enumerate(array.shape):
            places = jnp.arange(length, dtype=shift.dtype)
            array = jnp.take(array, places // self.memory * self.memory + (places - shift) % self.memory, axis)
        return array
