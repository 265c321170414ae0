"""The stopping rules: the caller's tolerances, the backward error of a root, and the second-order check of a minimum.

The check has no search of its own. It gives a verdict, or a step that the stepper's ordinary search takes.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Frozen, PyTree, Record, typed
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import ALWAYS, Packed, select, stored
from jaxqn._problems.constraints import ActiveSet
from jaxqn._sparse.matrix import combined
from jaxqn._status import RUNNING, Case, Status, first_of, status_of
from jaxqn._steps.protocol import Minimiser, Pass, Restart
from jaxqn._stopping.curvature import COMPLETE_LIMIT, Basis, Krylov
from jaxqn._stopping.probes import DIGITS, GRADIENT_TOLERANCE, Pair, Probe, Sizes
from jaxqn._stopping.verdict import LAST_DIGITS, LEAST_PATIENCE, Check, Facts, Phase, judge, note_probe
from jaxqn.curvature._matrix import Matrix, Measured, Operator, wrap


class Tolerances(Frozen):
    """`gtol` and `ftol`, as SciPy's L-BFGS-B reads them."""

    def cases(self, now: Pass) -> list[Case]:
        limits, point, cases = now.context.limits, now.point.reduced, []
        if limits.gtol is not None:
            cases.append(((point.g_norm <= limits.gtol) & (limits.gtol > 0), Status.CONVERGED))
        if limits.ftol is not None:
            size = jnp.maximum(jnp.maximum(abs(now.before.f), abs(point.f)), 1)
            small = (limits.ftol > 0) & (abs(now.before.f - point.f) <= limits.ftol * size)
            cases.append((now.moved & (now.status == RUNNING) & small, Status.SMALL_DECREASE))
        return [(point.is_feasible & holds, code) for holds, code in cases]


class Rule(Frozen):
    """This one serves Levenberg–Marquardt, whose stepper has the curvature and so knows when it has ended."""

    tolerances: Tolerances

    def start(self, x: Vector, guess: Operator | None) -> Any:
        return None

    def update(self, state: Any, stepper: PyTree, now: Pass) -> tuple[Any, Array, Any]:
        """The rule's state, which stays as it is in a lane that is not live; the status; and any `Signs`."""
        status = status_of((now.context.first & ~now.trial.is_finite, Status.NONFINITE_START))
        status = first_of(status, *self.tolerances.cases(now))
        return state, jnp.where(status == RUNNING, now.status, status), None


# Only a step this short, relative to x, tells how F changes near x.
SHORT = 0.01
# Evaluations without a gain of 1% that end the search. The search is not monotone, and may follow a
# curved valley for over 1000 before it gains; but once half the digits of x are right, it wanders only in noise.
PATIENCE, PATIENCE_IN_NOISE = 3000, 10


class ErrorState(Record):
    slopes: Vector  # for each entry of F, the most that it has lately changed per length of step
    error: Any = math.inf  # the backward error of the best point
    f_at_gain: Any = math.inf  # ‖F‖ at the last gain
    stalled_evaluations: Any = 0


