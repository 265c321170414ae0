"""A custom method for `scipy.optimize.minimize`."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxqn._api import stepwise
from jaxqn._problems.evaluation import ConstraintPair
from jaxqn._results.result import State
from jaxqn._status import Status
from jaxqn._stopping.limits import Limits
from jaxqn.scipy._constraints import Constraint, parse_bounds, parse_constraints, stacked
from jaxqn.scipy._functions import Differences, Objective, Sides, checked_step, parallel_map
from jaxqn.scipy._host import HostSolve
from jaxqn.scipy._matrices import InverseHessian
from jaxqn.scipy._options import Options


def method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Takes the place of "L-BFGS-B" and "SLSQP": `scipy.optimize.minimize(fun, x0, method=jaxqn.scipy.method)`.

    Nothing is traced, so `fun` may be any Python function. It is called with float64 NumPy arrays,
    and JAX is in 64-bit mode for the length of the solve. The arguments are SciPy's. As L-BFGS-B does,
    it warns that it makes no use of `hess` and `hessp`.

    Args:
        **options: L-BFGS-B's `maxcor`, `ftol`, `gtol`, `maxfun`, `maxiter`, `maxls`, `eps`,
            `finite_diff_rel_step`, `workers`, `disp` and `iprint`; `tol`, which sets `ftol` and
            `gtol`; and `method`, as `jaxqn.minimize` takes it.

    Returns:
        An `OptimizeResult` with L-BFGS-B's fields; with `constraints` also `multipliers` and `maxcv`.

    Example:
        >>> from scipy.optimize import minimize, rosen
        >>> minimize(rosen, [0, 0], method=jaxqn.scipy.method, bounds=[(0, 0.5), (0, 1)]).x.round(3)
        array([0.5 , 0.25])
    """
    for name, given in {"hess": hess, "hessp": hessp}.items():
        if given is not None:
            warnings.warn(
                f"jaxqn.scipy.method does not use Hessian information ({name}).", RuntimeWarning, stacklevel=3
            )
    chosen, x = Options.of(options), _checked_start(x0)
    box, notify = parse_bounds(bounds, x.size), _notifier(callback)
    absolute = checked_step("eps", chosen.eps, x.size)
    relative = checked_step("finite_diff_rel_step", chosen.finite_diff_rel_step, x.size)
    with jax.enable_x64(True), parallel_map(chosen.workers) as mapper:
        differences = Differences(box, mapper, absolute, relative)
        objective = Objective(fun, jac, args if isinstance(args, tuple) else (args,), differences)
        run = Run(objective, parse_constraints(constraints, differences), box, chosen, notify)
        found = outcome(*run.solve(x), run.nit, objective, chosen)
    if chosen.print_period >= 0:
        print(f"{found.message}\nf = {found.fun:.8g} after {found.nit} iterations and {found.nfev} calls of `fun`.")
    return found


# `shgo` takes every method for a string, and looks up by this name which arguments it may be given.
method.lower = lambda: "_custom"  # type: ignore[attr-defined]


@dataclasses.dataclass
class Run:
    """The loop on the host, which owns `maxfun` and the callback."""

    objective: Objective
    constraints: list[Constraint]
    box: Sides
    options: Options
    notify: Callable[[np.ndarray, float], Any]
    nit: int = 0

    def solve(self, x0: np.ndarray) -> tuple[State, Status]:
        state, status = self._attempt(x0)
        # Near a minimiser the error of forward differences can outweigh the gradient.
        if status == Status.NO_PROGRESS and self._make_central():
            if not self._can_evaluate():
                return state, Status.MAXFUN
            again, verdict = self._attempt(np.array(state.x))
            # A step to the other side may leave the domain of f, which says nothing against the point reached.
            if verdict != Status.NONFINITE_START:
                return again, verdict
        return state, status

    def _attempt(self, x0: np.ndarray) -> tuple[State, Status]:
        x0 = np.clip(x0, *self.box) if np.all(self.box[0] <= self.box[1]) else x0
        bounded = not (np.isneginf(self.box[0]).all() and np.isposinf(self.box[1]).all())
        options, told = self.options, stacked(self.constraints, x0)
        method, max_trials = options.resolved(("bounds",) * bounded + told.given)
        state = stepwise.init_for_adapter(
            x0,
            method,
            Limits.checked(x0.dtype, options.gtol, options.ftol, maxiter=options.maxiter - self.nit),
            bounds=self.box if bounded else None,
            likes=ConstraintPair(*(pair and pair[0] for pair in told)),
            max_trials=max_trials,
        )
        solve = HostSolve(state)
        solve.tell(*self.objective(solve.trial), told)
        while solve.status == Status.RUNNING:
            if not self._can_evaluate():
                return solve.state, Status.MAXFUN
            x = solve.trial
            f, g = self.objective(x)
            if solve.tell(f, g, stacked(self.constraints, x)) and self._is_stopped_at(x, float(f)):
                return solve.state, Status.STOPPED
        return solve.state, solve.status

    def _can_evaluate(self) -> bool:
        return self.objective.nfev + self.objective.cost <= self.options.maxfun

    def _is_stopped_at(self, x: np.ndarray, f: float) -> bool:
        """Count an iterate, and show it to the user."""
        self.nit += 1
        if self.options.print_period > 0 and self.nit % self.options.print_period == 0:
            print(f"iteration {self.nit:5d}   calls {self.objective.nfev:6d}   f = {f:.8g}")
        try:
            self.notify(x, f)
        except StopIteration:
            return True
        return False

    def _make_central(self) -> bool:
        """Turn all forward differences into central ones of the same step, and say whether there were any."""
        changed = False
        if (own := self.objective.differences) is not None and own.scheme == "2-point":
            self.objective.differences, changed = dataclasses.replace(own, scheme="3-point"), True
        for constraint in self.constraints:
            if isinstance(constraint.jac, Differences) and constraint.jac.scheme == "2-point":
                constraint.jac, changed = dataclasses.replace(constraint.jac, scheme="3-point"), True
        return changed


