"""The state of a solve between two evaluations, and what watches it: the trace, the callback and the progress bar."""

import dataclasses
import importlib.util
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn._algebra.pytrees import PyTree, Record, is_numeric, static
from jaxqn._algebra.vectors import Slots, Table, Vector
from jaxqn._checks import UNLIMITED, one_of, set_integer, static_integer
from jaxqn._jax.control import Lanes, over_leading, select
from jaxqn._jax.tracing import Hoisted
from jaxqn._methods import registry
from jaxqn._problems.constraints import brief, is_better
from jaxqn._problems.point import Point, Scales
from jaxqn._problems.problem import Problem
from jaxqn._status import Limits, Status, first_of
from jaxqn._steps.protocol import Minimiser, Stepper
from jaxqn._stopping.rules import BackwardError, Rule, SecondOrder, SecondOrderState, Tolerances
from jaxqn.curvature._matrix import Operator


@dataclasses.dataclass(frozen=True)
class Implicit:
    """How a solve is differentiated: by one linear solve with the derivative of its optimality condition.

    Up to 100 variables that solve is direct. Beyond, it is matrix-free: conjugate gradients for a
    minimum and GMRES for a root.

    Args:
        tol: The matrix-free solve's relative residual. None is ε^0.6: 4·10⁻¹⁰ in float64.
        maxiter: Its most iterations. None is 10n, but at most 5000.
        on_failure: What a derivative is where the solve or the linear solve failed, or the system
            is singular: "nan", or "approximate" for the best value that was found.
        precondition: Whether the curvature that the solve has learnt preconditions the linear solve.
    """

    tol: float | None = None
    maxiter: int | None = None
    on_failure: str = "nan"
    precondition: bool = True

    def __post_init__(self) -> None:
        one_of("on_failure", self.on_failure, "nan", "approximate")
        if self.maxiter is not None:
            set_integer(self, "maxiter")
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and 0 < float(self.tol) < math.inf):
            raise ValueError(f"`tol` must be a positive Python number or None, not {self.tol!r}.")


@dataclasses.dataclass(frozen=True)
class Solver:
    """What is fixed for a whole solve."""

    options: Any  # of the method
    stepper: Stepper
    rule: Rule
    is_warm: bool  # `hess_inv0` was given
    derivative: Implicit
    trace: int | None  # how many iterations are traced

    @staticmethod
    def of(
        problem: Problem,
        options: object,
        derivative: object = None,
        trace: object = None,
        is_warm: bool = False,
        tolerances: Tolerances | None = None,
        max_trials: int | None = None,
    ) -> "Solver":
        if not isinstance(derivative, Implicit | None):
            raise TypeError(f"`derivative` must be a jaxqn.Implicit or None, not {derivative!r}.")
        advice = "`trace` is the number of iterations to keep, such as trace=1000, or None."
        length = None if trace is None else static_integer("trace", trace, advice=advice)
        algorithm, tolerances = registry.algorithm_of(options, problem.space), tolerances or Tolerances()
        stepper = registry.stepper_of(algorithm, problem.arguments, max_trials)
        rule = (BackwardError if problem.is_root else Rule)(tolerances)
        rule = SecondOrder(tolerances, stepper, is_warm) if isinstance(stepper, Minimiser) else rule
        return Solver(algorithm.options, stepper, rule, is_warm, derivative or Implicit(), length)


class SolverState(Record):
    """Users get it inside a `State`."""

    solver: Solver = static()
    status: Array
    nit: Array
    nfev: Array
    limits: Limits
    problem: Problem
    point: Point
    trial: Vector
    stepper: PyTree  # the state of the solver's stepper; the next likewise
    rule: PyTree
    passes: Array  # evaluations since those two were started. Fewer than `nfev`, if another release saved the state
    scales: Scales
    trace: Table | None
    best: Any = None  # with constraints, in brief: the best feasible point that was seen, or else the least infeasible

    @property
    def is_running(self) -> Array:
        return self.status == Status.RUNNING.value

    @property
    def success(self) -> Array:
        at_limit = self.status == Status.PRECISION_LIMIT.value
        if self.limits.gtol is not None:
            at_limit &= self.limits.gtol == 0
        converged = jnp.isin(self.status, jnp.array([Status.CONVERGED, Status.SMALL_DECREASE], jnp.int32))
        ctol, at = self.problem.ctol, self.point.constraints
        return (converged | at_limit) & (True if ctol is None else (at.violation <= ctol) | (ctol == 0))

    @property
    def answer(self) -> Point:
        """The point of the result. It is the last iterate, unless that is no solution and a better point is known."""

        def one(point: Point, best: Point, status: Array, success: Array) -> Point:
            is_wanted = ~success & (best.is_feasible | (status == Status.INFEASIBLE.value))
            return select(is_wanted & ~is_better(point, best), best, point)

        if self.best is None:
            return self.point
        return over_leading(one, self.status.ndim)(brief(self.point), self.best, self.status, self.success)

    @property
    def hess_inv(self) -> Operator:
        def one(stepper: PyTree, rule: PyTree) -> Operator:
            model = self.solver.stepper.hess_inv(stepper)
            return rule.hess_inv(model) if isinstance(rule, SecondOrderState) else model

        return over_leading(one, self.status.ndim)(self.stepper, self.rule)


