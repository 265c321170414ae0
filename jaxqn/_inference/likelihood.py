"""A finished fit as a likelihood: its function, the quantities of interest, and their covariance."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._algebra.matrices import matvec
from jaxqn._algebra.pytrees import Function, PyTree, Record, is_traced, static
from jaxqn._algebra.space import Space
from jaxqn._api.solve import trace_functions
from jaxqn._api.stepwise import going_on
from jaxqn._checks import transferring
from jaxqn._driver.state import SolverState
from jaxqn._implicit import linear
from jaxqn._implicit.rule import Condition, Inputs
from jaxqn._jax.tracing import Hoisted, Program, hoist
from jaxqn._methods.registry import DENSE_LIMIT
from jaxqn._problems.problem import CONVEX_LOSSES, ConstraintPair, checked_arrays, flatten, unless_reverse_only
from jaxqn._results.covariance import Covariance, Factor, by_solves, of_known_errors, of_residuals
from jaxqn._results.result import Result


class Likelihood(Record):
    state: SolverState
    function: Hoisted  # it gives an `Evaluation`, for residuals with their Jacobian
    of: Hoisted | None  # it takes a flat x
    space: Space = static()  # of the quantities
    absolute_sigma: bool = static()

    @staticmethod
    def checked(
        fun: Any, result: Result, args: Any, constraints: ConstraintPair, of: Any, absolute_sigma: bool, is_dense: bool
    ) -> tuple[Program, "Likelihood"]:
        """If it `is_dense`, the function has no pattern."""
        if not isinstance(result, Result):
            raise TypeError(f"`result` must be what jaxqn.minimize returned, not {type(result).__name__}.")
        if np.ndim(result.success):
            raise ValueError("`result` is a batch. Pass one result, such as `batch.best()`; or call this under vmap.")
        state = going_on(result.state, constraints)
        problem, space, quantities = state.problem, state.problem.space, None
        if problem.is_root:
            raise TypeError("`result` is that of a root, which has no covariance. Pass one of jaxqn.minimize.")
        is_dense |= not problem.is_sparse
        if space.size > DENSE_LIMIT and (is_dense or of is None):
            raise ValueError(
                f"A covariance is an n × n matrix, with a limit of n = {DENSE_LIMIT}; x has {space.size}. "
                "After a solve with `jac_sparsity`, covariance(..., of=...) forms none."
            )
        if of is not None:
            if not callable(of):
                raise TypeError(f"`of` must be a function of x, such as `lambda x: x[0] / x[1]`; not {of!r}.")
            flat = jax.ShapeDtypeStruct((space.size,), space.dtype)
            of_flat = lambda x: checked_arrays(of(problem.tree(space.unflatten(x))), "of")
            _, quantities, shapes = hoist(of_flat, flat, ())
            if (space := Space.of_shapes(shapes, "of(x)")).size > DENSE_LIMIT:
                raise ValueError(f"`of` may give {DENSE_LIMIT} numbers at most, and gives {space.size}.")
        form = problem.form._replace(has_jacobian=problem.f_scale is not None)
        problem = problem._replace(form=form, pattern=None if is_dense else problem.pattern)
        program, traced, _ = trace_functions(state._replace(problem=problem), fun, constraints, args)
        return program, Likelihood(state, traced.function, quantities, space, bool(absolute_sigma))

    @property
    def name(self) -> str:
        return "x" if self.of is None else "of"

    @property
    def x(self) -> Array:
        return self.state.problem.space.flatten(self.state.point.x)

    def values(self, x: Array) -> Array:
        return x if self.of is None else flatten(self.of(x), x.dtype)

    def quantities(self, x: Array, weights: Array | None = None) -> tuple[Array, Array]:
        """Their values and their Jacobian; or those of some combinations. What is not used need not be finite."""

        def flat(x: Array) -> Array:
            values = self.values(x)
            return values if weights is None else matvec(weights, jnp.where(weights.any(axis=0), values, 0))

        return flat(x), weights if self.of is None and weights is not None else jax.jacfwd(flat)(x)

    def factor(self, *, is_released: bool, G: Any = None) -> Factor:
        """If the active bounds and constraints are released, the curvature may be negative. Its size then counts.

        For a sparse problem it is the factor of the quantities, and G multiplies by their Jacobian.
        """
        state, space, condition = self.state, self.state.problem.space, Condition(self.state)
        if is_released:
            condition.release()
        if (fit := self.function(state.point.x).fit) is not None:
            free, loss = condition.is_free, state.problem.form.loss
            return (of_known_errors if self.absolute_sigma else of_residuals)(fit, free, loss, G)
        known, inverse = (Inputs(self.function, state.problem.given_box, None), condition.active.multipliers), None
        if G is not None:
            hessian_at = functools.partial(condition.hessian, *known)
            along, _ = condition.reduced_inverse(hessian_at(state.point.x), hessian_at)

            def solve(g: Array) -> tuple[Array, Array]:
                v, is_solved = along(condition.reduced(space.unflatten(g)))
                return space.flatten(condition.tangential(v)), is_solved

            return by_solves(G, solve, self.x)
        with unless_reverse_only():
            inverse = condition.conjugate_inverse(functools.partial(condition.hessian, *known))
        inverse = inverse or condition.conjugate_inverse(functools.partial(condition.differences, *known))
        Z = linear.products(condition.tangential, space, jnp.where(inverse.signs[None] != 0, inverse.Z, 0))
        is_minimum = (is_released | jnp.all(inverse.signs >= 0)) & jnp.isfinite(inverse.Z).all()
        return Factor(Z, inverse.null, inverse.weights, is_minimum)


@transferring
def covariance(
    fun: Function,
    result: Result,
    args: Any = (),
    *,
    equality: Function | None = None,
    inequality: Function | None = None,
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
            After a solve with `jac_sparsity` each takes one sparse solve, and x may have any size.

    Example:
        >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> loss = lambda mean: 0.5 * jnp.sum((data - mean) ** 2)
        >>> jaxqn.covariance(loss, jaxqn.minimize(loss, 0.0))
        name  value  error
        x         3    0.5
    """
    constraints = ConstraintPair(equality, inequality)
    program, fit = Likelihood.checked(fun, result, args, constraints, of, absolute_sigma, is_dense=False)
    found = program.jit(_covariance)(fit)
    if fit.state.problem.form.loss not in CONVEX_LOSSES and not is_traced(found) and np.isinf(found.matrix).any():
        warnings.warn(ABOUT_SCALE, RuntimeWarning, stacklevel=2)
    return found


ABOUT_SCALE = (
    "Some errors are infinite. The data do not determine those entries; or the loss takes most points for outliers, so "
    "that it has many minima. Then raise `f_scale` to the size of the noise, or use loss='huber'."
)


def _covariance(fit: Likelihood) -> Covariance:
    fit = lax.stop_gradient(fit)
    if fit.state.problem.is_sparse:
        flat, G = jax.linearize(fit.values, fit.x)
        return fit.factor(is_released=False, G=G).covariance(fit.space, fit.name, flat)
    values = (fit.x,) if fit.of is None else fit.quantities(fit.x)
    return fit.factor(is_released=False).covariance(fit.space, fit.name, *values)
