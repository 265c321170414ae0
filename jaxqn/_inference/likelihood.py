"""A finished fit as a likelihood: its function, the quantities of interest, and their covariance."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxqn._algebra.matrices import dot, inverse_or_one, is_positive, matmul, matvec
from jaxqn._algebra.pytrees import PyTree, Record, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import random_like
from jaxqn._api.solve import trace_functions
from jaxqn._api.stepwise import going_on
from jaxqn._checks import transferring
from jaxqn._driver.state import SolverState
from jaxqn._implicit import linear
from jaxqn._implicit.rule import Condition, Inputs
from jaxqn._jax.tracing import Hoisted, Program, hoist
from jaxqn._methods.registry import DENSE_LIMIT
from jaxqn._problems.problem import CONVEX_LOSSES, ConstraintPair, checked_arrays, flatten, unless_reverse_only
from jaxqn._results.covariance import Covariance, Factor, of_jacobian, of_residuals
from jaxqn._results.result import Result
from jaxqn._status import Status, status_of


class Likelihood(Record):
    state: SolverState
    function: Hoisted  # it gives an `Evaluation`, for residuals with their Jacobian
    of: Hoisted | None  # it takes a flat x
    space: Space = static()  # of the quantities
    absolute_sigma: bool = static()

    @staticmethod
    def checked(
        fun: Any, result: Result, args: Any, constraints: ConstraintPair, of: Any, absolute_sigma: bool
    ) -> tuple[Program, "Likelihood"]:
        if not isinstance(result, Result):
            raise TypeError(f"`result` must be what jaxqn.minimize returned, not {type(result).__name__}.")
        state = going_on(result.state, constraints)
        problem, space, quantities = state.problem, state.problem.space, None
        if problem.is_root:
            raise TypeError("`result` is that of a root, which has no covariance. Pass one of jaxqn.minimize.")
        if space.size > DENSE_LIMIT:
            raise ValueError(f"A covariance is an n × n matrix, with a limit of n = {DENSE_LIMIT}; x has {space.size}.")
        if of is not None:
            if not callable(of):
                raise TypeError(f"`of` must be a function of x, such as `lambda x: x[0] / x[1]`; not {of!r}.")
            flat = jax.ShapeDtypeStruct((space.size,), space.dtype)
            _, quantities, shapes = hoist(
                lambda x: checked_arrays(of(problem.tree(space.unflatten(x))), "of"), flat, ()
            )
            if (space := Space.of_shapes(shapes, "of(x)")).size > DENSE_LIMIT:
                raise ValueError(f"`of` may give {DENSE_LIMIT} numbers at most, and gives {space.size}.")
        form = dataclasses.replace(problem.form, has_jacobian=problem.f_scale is not None)
        program, traced, _ = trace_functions(
            state._replace(problem=problem._replace(form=form)), fun, constraints, args
        )
        return program, Likelihood(state, traced.function, quantities, space, bool(absolute_sigma))

    @property
    def name(self) -> str:
        return "x" if self.of is None else "of"

    @property
    def x(self) -> Array:
        return self.state.problem.space.flatten(self.state.point.x)

    def quantities(self, x: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Their values and their Jacobian; or those of some combinations. What is not used need not be finite."""

        def flat(x: Array) -> Array:
            values = x if self.of is None else flatten(self.of(x), x.dtype)
            return values if weights is None else matvec(weights, jnp.where(weights.any(axis=0), values, 0))

        return flat(x), weights if self.of is None and weights is not None else jax.jacfwd(flat)(x)

    def factor(self, *, is_released: bool) -> Factor:
        """If the active bounds and constraints are released, the curvature may be negative. Its size then counts."""
        state, space, condition = self.state, self.state.problem.space, Condition(self.state)
        if is_released:
            condition.release()
        if (fit := self.function(state.point.x).fit) is not None:
            free, loss = space.flatten(condition.free(state.point.x.zeros_like() + 1)) > 0, state.problem.form.loss
            return of_jacobian(fit, free, None) if self.absolute_sigma else of_residuals(fit, free, loss)
        known, inverse = (Inputs(self.function, state.problem.given_box, None), condition.active.multipliers), None
        with unless_reverse_only():
            inverse = condition.conjugate_inverse(functools.partial(condition.hessian, *known))
        inverse = inverse or condition.conjugate_inverse(functools.partial(condition.differences, *known))
        Z = linear.products(condition.tangential, space, jnp.where(inverse.signs[None, :] != 0, inverse.Z, 0))
        is_minimum = (is_released | jnp.all(inverse.signs >= 0)) & jnp.isfinite(inverse.Z).all()
        return Factor(Z, inverse.null, inverse.weights, is_minimum)


