"""Matrices that are held in full, for the dense methods."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.matrices import cholesky_solve, matmul, matvec
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn.curvature._matrix import Operator


class Dense(Operator):
    """A matrix that is stored entry by entry."""

    entries: Array

    is_symmetric = False

    def apply(self, v: Vector) -> Vector:
        return self.space.unflatten(matvec(self.entries, self.space.flatten(v)))

    def diagonal(self) -> Vector:
        return self.space.unflatten(jnp.diag(self.entries))

    def apply_flat(self, columns: Array) -> Array:
        return matmul(self.entries, columns)


class DenseSymmetric(Dense):
    """Its factor is NaN unless it is positive definite."""

    is_symmetric = True

    def logdet(self) -> Array:
        return 2 * jnp.sum(jnp.log(jnp.diag(self.sqrt().entries)))

    def sqrt(self) -> Dense:
        return Dense(self.space, jnp.linalg.cholesky(self.entries))


class CholeskyInverse(Operator):
    """H = (CᵀC)⁻¹, for upper triangular C."""

    C: Array

    @staticmethod
    def of(H: Operator) -> "CholeskyInverse":
        # Factoring H from its far corner gives H = UUᵀ with U upper triangular, and then C = U⁻¹.
        U = jnp.linalg.cholesky(H.todense()[::-1, ::-1])[::-1, ::-1]
        return CholeskyInverse(H.space, solve_triangular(U, jnp.eye(len(U), dtype=U.dtype)))

    def apply(self, v: Vector) -> Vector:
        return self.space.unflatten(cholesky_solve(self.C, self.space.flatten(v)))

    def diagonal(self) -> Vector:
        return self.space.unflatten(jnp.sum(self.sqrt().entries ** 2, axis=1))

    def logdet(self) -> Array:
        return -2 * jnp.sum(jnp.log(jnp.abs(jnp.diag(self.C))))

    def sqrt(self) -> Dense:
        return Dense(self.space, solve_triangular(self.C, jnp.eye(len(self.C), dtype=self.C.dtype)))


class Measured(Operator):
    """ZZᵀ if the solve has measured a positive curvature in every direction, and else the model."""

    model: Operator
    Z: Rows  # its columns
    is_measured: Array

    def apply(self, v: Vector) -> Vector:
        return where(self.is_measured, self.Z.combine(self.Z.products(v)), self.model.apply(v))

    def diagonal(self) -> Vector:
        squares = Vector(tuple(jnp.sum(block * block, axis=0) for block in self.Z.blocks))
        return where(self.is_measured, squares, self.model.diagonal())

    def logdet(self) -> Array:
        return jnp.where(self.is_measured, 2 * jnp.linalg.slogdet(self.space.matrix(self.Z))[1], self.model.logdet())

    def sqrt(self) -> Dense:
        return Dense(self.space, jnp.where(self.is_measured, self.space.matrix(self.Z).T, self.model.sqrt().todense()))

    def pairs(self) -> tuple[Rows, Rows, Array] | None:
        return self.model.pairs()

    def without_scaling(self) -> tuple[Operator, Vector | None]:
        """A method of the same kind takes over the model."""
        return self.model._replace(space=self.space).without_scaling()
