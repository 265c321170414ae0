"""What is known of a problem at one x, and the box that x must stay in."""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, or_one
from jaxqn._algebra.pytrees import PyTree, Record
from jaxqn._algebra.vectors import Vector, where
from jaxqn._sparse.matrix import Sparse, scaled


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
        return or_one(self.g_norm)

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
            terms += jnp.sum(0 * jax.tree.leaves(self.fit.Jt)[0])
        return jnp.isfinite(terms)


class Scales(NamedTuple):
    """|f| and ‖x‖∞ at x0. They stand in for f and x where those tend to zero."""

    f: Any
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
    Jt: Any  # Jᵀ, as an array or a `Sparse`; or None
    robust: Robust | None

    @property
    def unit(self) -> Array:
        """The largest residual, or 1. Squares are taken in this unit, where they stay in range."""
        return or_one(jnp.max(abs(self.r)))

    @property
    def psi(self) -> Array:
        """g = Jᵀψ."""
        return self.r if self.robust is None else self.robust.weights * self.r

    def weighted(self, rows: Any) -> Any:
        """Each entry along the last axis, times √ω."""
        return rows if self.robust is None else scaled(rows, jnp.sqrt(self.robust.weights))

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


def column_lengths(columns: Any) -> Array:
    if isinstance(columns, Sparse):
        largest = abs(columns).T.largest()
        return largest * (columns / or_one(largest)[:, None]).lengths()
    largest = jnp.max(abs(columns), axis=1)
    return largest * jnp.linalg.norm(columns / or_one(largest)[:, None], axis=1)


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
        valid = valid if self.fixed is None else valid | ((self.fixed > 0) & ~(self.lower > self.upper))
        return (valid if self.l1 is None else valid & (self.l1 >= 0) & (self.l1 < jnp.inf)).min()

    def clip(self, x: Vector) -> Vector:
        return x.clip(self.lower, self.upper) if self.is_given else x

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        """The box of the steps from x."""
        return self.lower - x, self.upper - x

    def breakpoints(self, x: Vector, p: Vector) -> Vector:
        """The t at which each entry of x + tp meets its bound; infinite if it never does."""
        time = lambda x, p, low, high: jnp.where(p == 0, jnp.inf, (jnp.where(p > 0, high, low) - x) / p)
        return x.map(time, p, self.lower, self.upper)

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
        return where(~self.held(x, self.with_slope(g)) & (self.lower < self.upper), x.ones_like(), 0)

    def penalised(self, f: Array, x: Vector) -> Array:
        return f if self.l1 is None else f + self.l1.dot(abs(x))

    def with_slope(self, g: Vector) -> Vector:
        return g if self.slope is None else g + self.slope

    def orthant(self, point: Point) -> "Box":
        """The part of the box in which the steps downhill from the point lie, and the penalty is linear."""
        if self.l1 is None:
            return self
        x, g, has_kink = point.x, point.g, self.l1 > 0
        signs = where(x.equals(0), where(abs(g) <= self.l1, 0, -g.sign()), x.sign())
        lower = where(has_kink & (signs >= 0), self.lower.maximum(0), self.lower)
        upper = where(has_kink & (signs <= 0), self.upper.minimum(0), self.upper)
        return Box(lower, upper, self.fixed, self.l1, self.l1 * signs)

    def reduced(self, point: Point, g: Vector, for_gtol: bool) -> Point:
        """The point with the part of g that no bound balances. With a penalty, that is the shortest subgradient."""
        if not self.is_given:
            return point._replace(reduced_gradient=ReducedGradient(g, g.max_norm()))
        x, near = point.x, self.orthant(point)
        free = where(near.held(x, near.with_slope(g)), 0, near.with_slope(g))
        # SciPy's projected gradient mixes the units of x and g, so only `gtol` is tested on it.
        tested = free.clip(x - self.upper, x - self.lower) if for_gtol else free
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
