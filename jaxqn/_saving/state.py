"""A state as a flat dict of arrays, and back. docs/saving.md describes the format."""

import contextlib
import json
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.pytrees import PyTree, is_numeric, stored_leaves, with_arrays
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._driver.state import SolverState
from jaxqn._jax.control import over_leading
from jaxqn._results.result import State, solver_state
from jaxqn._saving import descriptions
from jaxqn._saving.upgrades import FORMAT, UPGRADES
from jaxqn._status import Status


def export_state(state: State) -> dict[str, Any]:
    """A state, or a batch of them, as a flat dict of arrays, which every later release can import.

    It suits `np.savez`, Orbax and `flax.serialization`. The arrays stay on their devices.

    Example:
        >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> data = jaxqn.export_state(jaxqn.minimize(valley, jnp.zeros(2), maxiter=5).state)
        >>> state = jaxqn.import_state(data, like=jnp.zeros(2))
        >>> bool(jaxqn.resume(valley, state, maxiter=100).success)
        True
    """
    own = solver_state(state)
    text = json.dumps(descriptions.description(own), default=lambda option: option.item())  # a NumPy scalar
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(own)):
        raise TypeError(
            "`aux` holds a random key, or x does, which is no plain array. Use `jax.random.key_data(key)` instead."
        )
    header = {"format": np.array(FORMAT, np.int32), "description": np.frombuffer(text.encode(), np.uint8).copy()}
    return header | named(own)


def import_state(
    data: Mapping[str, Any],
    like: PyTree,
    *,
    aux_like: PyTree = None,
    equality_like: PyTree = None,
    inequality_like: PyTree = None,
    fun_like: PyTree = None,
) -> State:
    """The state that `export_state` gave as `data`. If they do not fit, a `ValueError` names the difference.

    Args:
        data: The dict, or what `np.load` gives for its file.
        like: A pytree like x0, whose sharding the state takes. For a batch it may be one lane's, or all
            lanes'; the lanes come back on one device.
        aux_like: A pytree like `aux`. It and the next three are needed only for a structure that is neither
            that of x nor a nest of dicts, lists and tuples.
        equality_like: A pytree like the value of `equality`.
        inequality_like: One like the value of `inequality`.
        fun_like: For a root, a pytree like F; for a fit, one like the residuals.
    """
    (description, data), like = _opened(data), with_arrays(like)
    if not any(map(is_numeric, jax.tree.leaves(like))):
        raise ValueError("`like` holds no numbers. Pass x0, or a pytree of its shapes.")
    with _reading_description():
        template = descriptions.template(
            description, like, aux=aux_like, equality=equality_like, inequality=inequality_like, fun=fun_like
        )
    expected = jax.eval_shape(named, template)
    if zero := description.get("zero"):
        data = {name: np.zeros(a.shape, a.dtype) for name, a in expected.items() if name.startswith(tuple(zero))} | data
    found = _checked(data, expected)
    if not isinstance(status := found["status"], jax.core.Tracer) and (odd := np.setdiff1d(status, list(Status))).size:
        raise ValueError(f"The saved state has the status {odd[0]}, which is no jaxqn.Status.")
    space = template.problem.space
    given = space.skeleton.extract(like)

    def place(array: Array, i: int) -> Array:
        sharding = getattr(given[i], "sharding", None)
        if not isinstance(sharding, jax.NamedSharding) or given[i].shape != space.leaves[i].shape:
            return array
        leading = array.ndim - len(space.leaves[i].real_shape)
        return jax.device_put(array, jax.NamedSharding(sharding.mesh, jax.P(*[None] * leading, *sharding.spec)))

    return State(filled(template, found, place))


def _opened(data: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The description and the arrays, in today's format."""
    if not isinstance(data, Mapping):
        raise TypeError(f"`data` must be the dict that jaxqn.export_state gave, not {type(data).__name__}.")
    _require(data, ["format"])
    version = np.asarray(data["format"])
    if version.shape != () or version.dtype.kind not in "iuf" or not (version >= 1 and version % 1 == 0):
        raise ValueError(f"The part 'format' of the saved state is damaged: {version!r} is no version number.")
    if version > FORMAT:
        raise ValueError(f"The saved state has format {version}, and this jaxqn reads up to {FORMAT}. Upgrade jaxqn.")
    _require(data, ["description"])
    rest = {name: data[name] for name in data if name not in ("format", "description")}
    with _reading_description(ValueError):
        description = json.loads(np.asarray(data["description"], np.uint8).tobytes())
        for old in range(int(version), FORMAT):
            description, rest = UPGRADES[old](description, rest)
    return description, rest


@contextlib.contextmanager
def _reading_description(*also: type[Exception]) -> Iterator[None]:
    errors: tuple[type[Exception], ...] = (LookupError, TypeError, AttributeError, *also)
    try:
        yield
    except errors as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"The part 'description' of the saved state is damaged: {cause}.") from error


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


def _checked(data: Mapping[str, Any], expected: dict[str, Any]) -> dict[str, Any]:
    """The arrays of `data`, which must have just the names, shapes and dtypes that are expected."""
    _require(data, list(expected))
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


def _require(data: Mapping[str, Any], names: list[str]) -> None:
    if missing := [name for name in names if name not in data]:
        more = f" and {len(missing) - 5} more" * (len(missing) > 5)
        raise ValueError(f"The saved state lacks the parts {', '.join(missing[:5])}{more}.")


def _nodes(state: SolverState) -> list[tuple[str, PyTree]]:
    # A user's aux may be any pytree, so its leaves are only numbered.
    state = state._replace(point=state.point._replace(aux=jax.tree.leaves(state.point.aux)))
    return [(".".join(path), node) for path, node in stored_leaves(state, _is_like_x)]


def _is_like_x(node: PyTree) -> bool:
    return type(node) in (Vector, Rows)