class BackwardError(Rule):
    """Each entry of F must be no larger than a small relative change of x makes it, whatever the scale of F."""

    def start(self, x: Vector, guess: Operator | None) -> ErrorState:
        return ErrorState(x.zeros_like())

    def slopes(self, state: ErrorState, now: Pass, size: Array) -> Vector:
        before, trial, space = now.before, now.trial, now.context.problem.space
        # Entry by entry, so that one huge entry of x excuses no equation. An entry at 0 still has some rounding.
        shares = abs(now.point.x).maximum(now.context.eps ** (1 / 3) * jnp.minimum(1, size)) / size
        if now.point.fit is not None:
            return space.unflatten(combined(space.flatten(shares), abs(now.point.fit.Jt)))
        length = ((trial.x - before.x) / shares).max_norm()
        local = ~now.context.first & (length > 0) & (length <= SHORT * size) & jnp.isfinite(trial.f)
        fading = jnp.where(now.point.f != before.f, jnp.where(local, 0.5, 0), 1).astype(size.dtype)
        return (fading * state.slopes).maximum(where(local, abs(trial.g - before.g) / length, 0))

    def update(self, state: Any, stepper: PyTree, now: Pass) -> tuple[Any, Array, Any]:
        best, (_, live, first, eps, scales, limits, _, _) = now.point, now.context
        # The rounding of F does not shrink with x.
        size = now.context.size(best.x)
        slopes = self.slopes(state, now, size)
        # A zero of F may be an underflow. It counts only beside slopes that are far above that level.
        level = abs(best.g).maximum(jnp.finfo(size.dtype).tiny)
        ratios = where(best.g.equals(0) & slopes.equals(0), slopes, level / slopes)
        error = jnp.where(slopes.max() > 0, ratios.max() / size, jnp.inf)
        gained = best.f < 0.99 * state.f_at_gain
        stalled = jnp.where(gained, 0, state.stalled_evaluations + 1)
        # A root near 0 has a size of its own. Only an x that is ε² of the start counts as 0.
        own_size = jnp.maximum(best.x.max_norm(), eps**2 * jnp.minimum(1, scales.x))
        # An ill-conditioned F is small far from its root too. Where the Jacobian is known, Newton's step tells the
        # distance. Elsewhere the evaluations for each e-fold of ‖F‖ are about the root of the condition number.
        pace = (now.passes - stalled).astype(error.dtype) / jnp.fmax(1, jnp.log(scales.f / best.f))
        distance = error * pace**2 if best.fit is None else stepper.distance
        is_close = best.fit is None or distance <= eps**0.5
        converged = ((error * size <= eps ** (2 / 3) * own_size) & is_close) | (first & (best.g_norm == 0))
        failed = now.status != RUNNING
        # An entry that passes for 0 may have a small unit, which takes several surveys to find.
        patience = PATIENCE_IN_NOISE * jnp.where(abs(best.x).min() < eps**0.5 * jnp.minimum(1, size), 15, 1)
        status = status_of(
            (first & ~now.trial.is_finite, Status.NONFINITE_START),
            (converged if limits.gtol is None else best.g_norm <= limits.gtol, Status.CONVERGED),
            ((error <= eps**0.5) & (distance <= SHORT) & (failed | (stalled >= patience)), Status.PRECISION_LIMIT),
            (failed | (stalled >= PATIENCE), Status.NO_PROGRESS),
        )
        new = ErrorState(slopes, error, jnp.where(gained, best.f, state.f_at_gain), stalled)
        return select(live, new, state), status, None


def _period(now: Pass) -> int:
    """The fall of f is noted once in so many evaluations. It is a power of 2."""
    return 8 if (n := now.point.x.size) <= COMPLETE_LIMIT else 2 ** min(30, n.bit_length() + 1)


class Progress(Record):
    f_best: Any = math.inf
    g_best: Any = math.inf  # of ‖g‖∞
    stalls: Any = 0  # iterations since either reached a new low
    f_noted: Any = math.inf
    since: Any = 0  # evaluations since the last probe

    def after(self, now: Pass, was_probe: Array) -> "Progress":
        # Off the constraints f may rise, and the stepper watches its own progress.
        point, is_feasible = now.point.reduced, now.point.is_feasible
        f, g_norm = (jnp.where(is_feasible, value, jnp.inf) for value in (point.f, point.g_norm))
        is_low = (f < self.f_best - 2 * now.context.eps * abs(f)) | (g_norm < self.g_best)
        return Progress(
            f_best=jnp.where(is_low, jnp.minimum(f, self.f_best), self.f_best),
            g_best=jnp.minimum(g_norm, self.g_best),
            stalls=jnp.where(is_low | was_probe, 0, self.stalls + (now.moved & is_feasible)),
            f_noted=jnp.where(now.passes & (_period(now) - 1) == 0, point.f, self.f_noted),
            since=jnp.where(was_probe, 0, self.since + 1),
        )

    def is_slow(self, now: Pass) -> Array:
        """Whether n probes would cost little beside what the solve has spent, and beside what it still needs."""
        n = min(now.point.x.size, 2**28)  # so that its multiples fit the counts
        f, gtol, period = now.point.f, now.context.limits.gtol, _period(now)
        is_time = self.since >= jnp.where(self.since + 1 < now.passes, 3 * n + 20, n + 9)
        is_slow = is_time & (now.passes & (period - 1) == 0) & ((self.f_noted - f) * (n + 10) < 0.05 * period * abs(f))
        if n <= COMPLETE_LIMIT:  # with more, the check only finds units that the method has failed to learn
            is_slow |= self.since >= 8 * n + 40
        return is_slow & now.moved & (gtol is None or gtol == 0)


