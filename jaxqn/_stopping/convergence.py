"""The ends of a minimisation that need no measurement: the caller's tolerances, and a problem that has no answer."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.vectors import Vector
from jaxqn._problems.point import Scales
from jaxqn._status import Case, Status, first_of
from jaxqn._steps.protocol import StepStatus
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Criterion, Ending, Pass

# SciPy's gradient tolerance: the default rule is never laxer.
GRADIENT_TOLERANCE = 1e-5


@dataclasses.dataclass(frozen=True)
class Convergence(Criterion[None]):
    def start(self, x: Vector) -> None:
        return None

    def update(self, state: None, now: Pass) -> None:
        return None

    def check(self, state: None, now: Pass) -> list[Case]:
        f, x, first = now.point.f, now.point.x, now.context.first
        finite = jnp.isfinite(f) & jnp.isfinite(now.verdict.curvature + (0 * x).sum())
        return [
            (first & ~finite, Status.NONFINITE_START),
            (now.step_status == StepStatus.INFEASIBLE.value, Status.INFEASIBLE),
            (now.step_status == StepStatus.STALLED.value, Status.NO_PROGRESS),
            (_is_unbounded(f, x.norm() / x.size**0.5, now.context.scales), Status.UNBOUNDED),
        ]

    def conclude(self, state: None, now: Pass, status: Array) -> Array:
        limits, cases = now.limits, []
        if limits.gtol is not None:
            cases.append(((now.point.g_norm <= limits.gtol) & (limits.gtol > 0), Status.CONVERGED))
        if limits.ftol is not None:
            before, f = now.before.f, now.point.f
            size = jnp.maximum(jnp.maximum(jnp.abs(before), jnp.abs(f)), 1)
            small = (limits.ftol > 0) & (jnp.abs(before - f) <= limits.ftol * size)
            cases.append((now.moved & ~now.failed & small, Status.SMALL_DECREASE))
        return first_of(status, *((now.feasible & holds, code) for holds, code in cases))

    def demand(self, state: None, limits: Limits, eps: float) -> str:
        return (
            f"the default rule asks for {GRADIENT_TOLERANCE:g}" if limits.gtol is None else f"gtol = {limits.gtol:.3g}"
        )

    def explain(self, state: None, ending: Ending) -> str | None:
        point, limits, distance = ending.point, ending.limits, ending.distance
        match ending.status:
            case Status.SMALL_DECREASE:
                return f"the last relative decrease of f was at most ftol = {limits.ftol:.3g}. The {distance}."
            case Status.INFEASIBLE:
                return (
                    f"no step nearby lowers the violation, most of all of {ending.most_violated}. The {distance}. The "
                    "constraints and bounds may contradict each other; if they do not, start nearer to meeting them."
                )
            case Status.NONFINITE_START:
                culprit = (
                    "x, a gradient or a constraint is not finite" if np.isfinite(point.f) else f"f is {float(point.f)}"
                )
                return f"{culprit} at x0. Start inside the domain of `fun`, and check the data for NaN."
            case Status.UNBOUNDED:
                return (
                    f"f has fallen to {float(point.f):.3g} at |x| = {float(point.x.max_norm()):.3g}, with no minimum "
                    "in sight. Check the sign of f, or add a penalty or bounds for the entries that ran off."
                )
        return None


def _is_unbounded(f: Array, x_rms: Array, scales: Scales) -> Array:
    """x has passed any plausible scale, though its square is still finite; or f is about to overflow."""
    info = jnp.finfo(f.dtype)
    horizon = 1e20 if info.bits == 64 else 1e12
    return (x_rms > horizon * jnp.maximum(1, scales.x)) | (f < -(float(info.max) ** 0.8))
