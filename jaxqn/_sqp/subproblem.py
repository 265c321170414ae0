"""The subproblem of SQP: minimise gᵀd + ½dᵀBd + Σ pᵢ · (the violation of cᵢ + Aᵢd) over a box, for B = I + UᵀU − VᵀV.

As in SNOPT (Gill, Murray and Saunders, 2005), a constraint may be violated at a price. So there is always a step, and
no restoration phase. That penalty weight rises until a step removes some violation.

The step d and the multipliers y make one vector w in one box: yᵢ lies in [0, pᵢ], or for an equality in [−pᵢ, pᵢ].
At the solution each entry of F(w) = (Bd + g − Aᵀy, Ad + c) is 0 inside the box, ≥ 0 on its lower side and ≤ 0 on
its upper side. So a bound, an inactive constraint and a violated one are one case.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.matrices import epsilon, matmul, or_one
from jaxqn._algebra.pytrees import in_rounds, while_loop
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._jax.control import select
from jaxqn._problems.point import Point
from jaxqn._sparse.matrix import GramFactor, Sparse
from jaxqn._steps.protocol import Context
from jaxqn.curvature._diagonal_bfgs import DampedBFGS


def joined(d: Vector, y: Array) -> Vector:
    return Vector((*d.blocks, y))


def parts(w: Vector) -> tuple[Vector, Array]:
    return Vector(w.blocks[:-1]), w.blocks[-1]


class QuadraticProgram(NamedTuple):
    """The rows of A have the length 1, or 0. So all entries of w and F have one unit."""

    R: Any  # `Rows` or `Sparse`: A above U above V
    g: Vector
    c: Array
    c_rounding: Array
    lower: Vector
    upper: Vector

    def residual(self, w: Vector) -> Vector:
        """F(w)."""
        return self.times(w) + joined(self.g, self.c)

    def times(self, w: Vector) -> Vector:
        """The Jacobian of F, times w."""
        (d, y), t = parts(w), self.c.size
        products = self.R.products(d)
        return joined(d + self.R.combine(jnp.concatenate([-y, self._signs * products[t:]])), products[:t])

    def curvature(self, w: Vector) -> Array:
        """dᵀBd. The terms in A cancel."""
        d, _ = parts(w)
        products = self.R.products(d)[self.c.size :]
        return d.dot(d) + jnp.sum(self._signs * products * products)

    def rounding(self, w: Vector) -> Vector:
        """The error to expect in F(w), from the sizes of its terms."""
        (d, y), t, eps = parts(abs(w)), self.c.size, epsilon(self.c)
        weights = jnp.concatenate([y, abs(self.R.scaled(d)).products(d.ones_like())[t:]])
        of_d = abs(self.g) + abs(self.R.each_times(weights)).combine(jnp.ones_like(weights))
        terms = joined(of_d, abs(self.c)) + (d.max_norm() + eps * of_d.max_norm())
        return 100 * eps * terms + joined(d.zeros_like(), self.c_rounding)

    def factored(self, D: Vector, is_held: Vector) -> Callable[[Vector], Vector]:
        """Solves with the Jacobian of F plus diag(D), on the entries that are not held.

        Eliminating d = E(r + Rᵀq), with E = (I + D)⁻¹ and q = (y, −Ud, Vd), leaves a system of the size of RRᵀ.
        """
        (D_d, D_y), (held_d, held_y), t = parts(D), parts(is_held), self.c.size
        E = where(held_d, 0, 1 / (D_d + 1))
        with_gram = (_sparse_gram if isinstance(self.R, Sparse) else _dense_gram)(self.R, E, D_y, ~held_y, self._signs)

        def solve(right: Vector) -> Vector:
            r_d, r_y = parts(right)
            q = with_gram(jnp.concatenate([r_y, 0 * self._signs]) - self.R.products(E * r_d))
            return joined(E * (r_d + self.R.combine(q)), q[:t])

        return solve

    def refined(self, solve: Callable[[Vector], Vector], D: Vector, right: Vector) -> Vector:
        """One refinement repairs what the elimination has cancelled."""
        w = solve(right)
        return w + solve(right - self.times(w) - D * w)

    def on_sides(self, sides: Vector, w: Vector) -> Vector:
        """w, with each entry whose side is −1 on its lower bound, and each whose side is 1 on its upper."""
        return where(sides < 0, self.lower, where(sides > 0, self.upper, w))

    @property
    def is_fixed(self) -> Vector:
        return self.lower.equals(self.upper)

    @property
    def _signs(self) -> Array:
        memory = (len(self.R) - self.c.size) // 2
        return jnp.where(jnp.arange(2 * memory) < memory, 1, -1).astype(self.c.dtype)


def _dense_gram(R: Rows, E: Vector, D: Array, is_kept: Array, signs: Array) -> Callable[[Array], Array]:
    """Solves with RERᵀ + diag(D, signs), on the rows of A that are kept."""
    own = jnp.diag(gram := R.gram(E))
    # This lets redundant constraints through.
    regulariser = 10 * epsilon(gram) * or_one(own[: D.size])
    added, is_kept = jnp.concatenate([D + regulariser, signs]), jnp.concatenate([is_kept, signs != 0])
    scale = jnp.where(is_kept, lax.rsqrt(own + abs(added)), 0)
    solve = _by_lu(gram * jnp.outer(scale, scale) + jnp.diag(jnp.where(is_kept, added * scale * scale, 1)))
    return lambda right: scale * solve(scale * right)


def _sparse_gram(R: Sparse, E: Vector, D: Array, is_kept: Array, signs: Array) -> Callable[[Array], Array]:
    """The same. The rows of U and V are eliminated last, which is Woodbury's identity."""
    A, W, t = R._replace(below=None), R.below, D.size
    rows = A.scaled(E.sqrt())
    factor = GramFactor.of(rows, D + 10 * epsilon(D) * (rows.lengths() == 0), is_kept)
    cross = jax.vmap(A.products)(Vector(W.scaled(E).blocks))
    solved = jax.vmap(factor.solve)(cross)
    with_schur = _by_lu(W.gram(E) + jnp.diag(signs) - matmul(cross, solved.T))

    def solve(right: Array) -> Array:
        z = with_schur(right[t:] - matmul(solved, right[:t]))
        return jnp.concatenate([factor.solve(right[:t]) - matmul(z, solved), z])

    return solve


