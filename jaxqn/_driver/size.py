"""Refuse a batch whose n × n matrices no device could hold, before anything is compiled."""

from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jaxqn._algebra.vector import Vector
from jaxqn._steps.model import Algorithm, FullMatrix

# For each device. An update needs room for several copies.
MOST_BYTES = 64e9


def checked_lanes(algorithm: Algorithm, x: Vector) -> Vector:
    """The same x. Only a `vmap` that maps it can tell how many lanes there are."""
    return _counted(x, x.size**2 * x.dtype.itemsize, 1) if isinstance(algorithm, FullMatrix) else x


def _counted(x: Vector, each: int, lanes: int) -> Vector:
    if each * lanes > MOST_BYTES * jax.device_count():
        raise ValueError(
            f"A dense method would need {each * lanes / 1e9:.0f} GB for the matrices of {lanes} lanes. The limit is "
            f"{MOST_BYTES / 1e9:.0f} GB for each device. Use method='auto', or jax.lax.map with a `batch_size`."
        )
    same = custom_vmap(lambda x: x)

    @same.def_vmap
    def _(size: int, batched: Any, x: Vector) -> tuple[Vector, Any]:
        return _counted(x, each, lanes * size if isinstance(size, int) else lanes), batched[0]

    return same(x)
