"""A custom method for `scipy.optimize.minimize`, with L-BFGS-B's options."""

import collections
import concurrent.futures
import contextlib
import dataclasses
import inspect
import multiprocessing
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jaxqn._algebra.pytrees import Frozen, Function
from jaxqn._algebra.vectors import Vector
from jaxqn._api import stepwise
from jaxqn._api.solve import Arguments, checked_problem, sides_of_pairs, started
from jaxqn._checks import count, refuse_unknown, static_integer, tolerance
from jaxqn._driver.state import Solver
from jaxqn._eager.host import HostSolve
from jaxqn._methods import registry
from jaxqn._methods.bns import CORRECTIONS, CorrectedBNS, ScaledBNS
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._methods.lsr1 import LSR1
from jaxqn._problems.problem import Evaluation, Form, Problem
from jaxqn._results.result import State
from jaxqn._status import Limits, Status
from jaxqn._steps.protocol import Method
from jaxqn.scipy._functions import Constraint, Differences, Objective, checked_step, parse_constraints, stacked
from jaxqn.scipy._matrices import InverseHessian


class Options(Frozen):
    """The tolerances and limits default to L-BFGS-B's, so that a swap stops where its user expects."""

    method: str | Method = "auto"
    maxcor: int | None = None
    ftol: float | None = 1e7 * float(np.finfo(float).eps)
    gtol: float | None = 1e-5
    maxfun: int = 15000
    maxiter: int = 15000
    maxls: int | None = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = None
    disp: int | None = None
    iprint: int = -1

    @staticmethod
    def of(given: dict[str, Any]) -> "Options":
        known = ["tol", *(field.name for field in dataclasses.fields(Options))]
        # None asks for the default. It is also how an argument from a later SciPy will arrive when unused.
        given = {name: value for name, value in given.items() if value is not None or name in ("ftol", "gtol")}
        refuse_unknown(given, known, "jaxqn.scipy.method")
        if "tol" in given:
            given = dict.fromkeys(("ftol", "gtol"), tolerance("tol", given.pop("tol"), float)) | given
        for name in given.keys() & {"maxfun", "maxiter"}:
            limit = given[name]
            given[name] = int(count(name, np.floor(limit) if isinstance(limit, float) else limit))
        return Options(**given)

    @property
    def print_period(self) -> int:
        """Iterations between two printed lines; 0 for the summary alone; negative for silence."""
        return int(self.iprint) if self.disp is None else int(self.disp) or -1

    def solver(self, problem: Problem) -> Solver:
        """With `maxcor` pairs, and `maxls` trials in a search."""
        method = registry.options_of(self.method)
        if self.maxls is not None and isinstance(method, LSR1):
            raise ValueError("`maxls` limits a line search, and LSR1 has none.")
        if self.maxcor is not None:
            if not hasattr(method, "memory"):
                raise ValueError(f"`maxcor` is for a limited-memory method, which {self.method!r} is not.")
            memory, more = static_integer("maxcor", self.maxcor), {}
            # A short memory does not hold all the pairs that would correct a new one.
            if isinstance(method, CorrectedBNS):
                more = {"corrections": min(method.corrections or 0, memory - 1)}
            method = LBFGS() if isinstance(method, ScaledBNS) and memory <= CORRECTIONS else method
            method = dataclasses.replace(method, memory=memory, **more)
        max_trials = None if self.maxls is None else static_integer("maxls", self.maxls)
        return Solver.of(problem, method, max_trials=max_trials)


def method(
    fun: Function,
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Function | None = None,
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
            text = f"jaxqn.scipy.method does not use Hessian information ({name})."
            warnings.warn(text, RuntimeWarning, stacklevel=3)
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
    box: tuple[np.ndarray, np.ndarray]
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
        bounds = None if np.isneginf(self.box[0]).all() and np.isposinf(self.box[1]).all() else self.box
        options, told = self.options, stacked(self.constraints, x0)
        problem, own = checked_problem(Form("minimisation"), x0, bounds, constraints=told[0].given)
        problem = problem.returning(None, *told[0])
        limits = Limits.checked(x0.dtype, options.gtol, options.ftol, None, options.maxiter - self.nit, None)
        arguments = Arguments(options.solver(problem), own, limits, problem)
        solve = HostSolve(jax.device_get(jax.jit(started)(arguments)), _work)
        solve.tell(self._evaluated(np.array(solve.trial.blocks[0]), told))
        while solve.status == Status.RUNNING:
            if not self._can_evaluate():
                return State(solve.state), Status.MAXFUN
            evaluation = self._evaluated(x := np.array(solve.trial.blocks[0]))
            if solve.tell(evaluation) and self._is_stopped_at(x, float(evaluation.value)):
                return State(solve.state), Status.STOPPED
        state, status = State(solve.state), Status(solve.status)
        if status == Status.SMALL_DECREASE:
            status = self.objective.after_small_decrease(np.array(state.x), options.maxfun)
        return state, status

    def _evaluated(self, x: np.ndarray, told: Any = None) -> Evaluation:
        f, g = self.objective(x)
        return Evaluation(f, Vector((g,)), None, *(told or stacked(self.constraints, x)))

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
        owners: list[Any] = [self.objective, *self.constraints]
        owners = [each for each in owners if getattr(each.jac, "scheme", None) == "2-point"]
        for each in owners:
            each.jac = each.jac._replace(scheme="3-point")
        return bool(owners)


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


# What solves of each kind have done in NumPy, towards compiling.
_work: collections.Counter = collections.Counter()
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
    signed = (-1, result.multipliers), (1, result.inequality_multipliers)
    if parts := [sign * np.asarray(part) for sign, part in signed if part is not None]:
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


@contextlib.contextmanager
def parallel_map(workers: Any) -> Iterator[Function]:
    """The `map` that the option `workers` stands for."""
    if callable(workers):
        yield workers
    elif workers is None or workers == 1:
        yield map
    elif isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) > 1):
        # JAX has threads, so a fork could deadlock.
        count, context = None if workers == -1 else int(workers), multiprocessing.get_context("spawn")
        with concurrent.futures.ProcessPoolExecutor(count, context) as pool:
            yield pool.map
    else:
        raise ValueError(f"`workers` must be a number of processes, -1 for all, or a map function, not {workers!r}.")


def parse_bounds(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bound of each variable, infinite where there is none."""
    sides: tuple[Any, ...]
    try:
        if isinstance(bounds, Bounds):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            sides = tuple([np.asarray(end).item() for end in side] for side in sides_of_pairs(pairs))
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a scipy.optimize.Bounds, or a (min, max) pair for each of the {n} variables."
        ) from error
    return lower, upper
