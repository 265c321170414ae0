"""SciPy's objective, bounds and constraints, called on the host; and finite differences inside a box."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from jaxqn._algebra.pytrees import Frozen
from jaxqn._algebra.vectors import Rows
from jaxqn._checks import real_scalar
from jaxqn._problems.problem import ConstraintPair
from jaxqn._status import Status

Sides = tuple[np.ndarray, np.ndarray]


class Differences(Frozen):
    """By one of SciPy's schemes. An `absolute` step comes before a `relative` one; the default is neither."""

    box: Sides
    mapper: Callable[..., Any]
    absolute: np.ndarray | None = None
    relative: np.ndarray | None = None
    scheme: str = "2-point"
    power: float = 1 / 2  # of ε in the default step; it balances the formula's error against the rounding of f

    @property
    def is_central(self) -> bool:
        return self.scheme == "3-point"

    @property
    def free(self) -> np.ndarray:
        """Which variables have room for a step."""
        return self.box[0] < self.box[1]

    @property
    def cost(self) -> int:
        """The calls that one Jacobian takes."""
        return int(self.free.sum()) * (1 + self.is_central)

    def jacobian(self, fun: Callable[[np.ndarray], np.ndarray], x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """The derivatives of `fun`, which is `value` at x, along a last axis. They are 0 for a fixed variable."""
        free, places = np.flatnonzero(self.free), np.arange(x.size)
        ends = self.ends(x, float(np.finfo(value.dtype).eps))
        points = (np.where(places == j, side, x) for side in ends for j in free)
        values = np.array(list(self.mapper(fun, points)), ends.dtype).reshape(len(ends), free.size, value.size)
        steps = (ends - x)[:, free, None]  # as they were taken, after rounding
        jacobian = np.zeros((x.size, value.size))
        with np.errstate(all="ignore"):
            slopes = ((values - value.ravel()) / steps).real
            # The slope at x of the parabola through three points, on whichever sides they lie.
            a, b = steps[[0, -1]].real
            jacobian[free] = np.where((a == b) | (b == 0), slopes[0], (b * slopes[0] - a * slopes[-1]) / (b - a))
        return jacobian.T.reshape(*value.shape, x.size)

    def _steps(self, x: np.ndarray, eps: float) -> np.ndarray:
        size = np.maximum(1, np.abs(x))
        # A large x may be a scale or only an offset, so the step grows as its root. It keeps a third of x's digits.
        step = default = np.maximum(eps**self.power * np.sqrt(size), eps ** (2 / 3) * size)
        if self.absolute is not None:
            step = self.absolute
        elif self.relative is not None:
            step = self.relative * size
        return np.where(np.abs(x) + step == np.abs(x), default, step)

    def ends(self, x: np.ndarray, eps: float) -> np.ndarray:
        """What each entry of x is moved to: one row, or two for central differences."""
        step = self._steps(x, eps)
        if self.scheme == "cs":  # Im f(x + ih)/h takes no difference, and so loses no digits
            return (x + 1j * step)[None]
        below, above = x - self.box[0], self.box[1] - x
        roomier = np.where(above >= below, 1, -1)
        if self.is_central:
            fits = np.minimum(below, above) >= step
            far = roomier * np.minimum(2 * step, np.maximum(below, above))
            ends = np.where(fits, np.stack([x + step, x - step]), np.stack([x + far, x + far / 2]))
        else:
            # Away from zero, where many an objective's domain ends.
            outward = np.where(x < 0, -1, 1)
            fits = np.where(x < 0, below, above) >= step
            ends = (x + np.where(fits, outward, roomier) * step)[None]
        return np.clip(ends, *self.box)


def checked_step(name: str, step: Any, n: int) -> np.ndarray | None:
    if step is None:
        return None
    step = np.asarray(step, float)
    if step.shape not in ((), (1,), (n,)) or not np.all((step > 0) & np.isfinite(step)):
        raise ValueError(f"`{name}` must be one positive number, or one for each of the {n} variables, not {step}.")
    return step


class Function(Frozen):
    """A function with its `args`. It may be sent to another thread or process."""

    name: str
    fun: Callable[..., Any]
    args: tuple[Any, ...] = ()

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"{self.name} must be callable, not {self.fun!r}.")

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if not np.iscomplexobj(x):
            return real_array(self.name, self.unchecked(x))
        if not np.iscomplexobj(value := np.asarray(self.unchecked(x))):
            raise TypeError(f"With jac='cs', {self.name} must return complex numbers for a complex x.")
        return value

    def unchecked(self, x: np.ndarray) -> Any:
        # A worker does not inherit the mode. And the function may change its argument.
        with jax.enable_x64(True):
            return self.fun(x.copy(), *self.args)


def _derivative(name: str, jac: Any, args: Any, default: Differences) -> Function | Differences:
    """As in SciPy, the name of a scheme prefers a relative step."""
    if callable(jac) or jac is None or jac is False:
        return Function(name, jac, args) if callable(jac) else default
    if not (isinstance(jac, str) and jac in ("2-point", "3-point", "cs")):
        raise ValueError(f"{name} must be a function, None, '2-point', '3-point' or 'cs', not {jac!r}.")
    absolute = default.absolute if default.relative is None else None
    return default._replace(absolute=absolute, scheme=jac, power=1 / 3 if jac == "3-point" else 1 / 2)


def real_array(name: str, returned: Any) -> np.ndarray:
    """A new array, in float32 if it was that coarse, since the steps and the noise to expect depend on it."""
    try:
        array = returned.toarray() if scipy.sparse.issparse(returned) else np.asarray(returned)
    except ValueError as error:
        raise TypeError(
            f"{name} must return real numbers of one shape. If it returns (f, gradient), pass jac=True."
        ) from error
    if not np.can_cast(array.dtype, float, "same_kind"):
        raise TypeError(f"{name} must return real numbers, not {returned!r}.")
    return array.astype(np.float32 if array.dtype in (np.float32, np.float16) else np.float64)


