"""Limited-memory Broyden for F(x) = 0: Byrd, Nocedal and Schnabel, sections 6 and 7."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Record, typed
from jaxqn._algebra.vectors import Vector, where
from jaxqn._checks import set_integer
from jaxqn._jax.control import select
from jaxqn._problems.point import Point
from jaxqn._status import status_of
from jaxqn._steps.protocol import Algorithm, Context, RootMethod, Stepper, Verdict
from jaxqn.curvature._matrix import Operator
from jaxqn.curvature._pairs import GramOperator
from jaxqn.curvature._rank_one import InverseBroydenOperator, InverseMultisecantBroydenOperator

WINDOW = 10
SUFFICIENT = 1e-4
# The direction need not descend, so a search gives up soon and lets the model learn from its last trial.
MAX_TRIALS = 6


class Nonmonotone(NamedTuple):
    recent: Array  # ‖F‖ at the last accepted points, newest first
    start: Any = 0.0  # ‖F‖ at x0
    step: Any = 1.0
    trials: Any = 0
    searches: Any = 0

    @staticmethod
    def blank(dtype: Any) -> "Nonmonotone":
        return typed(Nonmonotone(jnp.zeros(WINDOW, dtype)), dtype)

    def accepts(self, norm: Array) -> Array:
        """ψ ≤ max ψ + ψ₀/k² − 10⁻⁴α²ψ(x), for ψ = ‖F‖²; in units that keep the squares in range."""
        unit = jnp.maximum(jnp.max(self.recent), self.start)
        slack = (self.start / unit / self.searches.astype(unit.dtype)) ** 2
        allowed = (jnp.max(self.recent) / unit) ** 2 + slack - SUFFICIENT * (self.step * self.recent[0] / unit) ** 2
        return (norm / unit) ** 2 <= allowed

    def shortened(self, norm: Array) -> "Nonmonotone":
        step = self.step**2 / ((norm / self.recent[0]) ** 2 + 2 * self.step - 1)
        step = jnp.where(jnp.isfinite(step), jnp.clip(step, 0.1 * self.step, 0.5 * self.step), 0.1 * self.step)
        return self._replace(step=step, trials=self.trials + 1)

    def moved(self, norm: Array) -> "Nonmonotone":
        start = jnp.where(self.start > 0, self.start, norm)
        return self._replace(recent=jnp.append(norm, self.recent[:-1]), start=start)

    def renewed(self, counts: Array) -> "Nonmonotone":
        searches = self.searches + counts.astype(jnp.int32)
        return self._replace(step=jnp.ones_like(self.step), trials=jnp.zeros_like(self.trials), searches=searches)


# No step is longer than this many times 1 + ‖x‖.
LONGEST_STEP = 10


@dataclasses.dataclass(frozen=True)
class SecantRootMethod(RootMethod):
    memory: int = 20

    def __post_init__(self) -> None:
        set_integer(self, "memory")


class Broyden(SecantRootMethod):
    """Broyden's method for roots, in the compact form (6.15) of Byrd, Nocedal and Schnabel. It needs no derivative.

        A₊ = A + (y − As)sᵀ/sᵀs,  for a step s that changes F by y

    One short probe finds the sign and size of the Jacobian, so F and its multiples take one path.
    Steps come from a nonmonotone search on ‖F‖. When the memory is full, or its small system is
    nearly singular, it is cleared. An evaluation costs four products with the history.

    Args:
        memory: The number m of pairs that are kept.
    """


class Multisecant(SecantRootMethod):
    """`Broyden` with the matrix (7.6), which meets all stored secant equations at once.

        A = A₀ + (Y − A₀S)(SᵀS)⁻¹Sᵀ

    An older step that is nearly dependent on the newer ones is dropped.

    Args:
        memory: The number m of pairs that are kept.
    """


# At first the Jacobian is differenced along at most so many groups of entries, and then along ever more.
GROUPS = 31


class Survey(NamedTuple):
    """Differences at the best point, after a stall. They give units in which the Jacobian's diagonal is 1."""

    diagonal: Vector
    terms: Vector  # |J||x|
    groups: Any  # entry i is in the group i mod this. An odd number is seldom the distance between coupled entries
    since: Any = 0  # evaluations since ‖F‖ was last halved
    norm: Any = math.inf  # ‖F‖ then

    @property
    def group(self) -> Array:
        """That of the next difference. It is negative until the stall has cost twice what the survey will."""
        return self.since - (2 * self.groups + 10)

    def after(self, norm: Array, ends: Array, gains: Array) -> "Survey":
        groups, since = jnp.where(ends, 2 * self.groups + 1, self.groups), jnp.where(gains, 0, self.since + 1)
        return self._replace(groups=groups, since=since, norm=jnp.where(gains, norm, self.norm))

    def shift(self, x: Vector, units: Vector, context: Context) -> Vector:
        """A share of about √ε serves units that are wrong by the largest factor, either way."""
        groups = context.problem.space.unflatten(jnp.arange(x.size, dtype=jnp.int32) % self.groups)
        return where(groups.equals(self.group), 3 * context.eps**0.5 * abs(x).maximum(units), 0)

    def noted(self, best: Point, trial: Point) -> "Survey":
        s, y = trial.x - best.x, where(jnp.isfinite(trial.f), trial.g - best.g, 0)
        terms = abs(y) * (where(s > 0, abs(best.x), 0).sum() / s.sum())
        terms = where(self.group == 0, terms, self.terms + terms)
        return self._replace(diagonal=where(s > 0, y / s, self.diagonal), terms=terms)

    def rescaled(self, F: Vector, units: Vector, weights: Vector) -> tuple[Vector, Vector]:
        """Those of the entries of x, and of the equations. What the differences have not shown stays as it is."""
        sizes = self.terms + abs(F)
        is_known = (found := sizes / abs(self.diagonal)).map(is_positive)
        signs = where(is_known, self.diagonal, weights).sign()
        return where(is_known, found, units), where(sizes.map(is_positive), signs / sizes, weights)


