"""The products of every compact matrix.

Each is M = diag(left) · (scale · I + WᵀKW) · diag(right), where W has a few rows of length n and K
is small. A diagonal initial matrix lives in `left` and `right`: every update here is invariant
under that change of variables, so the formulas need only a scalar one.
"""

from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, is_positive, matmul, matvec, or_one
from jaxqn._algebra.pytrees import PyTree, split
from jaxqn._algebra.space import Leaf, Space
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn.curvature._matrix import Matrix, Operator, checked_indices, unwrap, wrap


def scaled(diagonal: Vector | None, v: Vector) -> Vector:
    return v if diagonal is None else diagonal * v


def reciprocal(diagonal: Vector | None) -> Vector | None:
    """The inverse of a diagonal on the entries where it is not zero."""
    return None if diagonal is None else diagonal.map(lambda d: jnp.where(d == 0, 0, 1 / jnp.where(d == 0, 1, d)))


class Parts:
    """Fields, or properties. A matrix that stores no K has a `middle` of its own."""

    scale: Any
    W: Any
    K: Any


class CompactOperator(Parts, Operator):
    left: Vector | None
    right: Vector | None

    def inverse(self) -> "CompactOperator":
        scale, K = self.scale, self.middle()
        free = None if self.left is None else abs(self.left).sign()
        gram = self.W.gram(free)
        # Steps and gradients have different units, so give all rows one length before solving.
        lengths = jnp.sqrt(or_one(jnp.diag(gram)))
        outer = jnp.outer(lengths, lengths)
        K = K * outer / scale
        middle = -jnp.linalg.solve(jnp.eye(len(K), dtype=K.dtype) + matmul(K, gram / outer), K) / outer / scale
        return LowRank(self.space, reciprocal(self.right), reciprocal(self.left), 1 / scale, self.W, middle)

    def with_scaling(self, scaling: Vector | None) -> Self:
        return self if scaling is None else self._replace(left=scaling, right=scaling)

    def without_scaling(self) -> tuple[Self, Vector | None]:
        return self._replace(left=None, right=None), self.left

    def middle(self) -> Array:
        return self.K

    def weights(self, products: Array) -> Array:
        return matvec(self.middle(), products)

    def apply(self, v: Vector) -> Vector:
        v = scaled(self.right, v)
        return self.from_products(v, self.W.products(v))

    def from_products(self, v: Vector, products: Array) -> Vector:
        return scaled(self.left, self.scale * v + self.W.combine(self.weights(products)))

    def bilinear(self, u: Vector, v: Vector) -> Array:
        # For u = v, XLA computes the two products with the rows once.
        u, v, rows = scaled(self.left, u), scaled(self.right, v), self.W
        return self.scale * u.dot(v) + dot(rows.products(u), self.weights(rows.products(v)))

    def column(self, j: Array) -> Vector:
        part = self.gathered(j[None])
        unit = Vector((jnp.ones(1, self.space.dtype),))
        return self.from_products(scaled(self.right, self.unit_vector(j)), part.W.products(scaled(part.right, unit)))

    def diagonal(self) -> Vector:
        return scaled(self.left, scaled(self.right, self.W.diagonal(self.middle()) + self.scale))

    def project(self, A: Array) -> Array:
        U, V = (self.space.rows(A.T) if d is None else self.space.rows(A.T).scaled(d) for d in (self.left, self.right))
        return self.scale * U.cross(V) + matmul(U.cross(W := self.W), self.middle(), W.cross(V))  # (3.21)

    def project_rows(self, indices: Array, A: Array) -> Array:
        return self.gathered(indices).project(A)

    def gathered(self, indices: Array) -> "LowRank":
        take = self.space.take
        left, right = (None if d is None else Vector((take(d.blocks, indices),)) for d in (self.left, self.right))
        rows = Rows((take(self.W.blocks, indices, leading=1),))
        space = Space(split(0.0)[1], (Leaf(indices.shape, self.space.dtype, packed=True),))
        return LowRank(space, left, right, self.scale, rows, self.middle())


class LowRank(CompactOperator):
    """A compact matrix that is given by its parts, and has no update."""

    scale: Array
    W: Rows
    K: Array


C = TypeVar("C", bound=CompactOperator, covariant=True)


class Compact(Matrix[C], operator=CompactOperator):
    """A diagonal matrix plus one of low rank. Only `todense` forms an n × n array.

    With m pairs, a product costs 4mn multiplications, vᵀMv and a column 2mn, and an entry O(m²).
    """

    def restrict(self, free: PyTree) -> "Compact":
        """ZᵀMZ, where Z selects the free entries.

        Args:
            free: A mask of booleans shaped like x: the answer keeps length n, and is zero off the
                free entries. Or a 1-D array of distinct indices: the answer maps arrays of that
                length, at a cost set by it.
        """
        M = unwrap(self)
        first = jnp.asarray(jax.tree.leaves(free)[0]) if jax.tree.leaves(free) else jnp.zeros(0, int)
        if first.dtype != bool:
            if isinstance(free, dict) or jnp.asarray(free).ndim != 1 or not first.size:
                raise ValueError("`free` must be a mask of booleans shaped like x, or a 1-D array of indices.")
            return wrap(M.gathered(checked_indices(free, M.space.size)))
        mask = M.space.spread(M.space.arrays(free, "`free`"))
        return wrap(LowRank(M.space, scaled(M.left, mask), scaled(M.right, mask), M.scale, M.W, M.middle()))

    def inverse(self) -> "Compact":
        """M⁻¹, by Woodbury's identity, in O(m²n). After `restrict`, the inverse on the free entries."""
        return wrap(unwrap(self).inverse())


M = TypeVar("M", bound=Operator)


class Diagonal(Operator):
    """scale · diag(entries), or scale · I."""

    scale: Array
    entries: Vector | None

    def apply(self, v: Vector) -> Vector:
        return self.scale * scaled(self.entries, v)

    def diagonal(self) -> Vector:
        return self.apply(self.space.unflatten(jnp.ones(self.space.size, self.space.dtype)))

    @property
    def scaling(self) -> Vector | None:
        return None if self.entries is None else self.entries.sqrt()


def diagonal_of(guess: Operator) -> Diagonal:
    """What any model can take of a guess. SR1's diagonal need not be positive."""
    if isinstance(guess, Diagonal):
        return guess
    entries = abs(guess.diagonal())
    return Diagonal(guess.space, jnp.ones((), entries.dtype), where(entries.map(is_positive), entries, 1))


def same_kind(guess: Operator, own: M) -> tuple[M, Vector | None] | None:
    """If `guess` has the layout of `own`: it without its scaling, and that scaling."""
    bare, scaling = guess.without_scaling()
    leaves, own_leaves = jax.tree.leaves(bare), jax.tree.leaves(own)
    if type(bare) is not type(own) or [leaf.shape for leaf in leaves] != [leaf.shape for leaf in own_leaves]:
        return None
    return jax.tree.unflatten(jax.tree.structure(own), leaves), scaling
