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
from jaxqn._steps.protocol import Point, Verdict

# SciPy's gradient tolerance: the default rule is never laxer. It also bounds |gᵢxᵢ| against |f|.
GRADIENT_TOLERANCE = 1e-5
# The model's next step, relative to x, at convergence: four digits even if it is the first good one.
STEP_TOLERANCE = 1e-4
# A probe is long enough for its secant to rise above rounding, and short enough to be local.
PROBE_LENGTH = 0.01
# Iterations without a gain that make a stall: on steps of a few roundings of x, and on long ones.
LEAST_PATIENCE, MOST_PATIENCE = 3, 100
# Restarts that are granted on the word of the slopes alone, which may be noise.
MOST_PARDONS = 10
# Divergence gives no cheap sign, so it is looked for once in this many iterations.
REVIEW_PERIOD = 16


class Watch(Record):
    """What the rule remembers of a solve."""

    f_start: Array  # |f|, ‖g‖∞ and ‖x‖∞ at x0
    g_start: Array
    x_start: Array
    f_best: Array
    g_best: Array
    idle: Array  # iterations since either fell
    strikes: Array  # failures since the last real gain
    pardons: Array  # failures so far that only an offset in f could explain
    f_failed: Array  # f and ‖g‖∞ at the last failure
    g_failed: Array
    promised: Array  # the decrease that the secant of the last probe predicts
    negligible: Array  # a promise up to this ends the solve at the precision limit

    @staticmethod
    def start(x: Vector) -> "Watch":
        def real(value: float) -> Array:
            return jnp.full((), value, x.dtype)

        def count() -> Array:
            return jnp.zeros((), jnp.int32)

        return Watch(
            f_start=real(0),
            g_start=real(0),
            x_start=x.max_norm(),
            f_best=real(jnp.inf),
            g_best=real(jnp.inf),
            idle=count(),
            strikes=count(),
            pardons=count(),
            f_failed=real(jnp.inf),
            g_failed=real(jnp.inf),
            promised=real(jnp.inf),
            negligible=real(-1),
        )


class Pass(NamedTuple):
    """What has just happened."""

    first: Array
    moved: Array  # a trial was accepted, and it was not x0
    failed: Array
    verdict: Verdict
    f_before: Array
    nit: Array
    eps: float


class Probe(NamedTuple):
    """The step to try with an empty memory, if one is `wanted`."""

    wanted: Array
    scaled: Array
    length: Array
    gx_max: Array

    def step(self, point: Point) -> tuple[Vector, Array]:
        """The step, along −x²g or −g; and the multiple of I that would give a step of its size.

        No choice of units changes the first direction. The second also sees entries of x that are zero.
        """
        x, g = point.x, point.g
        scale = self.length / point.g_norm / (g / point.g_norm).norm()
        return where(self.scaled, -PROBE_LENGTH * x * (g * x / self.gx_max), -scale * g), scale


def glance(watch: Watch, point: Point, now: Pass, limits: Limits) -> tuple[Watch, Array]:
    """Keep the records, and say whether a review is due."""
    f, g_norm = point.f, point.g_norm
    gained = (f < watch.f_best - 2 * now.eps * jnp.abs(f)) | (g_norm < watch.g_best)
    promise = 0.5 * now.verdict.slope * (now.verdict.slope / now.verdict.curvature)
    # The probe's first secant may span a plateau. Shorter ones count too, while a kink would still show in them.
    telling = (watch.promised == jnp.inf) | ((watch.strikes == 2) & (-now.verdict.slope > 100 * watch.negligible))
    telling &= is_positive(now.verdict.curvature)
    watch = watch._replace(
        f_best=jnp.where(gained, jnp.minimum(f, watch.f_best), watch.f_best),
        g_best=jnp.minimum(g_norm, watch.g_best),
        idle=jnp.where(gained, 0, watch.idle + now.moved.astype(jnp.int32)),
        promised=jnp.where(telling, jnp.minimum(promise, watch.promised), watch.promised),
    )
    doubt = (watch.idle >= LEAST_PATIENCE) | (now.nit % REVIEW_PERIOD == 0)
    if limits.gtol is None:
        doubt |= g_norm <= GRADIENT_TOLERANCE
    return watch, now.first | now.failed | (now.moved & doubt)


