"""What is known of a problem at one x; the box that x must stay in; the constraints there, and which are active."""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import dot, epsilon, matmul, matvec, orthonormaliser
from jaxqn._algebra.pytrees import PyTree, Record, static, while_loop
from jaxqn._algebra.vectors import Rows, Vector, where


class ReducedGradient(NamedTuple):
    """What must vanish in place of g: its free part, or the gradient of the Lagrangian."""

    g: Vector
    norm: Array


class Point(Record):
    """Everything that one evaluation gives. For a root, g is F and f is its length."""

    x: Vector
    f: Array
    g: Vector
    g_norm: Array  # ‖g‖∞
    aux: PyTree = None
    reduced_gradient: ReducedGradient | None = None
    fit: Any = None  # a `Fit`, for residuals or where F has a Jacobian
    constraints: Any = None  # their `Linearisation`, if there are any

    @property
    def g_size(self) -> Array:
        """A divisor that keeps products with g in range, and is never zero."""
        return jnp.where(self.g_norm > 0, self.g_norm, 1)

    @property
    def reduced(self) -> Self:
        """The point with the reduced gradient for g."""
        reduced = self.reduced_gradient
        return self if reduced is None else self._replace(g=reduced.g, g_norm=reduced.norm)

    @property
    def is_feasible(self) -> Array:
        at = self.constraints
        return jnp.array(True) if at is None else jnp.all(at.violations <= at.tolerances)

    @property
    def is_finite(self) -> Array:
        """By sums, since XLA's maximum can miss a NaN. The Jacobian's column of a fixed entry does not count."""
        terms = (0 * self.x + 0 * self.g).sum() + (0 * self.f if self.fit is None else jnp.sum(0 * self.fit.r))
        if self.constraints is not None:
            terms += jnp.sum(0 * self.constraints.c * self.constraints.lengths)
        elif self.fit is not None and self.fit.Jt is not None and self.reduced_gradient is None:
            terms += jnp.sum(0 * self.fit.Jt)
        return jnp.isfinite(terms)


class Scales(NamedTuple):
    """|f| and ‖x‖∞ at x0. They stand in for f and x where those tend to zero."""

    f: Array
    x: Array

    def size(self, x: Vector) -> Array:
        """The length that errors in x are measured against."""
        return jnp.maximum(x.max_norm(), jnp.minimum(1, self.x))


class Robust(NamedTuple):
    """f = ½C²Σρ(r²/C²)."""

    rho: Array
    weights: Array  # ω = ρ′
    C: Array


class Fit(NamedTuple):
    r: Array  # flat and real
    Jt: Any  # Jᵀ, or None
    robust: Robust | None

    @property
    def unit(self) -> Array:
        """The largest residual, or 1. Squares are taken in this unit, where they stay in range."""
        largest = jnp.max(jnp.abs(self.r))
        return jnp.where(largest > 0, largest, 1)

    @property
    def psi(self) -> Array:
        """g = Jᵀψ."""
        return self.r if self.robust is None else self.robust.weights * self.r

    def weighted(self, rows: Array) -> Array:
        """Each entry along the last axis, times √ω."""
        return rows if self.robust is None else jnp.broadcast_to(jnp.sqrt(self.robust.weights), rows.shape) * rows

    def cost(self, unit: Array | float = 1.0) -> Array:
        """f/unit²."""
        if self.robust is None:
            return 0.5 * dot(self.r / unit, self.r / unit)
        return 0.5 * (self.robust.C / unit) ** 2 * jnp.sum(self.robust.rho)

    def decrease_to(self, other: "Fit") -> Array:
        """Of f/unit², term by term, so that the rounding of neither sum hides it."""
        unit = self.unit
        if self.robust is None or other.robust is None:
            return 0.5 * dot((self.r - other.r) / unit, (self.r + other.r) / unit)
        return 0.5 * (self.robust.C / unit) ** 2 * jnp.sum(self.robust.rho - other.robust.rho)


def column_lengths(columns: Array) -> Array:
    largest = jnp.max(jnp.abs(columns), axis=1)
    return largest * jnp.linalg.norm(columns / jnp.where(largest > 0, largest, 1)[:, None], axis=1)


# In `sides`, beside those of the bounds.
AT_ZERO = 2


