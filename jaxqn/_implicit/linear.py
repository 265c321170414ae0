"""Linear solves that give NaN in place of a wrong answer.

Each round takes the eigenvectors of ZᵀHZ into Z, as repeated Cholesky QR does for a design matrix. A
direction is told from rounding by its curvature being the same at points nearby.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg, gmres

from jaxqn._algebra.matrices import epsilon, inverse_or_one, matmul, matvec, or_one
from jaxqn._algebra.pytrees import Function, fori_loop, identity_like, in_rounds
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, random_like, where
from jaxqn._driver.state import Implicit

Map = Callable[[Vector], Vector]
Solve = Callable[[Vector], tuple[Vector, Array]]  # it also says whether it succeeded
Inverse = tuple[Solve, Solve]  # with a matrix, and with its transpose

# Each but the last resolves a factor of about 1/ε in the condition number. Further rounds check them.
ROUNDS = 3
# Rounding passes one check in about eight. So a column that is long enough to be only rounding gets more than two.
MOST_CHECKS = 10
# An equilibrated Hessian with no eigenvalue below this needs only one round.
WELL_CONDITIONED = 1e-3


class ConjugateInverse(NamedTuple):
    """ZᵀHZ = diag(signs). A sign of 0 marks a column along which H is singular."""

    Z: Array
    signs: Array
    weights: Array  # √|Hᵢᵢ|, or 1 where that is 0

    @property
    def null(self) -> Array:
        """The singular directions, of length 1 in the weights."""
        return jnp.where(self.signs[None] == 0, self.Z / _lengths(self.Z, self.weights)[None], 0)


def conjugate_inverse(products: Callable[[Array, Array], Array], x: Array, g: Array) -> ConjugateInverse:
    """`products(x, Z)` is HZ at x, and g is the gradient, which should vanish."""
    eps = epsilon(x)
    # Beyond this length a column is a combination of the others to within some 30 roundings.
    longest = 2 * eps**-0.75
    pattern = random_like(x)

    def one_round(k: Array, last: ConjugateInverse) -> tuple[ConjugateInverse, Array]:
        Z, signs, weights = last
        # Along a curve of solutions the curvature is of the size of g. So the shift changes g, and every rounding.
        side = jnp.where(k < ROUNDS, 0, 1 - 2 * (k % 2)).astype(x.dtype) * 0.95 ** (k - ROUNDS).astype(x.dtype)
        shift = pattern * (10 * jnp.max(abs(g) / weights) / weights + 16 * eps * abs(x))
        stretched = Z * (1 + 0.3 * side)
        M = matmul(stretched.T, products(x + side * shift, stretched)) / (1 + 0.3 * side) ** 2
        checked = jnp.where(abs(jnp.diag(M) - signs) <= 0.3, signs, 0)

        diagonal = jnp.sqrt(abs(jnp.diag(M)))
        scale = jnp.where((k == 0) & (diagonal > 0), diagonal, 1)
        values, V = jnp.linalg.eigh(M / scale[:, None] / scale[None])
        least = jnp.maximum(eps * jnp.max(abs(values)), eps)
        refined = matmul(Z / scale[None], V) / jnp.sqrt(jnp.maximum(abs(values), least))[None]
        weights = jnp.where(k == 0, scale, weights)
        # An eigenvalue that is lost in rounding has no sign. As a positive one, its column is aligned with the rest.
        new_signs = jnp.where(values < -10 * least, -1, 1).astype(x.dtype)
        # The rounding of a longer column would pass for a direction of its own, and mix with the others.
        shortened = refined * jnp.minimum(1, longest / _lengths(refined, weights))[None]
        refined = jnp.where(k == ROUNDS - 1, _aligned(refined, new_signs, weights), shortened)
        is_done = (k == 0) & (jnp.min(abs(values)) > WELL_CONDITIONED)
        Z, signs = jnp.where(k < ROUNDS, refined, Z), jnp.where(k < ROUNDS, new_signs, checked)
        is_done |= (k > ROUNDS) & ~jnp.any((signs != 0) & (_lengths(Z, weights) > 0.01 * eps**-0.5))
        return ConjugateInverse(Z, signs, weights), ~is_done

    start = ConjugateInverse(identity_like(x), jnp.ones_like(x), jnp.ones_like(x))
    found = in_rounds(one_round, start, ROUNDS + MOST_CHECKS)
    return found._replace(signs=jnp.where(_lengths(found.Z, found.weights) > longest, 0, found.signs))


def _lengths(Z: Array, weights: Array) -> Array:
    return jnp.linalg.norm(weights[:, None] * Z, axis=0)


def _aligned(Z: Array, signs: Array, weights: Array) -> Array:
    """Turn the columns of each sign to the axes of the equilibrated H, so that none mixes a singular direction in."""
    scaled = weights[:, None] * Z
    gram = jnp.where(signs[:, None] == signs[None], matmul(scaled.T, scaled), 0)
    # The shift keeps the columns in the order of their signs.
    return matmul(Z, jnp.linalg.eigh(gram + jnp.diag(2 * jnp.trace(gram) * jnp.minimum(signs, 0)))[1])


# Up to this size the matrix is formed: its n products run as one batch, and cost about what a few
# dozen in a row do.
DIRECT_LIMIT = 100
RESTART = 30  # of GMRES
# Each round halves the digits by which a unit is wrong, at least. Its probes run as one batch.
UNIT_ROUNDS, UNIT_PROBES = 4, 4
# Each reaches rows that are smaller by the factor of the tolerance.
MOST_REFINEMENTS = 4


def products(matrix: Map, space: Space, Z: Array) -> Array:
    """The matrix times each column of Z. Batches keep the memory of many products within that of a direct solve."""
    product = lambda column: space.flatten(matrix(space.unflatten(column)))
    return (jax.vmap(product)(Z.T) if len(Z) <= DIRECT_LIMIT else lax.map(product, Z.T, batch_size=DIRECT_LIMIT)).T


def factored(inverse: ConjugateInverse, space: Space) -> Inverse:
    def solve(b: Vector) -> tuple[Vector, Array]:  # in factors, since the entries of H⁻¹ cancel
        Z, signs, _ = inverse
        return space.unflatten(matvec(Z, signs * matvec(Z.T, space.flatten(b)))), jnp.all(signs != 0)

    return solve, solve


class Scaling(NamedTuple):
    rows: Vector
    columns: Vector
    uses_model: Array

    def maps(self, matrix: Map, model: Map) -> tuple[Map, Map]:
        preconditioner = lambda v: where(self.uses_model, model(v / self.rows) / self.columns, v)
        return lambda v: self.rows * matrix(self.columns * v), preconditioner


def matrix_free(matrix: Map, model: Map, space: Space, x: Vector, options: Implicit, nearby: Any = None) -> Inverse:
    """In units in which the matrix is equilibrated. The model of its inverse is dropped if it has not learnt them.

    For a Hessian, `nearby(units, signs)` is the same where g is some times larger. A curve of solutions differs there.
    """
    symmetric = nearby is not None
    tol, maxiter = options.tol or space.eps**0.6, options.maxiter or min(10 * space.size, 5000)
    # The true residual stalls at ε times the condition number, while the recurrence goes on falling.
    least, iterative = space.eps**0.45, functools.partial(_iterative, maxiter, symmetric)
    # A singular system can still be consistent. A random vector has a share of about 1/√n in any
    # null space, so it cannot be matched much more closely than that.
    noise, share = x.random(jnp.int32(-1)), max(0.01 / space.size**0.5, tol)

    def attempt(k: Array, _: Any) -> tuple[Any, Array]:
        factors = (_units(matrix, x),) * 2 if symmetric else _sinkhorn(matrix, x, is_retry=k > 0)
        scaled, preconditioner = Scaling(*factors, jnp.array(True)).maps(matrix, model)
        image = scaled(noise)
        with_model, without = ((v / v.length()).dot(noise) for v in (preconditioner(image), image))
        scaling = Scaling(*factors, options.precondition & (with_model >= 0.8 * without) & (k < 2))
        v, error = iterative(*scaling.maps(matrix, model), noise, share)
        regular, v = error <= max(3 * share, least), factors[1] * v
        if symmetric:
            regular &= abs(v.dot(nearby(factors[1], noise)(v)) / v.dot(matrix(v)) - 1) < 0.3
        return (scaling, regular), ~regular

    no = jnp.array(False)
    scaling, regular = in_rounds(attempt, (Scaling(noise, noise, no), no), 1 if symmetric else 3)

    def checked(maps: tuple[Map, ...], of_b: Vector, of_v: Vector) -> Solve:
        def solved(b: Vector) -> tuple[Vector, Array]:
            solve, most = functools.partial(iterative, *maps, tol=tol), max(10 * tol, least)
            v, error = solve(of_b * b) if symmetric else _refined(maps[0], solve, of_b * b, most)
            return of_v * v, regular & (error <= most)

        return solved

    maps, (rows, columns, _) = scaling.maps(matrix, model), scaling
    transposes = maps if symmetric else tuple(_transposed(each, x) for each in maps)
    return checked(maps, rows, columns), checked(transposes, columns, rows)


def _row_lengths(matrix: Map, units: Vector, k: Array) -> Vector:
    """Those of the matrix times diag(units), roughly: by random probes, after Bradley and Murray (2011)."""
    seeds = UNIT_PROBES * k + jnp.arange(UNIT_PROBES, dtype=jnp.int32)
    images = jax.vmap(lambda seed: abs(matrix(units * units.random(seed))))(seeds)
    return images.map(lambda image: jnp.mean(image, axis=0))


def _units(matrix: Map, x: Vector) -> Vector:
    """Units in which the rows of a symmetric matrix have a length near 1."""
    one_round = lambda k, units: units * (units * _row_lengths(matrix, units, k)).map(_inverse_root)
    return fori_loop(UNIT_ROUNDS, one_round, x.ones_like())


def _sinkhorn(matrix: Map, x: Vector, is_retry: Array) -> tuple[Vector, Vector]:
    """Factors for the rows and the columns. In a sparse matrix they converge slowly, so a retry starts from |x|."""

    def one_round(k: Array, factors: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        rows = _row_lengths(matrix, factors[1], k).map(inverse_or_one)
        return rows, _row_lengths(_transposed(matrix, x), rows, k).map(inverse_or_one)

    sizes = where(is_retry & (x.max_norm() > 0), abs(x) + epsilon(x.max_norm()) * x.max_norm(), 1)
    return fori_loop(jnp.where(is_retry, 50 * UNIT_ROUNDS, UNIT_ROUNDS), one_round, (sizes, sizes))


def _transposed(function: Map, x: Vector) -> Map:
    return lambda v: jax.linear_transpose(function, x)(v)[0]


def _refined(matrix: Map, solve: Function, b: Vector, least: float) -> tuple[Vector, Array]:
    """Solve again for the rows whose residual is not small beside their own terms, as Oettli and Prager (1964) ask.

    No scaling suits every b, and in a norm a large row would excuse the others.
    """

    def one_round(k: Array, last: Any) -> tuple[Any, Array]:
        step, error = solve(last[1])
        r, terms = b - matrix(v := last[0] + step), abs(b) + _row_lengths(matrix, v, k)
        r = where(abs(r) > least * terms, r, 0)
        return (v, r, error), (error <= least) & (r.max_norm() > 0)

    return in_rounds(one_round, (b.zeros_like(), b, jnp.zeros((), b.dtype)), MOST_REFINEMENTS)[::2]


def _iterative(maxiter: int, symmetric: bool, matrix: Map, model: Map, b: Vector, tol: float) -> tuple[Vector, Array]:
    """The solution, and its true relative residual."""
    b /= (size := or_one(b.max_norm()))
    if symmetric:
        v, _ = cg(matrix, b, tol=tol, maxiter=maxiter, M=model)
    else:  # preconditioned from the right, so that the residual that is tested is the true one
        restart = min(RESTART, maxiter)
        options: dict = {"restart": restart, "maxiter": maxiter // restart, "solve_method": "incremental"}
        v = model(gmres(lambda u: matrix(model(u)), b, tol=tol, **options)[0])
    error = (matrix(v) - b).norm() / jnp.maximum(b.norm(), 1)
    return size * where(jnp.isfinite(error) | ~jnp.isfinite(b.sum()), v, model(b)), error


def direct(matrix: Map, space: Space, x: Vector, residual: Vector) -> Inverse:
    """For a Jacobian at x, where the equations have the value `residual`."""
    identity = identity_like(x)
    A = products(matrix, space, identity)
    # Equilibrate, so that the units of the variables do not count as ill-conditioning.
    rows = columns = jnp.ones_like(identity[0])
    for _ in range(4):
        sizes = abs(rows[:, None] * A * columns[None])
        rows, columns = (scale * _inverse_root(sizes.max(axis)) for scale, axis in ((rows, 1), (columns, 0)))
    U, values, Vh = jnp.linalg.svd(rows[:, None] * A * columns[None])
    kept = values > 4 * space.size**0.5 * epsilon(A) * values[0]
    A_inv = matmul(columns[:, None] * Vh.T * (1 / jnp.where(kept, values, jnp.inf))[None], U.T * rows[None])
    # On a curve of solutions the matrix is singular only up to the residual. Then the residual could
    # hide a move that is as large as x.
    hidden = jnp.max(matvec(abs(A_inv), abs(space.flatten(residual))))
    regular = kept.all() & (hidden <= 0.1 * jnp.maximum(1, x.max_norm()))
    times = lambda factor: lambda b: (space.unflatten(matvec(factor, space.flatten(b))), regular)
    return times(A_inv), times(A_inv.T)


def _inverse_root(sizes: Array) -> Array:
    return lax.rsqrt(or_one(sizes))
