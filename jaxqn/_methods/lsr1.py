"""Limited-memory SR1 in a trust region, with the exact step of Brust, Erway and Marcia (2017)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, epsilon, is_positive, matmul, matvec, or_one, orthonormaliser, secular_root
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector
from jaxqn._checks import set_integer
from jaxqn._jax.control import select
from jaxqn._problems.point import Point
from jaxqn._status import Status, status_of
from jaxqn._steps.protocol import Algorithm, Context, Method, Minimiser, Restart, Verdict
from jaxqn._steps.wolfe import NOISE_DECAY, Noise
from jaxqn.curvature._compact import LowRank, diagonal_of, reciprocal, same_kind, scaled
from jaxqn.curvature._matrix import Operator
from jaxqn.curvature._pairs import balance, is_storable
from jaxqn.curvature._rank_one import Corrections, Products, RescaledSR1

# Rejections in a row after which the radius falls by 10 in place of 2, and after which the search fails.
HASTY_REJECTIONS, MAX_REJECTIONS = 3, 30


class Region(NamedTuple):
    radius: Any = 1.0
    length: Any = 1.0  # of the step being tried
    predicted: Any = 1.0  # the model's decrease for it
    rejections: Any = 0
    noise: Any = 0.0

    def updated(self, change: Array, slope0: Array, slope: Array, noise: Noise) -> tuple["Region", Array, Array]:
        """Given the change in f and gᵀs at both ends: the next region, if s is accepted, if the search failed."""
        measured = noise.measured(self.noise, change, slope0, slope)
        finite = jnp.isfinite(change) & jnp.isfinite(slope)
        lost = abs(change) <= jnp.maximum(measured, noise.least)
        ratio = jnp.where(lost, -0.5 * (slope0 + slope), -change) / self.predicted
        # f rose on a longer step, this change is noise, and the slope has not risen: the gradient may be wrong.
        unconfirmed = lost & (slope <= slope0) & (self.rejections > 0)
        accepted = finite & (ratio > 1e-4) & ~unconfirmed

        shrink = jnp.where(self.rejections < HASTY_REJECTIONS, 0.5, 0.1).astype(ratio.dtype)
        grow = (ratio > 0.75) & (self.length > 0.8 * self.radius)
        radius = jnp.where(grow, 2 * self.radius, self.radius)
        radius = jnp.where(accepted & (ratio >= 0.1), radius, shrink * self.length)
        # A trial outside the domain says nothing against the model. A smaller region would turn the step towards
        # −g, which may point at the edge for good. A larger one turns it towards the model's minimiser.
        radius = jnp.where(finite, radius, jnp.where(self.rejections == 0, 2 * self.length, self.radius))
        rejections = jnp.where(accepted, 0, self.rejections + 1)
        measured = jnp.where(accepted, NOISE_DECAY * measured, measured)
        region = self._replace(radius=radius, rejections=rejections, noise=measured)
        # On a convex model −gᵀs is at least the predicted decrease. Far less shows a step lost in the rounding of x.
        rounded_away = lost & (-slope0 <= 0.1 * self.predicted)
        return region, accepted, unconfirmed | rounded_away | (rejections >= MAX_REJECTIONS)


class Spectrum(NamedTuple):
    """B has the eigenvectors Q·X with these eigenvalues, and σ elsewhere. Spare columns of X are zero."""

    X: Array
    values: Array
    rank: Array

    @staticmethod
    def of(corrections: Corrections, sigma: Array) -> "Spectrum":
        T, c, QQ, sizes = corrections
        X, kept = orthonormaliser(QQ, or_one(sizes))
        C = matmul(X.T, QQ, T)
        shifts, U = jnp.linalg.eigh(matmul(C * c[None], C.T))
        return Spectrum(matmul(X, U), sigma + shifts, jnp.sum(kept))


def trust_region_step(spectrum: Spectrum, sigma: Array, Qg: Array, g_length: Array, radius: Array, n: int) -> tuple:
    """Minimise gᵀp + ½pᵀBp over ‖p‖ ≤ radius, given Qᵀg/‖g‖ and ‖g‖. It gives h and w of p = Qw − hg, and the fall."""
    # Work in units where ‖g‖ and the radius are 1. The last entry stands for the space outside Q.
    a = matvec(spectrum.X.T, Qg)
    spans_all = spectrum.rank >= n
    a = jnp.append(a, jnp.where(spans_all, 0, jnp.sqrt(jnp.maximum(1 - dot(a, a), 0))))
    values = jnp.append(spectrum.values, sigma) * (radius / g_length)

    # Iterate on δ = ν − ν₀, since the multiplier ν itself would cancel.
    least = jnp.argmin(values)
    nu_0 = jnp.maximum(0, -values[least])
    shifted = values + nu_0
    # The hard case: with a trace of g along the lowest eigenvector, the iteration finds the move along it.
    trace = jnp.copysign(jnp.maximum(abs(a[least]), epsilon(a) * (1 + nu_0)), a[least])
    a = a.at[least].set(jnp.where(values[least] <= 0, trace, a[least]))

    delta = secular_root(a, shifted, 1.001)
    q = a / jnp.where(a == 0, 1, shifted + delta)
    h = jnp.where(spans_all, 0, 1 / (shifted[-1] + delta))
    predicted = g_length * radius * dot(q, a - 0.5 * values * q)
    return h * (radius / g_length), radius * matvec(spectrum.X, (h * a - q)[:-1]), predicted


class SR1Inverse(LowRank):
    """B⁻¹, with the B that another solve needs to go on from it."""

    B: RescaledSR1


class TrustState(Record):
    B: RescaledSR1  # in the variables x/scaling, in which the region is a ball
    scaling: Vector | None
    step: Vector
    products: Array  # Sᵀg above Yᵀg at the point, over ‖g‖∞
    region: Region
    is_own: Array  # the step is the model's, and not one that the stopping rule gave


@dataclasses.dataclass(frozen=True)
class LSR1(Method):
    """Compact SR1, (5.2) of Byrd, Nocedal and Schnabel, in a trust region: it can follow negative curvature.

        B = σI + Q(D + L + Lᵀ − σSᵀS)⁻¹Qᵀ,  Q = Y − σS

    The subproblem is solved exactly through the matrix's spectrum, the hard case included. The
    model learns from rejected steps too, and a step that leaves the domain of f is shortened along
    its direction. B₀ = σI, with σ = 1.1 · max yᵀy/sᵀy over the stored pairs: the usual choices make
    the newest update singular. An evaluation costs three products with the history, and O(m³).

    Args:
        memory: The number m of pairs that are kept.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        set_integer(self, "memory")


