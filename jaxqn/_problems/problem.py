"""A problem: a minimisation, a fit or a root; and how the user's functions are called and differentiated."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import epsilon
from jaxqn._algebra.pytrees import Frozen, PyTree, Record, T, identity_like, is_numeric, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._checks import advising, inexact, real_scalar
from jaxqn._jax.control import over_leading
from jaxqn._problems.constraints import ActiveSet, Linearisation, linearised
from jaxqn._problems.point import Box, Fit, Point, ReducedGradient, Robust, Scales
from jaxqn._sparse.matrix import Sparse, jacobian, times
from jaxqn._sparse.pattern import MOST_ENTRIES, Pattern

# Up to so many variables, a Jacobian that has been formed by its pattern is factored as a dense one.
MOST_DENSE = 100
# Robust losses, under SciPy's names. Each gives ρ(z) and ρ′(z), for z = (r/f_scale)².
LOSSES: dict[str, Any] = {
    "linear": None,
    "soft_l1": lambda z: (2 * z / (jnp.sqrt(1 + z) + 1), 1 / jnp.sqrt(1 + z)),
    "huber": lambda z: (jnp.where(z > 1, 2 * (root := jnp.sqrt(jnp.where(z > 1, z, 1))) - 1, z), 1 / root),
    "cauchy": lambda z: (jnp.log1p(z), 1 / (1 + z)),
    "arctan": lambda z: (jnp.arctan(z), 1 / (1 + z * z)),
}
CONVEX_LOSSES = "linear", "soft_l1", "huber"


class JacobianTooLargeError(ValueError):
    pass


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
    A: Any = None  # the gradients of c, as `Rows`
    returned: Any = None  # the residuals or F, as they were returned
    fit: Fit | None = None
    is_off_pattern: Any = None  # the Jacobian has an entry that its pattern lacks


class Form(Frozen):
    """What kind of function `fun` is, and how it is differentiated."""

    kind: str  # "minimisation", "least-squares" or "root"
    has_aux: bool = False
    value_and_grad: bool = False
    autodiff: str = "reverse"
    loss: str = "linear"
    has_jacobian: bool = False  # of the residuals or of F

    def split(self, returned: Any) -> tuple[Any, Any]:
        """The value and `aux`."""
        return _pair(returned, "has_aux", "(value, aux)") if self.has_aux else (returned, None)


def objective_at(x: Vector, fun: Callable[[list[Array]], Any], space: Space, form: Form) -> Evaluation:
    """`fun` takes the arrays of x."""

    def value(arrays: list[Array]) -> tuple[Array, Any]:
        f, aux = form.split(fun(arrays))
        return objective_value(f), aux

    if form.value_and_grad:
        returned, jac = _pair(fun(space.unpack(x)), "value_and_grad", "(value, gradient)")
        f, aux = form.split(returned)
        f, arrays = objective_value(f), space.arrays(jac, "The gradient")
    elif form.autodiff == "forward":
        f, g, aux, _ = _with_columns(lambda x: value(space.unpack(x)), x, space)
        return Evaluation(f, space.unflatten(g.astype(x.dtype)), aux)
    else:
        (f, aux), arrays = jax.value_and_grad(value, has_aux=True)(space.unpack(x))
    return Evaluation(f, space.pack(space.conjugate(arrays)), aux)


def _with_rows(constraints: Callable[[Vector], tuple[Array, T]], x: Vector, form: Form) -> tuple[Vector, T]:
    """Their gradients along a leading axis, by rows or by columns, whichever are fewer; and their second value."""
    c, pull, returned = jax.vjp(constraints, x, has_aux=True)
    check_jacobian(c.size, x.size)
    if c.size > x.size or form.autodiff == "forward":
        with unless_reverse_only():
            return jax.jacfwd(constraints, has_aux=True)(x)
    return jax.vmap(pull)(identity_like(c))[0], returned


def _system(F: PyTree, aux: Any, space: Space) -> Evaluation:
    values = Space.of(F := checked_arrays(F, "fun"), "fun(x0)")
    if values.size != space.size:
        raise ValueError(
            f"`fun` gives {values.size} real equations for the {space.size} real unknowns of x0. "
            "A root needs as many of each; for a fit, use jaxqn.least_squares."
        )
    return Evaluation(F, space.moved_from(values, values.pack(jax.tree.leaves(F))), aux, returned=F)


def _with_columns(of_vector: Callable[[Vector], Any], v: Vector, space: Space, pattern: Any = None) -> tuple:
    """r, Jᵀ, the second value of the function, and whether J is off its pattern."""
    function, x = lambda x: of_vector(space.unflatten(x)), space.flatten(v)
    if pattern is not None:
        with jax.default_matmul_precision("highest"):  # a GPU's coarse products would look like missing entries
            r, push, more = linear_map(function, x)
        J, is_off = jacobian(push, x, pattern)
        return r, J.T if x.size > MOST_DENSE else J.T.todense(), more, is_off
    along_each = jax.vmap(lambda v: jax.jvp(function, (x,), (v,), has_aux=True), out_axes=(None, 0, None))
    with unless_reverse_only():
        return *along_each(identity_like(x)), None
    r, pull, more = jax.vjp(function, x, has_aux=True)
    return r, jax.vmap(pull, out_axes=1)(identity_like(r))[0], more, None


def linear_map(function: Callable[[Array], tuple[Array, T]], x: Array) -> tuple[Array, Callable[[Array], Array], T]:
    """The value, the product with the Jacobian, and the second value of the function."""
    with unless_reverse_only():
        value, push, more = jax.linearize(function, x, has_aux=True)
        jax.eval_shape(jax.vmap(push), x[None])
        return value, push, more
    value, pull, more = jax.vjp(function, x, has_aux=True)
    return value, lambda v: jax.linear_transpose(pull, value)((v,))[0], more


def check_jacobian(t: int, n: int) -> None:
    if t * (t + n) > MOST_ENTRIES:
        raise ValueError(
            f"The Jacobian of the constraints is dense, with a limit of t(t + n) = {MOST_ENTRIES:,}; here t = {t:,} "
            f"constraints and n = {n:,} variables. Give limits on single variables as `bounds`, which cost nothing. "
            'If the Jacobian is sparse, pass jac_sparsity="detect".'
        )


@contextlib.contextmanager
def unless_reverse_only() -> Iterator[None]:
    """Leave the block if the function has a `custom_vjp`, and so no forward mode."""
    try:
        yield
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise


def flatten(tree: PyTree, dtype: Any, name: str = "fun") -> Array:
    space = Space.of(tree, f"{name}(x0)")
    return space.flatten(space.pack(jax.tree.leaves(tree))).astype(dtype)


def objective_value(value: Any) -> Array:
    advice = "If it returns more, pass has_aux=True or value_and_grad=True." * isinstance(value, tuple | list)
    return inexact(real_scalar(value, advice=advice))


def checked_arrays(returned: PyTree, name: str) -> PyTree:
    if not all(map(is_numeric, jax.tree.leaves(returned))):
        raise TypeError(f"`{name}` must return an array, or a pytree of arrays.")
    if any(jnp.result_type(leaf) == jnp.bool for leaf in jax.tree.leaves(returned)):
        raise TypeError(f"`{name}` must return numbers, not booleans. In place of a >= b or a == b, return a - b.")
    return jax.tree.map(inexact, returned)


def _pair(returned: Any, option: str, form: str) -> tuple[Any, Any]:
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(f"With {option}=True, `fun` must return a pair {form}.")
    return returned[0], returned[1]


class Returned(NamedTuple):
    """The spaces of what the user's functions return. `fun` has one only for residuals or F."""

    fun: Any = None
    equality: Any = None
    inequality: Any = None


