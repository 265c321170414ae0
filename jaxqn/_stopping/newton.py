"""The end of a minimisation: it measures the curvature, and takes Newton steps until they show no gain.

The stepper is in charge until it fails, or takes itself to be near the end. It then waits, with its model as
it was, unless a Newton step leads where the measurement no longer holds. decisions.py has the rule.
"""

import dataclasses
import functools

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import PyTree
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Lanes, select
from jaxqn._jax.sparing import Stages
from jaxqn._measurement.measurement import Measurer
from jaxqn._measurement.probe import Shape
from jaxqn._measurement.protocol import LONGEST_ESCAPE, NewtonStep, Occasion
from jaxqn._measurement.site import Sample, Site
from jaxqn._problems.point import Point
from jaxqn._status import Status
from jaxqn._steps.protocol import Context, Restart, Restartable
from jaxqn._steps.wolfe import Bracket, Noise, Wolfe
from jaxqn._stopping import messages
from jaxqn._stopping.decisions import Judged, Rule, is_stationary
from jaxqn._stopping.newton_state import NewtonState, Phase
from jaxqn._stopping.progress import LEAST_PATIENCE, Progress
from jaxqn._stopping.protocol import Course, Ending, Pass, Recovery
from jaxqn.curvature._matrix import Operator

# A Newton step has nearly the right length, or else its measurement is out of date. So its search is short.
GROWTH, MAX_TRIALS = 20, 20
# After a complete measurement one more step brings many digits, so it must be so many times shorter to be left out.
MARGIN = 6
# A step along the tangent of a circle bends this much if it is half as long as the radius.
MOST_BEND = 0.25


