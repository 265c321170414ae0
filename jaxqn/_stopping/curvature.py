"""The Hessian as rows z that are conjugate and of unit curvature, each from a probe. Newton's step is −Σ(zᵀg)z.

Few variables get all n rows. Many get those of conjugate gradients, which are used once and not kept.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._algebra.matrices import dot, entry, epsilon, is_positive, one_hot, or_one
from jaxqn._algebra.pytrees import Record, typed
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._jax.control import select, stored
from jaxqn._problems.constraints import ActiveSet
from jaxqn._steps.protocol import Pass
from jaxqn._stopping.probes import GRADIENT_TOLERANCE, LOCAL, RESOLUTION, Pair, Reading, Shape, Trial
from jaxqn.curvature._matrix import Measured, Operator

# Up to this n every direction is probed. That takes n evaluations, and two n × n arrays for each problem.
COMPLETE_LIMIT = 100
# Of conjugate gradients. Each of these random probes halves the digits by which the diagonal is wrong.
RANDOM_PROBES = 8
# The share of the random vector in the first residual, and what may be left of one of its entries.
STIR, REDUCTION = 0.1, 0.03
# Evaluations for them, beside an eighth of the solve's; and five times as many once there is cause for doubt.
BUDGET = 50
# Beyond this ε‖Dz‖ the recurrence may break down.
REFINED, REFINEMENTS = 2e-3, 3

Update = tuple[Any, Vector]  # the new rows, and a probe


class Basis(Record):
    """H⁻¹ = ZᵀZ, by Gram–Schmidt on the axes: each is made conjugate to the earlier rows before it is probed.

    That works like a QR factorisation of a design matrix. Differences along the axes themselves would work like
    its normal equations, and lose half the digits.
    """

    Z: Rows  # a row that is pending holds its axis
    Y: Rows  # ZH, for the rows that are convex or flat
    D: Vector
    shapes: Array
    u: Array  # Newton's step is Zᵀu
    noises: Array  # of a slope along each row that is soft; ∞ if it is flat; and else 0
    lengths: Array  # of each axis, for a probe with sᵀy = 1. If its row is not convex, minus that of its last probe
    length: Array  # of the axis, for the next probe
    x0: Vector
    g0: Vector
    is_backwards: Array  # the order of the axes

    @staticmethod
    def start(x: Vector, guess: Operator | None) -> "Basis":
        Z, Y, shapes = Rows.zeros(x.size, x), Rows.zeros(x.size, x), jnp.full(x.size, Shape.UNKNOWN, jnp.int32)
        if isinstance(guess, Measured):
            Z, shapes = jax.tree.map(jnp.add, Z, guess.Z), jnp.where(guess.is_measured, Shape.CONVEX, shapes)
        zero, zeros = x.zeros_like(), jnp.zeros(x.size, x.dtype)
        return Basis(Z, Y, zero, shapes, zeros, zeros, zeros, zeros[0], zero, zero, jnp.array(False))

    @property
    def is_done(self) -> Array:
        return jnp.all(self.shapes != Shape.PENDING)

    @property
    def is_measured(self) -> Array:
        return jnp.all(self.shapes == Shape.CONVEX)

    @property
    def has_valley(self) -> Array:
        """Whether g changes along a flat row."""
        return jnp.isinf(self.noises).any()

    @property
    def _next(self) -> Array:
        ranks = jnp.where(self.is_backwards, 1, -1) * jnp.arange(len(self.shapes))
        return lax.argmax(jnp.where(self.shapes == Shape.PENDING, ranks, -len(ranks)), 0, jnp.int32)

    def restarted(self, when: Array, now: Pass, active: ActiveSet) -> "Basis":
        """From the axes, never from the last rows: those may all lean towards one soft direction."""
        context, point, x = now.context, now.point, now.point.x
        space, n, size = context.problem.space, x.size, context.size(x)
        is_free = jnp.ones(n, bool) if active.free is None else space.gathered(active.free) > 0
        # A saddle like that of x₁x₂ has no curvature along either axis. So the axes that have no slope are mixed.
        is_level = is_free & (space.gathered(point.reduced.g) == 0)
        mixing = np.triu(np.random.default_rng(0).uniform(-0.5, 0.5, (n, n)), 1).astype(x.dtype) / n**0.5
        Z = space.rows(np.eye(n, dtype=x.dtype) + jnp.where(is_level[:, None] & is_level[None], mixing, 0))
        if active.T is not None:
            Z = Z.scaled(abs(x).maximum(context.eps ** (1 / 3) * size * active.units))
            Z, is_free = active.tangents(point, Z, is_free)
            Z = Z.each_times(jnp.where(is_free, 1 / Z.lengths(), 0))
        Z = jax.tree.map(lambda new, old: jnp.where(when, new, old), Z.each_times(is_free.astype(x.dtype)), self.Z)
        shapes = jnp.where(is_free, Shape.PENDING, Shape.FLAT).astype(jnp.int32)
        new = self._replace(Z=Z, D=x.zeros_like(), shapes=shapes, u=jnp.zeros_like(self.u))
        new = new._replace(is_backwards=self.is_backwards ^ self.has_valley)
        new = select(when, new._replace(lengths=jnp.where(is_free, self.lengths, 0), length=LOCAL * size), self)
        return select(context.first & context.live, new._replace(x0=x, g0=point.reduced.g), new)

    def aimed(self, now: Pass, target: Array, is_new: Array, p: Vector) -> Update:
        """With the next probe, which is p unless it `is_new`. Neighbours often share their units."""
        axis, root = self.Z[self._next], jnp.sqrt(target)
        known, guess = root * entry(self.lengths, self._next), 10 * root / (axis * self.D).max_norm()
        length = jnp.where(known > 0, known, jnp.minimum(self.length, guess))
        length = stored(jnp.maximum(length, now.context.eps ** (2 / 3) * (axis * now.point.x).max_norm()))
        new = length * (axis - self.Z.combine(jnp.where(self.shapes != Shape.PENDING, self.Y.products(axis), 0)))
        return self._replace(length=jnp.where(is_new, length, self.length)), where(is_new, new, p)

    def trial(self, s: Vector, y: Vector, g: Vector, pair: Pair, target: Array) -> tuple[Any, Trial]:
        """Also the part of s along the earlier rows. Along a soft one y may be only rounding, unless sᵀy is tiny."""
        span = (self.D * s).norm()
        is_clear = (self.noises == 0) | ((epsilon(span) / RESOLUTION * span) ** 2 > abs(pair.sy))
        c = jnp.where((self.shapes == Shape.CONVEX) & is_clear, self.slopes(y), 0)
        return c, Trial(g.dot(s - self.Z.combine(c)), pair.sy - dot(c, c), span, s.max_norm())

    def with_row(self, s: Vector, y: Vector, c: Any, reading: Reading, target: Array, now: Pass) -> Update:
        """Also the next trial along this direction."""
        has_ended, is_convex = now.context.live & ~reading.shows(Shape.PENDING), reading.shows(Shape.CONVEX)
        s, y = (stored(where(reading.keeps_line, v, v - rows.combine(c))) for v, rows in ((s, self.Z), (y, self.Y)))
        is_next, length = has_ended & one_hot(self._next, s.size), self.length * reading.stretch
        # A flat row with y ≠ 0 belongs to a saddle. As in Gill and Murray's Cholesky factors it gets a curvature that
        # keeps the multipliers near 1, and a later row then shows the descent.
        span, coupling = (self.D * s).norm(), y.norm() * (y.norm() / (self.D * y).norm())
        is_flat = reading.shows(Shape.FLAT) & ((reading.root > 0) | (coupling > 100 * epsilon(span) * span))
        root = jnp.where(is_flat, jnp.sqrt(span * coupling), reading.root)
        is_used = is_positive(root)
        has_y = is_flat | (is_convex & (epsilon(span) * span < RESOLUTION * root))  # if not, it is from too far away
        z, w = where(is_used, s / root, 0), where(is_used & has_y, y / root, 0)
        new = self._replace(
            Z=self.Z.write(self._next, z, has_ended),
            Y=self.Y.write(self._next, w, has_ended),
            D=self.D.map(jnp.hypot, where(is_convex, w, 0)),  # as H = YᵀY
            shapes=jnp.where(is_next, reading.shape, self.shapes),
            u=jnp.where(is_next & is_used, reading.step, self.u),
            noises=jnp.where(is_next, jnp.where(is_flat, jnp.inf, reading.noise), self.noises),
            lengths=jnp.where(is_next, jnp.where(is_convex, length / jnp.sqrt(target), -self.length), self.lengths),
            length=jnp.where(has_ended & ~is_convex, LOCAL * now.context.size(now.point.x), length),
        )
        return new, -reading.stretch * s

    def newton(self, s: Vector, y: Vector, sy: Array, learns: Array, now: Pass) -> tuple[Any, Vector, Array]:
        """Also Newton's step, and the decrease that it predicts. If it `learns`, Z takes the step s first."""
        # BFGS on the factor: Z₊ = Z − (Zy)sᵀ/sᵀy + usᵀ/(‖u‖√(sᵀy)).
        v = self.u / jnp.sqrt(dot(self.u, self.u) * sy) - self.slopes(y) / sy
        v = jnp.where(learns & jnp.isfinite(dot(v, v)), v, 0)
        new = self._replace(Z=Rows(jax.vmap(lambda v, z: z + v * s)(v, Vector(self.Z.blocks)).blocks))
        # At a saddle a small curvature says little of where f will be least.
        descents = jnp.maximum(0, jnp.sum(self.shapes == Shape.DESCENT, dtype=sy.dtype) - now.moved)
        most = 3 * jnp.maximum(1, now.context.size(now.point.x)) / (descents * self.Z.lengths())
        u = jnp.clip(jnp.where(now.moved | now.context.first, -new.slopes(now.point.reduced.g), self.u), -most, most)
        return new._replace(u=u), new.Z.combine(u), 0.5 * dot(u, u)

    def lost_effect(self, x: Vector, space: Space) -> Array:
        """Of the entries on which f has ceased to depend, the most that one's move would have done to f at x0."""
        move = abs(x - self.x0)
        effects = where(self.D * self.D * move <= space.eps * abs(self.g0), abs(self.g0) * move, 0)
        is_level = (self.shapes == Shape.FLAT) & (-self.lengths >= 0.2 * space.gathered(move))
        return jnp.max(jnp.where(is_level, space.gathered(effects), 0))

    def slopes(self, g: Vector) -> Array:
        slopes = self.Z.products(g)
        return jnp.where(abs(slopes) < self.noises, 0, slopes)