class TrustRegion(Algorithm[LSR1], Minimiser[TrustState]):
    """Every trial changes the model, so a pass has no branch."""

    def start(self, blank: Point, guess: Operator | None) -> TrustState:
        x, memory = blank.x, self.options.memory
        B = RescaledSR1.empty(self.space, x, memory, jnp.ones((), x.dtype))
        B, scaling = (B, None) if guess is None else _adopted(B, guess)
        return TrustState(B, scaling, x.zeros_like(), jnp.zeros((2, memory), x.dtype), Region(), jnp.array(True))

    def update(self, state: TrustState, point: Point, trial: Point, context: Context) -> Verdict:
        s, scaling, first = trial.x - point.x, state.scaling, context.first
        slope0, slope, noise = point.g.dot(s), trial.g.dot(s), context.noise(point)
        region, accepted, failed = state.region.updated(trial.f - point.f, slope0, slope, noise)
        accepted |= first
        usable = context.live & ~first & jnp.isfinite(trial.f)
        # One product with the trial's gradient serves both the new pair and the next step.
        s_own, y, ring = scaled(reciprocal(scaling), s), scaled(scaling, trial.g - point.g), state.B.ring
        pair_scale, at_trial = balance(s_own, y), ring.products(scaled(scaling, trial.g) * (1 / trial.g_size))
        of_y = (pair_scale * trial.g_size) * at_trial - (pair_scale * point.g_size) * state.products
        B, corrections, taken = _learn(state.B, pair_scale * s_own, pair_scale * y, usable, of_y.ravel())

        at_point = point.g, point.g_size, slope0, state.products
        g, size, sg, of_g = select(accepted, (trial.g, trial.g_size, slope, at_trial), at_point)
        g, new = scaled(scaling, g), taken & ring.slots.is_oldest
        own = jnp.stack([pair_scale * (sg / size), (pair_scale * y).dot(g * (1 / size))])
        products = jnp.where(new[None], own[:, None], of_g)

        g_length, sigma = g.length(size if scaling is None else None), B.scale
        # A matrix that was given is trusted for somewhat more than the step of its initial part.
        radius = jnp.where(first, 10 * g_length / sigma, region.radius)
        Sg, Yg = B.ring.slots.by_age(products.ravel() * (size / g_length)).reshape(2, -1)
        Qg = jnp.where(B.gram.valid, Yg - sigma * Sg, 0)
        spectrum = Spectrum.of(corrections, sigma)
        n = min(g.size, self.options.memory + 1)  # only whether the pairs span it matters, and an int32 may not hold it
        h, weights, predicted = trust_region_step(spectrum, sigma, Qg, g_length, radius, n)
        weights = jnp.where(B.gram.valid, weights, 0)
        step = -h * g + B.ring.rows.combine(B.ring.slots.by_slot(jnp.concatenate([-sigma * weights, weights])))
        step, length = scaled(scaling, step), radius * (step / radius).norm()

        # B cannot hold a curvature below εσ. Where f is that straight, lengthen the last step.
        # That happens sooner in float32, where a slope that changes by a fifth counts as straight.
        slope_change = 0.01 if context.eps < 1e-10 else 0.2
        straight = accepted & (slope <= (1 - slope_change) * slope0) & (slope0 < 0) & (length < 2 * region.length)
        step, length, predicted = select(straight, (4 * s, 4 * region.length, -2 * slope), (step, length, predicted))

        # Backtrack along a step that has left the domain of f, or that knows more than the model.
        is_own = state.is_own | accepted
        backtracks = ~first & (~jnp.isfinite(trial.f + slope) | ~is_own)
        shortened = 0.1 * s, 0.1 * region.length, -0.1 * slope0 + 0.01 * (slope0 + region.predicted)
        step, length, predicted = select(backtracks, shortened, (step, length, predicted))

        # A predicted decrease that has underflowed is no failure until its step has been tried.
        failed = (~first & failed) | ~(is_positive(predicted) | (predicted == 0)) | ~is_positive(length)
        region = region._replace(radius=jnp.maximum(radius, length), length=length, predicted=predicted)
        region = region._replace(rejections=jnp.where(first, 0, region.rejections))
        state = select(context.live, _capped(TrustState(B, scaling, step, products, region, is_own), context), state)
        return state, context.live & accepted, status_of((context.live & failed, Status.NO_PROGRESS))

    def restart(self, state: TrustState, restart: Restart, context: Context) -> TrustState:
        length = scaled(reciprocal(state.scaling), restart.step).length()
        noise = jnp.maximum(state.region.noise, restart.noise)
        region = Region(length, length, -0.5 * restart.slope, jnp.zeros_like(state.region.rejections), noise)
        sigma = scaled(state.scaling, restart.point.g).length() / length
        B = select(restart.forgets, state.B.cleared(sigma), state.B)
        return _capped(state._replace(B=B, step=restart.step, region=region, is_own=context.first), context)

    def predicted_decrease(self, state: TrustState) -> Array:
        return state.region.predicted

    def propose(self, state: TrustState, point: Point, context: Context) -> Vector:
        return context.problem.box.clip(point.x + state.step)

    def hess_inv(self, state: TrustState) -> Operator:
        return SR1Inverse(**vars(state.B.inverse().with_scaling(state.scaling)), B=state.B)


