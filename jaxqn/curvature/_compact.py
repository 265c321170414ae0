"""The products of every compact matrix.

Each is M = diag(left) · (seed · I + WᵀKW) · diag(right), where W has a few rows of length n and K
is small. A diagonal initial matrix lives in `left` and `right`: every update here is invariant
under that change of variables, so the formulas need only a scalar one.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import dot, matmul, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn.curvature._matrix import Matrix


def scaled(diagonal: Vector | None, v: Vector) -> Vector:
    return v if diagonal is None else diagonal * v


def reciprocal(diagonal: Vector | None) -> Vector | None:
    """The inverse of a diagonal on the entries where it is not zero."""
    return None if diagonal is None else diagonal.map(lambda d: jnp.where(d == 0, 0, 1 / jnp.where(d == 0, 1, d)))


class Compact(Matrix):
    """A diagonal matrix plus one of low rank. Only `todense` forms an n × n array.

    With m pairs, a product costs 4mn multiplications, vᵀMv and a column 2mn, and an entry O(m²).
    """

    _left: Vector | None
    _right: Vector | None

    def restrict(self, free: PyTree) -> "Compact":
        """ZᵀMZ, where Z selects the free entries.

        Args:
            free: A mask of booleans shaped like x: the answer keeps length n, and is zero off the
                free entries. Or a 1-D array of distinct indices: the answer maps arrays of that
                length, at a cost set by it.
        """
        first = jnp.asarray(jax.tree.leaves(free)[0]) if jax.tree.leaves(free) else jnp.zeros(0, int)
        if first.dtype != bool:
            if isinstance(free, dict) or jnp.asarray(free).ndim != 1 or not first.size:
                raise ValueError("`free` must be a mask of booleans shaped like x, or a 1-D array of indices.")
            return self._gathered(self._indices(free))
        mask = self._space.spread(free, "`free`")
        left, right = scaled(self._left, mask), scaled(self._right, mask)
        return LowRank(self._space, left, right, self._seed(), self._rows(), self._middle())

    def inverse(self) -> "Compact":
        """M⁻¹, by Woodbury's identity, in O(m²n). After `restrict`, the inverse on the free entries."""
        seed, K = self._seed(), self._middle()
        free = None if self._left is None else abs(self._left).map(jnp.sign)
        gram = self._rows().gram(free)
        # Steps and gradients have different units, so give all rows one length before solving.
        lengths = jnp.sqrt(jnp.where(jnp.diag(gram) > 0, jnp.diag(gram), 1))
        outer = jnp.outer(lengths, lengths)
        K = K * outer / seed
        middle = -jnp.linalg.solve(jnp.eye(len(K), dtype=K.dtype) + matmul(K, gram / outer), K) / outer / seed
        return LowRank(self._space, reciprocal(self._right), reciprocal(self._left), 1 / seed, self._rows(), middle)

    # A compact matrix defines the first two, and one of the next two.

    def _seed(self) -> Array:
        raise NotImplementedError

    def _rows(self) -> Rows:
        raise NotImplementedError

    def _middle(self) -> Array:
        return jax.vmap(self._weights, out_axes=1)(jnp.eye(len(self._rows()), dtype=self._space.dtype))

    def _weights(self, products: Array) -> Array:
        return matvec(self._middle(), products)

    def _apply(self, v: Vector) -> Vector:
        v = scaled(self._right, v)
        return self._from_products(v, self._rows().products(v))

    def _from_products(self, v: Vector, products: Array) -> Vector:
        return scaled(self._left, self._seed() * v + self._rows().combine(self._weights(products)))

    def _bilinear(self, u: Vector, v: Vector) -> Array:
        # For u = v, XLA computes the two products with the rows once.
        u, v, rows = scaled(self._left, u), scaled(self._right, v), self._rows()
        return self._seed() * u.dot(v) + dot(rows.products(u), self._weights(rows.products(v)))

    def _column(self, j: Array) -> Vector:
        part = self._gathered(j[None])
        unit = Vector((jnp.ones(1, self._space.dtype),))
        return self._from_products(scaled(self._right, self._unit(j)), part.rows.products(scaled(part._right, unit)))

    def _diagonal(self) -> Vector:
        return scaled(self._left, scaled(self._right, self._rows().diagonal(self._middle()) + self._seed()))

    def _submatrix(self, indices: Array) -> Array:
        part = self._gathered(indices)
        (W,) = part.rows.blocks
        same = indices[:, None] == indices[None, :]
        inner = jnp.where(same, self._seed(), 0) + matmul(W.T, jax.vmap(self._weights, 1, 1)(W))
        left, right = (jnp.ones_like(W[0]) if d is None else d.blocks[0] for d in (part._left, part._right))
        return inner * jnp.outer(left, right)

    def _project(self, A: Array) -> Array:
        def side(diagonal: Vector | None) -> tuple[Array, Array]:
            columns = A if diagonal is None else self._space.flatten(diagonal)[:, None] * A
            return columns, jax.vmap(lambda a: self._rows().products(self._space.unflatten(a)), 1, 1)(columns)

        (U, WU), (V, WV) = side(self._left), side(self._right)
        return self._seed() * matmul(U.T, V) + matmul(WU.T, self._middle(), WV)  # (3.21)

    def _project_rows(self, indices: Array, A: Array) -> Array:
        return self._gathered(indices)._project(A)

    def _gathered(self, indices: Array) -> "LowRank":
        take = self._space.take
        left, right = (None if d is None else Vector((take(d.blocks, indices),)) for d in (self._left, self._right))
        rows = Rows((take(self._rows().blocks, indices, leading=1),))
        return LowRank(Space.flat(indices.size, self._space.dtype), left, right, self._seed(), rows, self._middle())


class LowRank(Compact):
    """A compact matrix that is given by its parts, and has no update."""

    seed: Array
    rows: Rows
    middle: Array

    def _seed(self) -> Array:
        return self.seed

    def _rows(self) -> Rows:
        return self.rows

    def _middle(self) -> Array:
        return self.middle