@transferring
def covariance(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
    absolute_sigma: bool = False,
    of: Callable[[PyTree], PyTree] | None = None,
) -> Covariance:
    """The covariance of a maximum-likelihood fit: the inverse Hessian of `fun` at `result.x`.

    `fun` is taken as a negative log-likelihood, summed over the data. The inverse comes from exact Hessian
    products with a conjugate basis, so it keeps its accuracy in float32 on columns in raw units. With
    constraints it is that of the Lagrangian, on the directions that they leave free. If x is a saddle, all
    is NaN. It runs under `jit` and `vmap`, and carries no derivative.

    For a result of `least_squares` it is s²(JᵀJ)⁻¹ with s² = Σr²/(m − rank), as from SciPy's `curve_fit`.
    A row that is 0 whatever x is does not count. With a robust loss, Huber's formula replaces s².

    Args:
        fun: The function that was minimised, or the residuals, in the same form.
        result: What `minimize` or `least_squares` returned, for at most 10,000 variables. Check its `success` first.
        args: The further arguments of `fun` and the constraints.
        equality: The equalities, if the fit had any.
        inequality: The inequalities, likewise. Those that are active count as equalities.
        absolute_sigma: The residuals are already divided by their known errors, so s² is 1.
        of: `of(x)` gives the quantities of interest, as any pytree. Their errors are propagated to first order.

    Example:
        >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> loss = lambda mean: 0.5 * jnp.sum((data - mean) ** 2)
        >>> jaxqn.covariance(loss, jaxqn.minimize(loss, 0.0))
        name  value  error
        x         3    0.5
    """
    program, fit = Likelihood.checked(fun, result, args, ConstraintPair(equality, inequality), of, absolute_sigma)
    found = program.jit(_covariance)(fit)
    is_traced = isinstance(found.matrix, jax.core.Tracer)
    if fit.state.problem.form.loss not in CONVEX_LOSSES and not is_traced and np.isinf(found.matrix).any():
        warnings.warn(ABOUT_SCALE, RuntimeWarning, stacklevel=2)
    return found


ABOUT_SCALE = (
    "Some errors are infinite. The data do not determine those entries; or the loss takes most points for outliers, so "
    "that it has many minima. Then raise `f_scale` to the size of the noise, or use loss='huber'."
)


def _covariance(fit: Likelihood) -> Covariance:
    fit = lax.stop_gradient(fit)
    values = (fit.x,) if fit.of is None else fit.quantities(fit.x)
    return fit.factor(is_released=False).covariance(fit.space, fit.name, *values)


# A change of F by this moves an end by about 1% of its distance. Noise may move it by twice as much.
SIGNIFICANT = 0.02


class Sample(NamedTuple):
    """At x. The rows are the combinations of the quantities, the constraints, and with a box the entries of x."""

    x: Array
    F: Array
    g: Array
    rows: Array
    gradients: Array