class RootState(Record):
    G: Any  # a `GramOperator`. Its pairs are those of the variables x/G.left and the equations G.right · F
    x: Vector  # the iterate, which need not be the best point
    F: Vector
    direction: Vector
    search: Nonmonotone
    survey: Survey
    probing: Any = False
    least: Any = math.inf  # the weighted ‖F‖ of the best point


class BroydenStepper(Algorithm[SecantRootMethod], Stepper[RootState]):
    """Rejected trials teach the model too, so a step has no branch. It makes its own restarts."""

    def start(self, blank: Point, guess: Operator | None) -> RootState:
        x, is_multisecant = blank.x, isinstance(self.options, Multisecant)
        matrix = InverseMultisecantBroydenOperator if is_multisecant else InverseBroydenOperator
        G = matrix.empty(self.space, x, self.options.memory, jnp.ones((), x.dtype))
        zero, search = x.zeros_like(), Nonmonotone.blank(x.dtype)
        survey = Survey(zero, zero, min(x.size, GROUPS))
        return RootState(G._replace(left=zero + 1, right=zero + 1), x.map(jnp.copy), zero, zero, search, survey)

    def update(self, state: RootState, best: Point, trial: Point, context: Context) -> Verdict:
        survey, G = state.survey, state.G
        surveys, ends = survey.group >= 0, survey.group == jnp.minimum(survey.groups, best.x.size) - 1

        def surveyed(carry: tuple[Survey, Any]) -> tuple[Survey, Any]:
            survey = carry[0].noted(best, trial)
            return survey, select(ends, survey.rescaled(best.g, *carry[1]), carry[1])

        survey, (left, right) = context.flow.cases((survey, (G.left, G.right)), (context.live & surveys, surveyed))
        new, trial = state._replace(G=G._replace(left=left, right=right)), select(ends, best, trial)
        norm, steps = (right * trial.g).length(), context.live & (~surveys | ends)
        new, accepted = _stepped(new, trial, norm, ends, context._replace(live=steps))
        survey = survey.after(norm, ends, ends | (~surveys & (norm < 0.5 * survey.norm)))
        new = new._replace(survey=survey, least=jnp.where(ends, norm, jnp.fmin(norm, state.least)))
        return select(context.live, new, state), accepted, status_of()

    def keeps(self, old: RootState, new: RootState, accepted: Array, context: Context) -> Array:
        """The iterates may go uphill, so the best point is kept apart from them."""
        return context.live & (context.first | ((new.least < old.least) & (new.survey.groups == old.survey.groups)))

    def propose(self, state: RootState, best: Point, context: Context) -> Vector:
        shifted = best.x + state.survey.shift(best.x, state.G.left, context)
        return where(state.survey.group >= 0, shifted, state.x + state.search.step * state.direction)

    def hess_inv(self, state: RootState) -> GramOperator:
        return state.G


