"""A solve piece by piece: by steps, or by asking for points and telling their values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.pytrees import Function, PyTree
from jaxqn._algebra.vectors import Rows
from jaxqn._api.minimize import checked_arguments
from jaxqn._api.solve import checked_problem, solve, started, stepped, trace_functions
from jaxqn._checks import count, transferring
from jaxqn._driver import loop
from jaxqn._driver.state import Implicit, SolverState
from jaxqn._jax.control import select
from jaxqn._problems.problem import ConstraintPair, Evaluation, Form, objective_value
from jaxqn._results.result import Result, State, result_of, solver_state
from jaxqn._status import Limits
from jaxqn._steps.protocol import Method


@transferring
def init(
    x0: PyTree,
    *,
    method: str | Method = "auto",
    bounds: Any = None,
    l1: Any = None,
    fixed: Any = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    ctol: ArrayLike | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    max_step: ArrayLike | None = None,
    has_aux: bool = False,
    value_and_grad: bool = False,
    autodiff: str = "reverse",
    hess_inv0: Any = None,
    trace: int | None = None,
    derivative: Implicit | None = None,
    aux_like: PyTree = None,
    equality_like: PyTree = None,
    inequality_like: PyTree = None,
) -> State:
    """The state of a minimisation that has evaluated nothing. Most arguments are those of `minimize`.

    Args:
        aux_like: A pytree with the shapes and dtypes of `aux`. A state otherwise gains its place for
            `aux` at the first evaluation, which a carry of `lax.scan` may not.
        equality_like: For a problem with equalities, a pytree with the shapes and dtypes of their
            value. A state holds no function, so `step` and `resume` take `equality` itself.
        inequality_like: The same for `inequality`.
    """
    form = Form("minimisation", bool(has_aux), bool(value_and_grad), autodiff)
    likes = ConstraintPair(equality_like, inequality_like)
    problem, arrays = checked_problem(form, x0, bounds, fixed, l1, likes.given)
    limits = Limits.checked(problem.space.dtype, gtol, ftol, max_step, maxiter, maxfun)
    problem = problem.returning(None, *likes)
    given = checked_arguments(problem, arrays, limits, ctol, method, hess_inv0, trace, derivative)
    return State(loop.with_room_for(_start(given), aux_like))


@transferring
def ask(state: State) -> PyTree:
    """The point at which the solver wants the objective next."""
    own = _one_lane(state)
    return own.problem.space.skeleton.fill(_ask(own), own.problem.aside)


@transferring
def tell(
    state: State,
    value: Any,
    gradient: PyTree,
    aux: PyTree = None,
    *,
    equality: tuple[Array, PyTree] | None = None,
    inequality: tuple[Array, PyTree] | None = None,
) -> State:
    """Give the solver the value and gradient at `ask(state)`, computed by any means.

    A finished state is returned unchanged. With `has_aux`, `value` may be `(f, aux)`.

    Args:
        equality: For a problem with t equalities: their values as a flat array, and their Jacobian,
            which is shaped like x behind a leading axis of length t.
        inequality: The same for the inequalities.
    """
    constraints = ConstraintPair(equality, inequality)
    own = going_on(state, constraints)
    if own.problem.form.kind != "minimisation":
        raise TypeError("`tell` takes the state of a minimisation. Go on with a root or a fit by `step` or `resume`.")
    if own.problem.pattern is not None:
        raise TypeError("`tell` takes dense Jacobians. With `jac_sparsity`, go on by `step` or `resume`.")
    if own.problem.form.has_aux and isinstance(value, tuple):
        value, aux = value
    jac = own.problem.space.arrays(gradient, "The gradient")
    return State(_tell(own, objective_value(value), jac, aux, constraints))


@transferring
def step(
    fun: Function,
    state: State,
    args: Any = (),
    *,
    equality: Function | None = None,
    inequality: Function | None = None,
) -> State:
    """Go on to the next accepted iterate. A finished state is returned unchanged."""
    constraints = ConstraintPair(equality, inequality)
    own = going_on(state, constraints)
    program, traced, _ = trace_functions(own, fun, constraints, args)
    return State(program.jit(stepped)(traced, own))


@transferring
def resume(
    fun: Function,
    state: State,
    args: Any = (),
    *,
    equality: Function | None = None,
    inequality: Function | None = None,
    maxiter: ArrayLike | None = None,
    maxfun: ArrayLike | None = None,
    callback: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Go on to the end, with the iterates that an unbroken solve would have had.

    `fun`, `args` and the constraints must be the problem that the state came from. A limit that is given
    replaces the old one, and counts from the first start. `callback` and `progress` are those of
    `minimize`; a state remembers neither.
    """
    constraints = ConstraintPair(equality, inequality)
    own, given = going_on(state, constraints), {"maxiter": maxiter, "maxfun": maxfun}
    limits = own.limits._replace(**{name: count(name, n) for name, n in given.items() if n is not None})
    return solve(own._replace(limits=limits), fun, constraints, args, callback, progress)


@transferring
def result(state: State) -> Result:
    """The result of a solve as far as it has come. Like the state, it carries no derivative."""
    return result_of(solver_state(state))


def _one_lane(state: State) -> SolverState:
    own = solver_state(state)
    if batch := jnp.shape(own.status):
        raise ValueError(f"`state` is a batch of shape {batch}. Call this function under jax.vmap, over the state.")
    return own


def going_on(state: State, constraints: ConstraintPair) -> SolverState:
    own = _one_lane(state)
    for name in constraints._fields:
        plural, has_them = name.replace("ty", "ties"), name in own.problem.arguments
        if name in constraints.given and not has_them:
            raise ValueError(f"`{name}` was given for a state without {plural}. Make it with init({name}_like=...).")
        if name not in constraints.given and has_them:
            raise ValueError(f"This state has {plural}, and holds no function: pass `{name}` again.")
    return own


_start = jax.jit(started)


@jax.jit
def _ask(state: SolverState) -> list[Array]:
    """For a finished state it is x, which is safe to evaluate."""
    return state.problem.space.unpack(select(state.is_running, state.trial, state.point.x))


@jax.jit
def _tell(state: SolverState, f: Array, jac: list[Array], aux: PyTree, constraints: ConstraintPair) -> SolverState:
    space, c, A = state.problem.space, {}, None
    rows = jax.vmap(lambda row: space.pack(space.conjugate(space.arrays(row, "A row of the Jacobian"))))
    for name in constraints.given:
        (values, jacobian), t = getattr(constraints, name), getattr(state.problem.returned, name).size
        if jnp.size(values) != t or any(jnp.shape(leaf)[:1] != (t,) for leaf in jax.tree.leaves(jacobian)):
            raise ValueError(f"`{name}` must be {t} values, and a Jacobian with a leading axis of that length.")
        c[name], own = jnp.ravel(values), Rows(rows(jacobian).blocks)
        A = own if A is None else A.above(own)
    evaluation = Evaluation(f, space.pack(space.conjugate(jac)), aux, ConstraintPair(**c), A)
    return loop.tell(loop.with_room_for(state, aux), lax.stop_gradient(evaluation))