def _by_lu(matrix: Array) -> Callable[[Array], Array]:
    LU, _, order = lax.linalg.lu(matrix)
    solve = functools.partial(lax.linalg.triangular_solve, LU, left_side=True)
    return lambda right: solve(solve(right[order], lower=True, unit_diagonal=True))


MOST_PASSES = 50
TO_BOUNDARY = 0.995


class Side(NamedTuple):
    """The distances s to one side of the box, and their duals z. Kept as variables, both can be far below εw."""

    s: Vector
    z: Vector


class PrimalDual(NamedTuple):
    w: Vector
    lower: Side
    upper: Side


class Path(NamedTuple):
    at: PrimalDual
    sides: Vector
    left: Array  # the share of the first residual


def interior_point(program: QuadraticProgram, near: Vector, live: Array) -> tuple[Vector, Vector]:
    """w, and the sides that it tends to. `near` tells the size to expect."""
    eps, is_free = epsilon(program.c), ~program.is_fixed
    count = 2 * where(is_free, near.ones_like(), 0).sum()
    gap = lambda at: where(is_free, at.lower.s * at.lower.z + at.upper.s * at.upper.z, 0).sum()

    def one_pass(_: Array, progress: Path) -> tuple[Path, Array]:
        w, lower, upper = at = progress.at
        D, F = lower.z / lower.s + upper.z / upper.s, program.residual(w)
        solve = program.factored(D, program.is_fixed)

        def direction(dw: Vector, of_lower: Vector, of_upper: Vector) -> PrimalDual:
            """Towards these values of s·z."""
            change = lambda side, ds, target: Side(ds, where(is_free, (target - side.z * ds) / side.s - side.z, 0))
            return PrimalDual(dw, change(lower, dw, of_lower), change(upper, -dw, of_upper))

        zero = w.zeros_like()
        predictor = direction(solve(-F), zero, zero)
        aim = (gap(_moved(at, predictor, _longest(at, predictor, 1))) / gap(at)) ** 3 * gap(at) / count
        of_lower, of_upper = (aim - side.s * side.z for side in predictor[1:])
        dw = program.refined(solve, D, of_lower / lower.s - of_upper / upper.s - F)
        corrector = direction(dw, of_lower, of_upper)
        step = _longest(at, corrector, TO_BOUNDARY)
        new, left = _moved(at, corrector, step), (1 - step) * progress.left

        # Tapia's indicator: a side is active if s falls by a larger factor than z.
        on_lower, on_upper = (d.s / side.s < d.z / side.z for side, d in zip(at[1:], corrector[1:], strict=True))
        is_nearer_lower = new.lower.s <= new.upper.s
        sides = where(is_nearer_lower, where(on_lower, -1, zero), where(on_upper, 1, zero))
        least_gap = max(1e-6, eps**0.57) * program.curvature(new.w) + (eps * eps) * parts(new.w)[0].size * 1e-2
        has_ended = (gap(new) <= least_gap) & (left <= max(1e-9, eps))
        is_sound = jnp.isfinite(gap(new) + new.w.sum())
        new, sides = select(is_sound, (new, sides), (at, progress.sides))
        return Path(new, sides, left), is_sound & ~has_ended

    end = in_rounds(one_pass, Path(_start(program, near), near.zeros_like(), jnp.ones_like(count)), MOST_PASSES, live)
    return end.at.w, end.sides


