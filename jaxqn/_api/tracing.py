"""Trace the user's functions, for the programs that run them."""

from typing import Any

import jax
from jax import Array

from jaxqn._algebra.placement import Placement
from jaxqn._algebra.pytrees import PyTree, Record, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._driver import loop
from jaxqn._driver.monitor import Iterate, Monitor, Trace, checked_progress, observe
from jaxqn._driver.state import SolverState
from jaxqn._jax.tracing import Hoisted, Program, hoist
from jaxqn._problems.constraints import Constraints
from jaxqn._problems.evaluation import ConstraintPair, Evaluation
from jaxqn._problems.problem import Problem
from jaxqn._problems.terms import Term


class Traced(Record):
    """The user's functions as a map from x to an `Evaluation`."""

    function: Hoisted
    aux_shapes: tuple[tuple[jax.ShapeDtypeStruct, ...], jax.tree_util.PyTreeDef] = static()
    placement: Placement = static()

    def __call__(self, x: Vector) -> Evaluation:
        return self.function(x)

    def prepare(self, state: SolverState) -> SolverState:
        leaves, structure = self.aux_shapes
        return self.placement(loop.with_room_for(state, structure.unflatten(leaves)))


def trace_problem(
    problem: Problem,
    fun: object,
    constraints: ConstraintPair,
    args: PyTree,
    x: Vector,
    callback: object,
    inputs: PyTree,
) -> tuple[Program, Traced, Evaluation]:
    """The programs kept for these functions, the functions traced, and the shapes of what they give.

    `inputs` holds the other arrays of the solve.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}. The order is (fun, x0).")
    for name in constraints.given:
        if not callable(getattr(constraints, name)):
            raise TypeError(f"`{name}` must be one function c(x, *args). It may return a list or any pytree of arrays.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one argument, or None; not {callback!r}.")

    args = (problem.data, *args) if isinstance(args, tuple) else (problem.data, args)

    # The callback is named too, so that a solve which was compiled around it is freed with it.
    def hoisted(placement: Placement) -> tuple[Program, Hoisted, Evaluation]:
        return hoist(problem.evaluator, (fun, *constraints, callback), args, placement.shapes(x))

    program, function, shapes = hoisted(given := Placement.of(inputs))
    own = Placement.of((shapes.value, shapes.c), given.mesh)
    if given.axes - own.axes:
        raise ValueError(
            f"Inside `shard_map`, x differs along the mesh axes {sorted(given.axes - own.axes)} and `fun` does not. "
            "To spread one x over devices, pass sharded arrays to `jax.jit` instead."
        )
    if own != given:  # at an x that the devices share, `jax.grad` would sum their gradients
        program, function, shapes = hoisted(own)
    leaves, structure = jax.tree.flatten(shapes.aux)
    return program, Traced(function, (tuple(leaves), structure), own), shapes


def trace_callback(problem: Problem, traced: Traced, shapes: Evaluation, callback: object, bar: object) -> Monitor:
    hoisted = None
    if callback is not None:
        numbers: Any = (jax.ShapeDtypeStruct((), dtype) for dtype in ["int32"] * 2 + [shapes.g.dtype] * 3)
        iterate = traced.placement.shapes(Iterate(shapes.g, shapes.g, shapes.aux, Trace(*numbers)))
        _, hoisted, _ = hoist(
            observe, (callback,), (problem._replace(term=Term(), constraints=Constraints()),), iterate
        )
    return Monitor(hoisted, checked_progress(bar))


def vector_shapes(space: Space, x0: list[Array]) -> Vector:
    return _pack.eval_shape(_Packing(space, x0))


class _Packing(Record):
    space: Space = static()
    arrays: list[Array]


@jax.jit
def _pack(packing: _Packing) -> Vector:
    return packing.space.pack(packing.arrays)
