"""What a solve returns, its state as users hold it, and both in words."""

import collections
import numbers
import textwrap
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.pytrees import PyTree, Record, is_array, is_traced
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import where
from jaxqn._checks import transferring
from jaxqn._driver.state import SolverState
from jaxqn._driver.watching import Trace, in_order
from jaxqn._implicit.rule import Condition, Solution
from jaxqn._jax.control import over_leading
from jaxqn._problems.constraints import VIOLATION_TOLERANCE
from jaxqn._results.covariance import rank_of
from jaxqn._status import Status
from jaxqn._stopping.probes import COARSEST, GRADIENT_TOLERANCE
from jaxqn._stopping.rules import PATIENCE, SecondOrderState
from jaxqn.curvature._matrix import Matrix, wrap


class Outcome:
    """What a state and a result both tell."""

    _state: SolverState

    @property
    def status(self) -> Array:
        """Why the solve stopped, as a `Status` code; `RUNNING` until it has."""
        return self._state.status

    @property
    def nit(self) -> Array:
        """The number of accepted steps."""
        return self._state.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations, each of the value and the gradient together."""
        return self._state.nfev

    @property
    def hess_inv(self) -> Matrix:
        """The solver's model of the inverse Hessian, or for a root of the inverse Jacobian. See also `covariance`."""
        return wrap(self._state.hess_inv)


class State(Outcome, Record):
    """An immutable pytree of arrays. Its layout is private; it carries no derivative."""

    _state: SolverState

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

    def __repr__(self) -> str:
        method = self._state.solver.options
        return f"State(method={method}, status={self.status}, nit={self.nit}, nfev={self.nfev})"


def solver_state(state: object) -> SolverState:
    if not isinstance(state, State):
        hint = "pass `result.state`" if hasattr(state, "state") else "make one with jaxqn.init"
        raise TypeError(f"`state` must be a jaxqn.State, not {type(state).__name__}: {hint}.")
    return state._state  # noqa: SLF001


class Result(Outcome, Record):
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

    # It comes first, so that the arrays of a donated state go to the new state. If two of them go to outputs that are
    # equal, such as `x` and the state's x, XLA on a GPU gives one of those its old value.
    state: State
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

    @property
    def _state(self) -> SolverState:  # type: ignore[override]
        return solver_state(self.state)

    @property
    def x(self) -> PyTree:
        """The last iterate; but if a solve with constraints fails, the best feasible point that it met, if any."""
        problem = self._state.problem
        return problem.space.skeleton.fill(self._x, problem.aside)

    @property
    def active(self) -> PyTree:
        """With `bounds`: −1 where an entry of `x` is on its lower bound, +1 on its upper, else 0."""
        skeleton = self._state.problem.space.skeleton
        return None if self._active is None else skeleton.fill(self._active, with_fixed=False)

    @property
    def rank(self) -> Array | None:
        """That of the Jacobian at `x`, on the entries that are not held. None unless the solve formed a dense one."""
        return rank_of(self._state) if _has_rank(self._state) else None

    @property
    def trace(self) -> Trace | None:
        """With `trace=N`, the last N iterations. Else None."""
        ring = self._state.trace
        return None if ring is None else in_order(ring, self.nit)

    @property
    def message(self) -> str:
        """Why the solve stopped and what to try; for a batch, the lanes by status. Not under `jit`."""
        return message_of(self._state)

    @transferring
    def __getitem__(self, index: Any) -> "Result":
        """Of a batch, such as `vmap` or `multistart` gives: one result, or several."""
        if isinstance(index, str) or not np.ndim(self.success):
            raise TypeError("Only a batch of results has items. Read a result by attribute, such as `result.x`.")
        if isinstance(index, numbers.Integral) and not -len(self.success) <= int(index) < len(self.success):
            raise IndexError(f"The batch has {len(self.success)} results, and none at {index}.")
        return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if isinstance(index, Array) else leaf)[index], self)

    @transferring
    def best(self) -> "Result":
        """Of a batch, along its last axis: the success with the least f, or else the least failure."""
        return over_leading(_best, self.success.ndim - 1)(self) if self.success.ndim else self

    def __repr__(self) -> str:
        return summary(self._state, success=self.success, fun=self.fun, x=self.x, jac=self.jac)


def ranking(batch: Result, xp: Any) -> Any:
    """Its places, best first. Among failures, those that meet the constraints come first."""
    f = solver_state(batch.state).point.f if batch.jac is None else batch.fun
    violation = xp.zeros_like(f) if batch.violation is None else batch.violation
    violation = xp.where(batch.success | (violation <= VIOLATION_TOLERANCE), 0, violation)
    return xp.lexsort((xp.where(xp.isfinite(f), f, np.inf), violation, ~batch.success))


