"""A separable term h(x) that is added to the objective: none, or one that is infinite outside a box."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import Record, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import select
from jaxqn._problems.point import Outputs, Point, ReducedGradient
from jaxqn._status import Status, first_of


class Term(Record):
    """No term. A subclass redefines what its own changes."""

    arguments: tuple[str, ...] = static(default=(), kw_only=True)  # those of `minimize` which give it

    adjective: ClassVar[str] = ""  # for the gradient, in a message

    def packed(self, x: Vector, space: Space) -> "Term":
        """The term in the layout of x, if it was given in another."""
        return self

    def start(self, x0: Vector, status: Array) -> tuple[Vector, Array]:
        """The nearest x at which h is finite, and the status if there is none."""
        return x0, status

    def clip(self, x: Vector) -> Vector:
        return x

    def plus(self, f: Array, x: Vector) -> Array:
        """f + h, where h is finite."""
        return f

    def tilted(self, g: Vector, x: Vector) -> Vector:
        """g plus the gradient of h, where it has one."""
        return g

    def cleaned(self, g: Vector) -> Vector:
        """g, with 0 for what is not finite and does not matter."""
        return g

    def near(self, point: Point) -> "Term":
        """A term that agrees with h on the steps that lead downhill from the point, and is linear there."""
        return self

    def reduce(self, point: Point, for_gtol: bool) -> Point:
        """Take from the reduced gradient what h balances."""
        return point

    def outputs(self, point: Point, space: Space) -> Outputs:
        return Outputs()

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        """The box of the steps from x at which h is finite."""
        return x.zeros_like() - jnp.inf, x.zeros_like() + jnp.inf

    def movable(self, point: Point, v: Vector) -> Vector:
        """v on the entries that h does not hold in place."""
        return v

    def path(self, x: Vector, p: Vector, t: Array) -> Vector:
        return x + t * p

    def unblocked(self, x: Vector, p: Vector) -> Vector:
        """p on the entries that can start along it."""
        return p

    def inward(self, x: Vector, p: Vector) -> Vector:
        """p on those entries, and −p on the others."""
        return p

    def room(self, x: Vector, p: Vector) -> Array:
        """The t up to which the path of those entries is straight."""
        return jnp.full((), jnp.inf, x.dtype)

    def roomier(self, x: Vector, p: Vector) -> Vector:
        """p, or −p if the path bends that less."""
        return p

    def changes_face(self, before: Point, point: Point) -> Array:
        return jnp.array(False)

    # A derivative keeps the active set of the solution.

    def active(self, point: Point) -> Vector | None:
        return None

    def free(self, active: Vector | None, v: Vector) -> Vector:
        """v on the entries that are not active."""
        return v if active is None else where(active.map(jnp.equal, 0), v, 0)

    def pinned(self, active: Vector | None, x: Vector) -> Vector:
        """x, with each active entry as a function of the term's own data."""
        return x


class Box(Term):
    lower: Vector
    upper: Vector
    fixed: Vector | None  # 1 where `fixed` has set both sides to x0, and else 0

    adjective = "projected "

    def clip(self, x: Vector) -> Vector:
        return x.map(jnp.clip, self.lower, self.upper)

    def cleaned(self, g: Vector) -> Vector:
        if self.fixed is None:
            return g
        return g.map(lambda g, fixed: jnp.where((fixed == 0) | jnp.isfinite(g), g, 0), self.fixed)

    def limits(self, x: Vector) -> tuple[Vector, Vector]:
        return self.lower - x, self.upper - x

    def breakpoints(self, x: Vector, p: Vector) -> Vector:
        """The t at which each entry of x + tp meets its bound; infinite if it never does."""

        def breakpoint(x: Array, p: Array, low: Array, high: Array) -> Array:
            return jnp.where(p == 0, jnp.inf, (jnp.where(p > 0, high, low) - x) / p)

        return x.map(breakpoint, p, self.lower, self.upper)

    def path(self, x: Vector, p: Vector, t: Array) -> Vector:
        """x + tp, bent along the box. An entry that has met its bound is that bound itself."""
        met = self.breakpoints(x, p).map(jnp.less_equal, t)
        return where(met, where(p.map(jnp.greater, 0), self.upper, self.lower), self.clip(x + t * p))

    def held(self, x: Vector, g: Vector) -> Vector:
        """Whether g presses each entry against its bound. It must hold the slope of h."""
        return x.map(lambda x, g, low, up: ((x <= low) & (g > 0)) | ((x >= up) & (g < 0)), g, self.lower, self.upper)

    def movable(self, point: Point, v: Vector) -> Vector:
        return where(self._held_at(point).map(jnp.logical_or, self.lower.map(jnp.equal, self.upper)), v.zeros_like(), v)

    def _held_at(self, point: Point) -> Vector:
        return self.held(point.x, self.tilted(point.g, point.x))

    def unblocked(self, x: Vector, p: Vector) -> Vector:
        return where(self.breakpoints(x, p).map(jnp.greater, 0), p, 0)

    def inward(self, x: Vector, p: Vector) -> Vector:
        return where(self.breakpoints(x, p).map(jnp.greater, 0), p, -p)

    def room(self, x: Vector, p: Vector) -> Array:
        return -(-self.breakpoints(x, self.unblocked(x, p))).max()

    def roomier(self, x: Vector, p: Vector) -> Vector:
        ahead, behind = (self.breakpoints(x, way).map(jnp.minimum, 1).sum() for way in (p, -p))
        return p * jnp.where(behind > ahead, -1, 1).astype(p.dtype)

    def changes_face(self, before: Point, point: Point) -> Array:
        return self._held_at(before).map(jnp.not_equal, self._held_at(point)).max()

    def start(self, x0: Vector, status: Array) -> tuple[Vector, Array]:
        is_free = True if self.fixed is None else self.fixed.map(jnp.equal, 0)
        valid = ~self.lower.map(lambda low, high, free: free & ~is_interval(low, high), self.upper, is_free).max()
        return select(valid, self.clip(x0), x0), first_of(status, (~valid, Status.INVALID_BOUNDS))

    def reduce(self, point: Point, for_gtol: bool) -> Point:
        x, g = point.x, point.reduced.g
        free = where(self.held(x, g), g.zeros_like(), g)
        # SciPy's projected gradient mixes the units of x and g, so only `gtol` is tested on it.
        tested = g.map(jnp.clip, x - self.upper, x - self.lower) if for_gtol else free
        return point._replace(reduced_gradient=ReducedGradient(free, tested.max_norm()))

    def outputs(self, point: Point, space: Space) -> Outputs:
        if "bounds" not in self.arguments:
            return Outputs()
        sides = Box.active(self, point)
        sides = sides if self.fixed is None else where(self.fixed.map(jnp.equal, 0), sides, 0)
        return Outputs(active=space.pieces(sides), violation=jnp.zeros_like(point.f))

    def active(self, point: Point) -> Vector:
        """−1 on a lower bound, +1 on an upper one, else 0. On both, the side that g presses towards."""

        def side(x: Array, g: Array, low: Array, high: Array) -> Array:
            return jnp.where((x >= high) & ((x > low) | (g < 0)), 1, jnp.where(x <= low, -1, 0)).astype(jnp.int32)

        return point.x.map(side, point.g, self.lower, self.upper)

    def pinned(self, active: Vector | None, x: Vector) -> Vector:
        assert active is not None
        bound = where(active.map(jnp.greater, 0), self.upper, self.lower)
        return where(active.map(jnp.equal, 0), x, bound)