@dataclasses.dataclass(frozen=True)
class Newton(Recovery[NewtonState]):
    stepper: Restartable
    measurer: Measurer
    rule: Rule
    max_trials: int | None  # of a search

    def start(self, x: Vector, guess: Operator | None) -> NewtonState:
        phase, is_last, has_failed, stepper_failed = (jnp.zeros((), dtype) for dtype in (jnp.int32, bool, bool, bool))
        gain, noise, eps = (jnp.zeros((), x.dtype) for _ in range(3))
        measurement, search, progress = (
            self.measurer.start(x, guess),
            Bracket.idle(x.dtype, True),
            Progress.start(x.dtype),
        )
        return NewtonState(
            phase, measurement, None, search, is_last, has_failed, stepper_failed, gain, noise, eps, progress
        )

    def is_in_charge(self, state: NewtonState) -> Array:
        return ~state.is_in(Phase.WAITING)

    def told(
        self, state: NewtonState, stepper: PyTree, point: Point, trial: Point, context: Context, flow: Lanes
    ) -> tuple[NewtonState, PyTree, Array]:
        def judge(carry: tuple[NewtonState, Array]) -> tuple[NewtonState, Array]:
            site = self._site(carry[0], point, context, flow)
            sample, is_searching = site.sample(trial), carry[0].is_in(Phase.SEARCHING)
            bend = context.problem.constraints.bend(point, trial)
            return flow.cases(
                carry,
                (is_searching, lambda old: _unless_bent(old[0], self._searched(old[0], site, sample), bend)),
                (~is_searching, lambda old: (self._probed(old[0], site, sample), old[1])),
            )

        state = state._replace(direction=self.stepper.direction(stepper))
        state, accepted = flow.cases((state, jnp.int32(0)), (context.live, judge))
        return state._replace(direction=None), self.stepper.with_direction(stepper, state.direction), accepted

    def update(self, state: NewtonState, now: Pass) -> tuple[NewtonState, Array]:
        progress = state.progress.updated(now)
        wanted = (progress.stalled_iterations >= LEAST_PATIENCE) | is_stationary(now) | self.rule.is_time(state, now)
        return state._replace(progress=progress), wanted

    def check(self, state: NewtonState, now: Pass, course: Course, flow: Lanes) -> tuple[NewtonState, Course]:
        context, point, directions = now.context, course.point, self.measurer.directions
        state = state._replace(direction=self.stepper.direction(course.stepper))
        site, is_waiting = self._site(state, point, context, flow), state.is_in(Phase.WAITING)
        newton = directions.newton(state.measurement.directions, site)
        # A `hess_inv0` that was measured is the first model.
        is_inherited = context.first & now.feasible & directions.has_model(state.measurement.directions)
        is_own = is_waiting & ~is_inherited
        step = select(is_own, course.trial - point.x, site.tangential(newton.step))
        newton = newton._replace(step=step, gain=jnp.where(is_own, jnp.abs(0.5 * site.g.dot(step)), newton.gain))
        margin = jnp.where(directions.is_complete & ~is_waiting & newton.is_current, MARGIN, 1).astype(step.dtype)
        length = site.relative(step)
        judged = Judged(site, newton, site.excess(margin * length, newton.gain) <= 1, length)

        watched = self.rule.watched(state, now, judged, course.status, is_inherited)
        decided = self.rule.decided(state, now, judged, course.status)
        state, status, *flags = flow.computed_once(select(is_waiting, watched, decided))
        probes, searches, restarts = (flag & (status == Status.RUNNING.value) for flag in flags)

        progress = state.progress
        progress = progress._replace(stalled_iterations=jnp.where(probes | restarts, 0, progress.stalled_iterations))
        state = state._replace(progress=progress, phase=jnp.where(restarts, Phase.WAITING.value, state.phase))
        units = functools.partial(self.stepper.units, course.stepper, point.x)
        occasion = Occasion(units, ~is_waiting, state.stepper_failed, now.nfev)

        def begun(state: NewtonState) -> NewtonState:
            site = self._site(state, point, context, flow)
            return state.entering(Phase.PROBING, measurement=self.measurer.begin(state.measurement, site, occasion))

        def aimed(direction: Vector) -> Vector:
            return self.measurer.probe(state.measurement, self._site(state, point, context, flow), direction)

        state = flow.cases(state, (searches, lambda state: _searching(state, site, newton)), (probes, begun))
        is_probing = state.is_in(Phase.PROBING)
        state = state._replace(direction=flow.cases(state.direction, (is_probing, aimed)))

        def restarted(stepper: PyTree) -> PyTree:
            restart = self._restart(
                state, site, self.stepper.units(stepper, point.x), is_waiting, restarts & course.live
            )
            return self.stepper.restart(stepper, restart, context)

        stepper = flow.cases(
            self.stepper.with_direction(course.stepper, state.direction), (restarts & course.live, restarted)
        )
        own = context.problem.term.path(
            point.x, self.stepper.direction(stepper), jnp.where(is_probing, 1, state.search.step)
        )
        trial = select(self.is_in_charge(state), own, self.stepper.propose(stepper, point, context))
        return state._replace(direction=None), course._replace(status=status, stepper=stepper, trial=trial)

    def hess_inv(self, state: NewtonState, model: Operator) -> Operator:
        return self.measurer.directions.hess_inv(state.measurement.directions, model)

    def explain(self, state: NewtonState, ending: Ending) -> str | None:
        if not self.is_in_charge(state):
            return messages.unmeasured(ending)
        return messages.measured(ending, state.measurement, float(state.gain), float(state.noise))

    def _site(self, state: NewtonState, point: Point, context: Context, flow: Lanes) -> Site:
        eps = jnp.maximum(state.eps, context.eps)
        weights = functools.partial(self.measurer.directions.weights, state.measurement.directions)
        return Site.at(point, context, Stages.of(point.x, flow, eps > 0), eps, weights)

    def _probed(self, state: NewtonState, site: Site, sample: Sample) -> NewtonState:
        measurement, direction, noise = self.measurer.told(state.measurement, site, sample, state.direction)
        return state._replace(measurement=measurement, direction=direction, noise=jnp.fmax(state.noise, noise))

    def _searched(self, state: NewtonState, site: Site, sample: Sample) -> tuple[NewtonState, Array]:
        search, t, measurement = state.search, state.search.step, state.measurement
        slope, usual = search.slope0 + sample.curvature / t, site.context.noise(site.point)
        noise = Noise(jnp.maximum(usual.least, site.f_noise), jnp.maximum(usual.most, 10 * site.f_noise))
        wolfe = Wolfe(growth=GROWTH, max_trials=self.max_trials or MAX_TRIALS)
        (accepted,) = site.stages.flow.computed_once((wolfe.accepts(search, sample.change, slope, noise),))
        refined, failed = wolfe.refine(search, sample.change, slope, noise)
        is_convex = measurement.count(Shape.CONCAVE) == 0
        # A search for a gain that is lost in rounding would only wander.
        failed |= is_convex & (state.gain <= site.eps * site.f_scale) & (search.trials >= 2)
        # Over a step that is shorter than the probes, f is quadratic, and any misfit is noise.
        is_short = (-sample.slope <= 0.1 * site.rise) & (jnp.abs(sample.curvature) <= -4 * sample.slope) & (t <= 1)
        is_noise = is_convex & is_short & (jnp.abs(sample.misfit) > 0.5 * jnp.abs(sample.curvature))
        stepped = self.measurer.directions.after_step(measurement.directions, site, sample, t)
        return state._replace(
            measurement=measurement._replace(directions=select(accepted, stepped, measurement.directions)),
            search=select(accepted, search, refined),
            has_failed=jnp.where(accepted, search.is_returning, failed),
            noise=jnp.where(is_noise, jnp.fmax(state.noise, jnp.abs(sample.misfit)), state.noise),
        ), accepted.astype(jnp.int32)

    def _restart(self, state: NewtonState, site: Site, own_units: Vector, is_waiting: Array, wanted: Array) -> Restart:
        """Along −g for a length of 1; or after a measurement, in the units that it found if it could find them."""
        g, weights, reduced = site.g, self.measurer.directions.weights(state.measurement.directions), site.point.reduced
        measured = where(weights.map(is_positive), weights.map(jnp.reciprocal), 1 / weights.max())
        own = own_units * jnp.sqrt(0.01 * site.size / (own_units * (own_units * g)).max_norm())
        is_spoilt = (state.measurement.count(Shape.CONCAVE) > 0) & self.measurer.directions.is_complete
        units = select(is_spoilt, own, measured)
        has_units, scale = ~is_waiting & is_positive(units.max()), 1 / g.length(reduced.g_norm)
        diagonal = where(has_units, units * units, scale)
        step = -diagonal * g
        return Restart(
            site.point,
            step,
            jnp.where(has_units, step.max_norm() / reduced.g_size, scale),
            wanted,
            diagonal,
            state.stepper_failed,
        )


