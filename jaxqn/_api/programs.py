"""The programs that are compiled for a solve."""

import numpy as np
from jax import lax

from jaxqn._algebra.pytrees import PyTree
from jaxqn._api import eager
from jaxqn._api.arguments import Arguments
from jaxqn._api.tracing import Traced, trace_callback, trace_problem, vector_shapes
from jaxqn._checks import advising
from jaxqn._driver import loop
from jaxqn._driver.monitor import Monitor
from jaxqn._driver.state import SolverState
from jaxqn._implicit.condition import Inputs
from jaxqn._implicit.rule import attach
from jaxqn._problems.evaluation import ConstraintPair
from jaxqn._results.result import Result, result_of
from jaxqn._stopping.limits import Limits

ABOUT_INTEGERS = "The integers in x0 have become floats. To keep a leaf as it is, mark it in `fixed`."


def trace_and_solve(
    arguments: Arguments, fun: object, constraints: ConstraintPair, args: PyTree, callback: object, progress: object
) -> Result:
    x = vector_shapes(arguments.problem.space, arguments.x0)
    with advising((TypeError, ValueError, IndexError), "integer", ABOUT_INTEGERS, lambda: _has_integers(arguments)):
        program, traced, shapes = trace_problem(arguments.problem, fun, constraints, args, x, callback, arguments)
    arguments = arguments.with_shapes(shapes.returned, shapes.c)
    monitor = trace_callback(arguments.problem, traced, shapes, callback, progress)
    if eager.owns_the_run(traced, monitor, arguments):
        return eager.solve(program, traced, monitor, start, arguments)
    return program.jit(solve)(traced, monitor, arguments)


def _has_integers(arguments: Arguments) -> bool:
    return any(np.issubdtype(getattr(leaf, "dtype", type(leaf)), np.integer) for leaf in arguments.x0)


def start(arguments: Arguments) -> SolverState:
    arguments = lax.stop_gradient(arguments)
    x0, problem = arguments.packed()
    return loop.start(arguments.solver, problem, x0, arguments.limits, arguments.guess)


def solve(traced: Traced, monitor: Monitor, arguments: Arguments) -> Result:
    x0, problem = arguments.packed()
    return _finish(traced, Inputs(traced, problem.term, x0), monitor, start(arguments))


def step(traced: Traced, state: SolverState) -> SolverState:
    traced, state = lax.stop_gradient((traced, state))
    return loop.run(traced, traced.prepare(state), one_step=True)


def resume(traced: Traced, monitor: Monitor, state: SolverState, limits: Limits) -> Result:
    state = loop.reopen(*lax.stop_gradient((state, limits)))
    return _finish(traced, Inputs(traced, state.problem.term, None), monitor, state)


def _finish(traced: Traced, inputs: Inputs, monitor: Monitor, state: SolverState) -> Result:
    traced, monitor = lax.stop_gradient((traced, monitor))
    state = loop.run(traced, traced.prepare(state), monitor)
    return result_of(state, attach(inputs, state))