_best = jax.jit(lambda batch: batch[ranking(batch, jnp)[0]])


def result_of(state: SolverState, solution: Solution | None = None) -> Result:
    """With the derivatives that `solution` carries, or none."""
    point, problem, box, solution = state.point, state.problem, state.problem.box, solution or Solution.of(state)
    (fun, equality, inequality), at, first = problem.returned, point.constraints, problem.counts[0]

    def shaped(space: Space | None, flat: Any) -> PyTree:
        return space and over_leading(lambda flat: space.tree(space.unflatten(flat)), point.f.ndim)(flat)

    active = lam = mu = violation = None
    if "bounds" in problem.arguments:
        sides = box._replace(l1=None).sides(solution.x, point.g if at is None else at.active.gradient)
        active = problem.space.pieces(sides if box.fixed is None else where(box.fixed.equals(0), sides, 0))
        violation = jnp.zeros_like(point.f)
    if (both := solution.multipliers) is not None:
        lam, mu = shaped(equality, both[..., :first]), shaped(inequality, 0 - both[..., first:])
        violation = state.answer.constraints.violation
    x, jac = problem.space.unpack(solution.x), problem.jac(solution.g)
    more = lam, mu, violation, None if problem.is_root else shaped(fun, solution.residuals)
    return Result(State(state), x, active, solution.value, jac, solution.aux, state.success, *more)


# A message names so many of the violated constraints, of the residuals that are not finite, and of a batch's minima.
MOST_VIOLATED, MOST_NOT_FINITE, MOST_MINIMA = 3, 5, 8
IN_FLOAT64 = 'use float64, in 64-bit mode: jax.config.update("jax_enable_x64", True).'


@transferring
def message_of(state: SolverState) -> str:
    if not _is_concrete(state.status):
        return "The message is not known while tracing. Read `status`, or return the result from the jit."
    if (codes := np.asarray(state.status)).ndim:
        counts = collections.Counter(codes.ravel().tolist()).most_common()
        return f"{codes.size} lanes: " + ", ".join(f"{count} {Status(code).name}" for code, count in counts) + "."
    status, form = Status(int(codes)), state.problem.form
    text = f"{status.name}: {_cause(state, status, f'The {_distance(state)}.')}"
    if form.kind == "least-squares" and not form.has_jacobian:
        text += " No Jacobian was formed: the sum was minimised by a method of `minimize`."
    if state.success and _has_rank(state) and (rank := rank_of(state)) != (free := np.sum(Condition(state).is_free)):
        text += (
            f" The Jacobian has rank {rank} for {free} free entries, so x is not determined. Parameters are redundant, "
            "or had no effect even at the start; then start nearer to the answer."
        )
    return text


def summary(state: SolverState, **fields: PyTree) -> str:
    rows = {"message": textwrap.fill(message_of(state), 100)}
    if _is_concrete(success := fields["success"]) and np.ndim(success) and np.any(success):
        rows["roots" if state.problem.is_root else "minima"] = _distinct(state, np.ravel(success))
    for name, field in (fields | {"nit": state.nit, "nfev": state.nfev}).items():
        value = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_concrete(leaf) else leaf, field)
        with np.printoptions(threshold=12, edgeitems=3):
            rows[name] = textwrap.shorten(str(value), 400) if len(str(value)) > 400 else str(value)
    rows["method"] = str(state.solver.options)
    return "\n".join(f"{name:>8}: " + text.replace("\n", "\n" + " " * 10) for name, text in rows.items())


def _has_rank(state: SolverState) -> bool:
    return state.problem.form.has_jacobian and not state.problem.is_sparse


def _distinct(state: SolverState, success: np.ndarray) -> str:
    """The successes, by f. Two are one if x agrees to 0.3% and f to four digits, or nearly so beside the starts."""
    blocks, f, (heights, sizes) = jax.device_get((state.point.x.blocks, state.point.f, state.scales))
    left, f = np.flatnonzero(success)[np.argsort(f.ravel()[success], kind="stable")], f.ravel()
    x, lines = np.hstack([block.reshape(f.size, -1) for block in blocks]), list[str]()
    height, size = (np.median(each.ravel()[success]) for each in (heights, sizes))
    while left.size and len(lines) < MOST_MINIMA:
        place, first = [int(i) for i in np.unravel_index(left[0], sizes.shape)], x[left[0]]
        is_same = np.isclose(x[left], first, 3e-3, 1e-4 * max(size, np.abs(first).max())).all(axis=1)
        is_same &= np.isclose(f[left], f[left[0]], 1e-4, 1e-6 * height) | state.problem.is_root
        lines.append(f"f = {f[left[0]]:.7g} from {is_same.sum()} of {f.size}, first at {place}")
        left = left[~is_same]
    return "\n".join(lines + [f"and higher ones from {left.size}"] * bool(left.size))