class Problem(Record):
    """A pytree: bounds and tolerances are its leaves. It holds no function, only the way to call them."""

    space: Space = static()
    form: Form = static()
    arguments: tuple[str, ...] = static()  # those of bounds, fixed, l1, equality and inequality that it has
    given_box: Any  # a `Box`, or None
    aside: tuple[Array, ...]  # the leaves of x that are no variables
    ctol: Array | None = None
    f_scale: Array | None = None
    returned: Returned = static(default=Returned())  # once the functions have been traced
    pattern: Pattern | None = static(default=None)  # of the Jacobian of the constraints, the residuals or F
    x_scale: Array | None = None  # flat. An entry of 0 leaves it to the Jacobian

    @property
    def box(self) -> Box:
        return self.given_box or Box()

    @property
    def is_root(self) -> bool:
        return self.form.kind == "root"

    @property
    def counts(self) -> list[int]:
        """Of the equalities and of the inequalities."""
        return [space.size if space else 0 for space in self.returned[1:]]

    def returning(self, *shapes: PyTree) -> "Problem":
        """Complete the problem, from what `fun` and the constraints return."""
        pairs = zip(Returned._fields, shapes, strict=True)
        returned = Returned(*(None if tree is None else Space.of_shapes(tree, f"{name}(x0)") for name, tree in pairs))
        if returned.inequality and any(leaf.is_complex for leaf in returned.inequality.leaves):
            raise TypeError("`inequality` must return real numbers, since complex ones have no order.")
        return self._replace(returned=returned)

    @property
    def is_sparse(self) -> bool:
        return self.pattern is not None and self.space.size > MOST_DENSE

    def rows(self, fun: Any, constraints: ConstraintPair, args: Any, x: Vector) -> tuple[Array, PyTree]:
        """The constraints, or else the residuals or F with `aux`: flat, and as they were returned."""
        tree, name = self.tree(x), "fun" if self.is_root else "residuals"
        if not constraints.given:
            returned, aux = self.form.split(fun(tree, *args))
            return flatten(returned := checked_arrays(returned, name), x.dtype, name), (returned, aux)
        c = {name: checked_arrays(getattr(constraints, name)(tree, *args), name) for name in constraints.given}
        return jnp.concatenate([flatten(each, x.dtype, name) for name, each in c.items()]), ConstraintPair(**c)

    def evaluate(self, fun: Any, constraints: ConstraintPair, args: Any, x: Vector) -> Evaluation:
        space, form, rows = self.space, self.form, functools.partial(self.rows, fun, constraints, args)
        if self.is_root and not form.has_jacobian:
            return _system(*form.split(fun(self.tree(x), *args)), space)
        advice = 'Pass autodiff="forward".' if self.f_scale is None else 'Pass method="lm", which uses forward mode.'
        with advising(ValueError, "Reverse-mode differentiation does not work", advice):
            if form.kind != "minimisation":
                return self._fit_at(rows, x)
            evaluation = objective_at(x, lambda own: fun(space.skeleton.fill(own, self.aside), *args), space, form)
            if not constraints.given:
                return evaluation
            if self.pattern is None:
                gradients, c = _with_rows(rows, x, form)
                return evaluation._replace(c=c, A=Rows(gradients.blocks))
            _, At, c, is_off = _with_columns(rows, x, space, self.pattern)
        A = At.T._replace(space=space) if self.is_sparse else space.rows(At.T)
        return evaluation._replace(c=c, A=A, is_off_pattern=is_off)

    def _fit_at(self, rows: Callable[[Vector], Any], x: Vector) -> Evaluation:
        loss, C = LOSSES[self.form.loss], self.f_scale
        if self.form.has_jacobian:
            r, Jt, (returned, aux), is_off = _with_columns(rows, x, self.space, self.pattern)
        else:
            (r, pull, (returned, aux)), Jt, is_off = jax.vjp(rows, x, has_aux=True), None, None
        fit = Fit(r, Jt, loss and Robust._make((*loss((r / C) ** 2), C)))
        if self.is_root:
            return _system(returned, aux, self.space)._replace(fit=fit, is_off_pattern=is_off)
        if isinstance(Jt, Array) and Jt.size > MOST_ENTRIES:
            raise JacobianTooLargeError(
                f"The Jacobian is dense, with a limit of {MOST_ENTRIES:,} entries; here it has {r.size:,} rows "
                f"and {x.size:,} columns. If it is sparse, pass `jac_sparsity`. `method` 'auto' or 'lbfgs' needs none."
            )
        g = pull(fit.psi)[0] if Jt is None else self.space.unflatten(times(Jt, fit.psi))
        return Evaluation(fit.cost(), g, aux, returned=returned, fit=fit, is_off_pattern=is_off)

    def precision(self, evaluation: Evaluation) -> float:
        """The coarsest among x and the values of the functions."""
        of_f = 0 if self.is_root else epsilon(evaluation.value)
        return max(self.space.eps, of_f, *(space.eps for space in self.returned if space))

    def point(self, x: Vector, evaluation: Evaluation, before: Point, scales: Scales, for_gtol: bool) -> Point:
        g, box, at = evaluation.g, self.box, None
        if self.is_root:
            return Point(x, g.length(largest := g.max_norm()), g, largest, evaluation.aux, fit=evaluation.fit)
        if box.fixed is not None:  # the slope along a fixed entry need not be finite
            g = where((box.fixed <= 0) | g.map(jnp.isfinite), g, 0)
        if evaluation.A is not None:
            c, eps = flatten(evaluation.c, x.dtype), self.precision(evaluation)
            at = linearised(x, c, evaluation.A, before, box, self.ctol, eps, scales.size(x))
        f = box.penalised(evaluation.value.astype(x.dtype), x)
        point = Point(x, f, g, g.max_norm(), evaluation.aux, None, evaluation.fit, at)
        return box.reduced(point, g, for_gtol) if self.arguments else point

    def shown(self, point: Point) -> Point:
        """To a stepper. One that knows no bounds is shown an objective that does not depend on the fixed entries."""
        return point.reduced if self.arguments == ("fixed",) else point

    def blank(self, x: Vector) -> Point:
        """A point of the right shapes, for before the first evaluation."""
        zeros, t, at, fit = functools.partial(jnp.zeros, dtype=x.dtype), sum(self.counts), None, None
        A: Any = self.pattern and Sparse(self.pattern, self.space, zeros(self.pattern.rows.size))
        if t:
            if not self.is_sparse:
                check_jacobian(t, x.size)
                A = Rows.zeros(t, x)
            gradients, active = A if self.is_sparse else Vector(A.blocks), ActiveSet.blank(x.ones_like(), A)
            at = Linearisation(self.counts[0], zeros(t) - jnp.inf, gradients, zeros(t), zeros(t), zeros(t), active)
        if self.f_scale is not None or self.form.has_jacobian:
            m = self.returned.fun.size
            robust = LOSSES[self.form.loss] and Robust(zeros(m), zeros(m), zeros(()))
            Jt = A.T if self.is_sparse else zeros((x.size, m)) if self.form.has_jacobian else None
            fit = Fit(zeros(m), Jt, robust)
        infinite = zeros(()) + jnp.inf
        reduced = ReducedGradient(x.zeros_like(), infinite) if self.arguments else None
        return Point(x, infinite, x.zeros_like(), infinite, None, reduced, fit, at)

    def tree(self, x: Vector) -> PyTree:
        return self.space.tree(x, self.aside)

    def value(self, f: Array, g: Vector) -> PyTree:
        """`result.fun`."""
        values = self.returned.fun
        return over_leading(lambda F: values.tree(values.moved_from(self.space, F)), f.ndim)(g) if self.is_root else f

    def jac(self, g: Vector) -> PyTree:
        arrays = self.space.conjugate(self.space.unpack(g))
        return None if self.is_root else self.space.skeleton.fill(arrays, with_fixed=False)
