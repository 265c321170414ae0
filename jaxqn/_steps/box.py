"""L-BFGS-B: Byrd, Lu, Nocedal and Zhu (1995), with the projected subspace step of Morales and Nocedal (2011).

Two things differ from theirs. The Cauchy point comes from a projected search, after Lin and Moré
(1999), which needs no sort. And the line search bends along the box, where theirs stops at it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.placement import while_loop
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.small import dot, is_positive, matvec, padded
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn._steps.line import Line, LineState
from jaxqn._steps.protocol import Bounds, Context, Point, Restart

# The share of the linear decrease that the Cauchy point must reach in the model.
CAUCHY_DECREASE = 0.01
# Each trial at least halves t, and usually lands at once. This only ends a search on a spoilt model.
MAX_CAUCHY_TRIALS = 30


class Whitened(NamedTuple):
    """A BFGS matrix in the variables x/root, in which its initial matrix is I."""

    root: Vector
    W: Rows  # S above Y, by slot
    age: Array  # larger for a newer pair
    valid: Array


def breakpoints(x: Vector, p: Vector, bounds: Bounds) -> Vector:
    """The t at which each entry of x + tp meets its bound; infinite if it never does."""
    return x.map(lambda x, p, low, high: jnp.where(p == 0, jnp.inf, (jnp.where(p > 0, high, low) - x) / p), p, *bounds)


def path(x: Vector, p: Vector, t: Array, bounds: Bounds) -> Vector:
    """x + tp, bent along the box. An entry that has met its bound is that bound itself."""
    met = breakpoints(x, p, bounds).map(jnp.less_equal, t)
    return where(met, where(p.map(jnp.greater, 0), bounds.upper, bounds.lower), bounds.clip(x + t * p))


def _middle(H: Whitened, gram: Array, free_gram: Array | None = None) -> Array:
    """K of B = I − WᵀK⁻¹W, (2.17) of Byrd, Nocedal and Schnabel, from SᵀS beside SᵀY; less `free_gram`."""
    m = H.age.size
    SS, SY = gram[:, :m], gram[:, m:]
    L = jnp.where(H.age[:, None] > H.age[None, :], SY, 0)
    K = jnp.block([[SS, L], [L.T, -jnp.diag(jnp.diag(SY))]]) - (0 if free_gram is None else free_gram)
    valid = jnp.tile(H.valid, 2)
    return padded(jnp.where(valid[:, None] & valid[None, :], K, 0), valid)


def target(H: Whitened, x: Vector, g: Vector, free_g: Vector, bounds: Bounds) -> Vector:
    """The point x̄ of the box that the model leads to."""
    root, W, m = H.root, H.W, H.age.size
    valid = jnp.tile(H.valid, 2)
    gram = W.gram(first=m)
    # Rows of one length keep the pivots of the indefinite solves comparable.
    lengths = jnp.tile(jnp.sqrt(jnp.where(H.valid, jnp.diag(gram[:, m:]), 1)), 2)

    def inverse(K: Array) -> Array:
        outer = jnp.outer(lengths, lengths)
        return jnp.where(valid[:, None] & valid[None, :], jnp.linalg.inv(K / outer) / outer, 0)

    K_inv = inverse(_middle(H, gram))
    descent = -(root * (root * free_g))

    def cauchy_trial(carry: Any) -> Any:
        _, t, _, _, trials = carry
        z = (path(x, descent, t, bounds) - x) / root
        Wz = W.products(z)
        weights = matvec(K_inv, Wz)
        slope, curvature = (root * g).dot(z), z.dot(z) - dot(Wz, weights)
        too_far = slope + 0.5 * curvature > CAUCHY_DECREASE * slope
        return t, t * jnp.minimum(0.5, -slope / curvature), weights, too_far & (trials < MAX_CAUCHY_TRIALS), trials + 1

    one = jnp.ones((), x.dtype)
    start = (one, one, jnp.zeros_like(lengths), jnp.array(True), jnp.zeros((), jnp.int32))
    t, _, weights, _, _ = while_loop(lambda carry: carry[3], cauchy_trial, start)
    cauchy = path(x, descent, t, bounds)

    # Minimise the model over the entries that the Cauchy point leaves free.
    def is_free(g: Array, free_g: Array, breakpoint: Array, low: Array, high: Array) -> Array:
        return ((g == free_g) & (breakpoint > t) & (low < high)).astype(g.dtype)

    free = g.map(is_free, free_g, breakpoints(x, descent, bounds), *bounds)
    r = free * (root * g + (cauchy - x) / root - W.combine(weights))
    weights = matvec(inverse(_middle(H, gram, W.gram(free))), W.products(r))
    p = -root * (r + free * W.combine(weights))

    projected = path(cauchy, p, one, bounds)
    truncated = path(cauchy, p, jnp.minimum(1, -(-breakpoints(cauchy, p, bounds)).max()), bounds)
    return where(is_positive(-g.dot(projected - x)), projected, truncated)


@dataclasses.dataclass(frozen=True)
class Box(Line):
    """It takes the model of any method whose `hess_inv` can be `_whitened`, and ignores its direction."""

    def start(self, space: Space, blank: Point, capped: bool) -> LineState:
        return super().start(space, blank, capped=True)

    def restart(self, state: LineState, restart: Restart, context: Context) -> LineState:
        # Between finite bounds a long first step is safe, and it often finds the active ones at once.
        lower, upper = _bounds(context)
        boxed = context.first & jnp.isfinite((upper - lower).max())
        stretch = jnp.where(boxed, jnp.maximum(1, 1 / restart.scale), 1)
        point = restart.point
        step = where(boxed, _bounds(context).clip(point.x + stretch * restart.step) - point.x, restart.step)
        return super().restart(state, restart._replace(step=step), context)

    def propose(self, state: LineState, point: Point, context: Context) -> Vector:
        return path(point.x, state.direction, state.search.step, _bounds(context))

    def _tangent(self, state: LineState, point: Point, context: Context) -> Vector:
        moving = breakpoints(point.x, state.direction, _bounds(context)).map(jnp.greater_equal, state.search.step)
        return where(moving, state.direction, 0)

    def _chord(self, state: LineState, point: Point, trial: Point) -> tuple[Vector, tuple[Array, Array]]:
        chord = (trial.x - point.x) / state.search.step
        return chord, (point.g.dot(chord), trial.g.dot(chord))

    def _cap(self, point: Point, direction: Vector, context: Context) -> Array:
        """Where the last entry that moves comes to rest."""
        last = where(direction.map(jnp.not_equal, 0), breakpoints(point.x, direction, _bounds(context)), 0).max()
        cap = super()._cap(point, direction, context)
        return last if cap is None else jnp.minimum(last, cap)

    def _turn(self, state: LineState, point: Point, trial: Point, context: Context) -> tuple[LineState, Vector]:
        state, _ = super()._turn(state, point, trial, context)
        H: Any = self.hess_inv(state)
        return state, target(Whitened(*H._whitened()), trial.x, trial.g, trial.reduced.g, _bounds(context)) - trial.x


def _bounds(context: Context) -> Bounds:
    assert context.bounds is not None
    return context.bounds
