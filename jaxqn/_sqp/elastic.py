"""The step of SQP. As in SNOPT (Gill, Murray and Saunders, 2005), a constraint may be violated at a price.

So there is always a step, and no restoration phase. The price rises until the step removes some of the violation.

A trial is set against the worst of the last few iterates, as by Grippo, Lampariello and Lucidi (1986).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, epsilon, matvec
from jaxqn._algebra.placement import while_loop
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._problems.linearisation import Linearisation
from jaxqn._problems.point import Point
from jaxqn._sqp.quadratic import Answer, QuadraticProgram, joined, parts, solve_program
from jaxqn._steps.protocol import Context
from jaxqn.curvature._diagonal_bfgs import DampedBFGS

# No entry of the step is longer than so many times 1 + ‖x‖∞. A flat constraint would throw x far away.
LONGEST = 10
# The price rises tenfold while a step leaves more than this share of the violation.
MOST_LEFT = 0.9


class Price(NamedTuple):
    """A unit of the violation of constraint i costs ν/rᵢ."""

    r: Array  # the size of its gradient at the start; 0 before
    g_most: Array  # the largest ‖g‖∞ so far
    rises: Array

    @staticmethod
    def start(count: int, dtype: Any) -> "Price":
        return Price(jnp.zeros(count, dtype), jnp.zeros((), dtype), jnp.zeros((), dtype))

    def at(self, point: Point[Linearisation]) -> "Price":
        at = point.detail
        r = jnp.maximum(jnp.where(at.lengths > 0, at.lengths, 1), at.violations / (1000 * (1 + point.x.max_norm())))
        return self._replace(r=jnp.where(self.r > 0, self.r, r), g_most=jnp.maximum(self.g_most, point.g_norm))

    @property
    def g_size(self) -> Array:
        return jnp.where(self.g_most > 0, self.g_most, 1)

    @property
    def nu(self) -> Array:
        """It starts 10⁴ times above g, or 100 times in float32."""
        return self.g_size * epsilon(self.r) ** -0.27 * 10**self.rises

    @property
    def is_at_ceiling(self) -> Array:
        """At a higher one, g would be lost in the rounding of the penalties."""
        return self.nu >= self.g_size * epsilon(self.r) ** -0.6

    def total(self, violations: Array) -> Array:
        return jnp.sum(violations / self.r)


class Step(NamedTuple):
    d: Vector
    Bd: Vector
    multipliers: Array
    price: Price


def elastic_step(
    B: DampedBFGS, point: Point[Linearisation], c: Array, last: Array, price: Price, context: Context
) -> Step:
    """With c for the values of the constraints, from a guess by the `last` multipliers."""
    at, x, term = point.detail, point.x, context.problem.term
    longest = LONGEST * (1 + x.max_norm())
    lower, upper = (side.map(jnp.clip, -longest, longest) for side in term.limits(x))

    # In these units B₀ = I, the rows of A have the length 1, and the larger of g and the violation is 1.
    units = B.units
    A = at.A.scaled(units)
    lengths = A.lengths()
    lengths = jnp.where(lengths > 0, lengths, price.r * units.max())
    size = jnp.maximum(
        (units * point.g).max_norm(), jnp.minimum(jnp.max(at.violations_of(c) / lengths), longest / units.min())
    )
    size = jnp.where(size > 0, size, 1)
    R = Rows.stacked(A.each_times(1 / lengths), B.unrolled())
    of_d, of_y = size * units, size / lengths
    data = R, units * point.g / size, c / lengths / size, at.rounding(context.eps) / lengths / size

    def with_price(carry: tuple[Price, Answer, Array]) -> tuple[Price, Answer, Array]:
        price, answer, is_going = carry
        most = price.nu / price.r / of_y
        program = QuadraticProgram(
            *data, joined(lower / of_d, jnp.where(at.is_equality, -most, 0)), joined(upper / of_d, most)
        )
        guess = Answer(answer.w.map(jnp.clip, program.lower, program.upper), answer.sides, jnp.array(False))
        answer = solve_program(program, guess, is_going)
        d, y = parts(answer.w)
        left = jnp.maximum(0, at.violations_of(c + at.A.products(of_d * d)) - at.rounding(context.eps))
        is_too_low = jnp.any(jnp.abs(y) >= 0.99 * most) & (
            price.total(left) > MOST_LEFT * price.total(at.violations_of(c))
        )
        is_too_low &= ~price.is_at_ceiling
        return price._replace(rises=price.rises + is_too_low), answer, is_too_low

    # A solve that starts on a face is taken to stay there.
    margin = jnp.where(context.first, 1, -1) * context.tolerances(point)
    is_idle = ~at.is_equality & (last == 0) & (c > margin)
    is_capped = jnp.abs(last) >= 0.99 * price.nu / price.r
    zero = x.zeros_like()
    sides = joined(
        where(lower.map(jnp.equal, 0), zero - 1, where(upper.map(jnp.equal, 0), zero + 1, 0)),
        jnp.where(is_idle, -1, jnp.where(is_capped, -jnp.sign(last), 0)),
    )
    start = price, Answer(joined(zero, -last / of_y), sides, jnp.array(False)), context.live
    price, answer, _ = while_loop(lambda carry: carry[2], with_price, start)

    (d, y), (sides, _) = parts(answer.w), parts(answer.sides)
    Bd, _ = parts(QuadraticProgram(*data, answer.w, answer.w).times(joined(d, 0 * y)))
    d = where(sides.map(jnp.less, 0), lower, where(sides.map(jnp.greater, 0), upper, of_d * d))
    return Step(d, size * Bd / units, -of_y * y, price)


SUFFICIENT = 1e-4
MAX_TRIALS = 20
REMEMBERED = 3  # iterates before the present one


class Merit(NamedTuple):
    mu: Array
    earlier: Array  # a row (f, v) for each of those iterates, less that of the present one

    @staticmethod
    def start(count: int, dtype: Any) -> "Merit":
        return Merit(jnp.zeros(count, dtype), jnp.zeros((REMEMBERED, 1 + count), dtype))

    def change(self, df: Array, dv: Array) -> Array:
        return df + dot(self.mu, dv)

    def moved(self, df: Array, dv: Array) -> "Merit":
        earlier = jnp.concatenate([jnp.zeros_like(self.earlier[:1]), self.earlier[:-1]])
        return self._replace(earlier=earlier - jnp.concatenate([df[None], dv])[None, :])

    def for_multipliers(self, multipliers: Array) -> "Merit":
        """Powell's weights (1978)."""
        size = jnp.abs(multipliers)
        return self._replace(mu=jnp.maximum(size, 0.5 * (self.mu + size)))

    @property
    def allowance(self) -> Array:
        return jnp.maximum(0, jnp.max(self.earlier[:, 0] + matvec(self.earlier[:, 1:], self.mu)))


class Backtrack(NamedTuple):
    step: Array
    slope: Array  # a bound on the slope of φ along the direction
    rounding: Array  # of φ
    trials: Array

    def accepts(self, change: Array) -> Array:
        return jnp.isfinite(change) & (change <= SUFFICIENT * self.step * self.slope + self.rounding)

    def shortened(self, change: Array) -> "Backtrack":
        """Go to the minimiser of the parabola, between a tenth and a half of the step."""
        linear = self.step * self.slope
        factor = jnp.where(jnp.isfinite(change), jnp.clip(-0.5 * linear / (change - linear), 0.1, 0.5), 0.1)
        return self._replace(step=jnp.nan_to_num(factor, nan=0.1) * self.step, trials=self.trials + 1)
