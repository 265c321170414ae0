"""Minimisation."""

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from jaxqn._algebra.pytrees import PyTree
from jaxqn._api import programs
from jaxqn._api.arguments import Arguments, checked_guess
from jaxqn._api.assemble import minimiser
from jaxqn._api.variables import Variables, checked_variables
from jaxqn._checks import OF_MINIMIZE, one_of, tolerance, translating
from jaxqn._driver.state import Implicit
from jaxqn._methods.registry import DENSE_LIMIT
from jaxqn._problems.constraints import Constraints
from jaxqn._problems.evaluation import ConstraintPair, Objective
from jaxqn._problems.general import General
from jaxqn._problems.problem import Minimisation, Problem
from jaxqn._results.result import Result
from jaxqn._steps.protocol import Method
from jaxqn._stopping.limits import Limits


@translating(OF_MINIMIZE)
def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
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
        fun: `fun(x, *args)` gives a real scalar. It is traced once, as by `jax.jit`.
        x0: The start: any pytree, real or complex. Leaves that are not numbers pass through.
        args: Further arguments of `fun` and the constraints. Anything but a tuple counts as one argument.
        method: A name in any letter case, or an object such as `jaxqn.LBFGS(memory=20)`.
        bounds: `(lower, upper)`, each None, a scalar, or the pytree of `x0` or a prefix of it. For a
            1-D `x0` also a `scipy.optimize.Bounds`, or one `(min, max)` pair for each variable.
        equality: `equality(x, *args)` gives a pytree that must become zero.
        inequality: `inequality(x, *args)` gives a pytree whose every entry must become ≥ 0.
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
        A `Result`. A solve that fails raises nothing: read its `success` and `message`.

    Raises:
        TypeError: If an argument, or what `fun` returns, is of the wrong kind. The message names the remedy.
        ValueError: If an argument is out of range, or the problem is too large for the method.

    Example:
        >>> result = jaxqn.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(3), args=(2.0,))
        >>> bool(result.success)
        True
    """
    variables, constraints = checked_variables(x0, bounds, fixed, l1), ConstraintPair(equality, inequality)
    problem = minimisation(variables, constraints.given, ctol, has_aux, value_and_grad, autodiff)
    limits = Limits.checked(problem.space.dtype, gtol, ftol, max_step, maxiter, maxfun)
    arguments = checked_arguments(problem, variables.x0, limits, method, hess_inv0, trace, derivative)
    return programs.trace_and_solve(arguments, fun, constraints, args, callback, progress)


def minimisation(
    variables: Variables,
    given: tuple[str, ...],
    ctol: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    autodiff: str = "reverse",
) -> Problem:
    space = variables.space
    if not given and ctol is not None:
        raise ValueError("`ctol` is the tolerance of `equality` and `inequality`, and neither was given.")
    one_of("autodiff", autodiff, "reverse", "forward")
    if autodiff == "forward" and value_and_grad and not given:
        raise ValueError("With value_and_grad=True nothing is differentiated, so leave `autodiff` out.")
    if autodiff == "forward" and space.size > DENSE_LIMIT:
        raise ValueError(
            f'autodiff="forward" carries n tangents at once, with a limit of n = {DENSE_LIMIT}; x0 has {space.size} '
            "entries. Give the loop a fixed length, as `lax.scan` has, or a `jax.custom_vjp`."
        )
    constraints = General(tolerance("ctol", ctol, space.dtype), given) if given else Constraints()
    return Minimisation(
        Objective(space, bool(has_aux), bool(value_and_grad), autodiff), variables.term, constraints, variables.aside
    )


def checked_arguments(
    problem: Problem, x0: list[Array], limits: Limits, method: object, hess_inv0: Any, trace: object, derivative: object
) -> Arguments:
    """All is checked before `fun` is traced, which may take long."""
    solver = minimiser(problem, method, derivative, trace, is_warm=hess_inv0 is not None)
    guess = None if hess_inv0 is None else checked_guess(hess_inv0, solver.algorithm)
    return Arguments(solver, x0, limits, problem, guess)