class Box(Record):
    """Bounds, fixed entries, and the penalty Σwᵢ|xᵢ|. In one orthant that is linear, so a step there is in a box."""

    lower: Any = -math.inf  # a `Vector`, but in a problem that has no box
    upper: Any = math.inf
    fixed: Vector | None = None  # 1 where `fixed` has set both sides to x0, and else 0
    l1: Vector | None = None  # the weights w
    slope: Vector | None = None  # of the penalty, if this box is one of its orthants

    @property
    def is_given(self) -> bool:
        return isinstance(self.lower, Vector)

    def is_valid(self) -> Array:
        valid = self.lower.map(is_interval, self.upper)
        valid = valid if self.fixed is None else valid | (self.fixed > 0)
        return (valid if self.l1 is None else valid & (self.l1 >= 0) & (self.l1 < jnp.inf)).min()

    def clip(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper) if self.is_given else x

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        """The box of the steps from x."""
        return -x + self.lower, -x + self.upper

    def breakpoints(self, x: Vector, p: Vector) -> Vector:
        """The t at which each entry of x + tp meets its bound; infinite if it never does."""

        def breakpoint(x: Array, p: Array, low: Array, high: Array) -> Array:
            return jnp.where(p == 0, jnp.inf, (jnp.where(p > 0, high, low) - x) / p)

        return x.map(breakpoint, p, self.lower, self.upper)

    def path(self, x: Vector, p: Vector, t: Array | float) -> Vector:
        """x + tp, bent along the box. An entry that has met its bound is that bound itself."""
        if not self.is_given:
            return x + t * p
        return where(self.breakpoints(x, p) <= t, where(p > 0, self.upper, self.lower), self.clip(x + t * p))

    def unblocked(self, x: Vector, p: Vector, otherwise: Vector | float = 0) -> Vector:
        """p on the entries that can start along it."""
        return where(self.breakpoints(x, p) > 0, p, otherwise) if self.is_given else p

    def held(self, x: Vector, g: Vector) -> Vector:
        """Whether g presses each entry against its bound. It must include the penalty's slope."""
        return ((x <= self.lower) & (g > 0)) | ((x >= self.upper) & (g < 0))

    def free(self, x: Vector, g: Vector) -> Vector:
        """1 for each entry that can move downhill, and else 0."""
        return where(~self.held(x, self.with_slope(g)) & (self.lower < self.upper), x.zeros_like() + 1, 0)

    def penalised(self, f: Array, x: Vector) -> Array:
        return f if self.l1 is None else f + self.l1.dot(abs(x))

    def with_slope(self, g: Vector) -> Vector:
        return g if self.slope is None else g + self.slope

    def orthant(self, point: Point) -> "Box":
        """The part of the box in which the steps downhill from the point lie, and the penalty is linear."""
        if self.l1 is None:
            return self
        x, g, has_kink = point.x, point.g, self.l1 > 0
        signs = where(x.equals(0), where(abs(g) <= self.l1, x.zeros_like(), -g.map(jnp.sign)), x.map(jnp.sign))
        lower = where(has_kink & (signs >= 0), self.lower.map(jnp.maximum, 0), self.lower)
        upper = where(has_kink & (signs <= 0), self.upper.map(jnp.minimum, 0), self.upper)
        return Box(lower, upper, self.fixed, self.l1, self.l1 * signs)

    def reduced(self, point: Point, g: Vector, for_gtol: bool) -> Point:
        """The point with the part of g that no bound balances. With a penalty, that is the shortest subgradient."""
        if not self.is_given:
            return point._replace(reduced_gradient=ReducedGradient(g, g.max_norm()))
        x, near = point.x, self.orthant(point)
        free = where(near.held(x, near.with_slope(g)), g.zeros_like(), near.with_slope(g))
        # SciPy's projected gradient mixes the units of x and g, so only `gtol` is tested on it.
        tested = free.map(jnp.clip, x - self.upper, x - self.lower) if for_gtol else free
        return point._replace(reduced_gradient=ReducedGradient(free, tested.max_norm()))

    def sides(self, x: Vector, g: Vector) -> Vector:
        """−1 on a lower bound, +1 on an upper one, `AT_ZERO`, or 0. On both bounds, the side that g presses towards."""

        def side(x: Array, g: Array, low: Array, high: Array, w: Array) -> Array:
            inside = jnp.where((x == 0) & (w > 0), AT_ZERO, 0)
            return jnp.where((x >= high) & ((x > low) | (g < 0)), 1, jnp.where(x <= low, -1, inside)).astype(jnp.int32)

        return x.map(side, g, self.lower, self.upper, 0 if self.l1 is None else self.l1)

    def pinned(self, sides: Vector, x: Vector) -> Vector:
        """x, with each entry that has a side as a function of the box."""
        return where(sides.equals(0), x, where(sides.equals(1), self.upper, where(sides < 0, self.lower, 0)))