def _stepped(state: RootState, trial: Point, tried: Array, anew: Array, context: Context) -> tuple[RootState, Array]:
    """`tried` is the trial's weighted ‖F‖. If the solve starts `anew` there, G₀ = I needs no probe."""
    first, finite, units, weights = context.first | anew, jnp.isfinite(trial.f), state.G.left, state.G.right
    accepted = first | (~state.probing & state.search.accepts(tried))
    search = select(anew, Nonmonotone.blank(tried.dtype), state.search)
    # A search that has failed stays at x. A probe outside the domain is turned round and shortened.
    ended = accepted | (finite & state.probing) | (search.trials + 1 >= MAX_TRIALS)
    x, F = select(accepted, (trial.x, trial.g), (state.x, state.F))
    renewed = select(accepted, search.moved(tried), search)
    norm, x_scale, weighted = renewed.recent[0], 1 + (x / units).norm(), weights * F
    sign = jnp.where(weighted.max() >= (-weighted).max(), 1, -1).astype(norm.dtype)

    s, y = (trial.x - state.x) / units, weights * (trial.g - state.F)
    G = _learnt(state.G, s, y, ended & finite & ~first & context.live, state.probing, sign, x_scale / norm)
    G = select(anew, G.cleared(jnp.ones_like(norm)), G)
    direction = -G.apply(F)
    length = (direction / units).norm()
    direction = jnp.minimum(1, LONGEST_STEP * x_scale / length) * direction

    stuck = ~is_positive(length) | ~(x + direction).map(jnp.not_equal, x).max()
    probing = (context.first & ~state.G.gram.valid.any()) | ~finite | stuck
    # It must rise above the rounding of F, which is 10⁻⁴ in float64, but stay local.
    unit = where(norm > 0, sign * weighted / norm, F.zeros_like() + x.size**-0.5)
    probe = -min(context.eps**0.25, 0.003) * context.size(x / units) * unit * units
    direction, renewed = where(probing, probe, direction), renewed.renewed(~probing)
    onward = state._replace(G=G, x=x, F=F, direction=direction, search=renewed, probing=probing)

    back = search._replace(step=-0.5 * search.step, trials=search.trials + 1)
    retry = state._replace(search=select(state.probing, back, search.shortened(tried)))
    return select(context.live, select(ended, onward, retry), state), context.live & accepted


def _learnt(
    G: GramOperator, s: Vector, y: Vector, learns: Array, afresh: Array, sign: Array, guess: Array
) -> GramOperator:
    """G with one more pair. If that is its only one, G₀ = θI with θ = ±‖s‖/‖y‖, signed as sᵀy."""
    size = y.max_norm()
    sy = s.dot(y / size)
    theta = jnp.where(sy == 0, sign, jnp.sign(sy)) * s.norm() / (y / size).norm() / size
    theta = jnp.where(is_positive(abs(theta)), theta, sign * jnp.where(is_positive(guess), guess, 1))
    valid = G.gram.valid
    G = select(learns & (afresh | valid.all() | ~valid.any()), G.cleared(theta), G)
    G, taken = G.with_pair(s, y, learns)
    return select(learns & ~taken, G.cleared(theta), G)