class Signs(NamedTuple):
    is_due: Array  # the rule is to be applied, or a probe to be read
    is_slow: Array
    is_far: Array
    changes: Any  # with constraints they are found early, so that neither Jacobian has to outlive the subproblem


class SecondOrderState(Record):
    """An ordinary iteration changes only `progress`. Scalars would cost it time, so the others are in arrays."""

    progress: Any  # a `Progress`, packed
    rows: Any = None  # a `Basis` or a `Krylov`
    findings: Any = None  # the first three of a `Check`, which the message tells
    working: Any = None  # the rest, and then a `Probe`

    @property
    def check(self) -> Check:
        return Check(*jnp.unstack(self.findings), *jnp.unstack(self.working[: -len(Probe())]))

    @property
    def probe(self) -> Probe:
        return Probe(*jnp.unstack(self.working[-len(Probe()) :]))

    @property
    def is_probing(self) -> Array:
        """Whether the trial is the rule's own, of which the stepper is not told."""
        return self.working[0] == Phase.PROBE

    def hess_inv(self, model: Operator) -> Operator:
        """A model whose public class offers more than products stays as it is."""
        if isinstance(self.rows, Basis) and type(wrap(model)) is Matrix:
            return Measured(model.space, model, self.rows.Z, self.rows.is_measured)
        return model

    def updated(self, rows: Any, check: Check, probe: Probe) -> "SecondOrderState":
        findings, working = (jnp.array(part, rows.D.dtype) for part in (check[:3], (*check[3:], *probe)))
        return SecondOrderState(self.progress, rows, findings, working)


