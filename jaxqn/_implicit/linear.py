"""Linear solves that give NaN in place of a wrong answer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg, gmres

from jaxqn._algebra.placement import fori_loop, identity_like
from jaxqn._algebra.small import epsilon, matmul, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn._driver.derivative import Implicit
from jaxqn._implicit.conjugate import ConjugateInverse
from jaxqn._problems.constraints import Map, Solve

# Up to this size the matrix is formed: its n products run as one batch, and cost about what a few
# dozen in a row do.
DIRECT_LIMIT = 100
RESTART = 30  # of GMRES
# Each round halves the digits by which a unit is wrong, at least. Its probes run as one batch.
UNIT_ROUNDS, UNIT_PROBES = 4, 4


class Inverse(NamedTuple):
    """Solves with a matrix and with its transpose."""

    solve: Solve
    solve_transposed: Solve


def products(matrix: Map, space: Space, Z: Array) -> Array:
    """The matrix times each column of Z. Batches keep the memory of many products within that of a direct solve."""

    def product(column: Array) -> Array:
        return space.flatten(matrix(space.unflatten(column)))

    return (jax.vmap(product)(Z.T) if len(Z) <= DIRECT_LIMIT else lax.map(product, Z.T, batch_size=DIRECT_LIMIT)).T


def factored(inverse: ConjugateInverse, space: Space) -> Inverse:
    def solve(b: Vector) -> tuple[Vector, Array]:
        return space.unflatten(inverse.times(space.flatten(b))), jnp.all(inverse.signs != 0)

    return Inverse(solve, solve)


def matrix_free(
    matrix: Map, preconditioner: Map, space: Space, x: Vector, options: Implicit, symmetric: bool
) -> Inverse:
    tol, eps = options.tol or space.eps**0.6, space.eps
    maxiter = options.maxiter or min(10 * space.size, 5000)
    approximate = preconditioner if options.precondition else lambda v: v
    units = x.zeros_like() + 1
    if symmetric:
        units = _units(matrix, x)
        matrix, approximate = _equilibrated(matrix, approximate, units, may_drop=options.precondition)
    solve = _iterative(matrix, approximate, symmetric, maxiter)

    def transposed(function: Map) -> Map:
        return lambda v: jax.linear_transpose(function, x)(v)[0]

    solve_transposed = solve if symmetric else _iterative(transposed(matrix), transposed(approximate), False, maxiter)

    # A singular system can still be consistent. A random vector has a share of about 1/√n in any
    # null space, so it cannot be matched much more closely than that.
    noise = x.scrambled(jnp.int32(UNIT_ROUNDS * UNIT_PROBES + 1))
    share = max(0.01 / space.size**0.5, tol)
    regular = solve(noise, share)[1] <= max(3 * share, eps**0.45)

    def checked(run: Callable[[Vector, float], tuple[Vector, Array]]) -> Solve:
        def solved(b: Vector) -> tuple[Vector, Array]:
            v, error = run(units * b, tol)
            # The true residual stalls at ε times the condition number, while the recurrence goes on falling.
            return units * v, regular & (error <= max(10 * tol, eps**0.45))

        return solved

    return Inverse(checked(solve), checked(solve_transposed))


def _units(matrix: Map, x: Vector) -> Vector:
    """Units in which the rows of a symmetric matrix have a length near 1, after Bradley and Murray (2011)."""

    def one_round(k: Array, units: Vector) -> Vector:
        seeds = UNIT_PROBES * k + jnp.arange(UNIT_PROBES, dtype=jnp.int32)
        images = jax.vmap(lambda seed: abs(units * matrix(units * x.scrambled(seed))))(seeds)
        return units * images.map(lambda image: _inverse_root(jnp.mean(image, axis=0)))

    return fori_loop(UNIT_ROUNDS, one_round, x.zeros_like() + 1)


def _equilibrated(matrix: Map, preconditioner: Map, units: Vector, may_drop: bool) -> tuple[Map, Map]:
    """Both in the given units, where a small residual means a small error in every entry.

    A model that has not learnt those units is dropped: it turns a probe's image further from the probe than none does.
    """
    probe = units.scrambled(jnp.int32(UNIT_ROUNDS * UNIT_PROBES))

    def scaled(v: Vector) -> Vector:
        return units * matrix(units * v)

    def model(v: Vector) -> Vector:
        return preconditioner(v / units) / units

    def alignment(v: Vector) -> Array:
        return (v / v.length()).dot(probe)

    if not may_drop:
        return scaled, model
    image = scaled(probe)
    helps = alignment(model(image)) >= 0.5 * alignment(image)
    return scaled, lambda v: where(helps, model(v), v)


def _iterative(
    matrix: Map, preconditioner: Map, symmetric: bool, maxiter: int
) -> Callable[[Vector, float], tuple[Vector, Array]]:
    def solve(b: Vector, tol: float) -> tuple[Vector, Array]:
        """The solution, and its true relative residual."""
        size = b.max_norm()
        size = jnp.where(size > 0, size, 1)
        b = b / size
        if symmetric:
            v, _ = cg(matrix, b, tol=tol, maxiter=maxiter, M=preconditioner)
        else:  # preconditioned from the right, so that the residual that is tested is the true one
            restart = min(RESTART, maxiter)
            u, _ = gmres(
                lambda u: matrix(preconditioner(u)), b, tol=tol, restart=restart, maxiter=maxiter // restart,
                solve_method="incremental",
            )  # fmt: skip
            v = preconditioner(u)
        error = (matrix(v) - b).norm() / jnp.maximum(b.norm(), 1)
        return size * where(jnp.isfinite(error) | ~jnp.isfinite(b.sum()), v, preconditioner(b)), error

    return solve


def direct(matrix: Map, space: Space, x: Vector, residual: Vector) -> Inverse:
    """For a Jacobian at x, where the equations have the value `residual`."""
    identity = identity_like(x)
    A = products(matrix, space, identity)
    # Equilibrate, so that the units of the variables do not count as ill-conditioning.
    rows = columns = jnp.ones_like(identity[0])
    for _ in range(4):
        sizes = jnp.abs(rows[:, None] * A * columns[None, :])
        rows, columns = (scale * _inverse_root(sizes.max(axis)) for scale, axis in ((rows, 1), (columns, 0)))
    U, values, Vh = jnp.linalg.svd(rows[:, None] * A * columns[None, :])
    kept = values > 4 * space.size**0.5 * epsilon(A) * values[0]
    A_inv = matmul(columns[:, None] * Vh.T * (1 / jnp.where(kept, values, jnp.inf))[None, :], U.T * rows[None, :])
    # On a curve of solutions the matrix is singular only up to the residual. Then the residual could
    # hide a move that is as large as x.
    hidden = jnp.max(matvec(jnp.abs(A_inv), jnp.abs(space.flatten(residual))))
    regular = kept.all() & (hidden <= 0.1 * jnp.maximum(1, x.max_norm()))

    def times(factor: Array) -> Solve:
        return lambda b: (space.unflatten(matvec(factor, space.flatten(b))), regular)

    return Inverse(times(A_inv), times(A_inv.T))


def _inverse_root(sizes: Array) -> Array:
    return lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
