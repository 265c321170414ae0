"""The constraints at one x: the units that they suggest, how far each may be violated, and which are active."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import dot, epsilon, is_positive, matmul, matvec, or_one
from jaxqn._algebra.pytrees import Record, in_rounds, static
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._jax.control import select
from jaxqn._problems.point import Box, Point
from jaxqn._sparse.matrix import GramFactor, Sparse

# That of SLSQP. The default rule goes on to it, unless rounding is in the way.
VIOLATION_TOLERANCE = 1e-6
# An entry keeps the unit 1 unless the constraints are against that by more than this factor.
LEEWAY = 3
# The slopes along an entry are steady if they change less, by this factor, than if they were proportional to it.
STEADY = 0.1


class ActiveSet(Record):
    """The constraints and bounds that g presses against: g + Aᵀλ = 0 on the free entries.

    The check of success and the derivatives see a problem's constraints only through this.
    """

    free: Any = None  # 0 for an entry that a bound holds, and else 1; None if there are neither bounds nor constraints
    multipliers: Any = None  # at most 0 for an inequality, and 0 unless it is active. It and the rest need constraints
    is_active: Any = None
    gradient: Any = None  # g + Aᵀλ
    T: Any = None  # the rows of TᵀA are orthonormal on the free entries, or zero; for a sparse A, a `GramFactor`
    units: Any = None  # of the entries. Lengths and angles are those of x/units

    @staticmethod
    def at(point: Point, box: Box) -> "ActiveSet":
        if point.constraints is not None:
            return point.constraints.active
        return ActiveSet(box.orthant(point).free(point.x, point.g) if box.is_given else None)

    @staticmethod
    def blank(units: Vector, A: Any) -> "ActiveSet":
        multipliers, is_active = (jnp.zeros(len(A), dtype) for dtype in (units.dtype, bool))
        T = GramFactor.blank(A.pattern, units.dtype) if isinstance(A, Sparse) else jnp.zeros((len(A),) * 2, units.dtype)
        return ActiveSet(units.zeros_like(), multipliers, is_active, units.zeros_like(), T, units)

    @property
    def metric(self) -> Vector:
        return self.free * self.units * self.units

    def factored(self, A: Any) -> "ActiveSet":
        """AAᵀ has lost half the digits of A. If rows seem dependent, a second round starts from its eigenvectors."""
        rows, eps = A.scaled(self.free * self.units), epsilon(self.multipliers)
        if isinstance(rows, Sparse):
            return self._replace(T=GramFactor.of(rows, 0 * self.multipliers, self.is_active))
        is_used, least = self.is_active & ((lengths := rows.lengths()) > 0), eps ** (1 / 3)

        def one_round(_: Array, last: Any) -> tuple[Any, Array]:
            omega, V = jnp.linalg.eigh(rows.mix(last[0].T).gram())
            T, is_kept = matmul(last[0], V) / jnp.sqrt(jnp.maximum(omega, 10 * eps))[None], omega > least
            return (T, is_kept), jnp.sum(is_kept) < jnp.sum(is_used)

        T, is_kept = in_rounds(one_round, (jnp.diag(jnp.where(is_used, 1 / lengths, 0)), is_used), 2)
        return self._replace(T=jnp.where(is_kept[None], T, 0))

    def solve_gram(self, c: Array) -> Array:
        """(AAᵀ)⁺c, for the active rows on the free entries."""
        return self.T.solve(c, refines=True) if isinstance(self.T, GramFactor) else matvec(self.T, matvec(self.T.T, c))

    @property
    def is_seen(self) -> Array:
        """For each row, whether it is active and has a slope along a free entry."""
        return self.T.scale > 0 if isinstance(self.T, GramFactor) else jnp.any(self.T != 0, axis=1)

    def normal(self, A: Rows, c: Array) -> Vector:
        """The shortest free v with Av = c on the active rows."""
        return self.metric * A.combine(self.solve_gram(c))

    def masked(self, v: Vector) -> Vector:
        return v if self.free is None else where(self.free > 0, v, 0)

    def projected(self, point: Point, v: Vector) -> Vector:
        """The part of v that keeps the active bounds, and to first order the active constraints."""
        v = self.masked(v)
        return v if self.T is None else v - self.normal(point.constraints.A, point.constraints.A.products(v))

    def balancing(self, A: Rows, g: Vector) -> Array:
        """The λ for which g − Aᵀλ is shortest."""
        return self.solve_gram(A.products(self.metric * g))

    def reduced(self, point: Point, g: Vector) -> Vector:
        """The part of a gradient that they do not balance: the transpose of `projected`."""
        if self.T is not None:
            g -= point.constraints.A.combine(self.balancing(point.constraints.A, self.masked(g)))
        return self.masked(g)

    def changes(self, point: Point, trial: Point) -> tuple[Array, Vector]:
        """Those of the Lagrangian and of its projected gradient."""
        df, y = trial.f - point.f, trial.g - point.g
        if self.T is not None:
            whole = df + dot(self.multipliers, trial.constraints.c - point.constraints.c)
            df = jnp.where(abs(whole) < 10 * epsilon(df) * abs(df), 0, whole)  # what cancels leaves rounding
            y += point.constraints.change_to(trial.constraints, self.multipliers)
        return df, self.reduced(point, y)

    def tangents(self, point: Point, axes: Rows, is_free: Array) -> tuple[Rows, Array]:
        """Combinations of the axes, and which of them span the tangent space of the constraints."""
        normals = jnp.where(is_free[:, None], matmul(axes.cross(point.constraints.A), self.T), 0)
        lengths = jnp.linalg.norm(normals, axis=0)
        held = jnp.diag((~is_free).astype(self.T.dtype))
        normals = jnp.hstack([normals / or_one(lengths)[None], held])
        Q = jnp.linalg.svd(normals, full_matrices=False)[0]
        is_tangent = jnp.arange(len(axes)) >= jnp.sum(lengths > 0) + jnp.sum(~is_free)
        return axes.mix(jnp.where(is_tangent[:, None] & ~is_free[None], 0, Q.T)), is_tangent

    def differs(self, other: "ActiveSet") -> Array:
        of_bounds = jnp.array(False) if self.free is None else (self.free - other.free).max_norm() > 0
        return of_bounds if self.T is None else of_bounds | jnp.any(self.is_active != other.is_active)


class Linearisation(Record):
    """The equalities c = 0, and after them the inequalities c ≥ 0."""

    equalities: int = static()  # how many
    c: Array
    gradients: Any  # a `Sparse`, or a `Vector` with a leading axis; as `Rows` they would be left out of selects
    lengths: Array  # ‖Aᵢ‖, in the units
    terms: Array  # Σ|Aᵢⱼxⱼ|: the size of the terms of cᵢ
    tolerances: Array  # the violation that each may have
    active: ActiveSet  # known only at an iterate

    @property
    def units(self) -> Vector:
        return self.active.units

    @property
    def A(self) -> Any:
        return self.gradients if isinstance(self.gradients, Sparse) else Rows(self.gradients.blocks)

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.c.shape[-1]) < self.equalities

    def slope(self, g: Vector) -> Array:
        """‖g‖∞ in the units. A fixed entry has the least unit, and does not count."""
        return where(self.units > epsilon(self.c), self.units * g, 0).max_norm()

    def units_of_curvature(self, g: Vector, multipliers: Array) -> Vector:
        """An entry in small units has steep slopes. One whose slopes are small too, as on a path, is only near 0."""
        effects = self.units * (abs(g) + abs(self.A).combine(abs(multipliers)))
        factors = (effects.max() / (effects + jnp.finfo(g.dtype).tiny)).sqrt() / LEEWAY
        return self.units.maximum((factors * self.units).minimum(1))

    def violations_of(self, c: Array) -> Array:
        return jnp.maximum(-c, jnp.where(np.broadcast_to(self.is_equality, c.shape), c, 0))

    @property
    def violations(self) -> Array:
        return self.violations_of(self.c)

    @property
    def violation(self) -> Array:
        return abs(jnp.max(self.violations, axis=-1))

    def rounding(self, eps: float) -> Array:
        return jnp.minimum(4 * eps * self.terms, self.tolerances)

    def aims(self, eps: float) -> Array:
        """The violations that the default rule goes on to. The tolerances also allow for terms that may cancel."""
        return jnp.clip(eps**0.6 * self.terms, eps, VIOLATION_TOLERANCE)

    def change_to(self, other: "Linearisation", multipliers: Array) -> Vector:
        """That of Aᵀλ. For linear constraints it is exactly 0."""
        return (other.A - self.A).combine(multipliers)

    @property
    def is_touched(self) -> Array:
        """For each: it is violated, or met with nothing to spare."""
        return (self.c <= self.tolerances) | self.is_equality


def linearised(x: Vector, c: Array, A: Any, old: Point, box: Box, ctol: Any, eps: float, size: Array) -> Linearisation:
    """At x, after the iterate `old`. The tolerance is `ctol`, or what the last third of x's digits can mend."""
    slopes, sizes, size = abs(A), abs(x), jnp.minimum(1, size)
    terms, zero = slopes.products(sizes), eps ** (2 / 3) * size
    gradients = A if isinstance(A, Sparse) else Vector(A.blocks)
    # An equality that x0 misses suggests no units. In a guess full of zeros its terms are small only by chance.
    # Nor does one that sets an entry to 0.
    is_mute = ((old.f == jnp.inf) & (abs(c) > eps**0.5 * terms)) | (abs(c) == terms)
    earlier, whole = old.constraints, terms + abs(c)
    weights = jnp.where((whole > 0) & ~(is_mute & earlier.is_equality), 1 / whole, 0)
    shares, turns = slopes.each_times(weights), abs(A - earlier.A)
    if_proportional = (abs(x - old.x) / sizes).map(jnp.fmin, 1) * shares.largest()
    is_steady = turns.each_times(weights).largest() <= STEADY * if_proportional
    # Far from the constraints, entries may be small only because they have yet to grow. So units shrink slowly there.
    distance = jnp.nanmax(earlier.violations_of(c) / earlier.lengths, where=earlier.lengths > 0, initial=0)
    units = _units(shares, is_steady, box, x, zero).maximum(jnp.minimum(1, distance**0.5) * earlier.units)

    # Below the rounding of x no step can do better, whatever was asked for.
    share, least = (eps ** (2 / 3) / 3, 0) if ctol is None else (100 * eps, ctol)
    # An entry that tends to 0 has no size of its own. Newton's steps come as near as the rounding of the others,
    # but only slowly if the slope vanishes too.
    near_zero = slopes.products(where(is_steady, 4 * eps * size * units.minimum(1), zero))
    # An entry counts only as far as it is from its bounds: at z = 1, a large M excuses nothing in y ≤ M(1 − z).
    moves = (box.upper - x).minimum(x - box.lower).minimum(share * sizes)
    least = jnp.maximum(least, jnp.minimum(near_zero, VIOLATION_TOLERANCE))
    of_rows = A.scaled(units).lengths(), terms, jnp.maximum(least, slopes.products(moves))
    return Linearisation(earlier.equalities, c, gradients, *of_rows, ActiveSet.blank(units, A))