class Profile(Record):
    """The likelihood as F = (f − its least value)/rise, which is 1 at the edge of the confidence region."""

    fit: Likelihood
    function: Hoisted  # the cheapest that gives f and its gradient
    f_least: Array
    rise: Array
    radius: Array  # of the region in standard errors, if f were quadratic
    Z: Array  # near the minimum, F(x + Zu) is about ½‖u‖²
    noise: Array  # in F
    status: Array  # `RUNNING`, unless no end can be found

    @staticmethod
    def of(fit: Likelihood, function: Hoisted, level: Array, dimensions: int) -> "Profile":
        fit, function, level = lax.stop_gradient((fit, function, level.astype(fit.x.dtype)))
        state, factor, x, space = fit.state, fit.factor(is_released=True), fit.x, fit.state.problem.space
        half = 0.5 * squared_radius(level, dimensions, factor.spare)
        profile = Profile(
            fit, function, state.point.f, rise := half * factor.dispersion, half, x, 0 * half, status_of()
        )
        # A singular direction may come to matter. It starts with a tenth of the size of its entries.
        sizes = jnp.fmin(jnp.maximum(jnp.abs(x), 1 / factor.weights), profile.box[1] - profile.box[0])[:, None]
        Z = jnp.sqrt(half) * factor.Z + 0.1 * factor.null * inverse_or_one(jnp.nanmax(abs(factor.null) / sizes, axis=0))

        # The error of the trapezoidal rule is the noise, on steps where F curves little. The first has the length 0.
        lengths = np.array([0, 20, 20, 20, 20, 2, 2, 2], x.dtype)[:, None] / (1000 * x.size**0.5)
        points = jnp.clip(x + matmul(lengths * random_like(jnp.zeros((8, x.size), x.dtype)), Z.T), *profile.box)
        near = jax.vmap(profile.at, (0, None))(points, jnp.zeros((1, fit.space.size), x.dtype))
        curving = jnp.sum((near.g - near.g[0]) * (points - x), axis=1)
        errors = jnp.where(jnp.abs(curving) < 2e-3, near.F - near.F[0] - matvec(points - x, near.g[0]) - curving / 2, 0)
        noise = jnp.fmax(jnp.nanmax(jnp.abs(errors)), 0.5 * space.eps * jnp.abs(state.point.f) / rise)
        left = matvec(Z.T, space.flatten(state.point.reduced.g)) / rise
        is_valid = state.success & (level > 0) & (level < 1) & (True if factor.spare is None else factor.spare > 0)
        status = status_of(
            (~is_valid, Status.INVALID_INPUT),
            (~is_positive(rise) | (noise > 5 * SIGNIFICANT) | ~factor.is_minimum, Status.ILL_CONDITIONED),
            (~(jnp.abs(near.F[0]) + 0.5 * dot(left, left) <= SIGNIFICANT + 3 * noise), Status.INVALID_INPUT),
        )
        return Profile(fit, function, state.point.f + rise * near.F[0], rise, jnp.sqrt(2 * half), Z, noise, status)

    @property
    def box(self) -> tuple[Array, ...]:
        problem, zero = self.fit.state.problem, self.fit.state.point.x.zeros_like()
        return tuple(problem.space.flatten(zero + side) for side in (problem.box.lower, problem.box.upper))

    @property
    def limits(self) -> list[Array]:
        """The lower and the upper ones of the constraints and of the box."""
        problem, dtype = self.fit.state.problem, self.rise.dtype
        sides = (np.repeat(np.array(side, dtype), problem.counts) for side in ([0, 0], [0, np.inf]))
        return [jnp.append(a, b if problem.box.is_given else b[:0]) for a, b in zip(sides, self.box, strict=True)]

    def at(self, x: Array, weights: Array) -> Sample:
        problem, space = self.fit.state.problem, self.fit.state.problem.space
        evaluation, parts = self.function(space.unflatten(x)), [self.fit.quantities(x, weights)]
        parts += [] if evaluation.A is None else [(flatten(evaluation.c, x.dtype), space.matrix(evaluation.A))]
        parts += [(x, jnp.eye(x.size, dtype=x.dtype))] * problem.box.is_given
        rows, gradients = map(jnp.concatenate, zip(*parts, strict=True))
        # The slope along a fixed entry need not be finite.
        g, gradients = (jnp.where(self.box[0] < self.box[1], a, 0) for a in (space.flatten(evaluation.g), gradients))
        return Sample(x, (evaluation.value.astype(x.dtype) - self.f_least) / self.rise, g / self.rise, rows, gradients)

    def noise_at(self, at: Sample, multipliers: Array) -> Array:
        """With what the rounding of x and of the rows adds."""
        terms = dot(jnp.abs(at.g), jnp.abs(at.x)) + dot(jnp.abs(multipliers), jnp.abs(at.rows))
        return self.noise + 0.25 * self.fit.state.problem.space.eps * terms


def squared_radius(level: Array, dimensions: int, spare: Array | None) -> Array:
    """The quantile of χ², or of F times the dimensions."""
    w = ndtri((1 - level) / 2) ** 2 if dimensions == 1 else -2 * jnp.log1p(-level)
    if spare is not None and dimensions == 1:
        # For Student's t, √(ν log(1 + t²/ν)) has a density that is nearly normal. Its tail is summed by midpoints.
        edges = jnp.linspace(8, 0, 513, dtype=level.dtype)[1:]
        squares = (edges + 8 / 1024) ** 2
        tails = jnp.cumsum(jnp.exp(-squares / 2) * jnp.sqrt(-squares / jnp.expm1(-squares / spare)))
        w = jnp.interp(jnp.log1p(-level), jnp.log(tails / tails[-1]), edges) ** 2
    return w if spare is None else spare * jnp.expm1(w / spare)
