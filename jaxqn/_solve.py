"""What the front doors share: tracing a problem, and the compiled programs that run it."""

import dataclasses
from typing import Any

import jax
from jax import Array, lax

from jaxqn._algebra.placement import Placement
from jaxqn._algebra.record import Record, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._core import box, driver, progress
from jaxqn._core.evaluation import Evaluation
from jaxqn._core.hoisting import Adapter, Hoisted, Program, hoist
from jaxqn._core.limits import Limits
from jaxqn._core.monitor import Iterate, Monitor, Observer
from jaxqn._core.result import Result, result_of
from jaxqn._core.state import Setup, State
from jaxqn._core.trace import Trace
from jaxqn._implicit.options import Implicit
from jaxqn._implicit.rule import Inputs, attach
from jaxqn.curvature._matrix import Matrix


class Beginning(Record):
    """The checked arguments of a solve. The state is built from them inside the compiled program."""

    setup: Setup = static()
    x0: list[Array]
    limits: Limits
    bounds: box.Sides | None = None
    guess: Matrix | None = None

    def with_problem(self, **changes: Any) -> "Beginning":
        problem = dataclasses.replace(self.setup.problem, **changes)
        return self._replace(setup=dataclasses.replace(self.setup, problem=problem))


class Traced(Record):
    """The user's functions as a map from x to an `Evaluation`."""

    function: Hoisted
    aux_shapes: Any = static()
    placement: Placement = static()

    def __call__(self, x: Vector) -> Evaluation:
        return self.function(x)

    def prepare(self, state: State) -> State:
        leaves, structure = self.aux_shapes
        return self.placement(driver.with_room_for(state, structure.unflatten(leaves)))


def trace(
    adapter: Adapter, fun: Any, equality: Any, args: Any, x: Vector, callback: Any, inputs: Any
) -> tuple[Program, Traced, Evaluation]:
    """The programs kept for these functions, the functions traced, and the shapes of what they give.

    `inputs` holds the other arrays of the solve.
    """
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}. The order is (fun, x0).")
    if equality is not None and not callable(equality):
        raise TypeError("`equality` must be one function c(x, *args). It may return a list or any pytree of arrays.")
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one argument, or None; not {callback!r}.")

    # The callback is named too, so that a solve which was compiled around it is freed with it.
    def hoisted(placement: Placement) -> tuple[Program, Hoisted, Evaluation]:
        return hoist(adapter, (fun, equality, callback), args, placement.shapes(x))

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


def monitor(setup: Setup, traced: Traced, shapes: Evaluation, callback: Any, shows_progress: Any) -> Monitor:
    hoisted = None
    if callback is not None:
        numbers: Any = (jax.ShapeDtypeStruct((), dtype) for dtype in ["int32"] * 2 + [shapes.g.dtype] * 3)
        iterate = traced.placement.shapes(Iterate(shapes.g, shapes.g, shapes.aux, Trace(*numbers)))
        _, hoisted, _ = hoist(Observer(setup.problem), (callback,), (), iterate)
    return Monitor(hoisted, progress.checked(shows_progress))


def vector_shapes(space: Space, x0: list[Array]) -> Vector:
    return jax.eval_shape(_pack, _Packing(space, x0))


def checked_derivative(derivative: Implicit | None) -> Implicit:
    if not isinstance(derivative, Implicit | None):
        raise TypeError(f"`derivative` must be a jaxqn.Implicit or None, not {derivative!r}.")
    return derivative or Implicit()


def start(begin: Beginning) -> State:
    begin = lax.stop_gradient(begin)
    inputs = _inputs(None, begin)
    return driver.start(begin.setup, inputs.x0, begin.limits, inputs.bounds, begin.guess)


def solve(traced: Traced, monitor: Monitor, begin: Beginning) -> Result:
    return _finish(_inputs(traced, begin), monitor, start(begin))


def step(traced: Traced, state: State) -> State:
    traced, state = lax.stop_gradient((traced, state))
    return driver.run(traced, traced.prepare(state), one_step=True)


def resume(traced: Traced, monitor: Monitor, state: State, limits: Limits) -> Result:
    return _finish(Inputs(traced, None, None), monitor, driver.reopen(*lax.stop_gradient((state, limits))))


def _finish(inputs: Any, monitor: Monitor, state: State) -> Result:
    evaluate, monitor = lax.stop_gradient((inputs.evaluate, monitor))
    state = driver.run(evaluate, evaluate.prepare(state), monitor)
    return result_of(state, attach(inputs, state))


def _inputs(traced: Any, begin: Beginning) -> Any:
    space = begin.setup.problem.space
    x0 = space.pack(begin.x0)
    return Inputs(traced, None if begin.bounds is None else box.packed(begin.bounds, x0, space), x0)


class _Packing(Record):
    space: Space = static()
    arrays: list[Array]


def _pack(packing: _Packing) -> Vector:
    return packing.space.pack(packing.arrays)