def is_interval(low: Array, high: Array) -> Array:
    return (low <= high) & (low < jnp.inf) & (high > -jnp.inf)


# In `active`, beside the sides of the bounds.
AT_ZERO = 2


class L1(Box):
    w: Vector

    adjective = "sub"

    def start(self, x0: Vector, status: Array) -> tuple[Vector, Array]:
        is_valid = self.w.map(lambda w: (w >= 0) & (w < jnp.inf)).min()
        return super().start(x0, first_of(status, (~is_valid, Status.INVALID_BOUNDS)))

    def plus(self, f: Array, x: Vector) -> Array:
        return f + self.w.dot(abs(x))

    def tilted(self, g: Vector, x: Vector) -> Vector:
        return g + self.w * x.map(jnp.sign)

    def signs(self, point: Point) -> Vector:
        """Of the orthant that leads downhill. It is 0 for an entry that stays at zero."""

        def sign(x: Array, g: Array, w: Array) -> Array:
            return jnp.where(x == 0, jnp.where(jnp.abs(g) <= w, 0, -jnp.sign(g)), jnp.sign(x))

        return point.x.map(sign, point.g, self.w)

    def near(self, point: Point) -> "Orthant":
        signs, has_kink = self.signs(point), self.w.map(jnp.greater, 0)
        lower = self.lower.map(
            lambda low, s, kink: jnp.where(kink & (s >= 0), jnp.maximum(low, 0), low), signs, has_kink
        )
        upper = self.upper.map(lambda up, s, kink: jnp.where(kink & (s <= 0), jnp.minimum(up, 0), up), signs, has_kink)
        return Orthant(lower, upper, self.fixed, self.w * signs, self, arguments=self.arguments)

    def reduce(self, point: Point, for_gtol: bool) -> Point:
        signs = self.signs(point)
        shortest = where(signs.map(jnp.not_equal, 0), point.g + self.w * signs, 0)
        return super().reduce(point._replace(reduced_gradient=ReducedGradient(shortest, point.g_norm)), for_gtol)

    def active(self, point: Point) -> Vector:
        sides = super().active(point)
        return sides.map(lambda side, x, w: jnp.where((side == 0) & (x == 0) & (w > 0), AT_ZERO, side), point.x, self.w)

    def pinned(self, active: Vector | None, x: Vector) -> Vector:
        assert active is not None
        return where(active.map(jnp.not_equal, AT_ZERO), super().pinned(active, x), 0)


class Orthant(Box):
    """The penalty as a step from one point sees it."""

    slope: Vector
    whole: L1

    def near(self, point: Point) -> "Orthant":
        return self.whole.near(point)

    def tilted(self, g: Vector, x: Vector) -> Vector:
        return g + self.slope

    def changes_face(self, before: Point, point: Point) -> Array:
        old, new = self.near(before), self.near(point)
        has_turned = old.lower.map(jnp.not_equal, new.lower).max() | old.upper.map(jnp.not_equal, new.upper).max()
        return has_turned | super().changes_face(before, point)
