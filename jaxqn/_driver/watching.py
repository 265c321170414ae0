"""What watches a solve: the trace, the callback and the progress bar."""

import importlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn._algebra.pytrees import PyTree, Record, is_numeric, static
from jaxqn._algebra.vectors import Table, Vector
from jaxqn._checks import UNLIMITED
from jaxqn._driver.state import SolverState
from jaxqn._jax.control import Lanes, over_leading
from jaxqn._jax.tracing import Hoisted
from jaxqn._problems.point import Point
from jaxqn._problems.problem import Problem
from jaxqn._status import Status, first_of


class Trace(Record):
    """With `trace=N`: one array of length N for each quantity, oldest iteration first.

    Iteration 0 is the start. Places that the solve did not reach come last, and hold −1 or NaN.

    Attributes:
        nit: The number of the iteration.
        nfev: The evaluations up to it.
        fun: The value; for a root, ‖F‖₂ at the best point so far.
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
    rolled = lambda ring, nit: Trace(*(jnp.roll(a, jnp.minimum(len(a) - 1 - nit, 0)) for a in ring.blocks))
    return over_leading(rolled, nit.ndim)(ring, nit)


class Info(Record):
    """What `callback` is given after each iteration.

    `x` is the new iterate; for a root, the best point so far. `fun`, `jac` and `aux` are as in `Result`.
    `nit`, which counts from 1, `nfev`, `grad_norm` and `step` are as in `Trace`.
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
    if progress:
        importlib.import_module("tqdm")  # to fail now, and not in a callback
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
