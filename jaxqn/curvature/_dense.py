"""Matrices that are held in full, for the dense methods."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxqn._algebra.small import matmul, matvec
from jaxqn._algebra.vector import Vector
from jaxqn.curvature._matrix import Matrix


class Dense(Matrix):
    """A matrix that is stored entry by entry."""

    _entries: Array

    def _apply(self, v: Vector) -> Vector:
        return self._space.unflatten(matvec(self._entries, self._space.flatten(v)))

    def _diagonal(self) -> Vector:
        return self._space.unflatten(jnp.diag(self._entries))

    def _apply_flat(self, columns: Array) -> Array:
        return matmul(self._entries, columns)


class CholeskyInverse(Matrix):
    """H = (CᵀC)⁻¹, for upper triangular C."""

    _C: Array

    @staticmethod
    def of(H: Matrix) -> "CholeskyInverse":
        # Factoring H from its far corner gives H = UUᵀ with U upper triangular, and then C = U⁻¹.
        U = jnp.linalg.cholesky(H.todense()[::-1, ::-1])[::-1, ::-1]
        return CholeskyInverse(H._space, solve_triangular(U, jnp.eye(len(U), dtype=U.dtype)))

    def _apply(self, v: Vector) -> Vector:
        return self._space.unflatten(cho_solve((self._C, False), self._space.flatten(v)))

    def _diagonal(self) -> Vector:
        inverse = solve_triangular(self._C, jnp.eye(len(self._C), dtype=self._C.dtype))
        return self._space.unflatten(jnp.sum(inverse**2, axis=1))