class Krylov(Record):
    """Conjugate gradients, preconditioned by a diagonal that random probes find.

    They start from g plus a little of a random vector. Once that residual is small, no eigenvalue has been missed,
    not even where symmetry has left g no share along it. Rounding would spoil the recurrence at a soft direction v.
    So they start again there, from the residual Hv, which makes v conjugate to the rest; and then v is probed.
    """

    D: Vector
    residual: Vector
    gradient: Vector  # g + H·step
    step: Vector
    v: Vector  # during the random probes, the root of the sum of their squares
    decrease: Any = 0.0
    span: Any = 0.0  # ‖Ds‖ for the next probe
    is_doubtful: Any = False
    is_along_v: Any = False
    refinements: Any = 0  # of v
    rounds: Any = 0
    spent: Any = 0
    budget: Any = 0  # of evaluations; 0 once the iteration has ended

    @staticmethod
    def start(x: Vector, guess: Operator | None) -> "Krylov":
        return Krylov(*[x.zeros_like()] * 5)

    @property
    def is_done(self) -> Array:
        return self.budget == 0

    def restarted(self, when: Array, now: Pass, active: ActiveSet) -> "Krylov":
        """A problem that has taken long to solve has a spectrum that takes long to search."""
        new = Krylov(self.D, self.residual, self.gradient, self.step, self.v, budget=BUDGET + now.passes // 8)
        return select(when, typed(new, self.D.dtype), self)

    def aimed(self, now: Pass, target: Array, is_new: Array, p: Vector) -> Update:
        """With the next probe, which is p unless it `is_new`."""
        D, local = self.D, LOCAL * now.context.size(now.point.x)
        sizes = D.map(lambda D: jnp.where(D > 0, jnp.sqrt(target / float(D.size)) / D, local))
        random = D.random(now.passes) * sizes.minimum(jnp.where(self.rounds == 0, local, jnp.inf))
        span = jnp.where(self.span > 0, self.span, jnp.sqrt(target))
        return self, where(is_new, where(self.rounds < RANDOM_PROBES, random, p * (span / (D * p).length())), p)

    def trial(self, s: Vector, y: Vector, g: Vector, pair: Pair, target: Array) -> tuple[Any, Trial]:
        """Also ‖Ds‖."""
        is_random, terms = self.rounds < RANDOM_PROBES, abs(s * y).sum()
        blind = jnp.where(self.is_along_v & (self.refinements < REFINEMENTS), jnp.maximum(target, pair.sy), jnp.nan)
        slope, span = select(is_random, (pair.slope, 0 * terms), (s.dot(self.gradient), (self.D * s).norm()))
        return span, Trial(slope, pair.sy, span, s.max_norm(), jnp.where(is_random, terms, blind))

    def with_row(self, s: Vector, y: Vector, span: Any, reading: Reading, target: Array, now: Pass) -> Update:
        """Also the direction of the next probe."""
        is_random, is_convex, g = self.rounds < RANDOM_PROBES, reading.shows(Shape.CONVEX), now.point.reduced.g
        z, w = s / reading.root, y / reading.root
        # Where only higher terms hide the curvature, the next direction may show a negative one.
        is_hidden = reading.shows(Shape.FLAT) & is_positive(reading.root)
        is_row, is_pending = (is_convex | is_hidden) & ~is_random, reading.shows(Shape.PENDING)
        starts, is_soft = is_convex & (self.rounds == RANDOM_PROBES - 1), is_convex & (reading.noise > 0)
        is_unresolved = is_soft & (now.context.eps * span > REFINED * reading.root)
        refines = is_row & ((is_unresolved & (self.refinements == 0)) | self.is_along_v)

        # D² = √(Σy²/Σs²), over the random probes.
        earlier = where((self.rounds > 0) & (self.rounds != RANDOM_PROBES // 2), self.v, 0)
        spread = earlier.map(jnp.hypot, z)
        D = ((self.D * self.D * earlier).map(jnp.hypot, w) / spread).sqrt()
        D = where(is_convex & is_random & (spread > 0), D, self.D)
        inverse = D.map(lambda D: jnp.where(D > 0, 1 / D, 0))

        # Along a soft row y is mostly rounding. The values of f have given its curvature, which w must agree with.
        w += where(is_soft, (1 - z.dot(w)) * (reading.root / span) ** 2 * (D * (D * z)), 0)

        # The step minimises f along each direction, and the residual falls by its own multiple of w.
        alpha = jnp.where(reading.shows(Shape.DESCENT) | is_row, reading.step, 0)
        step = where(is_random, 0, self.step) + where(alpha != 0, alpha * z, 0)
        gradient = where(starts, g, where(is_row, self.gradient + alpha * w, self.gradient))
        share = jnp.where(is_row & ~(is_soft & (self.refinements > 0)), z.dot(self.residual), 0)
        stirred = g / or_one((inverse * g).length()) + D * D.random(now.passes) * (STIR / D.size**0.5)
        residual = where(starts, stirred, where(refines, w, where(is_row, self.residual - share * w, self.residual)))
        v = where(is_convex, where(is_random, spread, where(refines, z, self.v - share * z)), self.v)

        left = (inverse * residual).norm() / (STIR / D.size**0.5)  # in shares of one eigenvector
        has_converged = left <= REDUCTION
        is_along_v = (self.refinements > 0) & is_row & ~refines & (has_converged | is_soft)
        p = inverse * (inverse * residual)
        p = where(is_along_v, v, where(is_row & ~refines, p.dot(w) * z, 0) - p)  # Hestenes and Stiefel's direction
        span = jnp.where(is_along_v, 10 * jnp.sqrt(target) * (D * v).norm(), span * reading.stretch * ~refines)
        decrease, refinements = self.decrease + 0.5 * alpha**2, self.refinements + refines
        goes_on = is_pending | (is_convex & is_random) | is_along_v
        goes_on |= is_row & (refinements <= REFINEMENTS) & (refines | ~has_converged)
        is_steep = now.point.reduced.g_norm > GRADIENT_TOLERANCE
        is_doubtful = self.is_doubtful | is_steep | is_soft | (is_row & (left < 10))
        goes_on &= is_random | (self.spent < jnp.where(is_doubtful, 5, 1) * self.budget)
        counts = is_along_v | (is_pending & self.is_along_v), refinements, self.rounds + is_convex, self.spent + 1
        new = Krylov(D, residual, gradient, step, v, decrease, span, is_doubtful, *counts, goes_on * self.budget)
        return new, where(is_pending, -reading.stretch * s, p)

    def newton(self, s: Vector, y: Vector, sy: Array, learns: Array, now: Pass) -> tuple[Any, Vector, Array]:
        return self, self.step, self.decrease
