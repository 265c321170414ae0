"""What a solve returns, and its state as users hold it."""

from jax import Array

from jaxqn._algebra.pytrees import PyTree, Record
from jaxqn._driver.monitor import Trace, in_order
from jaxqn._driver.state import SolverState
from jaxqn._problems.point import Solution
from jaxqn._results.covariance import rank_of
from jaxqn._results.messages import message_of, summary
from jaxqn.curvature._matrix import Matrix, wrap


class State(Record):
    """An immutable pytree of arrays. Its layout is private; it carries no derivative."""

    _state: SolverState

    @property
    def status(self) -> Array:
        """A `Status` code; `RUNNING` until the solve ends."""
        return self._state.status

    @property
    def nit(self) -> Array:
        """Accepted steps so far."""
        return self._state.nit

    @property
    def nfev(self) -> Array:
        """Evaluations so far, each of the value and the gradient together."""
        return self._state.nfev

    @property
    def x(self) -> PyTree:
        """The last accepted iterate."""
        return self._state.problem.tree(self._state.point.x)

    @property
    def fun(self) -> PyTree:
        """The value at `x`, which is infinite before the first evaluation. For a root, F."""
        return self._state.problem.value(self._state.point.f, self._state.point.g)

    @property
    def jac(self) -> PyTree:
        """The gradient at `x`, as `jax.grad` gives it. None for a root."""
        return self._state.problem.jac(self._state.point.g)

    @property
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian. It is not a covariance."""
        return wrap(self._state.hess_inv)

    def __repr__(self) -> str:
        method = self._state.solver.algorithm.options
        return f"State(method={method}, status={self.status}, nit={self.nit}, nfev={self.nfev})"


def solver_state(state: object) -> SolverState:
    if not isinstance(state, State):
        hint = "pass `result.state`" if hasattr(state, "state") else "make one with jaxqn.init"
        raise TypeError(f"`state` must be a jaxqn.State, not {type(state).__name__}: {hint}.")
    return state._state  # noqa: SLF001


class Result(Record):
    """An immutable pytree, read by attribute. `x`, `fun`, `jac` and `aux` belong to one point.

    Those four, the multipliers and the residuals carry derivatives.

    Attributes:
        fun: The value at `x`; for a root, F.
        jac: The gradient at `x`, as `jax.grad` gives it. None for a root.
        aux: What `fun` returned beside its value, with `has_aux=True`.
        success: Whether `x` is a solution.
        multipliers: With `equality`, the λ of g + Aλ − Cμ = 0 on the free entries, shaped like its value. Else None.
        inequality_multipliers: With `inequality`, that μ ≥ 0, shaped like its value. Else None.
        violation: With constraints, the most that one is violated by. Else None.
        residuals: For `least_squares`, their values at `x`. Else None.
        state: The solver's state, from which `jaxqn.resume` goes on.
    """

    # Only the arrays of what is shaped like x are leaves, so that `jit` can return a model that holds functions.
    _x: list[Array]
    _active: list[Array] | None
    fun: PyTree
    jac: PyTree
    aux: PyTree
    success: Array
    multipliers: PyTree
    inequality_multipliers: PyTree
    violation: Array | None
    residuals: PyTree
    state: State

    @property
    def x(self) -> PyTree:
        """The last accepted iterate, or the best trial of a search that failed. For a root, the best point."""
        problem = solver_state(self.state).problem
        return problem.space.skeleton.fill(self._x, problem.aside)

    @property
    def active(self) -> PyTree:
        """With `bounds`: −1 where an entry of `x` is on its lower bound, +1 on its upper, else 0."""
        skeleton = solver_state(self.state).problem.space.skeleton
        return None if self._active is None else skeleton.fill(self._active, with_fixed=False)

    @property
    def rank(self) -> Array | None:
        """That of the Jacobian at `x`, on the entries that are not held. None if the solve formed no Jacobian."""
        return rank_of(solver_state(self.state))

    @property
    def status(self) -> Array:
        """Why the solve stopped, as a `Status` code."""
        return self.state.status

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""
        return self.state.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations, each of the value and the gradient together."""
        return self.state.nfev

    @property
    def trace(self) -> Trace | None:
        """With `trace=N`, the last N iterations. Else None."""
        ring = solver_state(self.state).trace
        return None if ring is None else in_order(ring, self.nit)

    @property
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian, or for a root of the inverse Jacobian. See also `covariance`."""
        return self.state.hess_inv

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try; for a batch, the lanes by status. Not under `jit`."""
        return message_of(solver_state(self.state))

    def __repr__(self) -> str:
        return summary(solver_state(self.state), success=self.success, fun=self.fun, x=self.x, jac=self.jac)


def result_of(state: SolverState, solution: Solution) -> Result:
    problem = state.problem
    active, multipliers, mu, violation = problem.outputs(state.point, solution)
    x, jac = problem.space.unpack(solution.x), problem.jac(solution.g)
    more = multipliers, mu, violation, problem.residuals(solution)
    return Result(x, active, solution.value, jac, solution.aux, state.success, *more, State(state))


def result_as_it_stands(state: SolverState) -> Result:
    """With no derivative."""
    return result_of(state, state.problem.solution(state.point))
