"""Let `jax.export` serialise a program that takes or returns the library's pytrees.

What is static in them is written as JSON, so reading it runs no code. It follows the private layout, and so only the
release that wrote it can read it.
"""

import base64
import dataclasses
import functools
import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._algebra.pytrees import Fixed, Record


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
