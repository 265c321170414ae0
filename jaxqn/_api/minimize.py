"""The solvers: minimisation, nonlinear least squares and roots."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxqn._algebra.pytrees import Function, PyTree
from jaxqn._api.solve import Arguments, checked_guess, checked_problem, checked_sizes, trace_functions
from jaxqn._api.sparsity import solve_sparsely
from jaxqn._checks import OF_LEAST_SQUARES, OF_MINIMIZE, OF_ROOT, one_of, tolerance, translating
from jaxqn._driver.state import Implicit, Solver
from jaxqn._least_squares.levenberg_marquardt import LevenbergMarquardt
from jaxqn._least_squares.root import RootLevenbergMarquardt
from jaxqn._methods import registry
from jaxqn._methods.registry import DENSE_LIMIT
from jaxqn._problems.problem import LOSSES, NO_CONSTRAINTS, ConstraintPair, Form, JacobianTooLargeError, Problem
from jaxqn._results.result import Result
from jaxqn._status import Limits
from jaxqn._steps.protocol import Method, RootMethod


@translating(OF_MINIMIZE)
def minimize(
    fun: Function,
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    equality: Function | None = None,
    inequality: Function | None = None,
    jac_sparsity: Any = None,
    l1: Any = None,
    fixed: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    ctol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    autodiff: str = "reverse",
    hess_inv0: Any = None,
    callback: Callable[[Any], Any] | None = None,
    trace: int | None = None,
    progress: bool = False,
    derivative: Implicit | None = None,
) -> Result:
    """Minimise a smooth real function of a pytree, eagerly or under `jit`, `scan`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)` gives a real scalar. Each call traces it afresh.
        x0: The start: any pytree, real or complex. Leaves that are not numbers pass through.
        args: Further arguments of `fun` and the constraints. Anything but a tuple counts as one argument.
        method: A name in any letter case, or an object such as `jaxqn.LBFGS(memory=20)`.
        bounds: `(lower, upper)`, each None, a scalar, or the pytree of `x0` or a prefix of it. For a
            1-D `x0` also a `scipy.optimize.Bounds`, or one `(min, max)` pair for each variable.
        equality: `equality(x, *args)` gives a pytree that must become zero.
        inequality: `inequality(x, *args)` gives a pytree whose every entry must become ≥ 0.
        jac_sparsity: The pattern of the constraints' Jacobian, as a SciPy sparse or boolean array; or "detect". Its
            rows are the equalities and then the inequalities, and its columns are in the order of `ravel_pytree`.
        l1: Weights w ≥ 0 that add Σwᵢ|xᵢ| to f: a scalar, or the pytree of `x0` or a prefix. Zeros are exact.
            `result.fun` includes the penalty, and `result.jac` does not.
        fixed: Booleans, as the pytree of `x0` or a prefix. Those entries stay as they are in `x0`. A leaf
            that is wholly fixed keeps its dtype. A dict in `bounds`, `l1` or `fixed` may leave keys out.
        gtol: Stop when no entry of the projected gradient, or the Lagrangian's, is larger. 0 runs
            until rounding prevents progress. None measures the curvature, and stops when Newton's step
            shows no gain. That needs no tuning to the scale of f or x.
        ftol: Stop when an iteration changes f by at most `ftol · max(|f|, 1)`. None or 0 is off.
        ctol: The most that a constraint may be violated by. None is relative to x.
        maxiter: The most iterations.
        maxfun: The most evaluations. If neither limit is given, 15000.
        max_step: No entry of x moves further than this in one iteration.
        has_aux: `fun` returns `(f, aux)`.
        value_and_grad: `fun` returns `(f, g)`, or with `has_aux` `((f, aux), g)`.
        autodiff: "forward" takes the derivatives in forward mode, for functions with a `lax.while_loop`. That
            costs one pass for each variable, of which there may be 10,000.
        hess_inv0: The first model of the inverse Hessian: a positive scalar, a diagonal shaped like
            `x0`, an n × n array for a dense method, or an earlier `result.hess_inv`. From one of
            another method or memory, a limited-memory method takes only the diagonal. One that was
            measured starts any method with Newton steps.
        callback: `callback(info)` is traced, and runs after each iteration. If it returns True, the solve
            stops. `info` has `x`, `fun`, `jac`, `aux`, `nit`, `nfev`, `grad_norm` and `step`.
        trace: Keep so many of the last iterations in `result.trace`.
        progress: Show a progress bar, also under `jit`; one for a whole batch. It needs tqdm.
        derivative: How the solve is differentiated: a `jaxqn.Implicit`.

    Returns:
        A `Result`. Bad input raises an error, but a failed solve does not: read its `success` and `message`.

    Example:
        >>> result = jaxqn.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(3), args=(2.0,))
        >>> bool(result.success)
        True
    """
    form = Form("minimisation", bool(has_aux), bool(value_and_grad), autodiff)
    constraints = ConstraintPair(equality, inequality)
    problem, arrays = checked_problem(form, x0, bounds, fixed, l1, constraints.given)
    limits = Limits.checked(problem.space.dtype, gtol, ftol, max_step, maxiter, maxfun)
    arguments = checked_arguments(problem, arrays, limits, ctol, method, hess_inv0, trace, derivative)
    return solve_sparsely(arguments, jac_sparsity, fun, constraints, args, callback, progress)


def checked_arguments(
    problem: Problem, x0: Any, limits: Limits, ctol: Any, method: Any, hess_inv0: Any, trace: Any, derivative: Any
) -> Arguments:
    """Those of a minimisation. All is checked before `fun` is traced, which may take long."""
    space, form, is_general = problem.space, problem.form, {"equality", "inequality"} & set(problem.arguments)
    if not is_general and ctol is not None:
        raise ValueError("`ctol` is the tolerance of `equality` and `inequality`, and neither was given.")
    one_of("autodiff", form.autodiff, "reverse", "forward")
    if form.autodiff == "forward" and form.value_and_grad and not is_general:
        raise ValueError("With value_and_grad=True nothing is differentiated, so leave `autodiff` out.")
    if form.autodiff == "forward" and space.size > DENSE_LIMIT:
        raise ValueError(
            f'autodiff="forward" carries n tangents at once, with a limit of n = {DENSE_LIMIT}; x0 has {space.size} '
            "entries. Give the loop a fixed length, as `lax.scan` has, or a `jax.custom_vjp`."
        )
    solver = Solver.of(problem, registry.options_of(method), derivative, trace, is_warm=hess_inv0 is not None)
    guess = None if hess_inv0 is None else checked_guess(hess_inv0, space, solver.options)
    problem = problem._replace(ctol=tolerance("ctol", ctol, space.dtype))
    return Arguments(solver, x0, limits, problem, guess, registry.is_auto(method))


# Beyond so many variables, "auto" forms no Jacobian. Up to here the surer method takes at most about half a second,
# and its time grows like n³: see docs/benchmarks/fits.md.
MOST_FOR_JACOBIAN = 300
# With fewer residuals than variables it grows more slowly.
MOST_IF_WIDE = 1000


@translating(OF_LEAST_SQUARES)
def least_squares(
    residuals: Function,
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    fixed: Any = None,
    jac_sparsity: Any = None,
    x_scale: Any = None,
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
            variables, or up to 1000 if the residuals are fewer; and else the default of `minimize`.
        jac_sparsity: The Jacobian's pattern, or "detect". With it, "auto" is "lm" at any size.
        x_scale: The size of each variable, for the trust region of "lm": a scalar, or the pytree of `x0` or a prefix.
            "jac" takes it from the Jacobian's columns. So does None, which gives many alike columns one size.
            It does not change the test of success.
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
    problem, arrays = checked_problem(Form("least-squares"), x0, bounds, fixed)
    C = tolerance("f_scale", 1 if f_scale is None else f_scale, problem.space.dtype, allow_zero=False)
    limits = Limits.checked(problem.space.dtype, gtol, ftol, None, maxiter, maxfun)
    sizes = None if x_scale is None else checked_sizes(x_scale, x0, problem.space)
    problem = problem._replace(f_scale=C, x_scale=sizes)

    def arguments(method: object) -> Arguments:
        options = registry.options_of(method, Method, LevenbergMarquardt)
        form = Form("least-squares", bool(has_aux), loss=loss, has_jacobian=not isinstance(options, Method))
        if x_scale is not None and not form.has_jacobian:
            raise ValueError('`x_scale` needs method="lm".')
        own = problem._replace(form=form)
        solver = Solver.of(own, options, derivative, trace, is_sparse=jac_sparsity is not None)
        return Arguments(solver, arrays, limits, own, None, registry.is_auto(method))

    def solved_by(method: object) -> Result:
        return solve_sparsely(arguments(method), jac_sparsity, residuals, NO_CONSTRAINTS, args, callback, progress)

    def is_wide() -> bool:
        *_, shapes = trace_functions(arguments("lm"), residuals, NO_CONSTRAINTS, args)
        return sum(leaf.size for leaf in jax.tree.leaves(shapes.returned)) < n

    n = problem.space.size
    if registry.is_auto(method):
        if jac_sparsity is not None or x_scale is not None:
            return solved_by("lm")
        with contextlib.suppress(JacobianTooLargeError):
            if n <= MOST_FOR_JACOBIAN or (n <= MOST_IF_WIDE and is_wide()):
                return solved_by("lm")
    return solved_by(method)


@translating(OF_ROOT)
def root(
    fun: Function,
    x0: PyTree,
    args: Any = (),
    *,
    method: str | RootMethod = "broyden",
    jac_sparsity: Any = None,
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

    The arguments that are not listed here are those of `minimize`.

    Args:
        fun: `fun(x, *args)` gives F: a pytree with as many entries as x.
        method: "broyden" or "multisecant", or an object such as `jaxqn.Broyden(memory=40)`, which need no
            derivative; or "lm", the step of `least_squares`, which forms the Jacobian.
        jac_sparsity: For "lm": the Jacobian's pattern or "detect".
        tol: Stop when no entry of F is larger. None does not depend on the scale of F: each entry
            must be as small as a relative change of ε^⅔ in x makes it.
        has_aux: `fun` returns `(F, aux)`.
        callback: Its `info.fun` is F at the best point so far.

    Returns:
        A `Result` at the point with the least ‖F‖ that was seen; its `fun` is F.

    Example:
        >>> result = jaxqn.root(lambda x: x - jnp.cos(x), 0.0)
        >>> print(f"{result.x:.4f}")
        0.7391
    """
    options = registry.options_of(method, RootMethod)
    form = Form("root", bool(has_aux), has_jacobian=isinstance(options, RootLevenbergMarquardt))
    problem, arrays = checked_problem(form, x0)
    limits = Limits.checked(problem.space.dtype, None, None, None, maxiter, maxfun)
    limits = limits._replace(gtol=tolerance("tol", tol, problem.space.dtype))
    solver = Solver.of(problem, options, derivative, trace, is_sparse=jac_sparsity is not None)
    arguments = Arguments(solver, arrays, limits, problem)
    return solve_sparsely(arguments, jac_sparsity, fun, NO_CONSTRAINTS, args, callback, progress)
