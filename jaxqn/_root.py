"""The front door of root finding."""

from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxqn import _solve
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.space import Space
from jaxqn._core.evaluation import System
from jaxqn._core.limits import Limits, tolerance
from jaxqn._core.problem import RootFinding
from jaxqn._core.result import Result
from jaxqn._core.root_stopping import RootWatch
from jaxqn._core.state import Setup
from jaxqn._core.trace import checked_length
from jaxqn._implicit.options import Implicit
from jaxqn._methods import choice
from jaxqn._methods.broyden_root import RootMethod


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
    """Solve F(x) = 0 without its Jacobian, eagerly or under `jit`, `scan`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)` gives F: a pytree with as many entries as x.
        x0: The start: any pytree, real or complex.
        args: Further arguments of `fun`. Anything but a tuple counts as one argument.
        method: "broyden" or "multisecant", or an object such as `jaxqn.Broyden(memory=40)`.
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
    system = System(Space.of(x0), bool(has_aux))
    begin = beginning(system, x0, method, trace, derivative, tol, maxiter=maxiter, maxfun=maxfun)
    x = _solve.vector_shapes(system.space, begin.x0)
    program, traced, shapes = _solve.trace(system, fun, None, args, x, callback, begin)
    begin = with_values(begin, shapes.value)
    return program.jit(_solve.solve)(traced, _solve.monitor(begin.setup, traced, shapes, callback, progress), begin)


def beginning(
    system: System,
    x0: PyTree,
    method: str | RootMethod,
    trace: int | None,
    derivative: Implicit | None,
    tol: ArrayLike | None,
    **counts: ArrayLike | None,
) -> _solve.Beginning:
    """Check the arguments. Until `with_values`, F is taken to be shaped like x."""
    space, method = system.space, choice.resolve_root(method)
    limits = Limits.checked(space.dtype, **counts)
    limits = limits._replace(gtol=None if tol is None else tolerance("tol", tol, space.dtype))
    problem, derivative = RootFinding(system, space), _solve.checked_derivative(derivative)
    setup = Setup(problem, method, method._stepper(), RootWatch, False, derivative, checked_length(trace))
    return _solve.Beginning(setup, space.skeleton.extract(x0), limits)


def with_values(begin: _solve.Beginning, F: PyTree) -> _solve.Beginning:
    return begin.with_problem(values=Space.of_shapes(F, "fun(x0)"))
