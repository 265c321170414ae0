"""The products of the stored pairs with the gradient, which are kept from one iteration for the next."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record, stored_as


class GradientProducts(Record):
    """Sᵀg, or Sᵀg above Yᵀg, by slot.

    A direction needs them anyway, and their change gives the products with y at no further pass
    over the history: (3.9) and (3.10) of Byrd, Nocedal and Schnabel.
    """

    values: Array = stored_as(None)

    def change_to(self, new: Array, factor: Array, old_factor: Array | None = None) -> Array:
        """The products with factor · y, from those with the new gradient. The old may have a factor of their own."""
        return factor * (new - self.values) if old_factor is None else factor * new - old_factor * self.values

    def with_newest(self, written: Array, own: Array) -> "GradientProducts":
        """With the products of a new pair in the slot that `written` marks, if any."""
        if own.ndim:
            written, own = written[None, :], own[:, None]
        return GradientProducts(jnp.where(written, own, self.values))
