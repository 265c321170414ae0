"""The two kinds of problem: how the user's functions are evaluated, and what the driver is told."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.skeleton import PyTree, is_numeric
from jaxqn._algebra.small import epsilon, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._core import box
from jaxqn._core.limits import Limits
from jaxqn._steps.protocol import Bounds, Equalities, Point, Residual


class Evaluation(NamedTuple):
    """What the user's functions give at a point."""

    value: Any  # f; for a root, F as it was returned
    g: Vector  # the gradient; for a root, F in the layout of x
    aux: Any
    c: Any = None  # as it was returned
    A: tuple[Array, ...] | None = None  # the blocks of the gradients of c


@dataclasses.dataclass(frozen=True)
class Objective:
    """Evaluates `fun` in whichever form it was given, and `equality` if there is one."""

    space: Space
    has_aux: bool
    value_and_grad: bool

    def __call__(self, functions: tuple[Any, Any], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        (fun, equality), space = functions, self.space

        def of_arrays(arrays: list[Array]) -> tuple[Array, Any]:
            value, aux = _with_aux(fun(space.skeleton.fill(arrays), *args), self.has_aux)
            return scalar(value), aux

        if self.value_and_grad:
            returned, jac = _pair(fun(space.tree(x), *args), "value_and_grad", "(value, gradient)")
            value, aux = _with_aux(returned, self.has_aux)
            f, arrays = scalar(value), space.arrays(jac, "The gradient")
        else:
            (f, aux), arrays = jax.value_and_grad(of_arrays, has_aux=True)(space.unpack(x))
        evaluation = Evaluation(f, space.pack(space.conjugate(arrays)), aux)
        if equality is None:
            return evaluation

        def flat(x: Vector) -> tuple[Array, Any]:
            c = _arrays(equality(space.tree(x), *args), "equality")
            return flatten(c, space.dtype), c

        gradients, c = jax.jacrev(flat, has_aux=True)(x)
        return evaluation._replace(c=c, A=gradients.blocks)


@dataclasses.dataclass(frozen=True)
class System:
    """Evaluates F."""

    space: Space
    has_aux: bool

    def __call__(self, functions: tuple[Any, None], x: Vector, args: tuple[Any, ...]) -> Evaluation:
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


@dataclasses.dataclass(frozen=True)
class Minimisation:
    adapter: Objective
    constraints: Space | None  # of what `equality` returns

    @property
    def space(self) -> Space:
        return self.adapter.space

    def precision(self, evaluation: Evaluation) -> float:
        return max(self.space.eps, epsilon(evaluation.value), self.constraints.eps if self.constraints else 0)

    def blank(self, x: Vector, bounds: Bounds | None) -> Point:
        """A point of the right shapes, for before the first evaluation."""

        def unknown(*shape: int) -> Array:
            return jnp.full(shape, jnp.inf, x.dtype)

        point = Point(x, unknown(), x.zeros_like(), unknown(), None)
        if self.constraints is not None:
            t = self.constraints.size
            AA, T, multipliers = (jnp.zeros(shape, x.dtype) for shape in ((t, t), (t, t), t))
            point = point._replace(equalities=Equalities(unknown(t), Rows.zeros(t, x).blocks, AA, T, multipliers))
        is_constrained = bounds is not None or self.constraints is not None
        return point._replace(residual=Residual(x.zeros_like(), unknown())) if is_constrained else point

    def point(self, x: Vector, evaluation: Evaluation, bounds: Bounds | None, limits: Limits) -> Point:
        g = evaluation.g
        point = Point(x, evaluation.value.astype(x.dtype), g, g.max_norm(), evaluation.aux)
        if bounds is not None:
            free = box.free_gradient(x, g, bounds)
            # SciPy's projected gradient mixes the units of x and g, so only `gtol` is tested on it.
            tested = free if limits.gtol is None else g.map(jnp.clip, x - bounds.upper, x - bounds.lower)
            return point._replace(residual=Residual(free, tested.max_norm()))
        if evaluation.A is None:
            return point
        A = Rows(evaluation.A)
        AA = A.gram()
        T = orthonormaliser(AA)
        multipliers = -matvec(T, matvec(T.T, A.products(g)))
        residual = g + A.combine(multipliers)
        # The sum cancels, so what is left may be only its rounding.
        norm = jnp.where(residual.max_norm() <= 4 * epsilon(T) * point.g_norm, 0, residual.max_norm())
        equalities = Equalities(flatten(evaluation.c, x.dtype), evaluation.A, AA, T, multipliers)
        return point._replace(residual=Residual(residual, norm), equalities=equalities)

    def value(self, point: Point) -> PyTree:
        return point.f

    def gradient(self, g: Vector) -> list[Array] | None:
        return self.space.conjugate(self.space.unpack(g))


@dataclasses.dataclass(frozen=True)
class RootFinding:
    adapter: System
    values: Space  # of what `fun` returns
    constraints: None = None

    @property
    def space(self) -> Space:
        return self.adapter.space

    def precision(self, evaluation: Evaluation) -> float:
        return max(self.space.eps, self.values.eps)

    def blank(self, x: Vector, bounds: Bounds | None) -> Point:
        return Point(x, jnp.full((), jnp.inf, x.dtype), x.zeros_like(), jnp.full((), jnp.inf, x.dtype), None)

    def point(self, x: Vector, evaluation: Evaluation, bounds: Bounds | None, limits: Limits) -> Point:
        F = evaluation.g
        largest = F.max_norm()
        return Point(x, largest * (F / jnp.where(largest > 0, largest, 1)).norm(), F, largest, evaluation.aux)

    def value(self, point: Point) -> PyTree:
        def one(F: Vector) -> PyTree:
            if [leaf.real_shape for leaf in self.values.leaves] == [leaf.real_shape for leaf in self.space.leaves]:
                pairs = zip(self.values.leaves, self.space.pieces(F), strict=True)
                return self.values.skeleton.fill(leaf.from_real(piece) for leaf, piece in pairs)
            return self.values.tree(self.values.unflatten(self.space.flatten(F)))

        batched = one
        for _ in range(point.f.ndim):
            batched = jax.vmap(batched)
        return batched(point.g)

    def gradient(self, g: Vector) -> None:
        return None


def orthonormaliser(AA: Array) -> Array:
    """From AᵀA, a T such that the columns of AT are orthonormal, or zero for a dependent constraint."""
    lengths = jnp.sqrt(jnp.where(jnp.diag(AA) > 0, jnp.diag(AA), 1))
    omega, V = jnp.linalg.eigh(AA / jnp.outer(lengths, lengths))
    kept = omega > epsilon(AA) ** 0.75 * omega[-1]  # 10⁻¹² in float64: AᵀA has lost half the digits of A
    return V * jax.lax.rsqrt(jnp.where(kept, omega, jnp.inf))[None, :] / lengths[:, None]


def flatten(tree: PyTree, dtype: Any) -> Array:
    space = Space.of(tree, "equality(x0)")
    return space.flatten(space.pack(jax.tree.leaves(tree))).astype(dtype)


def scalar(value: Any) -> Array:
    """The objective's value as a real scalar. As in SciPy, an array of one entry will do."""
    if not is_numeric(value):
        hint = " If it returns more, pass has_aux=True or value_and_grad=True." * isinstance(value, tuple | list)
        raise TypeError(f"`fun` must return a real scalar, not {type(value).__name__}.{hint}")
    array = _inexact(value)
    if array.size != 1:
        raise TypeError(
            f"`fun` must return a real scalar, not an array of shape {array.shape}. "
            "Reduce it, for example to a sum of squares; for a batch of problems use jax.vmap."
        )
    if jnp.iscomplexobj(array):
        raise TypeError(f"`fun` must return a real scalar, not {array.dtype}. Take its real part or its modulus.")
    return array.reshape(())


def _inexact(value: Any) -> Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _arrays(returned: PyTree, name: str) -> PyTree:
    if not all(map(is_numeric, jax.tree.leaves(returned))):
        raise TypeError(f"`{name}` must return an array, or a pytree of arrays.")
    return jax.tree.map(_inexact, returned)


def _with_aux(returned: Any, has_aux: bool) -> tuple[Any, Any]:
    return _pair(returned, "has_aux", "(value, aux)") if has_aux else (returned, None)


def _pair(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With {option}=True, `fun` must return a pair {form}.")
    return returned[0], returned[1]
