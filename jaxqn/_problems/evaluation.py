"""How the user's functions are called, and what they may return."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxqn._algebra.skeleton import PyTree, is_numeric
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._checks import inexact, real_scalar


class Evaluation(NamedTuple):
    """What the user's functions give at a point."""

    value: Any  # f; for a root, F as it was returned
    g: Vector  # the gradient; for a root, F in the layout of x
    aux: Any
    c: Any = None  # as it was returned
    A: Vector | None = None  # the gradients of c, along a leading axis


@dataclasses.dataclass(frozen=True)
class Evaluator(ABC):
    space: Space
    has_aux: bool

    @abstractmethod
    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation: ...


@dataclasses.dataclass(frozen=True)
class Objective(Evaluator):
    """Evaluates `fun` in whichever form it was given, and `equality` if there is one."""

    value_and_grad: bool

    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        (fun, equality, *_), space = functions, self.space

        def of_arrays(arrays: list[Array]) -> tuple[Array, Any]:
            value, aux = _with_aux(fun(space.skeleton.fill(arrays), *args), self.has_aux)
            return objective_value(value), aux

        if self.value_and_grad:
            returned, jac = _pair(fun(space.tree(x), *args), "value_and_grad", "(value, gradient)")
            value, aux = _with_aux(returned, self.has_aux)
            f, arrays = objective_value(value), space.arrays(jac, "The gradient")
        else:
            (f, aux), arrays = jax.value_and_grad(of_arrays, has_aux=True)(space.unpack(x))
        evaluation = Evaluation(f, space.pack(space.conjugate(arrays)), aux)
        if equality is None:
            return evaluation

        def flat(x: Vector) -> tuple[Array, Any]:
            c = _arrays(equality(space.tree(x), *args), "equality")
            return flatten(c, space.dtype), c

        gradients, c = jax.jacrev(flat, has_aux=True)(x)
        return evaluation._replace(c=c, A=gradients)


class System(Evaluator):
    """Evaluates F."""

    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        space = self.space
        value, aux = _with_aux(functions[0](space.tree(x), *args), self.has_aux)
        value = _arrays(value, "fun")
        values = Space.of(value, "fun(x0)")
        if values.size != space.size:
            raise ValueError(
                f"`fun` gives {values.size} real equations for the {space.size} real unknowns of x0. "
                "A root needs as many of each; for a fit, minimise the sum of squares."
            )
        if [(a.shape, a.is_complex) for a in values.leaves] == [(a.shape, a.is_complex) for a in space.leaves]:
            return Evaluation(value, space.pack(jax.tree.leaves(value)), aux)
        return Evaluation(value, space.unflatten(flatten(value, space.dtype)), aux)


def flatten(tree: PyTree, dtype: Any) -> Array:
    space = Space.of(tree, "equality(x0)")
    return space.flatten(space.pack(jax.tree.leaves(tree))).astype(dtype)


def objective_value(value: Any) -> Array:
    advice = "If it returns more, pass has_aux=True or value_and_grad=True." * isinstance(value, tuple | list)
    return inexact(real_scalar(value, advice=advice))


def _arrays(returned: PyTree, name: str) -> PyTree:
    if not all(map(is_numeric, jax.tree.leaves(returned))):
        raise TypeError(f"`{name}` must return an array, or a pytree of arrays.")
    return jax.tree.map(inexact, returned)


def _with_aux(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    return _pair(returned, "has_aux", "(value, aux)") if has_aux else (returned, None)


def _pair(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With {option}=True, `fun` must return a pair {form}.")
    return returned[0], returned[1]