class SecondOrder(Rule):
    stepper: Minimiser
    is_warm: bool  # `hess_inv0` was given. If not, the first step is along −g

    def start(self, x: Vector, guess: Operator | None) -> SecondOrderState:
        rows = (Basis if x.size <= COMPLETE_LIMIT else Krylov).start(x, guess)
        progress = Packed.of(typed(Progress(), x.dtype), x.dtype, is_constant=True)
        return SecondOrderState(progress).updated(rows, Check(), Probe())

    def update(self, state: Any, stepper: PyTree, now: Pass) -> tuple[Any, Array, Any]:
        """An ordinary iteration tests only scalars."""
        context, point, was_probe = now.context, now.point.reduced, state.is_probing
        earlier = state.progress.value
        progress = select(context.live, earlier.after(now, was_probe), earlier)
        size = jnp.maximum(abs(point.f), jnp.minimum(1, 0.01 * context.scales.f))
        digits = max(context.eps, DIGITS if point.x.size <= COMPLETE_LIMIT else LAST_DIGITS)
        is_near = (self.stepper.predicted_decrease(stepper) <= digits * size) & (context.limits.gtol is None)
        is_near &= (point.g_norm <= GRADIENT_TOLERANCE) | (point.x.size <= COMPLETE_LIMIT)
        # x has passed any plausible scale, though its square is still finite; or f is about to overflow.
        horizon = (1e20 if point.x.dtype == jnp.float64 else 1e12) * jnp.maximum(1, context.scales.x)
        is_far = now.moved & (now.trial.x.max_norm() > horizon)
        is_far |= point.f < -(float(jnp.finfo(size.dtype).max) ** 0.8)
        is_slow = earlier.is_slow(now)
        is_due = context.first | (now.status != RUNNING) | (state.working[0] != Phase.METHOD)
        is_due |= is_far | is_slow | (now.moved & (is_near | (progress.stalls >= LEAST_PATIENCE) | (point.g_norm == 0)))
        state = state._replace(progress=Packed.of(progress, size.dtype))
        changes = point.constraints and now.before.constraints.active.changes(now.before, now.trial)
        return state, status_of(*self.tolerances.cases(now)), Signs(is_due, is_slow, is_far, changes)

    def check(self, state: Any, stepper: PyTree, proposal: Vector, signs: Signs, now: Pass) -> Any:
        """Read a probe; apply the rule; aim a probe. It gives both states, the next trial and the status."""
        context, progress, was_probe = now.context, state.progress, state.is_probing

        def branch(flag: Array, function: Any, *carry: Any) -> Any:
            # A scalar that comes from outside a branch is a kernel of its own.
            live = ALWAYS if context.live is ALWAYS else context.live & flag
            inside = lambda: now._replace(context=context._replace(live=live, first=now.passes == 1))
            return context.flow.cases(carry, (live & flag, lambda carry: function(inside(), signs, *carry)))

        state, proposal = branch(was_probe, _after_probe, state._replace(progress=None), proposal)
        is_due = jnp.where(was_probe, state.rows.is_done, signs.is_due)
        decided = functools.partial(self._decided, progress)
        state, stepper, proposal, status = branch(is_due, decided, state, stepper, proposal, status_of())
        state, proposal = branch(state.is_probing, _next_probe, state, proposal)
        return state._replace(progress=progress), stepper, proposal, status

    def _decided(self, progress: Any, now: Pass, signs: Signs, state: Any, stepper: Any, proposal: Any, _: Any) -> Any:
        context, point, check, problem = now.context, now.point.reduced, state.check, now.context.problem
        x, g, gtol, active = point.x, point.g, context.limits.gtol, ActiveSet.at(now.point, problem.box)
        (s, y, pair), was_newton = _secant(now, signs), check.phase == Phase.NEWTON
        check = check._replace(travelled=check.travelled + jnp.where(was_newton & now.moved, abs(pair.slope) / 2, 0))
        learns = context.live & was_newton & now.moved & (check.travelled > check.reach)
        rows, step, decrease = state.rows.newton(s, y, pair.sy, learns, now)

        # The rows apply on one face. Down from a saddle, those that were flat soon are so no more.
        is_complete = isinstance(rows, Basis)
        has_valley = rows.has_valley if is_complete else jnp.array(False)
        has_left = (check.doubtful > jnp.where(has_valley, 0, 2)) & (check.f_least - point.f > check.target)
        has_left |= active.differs(ActiveSet.at(now.before, problem.box)) | (not is_complete)
        is_given = context.first & (self.is_warm and is_complete and rows.is_measured)
        predicted = self.stepper.predicted_decrease(stepper)
        is_ready = point.is_feasible & (point.constraints is None or state.is_probing | (predicted != jnp.inf))
        applies = (state.is_probing | is_given | (was_newton & ~has_left)) & is_ready
        step = select(applies, context.box(now.point).unblocked(x, active.projected(point, step)), proposal - x)
        decrease, sizes = jnp.where(applies, decrease, predicted), _sizes(now, rows.D)

        # An entry near 0 is measured against the others, both as they are and in the units that were found.
        plain, least = x.norm() / x.size**0.5, 1e-3 * jnp.minimum(1, context.scales.x)
        others = rows.D.map(lambda D: jnp.maximum(jnp.fmin(plain, sizes.Dx / x.size**0.5 / D), least))
        length = where(abs(step) > 0, abs(step) / abs(x).maximum(others), 0).max()
        is_stationary = point.g_norm <= (GRADIENT_TOLERANCE if gtol is None else 0)
        if point.constraints is not None and problem.ctol is None:
            is_stationary &= jnp.all(point.constraints.violations <= point.constraints.aims(context.eps))
        lost = rows.lost_effect(x, problem.space) if is_complete and point.constraints is None else 0 * length
        of_step = applies, decrease, length, abs(g * x).sum()
        has_waited = progress.value.since >= 2 * getattr(rows, "spent", 0)
        events = context.first, now.moved, now.status, progress.value.stalls, has_waited, *signs[1:3]
        facts = Facts._make((*events, is_ready, is_stationary, point.g_norm == 0, *of_step, lost, has_valley))
        rule = functools.partial(judge, context.eps, x.size, gtol is not None, point.constraints is not None)
        check, status, order = context.flow.at_once(rule, check, facts, sizes, pair)
        status = jnp.where(context.first & ~now.trial.is_finite, Status.NONFINITE_START.value, status)
        rows = rows.restarted(context.live & order.begins, now, active)
        if is_complete and active.free is not None:  # a vertex leaves no direction to probe
            is_vertex = order.begins & rows.is_done & is_stationary
            status = jnp.where(is_vertex, Status.CONVERGED.value, status)
            check = check._replace(decrease=jnp.where(is_vertex, 0, check.decrease))
        state = state.updated(rows, check, state.probe)

        # The stepper is given Newton's step, or at x0 one of length 1 along −g.
        starts = context.live & (now.nfev == 1) & ~order.follows & (not self.is_warm)
        g_length, inverse = g.length(point.g_norm), rows.D.map(lambda D: 1 / D**2)
        slope = jnp.where(order.follows, jnp.minimum(g.dot(step), -0.5 * decrease), -g_length)
        step, scale = where(order.follows, step, -g / g_length), -slope / g_length / g_length
        diagonal = where(order.follows & inverse.map(is_positive), inverse, scale)
        forgets, restarts = starts | (context.live & order.forgets), (starts & ~order.begins) | order.follows
        restart = Restart(problem.shown(now.point), step, scale, forgets, diagonal, slope, order.noise, order.most)
        stepper = select(restarts, self.stepper.restart(stepper, restart, context), stepper)
        return state, stepper, self.stepper.propose(stepper, now.point, context), status


