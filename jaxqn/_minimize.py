"""The front door of minimisation."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxqn import _solve
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.space import Space
from jaxqn._core import box
from jaxqn._core.evaluation import Objective
from jaxqn._core.limits import Limits
from jaxqn._core.problem import Minimisation
from jaxqn._core.result import Result
from jaxqn._core.state import Setup
from jaxqn._core.stopping import Watch
from jaxqn._core.trace import checked_length
from jaxqn._implicit.options import Implicit
from jaxqn._methods import choice
from jaxqn._methods.base import Method
from jaxqn.curvature import _guess


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    equality: Callable[..., Any] | None = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    ctol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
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
        args: Further arguments of `fun` and `equality`. Anything but a tuple counts as one argument.
        method: A name in any letter case, or an object such as `jaxqn.LBFGS(memory=20)`.
        bounds: `(lower, upper)`, each None, a scalar, or the pytree of `x0` or a prefix of it. For a
            1-D `x0` also a `scipy.optimize.Bounds`, or one `(min, max)` pair for each variable.
        equality: `equality(x, *args)` gives a pytree that must become zero. Not with `bounds`.
        gtol: Stop when no entry of the projected gradient, or the Lagrangian's, is larger. 0 runs
            until rounding prevents progress. None is a rule that needs no tuning to the scale of f or x.
        ftol: Stop when an iteration changes f by at most `ftol · max(|f|, 1)`. None or 0 is off.
        ctol: The most that an equality may be violated by. None is relative to x.
        maxiter: The most iterations.
        maxfun: The most evaluations. If neither limit is given, 15000.
        max_step: No entry of x moves further than this in one iteration.
        has_aux: `fun` returns `(f, aux)`.
        value_and_grad: `fun` returns `(f, g)`, or with `has_aux` `((f, aux), g)`.
        hess_inv0: The first model of the inverse Hessian: a positive scalar, a diagonal shaped like
            `x0`, an n × n array for a dense method, or an earlier `result.hess_inv`. From one of
            another method or memory, a limited-memory method takes only the diagonal.
        callback: `callback(info)` is traced, and runs after each iteration. If it returns True, the solve
            stops. `info` has `x`, `fun`, `jac`, `aux`, `nit`, `nfev`, `grad_norm` and `step`.
        trace: Keep so many of the last iterations in `result.trace`.
        progress: Show a progress bar, also under `jit`; one for a whole batch. It needs tqdm.
        derivative: How the solve is differentiated: a `jaxqn.Implicit`.

    Returns:
        A `Result`. A solve that fails raises nothing: read its `success` and `message`.

    Example:
        >>> result = jaxqn.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(3), args=(2.0,))
        >>> bool(result.success)
        True
    """
    objective = Objective(Space.of(x0), bool(has_aux), bool(value_and_grad))
    limits = {"gtol": gtol, "ftol": ftol, "ctol": ctol, "maxiter": maxiter, "maxfun": maxfun, "max_step": max_step}
    begin = beginning(objective, x0, equality is not None, method, bounds, hess_inv0, trace, derivative, limits)
    x = _solve.vector_shapes(objective.space, begin.x0)
    program, traced, shapes = _solve.trace(objective, fun, equality, args, x, callback, begin)
    begin = with_equalities(begin, shapes.c)
    return program.jit(_solve.solve)(traced, _solve.monitor(begin.setup, traced, shapes, callback, progress), begin)


def beginning(
    objective: Objective,
    x0: PyTree,
    has_equalities: bool,
    method: str | Method,
    bounds: Any,
    hess_inv0: Any,
    trace: int | None,
    derivative: Implicit | None,
    limits: dict[str, Any],
) -> _solve.Beginning:
    """Check the arguments. That comes before `fun` is traced, which may take long."""
    space = objective.space
    if not has_equalities and limits["ctol"] is not None:
        raise ValueError("`ctol` is the tolerance of `equality`, which was not given.")
    method, stepper = choice.resolve(method, space, bounded=bounds is not None, has_equalities=has_equalities)
    problem, is_warm = Minimisation(objective, None), hess_inv0 is not None
    return _solve.Beginning(
        Setup(problem, method, stepper, Watch, is_warm, _solve.checked_derivative(derivative), checked_length(trace)),
        space.skeleton.extract(x0),
        Limits.checked(space.dtype, **limits),
        None if bounds is None else box.parse(bounds, x0, space),
        None if hess_inv0 is None else _guess.parse(hess_inv0, space, dense=method._is_dense),
    )


def with_equalities(begin: _solve.Beginning, c: PyTree) -> _solve.Beginning:
    """`c` has the shapes of the equalities, or is None."""
    return begin if c is None else begin.with_problem(constraints=Space.of_shapes(c, "equality(x0)"))
