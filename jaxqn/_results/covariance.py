"""What `covariance` returns, and what the Jacobian at the end of a fit determines."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import epsilon, matmul
from jaxqn._algebra.pytrees import PyTree, Record, Skeleton, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._driver.state import SolverState
from jaxqn._implicit.rule import Condition
from jaxqn._jax.control import over_leading
from jaxqn._least_squares.step import SVD, LinearModel
from jaxqn._problems.point import Fit, column_lengths
from jaxqn._problems.problem import CONVEX_LOSSES, LOSSES

# Beyond this many rows, a table shows its first and last.
MOST_ROWS = 60


class Covariance(Record):
    """An immutable pytree, which prints as a table of name, value and standard error.

    Attributes:
        matrix: The covariance, in the order of `ravel_pytree(x)`. A complex entry has two rows, the real part first.
        correlation: The matrix divided by the standard errors. It is 0 off the diagonal for an entry that is
            fixed, and NaN there for one that the data do not determine.
    """

    _skeleton: Skeleton = static()
    _x: list[Array]
    _stderr: list[Array]
    matrix: Array
    correlation: Array

    @property
    def stderr(self) -> PyTree:
        """Shaped like x. It is 0 for an entry on its bound, and infinite for one that the data do not determine."""
        return self._skeleton.fill(self._stderr, with_fixed=False)

    def __repr__(self) -> str:
        if isinstance(self.matrix, jax.core.Tracer) or np.ndim(self.matrix) != 2:
            return f"Covariance(stderr={self.stderr})"
        paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(self.stderr))
        rows = [
            (f"x{path}{list(index) or ''}", f"{value[index]:.6g}", f"{error[index]:.3g}")
            for path, value, error in zip(paths, *jax.device_get((self._x, self._stderr)), strict=True)
            for index in np.ndindex(value.shape)
        ]
        if len(rows) > MOST_ROWS:
            rows[MOST_ROWS // 2 : -MOST_ROWS // 2] = [("...", "...", "...")]
        rows.insert(0, ("name", "value", "error"))
        a, b, c = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join(f"{name:<{a}}  {value:>{b}}  {error:>{c}}" for name, value, error in rows)


def of_factor(space: Space, x: Vector, Z: Array, known: Array, is_minimum: Array) -> Covariance:
    """ZZᵀ, with an infinite variance for an entry that is not `known`."""
    # Rows of length 1 give the correlation even where a variance would underflow.
    largest = jnp.max(jnp.abs(Z), axis=1)
    rows = Z / jnp.where(largest > 0, largest, 1)[:, None]
    lengths = jnp.linalg.norm(rows, axis=1)
    rows /= jnp.where(lengths > 0, lengths, 1)[:, None]

    on_diagonal = jnp.eye(space.size, dtype=bool)
    stderr = jnp.where(is_minimum, jnp.where(known, largest * lengths, jnp.inf), jnp.nan)
    correlation = jnp.where(known[:, None] & known[None, :], matmul(rows, rows.T), jnp.nan)
    correlation = jnp.where(is_minimum, jnp.where(on_diagonal, 1, correlation), jnp.nan)
    matrix = stderr[:, None] * correlation * stderr[None, :]
    return Covariance(space.skeleton, space.unpack(x), space.unpack(space.unflatten(stderr)), matrix, correlation)


def gauss_newton(fit: Fit, free: Array) -> tuple[Array, Array, Array]:
    """Z with (JᵀJ)⁺ = ZZᵀ; the rank; and for each entry, whether no direction in which J is singular moves it."""
    columns = jnp.where(free[:, None], fit.weighted(fit.Jt), 0)
    lengths = column_lengths(columns)
    D = jnp.where(lengths > 0, lengths, 1)
    sigma, Vt, _, _ = SVD.of(LinearModel.of(columns / D[:, None], jnp.zeros_like(fit.r)), free)
    # Equal columns differ by the roundings of the model too, which the solve may take for a direction.
    is_kept = sigma > 5 * epsilon(sigma) * len(sigma) ** 0.5 * sigma[0]
    Z = jnp.where(free[:, None] & is_kept[None, :], Vt.T / sigma[None, :] / D[:, None], 0)
    unseen = jnp.sum(jnp.where(is_kept[:, None], 0, Vt * Vt), axis=0)
    return Z, jnp.sum(is_kept, dtype=jnp.int32), ~free | (unseen <= epsilon(sigma) ** 0.5)


def of_jacobian(state: SolverState, fit: Fit, free: Array, count: Array | int | None) -> Covariance:
    """The variance of a residual is estimated from so many; or with None it is 1."""
    Z, rank, known = gauss_newton(fit, free)
    if count is not None:
        spare = jnp.asarray(count, Z.dtype) - rank.astype(Z.dtype)
        known &= ~free | (spare > 0)
        Z *= fit.unit * jnp.sqrt(2 * fit.cost(fit.unit) / jnp.maximum(spare, 1))
    return of_factor(state.problem.space, state.point.x, Z, known, jnp.isfinite(fit.r).all() & jnp.isfinite(Z).all())


def of_residuals(state: SolverState, fit: Fit) -> Covariance:
    """With a loss it is Huber's formula (1973): that of least squares, for the residuals Kψ/Eψ′."""
    free, is_present = free_entries(state), (fit.r != 0) | jnp.any(fit.Jt != 0, axis=0)
    if fit.robust is None:
        return of_jacobian(state, fit, free, jnp.sum(is_present))
    m, n, (_, weights, C) = jnp.sum(is_present, dtype=fit.r.dtype), jnp.sum(free, dtype=fit.r.dtype), fit.robust
    # The fit has drawn n residuals to 0. The median and the mean slope are those of the others.
    loss, sizes = state.problem.form.loss, jnp.where(is_present, jnp.abs(fit.r), jnp.nan)
    median = jnp.nanquantile(sizes, jnp.minimum(1, (m + n) / (2 * m)))

    def slope(r: Array) -> Array:
        """ψ′ is a spike if C is far below the noise. So it is averaged over a width like Hall and Sheather's (1988)."""
        width = jnp.maximum(4 * m ** (-1 / 3) * median, 0.01 * C)
        above, below = (r * LOSSES[loss]((r / C) ** 2)[1] for r in (r + width, r - width))
        return (above - below) / (2 * width)

    mean = (jnp.sum(slopes := slope(fit.r), where=is_present) - n * slope(0 * C)) / (m - n)
    K, Jt, is_known = 1 + n / m * jnp.var(slopes, where=is_present) / mean**2, fit.Jt, mean > 0
    if loss not in CONVEX_LOSSES:  # it drops outliers; and unless it keeps most points, it has a minimum at any cluster
        Jt, is_known = fit.weighted(Jt) / jnp.sqrt(jnp.mean(weights, where=is_present)), is_known & (median <= C)
    factor, count = (jnp.where(is_known, value, 0) for value in (K / mean, m))
    return of_jacobian(state, Fit(factor * fit.psi, Jt, None), free, count)


def free_entries(state: SolverState) -> Array:
    return state.problem.space.flatten(Condition(state).free(state.point.x.zeros_like() + 1)) > 0


@jax.jit
def rank_of(state: SolverState) -> Array:
    return over_leading(lambda one: gauss_newton(one.point.fit, free_entries(one))[1], state.status.ndim)(state)
