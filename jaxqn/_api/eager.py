"""A solve outside `jit`, where the library owns the run.

It starts with the objective compiled alone and the solver in NumPy, and compiles the two together once that
pays. Either way it comes back to Python often, so Ctrl-C is heard.

The two ways round differently. So a solve changes over at a fixed count of evaluations, and one that is cut
short and resumed has the bits of an unbroken one. Only a caller who repeats a call gets the compiled loop at once.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import get_opaque_trace_state

from jaxqn._algebra.pytrees import PyTree
from jaxqn._algebra.vectors import Vector
from jaxqn._api.tracing import Traced
from jaxqn._checks import UNLIMITED
from jaxqn._driver import loop
from jaxqn._driver.monitor import Monitor
from jaxqn._driver.state import SolverState
from jaxqn._eager.interpreter import InNumPy, in_numpy
from jaxqn._jax.tracing import Compilations, Hoisted, Usage, recognised
from jaxqn._problems.evaluation import Evaluation
from jaxqn._results.result import Result, result_as_it_stands, solver_state
from jaxqn._status import Status

Start = Callable[..., SolverState]

# NumPy may take so many steps on a solve. That is about a quarter of the time that compiling takes.
MOST_STEPS = 4_000_000
# A caller who makes the same call more often than this is in a loop.
MOST_REPEATS = 4
# NumPy keeps every temporary of a pass, and is several times slower than XLA on long arrays. So a state with
# more entries than this is compiled for at once.
MOST_ENTRIES = 2**20
# A compiled loop comes back to Python after about so long.
SECONDS_AWAY = 0.2


def owns_the_run(*inputs: PyTree) -> bool:
    """Whether nothing is being traced, and all is on one device. A sharding needs a whole program to spread in."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    if get_opaque_trace_state() != outside or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array)]
    return all(
        not isinstance(a, jax.core.Tracer) and len(a.devices()) == 1 and not jax.typeof(a).sharding.mesh.axis_names
        for a in arrays
    )


def suits_numpy(leaves: list[Array]) -> bool:
    """Whether a state is small, and of dtypes that NumPy has."""
    return sum(leaf.size for leaf in leaves) <= MOST_ENTRIES and all(isinstance(a.dtype, np.dtype) for a in leaves)


def solve(own: Compilations, traced: Traced, monitor: Monitor, start: Start, given: Any, *more: PyTree) -> Result:
    """Run `start(given, *more)` to its end. `given` is the arguments of a new solve, or a state."""
    shared, function = (own, traced.function) if monitor.callback else recognised(traced.function, own)
    beginning = jax.tree_util.Partial(start), traced._replace(function=None), (given, *more)
    usage = shared.usage[given.solver]
    evaluate = shared.jit(_evaluate)
    one_pass = _pass_in_numpy(evaluate, function, beginning) if monitor.is_silent and not usage.is_in_a_loop else None
    if one_pass:
        usage.count(own, None if more else (int(given.limits.maxiter), int(given.limits.maxfun)))
        usage.is_in_a_loop = usage.repeats > MOST_REPEATS or usage.steps > MOST_STEPS
    if not one_pass or usage.is_in_a_loop:
        state = _compiled_beginning(*beginning)
    else:
        function = jax.device_put(function)
        state = _run_in_numpy(functools.partial(evaluate, function), one_pass, in_numpy(_begin, *beginning)(*beginning))
        usage.steps += int(state.nfev) * one_pass.cost
        if state.status != Status.RUNNING:
            return _on_device(in_numpy(result_as_it_stands, state)(state))
        state = _on_device(state)
    return _run_compiled(shared.jit(_go_on, donate_argnums=2), function, monitor, state, usage)


def _begin(start: Start, traced: Traced, inputs: tuple[PyTree, ...]) -> SolverState:
    return traced.prepare(start(*inputs))


_compiled_beginning = jax.jit(_begin)


def _pass_in_numpy(evaluate: Any, function: Hoisted, beginning: PyTree) -> InNumPy | None:
    """None if the solve does not suit NumPy."""
    arrays = [leaf for leaf in jax.tree.leaves((function, beginning)) if isinstance(leaf, jax.Array)]
    if jax.default_backend() != "cpu" or any(a.devices() != {jax.devices()[0]} for a in arrays):
        return None
    state = _compiled_beginning.eval_shape(*beginning)
    if not suits_numpy(jax.tree.leaves(state)):
        return None
    return in_numpy(_pass, state, evaluate.eval_shape(function, state.trial))


def _run_in_numpy(evaluate: Callable[[Vector], Evaluation], one_pass: InNumPy, state: Any) -> Any:
    """To the end, or until compiling pays. The loop runs on flat lists, since a state is slow to flatten."""
    x, status, leaves = state.trial, state.status, jax.tree.leaves(state)
    # A NaN at a trial is no fault of the objective.
    with jax.debug_nans(False), jax.debug_infs(False):
        for _ in range(state.nfev, 1 + MOST_STEPS // one_pass.cost):
            if status != Status.RUNNING.value:
                break
            status, *leaves = one_pass.flat(*leaves, *(np.asarray(leaf)[()] for leaf in jax.tree.leaves(evaluate(x))))
            x, leaves = Vector(tuple(leaves[: len(x.blocks)])), leaves[len(x.blocks) :]
    return jax.tree.unflatten(jax.tree.structure(state), leaves)


def _evaluate(function: Hoisted, x: Vector) -> Evaluation:
    return function(x)


def _pass(state: SolverState, evaluation: Evaluation) -> tuple[Array, Vector, SolverState]:
    state = loop.tell_running(state, evaluation)
    return state.status, state.trial, state


def _on_device(tree: PyTree) -> Any:
    """Each leaf gets memory of its own, so that it may be donated."""
    return jax.device_put(jax.tree.map(np.array, tree))


def _run_compiled(go_on: Callable[..., Any], function: Hoisted, monitor: Monitor, state: Any, usage: Usage) -> Result:
    """In stretches. Their lengths depend on the clock, but the iterates do not depend on them."""
    while True:
        began = time.perf_counter()
        result, counts = go_on(function, monitor, state, np.int32(usage.stretch))
        status, evaluations = np.asarray(counts).tolist()
        usage.stretch = int(min(1 + evaluations * SECONDS_AWAY / (time.perf_counter() - began), UNLIMITED))
        if status != Status.RUNNING:
            return result
        function, state = jax.device_put(function), solver_state(result.state)


def _go_on(function: Hoisted, monitor: Monitor, state: SolverState, evaluations: Array) -> tuple[Result, Array]:
    new = loop.run(function, state, monitor, evaluations=evaluations)
    return result_as_it_stands(new), jnp.stack([new.status, new.nfev - state.nfev])
