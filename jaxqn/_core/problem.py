"""Turn what a user's objective returns into the record that the driver is told."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.skeleton import PyTree, is_numeric
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._steps.protocol import Point


@dataclasses.dataclass(frozen=True)
class Objective:
    """Evaluates `fun` in whichever form it was given."""

    space: Space
    has_aux: bool
    value_and_grad: bool

    def __call__(self, fun: Any, x: Vector, args: tuple[Any, ...]) -> tuple[Array, Vector, Any]:
        if not callable(fun):
            raise TypeError(f"`fun` must be callable, not {type(fun).__name__}. The order is (fun, x0).")
        space = self.space
        if self.value_and_grad:
            value, jac = _pair(fun(space.tree(x), *args), "value_and_grad", "(value, gradient)")
            f, aux = self._value_and_aux(value)
            return f, gradient(space, jac), aux

        def of_arrays(arrays: list[Array]) -> tuple[Array, Any]:
            return self._value_and_aux(fun(space.skeleton.fill(arrays), *args))

        (f, aux), arrays = jax.value_and_grad(of_arrays, has_aux=True)(space.unpack(x))
        return f, space.pack(space.conjugate(arrays)), aux

    def _value_and_aux(self, returned: Any) -> tuple[Array, Any]:
        value, aux = _pair(returned, "has_aux", "(value, aux)") if self.has_aux else (returned, None)
        return scalar(value), aux


def point(x: Vector, f: Array, g: Vector, aux: Any) -> Point:
    return Point(x, f, g, g.max_norm(), aux)


def gradient(space: Space, jac: PyTree) -> Vector:
    return space.pack(space.conjugate(space.arrays(jac, "The gradient")))


def scalar(value: Any) -> Array:
    """The objective's value as a real scalar. As in SciPy, an array of one entry will do."""
    if not is_numeric(value):
        hint = " If it returns more, pass has_aux=True or value_and_grad=True." * isinstance(value, tuple | list)
        raise TypeError(f"`fun` must return a real scalar, not {type(value).__name__}.{hint}")
    array = jnp.asarray(value)
    if array.size != 1:
        raise TypeError(
            f"`fun` must return a real scalar, not an array of shape {array.shape}. "
            "Reduce it, for example to a sum of squares; for a batch of problems use jax.vmap."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(f"`fun` must return a real scalar, not {array.dtype}. Take its real part or its modulus.")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        array = array.astype(float)
    return array.reshape(())


def _pair(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With {option}=True, `fun` must return a pair {form}.")
    return returned[0], returned[1]
