"""An inverse Hessian that has been measured, in front of a method's own model."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.vector import Vector, where
from jaxqn.curvature._dense import Dense
from jaxqn.curvature._operator import Operator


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
