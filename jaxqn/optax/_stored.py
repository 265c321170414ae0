"""Records as flat dicts of arrays, since users checkpoint an optax state as it is.

An array is stored under its path, such as "model.H.ring.rows.0". The scalars of one dtype share an
array, under a key such as "slot+idle": each array that a jitted step returns adds to its dispatch.
Empty arrays are left out, because Orbax refuses them.

Flax and Orbax restore these dicts without calling jaxqn, so no upgrade can run. The stored names of
all the fields in them, and the order of the scalars, can never change.
"""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import PyTree, split, stored_leaves
from jaxqn._algebra.space import Space
from jaxqn._checks import inexact, real_scalar
from jaxqn._jax.control import gather
from jaxqn._steps.protocol import Model

T = TypeVar("T")
Stored = Any  # a dict of arrays, or `nothing()`


def store(record: PyTree) -> Stored:
    leaves, (arrays, scalars) = jax.tree.leaves(record), _places(record)
    stored = {name: leaves[place] for name, place in arrays.items()}
    return stored | {name: gather([leaves[place] for place in places]) for name, places in scalars.items()}


def store_fresh(record: PyTree) -> Stored:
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
    (leaves, structure), (arrays, scalars) = jax.tree.flatten(like), _places(like)
    for name, place in arrays.items():
        leaves[place] = stored[name]
    for name, places in scalars.items():
        for index, place in enumerate(places):
            leaves[place] = stored[name][index]
    return jax.tree.unflatten(structure, leaves)


def _places(record: PyTree) -> tuple[dict[str, int], dict[str, list[int]]]:
    """For each key, where its array or its scalars are among the leaves."""
    arrays: dict[str, int] = {}
    groups: dict[Any, dict[int, str]] = {}
    for place, (names, leaf) in enumerate(stored_leaves(record)):
        if leaf.ndim == 0:
            groups.setdefault(leaf.dtype, {})[place] = names[-1]
        elif leaf.size:
            arrays[".".join(names)] = place
    return arrays, {"+".join(group.values()): list(group) for group in groups.values()}


def _layout(stored: dict[str, Array]) -> dict[str, str]:
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in stored.items()}


ModelOf = Callable[[Space], Model]


def space_of(params: PyTree) -> Space | None:
    """None if there is nothing to optimise, as when `optax.masked` hides every leaf."""
    if params is None:
        raise ValueError("A quasi-Newton transformation needs the parameters: call `update(grads, state, params)`.")
    arrays = split(params)[0]
    for array in arrays:
        if not jnp.issubdtype(dtype := jax.typeof(array).dtype, jnp.inexact):
            raise TypeError(f"`params` has a leaf of dtype {dtype}, which cannot vary. Leave it out, or make it float.")
    return Space.of(params, "params", portable=True) if any(jnp.size(array) for array in arrays) else None


def require(advice: str, **given: Any) -> None:
    if missing := [f"`{name}=`" for name, value in given.items() if value is None]:
        raise TypeError(f"`update` needs {' and '.join(missing)}. {advice}")


def scalar(value: PyTree, name: str) -> Array:
    return inexact(real_scalar(value, f"{name} must be"))


def named_by(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """As in optax, `**kwargs` catches nothing: the other keywords are meant for the rest of a chain."""
    names = inspect.signature(function).parameters if keywords else ()
    return {name: value for name, value in keywords.items() if name in names}