def _start(program: QuadraticProgram, near: Vector) -> PrimalDual:
    """Inside by the size to expect, but less where F presses harder than that. All s·z are equal."""
    zero, size = near.zeros_like(), jnp.maximum(1, near.max_norm())
    pressure = abs(program.residual(zero)).maximum(size)
    margin = (0.25 * (program.upper - program.lower)).minimum(size * (size / pressure))
    w = zero.clip(program.lower + margin, program.upper - margin)
    gaps = w - program.lower, program.upper - w
    distances = (where(program.is_fixed, 1, s.maximum(margin)) for s in gaps)
    return PrimalDual(w, *(Side(s, size * size / s) for s in distances))


def _longest(at: PrimalDual, change: PrimalDual, share: float) -> Array:
    """That share of the step to the boundary, or 1."""
    falls = [-d / value for side, ds in zip(at[1:], change[1:], strict=True) for value, d in zip(side, ds, strict=True)]
    fastest = functools.reduce(Vector.maximum, falls).max()
    return share / jnp.maximum(fastest, share)


def _moved(at: PrimalDual, change: PrimalDual, step: Array) -> PrimalDual:
    return jax.tree.map(lambda value, d: value + step * d, at, change)


# Changing all wrong sides at once can cycle. So a guess gets only so many tries, and the interior answer so many.
TRIES, POLISHING_TRIES = 6, 2


class Answer(NamedTuple):
    w: Vector
    sides: Vector  # −1 where w is held on its lower bound, 1 on its upper, and else 0
    is_exact: Array


def solve_program(program: QuadraticProgram, guess: Answer, live: Array) -> Answer:
    """The guess, or else the interior point, polished if it can be. In a lane that is not `live`, no loop runs."""

    def one_round(k: Array, start: Answer) -> tuple[Answer, Array]:
        is_going = live & (k < 2) & ~start.is_exact  # a mapped loop also runs in the lanes that have ended
        answer = _exchanged(program, start, jnp.where(k == 0, TRIES, POLISHING_TRIES), is_going)
        is_needed = is_going & (k == 0) & ~answer.is_exact
        inner = select(is_needed, interior_point(program, start.w, is_needed), start[:2])
        return select(answer.is_exact, answer, Answer(inner[0], inner[1], answer.is_exact)), ~answer.is_exact

    answer = in_rounds(one_round, guess, 2, live)
    return answer._replace(w=program.on_sides(answer.sides, answer.w))


def _exchanged(program: QuadraticProgram, start: Answer, tries: Array, live: Array) -> Answer:
    """The primal-dual active-set method of Hintermüller, Ito and Kunisch (2002)."""
    zero = start.w.zeros_like()

    def one_try(_: Array, last: Answer) -> tuple[Answer, Array]:
        sides = where(program.is_fixed, -1, last.sides)
        is_held = abs(sides) > 0
        # Where the multipliers are not unique, those nearest to the start are likeliest to have the right signs.
        w = program.on_sides(sides, start.w)
        w += program.refined(program.factored(zero, is_held), zero, -program.residual(w))
        F, rounding = program.residual(w), program.rounding(w)

        is_wrong = ~(where(is_held, sides * F, abs(F)) <= rounding) & ~program.is_fixed
        left = w.map(lambda w, low, up: (w > up).astype(w.dtype) - (w < low), program.lower, program.upper)
        is_exact = ~is_wrong.max() & (left.max_norm() == 0)
        return Answer(w, where(is_held, where(is_wrong, 0, sides), left), is_exact), ~is_exact

    return in_rounds(one_try, start, tries, live)