def review(
    watch: Watch, point: Point, step: Vector, now: Pass, limits: Limits, status: Array
) -> tuple[Watch, Array, Probe]:
    """Apply the tests that need x and g. `step` is the one that the method would try next."""
    x, f, g, eps = point.x, point.f, point.g, now.eps
    watch = watch._replace(
        f_start=jnp.where(now.first, jnp.abs(f), watch.f_start),
        g_start=jnp.where(now.first, point.g_norm, watch.g_start),
    )
    gx = abs(g * x)
    gx_max, gx_sum = gx.max(), gx.sum()
    x_norm = x.norm()
    # An entry near zero is measured against the others, and if all vanish, against the start.
    floor = jnp.maximum(x_norm / x.size**0.5, 1e-3 * jnp.minimum(1, watch.x_start))
    move = (abs(step) / abs(x).map(jnp.maximum, floor)).max()

    # The noise in g is up to the condition number times that in x, so longer steps get longer to show a gain.
    patience = LEAST_PATIENCE * jnp.sqrt(jnp.sqrt(0.1 * move / eps))
    stalled = watch.idle.astype(move.dtype) >= jnp.fmin(jnp.maximum(patience, LEAST_PATIENCE), MOST_PATIENCE)
    failed = ~now.first & (now.failed | stalled)
    after_failure = _struck(watch, point, gx_sum, now)

    status = first_of(
        status,
        (now.first & ~(jnp.isfinite(f) & jnp.isfinite(gx_sum + now.verdict.curvature)), Status.NONFINITE_START),
        (_is_unbounded(watch, f, x_norm / x.size**0.5), Status.UNBOUNDED),
        (_has_converged(watch, point, gx_max, x_norm, move, now, limits), Status.CONVERGED),
        (failed & (after_failure.strikes > 2), Status.NO_PROGRESS),
    )
    watch = select(failed, after_failure, watch)

    length = jnp.where(now.first | (x_norm == 0), 1, PROBE_LENGTH * x_norm)
    return watch, status, Probe(now.first | failed, (watch.strikes == 1) & (gx_max > 0), length, gx_max)


def conclude(watch: Watch, point: Point, now: Pass, limits: Limits, status: Array) -> Array:
    """Apply the tests on scalars."""
    cases = [(watch.promised <= watch.negligible, Status.PRECISION_LIMIT)]
    if limits.gtol is not None:
        cases.insert(0, (point.g_norm <= limits.gtol, Status.CONVERGED))
    if limits.ftol is not None:
        size = jnp.maximum(jnp.maximum(jnp.abs(now.f_before), jnp.abs(point.f)), 1)
        small = (limits.ftol > 0) & (now.f_before - point.f <= limits.ftol * size)
        cases.append((now.moved & ~now.failed & small, Status.SMALL_DECREASE))
    return first_of(status, *cases)


def _has_converged(
    watch: Watch, point: Point, gx_max: Array, x_norm: Array, move: Array, now: Pass, limits: Limits
) -> Array:
    """The default rule. With a `gtol` only a zero gradient passes here."""
    if limits.gtol is not None:
        return point.g_norm == 0
    f = jnp.abs(point.f)
    stationary = gx_max <= jnp.maximum(GRADIENT_TOLERANCE * f, now.eps ** (2 / 3) * jnp.minimum(1, watch.f_start))
    # Where f tends to zero it does so faster than g, and f/|gx| is the relative error in x.
    stationary |= (f > 0) & (f <= STEP_TOLERANCE**2 * gx_max)
    settled = now.moved & ~now.failed & (point.g_norm <= GRADIENT_TOLERANCE) & (move <= STEP_TOLERANCE)
    # Steps never become small beside x where x collapses to 0, as for x⁴, or escapes, as for exp(−x).
    degenerate = (x_norm <= 0.01 * jnp.minimum(1, watch.x_start)) | (x_norm >= watch.x_start)
    vanished = degenerate & (point.g_norm <= now.eps * jnp.minimum(1, watch.g_start))
    return (point.g_norm == 0) | (stationary & (settled | vanished))


def _is_unbounded(watch: Watch, f: Array, x_rms: Array) -> Array:
    """x has passed any plausible scale, though its square is still finite; or f is about to overflow."""
    info = jnp.finfo(f.dtype)
    horizon = 1e20 if info.bits == 64 else 1e12
    return (x_rms > horizon * jnp.maximum(1, watch.x_start)) | (f < -(float(info.max) ** 0.8))


def _struck(watch: Watch, point: Point, gx_sum: Array, now: Pass) -> Watch:
    """The watch after a failure. It is the precision limit if both probes promise no more than rounding."""
    f, eps = jnp.abs(point.f), now.eps
    rounding = 100 * eps * (f + gx_sum) + now.verdict.noise
    fell = point.f < watch.f_failed - rounding
    # Slopes still see a decrease that the values have lost, down to the rounding of x and g.
    seen_by_slopes = (watch.promised > 100 * eps * gx_sum + eps**2 * f) & (watch.promised <= rounding)
    pardoned = seen_by_slopes & (watch.strikes == 1) & (watch.pardons < MOST_PARDONS)
    strikes = jnp.where(fell | pardoned | (point.g_norm < 0.1 * watch.g_failed), 1, watch.strikes + 1)
    return watch._replace(
        idle=jnp.zeros_like(watch.idle),
        strikes=strikes,
        pardons=watch.pardons + pardoned.astype(jnp.int32),
        f_failed=point.f,
        g_failed=jnp.where(fell, point.g_norm, jnp.minimum(point.g_norm, watch.g_failed)),
        promised=jnp.full_like(watch.promised, jnp.inf),
        negligible=jnp.where((strikes == 2) & (watch.promised <= rounding), rounding, -1),
    )