def _checked_start(x0: Any) -> np.ndarray:
    x = np.atleast_1d(np.asarray(x0))
    if x.ndim != 1 or x.size == 0 or np.iscomplexobj(x):
        raise ValueError(f"`x0` must be a real vector with at least one entry, not {x.dtype} of shape {x.shape}.")
    return x.astype(float)


def _notifier(callback: Any) -> Callable[[np.ndarray, float], Any]:
    """SciPy tells its two kinds of callback apart by the name of their parameter."""
    if callback is None:
        return lambda x, f: None
    if not callable(callback):
        raise TypeError(f"`callback` must be callable, not {callback!r}.")
    try:
        names = list(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = []
    if names == ["intermediate_result"]:
        return lambda x, f: callback(intermediate_result=OptimizeResult(x=x.copy(), fun=f))
    return lambda x, f: callback(x.copy())


# L-BFGS-B's codes, and that of `scipy.optimize.minimize` for a callback's stop. Any other end is ABNORMAL.
CODES = {Status.CONVERGED: 0, Status.SMALL_DECREASE: 0, Status.MAXITER: 1, Status.MAXFUN: 1, Status.STOPPED: 99}
ABNORMAL = 2


def outcome(state: State, status: Status, nit: int, objective: Objective, options: Options) -> OptimizeResult:
    """`status` and `nit` are the host's, which may have stopped or restarted the solve."""
    result, hess_inv = _read(state)
    code = CODES.get(status, ABNORMAL)
    # No decrease is left that rounding would not hide, which is all that `ftol` asks for.
    if status == Status.PRECISION_LIMIT and (options.ftol or result.success):
        code = 0
    jac = np.array(result.jac)
    if objective.differences is not None:
        jac[~objective.differences.free] = np.nan
    found = OptimizeResult(
        message=_advice(status, objective, options) or result.message,
        success=code == 0,
        status=code,
        fun=float(result.fun),
        x=np.array(result.x),
        nit=nit,
        jac=jac,
        nfev=objective.nfev,
        njev=objective.njev,
        hess_inv=InverseHessian(hess_inv),
    )
    # SLSQP's Lagrangian is f − λᵀc, with the equalities first.
    parts = [
        sign * np.asarray(part)
        for sign, part in ((-1, result.multipliers), (1, result.inequality_multipliers))
        if part is not None
    ]
    if parts:
        found.update(multipliers=np.concatenate(parts), maxcv=float(result.violation))
    return found


@jax.jit
def _read(state: State) -> tuple:
    return stepwise.result(state), state.hess_inv


def _advice(status: Status, objective: Objective, options: Options) -> str | None:
    """The message, where that of `jaxqn.minimize` would point to what a user of SciPy does not have."""
    match status:
        case Status.STOPPED:
            return "`callback` raised `StopIteration`."
        case Status.MAXITER:
            return f"MAXITER: reached maxiter = {options.maxiter}."
        case Status.MAXFUN if objective.differences is None:
            return f"MAXFUN: reached maxfun = {options.maxfun}."
        case Status.MAXFUN:
            return (
                f"MAXFUN: the next point would pass maxfun = {options.maxfun}. "
                f"Each takes {objective.cost} calls of `fun`, or one if you give `jac`."
            )
        case Status.NO_PROGRESS if objective.differences is None:
            return (
                "NO_PROGRESS: f does not fall as its gradient predicts. "
                "Check `jac` with scipy.optimize.check_grad, and that f is smooth and free of noise here."
            )
        case Status.NO_PROGRESS:
            return (
                "NO_PROGRESS: f does not fall as its finite differences predict. "
                "Give `jac`, or if f is noisy a larger `eps`; and check that f is smooth here."
            )
    return None
