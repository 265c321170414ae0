"""The front doors of minimisation: the whole solve, and the same solve piece by piece."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._core import driver, problem
from jaxqn._core.hoisting import Hoisted, Program, hoist
from jaxqn._core.limits import Limits, count
from jaxqn._core.result import Result, result_of
from jaxqn._core.state import Setup, State
from jaxqn._methods.base import Method
from jaxqn._methods.choice import resolve


def minimize(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    *,
    method: str | Method = "auto",
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
) -> Result:
    """Minimise a smooth real function of a pytree, eagerly or under `jit`, `scan` and `vmap`.

    Args:
        fun: `fun(x, *args)` gives a real scalar. It is traced once, as by `jax.jit`.
        x0: The start: any pytree, real or complex. Leaves that are not numbers pass through.
        args: Further arguments of `fun`. Anything but a tuple counts as one argument.
        method: A name in any letter case, or an object such as `jaxqn.LBFGS(memory=20)`.
        gtol: Stop when no entry of the gradient is larger. 0 runs until rounding prevents
            progress. None is a rule that needs no tuning to the scale of f or x.
        ftol: Stop when an iteration lowers f by at most `ftol · max(|f|, 1)`. None or 0 is off.
        maxiter: The most iterations.
        maxfun: The most evaluations. If neither limit is given, 15000.
        max_step: No entry of x moves further than this in one iteration.
        has_aux: `fun` returns `(f, aux)`.
        value_and_grad: `fun` returns `(f, g)`, or with `has_aux` `((f, aux), g)`.

    Returns:
        A `Result`. A solve that fails raises nothing: read its `success` and `message`.

    Example:
        >>> result = jaxqn.minimize(lambda x, c: jnp.sum((x - c) ** 2), jnp.zeros(3), args=(2.0,))
        >>> bool(result.success)
        True
    """
    begin = _Beginning.checked(
        x0, method, has_aux, value_and_grad, gtol=gtol, ftol=ftol, maxiter=maxiter, maxfun=maxfun, max_step=max_step
    )
    program, objective = _traced(fun, args, begin.setup, jax.eval_shape(_packed, begin))
    return program.jit(_minimize)(objective, begin)


def init(
    x0: PyTree,
    *,
    method: str | Method = "auto",
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    aux_like: PyTree = None,
) -> State:
    """The state of a solve that has evaluated nothing. The arguments are those of `minimize`.

    A state gains its place for `aux` at the first evaluation. To carry it through `lax.scan` before
    that, give `aux_like`: a pytree with the shapes and dtypes of `aux`.
    """
    begin = _Beginning.checked(
        x0, method, has_aux, value_and_grad, gtol=gtol, ftol=ftol, maxiter=maxiter, maxfun=maxfun, max_step=max_step
    )
    return driver.with_room_for(_start(begin), aux_like)


def ask(state: State) -> PyTree:
    """The point at which the solver wants the objective next."""
    return _checked(state)._setup.space.skeleton.fill(_ask(state))


def tell(state: State, value: ArrayLike, gradient: PyTree, aux: PyTree = None) -> State:
    """Give the solver the value and gradient at `ask(state)`, computed by any means.

    A finished state is returned unchanged.
    """
    space = _checked(state)._setup.space
    if state._setup.has_aux and isinstance(value, tuple):
        value, aux = value
    return _tell(state, problem.scalar(value), space.arrays(gradient, "The gradient"), aux)


def step(fun: Callable[..., Any], state: State, args: Any = ()) -> State:
    """Go on to the next accepted iterate. A finished state is returned unchanged."""
    program, objective = _traced(fun, args, _checked(state)._setup, state._trial)
    return program.jit(_step)(objective, state)


def resume(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
) -> Result:
    """Go on to the end, with the iterates that an unbroken solve would have had.

    `fun` and `args` must be the problem that the state came from. A limit that is given replaces
    the old one, and counts from the first start.
    """
    given = {"maxiter": maxiter, "maxfun": maxfun}
    limits = _checked(state)._limits._replace(**{k: count(k, v) for k, v in given.items() if v is not None})
    program, objective = _traced(fun, args, state._setup, state._trial)
    return program.jit(_resume)(objective, state, limits)


def result(state: State) -> Result:
    """The result of a solve as far as it has come."""
    return result_of(_checked(state))


class _Beginning(Record):
    """The checked arguments of a solve. The state is built from them inside the compiled program."""

    setup: Setup = static()
    x0: list[Array]
    limits: Limits

    @staticmethod
    def checked(x0: PyTree, method: str | Method, has_aux: bool, value_and_grad: bool, **limits: Any) -> "_Beginning":
        space = Space.of(x0)
        method = resolve(method, space)
        setup = Setup(space, method, method._stepper(space), bool(has_aux), bool(value_and_grad))
        return _Beginning(setup, space.skeleton.extract(x0), Limits.checked(space.dtype, **limits))


class _Objective(Record):
    traced: Hoisted
    aux_shapes: Any = static()

    def __call__(self, x: Vector) -> Any:
        return problem.point(x, *self.traced(x))

    def prepare(self, state: State) -> State:
        leaves, structure = self.aux_shapes
        return driver.with_room_for(state, structure.unflatten(leaves))


def _traced(fun: Any, args: Any, setup: Setup, x: Vector) -> tuple[Program, _Objective]:
    adapter = problem.Objective(setup.space, setup.has_aux, setup.value_and_grad)
    program, traced, (_, _, aux) = hoist(adapter, fun, args, x)
    leaves, structure = jax.tree.flatten(aux)
    return program, _Objective(traced, (tuple(leaves), structure))


def _checked(state: Any) -> State:
    if not isinstance(state, State):
        hint = "pass `result.state`" if isinstance(state, Result) else "make one with jaxqn.init"
        raise TypeError(f"`state` must be a jaxqn.State, not {type(state).__name__}: {hint}.")
    return state


def _packed(begin: _Beginning) -> Vector:
    return begin.setup.space.pack(begin.x0)


def _fresh(begin: _Beginning) -> State:
    begin = lax.stop_gradient(begin)
    return driver.start(begin.setup, _packed(begin), begin.limits)


_start = jax.jit(_fresh)


@jax.jit
def _ask(state: State) -> list[Array]:
    return state._setup.space.unpack(driver.ask(state))


@jax.jit
def _tell(state: State, f: Array, jac: list[Array], aux: PyTree) -> State:
    space = state._setup.space
    trial = lax.stop_gradient(problem.point(state._trial, f, space.pack(space.conjugate(jac)), aux))
    return driver.tell(driver.with_room_for(state, aux), trial)


def _minimize(objective: _Objective, begin: _Beginning) -> Result:
    return result_of(driver.run(objective, objective.prepare(_fresh(begin))))


def _step(objective: _Objective, state: State) -> State:
    objective, state = lax.stop_gradient((objective, state))
    return driver.run(objective, objective.prepare(state), one_step=True)


def _resume(objective: _Objective, state: State, limits: Limits) -> Result:
    return result_of(driver.run(objective, objective.prepare(driver.reopen(state, limits))))
