"""SciPy's `bounds` and `constraints`, in each of their forms."""

import dataclasses
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from jaxqn._api.bounds import sides_of_pairs
from jaxqn.scipy._differences import Box, Differences, checked_step
from jaxqn.scipy._functions import Function

NO_INEQUALITIES = "jaxqn.scipy.method takes no inequality `constraints`: use `bounds`, or SLSQP or trust-constr."


def parse_bounds(bounds: Any, n: int) -> Box:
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
class Equality:
    """fun(x) = target. `jac` is a function, a constant matrix, or the differences that stand in for it."""

    fun: Function
    target: np.ndarray
    jac: Function | np.ndarray | Differences

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        value = self.fun(x).ravel()
        if self.target.size not in (1, value.size):
            raise ValueError(f"{self.fun.name} returns {value.size} values, but `lb` has {self.target.size}.")
        if isinstance(self.jac, Differences):
            jacobian = self.jac.jacobian(self.fun, x, value)
        else:
            jacobian = np.atleast_2d(self.jac(x) if callable(self.jac) else self.jac)
        if jacobian.shape != (value.size, x.size):
            raise ValueError(f"The Jacobian of {self.fun.name} has shape {jacobian.shape}, not {(value.size, x.size)}.")
        return value - self.target, jacobian


def parse_constraints(constraints: Any, differences: Differences) -> list[Equality]:
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    return [_equality(f"`constraints`[{i}]", one, differences) for i, one in enumerate(constraints)]


def stacked(equalities: list[Equality], x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and the Jacobian of them all, as `jaxqn.tell` takes them."""
    if not equalities:
        return None
    values, jacobians = zip(*(equality(x) for equality in equalities), strict=True)
    return np.concatenate(values, dtype=float), np.concatenate(jacobians, dtype=float)


def _equality(name: str, given: Any, differences: Differences) -> Equality:
    n, args = differences.free.size, ()
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind == "ineq":
            raise ValueError(f"{name} has type 'ineq'. {NO_INEQUALITIES}")
        if kind != "eq" or "fun" not in given or given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(f"{name} must have 'type': 'eq' and 'fun', and may have 'jac' and 'args'; not {given}.")
        fun, jac, target, args = given["fun"], given.get("jac"), np.zeros(1), given.get("args", ())
        args = tuple(args) if isinstance(args, tuple | list) else (args,)
    elif isinstance(given, LinearConstraint):
        A = np.asarray(given.A.toarray() if scipy.sparse.issparse(given.A) else given.A, float)
        if A.shape[1] != n:
            raise ValueError(f"The matrix of {name} has {A.shape[1]} columns, where x0 has {n} entries.")
        return Equality(Function(name, A.dot), _target(name, given), A)
    elif isinstance(given, NonlinearConstraint):
        fun, jac, target = given.fun, given.jac, _target(name, given)
        # SciPy fills in a strategy where none is given, and the solver's own model does that job.
        if not isinstance(given.hess, HessianUpdateStrategy | None):
            raise ValueError(f"jaxqn.scipy.method cannot use the `hess` of {name}. Leave it out, or use trust-constr.")
        if given.finite_diff_rel_step is not None:
            step = checked_step("finite_diff_rel_step", given.finite_diff_rel_step, n)
            differences = dataclasses.replace(differences, absolute=None, relative=step)
    else:
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}.")

    label = f"The `jac` of {name}"
    if callable(jac):
        return Equality(Function(name, fun, args), target, Function(label, jac, args))
    return Equality(Function(name, fun, args), target, differences.as_scheme(label, jac))


def _target(name: str, given: LinearConstraint | NonlinearConstraint) -> np.ndarray:
    lower, upper = np.broadcast_arrays(np.asarray(given.lb, float), np.asarray(given.ub, float))
    if not np.all((lower == upper) & np.isfinite(lower)):
        raise ValueError(f"{name} must have finite lb == ub. {NO_INEQUALITIES}")
    return lower.ravel()
