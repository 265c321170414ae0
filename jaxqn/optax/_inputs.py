"""Checks of what `init` and `update` are given."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.skeleton import PyTree, split
from jaxqn._algebra.space import Space
from jaxqn._checks import inexact, real_scalar
from jaxqn._steps.model import Model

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
