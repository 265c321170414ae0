"""A state's arrays under names that do not depend on how its vectors are packed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import over_leading
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector


def named(tree: Any, space: Space) -> dict[str, Array]:
    """Each array under its path. A vector, or a stack of them, gives one array for each leaf of x."""
    arrays: dict[str, Array] = {}
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=_is_like_x):
        if _is_like_x(node):
            arrays |= {f"{_name(path)}.{i}": piece for i, piece in enumerate(space.pieces(Vector(node.blocks)))}
        else:
            arrays[_name(path)] = node
    # Orbax refuses an empty array.
    return {name: array for name, array in arrays.items() if array.size}


def filled(template: Any, space: Space, arrays: dict[str, Array], place: Callable[[Array, int], Array]) -> Any:
    """The inverse of `named`. `place(array, i)` puts the entries that belong to leaf i on their devices."""

    def fill(path: Any, node: Any) -> Any:
        if not _is_like_x(node):
            return arrays[_name(path)] if node.size else jnp.zeros(node.shape, node.dtype)
        shapes = jax.eval_shape(space.pieces, Vector(node.blocks))
        pieces = [
            place(arrays[f"{_name(path)}.{i}"], i) if piece.size else jnp.zeros(piece.shape, piece.dtype)
            for i, piece in enumerate(shapes)
        ]
        leading = shapes[0].ndim - len(space.leaves[0].real_shape)
        packed = over_leading(space.real.pack, leading)(pieces)
        return type(node)(tuple(block.astype(node.dtype) for block in packed.blocks))

    return jax.tree.map_with_path(fill, template, is_leaf=_is_like_x)


def _is_like_x(node: Any) -> bool:
    return type(node) in (Vector, Rows)


def _name(path: Any) -> str:
    """The aux of a user may have any keys, so its leaves must come in a list."""
    return ".".join(jax.tree_util.keystr((key,), simple=True).lstrip("_") for key in path)