def is_interval(low: Array, high: Array) -> Array:
    return (low <= high) & (low < jnp.inf) & (high > -jnp.inf)


# That of SLSQP. The default rule goes on to it, unless rounding is in the way.
VIOLATION_TOLERANCE = 1e-6


class ActiveSet(Record):
    """The constraints and bounds that g presses against: g + Aᵀλ = 0 on the free entries.

    The check of success and the derivatives see a problem's constraints only through this.
    """

    free: Any = None  # 0 for an entry that a bound holds, and else 1; None if there are neither bounds nor constraints
    multipliers: Any = None  # at most 0 for an inequality, and 0 unless it is active. It and the rest need constraints
    is_active: Any = None
    gradient: Any = None  # g + Aᵀλ
    T: Any = None  # the rows of TᵀA are orthonormal on the free entries, or zero where the active rows lose rank

    @staticmethod
    def at(point: Point, box: Box) -> "ActiveSet":
        if point.constraints is not None:
            return point.constraints.active
        return ActiveSet(box.orthant(point).free(point.x, point.g) if box.is_given else None)

    @staticmethod
    def blank(x: Vector, count: int) -> "ActiveSet":
        multipliers, is_active = (jnp.zeros(count, dtype) for dtype in (x.dtype, bool))
        return ActiveSet(x.zeros_like(), multipliers, is_active, x.zeros_like(), jnp.zeros((count, count), x.dtype))

    def factored(self, A: Rows) -> "ActiveSet":
        gram = jnp.where(jnp.outer(self.is_active, self.is_active), A.gram(self.free), 0)
        is_used = jnp.diag(gram) > 0
        T, _ = orthonormaliser(gram, jnp.sqrt(jnp.where(is_used, jnp.diag(gram), 1)), relative=True)
        return self._replace(T=jnp.where(is_used[:, None], T, 0))

    def solve_gram(self, c: Array) -> Array:
        """(AAᵀ)⁺c, for the active rows on the free entries."""
        return matvec(self.T, matvec(self.T.T, c))

    def normal(self, A: Rows, c: Array) -> Vector:
        """The shortest free v with Av = c on the active rows."""
        return self.free * A.combine(self.solve_gram(c))

    def projected(self, point: Point, v: Vector) -> Vector:
        """The part of v that keeps the active bounds, and to first order the active constraints."""
        v = v if self.free is None else where(self.free > 0, v, 0)
        return v if self.T is None else v - self.normal(point.constraints.A, point.constraints.A.products(v))

    def changes(self, point: Point, trial: Point) -> tuple[Array, Vector]:
        """Those of the Lagrangian and of its projected gradient."""
        df, y = trial.f - point.f, trial.g - point.g
        if self.T is not None:
            whole = df + dot(self.multipliers, trial.constraints.c - point.constraints.c)
            df = jnp.where(jnp.abs(whole) < 10 * epsilon(df) * jnp.abs(df), 0, whole)  # what cancels leaves rounding
            y += point.constraints.change_to(trial.constraints, self.multipliers)
        return df, self.projected(point, y)

    def tangents(self, point: Point, axes: Rows, is_free: Array) -> tuple[Rows, Array]:
        """Combinations of the axes, and which of them span the tangent space of the constraints."""
        normals = jnp.where(is_free[:, None], matmul(axes.cross(point.constraints.A), self.T), 0)
        lengths = jnp.linalg.norm(normals, axis=0)
        held = jnp.diag((~is_free).astype(self.T.dtype))
        normals = jnp.hstack([normals / jnp.where(lengths > 0, lengths, 1)[None, :], held])
        Q = jnp.linalg.svd(normals, full_matrices=False)[0]
        is_tangent = jnp.arange(len(axes)) >= jnp.sum(lengths > 0) + jnp.sum(~is_free)
        return axes.mix(jnp.where(is_tangent[:, None] & ~is_free[None, :], 0, Q.T)), is_tangent

    def differs(self, other: "ActiveSet") -> Array:
        of_bounds = jnp.array(False) if self.free is None else (self.free - other.free).max_norm() > 0
        return of_bounds if self.T is None else of_bounds | jnp.any(self.is_active != other.is_active)


