"""The profile likelihood: its level, its curvature and its noise; and one end of an interval.

F is the rise of f above its minimum, as a share of what the level allows. An end is the greatest q(x) at which
F(x) ≤ 1, within the fit's limits. The steps are those of Venzon and Moolgavkar (1988), with BFGS updates of the
covariance in place of Hessians. SQP would leap over hills into other valleys.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.numpy.linalg import norm
from jax.scipy.special import ndtri

from jaxqn._algebra.matrices import cholesky_solve, dot, epsilon, inverse_or_one, is_positive, matmul, matvec, one_hot
from jaxqn._algebra.pytrees import Record, in_rounds
from jaxqn._algebra.vectors import random_like
from jaxqn._inference.likelihood import Likelihood
from jaxqn._jax.control import Body, Lanes, iterate, select
from jaxqn._jax.tracing import Hoisted, is_light
from jaxqn._problems.point import column_lengths
from jaxqn._problems.problem import flatten
from jaxqn._status import RUNNING, Status, status_of

# A change of F by this moves an end by about 1% of its distance. Noise may move it by twice as much.
SIGNIFICANT = 0.02
# An axis is tried at this length, where a quadratic F is 0.9. If F is above the second on both sides, it is shortened.
INSIDE, FAR_OUTSIDE = 1.34, 100
# Of the gradient that limits balance, in u. The steps of a steeper one would cancel.
STEEPEST = 10
# Points along the singular directions: some three within a peak that is a twentieth of the box wide.
SCAN = 128


class Sample(NamedTuple):
    """At x. The rows are the combinations of the quantities, the constraints, and with a box the entries of x."""

    x: Array
    F: Array
    g: Array
    rows: Array
    gradients: Array


class Profile(Record):
    """The likelihood as F = (f − its least value)/rise, which is 1 at the edge of the confidence region."""

    fit: Likelihood
    function: Hoisted  # the cheapest that gives f and its gradient
    f_least: Array
    rise: Array
    radius: Array  # of the region in standard errors, if f were quadratic
    Z: Array  # near the minimum, F(x + Zu) is about ½‖u‖²
    null: Array  # the singular directions, each as long as the box or its entries
    inside: Array  # points on those axes that are in the region; or else the minimum
    noise: Array  # in F
    status: Array  # `RUNNING`, unless no end can be found

    @staticmethod
    def of(fit: Likelihood, function: Hoisted, tail: Array, dimensions: int) -> "Profile":
        """The tail is 1 − level."""
        fit, function, tail = lax.stop_gradient((fit, function, tail.astype(fit.x.dtype)))
        state, factor, x, space = fit.state, fit.factor(is_released=True), fit.x, fit.state.problem.space
        half = 0.5 * squared_radius(tail, dimensions, factor.spare)
        rise, radius = half * factor.dispersion, jnp.sqrt(2 * half)
        profile = Profile(fit, function, state.point.f, rise, radius, factor.Z, factor.null, x, 0 * half, status_of())
        # A singular direction may come to matter. It starts with a tenth of the size of its entries.
        own, width = jnp.maximum(abs(x), 1 / factor.weights), profile.box[1] - profile.box[0]
        short, null = (
            factor.null * inverse_or_one(jnp.nanmax(abs(factor.null) / sizes[:, None], axis=0))
            for sizes in (jnp.fmin(own, width), jnp.where(width < jnp.inf, width, own))
        )
        Z = jnp.sqrt(half) * factor.Z + 0.1 * short
        g = matvec(Z.T, space.flatten(state.point.g - state.point.reduced.g)) / rise
        Z, inside = profile.calibrated(_shortened(Z, g, jnp.fmin(1, STEEPEST / column_lengths(g[None])[0])))

        # The error of the trapezoidal rule is the noise, on steps where F curves little. The first has the length 0.
        lengths = np.array([0, 20, 20, 20, 20, 2, 2, 2], x.dtype)[:, None] / (1000 * x.size**0.5)
        points = jnp.clip(x + matmul(lengths * random_like(jnp.zeros((8, x.size), x.dtype)), Z.T), *profile.box)
        near = jax.vmap(profile.at)(points)
        curving = jnp.sum((near.g - near.g[0]) * (points - x), axis=1)
        errors = jnp.where(abs(curving) < 2e-3, near.F - near.F[0] - matvec(points - x, near.g[0]) - curving / 2, 0)
        noise = jnp.fmax(jnp.nanmax(abs(errors)), 0.5 * space.eps * abs(state.point.f) / rise)
        left = matvec(Z.T, space.flatten(state.point.reduced.g)) / rise
        is_valid = state.success & (tail > 0) & (tail < 1) & (True if factor.spare is None else factor.spare > 0)
        status = status_of(
            (~is_valid, Status.INVALID_INPUT),
            (~is_positive(rise) | (noise > 5 * SIGNIFICANT) | ~factor.is_minimum, Status.ILL_CONDITIONED),
            (~(abs(near.F[0]) + 0.5 * dot(left, left) <= SIGNIFICANT + 3 * noise), Status.INVALID_INPUT),
        )
        f_least = state.point.f + rise * near.F[0]
        return profile._replace(f_least=f_least, Z=Z, null=null, inside=inside, noise=noise, status=status)

    def starts(self, J: Array) -> Array:
        """For each gradient, the minimum from which F rises least as that quantity grows.

        There are many if a parameter has no effect, as the place of a peak with no height.
        """
        x, shifts = self.fit.x, np.random.default_rng(0).uniform(-1, 1, (SCAN, self.fit.x.size))

        def scanned(*_: Array) -> tuple[Array, Array]:
            points = jnp.vstack([x, jnp.clip(x + matmul(jnp.asarray(shifts, x.dtype), self.null.T), *self.box)])
            F, g = lax.map(lambda x: self.at(x)[1:3], points)
            along = matmul(J, self.Z)
            slopes = matmul(along / column_lengths(along)[:, None], self.Z.T, (g - g[0]).T)
            is_better = (F <= SIGNIFICANT)[None] & (slopes < -SIGNIFICANT)
            return points[jnp.argmin(jnp.where(is_better, slopes, 0), axis=1)], jnp.array(False)

        return in_rounds(scanned, jnp.tile(x, (len(J), 1)), live=self.null.any())

    def calibrated(self, Z: Array) -> tuple[Array, Array]:
        """Also points inside. At a flat minimum or in a narrow box, the Hessian makes the region far too large."""
        x, (lower, upper) = self.fit.x, self.limits

        def tried(step: Array) -> tuple[Array, Array, Array]:
            at = self.at(jnp.clip(x + step, *self.box))
            is_inside = (at.F <= 1) & jnp.all((at.rows >= lower) & (at.rows <= upper))
            return at.F, jnp.where(jnp.all(at.x == x + step), at.g, jnp.nan), jnp.where(is_inside, at.x, x)

        def one_round(_: Array, last: Any) -> tuple[Any, Array]:
            Z = last[0]
            F, g, inside = lax.map(tried, INSIDE * jnp.vstack([Z.T, -Z.T]), batch_size=lanes_for(2 * x.size, x))
            is_long = ~jnp.any(F.reshape(2, -1) <= FAR_OUTSIDE, axis=0)
            # Several axes may share the flat direction. The gradient out there tells which it is.
            v = matvec(Z.T, g[j := jnp.argmax(is_long)])
            v = jnp.where(jnp.isfinite(v).all() & v.any(), v, one_hot(j, x.size))
            return (_shortened(Z, v, jnp.where(is_long[j], 0.25, 1)), inside), is_long[j]

        return in_rounds(one_round, (Z, jnp.tile(x, (2 * x.size, 1))), 50 + 10 * x.size)

    @property
    def box(self) -> tuple[Array, ...]:
        problem, zero = self.fit.state.problem, self.fit.state.point.x.zeros_like()
        return tuple(problem.space.flatten(zero + side) for side in (problem.box.lower, problem.box.upper))

    @property
    def limits(self) -> list[Array]:
        """The lower and the upper ones of the constraints and of the box."""
        problem, dtype = self.fit.state.problem, self.rise.dtype
        sides = (np.repeat(np.array(side, dtype), problem.counts) for side in ([0, 0], [0, np.inf]))
        return [jnp.append(a, b if problem.box.is_given else b[:0]) for a, b in zip(sides, self.box, strict=True)]

    def at(self, x: Array, weights: Array | None = None) -> Sample:
        space = (problem := self.fit.state.problem).space
        weights = jnp.zeros((0, self.fit.space.size), x.dtype) if weights is None else weights
        evaluation, parts = self.function(space.unflatten(x)), [self.fit.quantities(x, weights)]
        parts += [] if evaluation.A is None else [(flatten(evaluation.c, x.dtype), space.matrix(evaluation.A))]
        parts += [(x, jnp.eye(x.size, dtype=x.dtype))] * problem.box.is_given
        rows, gradients = map(jnp.concatenate, zip(*parts, strict=True))
        # The slope along a fixed entry need not be finite.
        g, gradients = (jnp.where(self.box[0] < self.box[1], a, 0) for a in (space.flatten(evaluation.g), gradients))
        return Sample(x, (evaluation.value.astype(x.dtype) - self.f_least) / self.rise, g / self.rise, rows, gradients)

    def noise_at(self, at: Sample, multipliers: Array) -> Array:
        """With what the rounding of x and of the rows adds."""
        terms = dot(abs(at.g), abs(at.x)) + dot(abs(multipliers), abs(at.rows))
        return self.noise + 0.25 * self.fit.state.problem.space.eps * terms


def _shortened(Z: Array, v: Array, factor: Array) -> Array:
    """By the factor, along the direction Zv."""
    v = jnp.nan_to_num(v / column_lengths(v[None]))
    return Z + (factor - 1) * jnp.outer(matvec(Z, v), v)


def lanes_for(count: int, x: Array) -> int:
    """How many run at once, if each has some n × n arrays."""
    return min(count, 1 + 2**22 // x.size**2)


def squared_radius(tail: Array, dimensions: int, spare: Array | None) -> Array:
    """The quantile of χ², or of F times the dimensions."""
    w = ndtri(tail / 2) ** 2 if dimensions == 1 else -2 * jnp.log(tail)
    if spare is not None and dimensions == 1:
        # For Student's t, √(ν log(1 + t²/ν)) has a density that is nearly normal. Its tail is summed by midpoints.
        edges = jnp.linspace(8, 0, 513, dtype=tail.dtype)[1:]
        squares = (edges + 8 / 1024) ** 2
        tails = jnp.cumsum(jnp.exp(-squares / 2) * jnp.sqrt(-squares / jnp.expm1(-squares / spare)))
        w = jnp.interp(jnp.log(tail), jnp.log(tails / tails[-1]), edges) ** 2
    return w if spare is None else spare * jnp.expm1(w / spare)


# Of a step, in standard errors. The error that it leaves in the end is about its square.
TOLERANCE = 3e-3
# An end that is not found within so many standard errors never comes. On a plateau that takes about 35 steps.
HORIZON, MOST_STEPS = 1e12, 1000


class Goal(NamedTuple):
    weights: Array  # q, and for a contour a quantity that is held, as combinations of the quantities
    lower: Array  # for each row of a `Sample` but the first
    upper: Array
    centre: Array  # q at the minimum
    error: Array  # its standard error


class Step(NamedTuple):
    u: Array
    multipliers: Array  # g is this combination of the gradients of the rows
    sides: Array  # −1 for a row that is held on its lower limit, 1 on its upper, and else 0
    ascent: Array  # the slope of the profile, for each of its standard errors
    slope: Array  # the same at the step's end
    is_blocked: Array  # the limits keep q from growing
    is_exact: Array


def model_step(goal: Goal, at: Sample, Z: Array, sides: Array, tilt: Array) -> Step:
    """The greatest q at which F + gᵀZu + ½‖u‖² ≤ 1, by exchanging the rows that are held."""
    R, g, eps = matmul(at.gradients, Z), matvec(Z.T, at.g) + tilt, epsilon(Z)
    scale = inverse_or_one(column_lengths(R))
    a, R = scale[0] * R[0], scale[1:, None] * R[1:]
    lower, upper = (scale[1:] * (limit - at.rows[1:]) for limit in (goal.lower, goal.upper))

    # q is blocked if it can gain only its rounding, or next to nothing beside what it has gained.
    least = jnp.clip(TOLERANCE * scale[0] * abs(at.rows[0] - goal.centre), 30 * eps, 3 * eps**0.4)

    def exchanged(k: Array, last: Step) -> tuple[Step, Array]:
        sides = last.sides
        held, right = jnp.where(sides[:, None] != 0, R, 0), jnp.where(sides < 0, lower, jnp.where(sides > 0, upper, 0))
        gram = matmul(held, held.T) + jnp.diag(jnp.where(sides != 0, 10 * eps, 1).astype(Z.dtype))
        L = lax.linalg.cholesky(gram, symmetrize_input=False)
        # The second round takes out the rounding of the first.
        vectors, parts = jnp.stack([0 * g, g, a]), jnp.zeros((len(R), 3), Z.dtype)
        for _ in range(2 if len(R) else 0):
            change = cholesky_solve(L.T, jnp.stack([right, 0 * right, 0 * right], axis=1) - matmul(held, vectors.T))
            vectors, parts = vectors + matmul(change.T, held), parts + change
        normal, g_free, a_free = vectors
        room = 2 * (1 - at.F - dot(g, normal)) - dot(normal, normal) + dot(g_free, g_free)
        slope, length = jnp.sqrt(jnp.maximum(room, 0)), jnp.maximum(norm(a_free), least)
        moves, mu = length > least, slope / length
        u, pushes = normal - g_free + moves * mu * a_free, parts[:, 0] - parts[:, 1] + mu * parts[:, 2]
        is_blocked = ~moves & (room > 0)  # then μ is infinite
        pushes = jnp.where(is_blocked & (abs(parts[:, 2]) > least), parts[:, 2], pushes)
        beyond = (matvec(R, u) > upper).astype(sides.dtype) - (matvec(R, u) < lower)
        new = jnp.where(sides == 0, beyond, jnp.where((sides * pushes > 0) & (lower < upper), 0, sides))
        multipliers, ascent = moves * scale * jnp.append(mu, pushes), moves * dot(g_free, a_free) / length
        return Step(u, multipliers, new, ascent, slope, is_blocked, jnp.all(new == sides)), jnp.any(new != sides)

    return in_rounds(exchanged, Step(g, scale, sides, g[0], g[0], jnp.array(False), jnp.array(False)), 10)


class End(NamedTuple):
    x: Array
    status: Array

    @property
    def is_found(self) -> Array:
        return (self.status == Status.CONVERGED.value) | (self.status == Status.AT_BOUND.value)


class Search(Record):
    goal: Goal
    status: Array
    otherwise: End  # if the search fails
    at: Sample
    Z: Array
    step: Step
    share: Array  # of the step that the trial takes
    trial: Array
    passes: Array


def find_end(profile: Profile, weights: Array, held: Array, x: Array) -> End:
    """From x, with the second row of the weights kept at the value `held`."""
    # The slope of q may vanish at the minimum. Then its standard error, and the start, are those of a point nearby.
    nearby = jnp.clip(x + 0.05 * matvec(profile.Z, random_like(x)), *profile.box)
    (values, J), (_, J_nearby) = (profile.fit.quantities(each, weights) for each in (profile.fit.x, nearby))
    errors = column_lengths(matmul(jnp.stack([J[0], J_nearby[0]]), profile.Z))
    x, zero, no = jnp.where(errors[0] > 0.1 * errors[1], x, nearby), jnp.zeros((), x.dtype), jnp.array(False)
    lower, upper = (jnp.append(held, side) for side in profile.limits)
    goal, rows = Goal(weights, lower, upper, values[0], jnp.nanmax(errors)), jnp.zeros(1 + lower.size, x.dtype)
    at, failed = Sample(x, zero, 0 * x, rows, jnp.outer(rows, x)), End(x, jnp.int32(Status.NO_PROGRESS))
    step = Step(0 * x, rows, rows[1:].astype(jnp.int32), zero, zero, no, no)
    search = Search(goal, profile.status, failed, at, profile.Z, step, zero + 1, x, jnp.int32(0))
    body, jaxpr = Body(_is_going, _one_pass, lambda flow, profile, search, *_: search), profile.function.jaxpr
    if jaxpr.effects:
        search = body.flat(Lanes(), profile, search)
    else:
        search = iterate(body, profile, search, is_light=is_light(jaxpr), is_uneven=True, all_at_once=False)
    return select(search.status == RUNNING, search.otherwise, End(search.trial, search.status))


def _is_going(profile: Profile, search: Search) -> Array:
    return (search.status == RUNNING) & (search.passes < MOST_STEPS) & (search.share > 1e-9)


def _one_pass(flow: Lanes, profile: Profile, search: Search, live: Array) -> tuple[Search, None]:
    goal, old, first, known = search.goal, search.at, search.passes == 0, search.step.multipliers
    new, u = profile.at(search.trial, goal.weights), search.share * search.step.u
    s, y = new.x - old.x, new.g - old.g - matmul(known, new.gradients - old.gradients)
    rates, changes, distance = matvec(old.gradients, s), new.rows - old.rows, abs(old.rows[0] - goal.centre)
    curving = new.F - old.F - dot(old.g, s) - dot(known, changes - rates)
    # The Lagrangian may curve four times as much as the model, but must do so evenly.
    accepted = curving <= 2 * dot(u, u) + SIGNIFICANT + 3 * profile.noise_at(old, known)
    accepted &= abs(curving - 0.5 * dot(s, y)) <= 0.3 * jnp.maximum(1, old.F)
    # q must grow if it is meant to, which it does not beyond a pole or a maximum.
    rounding = 4 * epsilon(s) * (abs(old.rows[0]) + dot(abs(old.gradients[0]), abs(old.x)))
    accepted &= (rates[0] <= 0) | (changes[0] + rounding >= 0.1 * rates[0] - jnp.where(old.F > 0.9, 0.05 * distance, 0))
    Z = _updated(search.Z, u, matvec(search.Z.T, y), dot(s, new.g - old.g))
    # The first step is uneven, or else it might stay on a ridge of symmetry.
    step = model_step(goal, new, Z, search.step.sides, jnp.where(first, 0.05 * random_like(new.x), 0))
    # If the profile has begun to fall, a long step has crossed a hill that may be above the level.
    accepted &= (step.ascent > -0.2) | (search.step.ascent <= -0.2) | (dot(u, u) < 0.01)
    accepted = (accepted | first) & jnp.isfinite(new.F + jnp.sum(new.g) + jnp.sum(new.rows) + jnp.sum(new.gradients))
    at, Z, step = select(accepted, (new, Z, step), (old, search.Z, search.step))

    share, (lower, upper) = jnp.where(accepted, jnp.fmin(1, 4 / norm(step.u)), search.share / 4), profile.box
    trial = jnp.clip(at.x + share * matvec(Z, step.u), lower, upper)
    if profile.fit.state.problem.box.is_given:  # an entry that has met its bound is that bound itself
        sides = jnp.where(share == 1, step.sides[-at.x.size :], 0)
        trial = jnp.where(sides < 0, lower, jnp.where(sides > 0, upper, trial))
    judged = _verdict(profile, search._replace(at=at, step=step, trial=trial))
    otherwise, status = select(accepted & ~first & step.is_exact, judged, (search.otherwise, search.status))
    trial = jnp.where(status == Status.LOWER_MINIMUM.value, at.x, trial)
    return select(live, Search(goal, status, otherwise, at, Z, step, share, trial, search.passes + 1), search), None


def _updated(Z: Array, u: Array, y: Array, of_F: Array) -> Array:
    """BFGS in product form, with Powell's damping towards the curvature of F. It lets the steps grow on a plateau."""
    least = jnp.clip(of_F / dot(u, u), 0.2, 1)
    y = u + jnp.where(dot(u, y) < 0.2 * dot(u, u), (1 - least) * dot(u, u) / dot(u, u - y), 1) * (y - u)
    update = jnp.outer(matvec(Z, u), u * lax.rsqrt(dot(u, u) * dot(u, y)) - y / dot(u, y))
    return jnp.where(jnp.isfinite(update).all(), Z + update, Z)