# For each device. An update needs room for several copies.
MOST_BYTES = 64e9


def checked_lanes(solver: Solver, x: Vector) -> Vector:
    """The same x. Only a `vmap` that maps it can tell how many lanes there are."""
    return _counted(x, x.size**2 * x.dtype.itemsize, 1) if registry.entry_of(solver.options).is_dense else x


def _counted(x: Vector, each: int, lanes: int) -> Vector:
    if each * lanes > MOST_BYTES * jax.device_count():
        raise ValueError(
            f"A dense method would need {each * lanes / 1e9:.0f} GB for the matrices of {lanes} lanes. The limit is "
            f"{MOST_BYTES / 1e9:.0f} GB for each device. Use method='auto', or jax.lax.map with a `batch_size`."
        )
    same = custom_vmap(lambda x: x)

    @same.def_vmap
    def _(size: int, batched: Any, x: Vector) -> tuple[Vector, Any]:
        return _counted(x, each, lanes * size if isinstance(size, int) else lanes), batched[0]

    return same(x)


class Trace(Record):
    """With `trace=N`: one array of length N for each quantity, oldest iteration first.

    Iteration 0 is the start. Places that the solve did not reach come last, and hold −1 or NaN.

    Attributes:
        nit: The number of the iteration.
        nfev: The evaluations up to it.
        fun: The value; for a root, the least ‖F‖₂ so far.
        grad_norm: The largest entry of the gradient, or of the projected or the Lagrangian's; for a root, of F.
        step: The most that an entry of x moved.
    """

    nit: Array
    nfev: Array
    fun: Array
    grad_norm: Array
    step: Array


def empty_trace(length: int, dtype: Any) -> Table:
    counts = (jnp.full(length, -1, jnp.int32) for _ in range(2))
    return Table((*counts, *(jnp.full(length, jnp.nan, dtype) for _ in range(3))))


def in_order(ring: Table, nit: Array) -> Trace:
    """Leading batch axes are kept."""
    length = ring.entries.shape[-1]
    oldest = jnp.maximum(nit + 1 - length, 0)[..., None]
    places = Slots(oldest, length).of_rank(jnp.arange(length, dtype=nit.dtype).reshape(*(1,) * nit.ndim, -1))
    return Trace(*(jnp.take_along_axis(block, places, axis=-1) for block in ring.blocks))


class Info(Record):
    """What `callback` is given after each iteration. It is read by attribute.

    Attributes:
        x: The new iterate; for a root, the best point so far.
        fun: The value at `x`; for a root, F.
        jac: The gradient at `x`; None for a root.
        aux: What `fun` returned beside its value, with `has_aux=True`.
        nit: Iterations so far, from 1.
        nfev: Evaluations so far.
        grad_norm: The largest entry of the gradient, or of the projected or the Lagrangian's; for a root, of F.
        step: The most that an entry of `x` has just moved.
    """

    x: PyTree
    fun: PyTree
    jac: PyTree
    aux: PyTree
    nit: Array
    nfev: Array
    grad_norm: Array
    step: Array


def numbers_of(before: Point, state: SolverState) -> Trace:
    point = state.point
    return Trace(state.nit, state.nfev, point.f, point.reduced.g_norm, (point.x - before.x).max_norm())


