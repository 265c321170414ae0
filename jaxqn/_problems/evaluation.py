"""How the user's functions are called and differentiated, and what they may return."""

import contextlib
import dataclasses
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.placement import identity_like
from jaxqn._algebra.pytrees import PyTree, is_numeric
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._checks import advising, inexact, real_scalar
from jaxqn._problems.point import Fit

T = TypeVar("T")

# Of the t × n Jacobian and the subproblem's t × t matrix together: 2 GB in float64. A solve needs several copies.
MOST_ENTRIES = 250_000_000


def with_columns(function: Callable[[Array], tuple[Array, T]], x: Array) -> tuple[Array, Array, T]:
    """r, Jᵀ, and the second value of the function."""
    along_each = jax.vmap(lambda v: jax.jvp(function, (x,), (v,), has_aux=True), out_axes=(None, 0, None))
    with _unless_reverse_only():
        return along_each(identity_like(x))
    r, pull, more = jax.vjp(function, x, has_aux=True)
    return r, jax.vmap(pull, out_axes=1)(identity_like(r))[0], more


def gradients(constraints: Callable[[Vector], tuple[Array, T]], x: Vector, autodiff: str) -> tuple[Vector, T]:
    """Along a leading axis, and the second value of the function. By rows or by columns, whichever are fewer."""
    c, pull, more = jax.vjp(constraints, x, has_aux=True)
    check_jacobian(c.size, x.size)
    if c.size > x.size or autodiff == "forward":
        with _unless_reverse_only():
            return jax.jacfwd(constraints, has_aux=True)(x)
    return jax.vmap(pull)(identity_like(c))[0], more


def check_jacobian(t: int, n: int) -> None:
    if t * (t + n) > MOST_ENTRIES:
        raise ValueError(
            f"The Jacobian of the constraints is dense, with a limit of t(t + n) = {MOST_ENTRIES:,}; here t = {t:,} "
            f"constraints and n = {n:,} variables. Give limits on single variables as `bounds`, which cost nothing."
        )


@contextlib.contextmanager
def _unless_reverse_only() -> Iterator[None]:
    """Leave the block if the function has a `custom_vjp`, and so no forward mode."""
    try:
        yield
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise


class ConstraintPair(NamedTuple):
    """Anything that there is one of for each kind of constraint. The fields are the arguments' names."""

    equality: Any = None
    inequality: Any = None

    @property
    def given(self) -> tuple[str, ...]:
        return tuple(name for name, each in zip(self._fields, self, strict=True) if each is not None)


NO_CONSTRAINTS = ConstraintPair()


class Evaluation(NamedTuple):
    """What the user's functions give at a point."""

    value: Any  # f; for a root, F as it was returned
    g: Vector  # the gradient; for a root, F in the layout of x
    aux: Any
    c: ConstraintPair = NO_CONSTRAINTS  # as they were returned
    A: Vector | None = None  # the gradients of c, along a leading axis
    returned: Any = None  # the residuals or F, as they were returned
    fit: Fit | None = None


@dataclasses.dataclass(frozen=True)
class Evaluator(ABC):
    space: Space
    has_aux: bool

    @abstractmethod
    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        """The first of `args` is `Problem.data`."""