def _after_probe(now: Pass, signs: Signs, state: SecondOrderState, _: Vector) -> tuple[SecondOrderState, Vector]:
    (s, y, pair), rows, check = _secant(now, signs), state.rows, state.check
    known, trial = rows.trial(s, y, now.point.reduced.g, pair, check.target)
    inputs = check, state.probe, pair, trial, _sizes(now, rows.D)
    check, probe, reading = now.context.flow.at_once(functools.partial(note_probe, now.context.eps), *inputs)
    rows, p = rows.with_row(s, y, known, reading, check.target, now)
    return state.updated(rows, check, probe), p


def _next_probe(now: Pass, _: Signs, state: SecondOrderState, p: Vector) -> tuple[SecondOrderState, Vector]:
    context, point, probe, box = now.context, now.point.reduced, state.probe, now.context.box(now.point)
    rows, p = state.rows.aimed(now, state.check.target, probe.trials == 0, p)
    p = ActiveSet.at(now.point, context.problem.box).projected(point, p)
    p = where(p.map(jnp.isfinite), p * jnp.minimum(1, context.longest(p)), 0)
    if box.is_given:  # to the side that has more room
        ahead, behind = (box.breakpoints(point.x, way).minimum(1).sum() for way in (p, -p))
        side = jnp.where(behind > ahead, -1, 1)
        p, state = side * p, state.updated(rows, state.check, probe._replace(ratio=side * probe.ratio))
    return state._replace(rows=rows), box.path(point.x, p, 1.0)


def _sizes(now: Pass, D: Vector) -> Sizes:
    return Sizes(now.point.f, now.context.scales.f, now.context.size(now.point.x), (D * now.point.x).norm())


def _secant(now: Pass, signs: Signs) -> tuple[Vector, Vector, Pair]:
    before, s = now.before, now.trial.x - now.before.x
    change, y = signs.changes or ActiveSet.at(before, now.context.problem.box).changes(before, now.trial)
    s, y = stored((s, y))
    sy = s.dot(y) + 0 * now.trial.g_norm  # keeps a NaN that the projection has hidden
    return s, y, Pair(change, before.reduced.g.dot(s), sy, where(abs(s) > abs(before.x), s, 0).dot(y))
