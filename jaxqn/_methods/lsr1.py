"""Limited-memory SR1 in a trust region."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import select
from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods.base import Method
from jaxqn._searches.radius import Region
from jaxqn._steps import trust_region
from jaxqn._steps.protocol import Context, Point, Restart, Verdict
from jaxqn.curvature._gram import balanced, is_storable
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._sr1 import SR1, Corrections


class TrustState(Record):
    B: SR1
    step: Vector
    region: Region
    failed: Array


@dataclasses.dataclass(frozen=True)
class LSR1(Method):
    """Compact SR1, (5.2) of Byrd, Nocedal and Schnabel, in a trust region: it can follow negative curvature.

    The subproblem is solved exactly through the matrix's spectrum, the hard case included. The
    model learns from rejected steps too. B₀ = σI, with σ = 1.1 · max yᵀy/sᵀy over the stored pairs:
    the usual choices make the newest update singular. An evaluation costs four products with the
    history, and O(m³).

    Args:
        memory: The number m of pairs that are kept.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        self._require_count("memory", least=1)

    def _stepper(self, space: Space) -> "TrustRegion":
        return TrustRegion(self.memory)


@dataclasses.dataclass(frozen=True)
class TrustRegion:
    """Every trial changes the model, so `judge` does all the work, and it is compiled once."""

    memory: int

    def start(self, space: Space, x: Vector, capped: bool) -> TrustState:
        radius, length, predicted, sigma = (jnp.ones((), x.dtype) for _ in range(4))
        region = Region(radius, length, predicted, jnp.zeros((), jnp.int32), jnp.zeros((), x.dtype))
        return TrustState(SR1._empty(space, x, self.memory, sigma), x.zeros_like(), region, jnp.array(False))

    def judge(self, state: TrustState, point: Point, trial: Point, context: Context) -> tuple[TrustState, Verdict]:
        s = trial.x - point.x
        slope0, slope = point.g.dot(s), trial.g.dot(s)
        region, accepted, failed = state.region.judged(trial.f - point.f, slope0, slope, context.noise(point))
        accepted |= context.first
        usable = context.live & ~context.first & jnp.isfinite(trial.f)
        B, corrections = _learn(state.B, s, trial.g - point.g, usable)

        g, g_norm = select(accepted, (trial.g, trial.g_norm), (point.g, point.g_norm))
        sigma, radius = B._scale, _capped(region.radius, context)
        g_length = g_norm * (g / g_norm).norm()
        Sg, Yg = B._ring.by_age(B._ring.products(g / g_length).ravel()).reshape(2, -1)
        Qg = jnp.where(B._gram.valid, Yg - sigma * Sg, 0)
        spectrum = trust_region.Spectrum.of(corrections, sigma)
        h, weights, predicted = trust_region.solve(spectrum, sigma, Qg, g_length, radius, g.size)
        weights = jnp.where(B._gram.valid, weights, 0)
        step = -h * g + B._ring.combine(B._ring.by_slot(jnp.concatenate([-sigma * weights, weights])))

        length = radius * (step / radius).norm()

        # B cannot hold a curvature below εσ. Where f is that straight, lengthen the last step.
        straight = accepted & (slope <= 0.99 * slope0) & (slope0 < 0) & (length < 2 * region.length)
        stretch = _capped(4 * region.length, context) / region.length
        along = stretch * s, stretch * region.length, -0.5 * stretch * slope
        step, length, predicted = select(straight, along, (step, length, predicted))

        # A step that rounds to zero in x has no slope.
        failed |= ~is_positive(predicted) | ~is_positive(length) | (slope0 == 0) & (slope == 0)
        region = region._replace(radius=jnp.maximum(radius, length), length=length, predicted=predicted)
        if context.max_step is not None:
            step = jnp.minimum(1, context.max_step / length) * step
        return TrustState(B, step, region, failed), Verdict(accepted, slope0, slope - slope0, region.noise)

    def advance(self, state: TrustState, point: Point, trial: Point, context: Context) -> tuple[TrustState, Array]:
        return state, state.failed

    retreat = advance

    def restart(self, state: TrustState, restart: Restart, context: Context) -> TrustState:
        size = restart.step.max_norm()
        length = size * (restart.step / size).norm()
        radius = _capped(length, context)
        step = (radius / length) * restart.step
        predicted = -0.5 * restart.point.g.dot(step)
        region = Region(radius, radius, predicted, jnp.zeros_like(state.region.rejections), state.region.noise)
        return state._replace(B=state.B._cleared(1 / restart.scale), step=step, region=region)

    def propose(self, state: TrustState, point: Point) -> Vector:
        return point.x + state.step

    def hess_inv(self, state: TrustState) -> Matrix:
        return state.B.inverse()


def _capped(radius: Array, context: Context) -> Array:
    return radius if context.max_step is None else jnp.minimum(radius, context.max_step)


def _learn(B: SR1, s: Vector, y: Vector, usable: Array) -> tuple[SR1, Corrections]:
    """Store any finite pair. σ changes with the pairs, so each faces the skipping rule afresh every time."""
    s, y = balanced(s, y)
    gram = B._gram.appended(B._ring, s, y)
    taken = usable & is_storable(gram)
    gram = select(taken, gram, B._gram)
    ratios = jnp.diag(gram.YY) / jnp.diag(gram.SY)
    largest = jnp.max(jnp.where(is_positive(ratios), ratios, 0))
    sigma = jnp.where(largest > 0, 1.1 * largest, B._scale)
    corrections = Corrections.of(gram, sigma)
    return B._replace(_ring=B._ring.push(s, y, taken))._with(gram, sigma, corrections.middle(sigma)), corrections
