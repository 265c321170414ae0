"""A state's arrays under names that do not depend on how its vectors are packed."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.record import stored_leaves
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.vector import Vector
from jaxqn._driver.state import SolverState
from jaxqn._flow.lanes import over_leading


def named(state: SolverState) -> dict[str, Array]:
    """Each array under its stored path. A vector, or a stack of them, gives one array for each leaf of x."""
    arrays: dict[str, Array] = {}
    for name, node in _nodes(state):
        if _is_like_x(node):
            arrays |= {f"{name}.{i}": piece for i, piece in enumerate(state.problem.space.pieces(Vector(node.blocks)))}
        else:
            arrays[name] = node
    # Orbax refuses an empty array.
    return {name: array for name, array in arrays.items() if array.size}


def filled(template: SolverState, arrays: dict[str, Array], place: Callable[[Array, int], Array]) -> SolverState:
    """The inverse of `named`. `place(array, i)` puts the entries that belong to leaf i on their devices."""
    space = template.problem.space

    def leaves(name: str, node: PyTree) -> list[Array]:
        if not _is_like_x(node):
            return [jnp.asarray(arrays[name]) if node.size else jnp.zeros(node.shape, node.dtype)]
        shapes = jax.eval_shape(space.pieces, Vector(node.blocks))
        pieces = [
            place(arrays[f"{name}.{i}"], i) if piece.size else jnp.zeros(piece.shape, piece.dtype)
            for i, piece in enumerate(shapes)
        ]
        leading = shapes[0].ndim - len(space.leaves[0].real_shape)
        return [block.astype(node.dtype) for block in over_leading(space.real.pack, leading)(pieces).blocks]

    return jax.tree.unflatten(
        jax.tree.structure(template), [leaf for each in _nodes(template) for leaf in leaves(*each)]
    )


def checked(data: Mapping[str, Any], expected: dict[str, Any]) -> dict[str, Any]:
    """The arrays of `data`, which must have just the names, shapes and dtypes that are expected."""
    require(data, list(expected))
    if unknown := sorted(set(data) - set(expected)):
        raise ValueError(f"The saved state has parts that do not belong to it: {', '.join(unknown[:5])}.")
    arrays = {}
    for name, wanted in expected.items():
        array = data[name] if isinstance(data[name], jax.Array) else np.asarray(data[name])
        if array.dtype.kind == "V" and array.dtype.itemsize == wanted.dtype.itemsize:
            array = array.view(wanted.dtype)  # NumPy's files forget bfloat16
        if (array.shape, array.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"The part {name!r} of the saved state is {array.dtype}{list(array.shape)}, "
                f"and should be {wanted.dtype}{list(wanted.shape)}."
            )
        arrays[name] = array
    return arrays


def require(data: Mapping[str, Any], names: list[str]) -> None:
    if missing := [name for name in names if name not in data]:
        more = f" and {len(missing) - 5} more" * (len(missing) > 5)
        raise ValueError(f"The saved state lacks the parts {', '.join(missing[:5])}{more}.")


def _nodes(state: SolverState) -> list[tuple[str, PyTree]]:
    # A user's aux may be any pytree, so its leaves are only numbered.
    state = state._replace(point=state.point._replace(aux=jax.tree.leaves(state.point.aux)))
    return [(".".join(path), node) for path, node in stored_leaves(state, _is_like_x)]


def _is_like_x(node: PyTree) -> bool:
    return type(node) in (Vector, Rows)