def _is_concrete(value: object) -> bool:
    return is_array(value) and not is_traced(value)


def _distance(state: SolverState) -> str:
    """From a solution, with what was asked for."""
    problem, point, gtol, at = state.problem, state.point, state.limits.gtol, state.answer.constraints
    if problem.is_root:
        most = problem.space.eps ** (2 / 3)
        asked = f"its backward error is {state.rule.error:.3g}; the default rule asks for {most:.3g}"
        return f"largest entry of F is {point.g_norm:.3g} ({asked if gtol is None else f'tol = {gtol:.3g}'})"
    asked = "does not test it" if problem.form.has_jacobian else f"asks for {GRADIENT_TOLERANCE:g}"
    asked = f"the default rule {asked}" if gtol is None else f"gtol = {gtol:.3g}"
    kind = ("sub" if problem.box.l1 else "projected " * problem.box.is_given) + "Lagrangian " * bool(at)
    allowed = "" if problem.ctol is None else f" (ctol = {problem.ctol:.3g})"
    violation = f"violation is {at.violation:.3g}{allowed}, and the " if at else ""
    return f"{violation}largest {kind}gradient entry is {point.reduced.g_norm:.3g} ({asked})"


def _cause(state: SolverState, status: Status, distance: str) -> str:
    problem, point, limits = state.problem, state.point, state.limits
    go_on, notes = f"{distance} Go on with jaxqn.resume(fun, result.state, args", _notes(state, status)
    # What the check of success has found, if there was one.
    decrease = float(state.rule.check.decrease) if isinstance(state.rule, SecondOrderState) else np.inf
    left = f"by the measured curvature, f can fall by {decrease:.2g} more" if np.isfinite(decrease) else ""
    match status:
        case Status.RUNNING:
            return "the solve has not ended."
        case Status.CONVERGED if not limits.gtol and left:
            return f"{left}. {distance}{notes}"
        case Status.CONVERGED if not limits.gtol and problem.form.has_jacobian and not problem.is_root:
            return f"a full step would change neither f nor x. {distance}"
        case Status.PRECISION_LIMIT:
            lost = "F" if problem.is_root else f"{left}, which" if left else "any decrease"
            name = "tol" if problem.is_root else "gtol"
            advice = f" To meet {name}, raise it or rescale `fun`." * bool(limits.gtol)
            advice += f" For more digits {IN_FLOAT64}" * bool(problem.space.eps > np.finfo(np.float64).eps)
            return f"{lost} is lost in rounding. {distance}{notes}{advice}"
        case Status.SMALL_DECREASE:
            return f"the last relative decrease of f was at most ftol = {limits.ftol:.3g}. {distance}"
        case Status.MAXITER | Status.MAXFUN:
            name = status.name.lower()
            return f"reached {name} = {getattr(limits, name)}. {go_on}, {name}=...)."
        case Status.NONFINITE_START:
            return _not_finite(state)
        case Status.NO_PROGRESS:
            return _no_progress(state, distance) + notes
        case Status.UNBOUNDED:
            return (
                f"f has fallen to {point.f:.3g} at |x| = {point.x.max_norm():.3g}, with no minimum in sight. "
                "Check the sign of f, or add a penalty or bounds for the entries that ran off."
            )
        case Status.INVALID_BOUNDS:
            return (
                "a lower bound is above its upper one, or NaN; or an entry is `fixed` outside its bounds; or an `l1` "
                "weight is negative. Nothing was evaluated."
            )
        case Status.INFEASIBLE:
            return (
                f"no step nearby lowers the violation, most of all of {_most_violated(state)}. {distance} The "
                "constraints and bounds may contradict each other; if they do not, start nearer to meeting them."
            )
        case Status.WRONG_SPARSITY:
            return (
                "the Jacobian has an entry that the pattern lacks; a `where` or a `max` can hide one from detection. "
                "Pass a `jac_sparsity` that has it, or solve outside `jit`, where the pattern is mended."
            )
        case Status.STOPPED:
            return f"the callback asked for a stop. {go_on})."
        case Status.ILL_CONDITIONED:
            return (
                "some variables have so nearly the same effect that rounding hides the slope between them, and f may "
                f"be well above its minimum. {distance} Centre the columns of the data, or {IN_FLOAT64}"
            )
    return f"t{distance[1:]}"


