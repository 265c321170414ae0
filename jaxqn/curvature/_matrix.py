"""What every quasi-Newton matrix offers to its user."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record, static
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector


class Matrix(Record):
    """An n × n matrix that maps pytrees shaped like x.

    Entries are numbered in the order of `jax.flatten_util.ravel_pytree`. A complex entry counts
    as two real ones, its real part first.
    """

    _space: Space = static()

    def __matmul__(self, v: PyTree) -> PyTree:
        return self._space.tree(self._apply(self._space.vector(v, "The operand of `@`")))

    def diagonal(self) -> Array:
        """The n diagonal entries, without forming the matrix."""
        return self._space.flatten(self._diagonal())

    def todense(self) -> Array:
        """The matrix as an n × n array."""
        space = self._space
        columns = jax.vmap(lambda e: space.flatten(self._apply(space.unflatten(e))), out_axes=1)
        return columns(jnp.eye(space.size, dtype=space.dtype))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self._space.size}, dtype={self._space.dtype})"

    def _apply(self, v: Vector) -> Vector:
        raise NotImplementedError

    def _diagonal(self) -> Vector:
        raise NotImplementedError
