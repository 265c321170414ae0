"""Join flat arrays, and cut them apart again, in a form that compiles quickly for thousands of them.

XLA compiles equal kernels only once, but each offset into a long array makes another kernel. So the work is done
in groups, within which the offsets repeat. A barrier keeps XLA from merging the groups.
"""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

GROUP = 32


def joined(arrays: Sequence[Array]) -> Array:
    if len(arrays) <= GROUP:
        return jnp.concatenate(arrays)
    groups = [jnp.concatenate(arrays[i : i + GROUP]) for i in range(0, len(arrays), GROUP)]
    return joined(lax.optimization_barrier(groups))


def cut(array: Array, sizes: Sequence[int]) -> list[Array]:
    """Along the last axis."""
    if len(sizes) <= GROUP:
        return jnp.split(array, list(itertools.accumulate(sizes[:-1])), axis=-1) if len(sizes) > 1 else [array]
    groups = [sizes[i : i + GROUP] for i in range(0, len(sizes), GROUP)]
    parts = lax.optimization_barrier(cut(array, list(map(sum, groups))))
    return [piece for part, group in zip(parts, groups, strict=True) for piece in cut(part, group)]
