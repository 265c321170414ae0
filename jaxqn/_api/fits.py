"""Nonlinear least squares, roots, and the standard errors of a fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import matmul
from jaxqn._algebra.pytrees import PyTree
from jaxqn._api import programs
from jaxqn._api.arguments import Arguments
from jaxqn._api.assemble import fit_options, fitter, root_finder
from jaxqn._api.stepwise import going_on
from jaxqn._api.tracing import Traced, trace_problem
from jaxqn._api.variables import checked_variables
from jaxqn._checks import OF_LEAST_SQUARES, OF_ROOT, one_of, tolerance, translating
from jaxqn._driver.state import Implicit, SolverState
from jaxqn._implicit import linear
from jaxqn._implicit.condition import Condition, Inputs
from jaxqn._least_squares.levenberg_marquardt import RootLevenbergMarquardt
from jaxqn._least_squares.residuals import LOSSES, JacobianTooLargeError, LeastSquares, Residuals
from jaxqn._methods import registry
from jaxqn._methods.registry import DENSE_LIMIT
from jaxqn._problems.constraints import Constraints
from jaxqn._problems.evaluation import NO_CONSTRAINTS, ConstraintPair, System, SystemWithJacobian
from jaxqn._problems.problem import RootFinding, RootFindingWithJacobian
from jaxqn._results.covariance import Covariance, free_entries, of_factor, of_jacobian
from jaxqn._results.result import Result
from jaxqn._steps.protocol import FitMethod, Method, RootMethod
from jaxqn._stopping.limits import Limits

# Beyond so many variables, "auto" forms no Jacobian. Up to here the surer method takes at most about half a second,
# and its time grows like n³: see docs/benchmarks/fits.md.
MOST_FOR_JACOBIAN = 300


@translating(OF_LEAST_SQUARES)
def least_squares(
    residuals: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    fixed: Any = None,
    loss: str = "linear",
    f_scale: ArrayLike = 1.0,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    has_aux: bool = False,
    callback: Callable[[Any], Any] | None = None,
    trace: int | None = None,
    progress: bool = False,
    derivative: Implicit | None = None,
) -> Result:
    """Minimise f = ½C²Σρ(rᵢ²/C²), which by default is ½Σrᵢ², eagerly or under `jit`, `scan`, `vmap` and `grad`.

    The method is Levenberg–Marquardt in a trust region (Moré, 1978), with two secant terms. The
    arguments that are not listed here are those of `minimize`.

    Args:
        residuals: `residuals(x, *args)` gives r: any pytree of arrays. A complex entry counts as two.
        method: "lm", or a method of `minimize`, which forms no Jacobian. "auto" is "lm" up to 300
            variables, and beyond that the default of `minimize`.
        loss: ρ, by SciPy's name: "linear", "soft_l1", "huber", "cauchy" or "arctan".
        f_scale: C, the size beyond which a residual counts as an outlier.
        gtol: Stop when no entry of the projected gradient is larger. 0 runs until rounding prevents
            progress. None stops when a full step would change neither f nor x, whatever their units.
        maxfun: The most evaluations, each of r and its Jacobian together.
        has_aux: `residuals` returns `(r, aux)`.

    Returns:
        A `Result` whose `fun` is f and whose `jac` is its gradient, with `residuals` and `rank`.

    Example:
        >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.2, 0.7, 0.45])
        >>> fit = jaxqn.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, jnp.ones(2))
        >>> print(f"{fit.x[0]:.2f} exp(-{fit.x[1]:.2f} t)")
        2.00 exp(-0.51 t)
    """
    one_of("loss", loss, *LOSSES)
    space, arrays, aside, term = checked_variables(x0, bounds, fixed)
    C = tolerance("f_scale", 1 if f_scale is None else f_scale, space.dtype, allow_zero=False)
    limits = Limits.checked(space.dtype, gtol, ftol, None, maxiter, maxfun)

    def solve(options: object) -> Result:
        evaluator = Residuals(space, bool(has_aux), loss, isinstance(options, FitMethod))
        problem = LeastSquares(evaluator, term, Constraints(), aside, C)
        arguments = Arguments(fitter(problem, options, derivative, trace), arrays, limits, problem)
        return programs.trace_and_solve(arguments, residuals, NO_CONSTRAINTS, args, callback, progress)

    if not (isinstance(method, str) and method.lower() == "auto"):
        return solve(fit_options(method))
    try:
        return solve(fit_options("lm") if space.size <= MOST_FOR_JACOBIAN else "auto")
    except JacobianTooLargeError:
        return solve("auto")


@translating(OF_ROOT)
def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | RootMethod = "broyden",
    tol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    has_aux: bool = False,
    callback: Callable[[Any], Any] | None = None,
    trace: int | None = None,
    progress: bool = False,
    derivative: Implicit | None = None,
) -> Result:
    """Solve F(x) = 0, eagerly or under `jit`, `scan`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)` gives F: a pytree with as many entries as x.
        x0: The start: any pytree, real or complex.
        args: Further arguments of `fun`. Anything but a tuple counts as one argument.
        method: "broyden" or "multisecant", or an object such as `jaxqn.Broyden(memory=40)`, which need no
            derivative; or "lm", the step of `least_squares`, which forms the Jacobian.
        tol: Stop when no entry of F is larger. None does not depend on the scale of F: each entry
            must be as small as a relative change of ε^⅔ in x makes it.
        maxiter: The most iterations.
        maxfun: The most evaluations. If neither limit is given, 15000.
        has_aux: `fun` returns `(F, aux)`.
        callback: As for `minimize`. `info.fun` is F at the best point so far.
        trace: Keep so many of the last iterations in `result.trace`.
        progress: Show a progress bar, as for `minimize`.
        derivative: How the solve is differentiated: a `jaxqn.Implicit`.

    Returns:
        A `Result` at the point with the least ‖F‖ that was seen; its `fun` is F.

    Example:
        >>> result = jaxqn.root(lambda x: x - jnp.cos(x), 0.0)
        >>> print(f"{result.x:.4f}")
        0.7391
    """
    space, arrays, aside, term = checked_variables(x0)
    options = registry.options_of(method, RootMethod)
    has_jacobian = isinstance(options, RootLevenbergMarquardt)
    kind, evaluator = (RootFindingWithJacobian, SystemWithJacobian) if has_jacobian else (RootFinding, System)
    problem = kind(evaluator(space, bool(has_aux)), term, Constraints(), aside)
    limits = Limits.checked(space.dtype, maxiter=maxiter, maxfun=maxfun)._replace(
        gtol=tolerance("tol", tol, space.dtype)
    )
    arguments = Arguments(root_finder(problem, options, derivative, trace), arrays, limits, problem)
    return programs.trace_and_solve(arguments, fun, NO_CONSTRAINTS, args, callback, progress)


def covariance(
    fun: Callable[..., Any],
    result: Result,
    args: Any = (),
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
) -> Covariance:
    """The covariance of a maximum-likelihood fit: the inverse Hessian of `fun` at `result.x`.

    `fun` is taken as a negative log-likelihood, summed over the data. The inverse comes from exact Hessian
    products with a conjugate basis, so it keeps its accuracy in float32 on columns in raw units. With
    constraints it is that of the Lagrangian, on the directions that they leave free. If x is a saddle, all
    is NaN. It runs under `jit` and `vmap`, and carries no derivative.

    For a result of `least_squares` it is s²(JᵀJ)⁻¹ with s² = Σr²/(m − rank), as from SciPy's `curve_fit`.
    With a robust loss it is Huber's sandwich, H⁻¹(Jᵀψ²J)H⁻¹.

    Args:
        fun: The function that was minimised, or the residuals, in the same form.
        result: What `minimize` or `least_squares` returned, for at most 10,000 variables. Check its `success` first.
        args: The further arguments of `fun` and the constraints.
        equality: The equalities, if the fit had any.
        inequality: The inequalities, likewise. Those that are active count as equalities.

    Example:
        >>> data = jnp.array([1.0, 2.0, 3.0, 6.0])
        >>> loss = lambda mean: 0.5 * jnp.sum((data - mean) ** 2)
        >>> jaxqn.covariance(loss, jaxqn.minimize(loss, 0.0))
        name  value  error
        x         3    0.5
    """
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be what jaxqn.minimize returned, not {type(result).__name__}.")
    constraints = ConstraintPair(equality, inequality)
    state = going_on(result.state, constraints)
    if not state.problem.is_gradient:
        raise TypeError("`result` is that of a root, which has no covariance. Pass one of jaxqn.minimize.")
    if (n := state.problem.space.size) > DENSE_LIMIT:
        raise ValueError(f"`covariance` forms an n × n matrix, with a limit of n = {DENSE_LIMIT}; x has {n} entries.")
    problem = state.problem
    if isinstance(problem, LeastSquares):
        problem = problem._replace(evaluator=dataclasses.replace(problem.evaluator, has_jacobian=True))
    program, traced, _ = trace_problem(problem, fun, constraints, args, state.trial, None, state)
    return program.jit(_covariance)(traced, state)


def _covariance(traced: Traced, state: SolverState) -> Covariance:
    traced, state = lax.stop_gradient((traced, state))
    problem, space, condition = state.problem, state.problem.space, Condition(state)
    fit = traced(state.point.x).fit
    if fit is not None and fit.robust is None:
        return of_jacobian(state, fit, free_entries(state), fit.r.size)
    inputs, multipliers = Inputs(traced, problem.term, None), problem.constraints.multipliers(state.point)
    inverse = condition.conjugate_inverse(functools.partial(condition.hessian, inputs, multipliers))
    Z = linear.products(condition.tangential, space, jnp.where(inverse.signs[None, :] > 0, inverse.Z, 0))
    is_minimum = jnp.all(inverse.signs >= 0) & jnp.isfinite(inverse.Z).all()
    Z = Z if fit is None else matmul(Z, Z.T, fit.Jt * fit.psi[None, :])
    return of_factor(space, state.point.x, Z, inverse.is_determined, is_minimum)
