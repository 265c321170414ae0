"""A sparse matrix with the products of `Rows`, and how it is formed as a Jacobian."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._algebra.matrices import matmul, matvec
from jaxqn._algebra.pytrees import Record, static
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
        return self._vector(
            jnp.zeros(self.pattern.shape[1], self.values.dtype).at[self.pattern.columns].max(self.values)
        )

    @property
    def T(self) -> "Sparse":
        return Sparse(self.pattern.T, None, self.values)

    def todense(self) -> Array:
        return (
            jnp.zeros(self.pattern.shape, self.values.dtype)
            .at[self.pattern.rows, self.pattern.columns]
            .set(self.values)
        )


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
    seeds = (colours[None, :] == jnp.arange(colours.max() + 1, dtype=colours.dtype)[:, None]).astype(x.dtype)
    # One is in the units of x, so that no large entry excuses a small one.
    probes = jnp.stack([random_like(x, 1), random_like(x, 2) * x])
    images = jax.vmap(push)(jnp.concatenate([seeds + 0 * lax.stop_gradient(x)[None], probes]))
    values = taken(images.ravel(), colours[columns] * pattern.shape[0] + rows)
    if dense.size:
        units = (dense[:, None] == jnp.arange(pattern.shape[0])[None, :]).astype(x.dtype)
        whole, places = jax.vmap(jax.linear_transpose(push, x))(units)[0], np.flatnonzero(np.isin(rows, dense))
        values = values.at[places].set(whole[np.searchsorted(dense, rows[places]), columns[places]])
    # The function may compute in a coarser type than that of x.
    dtypes = {getattr(v.aval, "dtype", x.dtype) for each in equations(jax.make_jaxpr(push)(x)) for v in each.outvars}
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes | {x.dtype} if jnp.issubdtype(dtype, jnp.inexact))
    A = Sparse(pattern, None, values)
    misses, terms = jnp.abs(jax.vmap(A.products)(probes) - images[-2:]), jax.vmap(abs(A).products)(jnp.abs(probes))
    # A row whose terms cancel keeps the rounding of its neighbours.
    return A, jnp.any(misses > eps**0.5 * terms + eps * jnp.mean(terms, axis=1, keepdims=True))
