"""A result in words."""

import collections
import textwrap
from typing import Any

import jax
import numpy as np

from jaxqn._core.problem import RootFinding
from jaxqn._core.state import State
from jaxqn._core.status import Status
from jaxqn._core.stopping import GRADIENT_TOLERANCE


def message(state: State) -> str:
    if not _is_concrete(state.status):
        return "The message is not known while tracing. Read `status`, or return the result from the jit."
    codes = np.asarray(state.status)
    if codes.ndim:
        counts = collections.Counter(codes.ravel().tolist()).most_common()
        return f"{codes.size} lanes: " + ", ".join(f"{count} {Status(code).name}" for code, count in counts) + "."
    status = Status(int(codes))
    explain = _root_explanation if isinstance(state._setup.problem, RootFinding) else _explanation
    return f"{status.name}: {explain(status, state)}"


def summary(result: Any) -> str:
    rows = {"message": textwrap.fill(result.message, 100)}
    for name in ("success", "fun", "x", "jac", "nit", "nfev"):
        value = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_concrete(leaf) else leaf, getattr(result, name))
        with np.printoptions(threshold=12, edgeitems=3):
            rows[name] = textwrap.shorten(str(value), 400) if len(str(value)) > 400 else str(value)
    rows["method"] = str(result.state._setup.method)
    return "\n".join(f"{name:>8}: " + text.replace("\n", "\n" + " " * 10) for name, text in rows.items())


def _is_concrete(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer)


def _explanation(status: Status, state: State) -> str:
    limits = jax.device_get(state._limits)
    g_norm = float(state._point.reduced.g_norm)
    wanted = f"the default rule asks for {GRADIENT_TOLERANCE:g}" if limits.gtol is None else f"gtol = {limits.gtol:.3g}"
    kind = "projected " if state._bounds is not None else "" if state._point.residual is None else "Lagrangian "
    gradient = f"largest {kind}gradient entry is {g_norm:.3g} ({wanted})"
    if (at := state._point.equalities) is not None:
        allowed = "" if limits.ctol is None else f" (ctol = {limits.ctol:.3g})"
        gradient = f"violation is {float(at.violation):.3g}{allowed}, and the {gradient}"
    match status:
        case Status.RUNNING:
            return "the solve has not ended."
        case Status.CONVERGED if limits.gtol is None and g_norm > 0:
            return f"the {gradient}, and it is small on the scale of f and x too."
        case Status.CONVERGED:
            return f"the {gradient}."
        case Status.PRECISION_LIMIT:
            watch = state._watch
            return (
                f"the decrease still predicted, {float(watch.promised):.3g}, is below the rounding of f and x, "
                f"{float(watch.negligible):.3g}. The {gradient}.{_precision_advice(state)}"
            )
        case Status.SMALL_DECREASE:
            return f"the last relative decrease of f was at most ftol = {limits.ftol:.3g}. The {gradient}."
        case Status.MAXITER | Status.MAXFUN:
            return _at_limit(status, state, gradient)
        case Status.INVALID_BOUNDS:
            return "some lower bound is above its upper bound, or NaN. Nothing was evaluated."
        case Status.INFEASIBLE:
            return (
                f"the {gradient}, but no step from here lowers the violation. The equalities may contradict "
                "each other; if they do not, start nearer to a point that meets them."
            )
        case Status.NONFINITE_START:
            culprit = (
                f"f is {float(state.fun)}"
                if not np.isfinite(state.fun)
                else "x, a gradient or a constraint is not finite"
            )
            return f"{culprit} at x0. Start inside the domain of `fun`, and check the data for NaN."
        case Status.NO_PROGRESS:
            return (
                f"f does not fall as its gradient predicts. The {gradient}. Check that the gradient is right "
                "(jax.test_util.check_grads), and that f is smooth and free of noise here."
            )
        case Status.UNBOUNDED:
            x_norm = float(state._point.x.max_norm())
            return (
                f"f has fallen to {float(state.fun):.3g} at |x| = {x_norm:.3g}, with no minimum in sight. "
                "Check the sign of f, or add a penalty."
            )
    return f"the callback asked for a stop. The {gradient}. Go on with jaxqn.resume(fun, result.state, args)."


def _root_explanation(status: Status, state: State) -> str:
    tol, eps = state._limits.gtol, state._setup.problem.space.eps
    wanted = f"its backward error is {float(state._watch.error):.3g}; the default rule asks for {eps ** (2 / 3):.3g}"
    size = f"largest entry of F is {float(state._point.g_norm):.3g} ({wanted if tol is None else f'tol = {tol:.3g}'})"
    match status:
        case Status.CONVERGED:
            return f"the {size}."
        case Status.PRECISION_LIMIT:
            return f"F is lost in rounding. The {size}.{_precision_advice(state, 'tol')}"
        case Status.MAXITER | Status.MAXFUN:
            return _at_limit(status, state, size)
        case Status.STOPPED:
            return f"the callback asked for a stop. The {size}."
        case Status.NONFINITE_START:
            return "F or x is not finite at x0. Start inside the domain of `fun`, and check the data for NaN."
        case Status.NO_PROGRESS:
            return (
                f"‖F‖ has not fallen by 1% in {state._watch.idle} evaluations. At the best point the {size}. "
                "There may be no root; if there is, start nearer to it, or give the equations one scale."
            )
    return _explanation(status, state)


def _at_limit(status: Status, state: State, measured: str) -> str:
    name = status.name.lower()
    return (
        f"reached {name} = {getattr(state._limits, name)}. The {measured}. "
        f"Go on with jaxqn.resume(fun, result.state, args, {name}=...)."
    )


def _precision_advice(state: State, name: str = "gtol") -> str:
    gtol = state._limits.gtol
    advice = f" To meet {name}, raise it or rescale `fun`." if gtol is not None and gtol > 0 else ""
    if state._setup.problem.space.eps > np.finfo(np.float64).eps:
        advice += ' For more digits use float64, in 64-bit mode: jax.config.update("jax_enable_x64", True).'
    return advice