def _units(shares: Any, is_steady: Vector, box: Box, x: Vector, zero: Array) -> Vector:
    """They are 1, as if all entries were alike, but where the box or the constraints on an entry say otherwise.

    `shares` holds the slopes over the size of each constraint. The inverse of one is a move that matters there.
    A small slope may only be near a stationary point, so it counts only if it is steady.
    """
    size, eps, ones = 1 + x.max_norm(), epsilon(zero), jnp.ones(len(shares), x.dtype)
    shares, least = shares.map(lambda a: jnp.where(is_positive(a), a, 0)), where(~is_steady, x.zeros_like() + zero, 0)
    logs = shares.map(lambda a, least: jnp.where(a > 0, jnp.log(jnp.maximum(1 / a, least)), 0), least).combine(ones)

    # Along a chain of constraints, as between the stages of a path, the effects of many small slopes add up.
    leeway = max(LEEWAY, len(shares) / 10)

    def unit(largest: Array, mean_log: Array, is_steady: Array, width: Array) -> Array:
        most = jnp.where(is_steady & (largest > 0), jnp.minimum(1 / largest / (leeway * size), eps**-0.5), 1)
        return jnp.clip(LEEWAY * jnp.fmin(jnp.exp(mean_log), width) / size, eps, jnp.maximum(1, most))

    width = x.zeros_like() + box.upper - box.lower
    return shares.largest().map(unit, logs / shares.map(jnp.sign).combine(ones), is_steady, width)


