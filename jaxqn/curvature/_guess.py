"""The `hess_inv0` argument as a matrix, and how a limited-memory model takes it over."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.skeleton import is_array
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn.curvature._compact import Compact, scaled
from jaxqn.curvature._dense import Dense
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._secant_matrix import initial_matrix

M = TypeVar("M", bound=Matrix)


class Diagonal(Matrix):
    """scale · diag(entries), or scale · I."""

    scale: Array
    entries: Vector | None

    def _apply(self, v: Vector) -> Vector:
        return self.scale * scaled(self.entries, v)

    def _diagonal(self) -> Vector:
        return self._apply(self._space.unflatten(jnp.ones(self._space.size, self._space.dtype)))

    @property
    def root(self) -> Vector | None:
        return None if self.entries is None else self.entries.map(jnp.sqrt)


def parse(given: Any, space: Space, *, dense: bool) -> Matrix:
    n = space.size
    if isinstance(given, Matrix):
        if (given._space.leaves, given._space.skeleton.treedef) != (space.leaves, space.skeleton.treedef):
            raise ValueError("`hess_inv0` comes from a problem whose x has another structure, shape or dtype.")
        if getattr(given, "_is_inverse", True) is False or getattr(given, "_is_symmetric", True) is False:
            raise ValueError(f"`hess_inv0` must model an inverse Hessian, which {type(given).__name__} does not.")
        return given._replace(_space=space)
    if not (is_array(given) and given.shape == (n, n)):
        return Diagonal(space, *initial_matrix(space, given, "`hess_inv0`", positive=True))
    if not dense:
        raise ValueError(
            "A matrix as `hess_inv0` needs a dense method, such as 'bfgs'. "
            "A limited-memory one takes a scalar, a diagonal shaped like x0, or an earlier `result.hess_inv`."
        )
    if not isinstance(given, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            if not jnp.isfinite(jnp.linalg.cholesky(jnp.asarray(given, space.dtype))).all():
                raise ValueError("A matrix as `hess_inv0` must be symmetric and positive definite.")
    return Dense(space, jnp.asarray(given, space.dtype))


def diagonal_of(guess: Matrix) -> Diagonal:
    """What any model can take of a guess. SR1's diagonal need not be positive."""
    if isinstance(guess, Diagonal):
        return guess
    entries = abs(guess._diagonal())
    return Diagonal(guess._space, jnp.ones((), entries.dtype), where(entries.map(is_positive), entries, 1))


def same_kind(guess: Matrix, own: M) -> tuple[M, Vector | None] | None:
    """If `guess` has the layout of `own`: it without its diagonal scaling, and the root of that scaling."""
    if type(guess) is not type(own):
        return None
    bare: Any = guess
    root = None
    if isinstance(guess, Compact):
        bare, root = guess._replace(_left=None, _right=None), guess._left
    leaves, own_leaves = jax.tree.leaves(bare), jax.tree.leaves(own)
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in own_leaves]:
        return None
    return jax.tree.unflatten(jax.tree.structure(own), leaves), root


def with_root(matrix: M, root: Vector | None) -> M:
    return matrix if root is None else matrix._replace(_left=root, _right=root)
