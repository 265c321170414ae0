"""`jax.scipy.optimize.minimize`, with its options and statuses."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.optimize import OptimizeResults
from jax.typing import ArrayLike

from jaxqn._api.solve import Arguments, checked_problem, solve
from jaxqn._checks import UNLIMITED, count, refuse_unknown, static_integer
from jaxqn._driver.state import Solver
from jaxqn._methods.dense import BFGS
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._problems.problem import NO_CONSTRAINTS, Form
from jaxqn._status import RUNNING, Case, Limits, Status
from jaxqn._steps.protocol import Pass
from jaxqn._stopping.probes import GRADIENT_TOLERANCE
from jaxqn._stopping.rules import Tolerances

LIMITED_MEMORY = "l-bfgs-experimental-do-not-rely-on-this"
OPTIONS = {
    "bfgs": ("maxiter", "norm", "gtol", "line_search_maxiter"),
    LIMITED_MEMORY: ("maxiter", "norm", "gtol", "maxcor", "ftol", "maxfun", "maxgrad", "maxls"),
}
# JAX's limit, where the caller gives none.
ITERATIONS_PER_VARIABLE = 200


def minimize(
    fun: Callable[..., Any],
    x0: Array,
    args: tuple[Any, ...] = (),
    *,
    method: str,
    tol: ArrayLike | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResults:
    """Takes the place of `jax.scipy.optimize.minimize`, eagerly or under `jit`, `vmap` and `grad`.

    Args:
        fun: `fun(x, *args)` gives a real scalar.
        x0: The start, a 1-D array.
        args: A tuple of further arguments.
        method: "BFGS", or JAX's "l-bfgs-experimental-do-not-rely-on-this", in any letter case.
        tol: The default of the option `gtol`. If neither is given, the solve succeeds at a gradient
            of 10⁻⁵, or where rounding prevents progress.
        options: `maxiter`, `norm` and `gtol`. For BFGS also `line_search_maxiter`; for L-BFGS also
            `maxcor`, `ftol`, `maxfun`, `maxgrad` and `maxls`.

    Returns:
        JAX's named tuple `(x, success, status, fun, jac, hess_inv, nfev, njev, nit)`, with its status codes.
    """
    if not isinstance(args, tuple):
        raise TypeError(f"`args` must be a tuple, not {type(args).__name__}. Write args=(value,).")
    if not isinstance(method, str) or method.lower() not in OPTIONS:
        raise ValueError(f"`method` must be 'BFGS' or {LIMITED_MEMORY!r}, not {method!r}. jaxqn.minimize has others.")
    refuse_unknown(options or {}, OPTIONS[method.lower()], f"The method {method!r}")
    given = {name: value for name, value in (options or {}).items() if value is not None}
    x0 = jnp.asarray(x0)
    if x0.ndim != 1:
        raise ValueError(f"`x0` must be 1-D, not of shape {x0.shape}. jaxqn.minimize takes any pytree.")

    is_dense, gtol = method.lower() == "bfgs", given.get("gtol", tol)
    # Each evaluation is of the value and the gradient together, so both limits count the same thing.
    maxfun, maxgrad = (count(name, given.get(name, UNLIMITED)) for name in ("maxfun", "maxgrad"))
    unlimited = given.keys().isdisjoint(("maxfun", "maxgrad"))
    problem, arrays = checked_problem(Form("minimisation"), x0)
    maxiter = given.get("maxiter", ITERATIONS_PER_VARIABLE * x0.size if unlimited else None)
    asked = 0 if gtol is None else gtol  # the precision limit is then a success, for derivatives too
    limits = Limits.checked(problem.space.dtype, asked, given.get("ftol"), None, maxiter, jnp.minimum(maxfun, maxgrad))
    search_limit = "line_search_maxiter" if is_dense else "maxls"
    max_trials = static_integer(search_limit, given[search_limit]) if search_limit in given else None
    chosen = BFGS() if is_dense else LBFGS(static_integer("maxcor", given.get("maxcor", 10)))
    tolerances = JaxTolerances(_checked_norm((options or {}).get("norm", np.inf)), GRADIENT_TOLERANCE * (gtol is None))
    solver = Solver.of(problem, chosen, tolerances=tolerances, max_trials=max_trials)
    result = solve(Arguments(solver, arrays, limits, problem), fun, NO_CONSTRAINTS, args, None, False)

    failed_search = 3 if is_dense else 5
    codes: dict[Status, ArrayLike] = {
        Status.CONVERGED: 0,
        Status.PRECISION_LIMIT: 0 if gtol is None else failed_search,
        Status.MAXITER: 1,
        Status.MAXFUN: jnp.where(maxgrad < maxfun, 3, 2),
        Status.SMALL_DECREASE: 4,
    }
    status = jnp.select([result.status == ours.value for ours in codes], list(codes.values()), failed_search)
    status = status.astype(result.status.dtype)
    hess_inv = result.hess_inv.todense() if is_dense else None
    counts = result.nfev, result.nfev, result.nit
    return OptimizeResults(result.x, status == 0, status, result.fun, result.jac, hess_inv, *counts)


class JaxTolerances(Tolerances):
    """JAX's two tests: `gtol` on a norm of any order, and an absolute `ftol`."""

    order: float
    least_gtol: float

    def cases(self, now: Pass) -> list[Case]:
        point, limits = now.point, now.context.limits
        assert limits.gtol is not None
        size = point.g_norm
        if self.order != np.inf:
            # Over the largest entry, so that no power overflows.
            shares = abs(point.g / size).map(lambda share: share**self.order)
            size = jnp.where(size == 0, 0, size * shares.sum() ** (1 / self.order))
        cases = [(size <= jnp.maximum(limits.gtol, self.least_gtol), Status.CONVERGED)]
        if limits.ftol is not None:
            small = (limits.ftol > 0) & (now.before.f - point.f < limits.ftol)
            cases.append((now.moved & (now.status == RUNNING) & small, Status.SMALL_DECREASE))
        return cases


def _checked_norm(order: Any) -> float:
    if order is None:  # as for `jnp.linalg.norm`
        return 2.0
    if not isinstance(order, numbers.Real) or not float(order) > 0:
        raise ValueError(f"`norm` must be a positive number or inf, not {order!r}.")
    return float(order)