def _verdict(profile: Profile, search: Search) -> tuple[End, Array]:
    """What is known of an end at infinity, or at an extreme of q, which no step can reach; and the status."""
    goal, at, step, a = search.goal, search.at, search.step, search.at.gradients[0]
    lower, upper = profile.box
    # In the metric of the minimum, since an update may have made the steps too short.
    left = at.g - matmul(step.multipliers, at.gradients)
    lengths = column_lengths(matmul(jnp.vstack([at.g, left, at.gradients]), profile.Z))
    is_met = jnp.maximum(goal.lower - at.rows[1:], at.rows[1:] - goal.upper) <= TOLERANCE * lengths[3:]
    is_inside, noise = is_met.all() & (at.F <= 1), profile.noise_at(at, step.multipliers)
    is_lower = is_met[len(goal.weights) - 1 :].all() & (at.F + 3 * noise + TOLERANCE * lengths[0] < -SIGNIFICANT)
    distance, mu = at.rows[0] - goal.centre, step.multipliers[0]
    span, most = mu * abs(distance), jnp.minimum(3 * noise, 0.1)
    is_found = (norm(step.u) <= TOLERANCE * step.slope + most) & (mu > 0)
    is_found &= (abs(1 - at.F) <= 3 * TOLERANCE + most) & (lengths[1] <= 10 * (TOLERANCE + most))
    is_sharp = noise < 2 * SIGNIFICANT * jnp.maximum(span, mu * goal.error)

    # x has run off, or F would stay below 1 for 13 more powers of ten; and no bound is in the way.
    growth = span * abs(step.ascent) / step.slope  # of F, for each e-fold of the distance
    way = jnp.nanmax(abs(at.x - profile.fit.x) / column_lengths(profile.Z))
    is_open = (way > 1e4) | (at.F + 30 * growth < 1)
    is_open &= (distance > 100 * goal.error) & jnp.any((a != 0) & jnp.isinf(jnp.where(a > 0, upper, lower)))
    # q has a maximum here, or tends to a limit while x runs off.
    is_level = jnp.where(way > 100, step.slope**2 / mu, lengths[2]) <= 0.1 * TOLERANCE * goal.error
    is_open, is_level = is_inside & is_open, is_inside & is_level
    has_passed = is_inside & (dot(a, at.x - search.otherwise.x) > TOLERANCE * goal.error)
    has_passed &= search.otherwise.status == Status.AT_BOUND.value
    known = status_of((is_open, Status.UNBOUNDED), (is_level, Status.AT_BOUND), (has_passed, Status.NO_PROGRESS))
    otherwise = select(known != RUNNING, End(at.x, known), search.otherwise)
    rounding = 10 * epsilon(a) * dot(abs(a), abs(at.x) + column_lengths(profile.Z))
    is_held = abs(dot(a, search.trial - at.x)) <= TOLERANCE * jnp.fmin(goal.error, abs(distance)) + rounding
    is_held &= step.is_blocked & is_inside
    return otherwise, status_of(
        (is_lower, Status.LOWER_MINIMUM),
        (is_held, Status.AT_BOUND),
        (is_found & is_sharp, Status.CONVERGED),
        (is_open & (distance > HORIZON * goal.error) & ~(growth > 0.5 * at.F), Status.UNBOUNDED),
        (is_found & (otherwise.status == Status.NO_PROGRESS.value), Status.ILL_CONDITIONED),
    )
