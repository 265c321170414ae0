"""A solve outside `jit`, where the library owns the run.

The solver runs in NumPy, until the work that solves of its kind have done there would have paid for compiling it.
The work is counted and not timed, so that a script does the same on every run.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxqn._algebra.pytrees import Function, PyTree, is_traced
from jaxqn._algebra.vectors import Vector
from jaxqn._checks import UNLIMITED
from jaxqn._driver import loop
from jaxqn._driver.state import SolverState
from jaxqn._driver.watching import Monitor
from jaxqn._eager.interpreter import InNumPy, in_numpy
from jaxqn._jax.control import ALWAYS, Lanes, Plain, Solo
from jaxqn._jax.tracing import Hoisted, Program
from jaxqn._problems.problem import Evaluation
from jaxqn._results.result import Result, result_of, solver_state
from jaxqn._status import Status

# Compiling a pass takes about as long as running it so many times in NumPy; half as many, if the state is this large.
PASSES, ENTRIES = 2000, 2**18
# NumPy keeps every temporary of a pass. So a state with more entries than this is compiled for at once.
MOST_ENTRIES = 2**20
# A compiled loop comes back to Python after about so long, so that Ctrl-C is heard.
SECONDS_AWAY = 0.2


def owns_the_run(*inputs: PyTree) -> bool:
    """Whether nothing is being traced, and all is on one device. A sharding needs a whole program to spread in."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    if get_opaque_trace_state() != outside or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    return not any(is_traced(a) or len(a.devices()) > 1 or jax.typeof(a).sharding.mesh.axis_names for a in arrays)


class HostSolve:
    """A solve that is told one evaluation at a time. It keeps a flat list, since a state is slow to flatten."""

    def __init__(self, state: SolverState, work: Any) -> None:
        self.trial, self.status, self.nit = state.trial, int(state.status), int(state.nit)
        self._leaves, self._structure = jax.tree.flatten(state)
        self._work, self._kind, self._suits_numpy = work, state.solver, suits_numpy(state)
        self._cost = (1 + sum(leaf.size for leaf in self._leaves) / ENTRIES) / PASSES
        self._in_numpy: dict[Any, InNumPy] = {}

    @property
    def state(self) -> SolverState:
        return jax.tree.unflatten(self._structure, self._leaves)

    def tell(self, evaluation: Evaluation) -> bool:
        """Whether the trial has become the next iterate."""
        before, given = self.nit, [np.asarray(leaf)[()] for leaf in jax.tree.leaves(evaluation)]
        if self._work[self._kind] >= 1 or not self._suits_numpy:
            self._leaves, *found = _compiled_pass(self._structure, self._leaves, evaluation)
        else:
            if (key := given[0].dtype) not in self._in_numpy:
                self._in_numpy[key] = in_numpy(_plain_pass, self.state, evaluation)
            leaves, n = self._in_numpy[key].flat(*self._leaves, *given), len(self._leaves)
            self._leaves, found = list(leaves[:n]), [*leaves[n : n + 2], Vector(tuple(leaves[n + 2 :]))]
            self._work[self._kind] += self._cost
        self.status, self.nit, self.trial = int(found[0]), int(found[1]), found[2]
        return self.nit > before


def suits_numpy(state: SolverState) -> bool:
    """Whether a state is small, and of dtypes that NumPy has."""
    leaves = jax.tree.leaves(state)
    is_small = sum(leaf.size for leaf in leaves) <= MOST_ENTRIES and not state.problem.is_sparse
    return is_small and all(isinstance(a.dtype, np.dtype) for a in leaves)


def _plain_pass(state: SolverState, evaluation: Evaluation, flow: Lanes | None = None) -> tuple:
    state = loop.one_pass(flow or Plain(), state, evaluation, ALWAYS)
    return jax.tree.leaves(state), state.status, state.nit, state.trial  # the state first, as in `Result`


@jax.jit(static_argnums=0, donate_argnums=1)
def _compiled_pass(structure: Any, leaves: list[Array], evaluation: Evaluation) -> tuple:
    return _plain_pass(structure.unflatten(leaves), evaluation, Solo())


def solve_on_host(program: Program, function: Hoisted, monitor: Monitor, start: Function, *inputs: Any) -> Result:
    """Run `start(*inputs)` to its end: with only the user's functions compiled, and later with the whole loop."""
    arrays = [leaf for leaf in jax.tree.leaves((function, inputs)) if isinstance(leaf, jax.Array)]
    is_on_cpu = jax.default_backend() == "cpu" and all(a.devices() == {jax.devices()[0]} for a in arrays)
    state = (compiled_start := jax.jit(start)).eval_shape(*inputs)
    if program.work[kind := state.solver] >= 1 or not (is_on_cpu and suits_numpy(state)):
        return _in_stretches(program, function, monitor, compiled_start(*inputs))
    solve, function = HostSolve(in_numpy(start, *inputs)(*inputs), program.work), jax.device_put(function)
    # A NaN at a trial is no fault of the objective.
    with jax.debug_nans(False), jax.debug_infs(False):
        while solve.status == Status.RUNNING and program.work[kind] < 1:
            before = None if monitor.is_silent else solve.state
            solve.tell(program.jit(Hoisted.__call__)(function, solve.trial))
            if before is not None and (status := program.jit(_watched)(monitor, before, solve.state)) != solve.status:
                solve = HostSolve(solve.state._replace(status=np.asarray(status)[()]), program.work)
    if solve.status == Status.RUNNING:
        return _in_stretches(program, function, monitor, _on_device(solve.state))
    return _on_device(in_numpy(result_of, solve.state)(solve.state))


def _watched(monitor: Monitor, before: SolverState, state: SolverState) -> Array:
    return monitor.after(Plain(), before.point, state.nit > before.nit, state).status


def _on_device(tree: PyTree) -> Any:
    """Each leaf gets memory of its own, so that it may be donated."""
    return jax.device_put(jax.tree.map(np.array, tree))


def _in_stretches(program: Program, function: Hoisted, monitor: Monitor, state: SolverState) -> Result:
    """Their lengths depend on the clock, but the iterates do not depend on them."""
    key, go_on = (state.solver, "evaluations in a stretch"), program.jit(_go_on, donate_argnums=2)
    while True:
        began = time.perf_counter()
        result, counts = go_on(function, monitor, state, np.int32(1 + program.work[key]))
        status, evaluations = np.asarray(counts).tolist()
        program.work[key] = int(min(evaluations * SECONDS_AWAY / (time.perf_counter() - began), UNLIMITED - 1))
        if status != Status.RUNNING:
            return result
        function, state = jax.device_put(function), solver_state(result.state)


def _go_on(function: Hoisted, monitor: Monitor, state: SolverState, evaluations: Array) -> tuple[Result, Array]:
    new = loop.run(function, state, monitor, evaluations=evaluations)
    return result_of(new), jnp.stack([new.status, new.nfev - state.nfev])
