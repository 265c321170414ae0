"""When a minimisation has converged. docs/stopping.md states the rule and its reasons."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.vector import Vector
from jaxqn._problems.point import Scales
from jaxqn._status import Case, Status, first_of
from jaxqn._steps.protocol import StepStatus
from jaxqn._stopping.limits import Limits
from jaxqn._stopping.protocol import Criterion, Ending, Measures, Pass

# SciPy's gradient tolerance: the default rule is never laxer. It also bounds |gᵢxᵢ| against |f|.
GRADIENT_TOLERANCE = 1e-5
# The model's next step, relative to x, at convergence: four digits even if it is the first good one.
STEP_TOLERANCE = 1e-4
# A model that has not met the soft directions takes short steps too, so this many must agree.
# More would take a restart from an answer beyond 20 evaluations.
SHORT_STEPS = 12
# Within this factor of both tolerances, a slow solve counts those steps on its way, at no cost.
APPROACH = 30
# Below this, the gradient test would have passed at a step 10⁴ times as long, so it shows nothing.
TINY_GRADIENT = GRADIENT_TOLERANCE * STEP_TOLERANCE


class Evidence(Record):
    g_start: Array  # ‖g‖∞ at x0
    short_steps: Array  # a weighted count of the latest


@dataclasses.dataclass(frozen=True)
class Convergence(Criterion[Evidence]):
    def start(self, x: Vector) -> Evidence:
        return Evidence(*(jnp.full((), 0, x.dtype) for _ in range(2)))

    def update(self, state: Evidence, now: Pass) -> tuple[Evidence, Array | None]:
        return state, now.feasible_g_norm <= GRADIENT_TOLERANCE if now.limits.gtol is None else None

    def check(self, state: Evidence, now: Pass, measures: Measures) -> tuple[Evidence, list[Case]]:
        f, first = now.point.f, now.context.first
        state = Evidence(
            jnp.where(first, now.point.g_norm, state.g_start),
            jnp.where(now.moved & ~now.failed, _short_steps(state.short_steps, now, measures), state.short_steps),
        )
        # With a `gtol`, which is tested on scalars, only a zero gradient passes here.
        converged = _meets_default_rule(state, now, measures) if now.limits.gtol is None else now.point.g_norm == 0
        finite = jnp.isfinite(f) & jnp.isfinite(measures.gx_sum + now.verdict.curvature)
        return state, [
            (first & ~finite, Status.NONFINITE_START),
            (now.step_status == StepStatus.INFEASIBLE.value, Status.INFEASIBLE),
            (_is_unbounded(f, measures.x_norm / now.point.x.size**0.5, measures.scales), Status.UNBOUNDED),
            (now.feasible & converged, Status.CONVERGED),
        ]

    def conclude(self, state: Evidence, now: Pass, at_limit: Array, status: Array) -> Array:
        limits, cases = now.limits, [(at_limit, Status.PRECISION_LIMIT)]
        if limits.gtol is not None:
            cases.insert(0, (now.point.g_norm <= limits.gtol, Status.CONVERGED))
        if limits.ftol is not None:
            before, f = now.before.f, now.point.f
            size = jnp.maximum(jnp.maximum(jnp.abs(before), jnp.abs(f)), 1)
            small = (limits.ftol > 0) & (jnp.abs(before - f) <= limits.ftol * size)
            cases.append((now.moved & ~now.failed & small, Status.SMALL_DECREASE))
        return first_of(status, *((now.feasible & holds, code) for holds, code in cases))

    def demand(self, state: Evidence, limits: Limits, eps: float) -> str:
        return (
            f"the default rule asks for {GRADIENT_TOLERANCE:g}" if limits.gtol is None else f"gtol = {limits.gtol:.3g}"
        )

    def explain(self, state: Evidence, ending: Ending) -> str | None:
        point, limits, distance = ending.point, ending.limits, ending.distance
        match ending.status:
            case Status.CONVERGED if limits.gtol is None and point.reduced.g_norm > 0:
                return f"the {distance}, and it is small on the scale of f and x too."
            case Status.SMALL_DECREASE:
                return f"the last relative decrease of f was at most ftol = {limits.ftol:.3g}. The {distance}."
            case Status.INFEASIBLE:
                return (
                    f"the {distance}, but no step from here lowers the violation. The equalities may contradict "
                    "each other; if they do not, start nearer to a point that meets them."
                )
            case Status.NONFINITE_START:
                culprit = (
                    "x, a gradient or a constraint is not finite" if np.isfinite(point.f) else f"f is {float(point.f)}"
                )
                return f"{culprit} at x0. Start inside the domain of `fun`, and check the data for NaN."
            case Status.UNBOUNDED:
                return (
                    f"f has fallen to {float(point.f):.3g} at |x| = {float(point.x.max_norm()):.3g}, with no minimum "
                    "in sight. Check the sign of f, or add a penalty."
                )
        return None


def _short_steps(count: Array, now: Pass, measures: Measures) -> Array:
    """Of the steps that are checked, each short one in a row counts 1, and 1 more for each spare digit."""
    f, is_tiny, step = jnp.abs(now.point.f), now.point.g_norm <= TINY_GRADIENT, measures.relative_step
    # |f| is a fair scale only if f has fallen by as much. Then a small gradient is evidence, and longer steps count.
    f_scale = jnp.minimum(f, jnp.abs(measures.scales.f - f))
    is_approaching = (measures.gx_max <= APPROACH * GRADIENT_TOLERANCE * f_scale) & ~is_tiny
    is_short = step <= jnp.where(is_approaching, APPROACH * STEP_TOLERANCE, STEP_TOLERANCE)
    # A step that goes less than halfway to the minimum along it comes from a model that is too stiff.
    undershoots = now.verdict.curvature < -0.5 * now.verdict.slope
    weight = jnp.where(undershoots & is_approaching, -2, 1 + jnp.maximum(0, jnp.log10(STEP_TOLERANCE / step)))
    return jnp.where(is_short & ~(undershoots & is_tiny), jnp.maximum(0, count + weight), 0)


def _meets_default_rule(state: Evidence, now: Pass, measures: Measures) -> Array:
    f, g_norm, eps = jnp.abs(now.point.f), now.point.g_norm, now.context.eps
    scales, gx_max, _, x_norm, step = measures
    stationary = gx_max <= jnp.maximum(GRADIENT_TOLERANCE * f, eps ** (2 / 3) * jnp.minimum(1, scales.f))
    # Where f tends to zero it does so faster than g, and f/|gx| is the relative error in x.
    stationary |= (f > 0) & (f <= STEP_TOLERANCE**2 * gx_max)
    steps_are_short = (step <= STEP_TOLERANCE) & (state.short_steps >= SHORT_STEPS)
    settled = now.moved & ~now.failed & (g_norm <= GRADIENT_TOLERANCE) & steps_are_short
    # Steps never become small beside x where x collapses to 0, as for x⁴, or escapes, as for exp(−x).
    degenerate = (x_norm <= 0.01 * jnp.minimum(1, scales.x)) | (x_norm >= scales.x)
    vanished = degenerate & (g_norm <= eps * jnp.minimum(1, state.g_start))
    return (g_norm == 0) | (stationary & (settled | vanished))


def _is_unbounded(f: Array, x_rms: Array, scales: Scales) -> Array:
    """x has passed any plausible scale, though its square is still finite; or f is about to overflow."""
    info = jnp.finfo(f.dtype)
    horizon = 1e20 if info.bits == 64 else 1e12
    return (x_rms > horizon * jnp.maximum(1, scales.x)) | (f < -(float(info.max) ** 0.8))
