"""A power from the bits of a float. On a CPU, XLA's own costs more than the rest of the default method's update."""

import jax.numpy as jnp
from jax import Array, lax


def power_099(value: Array) -> Array:
    """About value^0.99. A TPU cannot read the bits of a float64."""
    return lax.platform_dependent(value, cpu=_from_bits, default=lambda value: value**0.99)


def _from_bits(value: Array) -> Array:
    """The bits of a positive float, read as an integer, are nearly linear in its logarithm."""

    def hundredth(bits: Array) -> Array:  # by shifts, since no vector instruction divides integers
        return (bits >> 7) + (bits >> 9)

    integer = jnp.dtype(f"uint{8 * value.dtype.itemsize}")
    bits, one = (lax.bitcast_convert_type(a, integer) for a in (value, jnp.ones((), value.dtype)))
    return lax.bitcast_convert_type(bits - hundredth(bits) + hundredth(one), value.dtype)
