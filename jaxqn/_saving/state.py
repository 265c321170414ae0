"""A state as a flat dict of arrays, and back; and the library's pytrees for `jax.export`. See docs/saving.md.

For `jax.export`, what is static is written as JSON, so reading it runs no code. It follows the private layout, and so
only the release that wrote it can read it.
"""

import base64
import contextlib
import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.pytrees import Fixed, PyTree, Record, is_numeric, is_traced, with_arrays
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._driver.state import SolverState
from jaxqn._jax.control import over_leading
from jaxqn._results.result import State, solver_state
from jaxqn._saving import formats
from jaxqn._saving.formats import FORMAT, LASTING, LAYOUT, MODELS, OPTIONAL, UPGRADES, located
from jaxqn._sparse.matrix import GramFactor
from jaxqn._status import Status


def export_state(state: State) -> dict[str, Any]:
    """A state, or a batch of them, as a flat dict of arrays, which every later release can import.

    It suits `np.savez`, Orbax and `flax.serialization`. The arrays stay on their devices.
    """
    own = solver_state(state)
    text = json.dumps(formats.description(own), default=lambda option: option.item())  # a NumPy scalar
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(own)):
        raise TypeError(
            "`aux` holds a random key, or x does, which is no plain array. Use `jax.random.key_data(key)` instead."
        )
    header = {"format": np.array(FORMAT, np.int32), "description": np.frombuffer(text.encode(), np.uint8).copy()}
    return header | _named(_each_factor(_unfactored, own))


def _named(own: SolverState) -> dict[str, Array]:
    """A vector, or a stack of them, gives one array for each leaf of x, however the solver packs those."""
    leaves, space, arrays = jax.tree.leaves(own), own.problem.space, dict[str, Array]()
    for name, node in _parts(own).items():
        found = jax.tree.map(leaves.__getitem__, node)
        if _is_like_x(node):
            arrays |= {f"{name}.{i}": piece for i, piece in enumerate(space.pieces(Vector(found.blocks)))}
        else:
            arrays[name] = found
    return {name: array for name, array in arrays.items() if array.size}  # Orbax refuses an empty array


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
        likes = {"aux": aux_like, "equality": equality_like, "inequality": inequality_like, "fun": fun_like}
        start, is_current = formats.fresh_state(description, like, **likes), description["layout"] == LAYOUT
        template = _each_factor(_unfactored, jax.eval_shape(start))
    expected = jax.eval_shape(_named, template)
    if not is_current:  # the working part starts again, and so does what an earlier format lacked
        optional = tuple(OPTIONAL.split())
        fresh = jax.jit(lambda: {name: a for name, a in _named(start()).items() if name.startswith(optional)})()
        data = fresh | {name: a for name, a in data.items() if name in expected and not name.startswith("working.")}
    found = _checked(data, expected)
    if not is_traced(status := found["status"]) and (odd := np.setdiff1d(status, list(Status))).size:
        raise ValueError(f"The saved state has the status {odd[0]}, which is no jaxqn.Status.")
    space = template.problem.space
    given = space.skeleton.extract(like)

    def place(array: Array, i: int) -> Array:
        sharding = getattr(given[i], "sharding", None)
        if not isinstance(sharding, jax.NamedSharding) or given[i].shape != space.leaves[i].shape:
            return array
        leading = array.ndim - len(space.leaves[i].real_shape)
        return jax.device_put(array, jax.NamedSharding(sharding.mesh, jax.P(*[None] * leading, *sharding.spec)))

    def filled(name: str, node: PyTree) -> list[Array]:
        if not _is_like_x(node):
            return [jnp.asarray(found[name]) if node.size else jnp.zeros(node.shape, node.dtype)]
        shapes = jax.eval_shape(space.pieces, Vector(node.blocks))
        pieces = [place(found[f"{name}.{i}"], i) if a.size else jnp.zeros_like(a) for i, a in enumerate(shapes)]
        leading = shapes[0].ndim - len(space.leaves[0].real_shape)
        return [block.astype(node.dtype) for block in over_leading(space.real.pack, leading)(pieces).blocks]

    leaves, structure = jax.tree.flatten(template)
    for name, node in _parts(template).items():
        arrays = filled(name, jax.tree.map(leaves.__getitem__, node))
        for index, leaf in zip(jax.tree.leaves(node), arrays, strict=True):
            leaves[index] = leaf
    state = jax.tree.unflatten(structure, leaves)
    return State(_each_factor(over_leading(GramFactor.factored, state.status.ndim), state))


