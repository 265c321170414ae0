"""The pure layer: a solve piece by piece."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn import _minimize, _solve
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.space import Space
from jaxqn._core import driver
from jaxqn._core.evaluation import Evaluation, Objective, scalar
from jaxqn._core.hoisting import Program
from jaxqn._core.limits import count
from jaxqn._core.problem import RootFinding
from jaxqn._core.result import Result, Solution, result_of
from jaxqn._core.state import State, checked
from jaxqn._implicit.options import Implicit
from jaxqn._methods.base import Method


def init(
    x0: PyTree,
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    ctol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    hess_inv0: Any = None,
    trace: int | None = None,
    derivative: Implicit | None = None,
    aux_like: PyTree = None,
    equality_like: PyTree = None,
) -> State:
    """The state of a minimisation that has evaluated nothing. Most arguments are those of `minimize`.

    Args:
        aux_like: A pytree with the shapes and dtypes of `aux`. A state otherwise gains its place for
            `aux` at the first evaluation, which a carry of `lax.scan` may not.
        equality_like: For a problem with equalities, a pytree with the shapes and dtypes of their
            value. A state holds no function, so `step` and `resume` take `equality` itself.
    """
    objective = Objective(Space.of(x0), bool(has_aux), bool(value_and_grad))
    limits = {"gtol": gtol, "ftol": ftol, "ctol": ctol, "maxiter": maxiter, "maxfun": maxfun, "max_step": max_step}
    has_equalities = equality_like is not None
    begin = _minimize.beginning(objective, x0, has_equalities, method, bounds, hess_inv0, trace, derivative, limits)
    return driver.with_room_for(_start(_minimize.with_equalities(begin, equality_like)), aux_like)


def ask(state: State) -> PyTree:
    """The point at which the solver wants the objective next."""
    return checked(state)._setup.problem.space.skeleton.fill(_ask(state))


def tell(
    state: State, value: Any, gradient: PyTree, aux: PyTree = None, *, equality: tuple[Array, PyTree] | None = None
) -> State:
    """Give the solver the value and gradient at `ask(state)`, computed by any means.

    A finished state is returned unchanged. With `has_aux`, `value` may be `(f, aux)`.

    Args:
        equality: For a problem with t equalities: their values as a flat array, and their Jacobian,
            which is shaped like x behind a leading axis of length t.
    """
    setup = checked(state)._setup.problem
    if isinstance(setup, RootFinding):
        raise TypeError("`tell` takes the state of a minimisation. Go on with a root by `step` or `resume`.")
    if setup.adapter.has_aux and isinstance(value, tuple):
        value, aux = value
    _check_equality(state, equality)
    return _tell(state, scalar(value), setup.space.arrays(gradient, "The gradient"), aux, equality)


def step(fun: Callable[..., Any], state: State, args: Any = (), *, equality: Callable[..., Any] | None = None) -> State:
    """Go on to the next accepted iterate. A finished state is returned unchanged."""
    program, traced, _ = _traced(fun, equality, args, state)
    return program.jit(_solve.step)(traced, state)


def resume(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    equality: Callable[..., Any] | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Go on to the end, with the iterates that an unbroken solve would have had.

    `fun`, `args` and `equality` must be the problem that the state came from. A limit that is given
    replaces the old one, and counts from the first start. `callback` and `progress` are those of
    `minimize`; a state remembers neither.
    """
    program, traced, shapes = _traced(fun, equality, args, state, callback)
    given = {"maxiter": maxiter, "maxfun": maxfun}
    limits = state._limits._replace(**{name: count(name, n) for name, n in given.items() if n is not None})
    return program.jit(_solve.resume)(
        traced, _solve.monitor(state._setup, traced, shapes, callback, progress), state, limits
    )


def result(state: State) -> Result:
    """The result of a solve as far as it has come. Like the state, it carries no derivative."""
    return result_of(checked(state), Solution.of(state))


def _traced(
    fun: Any, equality: Any, args: Any, state: State, callback: Any = None
) -> tuple[Program, _solve.Traced, Evaluation]:
    _check_equality(checked(state), equality)
    return _solve.trace(state._setup.problem.adapter, fun, equality, args, state._trial, callback, state)


def _check_equality(state: State, equality: Any) -> None:
    if state._point.equalities is None and equality is not None:
        raise ValueError("`equality` was given for a state without equalities. Make it with init(equality_like=...).")
    if state._point.equalities is not None and equality is None:
        raise ValueError("This state has equalities, and holds no function: pass `equality` again.")


_start = jax.jit(_solve.start)


@jax.jit
def _ask(state: State) -> list[Array]:
    return state._setup.problem.space.unpack(driver.ask(state))


@jax.jit
def _tell(state: State, f: Array, jac: list[Array], aux: PyTree, equality: tuple[Array, PyTree] | None) -> State:
    space = state._setup.problem.space
    evaluation = Evaluation(f, space.pack(space.conjugate(jac)), aux)
    if equality is not None:
        rows = jax.vmap(lambda row: space.pack(space.conjugate(space.arrays(row, "A row of the Jacobian"))))
        evaluation = evaluation._replace(c=jnp.ravel(equality[0]), A=rows(equality[1]))
    return driver.tell(driver.with_room_for(state, aux), lax.stop_gradient(evaluation))
