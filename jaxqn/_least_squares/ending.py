"""The state of Levenberg–Marquardt, and when it has come to a minimum.

J cannot show a saddle. So a solve that ends in doubt, as where J has lost rank, goes on from a point nearby. If that
reaches no lower f, it goes back to its first answer. A direction that J has lost is then a failure, unless the solve
came back along it.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.numpy.linalg import norm

from jaxqn._algebra.matrices import dot, matvec, or_one
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import random_like
from jaxqn._jax.control import select
from jaxqn._least_squares.normal_equations import resolution
from jaxqn._least_squares.step import SVD, GainRatio
from jaxqn._problems.point import column_lengths
from jaxqn._sparse.matrix import times
from jaxqn._status import RUNNING, Status
from jaxqn._steps.protocol import Context

# No gain below this share of f is sought. With 10⁻⁸, NIST's ENSO gets three digits.
GAIN_TOLERANCE = 1e-14
# The length of a step off a possible saddle, as a share of ‖r‖ or of x.
PERTURBATION = 0.1
# So many steps below the rounding that fail, or that predict no less than earlier ones, end a solve.
MOST_STALLS = 2
# At the precision limit, the undamped step may promise so many roundings of f.
MOST_LOST = 10
# Or so much of the log-likelihood, which no data could tell from nothing. A parameter that does 1% of that is lost.
INSIGNIFICANT = 0.05


class Phase:
    """What the trial is."""

    STEPPING = 0
    PERTURBING = 1
    RETURNING = 2


class End(NamedTuple):
    """Where the solve would have ended, had it not been perturbed."""

    x: Array
    shift: Array  # the perturbation
    size: Any = math.inf  # a √f below this is a gain on it
    status: Any = 0


class LMState(Record):
    """Its vectors are flat."""

    D: Array  # the greatest length that each column of J has had
    largest: Array  # the greatest |x| so far
    s: Array  # the last accepted step
    trial: Array
    lost: Array  # the share of each entry in the directions that have lost their effect
    change: Array  # of Jᵀ over s
    region: GainRatio
    end: End
    greatest: Array  # each singular value so far
    inverse: Any  # an array, or a `GramFactor`
    S: Any = None  # in the variables Dx, unless J is sparse
    anchor: Any = None  # if it is: x after the last step that gained something significant
    uses_S: Any = False
    phase: Any = 0
    has_fallen: Any = False  # a singular value, to a hundredth of its greatest; or it has left an end in doubt
    rows: Any = None  # for a root, the weights of its equations
    distance: Any = None  # to a root by Newton's step, relative to x

    @property
    def divisors(self) -> Array:
        return or_one(self.D)


class Scaled(NamedTuple):
    """A point in the variables q = Dp/unit, with its rows weighted."""

    x: Array
    unit: Array
    to_x: Array  # p/q
    columns: Any
    r: Array
    f: Array
    terms: Array  # |J||x|: the size of the terms of each residual
    free: Array
    rounding: Array  # of f
    change: Any  # of the columns, over the last step
    is_curved: Array
    is_faint: Array  # the model is not linear, and all of it is below the noise of one residual: S may outweigh JᵀJ

    @property
    def insignificant(self) -> Array:
        return insignificant_gain(self.f, self.r)


def insignificant_gain(f: Array, r: Array) -> Array:
    """A change of f, beside the noise that the residuals suggest."""
    return INSIGNIFICANT * 2 * f / r.size


def inside(x: Array, context: Context) -> Array:
    space = context.problem.space
    return space.flatten(space.rounded(context.problem.box.clip(space.unflatten(x))))


def room(at: Scaled, q: Array, context: Context) -> Any:
    """The share of a step that stays in the box."""
    box, unflatten = context.problem.box, context.problem.space.unflatten
    return jnp.fmin(1, box.breakpoints(unflatten(at.x), unflatten(at.to_x * q)).min()) if box.is_given else 1


def status_at(state: LMState, at: Scaled, spectrum: Any, has_not_moved: Array, context: Context) -> tuple[Array, Array]:
    """Also whether nothing is left to gain. No test depends on units."""
    eps, r_size, terms_size = context.eps, norm(at.r), norm(at.terms)
    q, promise = spectrum.newton, spectrum.promise
    # An entry that creeps to 0, as at a singular solution, is measured against what it has been.
    creeps = norm(q) >= 0.1 * norm(state.s / at.to_x)
    floor = jnp.where(creeps, 1e-3 * eps ** (2 / 3), eps**2).astype(q.dtype) * state.largest
    is_short = abs(at.to_x * q) <= eps ** (2 / 3) * abs(at.x) + floor
    # Rounding x leaves about ε/4 of the terms. On the way to a singular solution, J loses its rank before that.
    has_vanished = r_size <= jnp.where(state.has_fallen, 4, 0.5) * eps * terms_size
    least_gain = max(GAIN_TOLERANCE, eps) * jnp.where(at.is_faint, terms_size**2, at.f)
    has_converged = (promise <= least_gain) | is_short.all() | has_vanished
    has_converged &= context.limits.gtol is None and not context.problem.is_root
    has_stalled = has_not_moved | (state.region.stalls >= MOST_STALLS)
    slope = jnp.max(jnp.where(at.free, abs(times(at.columns, at.r)), 0))
    is_level = slope <= jnp.maximum(eps ** (1 / 3) * r_size, 40 * eps * terms_size) + jnp.sqrt(MOST_LOST * at.rounding)
    # The promise counts as far as the step stays in the box. Near a loss of rank, only for a step as long as x.
    share = jnp.fmin(1, jnp.where(state.has_fallen, norm(state.largest / at.to_x) / norm(q), 1))
    share = jnp.minimum(share, room(at, q, context))
    # A promise that the rounding of r cannot have made is true, even if the rounding of f hides every step towards it.
    of_rounding = 0.5 * (MOST_LOST * eps * terms_size) ** 2 * min(1, q.size / at.r.size)
    lost = jnp.minimum(MOST_LOST * at.rounding, of_rounding + at.insignificant)
    # Parameters that run apart make their own rounding, so it excuses nothing.
    lost *= ~state.has_fallen | (at.f <= MOST_LOST * at.rounding)
    is_level &= share * (2 - share) * promise <= lost + at.insignificant
    stall = jnp.where(is_level, Status.PRECISION_LIMIT.value, Status.NO_PROGRESS.value)
    status = jnp.where(has_converged, Status.CONVERGED.value, jnp.where(has_stalled, stall, RUNNING))
    return status.astype(jnp.int32), is_level


def with_losses(state: LMState, at: Scaled, spectrum: Any, uses_S: Array, context: Context) -> LMState:
    """A direction is lost if J had it, its singular value has fallen, and a move as long as x does next to nothing."""
    is_sparse, box, count = state.S is None, context.problem.box, jnp.sum(at.free)
    (sigma, Vt), lengths = spectrum.weakest if is_sparse else spectrum[:2], column_lengths(at.columns)
    is_true = (sigma != 1).any()  # and no stand-in
    greatest = jnp.where(is_true & ~uses_S, jnp.maximum(state.greatest, sigma), state.greatest)
    if is_sparse:
        greatest = jnp.where(greatest > resolution(context.eps), greatest, 0)
        state = state._replace(has_fallen=state.has_fallen | jnp.any((state.D > 0) & (lengths < 0.01)))
    # Each entry that a bound holds may take one direction with it.
    held = (box.lower < box.upper).sum() - count if box.is_given and not is_sparse else 0
    earlier = jnp.where(jnp.arange(len(sigma)) < count, jnp.roll(greatest, -held), 0)
    was_there, sizes, least = earlier > 30 * context.eps, state.largest / at.to_x, at.rounding + 0.01 * at.insignificant
    has_fallen = state.has_fallen | jnp.any(was_there & (sigma < 0.01 * earlier))
    # The moves are harmonic means, so that one large entry, such as a phase, makes none of them long.
    moves = 1 / matvec(abs(Vt) ** 3, jnp.where(sizes > 0, 1 / sizes, 0))
    is_hidden = was_there & is_true & (0.5 * (sigma * moves) ** 2 < least)
    if is_sparse:  # an unresolved one counts as lost, unless x has shrunk along it, as towards a singular solution
        has_stayed = 100 * matvec(abs(Vt), abs(at.x / at.to_x)) > matvec(abs(Vt), sizes)
        is_hidden |= was_there & (3 * sigma < resolution(context.eps)) & has_stayed
    is_idle = at.free & (state.D * sizes > 0) & (0.5 * (lengths * sizes) ** 2 < least)
    lost = jnp.where(has_fallen, jnp.where(is_idle, 1, matvec(Vt.T**2, is_hidden.astype(sigma.dtype))), 0)
    # A model far from the data has lost them all: too few residuals depend on it, or it is too small to matter.
    affected = jnp.sum(at.terms >= 10 * context.eps * at.terms.max())
    is_far = (affected < jnp.minimum(count, at.r.size)) & (sigma == 0).any()
    greatest = jnp.maximum(greatest, 100 * context.eps * is_far)  # what is singular later may then be no redundancy
    lost = jnp.where((is_far | at.is_faint) & (at.f > MOST_LOST * at.rounding), at.free, lost)
    if is_sparse:  # singular directions may hide it in the end; but x has grown along it, for no gain
        d = jnp.maximum(0, abs(at.x) - abs(state.anchor)) / at.to_x
        lost = jnp.where(has_fallen & (dot(d, d) > 0.2 * dot(d, sizes)), d * d / dot(d, d), lost)
    return state._replace(greatest=greatest, has_fallen=has_fallen, lost=lost)


def second_look(
    state: LMState, at: Scaled, spectrum: Any, status: Array, is_level: Array, uses_S: Array, context: Context
) -> tuple[LMState, Array]:
    """In place of an end, the next trial may be a perturbation, or the return from one."""
    # Along these, f is flat to the model. A model that was factored from RᵀR has only half the digits.
    is_weak = spectrum.sigma <= jnp.where(uses_S, 10 * context.eps**0.5, 0) * spectrum.sigma[0]
    size, end, is_lost = at.unit * jnp.sqrt(at.f), state.end, state.lost.any()
    has_gained, margin = size < end.size, jnp.fmin(0.5, 10 * at.rounding / at.f + 1e-10)
    ends, has_returned = status != RUNNING, state.phase == Phase.RETURNING
    is_doubtful = (jnp.sum(~is_weak) < jnp.sum(at.free)) | context.first | (status == Status.NO_PROGRESS.value)
    is_doubtful = (is_doubtful & (at.f > at.rounding)) | is_lost | (state.has_fallen & uses_S)
    perturbs, is_last = ends & has_gained & is_doubtful & ~has_returned, ends & ~has_gained & ~has_returned
    perturbed = inside(_perturbed(state, at, spectrum, is_weak | context.first | at.is_faint), context)

    # A saddle repels. But along a valley, two stalls may meet by chance.
    shares = jnp.where(is_lost, state.lost, abs(end.shift) / or_one(state.largest))
    miss = abs(at.x - end.x) + context.eps * abs(at.x)
    is_back = (miss < jnp.where(state.has_fallen, 0.1, 0.3) * abs(end.shift)) | (shares < 0.1 * jnp.max(shares))
    has_come_back = is_last & (state.has_fallen | is_lost) & is_back.all()
    has_come_back &= jnp.minimum(status, end.status) == Status.CONVERGED.value
    returns = is_last & (end.size < jnp.inf) & ~has_come_back

    state = state._replace(
        phase=jnp.where(perturbs, Phase.PERTURBING, jnp.where(returns, Phase.RETURNING, state.phase)),
        end=select(perturbs, End(at.x, perturbed - at.x, (1 - margin) * size, status), end),
        trial=jnp.where(perturbs, perturbed, jnp.where(returns, end.x, state.trial)),
    )
    verdict = jnp.where(is_lost | (state.has_fallen & ~is_level), Status.NO_PROGRESS.value, end.status)
    status = jnp.where(has_come_back, Status.CONVERGED.value, jnp.where(perturbs | returns, RUNNING, status))
    return state, jnp.where(has_returned, verdict, status)


def _perturbed(state: LMState, at: Scaled, spectrum: SVD, along: Array) -> Array:
    """Each entry alone would change r by a share of ‖r‖, or itself by that share if that is less."""
    by_r = jnp.where(state.D > 0, norm(at.r), jnp.inf)
    by_x = jnp.where(state.largest > 0, state.largest, jnp.where(state.D > 0, jnp.inf, 1)) / at.to_x
    share = jnp.where(state.has_fallen, PERTURBATION / len(at.x) ** 0.5, PERTURBATION).astype(at.x.dtype)
    q = jnp.where(at.free, share * jnp.minimum(by_r, by_x) * random_like(at.x), 0)
    h = spectrum.coordinates(q)
    # By chance that might leave out the very direction that has fallen.
    h = jnp.where(state.has_fallen, jnp.copysign(jnp.maximum(abs(h), jnp.mean(abs(q))), h), along * h)
    return at.x + at.to_x * spectrum.combine(h)