class Linearisation(Record):
    """The equalities c = 0, and after them the inequalities c ≥ 0."""

    equalities: int = static()  # how many
    c: Array
    gradients: Vector  # the rows of A, along a leading axis; as `Rows` they would be left out of selects
    lengths: Array  # ‖Aᵢ‖
    terms: Array  # Σ|Aᵢⱼxⱼ|: the size of the terms of cᵢ
    tolerances: Array  # the violation that each may have
    active: ActiveSet  # known only at an iterate

    @staticmethod
    def at(
        x: Vector, equalities: int, c: Array, A: Rows, box: Box, ctol: Array | None, eps: float, scales: Scales
    ) -> "Linearisation":
        """The tolerance is `ctol`; by default, what changing the last third of the digits of x can mend."""
        lengths, terms, size = A.lengths(), abs(A).products(abs(x)), jnp.minimum(1, scales.size(x))
        # Below the rounding of x no step can do better, whatever was asked for.
        share, least = (eps ** (2 / 3), 0) if ctol is None else (100 * eps, ctol)
        # An entry near 0 is taken to be as uncertain as the others.
        mendable = share * size * lengths
        if box.is_given:
            # But by no more than its distance to a bound: at z = 0, a large M does not excuse a violation of y ≤ Mz.
            moves = (box.upper - x).map(jnp.minimum, x - box.lower).map(jnp.minimum, share * size)
            mendable = jnp.maximum(A.scaled(moves).lengths(), jnp.minimum(mendable, VIOLATION_TOLERANCE))
        tolerances = jnp.maximum(least, jnp.maximum(share * terms, mendable))
        return Linearisation(equalities, c, Vector(A.blocks), lengths, terms, tolerances, ActiveSet.blank(x, c.size))

    @property
    def A(self) -> Rows:
        return Rows(self.gradients.blocks)

    @property
    def is_equality(self) -> np.ndarray:
        return np.arange(self.c.shape[-1]) < self.equalities

    def violations_of(self, c: Array) -> Array:
        return jnp.maximum(-c, jnp.where(np.broadcast_to(self.is_equality, c.shape), c, 0))

    @property
    def violations(self) -> Array:
        return self.violations_of(self.c)

    @property
    def violation(self) -> Array:
        return jnp.abs(jnp.max(self.violations, axis=-1))

    def rounding(self, eps: float) -> Array:
        return 4 * eps * self.terms

    def change_to(self, other: "Linearisation", multipliers: Array) -> Vector:
        """That of Aᵀλ. For linear constraints it is exactly 0."""
        return Rows((other.gradients - self.gradients).blocks).combine(multipliers)

    @property
    def is_touched(self) -> Array:
        """For each: it is violated, or met with nothing to spare."""
        return (self.c <= self.tolerances) | self.is_equality


def with_active_set(point: Point, box: Box, estimate: Array, live: Array, for_gtol: bool) -> Point:
    """Correct an estimate of the multipliers by least squares, and let go of whatever then pulls the wrong way.

    The estimate chooses among multipliers that are not unique. So the signs are right even at a degenerate vertex.
    """
    at, ones = point.constraints, point.x.zeros_like() + 1
    if at.is_equality.all() and not box.is_given:  # with no signs to keep, the shortest multipliers will do
        estimate = jnp.zeros_like(estimate)

    def released(old: ActiveSet) -> ActiveSet:
        is_active = old.is_active & (at.is_equality | (old.multipliers < 0))
        multipliers = jnp.where(is_active, old.multipliers, 0)
        gradient = point.g + at.A.combine(multipliers)
        free = old.free.map(jnp.maximum, box.free(point.x, gradient) if box.is_given else ones)
        return ActiveSet(free, multipliers, is_active, gradient, old.T)

    def one_round(carry: tuple[ActiveSet, Array]) -> tuple[ActiveSet, Array]:
        old = carry[0].factored(at.A)
        correction = old.solve_gram(at.A.products(old.free * old.gradient))
        new = released(old._replace(multipliers=old.multipliers - correction))
        return new, new.differs(old)

    start = released(ActiveSet.blank(point.x, at.c.size)._replace(multipliers=estimate, is_active=at.is_touched))
    active, _ = while_loop(lambda carry: carry[1], one_round, (start, live))
    g = active.free * active.gradient
    # The sum cancels, so what is left may be only its rounding.
    g = where((abs(g) <= 4 * epsilon(estimate) * abs(point.g)).min(), g.zeros_like(), g)
    return box.reduced(point._replace(constraints=at._replace(active=active)), g, for_gtol)