def _no_progress(state: SolverState, distance: str) -> str:
    is_root, has_jacobian = state.problem.is_root, state.problem.form.has_jacobian
    if is_root and has_jacobian:
        return (
            f"‖F‖ has come to rest, as in a local minimum. {distance} There may be no root; if there is, "
            'start elsewhere, or try method="broyden", which may go uphill.'
        )
    if is_root:
        return (
            f"‖F‖ has not fallen by 1% in {PATIENCE} evaluations. At the best point t{distance[1:]} There may be no "
            'root; if there is, start nearer to it, or try method="lm", which uses the Jacobian.'
        )
    if has_jacobian and (lost := np.asarray(state.stepper.lost)).any():
        places = np.flatnonzero(lost >= 0.1 * lost.max())
        names = ", ".join(f"x{state.problem.space.name_of(int(place))}" for place in places[:MOST_NOT_FINITE])
        is_apart = lost.max() < 0.9 and places.size > 1
        fate = "have run apart, or come to do the same, so that their effects cancel" if is_apart else "lost all effect"
        return f"{names} {fate} since the start. f is on a plateau. {distance} Start nearer to the answer."
    if has_jacobian:
        return (
            f"the residuals do not fall as their Jacobian predicts. {distance} Check that they are smooth and free of "
            "noise here, and state their domain as `bounds`; or start nearer to the answer."
        ) + f" If the Jacobian is ill-conditioned, {IN_FLOAT64}" * (state.point.f.dtype == np.float32)
    check = state.rule.check if isinstance(state.rule, SecondOrderState) else None
    if check and check.flat and not check.doubtful and check.decrease <= COARSEST * abs(state.point.f):
        return (
            f"x is on a plateau, where f does not show which way a minimum lies. {distance} Start nearer to the answer."
        )
    return (
        f"f does not fall as its gradient predicts: it is not smooth, or x is at the edge of its domain. {distance} "
        "Smooth any kink, as from abs or max, or use `l1` or `bounds` for it. Check that the gradient is right "
        "(jax.test_util.check_grads), and that f is free of noise here."
    )


def _notes(state: SolverState, status: Status) -> str:
    """On flat directions and noise."""
    if not isinstance(state.rule, SecondOrderState):
        return ""
    check, eps, f, notes = state.rule.check, state.problem.space.eps, abs(float(state.point.f)), ""
    if check.flat:
        notes = f" f is flat in {int(check.flat)} direction{'s' * bool(check.flat > 1)}, as on a plateau or "
        notes += "with redundant parameters, so x is not determined there."
    # A decrease that could not be had shows noise too; but one that is like f only shows that f has reached 0.
    is_lost = status == Status.PRECISION_LIMIT and check.decrease < COARSEST * f
    if (noise := max(float(check.noise), float(check.decrease) if is_lost else 0)) > max(10 * eps * f, eps**2):
        notes += (
            f" f has noise of about {noise:.1g}. It may come from terms that cancel, an inner solver's tolerance, "
            'or on an accelerator from products without jax.default_matmul_precision("highest").'
        )
    return notes


def _not_finite(state: SolverState) -> str:
    problem, point = state.problem, state.point
    if problem.f_scale is not None and (places := np.flatnonzero(~np.isfinite(point.fit.r))).size:
        values = problem.returned.fun
        names = ", ".join(f"residuals{values.name_of(int(place))}" for place in places[:MOST_NOT_FINITE])
        more = f" and {places.size - MOST_NOT_FINITE} more" * (places.size > MOST_NOT_FINITE)
        return (
            f"{places.size} of {values.size} residuals are not finite at x0: {names}{more}. If data are "
            "missing, fill them with any number and multiply their residuals by 0. Else start inside the domain."
        )
    culprit = "x, a gradient or a constraint is not finite" if jnp.isfinite(point.f) else f"f is {float(point.f)}"
    culprit = "F or x is not finite" if problem.is_root else culprit
    return f"{culprit} at x0. Start inside the domain of `fun`, and check the data for NaN."


def _most_violated(state: SolverState) -> str:
    violations, (_, equality, inequality) = np.asarray(state.answer.constraints.violations), state.problem.returned
    places = [int(i) for i in np.argsort(-violations)[:MOST_VIOLATED] if violations[i] > 1e-3 * violations.max()]
    t = state.problem.counts[0]
    names = (f"equality{equality.name_of(i)}" if i < t else f"inequality{inequality.name_of(i - t)}" for i in places)
    return ", ".join(f"{name} by {violations[i]:.3g}" for name, i in zip(names, places, strict=True))