def observe(callback: Any, problem: Problem, at: tuple[Vector, Vector, PyTree, Trace]) -> Array:
    """Call the callback, and give whether it asks for a stop."""
    x, g, aux, numbers = at
    x, value, jac = problem.tree(x), problem.value(numbers.fun, g), problem.jac(g)
    answer = callback(Info(x, value, jac, aux, numbers.nit, numbers.nfev, numbers.grad_norm, numbers.step))
    if answer is None:
        return jnp.array(False)
    is_boolean = isinstance(answer, bool) or (is_numeric(answer) and jax.typeof(answer).dtype == bool)
    if not is_boolean or jnp.ndim(answer):
        raise TypeError(f"`callback` must return None, or one boolean that is True to stop; not {answer!r}.")
    return jnp.asarray(answer)


def with_trace(before: Point, is_new: Array, state: SolverState) -> SolverState:
    if state.trace is None:
        return state
    row = tuple(jax.tree.leaves(numbers_of(before, state)))
    return state._replace(trace=state.trace.with_row(state.nit % len(state.trace), row, is_new))


class Monitor(Record):
    callback: Hoisted | None = None
    shows_progress: bool = static(default=False)

    @property
    def is_silent(self) -> bool:
        return self.callback is None and not self.shows_progress

    @property
    def has_effects(self) -> bool:
        return self.callback is not None and bool(self.callback.jaxpr.effects)

    def after(self, flow: Lanes, before: Point, moved: Array, state: SolverState) -> SolverState:
        """Take note of one pass."""
        if (callback := self.callback) is not None:

            def ask(status: Array) -> Array:
                at = state.point.x, state.point.g, state.point.aux, numbers_of(before, state)
                return first_of(status, (callback(at), Status.STOPPED))

            state = state._replace(status=flow.cases(state.status, (moved, ask)))
        if self.shows_progress:
            _report(state)
        return state


def checked_progress(progress: Any) -> bool:
    if not isinstance(progress, bool):
        raise TypeError(f"`progress` must be True or False, not {progress!r}.")
    if progress and importlib.util.find_spec("tqdm") is None:
        raise ModuleNotFoundError("`progress=True` needs tqdm: pip install tqdm", name="tqdm")
    return progress


class Summary(NamedTuple):
    """Sums over the lanes, and then the largest values in any."""

    lanes: Array
    running: Array
    nfev: Array
    nit: Array
    maxiter: Array
    fun: Array
    grad_norm: Array


def _report(state: SolverState) -> None:
    running, point = state.is_running.astype(jnp.int32), state.point
    own = Summary(jnp.int32(1), running, state.nfev, state.nit, state.limits.maxiter, point.f, point.reduced.g_norm)
    jax.debug.callback(Bar(), _of_all_lanes(own))


@custom_vmap
def _of_all_lanes(summary: Summary) -> Summary:
    return summary


@_of_all_lanes.def_vmap
def _(size: int, batched: Any, summary: Summary) -> tuple[Summary, Summary]:
    # An answer that is not batched makes `vmap` call the host once, and not once for each lane.
    each = [jnp.broadcast_to(values, (size,)) for values in summary]
    joined = Summary(*(jnp.sum(a, dtype=a.dtype) for a in each[:2]), *map(jnp.max, each[2:]))
    return _of_all_lanes(joined), jax.tree.map(lambda _: False, joined)


class Bar:
    """It counts the iterations of one solve, or the finished lanes of a batch. Each run opens a new one."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._nfev = 0

    def __call__(self, summary: Summary) -> None:
        from tqdm.auto import tqdm

        lanes, running, nfev, nit, maxiter, fun, grad_norm = (value.item() for value in summary)
        if nfev < self._nfev:  # the last run was interrupted
            self._close()
        if lanes > 1:
            done, total, unit, text = lanes - running, lanes, "lane", f"iteration {nit}"
        else:
            done, total, unit = nit, None if maxiter == UNLIMITED else maxiter, "it"
            text = f"f={fun:.6g}, |g|={grad_norm:.2g}"
        if self._bar is None:
            self._bar = tqdm(desc="jaxqn", initial=done, total=total, unit=unit, miniters=0)
        self._nfev = nfev
        self._bar.set_postfix_str(f"{text}, {nfev} evaluations", refresh=False)
        self._bar.update(done - self._bar.n)
        if not running:
            self._close()

    def _close(self) -> None:
        self._bar.close()
        self._bar, self._nfev = None, 0
