"""The pure layer: a solve piece by piece."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.pytrees import PyTree
from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._api import eager, programs
from jaxqn._api.arguments import Arguments
from jaxqn._api.assemble import minimiser
from jaxqn._api.minimize import checked_arguments, minimisation
from jaxqn._api.tracing import trace_callback, trace_problem
from jaxqn._api.variables import checked_variables
from jaxqn._checks import count
from jaxqn._driver import loop
from jaxqn._driver.state import Implicit, SolverState
from jaxqn._problems.evaluation import NO_CONSTRAINTS, ConstraintPair, Evaluation, Objective, objective_value
from jaxqn._results.result import Result, State, result_as_it_stands, solver_state
from jaxqn._steps.protocol import Method
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Criterion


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
    variables, likes = checked_variables(x0, bounds, fixed, l1), ConstraintPair(equality_like, inequality_like)
    problem = minimisation(variables, likes.given, ctol, has_aux, value_and_grad, autodiff)
    limits = Limits.checked(problem.space.dtype, gtol, ftol, max_step, maxiter, maxfun)
    arguments = checked_arguments(problem, variables.x0, limits, method, hess_inv0, trace, derivative)
    return State(loop.with_room_for(_start(arguments.with_shapes(None, likes)), aux_like))


def init_for_adapter(
    x0: PyTree,
    method: object,
    limits: Limits,
    *,
    bounds: Any = None,
    likes: ConstraintPair = NO_CONSTRAINTS,
    criterion: Criterion | None = None,
    max_trials: int | None = None,
) -> State:
    """`init`, with what the SciPy adapters need: their own criterion, and a limit on the trials of a search."""
    variables = checked_variables(x0, bounds)
    problem = minimisation(variables, likes.given)
    solver = minimiser(problem, method, None, None, False, criterion, max_trials)
    arguments = Arguments(solver, variables.x0, limits, problem)
    return State(_start(arguments.with_shapes(None, likes)))


def ask(state: State) -> PyTree:
    """The point at which the solver wants the objective next."""
    own = _one_lane(state)
    return own.problem.space.skeleton.fill(_ask(own), own.problem.aside)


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
    objective = own.problem.evaluator
    if not isinstance(objective, Objective):
        raise TypeError("`tell` takes the state of a minimisation. Go on with a root or a fit by `step` or `resume`.")
    if objective.has_aux and isinstance(value, tuple):
        value, aux = value
    return State(_tell(own, objective_value(value), objective.space.arrays(gradient, "The gradient"), aux, constraints))


def step(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
) -> State:
    """Go on to the next accepted iterate. A finished state is returned unchanged."""
    constraints = ConstraintPair(equality, inequality)
    own = going_on(state, constraints)
    program, traced, _ = trace_problem(own.problem, fun, constraints, args, own.trial, None, own)
    return State(program.jit(programs.step)(traced, own))


def resume(
    fun: Callable[..., Any],
    state: State,
    args: Any = (),
    *,
    equality: Callable[..., Any] | None = None,
    inequality: Callable[..., Any] | None = None,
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
    program, traced, shapes = trace_problem(own.problem, fun, constraints, args, own.trial, callback, own)
    monitor = trace_callback(own.problem, traced, shapes, callback, progress)
    if eager.owns_the_run(traced, monitor, own, limits):
        return eager.solve(program, traced, monitor, loop.reopen, own, limits)
    return program.jit(programs.resume)(traced, monitor, own, limits)


def result(state: State) -> Result:
    """The result of a solve as far as it has come. Like the state, it carries no derivative."""
    return result_as_it_stands(solver_state(state))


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


_start = jax.jit(programs.start)


@jax.jit
def _ask(state: SolverState) -> list[Array]:
    return state.problem.space.unpack(loop.ask(state))


@jax.jit
def _tell(state: SolverState, f: Array, jac: list[Array], aux: PyTree, constraints: ConstraintPair) -> SolverState:
    evaluation = evaluation_of(state, f, jac, aux, constraints)
    return loop.tell(loop.with_room_for(state, aux), lax.stop_gradient(evaluation))


def evaluation_of(
    state: SolverState, f: Array, jac: list[Array], aux: PyTree, constraints: ConstraintPair
) -> Evaluation:
    space = state.problem.space
    evaluation = Evaluation(f, space.pack(space.conjugate(jac)), aux)
    if constraints.given:
        rows = jax.vmap(lambda row: space.pack(space.conjugate(space.arrays(row, "A row of the Jacobian"))))
        c, A = {}, []
        for name in constraints.given:
            values, jacobian = getattr(constraints, name)
            c[name], t = jnp.ravel(values), getattr(state.problem.constraints.values, name).size
            if c[name].size != t or any(jnp.shape(leaf)[:1] != (t,) for leaf in jax.tree.leaves(jacobian)):
                raise ValueError(f"`{name}` must be {t} values, and a Jacobian with a leading axis of that length.")
            A.append(Rows(rows(jacobian).blocks))
        evaluation = evaluation._replace(c=ConstraintPair(**c), A=Vector(Rows.stacked(*A).blocks))
    return evaluation
