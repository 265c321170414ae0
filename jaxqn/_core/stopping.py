"""When a minimisation has converged, and what it means when it cannot go on.

`glance` runs after every evaluation, on scalars. It calls for `review`, which passes over x and g,
only when that could change something. docs/stopping.md states the rule and its reasons.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import select
from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._core.limits import Limits
from jaxqn._core.status import Status, first_of
from jaxqn._steps.protocol import Context, Point, Trouble, Verdict

# SciPy's gradient tolerance: the default rule is never laxer. It also bounds |gᵢxᵢ| against |f|.
GRADIENT_TOLERANCE = 1e-5
# The model's next step, relative to x, at convergence: four digits even if it is the first good one.
STEP_TOLERANCE = 1e-4
# A model that has not met the soft directions takes short steps too, so this many must agree.
# More would take a restart from an answer beyond 20 evaluations.
CONFIRMATION = 12
# Within this factor of both tolerances, a slow solve gathers those steps on its way, at no cost.
APPROACH = 30
# Below this, the gradient test would have passed at a step 10⁴ times as long, so it shows nothing.
TINY_GRADIENT = GRADIENT_TOLERANCE * STEP_TOLERANCE
# A probe is long enough for its secant to rise above rounding, and short enough to be local.
PROBE_LENGTH = 0.01
# Iterations without a gain that make a stall: on steps of a few roundings of x, and on long ones.
LEAST_PATIENCE, MOST_PATIENCE = 3, 100
# Restarts that are granted on the word of the slopes alone, which may be noise.
MOST_PARDONS = 10
# Divergence gives no cheap sign, so it is looked for once in this many evaluations, which lanes count alike.
REVIEW_PERIOD = 16


class Pass(NamedTuple):
    """What has just happened."""

    context: Context
    before: Point
    trial: Point
    point: Point  # the one of those two that is kept, as `Point.reduced` gives it
    feasible: Array
    moved: Array  # the trial was accepted, and it was not x0
    trouble: Array
    verdict: Verdict
    nfev: Array

    @property
    def failed(self) -> Array:
        return self.trouble != Trouble.NONE.value


class Probe(NamedTuple):
    """The step to try with an empty memory after a failure, and at x0."""

    failed: Array
    scaled: Array
    length: Array
    gx_max: Array

    def step(self, point: Point) -> tuple[Vector, Array]:
        """The step, along −x²g or −g; and the multiple of I that would give a step of its size.

        No choice of units changes the first direction. The second also sees entries of x that are zero.
        """
        x, g = point.x, point.g
        scale = self.length / g.length(point.g_norm)
        return where(self.scaled, -PROBE_LENGTH * x * (g * x / self.gx_max), -scale * g), scale


class Watch(Record):
    """What the rule remembers of a solve."""

    f_start: Array  # |f|, ‖g‖∞ and ‖x‖∞ at x0
    g_start: Array
    x_start: Array
    f_best: Array
    g_best: Array
    idle: Array  # iterations since either fell
    calm: Array  # the evidence, from the latest steps, that x has settled
    strikes: Array  # failures since the last real gain
    pardons: Array  # failures so far that only an offset in f could explain
    f_failed: Array  # f and ‖g‖∞ at the last failure
    g_failed: Array
    promised: Array  # the decrease that the secant of the last probe predicts
    negligible: Array  # a promise up to this ends the solve at the precision limit

    @staticmethod
    def start(x: Vector) -> "Watch":
        reals = dict.fromkeys(("f_best", "g_best", "f_failed", "g_failed", "promised"), jnp.inf)
        reals |= {"f_start": 0, "g_start": 0, "calm": 0, "negligible": -1}
        return Watch(
            x_start=x.max_norm(),
            **{name: jnp.full((), value, x.dtype) for name, value in reals.items()},
            **{name: jnp.zeros((), jnp.int32) for name in ("idle", "strikes", "pardons")},
        )

    def keeps(self, accepted: Array, point: Point, trial: Point, context: Context) -> Array:
        """Whether the trial becomes the point that a result would hold."""
        return accepted

    def glance(self, now: Pass, limits: Limits) -> tuple["Watch", Array | None]:
        """Keep the records, and say whether a review is due."""
        verdict = now.verdict
        # Off the constraints f may rise, and the stepper watches its own progress.
        f, g_norm = (jnp.where(now.feasible, value, jnp.inf) for value in (now.point.f, now.point.g_norm))
        gained = (f < self.f_best - 2 * now.context.eps * jnp.abs(f)) | (g_norm < self.g_best)
        promise = 0.5 * verdict.slope * (verdict.slope / verdict.curvature)
        # The probe's first secant may span a plateau. Shorter ones count too, while they are long enough
        # for a kink to show in them, or end far up a wall.
        reach = jnp.maximum(-verdict.slope, verdict.curvature / 100)
        telling = (self.promised == jnp.inf) | ((self.strikes == 2) & (reach > 100 * self.negligible))
        telling &= is_positive(verdict.curvature)
        watch = self._replace(
            f_best=jnp.where(gained, jnp.minimum(f, self.f_best), self.f_best),
            g_best=jnp.minimum(g_norm, self.g_best),
            idle=jnp.where(gained, 0, self.idle + (now.moved & now.feasible).astype(jnp.int32)),
            promised=jnp.where(telling, jnp.minimum(promise, self.promised), self.promised),
        )
        doubt = watch.idle >= LEAST_PATIENCE
        if limits.gtol is None:
            doubt |= g_norm <= GRADIENT_TOLERANCE
        return watch, now.context.first | now.failed | (now.moved & doubt) | (now.nfev % REVIEW_PERIOD == 0)

    def review(self, now: Pass, step: Vector, limits: Limits, status: Array) -> tuple["Watch", Array, Probe]:
        """Apply the tests that need x and g. `step` is the one that the method would try next."""
        x, f, g, first = now.point.x, now.point.f, now.point.g, now.context.first
        watch = self._replace(
            f_start=jnp.where(first, jnp.abs(f), self.f_start),
            g_start=jnp.where(first, now.point.g_norm, self.g_start),
        )
        gx = abs(g * x)
        gx_max, gx_sum, x_norm = gx.max(), gx.sum(), x.norm()
        # An entry near zero is measured against the others, and if all vanish, against the start.
        floor = jnp.maximum(x_norm / x.size**0.5, 1e-3 * jnp.minimum(1, self.x_start))
        move = (step / where(abs(x).map(jnp.greater, floor), x, floor)).max_norm()

        watch = watch._replace(calm=jnp.where(now.moved & ~now.failed, self._calm_after(now, move, gx_max), self.calm))

        # The noise in g is up to the condition number times that in x, so longer steps get longer to show a gain.
        patience = LEAST_PATIENCE * jnp.sqrt(jnp.sqrt(0.1 * move / now.context.eps))
        stalled = self.idle.astype(x.dtype) >= jnp.fmin(jnp.maximum(patience, LEAST_PATIENCE), MOST_PATIENCE)
        failed = now.failed | (now.moved & stalled)
        struck = failed & ~first
        after_failure = watch._struck(now, gx_sum)

        status = first_of(
            status,
            (first & ~(jnp.isfinite(f) & jnp.isfinite(gx_sum + now.verdict.curvature)), Status.NONFINITE_START),
            (now.trouble == Trouble.INFEASIBLE.value, Status.INFEASIBLE),
            (watch._is_unbounded(f, x_norm / x.size**0.5), Status.UNBOUNDED),
            (now.feasible & watch._has_converged(now, gx_max, x_norm, move, limits), Status.CONVERGED),
            (struck & (after_failure.strikes > 2), Status.NO_PROGRESS),
        )
        watch = select(struck, after_failure, watch)
        length = jnp.where(first | (x_norm == 0), 1, PROBE_LENGTH * x_norm)
        return watch, status, Probe(failed, (watch.strikes == 1) & (gx_max > 0), length, gx_max)

    def conclude(self, now: Pass, limits: Limits, status: Array) -> Array:
        """Apply the tests on scalars."""
        cases = [(self.promised <= self.negligible, Status.PRECISION_LIMIT)]
        if limits.gtol is not None:
            cases.insert(0, (now.point.g_norm <= limits.gtol, Status.CONVERGED))
        if limits.ftol is not None:
            before, f = now.before.f, now.point.f
            size = jnp.maximum(jnp.maximum(jnp.abs(before), jnp.abs(f)), 1)
            small = (limits.ftol > 0) & (jnp.abs(before - f) <= limits.ftol * size)
            cases.append((now.moved & ~now.failed & small, Status.SMALL_DECREASE))
        return first_of(status, *((now.feasible & holds, code) for holds, code in cases))

    def _calm_after(self, now: Pass, move: Array, gx_max: Array) -> Array:
        """Of the steps that are reviewed, each short one in a row counts 1, and 1 more for each spare digit."""
        f, is_tiny = jnp.abs(now.point.f), now.point.g_norm <= TINY_GRADIENT
        # |f| is a fair scale only if f has fallen by as much. Then the gradient speaks too, and the approach counts.
        is_clear = (gx_max <= APPROACH * GRADIENT_TOLERANCE * jnp.minimum(f, jnp.abs(self.f_start - f))) & ~is_tiny
        is_short = move <= jnp.where(is_clear, APPROACH * STEP_TOLERANCE, STEP_TOLERANCE)
        # A step that goes less than halfway to the minimum along it comes from a model that is too stiff.
        is_timid = now.verdict.curvature < -0.5 * now.verdict.slope
        count = jnp.where(is_timid & is_clear, -2, 1 + jnp.maximum(0, jnp.log10(STEP_TOLERANCE / move)))
        return jnp.where(is_short & ~(is_timid & is_tiny), jnp.maximum(0, self.calm + count), 0)

    def _has_converged(self, now: Pass, gx_max: Array, x_norm: Array, move: Array, limits: Limits) -> Array:
        """The default rule. With a `gtol` only a zero gradient passes here."""
        f, g_norm, eps = jnp.abs(now.point.f), now.point.g_norm, now.context.eps
        if limits.gtol is not None:
            return g_norm == 0
        stationary = gx_max <= jnp.maximum(GRADIENT_TOLERANCE * f, eps ** (2 / 3) * jnp.minimum(1, self.f_start))
        # Where f tends to zero it does so faster than g, and f/|gx| is the relative error in x.
        stationary |= (f > 0) & (f <= STEP_TOLERANCE**2 * gx_max)
        is_calm = (move <= STEP_TOLERANCE) & (self.calm >= CONFIRMATION)
        settled = now.moved & ~now.failed & (g_norm <= GRADIENT_TOLERANCE) & is_calm
        # Steps never become small beside x where x collapses to 0, as for x⁴, or escapes, as for exp(−x).
        degenerate = (x_norm <= 0.01 * jnp.minimum(1, self.x_start)) | (x_norm >= self.x_start)
        vanished = degenerate & (g_norm <= eps * jnp.minimum(1, self.g_start))
        return (g_norm == 0) | (stationary & (settled | vanished))

    def _is_unbounded(self, f: Array, x_rms: Array) -> Array:
        """x has passed any plausible scale, though its square is still finite; or f is about to overflow."""
        info = jnp.finfo(f.dtype)
        horizon = 1e20 if info.bits == 64 else 1e12
        return (x_rms > horizon * jnp.maximum(1, self.x_start)) | (f < -(float(info.max) ** 0.8))

    def _struck(self, now: Pass, gx_sum: Array) -> "Watch":
        """The watch after a failure. It is the precision limit if both probes promise no more than rounding."""
        f, g_norm, eps = now.point.f, now.point.g_norm, now.context.eps
        rounding = 100 * eps * (jnp.abs(f) + gx_sum) + now.verdict.noise
        fell = f < self.f_failed - rounding
        # Slopes still see a decrease that the values have lost, down to the rounding of x and g.
        seen_by_slopes = (self.promised > 100 * eps * gx_sum + eps**2 * jnp.abs(f)) & (self.promised <= rounding)
        is_offset = jnp.abs(jnp.abs(f) - self.f_start) <= 0.01 * self.f_start
        pardoned = seen_by_slopes & is_offset & (self.strikes == 1) & (self.pardons < MOST_PARDONS)
        strikes = jnp.where(fell | pardoned | (g_norm < 0.1 * self.g_failed), 1, self.strikes + 1)
        return self._replace(
            idle=jnp.zeros_like(self.idle),
            strikes=strikes,
            pardons=self.pardons + pardoned.astype(jnp.int32),
            f_failed=f,
            g_failed=jnp.where(fell, g_norm, jnp.minimum(g_norm, self.g_failed)),
            promised=jnp.full_like(self.promised, jnp.inf),
            negligible=jnp.where((strikes == 2) & (self.promised <= rounding), rounding, -1),
        )