def _unless_bent(
    state: NewtonState, judged: tuple[NewtonState, Array], bend: Array | None
) -> tuple[NewtonState, Array]:
    """Far from the constraints the Lagrangian means nothing, and may fall without limit. So the search gets a cap."""
    if bend is None:
        return judged
    search = state.search
    cap = search.step * jnp.fmax(0.5 * MOST_BEND / bend, 0.01)
    shorter = Bracket.start(search.slope0, cap, search.noise)._replace(trials=search.trials + 1)
    capped = state._replace(search=shorter, has_failed=search.trials >= MAX_TRIALS - 1)
    return select(bend > MOST_BEND, (capped, jnp.int32(0)), judged)


def _searching(state: NewtonState, site: Site, newton: NewtonStep) -> NewtonState:
    term, max_step, length = site.context.problem.term, site.context.max_step, newton.step.max_norm()
    farthest = jnp.maximum(1, LONGEST_ESCAPE * site.size / length)
    cap = jnp.minimum(
        site.context.problem.constraints.room(term, site.point, newton.step),
        jnp.where(state.measurement.count(Shape.CONCAVE), farthest, jnp.inf),
    )
    cap = cap if max_step is None else jnp.minimum(cap, max_step / length)
    step = term.unblocked(site.x, newton.step)
    # On a saddle there is no slope, so the gain stands in for it.
    search = Bracket.start(jnp.minimum(site.g.dot(step), -0.5 * newton.gain), cap, 4 * state.noise)
    return state.entering(Phase.SEARCHING, direction=step, search=search, gain=newton.gain, has_failed=jnp.array(False))
