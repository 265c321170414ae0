"""What `covariance` returns, and what the Jacobian at the end of a fit determines."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from jaxqn._algebra.matrices import dot, epsilon, inverse_or_one, matmul, or_one
from jaxqn._algebra.pytrees import PyTree, Record, Skeleton, fori_loop, is_traced, static
from jaxqn._algebra.space import Space
from jaxqn._driver.state import SolverState
from jaxqn._implicit.rule import Condition
from jaxqn._jax.control import over_leading
from jaxqn._least_squares.step import SVD, LinearModel
from jaxqn._problems.point import Fit, column_lengths
from jaxqn._problems.problem import CONVEX_LOSSES, LOSSES
from jaxqn._sparse.matrix import GramFactor, Sparse, combined, scaled

# Beyond this many rows, a table shows its first and last.
MOST_ROWS = 60


class Covariance(Record):
    """An immutable pytree, which prints as a table of name, value and standard error.

    Attributes:
        matrix: The covariance, in the order of `ravel_pytree`. A complex entry has two rows, the real part first.
        correlation: The matrix divided by the standard errors. It is 0 off the diagonal for an entry that is
            fixed, and NaN there for one that the data do not determine.
    """

    _skeleton: Skeleton = static()
    _name: str = static()
    _x: list[Array]
    _stderr: list[Array]
    matrix: Array
    correlation: Array

    @property
    def stderr(self) -> PyTree:
        """Shaped like x or `of(x)`. It is 0 for an entry on its bound, and infinite for one that is not determined."""
        return self._skeleton.fill(self._stderr, with_fixed=False)

    def __repr__(self) -> str:
        if is_traced(self.matrix) or np.ndim(self.matrix) != 2:
            return f"Covariance(stderr={self.stderr})"
        rows = ((name, f"{x:.6g}", f"{e:.3g}") for name, x, e in named(self._name, self.stderr, self._x, self._stderr))
        return as_table([("name", "value", "error"), *rows])


def named(name: str, tree: PyTree, *columns: list[Array]) -> Iterator[tuple]:
    """The name of each entry of the tree, and its number in each list of leaves."""
    for (path, _), *leaves in zip(jax.tree.leaves_with_path(tree), *jax.device_get(columns), strict=True):
        for index in np.ndindex(leaves[0].shape):
            yield f"{name}{jax.tree_util.keystr(path)}{list(index) or ''}", *(leaf[index] for leaf in leaves)


def as_table(rows: list[tuple[str, ...]]) -> str:
    if len(rows) > MOST_ROWS + 1:
        rows[MOST_ROWS // 2 + 1 : -MOST_ROWS // 2] = [("...",) * len(rows[0])]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join("  ".join([name.ljust(first), *map(str.rjust, rest, widths)]).rstrip() for name, *rest in rows)


class Factor(NamedTuple):
    """The covariance of x is ZZᵀ, and infinite along the columns of `null`."""

    Z: Array
    null: Array  # each column has the length 1 or 0, once its entries are multiplied by the weights
    weights: Array
    is_minimum: Array
    dispersion: Any = 1  # f over this is a negative log-likelihood
    spare: Any = None  # the degrees of freedom of that estimate

    def covariance(self, space: Space, name: str, values: Array, J: Array | None = None) -> Covariance:
        """Of quantities with the gradients J, or of x. One is known if no singular direction moves it."""
        Z, moves = (each if J is None else matmul(J, each) for each in (self.Z, self.null))
        gradients = jnp.diag(1 / self.weights) if J is None else J / self.weights[None]
        known = column_lengths(moves) <= epsilon(Z) ** 0.25 * column_lengths(gradients)
        # Rows of length 1 give the correlation even where a variance would underflow.
        lengths = column_lengths(Z)
        rows = Z / or_one(lengths)[:, None]
        stderr = jnp.where(self.is_minimum, jnp.where(known | jnp.isnan(lengths), lengths, jnp.inf), jnp.nan)
        correlation = jnp.where(known[:, None] & known[None], matmul(rows, rows.T), jnp.nan)
        correlation = jnp.where(self.is_minimum, jnp.where(jnp.eye(len(Z), dtype=bool), 1, correlation), jnp.nan)
        x, errors = (space.unpack(space.unflatten(each)) for each in (values, stderr))
        return Covariance(space.skeleton, name, x, errors, stderr[:, None] * correlation * stderr[None], correlation)


# A quantity is determined if two ways to its variance agree so closely, after so many refinements.
AGREEMENT, REFINEMENTS = 0.01, 10
Linear = Callable[[Array], Array]


def by_solves(G: Linear, solve: Callable[[Array], tuple[Array, Array]], x: Array) -> Factor:
    """That of quantities with the Jacobian G, by one solve with the Hessian for each. It says if it has succeeded."""
    places = jnp.arange(jax.eval_shape(G, x).size)

    def column(j: Array) -> tuple[Array, Array]:
        v, is_known = solve(jax.linear_transpose(G, x)((places == j).astype(x.dtype))[0])
        return (own := G(v)), is_known & (own[j] >= 0)

    C, is_known = lax.map(column, places, batch_size=min(places.size, 16))
    errors = jnp.where(is_known, jnp.sqrt(jnp.diag(C)), 0)
    values, V = jnp.linalg.eigh(jnp.where(jnp.outer(errors > 0, errors > 0), C / errors[:, None] / errors[None], 0))
    Z = errors[:, None] * V * jnp.sqrt(jnp.maximum(values, 0))[None]
    return Factor(Z, jnp.diag((~is_known).astype(x.dtype)), jnp.ones_like(errors), jnp.isfinite(Z).all())


def _by_normal_equations(fit: Fit, free: Array, G: Linear) -> tuple[Factor, Array]:
    """The factor is regularised, so refinement converges only for what it resolves. Then gᵀv = ‖Jv‖²."""
    columns = fit.weighted(fit.Jt._replace(values=jnp.where(free[fit.Jt.pattern.rows], fit.Jt.values, 0)))
    lengths = column_lengths(columns)
    D, is_seen = or_one(lengths), lengths > 0
    factor = GramFactor.of(columns := columns / D[:, None], 0 * D, is_seen)

    def solve(g: Array) -> tuple[Array, Array]:
        size = inverse_or_one(jnp.max(abs(b := jnp.where(free, g / D, 0))))
        refined = lambda _, v: v + factor.solve(size * b - columns.products(columns.combine(v)))
        v = fori_loop(REFINEMENTS, refined, 0 * b)
        variance = jnp.sum(columns.combine(v) ** 2)
        return v / size / D, (abs(dot(size * b, v) - variance) <= AGREEMENT * variance) & (is_seen | (b == 0)).all()

    return by_solves(G, solve, D), jnp.sum(is_seen, dtype=jnp.int32)


def gauss_newton(fit: Fit, free: Array, G: Any = None) -> tuple[Factor, Array]:
    """That of (JᵀJ)⁺, and the rank. For a sparse J it is that of the quantities, and the rank is taken as full."""
    if isinstance(fit.Jt, Sparse):
        return _by_normal_equations(fit, free, G)
    columns = jnp.where(free[:, None], fit.weighted(fit.Jt), 0)
    D = or_one(column_lengths(columns))
    sigma, Vt, _, _ = SVD.of(LinearModel.of(columns / D[:, None], jnp.zeros_like(fit.r)), free)
    # Equal columns differ by the roundings of the model too, which the solve may take for a direction.
    is_kept = sigma > 5 * epsilon(sigma) * len(sigma) ** 0.5 * sigma[0]
    V = jnp.where(free[:, None], Vt.T / D[:, None], 0)
    Z, null = jnp.where(is_kept[None], V / sigma[None], 0), jnp.where(is_kept[None], 0, V)
    return Factor(Z, null, D, jnp.isfinite(fit.r).all() & jnp.isfinite(Z).all()), jnp.sum(is_kept, dtype=jnp.int32)


def of_jacobian(fit: Fit, free: Array, count: Array | int | None, G: Any = None) -> Factor:
    """The variance of a residual is estimated from so many; or with None it is 1."""
    factor, rank = gauss_newton(fit, free, G)
    if count is None:
        return factor
    spare = jnp.asarray(count, fit.r.dtype) - rank.astype(fit.r.dtype)
    s = fit.unit * jnp.sqrt(2 * fit.cost(fit.unit) / jnp.maximum(spare, 1))
    null = jnp.where(spare > 0, factor.null, jnp.diag(jnp.where(free if G is None else True, 1 / factor.weights, 0)))
    return Factor(s * factor.Z, null, factor.weights, factor.is_minimum & jnp.isfinite(s), s * s, spare)


def of_residuals(fit: Fit, free: Array, loss: str, G: Any = None) -> Factor:
    """With a loss it is Huber's formula (1973): that of least squares, for the residuals Kψ/Eψ′."""
    is_present = (fit.r != 0) | (combined(jnp.ones_like(free, fit.r.dtype), abs(fit.Jt)) != 0)
    if fit.robust is None:
        return of_jacobian(fit, free, jnp.sum(is_present), G)
    m, n, (_, weights, C) = jnp.sum(is_present, dtype=fit.r.dtype), jnp.sum(free, dtype=fit.r.dtype), fit.robust
    # The fit has drawn n residuals to 0. The median and the mean slope are those of the others.
    median = jnp.nanquantile(jnp.where(is_present, abs(fit.r), jnp.nan), jnp.minimum(1, (m + n) / (2 * m)))

    def slope(r: Array) -> Array:
        """ψ′ is a spike if C is far below the noise. So it is averaged over a width like Hall and Sheather's (1988)."""
        width = jnp.maximum(4 * m ** (-1 / 3) * median, 0.01 * C)
        above, below = (r * LOSSES[loss]((r / C) ** 2)[1] for r in (r + width, r - width))
        return (above - below) / (2 * width)

    mean = (jnp.sum(slopes := slope(fit.r), where=is_present) - n * slope(0 * C)) / (m - n)
    K, Jt, is_known = 1 + n / m * jnp.var(slopes, where=is_present) / mean**2, fit.Jt, mean > 0
    if loss not in CONVEX_LOSSES:  # it drops outliers; and unless it keeps most points, it has a minimum at any cluster
        Jt, is_known = scaled(Jt, jnp.sqrt(weights / jnp.mean(weights, where=is_present))), is_known & (median <= C)
    ratio, count = (jnp.where(is_known, value, 0) for value in (K / mean, m))
    factor = of_jacobian(Fit(ratio * fit.psi, Jt, None), free, count, G)
    return factor._replace(dispersion=mean * factor.dispersion)  # the Hessian of f is about Eψ′ · JᵀJ


def of_known_errors(fit: Fit, free: Array, loss: str, G: Any = None) -> Factor:
    """The same, with the means over a normal distribution of variance 1. There Eψ′ = E(rψ)."""
    factor = of_jacobian(fit, free, None, G)
    if fit.robust is None:
        return factor
    r = ndtri((jnp.arange(2000, dtype=fit.r.dtype) + 0.5) / 2000)
    weights = LOSSES[loss]((r / fit.robust.C) ** 2)[1]
    slope, square = jnp.mean(r * r * weights), jnp.mean((r * weights) ** 2)
    return factor._replace(Z=factor.Z * jnp.sqrt(square * jnp.mean(weights)) / slope, dispersion=square / slope)


@jax.jit
def rank_of(state: SolverState) -> Array:
    return over_leading(lambda one: gauss_newton(one.point.fit, Condition(one).is_free)[1], state.status.ndim)(state)