def _adopted(B: RescaledSR1, guess: Operator) -> tuple[RescaledSR1, Vector | None]:
    if isinstance(guess, SR1Inverse) and (own := same_kind(guess.B, B)):
        return own[0], guess.left
    diagonal = diagonal_of(guess)
    return B.cleared(1 / diagonal.scale), diagonal.scaling


def _capped(state: TrustState, context: Context) -> TrustState:
    share, region = jnp.minimum(1, context.longest(state.step)), state.region
    region = region._replace(length=share * region.length, predicted=share * region.predicted)
    return state._replace(step=share * state.step, region=region)


def _learn(B: RescaledSR1, s: Vector, y: Vector, usable: Array, of_y: Array) -> tuple[RescaledSR1, Corrections, Array]:
    """Store any finite pair. σ changes with the pairs, so each faces the skipping rule afresh every time."""
    gram = B.gram.appended(B.ring, s, y, of_y)
    taken = usable & is_storable(gram)
    gram = select(taken, gram, B.gram)
    ratios = jnp.diag(gram.YY) / jnp.diag(gram.SY)
    largest = jnp.max(jnp.where(is_positive(ratios), ratios, 0))
    sigma = jnp.where(largest > 0, 1.1 * largest, B.scale)
    corrections = Corrections.of(Products.of(gram, sigma))
    B = B._replace(ring=B.ring.push(s, y, taken)).with_middle(gram, sigma, corrections.middle(sigma))
    return B, corrections, taken
