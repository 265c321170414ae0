"""What every quasi-Newton matrix offers to its user."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import matmul
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector


class Matrix(Record):
    """An n × n matrix M that maps pytrees shaped like x: `M @ v`.

    Entries are numbered in the order of `jax.flatten_util.ravel_pytree`. A complex entry counts
    as two real ones, its real part first. To use a batch of matrices, apply `jax.vmap`.
    """

    _space: Space = static()

    # Makes `array @ matrix` a TypeError, in place of an array of objects.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        return self._space.size, self._space.size

    def __matmul__(self, v: PyTree) -> PyTree:
        return self._space.tree(self._apply(self._space.vector(v, "The operand of `@`")))

    def bilinear(self, u: PyTree, v: PyTree) -> Array:
        """uᵀMv."""
        return self._bilinear(self._space.vector(u, "`u`"), self._space.vector(v, "`v`"))

    def quadratic(self, v: PyTree) -> Array:
        """vᵀMv."""
        vector = self._space.vector(v, "`v`")
        return self._bilinear(vector, vector)

    def column(self, j: ArrayLike) -> PyTree:
        """Column j, shaped like x."""
        return self._space.tree(self._column(self._index(j)))

    def entry(self, i: ArrayLike, j: ArrayLike) -> Array:
        """The entry in row i and column j."""
        return self._submatrix(jnp.stack([self._index(i), self._index(j)]))[0, 1]

    def diagonal(self) -> Array:
        """The n diagonal entries, as a flat array."""
        return self._space.flatten(self._diagonal())

    def todense(self) -> Array:
        """The matrix as an n × n array."""
        return self._apply_flat(jnp.eye(self._space.size, dtype=self._space.dtype))

    def project(self, A: Any) -> Array:
        """AᵀMA for an n × t matrix A: an array, a JAX `BCOO` or a SciPy sparse matrix.

        With a sparse A the cost of a compact matrix does not depend on n.
        """
        self._check_columns(A)
        if hasattr(A, "todense"):
            rows, dense = _touched_rows(A, self._space.dtype)
            return self._project_rows(rows, dense)
        return self._project(jnp.asarray(A, self._space.dtype))

    def constrained_step(self, g: PyTree, A: Any, c: ArrayLike) -> tuple[PyTree, Array]:
        """Minimise gᵀd + ½dᵀM⁻¹d subject to Aᵀd = −c, where M models an inverse Hessian.

        This is (3.17) to (3.20) of Byrd, Nocedal and Schnabel. A is n × t and of full rank.

        Returns:
            The step d, shaped like x, and the multipliers λ, with M⁻¹d + g + Aλ = 0.
        """
        space, gram = self._space, self.project(A)
        gradient = space.vector(g, "`g`")
        A = jnp.asarray(A.todense() if hasattr(A, "todense") else A, space.dtype)
        c = jnp.atleast_1d(jnp.asarray(c, space.dtype))
        if c.shape != A.shape[1:]:
            raise ValueError(f"`c` must have one entry for each of the {A.shape[1]} columns of `A`, not {c.shape}.")
        multipliers = jnp.linalg.solve(gram, c - matmul(A.T, space.flatten(self._apply(gradient))))
        return space.tree(-self._apply(gradient + space.unflatten(matmul(A, multipliers)))), multipliers

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self._space.size}, dtype={self._space.dtype})"

    # A matrix must define the first two. The others it redefines where it has a cheaper way.

    def _apply(self, v: Vector) -> Vector:
        raise NotImplementedError

    def _diagonal(self) -> Vector:
        raise NotImplementedError

    def _bilinear(self, u: Vector, v: Vector) -> Array:
        return u.dot(self._apply(v))

    def _column(self, j: Array) -> Vector:
        return self._apply(self._unit(j))

    def _submatrix(self, indices: Array) -> Array:
        return jax.vmap(lambda j: self._space.take(self._column(j).blocks, indices), out_axes=1)(indices)

    def _project(self, A: Array) -> Array:
        return matmul(A.T, self._apply_flat(A))

    def _project_rows(self, indices: Array, A: Array) -> Array:
        return matmul(A.T, self._submatrix(indices), A)

    def _apply_flat(self, columns: Array) -> Array:
        space = self._space
        return jax.vmap(lambda v: space.flatten(self._apply(space.unflatten(v))), 1, 1)(columns)

    def _unit(self, j: Array) -> Vector:
        return self._space.unflatten(jnp.zeros(self._space.size, self._space.dtype).at[j].set(1))

    def _index(self, given: ArrayLike) -> Array:
        index = self._indices(given)
        if index.ndim:
            raise TypeError(f"An index must be one integer, not an array of shape {index.shape}. Use jax.vmap.")
        return index

    def _indices(self, given: ArrayLike) -> Array:
        """Indices counted from the start. Their values can be checked only if they are not traced."""
        n, indices = self._space.size, jnp.asarray(given)
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise TypeError(f"An index must be an integer, not {indices.dtype}.")
        if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
            known = np.asarray(given, np.int64)
            if np.any((known < -n) | (known >= n)):
                raise IndexError(f"Index {given} is out of range for a matrix of order {n}.")
            if np.unique(known % n).size < known.size:
                raise ValueError(f"The indices must be distinct, not {given}.")
        return jnp.where(indices < 0, indices + n, indices)

    def _check_columns(self, A: Any) -> None:
        if len(getattr(A, "shape", ())) != 2 or A.shape[0] != self._space.size:
            found = getattr(A, "shape", type(A).__name__)
            raise ValueError(f"`A` must be a matrix with n = {self._space.size} rows, not {found}.")


def _touched_rows(A: Any, dtype: Any) -> tuple[Array, Array]:
    """The rows of a sparse matrix that hold entries, and those rows as a dense matrix."""
    if hasattr(A, "tocoo"):
        A = A.tocoo()
        rows, columns = jnp.asarray(A.row), jnp.asarray(A.col)
    elif np.shape(getattr(A, "indices", ()))[1:] == (2,) and A.data.ndim == 1:
        rows, columns = A.indices.T
    else:
        raise TypeError(f"A sparse `A` must be SciPy's, or a BCOO with no batch or dense axes, not {A!r}.")
    # A BCOO may be padded with indices out of range.
    values = jnp.where(rows < A.shape[0], jnp.asarray(A.data, dtype), 0)
    touched, places = jnp.unique(jnp.minimum(rows, A.shape[0] - 1), size=rows.size, return_inverse=True)
    return touched, jnp.zeros((rows.size, A.shape[1]), dtype).at[places, columns].add(values)