def _each_factor(function: Callable[[GramFactor], GramFactor], state: SolverState) -> SolverState:
    is_factor = lambda node: isinstance(node, GramFactor)
    return jax.tree.map(lambda node: function(node) if is_factor(node) else node, state, is_leaf=is_factor)


def _unfactored(factor: GramFactor) -> GramFactor:
    return GramFactor(factor.A, factor.added, factor.scale)


def _parts(state: SolverState) -> dict[str, PyTree]:
    """For each name, the place of its array among the state's leaves; or a vector or a stack with such places."""
    # A user's aux may be any pytree, so its leaves are only numbered.
    point, best = (each and each._replace(aux=jax.tree.leaves(each.aux)) for each in (state.point, state.best))
    leaves, structure = jax.tree.flatten(state._replace(point=point, best=best))
    places, parts = jax.tree.unflatten(structure, range(len(leaves))), dict[str, PyTree]()
    for name, field in (*located(places, LASTING), *located(places, MODELS, *["stepper.model."] * 2)):
        is_one = _is_like_x(field) or isinstance(field, int)
        parts |= {name: field} if is_one else {f"{name}.{i}": place for i, place in enumerate(jax.tree.leaves(field))}
    lasting = set(jax.tree.leaves(parts))
    for path, node in jax.tree.leaves_with_path(places, _is_like_x):
        if lasting.isdisjoint(jax.tree.leaves(node)):
            parts[f"working.{jax.tree_util.keystr(path, simple=True, separator='.')}"] = node
    return parts


def _is_like_x(node: PyTree) -> bool:
    return type(node) in (Vector, Rows)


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


def _require(data: Mapping[str, Any], names: list[str]) -> None:
    if missing := [name for name in names if name not in data]:
        more = f" and {len(missing) - 5} more" * (len(missing) > 5)
        raise ValueError(f"The saved state lacks the parts {', '.join(missing[:5])}{more}.")


def register(version: str) -> None:
    for name, kind in _own_classes().items():
        serialized_name = f"{name} of jaxqn {version}"
        if Record in kind.__mro__[1:]:
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=serialized_name,
                serialize_auxdata=lambda statics: json.dumps(_written(statics)).encode(),
                deserialize_auxdata=lambda text: _read(json.loads(text)),
            )
        elif issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=serialized_name)


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


@functools.cache
def _own_classes() -> dict[str, type]:
    modules = (module for name, module in list(sys.modules.items()) if name.startswith("jaxqn."))
    found = (kind for module in modules for kind in vars(module).values() if isinstance(kind, type))
    return {_name(kind): kind for kind in found if kind.__module__.startswith("jaxqn.")}


def _written(value: Any) -> Any:
    """A JSON scalar, or a list that starts with its kind."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.dtype):
        return ["dtype", value.name]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return ["structure", _written_structure(value)]
    if isinstance(value, Fixed):
        return ["leaf", _written(value.value)]
    if type(value) is tuple:
        return ["tuple", *map(_written, value)]
    if isinstance(value, tuple) and _name(type(value)) in _own_classes():
        return ["named", _name(type(value)), *map(_written, value)]
    if isinstance(value, type) and _name(value) in _own_classes():
        return ["class", _name(value)]
    if dataclasses.is_dataclass(value) and _name(type(value)) in _own_classes():
        fields = {field.name: _written(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return ["object", _name(type(value)), fields]
    raise TypeError(
        f"A result or state that holds {value!r} cannot be exported. Return only its arrays, such as `fun`."
    )


def _read(data: Any) -> Any:
    match data:
        case ["dtype", name]:
            return jnp.dtype(name)
        case ["structure", text]:
            return _read_structure(text)
        case ["leaf", value]:
            return Fixed(_read(value))
        case ["tuple", *items]:
            return tuple(map(_read, items))
        case ["named", name, *items]:
            return tuple.__new__(_own_classes()[name], map(_read, items))
        case ["class", name]:
            return _own_classes()[name]
        case ["object", name, fields]:
            made: object = object.__new__(_own_classes()[name])
            vars(made).update({field: _read(value) for field, value in fields.items()})
            return made
    return data


@functools.lru_cache(16)
def _written_structure(structure: Any) -> str:
    """Only JAX knows how the user's own classes are serialised, and it writes a structure only as part of a program."""
    program = jax.export.export(jax.jit(lambda: structure.unflatten([0.0] * structure.num_leaves)))()
    return base64.b64encode(program.serialize()).decode()


@functools.lru_cache(16)
def _read_structure(text: str) -> Any:
    return jax.export.deserialize(bytearray(base64.b64decode(text))).out_tree