def with_active_set(point: Point, box: Box, estimate: Array, live: Array, gtol: Array | None) -> Point:
    """Correct an estimate of the multipliers by least squares, and let go of whatever then pulls the wrong way.

    The estimate chooses among multipliers that are not unique. So the signs are right even at a degenerate vertex.
    """
    at, ones = point.constraints, point.x.ones_like()
    if at.is_equality.all() and not box.is_given:  # with no signs to keep, the shortest multipliers will do
        estimate = jnp.zeros_like(estimate)

    def released(old: ActiveSet) -> ActiveSet:
        is_active = old.is_active & (at.is_equality | (old.multipliers < 0))
        multipliers = jnp.where(is_active, old.multipliers, 0)
        gradient = point.g + at.A.combine(multipliers)
        free = old.free.maximum(box.free(point.x, gradient) if box.is_given else ones)
        return ActiveSet(free, multipliers, is_active, gradient, old.T, old.units)

    def one_round(_: Array, last: ActiveSet) -> tuple[ActiveSet, Array]:
        old = last.factored(at.A)
        new = released(old._replace(multipliers=old.multipliers - old.balancing(at.A, old.gradient)))
        return new, new.differs(old)

    start = released(ActiveSet.blank(at.units, at.A)._replace(multipliers=estimate, is_active=at.is_touched))
    active = in_rounds(one_round, start, live=live)
    if gtol is not None:  # it is tested without the units, and so other multipliers may meet it
        is_near = live & point.is_feasible & (at.slope(active.free * active.gradient) <= gtol * at.units.max())
        raw = in_rounds(one_round, active._replace(units=ones), 1, is_near)
        meeting = active._replace(multipliers=raw.multipliers, gradient=raw.gradient)
        active = select((raw.free * raw.gradient).max_norm() <= gtol, meeting, active)
    g = active.free * active.gradient
    # The sum cancels, so what is left may be only its rounding.
    g = where((abs(g) <= 4 * epsilon(estimate) * abs(point.g)).min(), 0, g)
    return box.reduced(point._replace(constraints=at._replace(active=active)), g, gtol is not None)


def brief(point: Point) -> Point:
    """What a result tells of it: no Jacobian, and of its active set only the multipliers."""
    active = ActiveSet(multipliers=point.constraints.active.multipliers)
    at = point.constraints._replace(gradients=None, lengths=None, terms=None, active=active)
    return point._replace(reduced_gradient=None, constraints=at)


def is_better(point: Point, other: Point) -> Array:
    """Among feasible points by f, and among the others by their violation."""
    by_violation = point.is_feasible | (point.constraints.violation <= other.constraints.violation)
    return jnp.where(other.is_feasible, point.is_feasible & (point.f <= other.f), by_violation)