@dataclasses.dataclass(frozen=True)
class Objective(Evaluator):
    """Evaluates `fun` in whichever form it was given, and any constraints."""

    value_and_grad: bool
    autodiff: str = "reverse"

    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        with needing_reverse_mode('Pass autodiff="forward".'):
            evaluation = self._objective(functions[0], x, args[0], args[1:])
            return self._with_constraints(evaluation, ConstraintPair(*functions[1:3]), x, args[0], args[1:])

    def _objective(self, fun: Callable[..., Any], x: Vector, aside: Any, args: tuple[Any, ...]) -> Evaluation:
        space = self.space

        def of_arrays(arrays: list[Array]) -> tuple[Array, Any]:
            value, aux = _with_aux(fun(space.skeleton.fill(arrays, aside), *args), self.has_aux)
            return objective_value(value), aux

        if self.value_and_grad:
            returned, jac = _pair(fun(space.tree(x, aside), *args), "value_and_grad", "(value, gradient)")
            value, aux = _with_aux(returned, self.has_aux)
            f, arrays = objective_value(value), space.arrays(jac, "The gradient")
        elif self.autodiff == "forward":
            f, g, aux = with_columns(lambda x: of_arrays(space.unpack(space.unflatten(x))), space.flatten(x))
            return Evaluation(f, space.unflatten(g.astype(x.dtype)), aux)
        else:
            (f, aux), arrays = jax.value_and_grad(of_arrays, has_aux=True)(space.unpack(x))
        return Evaluation(f, space.pack(space.conjugate(arrays)), aux)

    def _with_constraints(
        self, evaluation: Evaluation, constraints: ConstraintPair, x: Vector, aside: Any, args: tuple[Any, ...]
    ) -> Evaluation:
        def flat(name: str, x: Vector) -> tuple[Array, Any]:
            c = _arrays(getattr(constraints, name)(self.space.tree(x, aside), *args), name)
            return flatten(c, self.space.dtype, name), c

        if not constraints.given:
            return evaluation
        found = {name: gradients(functools.partial(flat, name), x, self.autodiff) for name in constraints.given}
        c = ConstraintPair(**{name: c for name, (_, c) in found.items()})
        return evaluation._replace(c=c, A=Vector(Rows.stacked(*(Rows(A.blocks) for A, _ in found.values())).blocks))


def needing_reverse_mode(advice: str) -> contextlib.AbstractContextManager[None]:
    return advising(ValueError, "Reverse-mode differentiation does not work", advice)


class System(Evaluator):
    """Evaluates F."""

    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        space = self.space
        value, aux = arrays_and_aux(functions[0](space.tree(x, args[0]), *args[1:]), self.has_aux, "fun")
        values = Space.of(value, "fun(x0)")
        if values.size != space.size:
            raise ValueError(
                f"`fun` gives {values.size} real equations for the {space.size} real unknowns of x0. "
                "A root needs as many of each; for a fit, use jaxqn.least_squares."
            )
        if [(a.shape, a.is_complex) for a in values.leaves] == [(a.shape, a.is_complex) for a in space.leaves]:
            return Evaluation(value, space.pack(jax.tree.leaves(value)), aux, returned=value)
        return Evaluation(value, space.unflatten(flatten(value, space.dtype)), aux, returned=value)


class SystemWithJacobian(System):
    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        def flat(x: Array) -> tuple[Array, Evaluation]:
            evaluation = System.__call__(self, functions, self.space.unflatten(x), args)
            return self.space.flatten(evaluation.g), evaluation

        F, columns, evaluation = with_columns(flat, self.space.flatten(x))
        return evaluation._replace(fit=Fit(F, columns, None))


def flatten(tree: PyTree, dtype: Any, name: str = "fun") -> Array:
    space = Space.of(tree, f"{name}(x0)")
    return space.flatten(space.pack(jax.tree.leaves(tree))).astype(dtype)


def objective_value(value: Any) -> Array:
    advice = "If it returns more, pass has_aux=True or value_and_grad=True." * isinstance(value, tuple | list)
    return inexact(real_scalar(value, advice=advice))


def arrays_and_aux(returned: Any, has_aux: bool, name: str) -> tuple[PyTree, Any]:
    value, aux = _with_aux(returned, has_aux)
    return _arrays(value, name), aux


def _arrays(returned: PyTree, name: str) -> PyTree:
    if not all(map(is_numeric, jax.tree.leaves(returned))):
        raise TypeError(f"`{name}` must return an array, or a pytree of arrays.")
    if any(jnp.result_type(leaf) == jnp.bool for leaf in jax.tree.leaves(returned)):
        raise TypeError(f"`{name}` must return numbers, not booleans. In place of a >= b or a == b, return a - b.")
    return jax.tree.map(inexact, returned)


def _with_aux(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    return _pair(returned, "has_aux", "(value, aux)") if has_aux else (returned, None)


def _pair(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With {option}=True, `fun` must return a pair {form}.")
    return returned[0], returned[1]
