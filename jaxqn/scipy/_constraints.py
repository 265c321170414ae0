"""SciPy's `bounds` and `constraints`, in each of their forms."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from jaxqn._api.variables import sides_of_pairs
from jaxqn._problems.evaluation import ConstraintPair
from jaxqn.scipy._functions import Differences, Function, Sides, checked_step


def parse_bounds(bounds: Any, n: int) -> Sides:
    """The lower and upper bound of each variable, infinite where there is none."""
    sides: tuple[Any, ...]
    try:
        if isinstance(bounds, Bounds):
            sides = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            sides = tuple([np.asarray(end).item() for end in side] for side in sides_of_pairs(pairs))
        lower, upper = (np.broadcast_to(np.asarray(side, float), n) for side in sides)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`bounds` must be a scipy.optimize.Bounds, or a (min, max) pair for each of the {n} variables."
        ) from error
    return lower, upper


@dataclasses.dataclass
class Constraint:
    """lower ≤ fun(x) ≤ upper. `jac` is a function, a constant matrix, or the differences that stand in for it."""

    fun: Function
    lower: np.ndarray
    upper: np.ndarray
    jac: Function | np.ndarray | Differences

    def __call__(self, x: np.ndarray) -> ConstraintPair:
        """The values and the Jacobian of its equalities; and of its lower sides, and after them its upper ones."""
        value = self.fun(x).ravel()
        if self.lower.size not in (1, value.size):
            raise ValueError(f"{self.fun.name} returns {value.size} values, but `lb` has {self.lower.size}.")
        if isinstance(self.jac, Differences):
            jacobian = self.jac.jacobian(self.fun, x, value)
        else:
            jacobian = np.atleast_2d(self.jac(x) if callable(self.jac) else self.jac)
        if jacobian.shape != (value.size, x.size):
            raise ValueError(f"The Jacobian of {self.fun.name} has shape {jacobian.shape}, not {(value.size, x.size)}.")
        lower, upper = (np.broadcast_to(side, value.shape) for side in (self.lower, self.upper))
        equal = lower == upper
        low, high = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
        slacks = np.concatenate([value[low] - lower[low], upper[high] - value[high]])
        return ConstraintPair(
            (value[equal] - lower[equal], jacobian[equal]), (slacks, np.concatenate([jacobian[low], -jacobian[high]]))
        )


def parse_constraints(constraints: Any, differences: Differences) -> list[Constraint]:
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    return [_constraint(f"`constraints`[{i}]", one, differences) for i, one in enumerate(constraints)]


def stacked(constraints: list[Constraint], x: np.ndarray) -> ConstraintPair:
    """For each kind, the values and the Jacobian of them all, as `jaxqn.tell` takes them; or None."""
    kinds = zip(*(constraint(x) for constraint in constraints), strict=True)
    pairs = (tuple(np.concatenate(part, dtype=float) for part in zip(*kind, strict=True)) for kind in kinds)
    return ConstraintPair(*(pair if pair[0].size else None for pair in pairs))


def _constraint(name: str, given: Any, differences: Differences) -> Constraint:
    n, args = differences.free.size, ()
    if isinstance(given, dict):
        upper = {"eq": 0.0, "ineq": np.inf}.get(str(given.get("type")).lower())
        if upper is None or "fun" not in given or given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} must have 'type': 'eq' or 'ineq', and 'fun', and may have 'jac' and 'args'; not {given}."
            )
        fun, jac, sides, args = given["fun"], given.get("jac"), (np.zeros(1), np.full(1, upper)), given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
    elif isinstance(given, LinearConstraint):
        A = np.asarray(given.A.toarray() if scipy.sparse.issparse(given.A) else given.A, float)
        if A.shape[1] != n:
            raise ValueError(f"The matrix of {name} has {A.shape[1]} columns, where x0 has {n} entries.")
        return Constraint(Function(name, A.dot), *_sides(name, given), A)
    elif isinstance(given, NonlinearConstraint):
        fun, jac, sides = given.fun, given.jac, _sides(name, given)
        # SciPy fills in a strategy where none is given, and the solver's own model does that job.
        if not isinstance(given.hess, HessianUpdateStrategy | None):
            raise ValueError(f"jaxqn.scipy.method cannot use the `hess` of {name}. Leave it out, or use trust-constr.")
        if given.finite_diff_rel_step is not None:
            step = checked_step("finite_diff_rel_step", given.finite_diff_rel_step, n)
            differences = dataclasses.replace(differences, absolute=None, relative=step)
    else:
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}.")

    label = f"The `jac` of {name}"
    jacobian = Function(label, jac, args) if callable(jac) else differences.as_scheme(label, jac)
    return Constraint(Function(name, fun, args), *sides, jacobian)


def _sides(name: str, given: LinearConstraint | NonlinearConstraint) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.broadcast_arrays(np.asarray(given.lb, float), np.asarray(given.ub, float))
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"{name} leaves no room. Each entry needs lb <= ub, without NaN.")
    if np.any(given.keep_feasible & (lower < upper)):
        raise ValueError(
            f"jaxqn.scipy.method cannot keep {name} feasible. Only `bounds` always hold; or use trust-constr."
        )
    return lower.ravel(), upper.ravel()
