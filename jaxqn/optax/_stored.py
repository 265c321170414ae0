"""Records as flat dicts of arrays, since users checkpoint an optax state as it is."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")
Stored = Any  # a dict from paths to arrays, or `nothing()`


def store(record: Any) -> Stored:
    """Empty arrays are left out, because Orbax refuses them."""
    return {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(record) if leaf.size}


def store_fresh(record: Any) -> Stored:
    """With a buffer for each entry: one that is shared cannot be donated."""
    stored, seen = store(record), set()
    for name, leaf in stored.items():
        if id(leaf) in seen:
            stored[name] = jnp.copy(leaf)
        seen.add(id(leaf))
    return stored


def nothing() -> Array:
    """What is stored for no parameters. `optax.tree.map_params` needs it to be a prefix of a dict, so a leaf."""
    return jnp.zeros((), jnp.int32)


def load(stored: Stored, like: T) -> T:
    found, wanted = _layout(stored if isinstance(stored, dict) else {}), _layout(store(like))
    if found != wanted:
        name = min(name for name in found | wanted if found.get(name) != wanted.get(name))
        raise ValueError(
            f"The state's entry {name!r} is {found.get(name, 'absent')}, and should be {wanted.get(name, 'absent')}. "
            "Make the state with this transformation's `init`, from params of the same shapes, dtypes and sharding."
        )
    return jax.tree.map_with_path(lambda path, leaf: stored.get(_name(path), leaf), like)


def _name(path: Any) -> str:
    parts = (jax.tree_util.keystr((key,), simple=True).lstrip("_") for key in path)
    return ".".join(part for part in parts if part != "blocks")


def _layout(stored: dict[str, Array]) -> dict[str, str]:
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in stored.items()}