# No entry of the step is longer than so many times 1 + ‖x‖∞. A flat constraint would throw x far away.
LONGEST = 10
# The penalty weight rises tenfold while a step leaves more than this share of the violation.
MOST_LEFT = 0.9


class Penalty(NamedTuple):
    """A unit of the violation of constraint i costs ν/rᵢ."""

    r: Array  # the size of its gradient at the start; 0 before
    g_most: Any = 0.0  # the largest ‖g‖∞ so far
    rises: Any = 0.0

    def at(self, point: Point) -> "Penalty":
        at = point.constraints
        r = jnp.maximum(or_one(at.lengths), at.violations / (1000 * (1 + point.x.max_norm())))
        g_most = jnp.maximum(self.g_most, at.slope(point.g))
        return Penalty(jnp.where(self.r > 0, self.r, r), g_most, self.rises)

    @property
    def g_size(self) -> Array:
        return or_one(self.g_most)

    @property
    def nu(self) -> Array:
        """It starts 10⁴ times above g, or 100 times in float32. Along a chain of constraints multipliers add up."""
        return self.g_size * epsilon(self.r) ** -0.27 * max(1, self.r.size / 100) * 10**self.rises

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
    penalty: Penalty


def elastic_step(B: DampedBFGS, point: Point, c: Array, last: Array, penalty: Penalty, context: Context) -> Step:
    """With c for the values of the constraints, from a guess by the `last` multipliers."""
    at, x = point.constraints, point.x
    longest = LONGEST * (1 + x.max_norm()) * at.units
    lower, upper = (side.clip(-longest, longest) for side in context.problem.box.limits(x))

    # In these units B₀ = I, the rows of A have the length 1, and the larger of g and the violation is 1.
    units = B.units
    A = at.A.scaled(units)
    whole, inside = A.lengths(), A.scaled(where((lower < 0) & (upper > 0), x.ones_like(), 0)).lengths()
    # A steep slope along an entry on its bound must not make a violation look small.
    lengths = jnp.where(inside > 0, inside, jnp.where(whole > 0, whole, penalty.r * (units / at.units).max()))
    prices = jnp.maximum(1, whole / lengths) / penalty.r
    distance = jnp.minimum(jnp.max(at.violations_of(c) / lengths), (longest / units).max())
    size = or_one(jnp.maximum((units * point.g).max_norm(), distance))
    R = A.each_times(1 / lengths).above(B.unrolled())
    of_d, of_y = size * units, size / lengths
    data = R, units * point.g / size, c / lengths / size, at.rounding(context.eps) / lengths / size

    def with_penalty(carry: tuple[Penalty, Answer, Array]) -> tuple[Penalty, Answer, Array]:
        penalty, answer, is_going = carry
        most = penalty.nu * prices / of_y
        least = jnp.where(at.is_equality, -most, 0)
        program = QuadraticProgram(*data, joined(lower / of_d, least), joined(upper / of_d, most))
        guess = Answer(answer.w.clip(program.lower, program.upper), answer.sides, jnp.array(False))
        answer = solve_program(program, guess, is_going)
        d, y = parts(answer.w)
        left = jnp.maximum(0, at.violations_of(c + at.A.products(of_d * d)) - at.rounding(context.eps))
        is_too_low = jnp.any(abs(y) >= 0.99 * most) & ~penalty.is_at_ceiling
        is_too_low &= penalty.total(left) > MOST_LEFT * penalty.total(at.violations_of(c))
        return penalty._replace(rises=penalty.rises + is_too_low), answer, is_too_low

    # A solve that starts on a face is taken to stay there.
    margin = jnp.where(context.first, 1, -1) * at.tolerances
    is_idle = ~at.is_equality & (last == 0) & (c > margin)
    is_capped = abs(last) >= 0.99 * penalty.nu * prices
    zero = x.zeros_like()
    of_bounds = where(lower.equals(0), -1, where(upper.equals(0), 1, zero))
    sides = joined(of_bounds, jnp.where(is_idle, -1, jnp.where(is_capped, -jnp.sign(last), 0)))
    start = penalty, Answer(joined(zero, -last / of_y), sides, jnp.array(False)), context.live
    penalty, answer, _ = while_loop(lambda carry: carry[2], with_penalty, start)

    (d, y), (sides, _) = parts(answer.w), parts(answer.sides)
    Bd, _ = parts(QuadraticProgram(*data, answer.w, answer.w).times(joined(d, 0 * y)))
    d = where(sides < 0, lower, where(sides > 0, upper, of_d * d))
    return Step(d, size * Bd / units, -of_y * y, penalty)