class Objective:
    """The value and the gradient at a point. As in SciPy, `nfev` counts the calls for differences too."""

    def __init__(self, fun: Any, jac: Any, args: tuple[Any, ...], differences: Differences) -> None:
        self._fun = Function("`fun`", fun, args)
        self.jac = None if jac is True else _derivative("`jac`", jac, args, differences)
        self.nfev = self.njev = 0

    @property
    def differences(self) -> Differences | None:
        return self.jac if isinstance(self.jac, Differences) else None

    @property
    def cost(self) -> int:
        """The most that one evaluation adds to `nfev`."""
        return 1 if self.differences is None else 1 + self.differences.cost

    def after_small_decrease(self, x: np.ndarray, maxfun: int) -> Status:
        """Fourth differences of f may show that its first ones mean nothing."""
        if self.differences is None or self.differences.scheme == "cs":
            return Status.SMALL_DECREASE
        if self.nfev + 7 > maxfun:
            return Status.MAXFUN
        self.nfev, f = self.nfev + 7, real_scalar(self._fun(x))
        step = self.differences.ends(x, float(np.finfo(f.dtype).eps))[0] - x
        values = np.array([f, *(real_scalar(self._fun(x + k / 6 * step)) for k in range(1, 7))], float)
        is_noisy = abs(np.diff(values, 4)).max() > 0.1 * max(1, abs(f)) * np.linalg.norm(step) > 0
        return Status.NO_PROGRESS if is_noisy else Status.SMALL_DECREASE

    def __call__(self, x: np.ndarray) -> tuple[Any, Any]:
        self.nfev += 1
        if self.differences is not None:
            f = real_scalar(self._fun(x))
            if not np.isfinite(f):
                return f, np.full_like(x, np.nan)
            self.nfev += self.differences.cost
            g = self.differences.jacobian(self._fun, x, f)
        elif callable(self.jac):
            f, g = real_scalar(self._fun(x)), self.jac(x)
        else:
            pair = self._fun.unchecked(x)
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise TypeError(f"With jac=True, `fun` must return (f, gradient), not {pair!r}.")
            f, g = real_scalar(real_array("`fun`", pair[0])), real_array("`fun`", pair[1])
        if g.size != x.size:
            raise ValueError(f"The gradient has shape {g.shape}, where x0 has {x.shape}.")
        self.njev += 1
        return f, np.asarray(g, float).ravel()


@dataclasses.dataclass
class Constraint:
    """lower ≤ fun(x) ≤ upper. `jac` is a function, a constant matrix, or the differences that stand in for it."""

    fun: Function
    lower: np.ndarray
    upper: np.ndarray
    jac: Function | np.ndarray | Differences

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row (c, ∇c) for each of its equalities; and for its lower sides, and after them its upper ones."""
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
        above, below = np.column_stack([value - lower, jacobian]), np.column_stack([upper - value, -jacobian])
        is_equal = lower == upper
        has_lower, has_upper = np.isfinite(lower) & ~is_equal, np.isfinite(upper) & ~is_equal
        return above[is_equal], np.vstack([above[has_lower], below[has_upper]])


def parse_constraints(constraints: Any, differences: Differences) -> list[Constraint]:
    if isinstance(constraints, dict) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    return [_constraint(f"`constraints`[{i}]", one, differences) for i, one in enumerate(constraints)]


def stacked(constraints: list[Constraint], x: np.ndarray) -> tuple[ConstraintPair, Rows | None]:
    """Their values by kind, and their Jacobian."""
    kinds = [np.vstack(kind) for kind in zip(*(constraint(x) for constraint in constraints), strict=True)]
    c = ConstraintPair(*(rows[:, 0] if len(rows) else None for rows in kinds))
    return c, Rows((np.vstack(kinds)[:, 1:],)) if c.given else None  # type: ignore[arg-type]


def _constraint(name: str, given: Any, differences: Differences) -> Constraint:
    n, args = differences.free.size, ()
    if isinstance(given, dict):
        upper = {"eq": 0.0, "ineq": np.inf}.get(str(given.get("type")).lower())
        if upper is None or "fun" not in given or given.keys() - {"type", "fun", "jac", "args"}:
            raise ValueError(
                f"{name} must have 'type': 'eq' or 'ineq', and 'fun', and may have 'jac' and 'args'; not {given}."
            )
        fun, jac, sides, args = given["fun"], given.get("jac"), (np.zeros(1), np.full(1, upper)), given.get("args", ())
        args = tuple(args) if np.iterable(args) and not isinstance(args, dict | str) else (args,)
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
            differences = differences._replace(absolute=None, relative=step)
    else:
        raise TypeError(f"{name} must be a dict, a LinearConstraint or a NonlinearConstraint, not {given!r}.")
    return Constraint(Function(name, fun, args), *sides, _derivative(f"The `jac` of {name}", jac, args, differences))


def _sides(name: str, given: LinearConstraint | NonlinearConstraint) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.broadcast_arrays(np.asarray(given.lb, float), np.asarray(given.ub, float))
    if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(f"{name} leaves no room. Each entry needs lb <= ub, without NaN.")
    if np.any(given.keep_feasible & (lower < upper)):
        raise ValueError(
            f"jaxqn.scipy.method cannot keep {name} feasible. Only `bounds` always hold; or use trust-constr."
        )
    return lower.ravel(), upper.ravel()
