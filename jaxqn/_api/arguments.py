"""The checked arguments of a solve."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import PyTree, Record, is_array, static
from jaxqn._algebra.vectors import Vector
from jaxqn._driver.state import Solver
from jaxqn._problems.evaluation import ConstraintPair
from jaxqn._problems.problem import Problem
from jaxqn._steps.protocol import Algorithm, FullMatrix
from jaxqn._stopping.limits import Limits
from jaxqn.curvature._compact import Diagonal
from jaxqn.curvature._dense import DenseSymmetric
from jaxqn.curvature._matrix import Matrix, Operator, unwrap
from jaxqn.curvature._pairs import initial_matrix


class Arguments(Record):
    """The state is built from them inside the compiled program."""

    solver: Solver = static()
    x0: list[Array]
    limits: Limits
    problem: Problem
    guess: Operator | None = None

    def with_shapes(self, fun: PyTree, constraints: ConstraintPair) -> Self:
        return self._replace(problem=self.problem.with_shapes(fun, constraints))

    def packed(self) -> tuple[Vector, Problem]:
        space = self.problem.space
        x0 = space.pack(self.x0)
        return x0, self.problem._replace(term=self.problem.term.packed(x0, space))


def checked_guess(given: Any, algorithm: Algorithm) -> Operator:
    """`hess_inv0` as a matrix."""
    space, n = algorithm.space, algorithm.space.size
    if isinstance(given, Matrix):
        H = unwrap(given)
        if (H.space.leaves, H.space.skeleton.treedef) != (space.leaves, space.skeleton.treedef):
            raise ValueError("`hess_inv0` comes from a problem whose x has another structure, shape or dtype.")
        if not (H.is_inverse and H.is_symmetric):
            raise ValueError(f"`hess_inv0` must model an inverse Hessian, which {type(given).__name__} does not.")
        return H._replace(space=space)
    if not (is_array(given) and given.shape == (n, n)):
        return Diagonal(space, *initial_matrix(space, given, "`hess_inv0`", positive=True))
    if not isinstance(algorithm, FullMatrix):
        raise ValueError(
            "A matrix as `hess_inv0` needs a dense method, such as 'bfgs'. "
            "A limited-memory one takes a scalar, a diagonal shaped like x0, or an earlier `result.hess_inv`."
        )
    if not isinstance(given, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            if not jnp.isfinite(jnp.linalg.cholesky(jnp.asarray(given, space.dtype))).all():
                raise ValueError("A matrix as `hess_inv0` must be symmetric and positive definite.")
    return DenseSymmetric(space, jnp.asarray(given, space.dtype))
