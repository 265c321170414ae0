"""A sparse matrix A: its products, which are those of `Rows`; how it is formed as a Jacobian; and solves with AAᵀ.

Those use a block Cholesky factor, or else conjugate gradients.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqn._algebra.matrices import epsilon, inverse_or_one, matmul, matvec
from jaxqn._algebra.pytrees import Record, in_rounds, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, random_like
from jaxqn._jax.tracing import equations
from jaxqn._sparse.pattern import Pattern


def taken(array: Array, indices: np.ndarray) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed(values: Array, indices: np.ndarray, size: int) -> Array:
    return jnp.zeros(size, values.dtype).at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Sparse(Record):
    """Its rows are vectors of the space, or with no space flat arrays. Dense rows may be stacked below them."""

    pattern: Pattern = static()
    space: Space | None = static()
    values: Array
    below: Any = None

    def __len__(self) -> int:
        return self.pattern.shape[0] + len(self.below or ())

    def _flat(self, v: Any) -> Array:
        return v if self.space is None else self.space.flatten(v)

    def _vector(self, flat: Array) -> Any:
        return flat if self.space is None else self.space.unflatten(flat)

    def map(self, function: Callable[..., Array], *vectors: Any) -> "Sparse":
        """Apply it to each entry, and to the entries of the vectors in its column."""
        values = function(self.values, *(taken(self._flat(v), self.pattern.columns) for v in vectors))
        return self._replace(values=values, below=self.below and self.below.map(function, *vectors))

    def scaled(self, diagonal: Any) -> "Sparse":
        return self.map(operator.mul, diagonal)

    def __abs__(self) -> "Sparse":
        return self.map(jnp.abs)

    def __sub__(self, other: "Sparse") -> "Sparse":
        return self._replace(values=self.values - other.values)

    def each_times(self, factors: Array) -> "Sparse":
        below = self.below and self.below.each_times(factors[self.pattern.shape[0] :])
        return self._replace(values=self.values * taken(factors, self.pattern.rows), below=below)

    def __truediv__(self, divisors: Array) -> "Sparse":
        """By a column, as for an array."""
        return self._replace(values=self.values / taken(divisors[:, 0], self.pattern.rows))

    def above(self, rows: Rows) -> "Sparse":
        return self._replace(below=rows)

    def _row_sums(self, values: Array) -> Array:
        return summed(values, self.pattern.rows, self.pattern.shape[0])

    def products(self, v: Any) -> Array:
        own = self._row_sums(self.values * taken(self._flat(v), self.pattern.columns))
        return own if self.below is None else jnp.concatenate([own, self.below.products(v)])

    def combine(self, weights: Array) -> Any:
        rows, columns, (t, n) = self.pattern.rows, self.pattern.columns, self.pattern.shape
        own = self._vector(summed(self.values * taken(weights, rows), columns, n))
        return own if self.below is None else own + self.below.combine(weights[t:])

    def lengths(self) -> Array:
        return jnp.sqrt(self._row_sums(self.values**2))

    def largest(self) -> Any:
        """Of each column, or 0."""
        zeros = jnp.zeros(self.pattern.shape[1], self.values.dtype)
        return self._vector(zeros.at[self.pattern.columns].max(self.values))

    @property
    def T(self) -> "Sparse":
        return Sparse(self.pattern.T, None, self.values)

    def todense(self) -> Array:
        zeros = jnp.zeros(self.pattern.shape, self.values.dtype)
        return zeros.at[self.pattern.rows, self.pattern.columns].set(self.values)


def times(matrix: Any, v: Array) -> Array:
    """The matrix is an array or a `Sparse`, here and below."""
    return matrix.products(v) if isinstance(matrix, Sparse) else matvec(matrix, v)


def combined(weights: Array, matrix: Any) -> Array:
    return matrix.combine(weights) if isinstance(matrix, Sparse) else matmul(weights, matrix)


def scaled(matrix: Any, v: Array) -> Any:
    return matrix.scaled(v) if isinstance(matrix, Sparse) else jnp.broadcast_to(v, matrix.shape) * matrix


def jacobian(push: Callable[[Array], Array], x: Array, pattern: Pattern) -> tuple[Sparse, Array]:
    """From one product for each colour. Also whether two more have shown an entry that the pattern lacks."""
    (colours, dense), rows, columns = pattern.colouring, pattern.rows, pattern.columns
    seeds = (colours[None] == jnp.arange(colours.max() + 1, dtype=colours.dtype)[:, None]).astype(x.dtype)
    # One is in the units of x, so that no large entry excuses a small one.
    probes = jnp.stack([random_like(x, 1), random_like(x, 2) * x])
    images = jax.vmap(push)(jnp.concatenate([seeds + 0 * lax.stop_gradient(x)[None], probes]))
    values = taken(images.ravel(), colours[columns] * pattern.shape[0] + rows)
    if dense.size:
        units = (dense[:, None] == jnp.arange(pattern.shape[0])[None]).astype(x.dtype)
        whole, places = jax.vmap(jax.linear_transpose(push, x))(units)[0], np.flatnonzero(np.isin(rows, dense))
        values = values.at[places].set(whole[np.searchsorted(dense, rows[places]), columns[places]])
    # The function may compute in a coarser type than that of x.
    dtypes = {getattr(v.aval, "dtype", x.dtype) for each in equations(jax.make_jaxpr(push)(x)) for v in each.outvars}
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes | {x.dtype} if jnp.issubdtype(dtype, jnp.inexact))
    A = Sparse(pattern, None, values)
    misses, terms = abs(jax.vmap(A.products)(probes) - images[-2:]), jax.vmap(abs(A).products)(abs(probes))
    # A row whose terms cancel keeps the rounding of its neighbours.
    return A, jnp.any(misses > eps**0.5 * terms + eps * jnp.mean(terms, axis=1, keepdims=True))


class GramFactor(Record):
    """Of AAᵀ + diag(added), on the rows that are kept. It is equilibrated, and regularised as far as Cholesky needs.

    The factor L is block-bidiagonal with a border. Its diagonal blocks are kept as their inverses.
    """

    A: Sparse  # scaled
    added: Array
    scale: Array  # 0 for a row that is not kept
    inverses: Any = None
    left: Any = None  # the block to the left of each
    border: Any = None  # transposed
    corner: Any = None  # its inverse

    @staticmethod
    def blank(pattern: Pattern, dtype: Any) -> "GramFactor":
        places, blocks, b, k, _, _ = pattern.ordering
        shapes = pattern.rows.shape, places.shape, places.shape, (blocks, b, b), (blocks, b, b), (blocks * b, k), (k, k)
        values, *rest = (jnp.zeros(shape, dtype) for shape in shapes)
        return GramFactor(Sparse(pattern, None, values), *rest)

    @staticmethod
    def of(A: Sparse, added: Array, is_kept: Array) -> "GramFactor":
        diagonal = A.lengths() ** 2 + added
        scale = jnp.where(is_kept & (diagonal > 0), lax.rsqrt(diagonal), 0)
        A = Sparse(A.pattern, None, A.values).each_times(scale)
        return GramFactor(A, jnp.where(scale > 0, added * scale**2, 1), scale).factored()

    def factored(self) -> "GramFactor":
        """With L, which depends on the ordering. So a saved state holds only the rest."""
        A, (_, blocks, b, k, pairs, _) = self.A, self.A.pattern.ordering
        size, products = blocks * b, taken(A.values, pairs[0]) * taken(A.values, pairs[1])
        lower = summed(products, pairs[2], 2 * b * size + k * (size + k))
        band, edge = lower[: 2 * b * size].reshape(blocks, b, 2 * b), lower[2 * b * size :].reshape(k, size + k)

        def inverse_factor(lower: Array, earlier: Array, shift: Array) -> Array:
            identity = jnp.eye(len(lower), dtype=lower.dtype)
            L = lax.linalg.cholesky(lower + (1 + shift) * identity - matmul(earlier, earlier.T), symmetrize_input=False)
            return lax.linalg.triangular_solve(L, identity, left_side=True, lower=True)

        def attempt(k: Array, new: GramFactor) -> tuple[GramFactor, Array]:
            def next_block(last: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
                inverse = inverse_factor(row[:, b:], left := matmul(row[:, :b], last.T), shift)
                return inverse, (inverse, left)

            shift = 4 * epsilon(lower) * 100 ** k.astype(lower.dtype)
            inverses, left = lax.scan(next_block, 0 * band[0, :, :b], band)[1]
            new = new._replace(inverses=inverses, left=left)
            if len(edge):
                border = new.forward(edge[:, :size].T)
                new = new._replace(border=border, corner=inverse_factor(edge[:, size:], border.T, shift))
            return new, (shift < 1) & ~jnp.isfinite(jnp.sum(inverses[-1]) + jnp.sum(new.corner))

        blank = GramFactor.blank(A.pattern, lower.dtype)
        return in_rounds(attempt, blank._replace(A=A, added=self.added, scale=self.scale))

    def forward(self, right: Array) -> Array:
        next_block = lambda last, each: (matmul(each[0], each[2] - matmul(each[1], last)),) * 2
        blocks = right.reshape(*self.left.shape[:2], *right.shape[1:])
        return lax.scan(next_block, 0 * blocks[0], (self.inverses, self.left, blocks))[1].reshape(right.shape)

    def _approximate(self, right: Array) -> Array:
        def next_block(later: Array, each: tuple[Array, ...]) -> tuple[Array, Array]:
            return matmul(x := matmul(each[2] - later, each[0]), each[1]), x

        places, blocks, b, k, _, _ = self.A.pattern.ordering
        y, z = jnp.split(summed(right, places, blocks * b + k), [blocks * b])
        y = self.forward(y)
        if k:
            z = matmul(self.corner.T, self.corner, z - matmul(y, self.border))
            y -= matmul(self.border, z)
        x = lax.scan(next_block, 0 * y[:b], (self.inverses, self.left, y.reshape(blocks, b)), reverse=True)[1]
        return taken(jnp.concatenate([x.ravel(), z]), places)

    def _times(self, v: Array, shift: float = 0) -> Array:
        return self.A.products(self.A.combine(v)) + (self.added + shift) * v

    def solve(self, right: Array, *, refines: bool = False) -> Array:
        return self.scale * self.solve_scaled(self.scale * right, refines=refines)

    def solve_scaled(self, right: Array, *, refines: bool = False) -> Array:
        eps = epsilon(right)
        if self.A.pattern.ordering.is_exact:
            v = self._approximate(right)
            return v + self._approximate(right - self._times(v)) if refines else v
        size = inverse_or_one(lax.stop_gradient(jnp.max(abs(right))))
        matrix = functools.partial(self._times, shift=4 * eps)
        v, _ = cg(matrix, size * right, tol=eps**0.8, maxiter=1000, M=self._approximate)
        return v / size + 0 * right  # for a NaN, `cg` gives 0
