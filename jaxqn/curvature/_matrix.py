"""What every matrix offers, as an `Operator` to the solvers and a `Matrix` to users; and the dense ones."""

from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import cholesky_solve, matmul, matvec
from jaxqn._algebra.pytrees import PyTree, Record, is_traced, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector, where

WITH_FACTOR = "The BFGS matrices have one, as does the `hess_inv` of 'auto', 'lbfgs', 'corrected-bns' and 'bfgs'."


class Operator(Record):
    """A subclass defines `apply` and `diagonal`, and redefines the others where it has a cheaper way."""

    space: Space = static()

    is_inverse: ClassVar[bool] = True  # it maps y to s
    is_symmetric: ClassVar[bool] = True

    def apply(self, v: Vector) -> Vector:
        raise NotImplementedError

    def diagonal(self) -> Vector:
        raise NotImplementedError

    def bilinear(self, u: Vector, v: Vector) -> Array:
        return u.dot(self.apply(v))

    def column(self, j: Array) -> Vector:
        return self.apply(self.unit_vector(j))

    def project(self, A: Array) -> Array:
        return matmul(A.T, self.apply_flat(A))

    def project_rows(self, indices: Array, A: Array) -> Array:
        """`project`, for a matrix that has only these rows."""
        return matmul(A.T, jax.vmap(lambda j: self.space.take(self.column(j).blocks, indices), out_axes=1)(indices), A)

    def apply_flat(self, columns: Array) -> Array:
        return jax.vmap(lambda v: self.space.flatten(self.apply(self.space.unflatten(v))), 1, 1)(columns)

    def unit_vector(self, j: Array) -> Vector:
        return self.space.unflatten(jnp.zeros(self.space.size, self.space.dtype).at[j].set(1))

    def todense(self) -> Array:
        return self.apply_flat(jnp.eye(self.space.size, dtype=self.space.dtype))

    def logdet(self) -> Array:
        raise TypeError(f"This matrix has no `logdet`. {WITH_FACTOR}")

    def sqrt(self) -> "Operator":
        raise TypeError(f"This matrix has no `sqrt`. {WITH_FACTOR}")

    def pairs(self) -> tuple[Rows, Rows, Array] | None:
        """S and Y, oldest first, and which of their rows hold a pair; None if it keeps no pairs."""
        return None

    def with_scaling(self, scaling: Vector | None) -> "Operator":
        """ΣMΣ for a diagonal Σ. If M models an inverse Hessian in the variables Σ⁻¹x, that models it in x."""
        assert scaling is None, "only a compact matrix can hold a scaling"
        return self

    def without_scaling(self) -> tuple["Operator", Vector | None]:
        return self, None


O = TypeVar("O", bound=Operator, covariant=True)


class Matrix(Record, Generic[O]):
    """An n × n matrix M that maps pytrees shaped like x: `M @ v`.

    Entries are numbered in the order of `jax.flatten_util.ravel_pytree`. A complex entry counts
    as two real ones, its real part first. To use a batch of matrices, apply `jax.vmap`.
    """

    _operator: O

    # Makes `array @ matrix` a TypeError, in place of an array of objects.
    __array_ufunc__ = None

    def __init_subclass__(cls, operator: type[Operator] | None = None) -> None:
        super().__init_subclass__()
        if operator is not None:
            _PUBLIC[operator] = cls

    @property
    def _space(self) -> Space:
        return self._operator.space

    @property
    def shape(self) -> tuple[int, int]:
        """(n, n)."""
        return self._space.size, self._space.size

    def __matmul__(self, v: PyTree) -> PyTree:
        return self._space.tree(self._operator.apply(self._space.vector(v, "The operand of `@`")))

    def bilinear(self, u: PyTree, v: PyTree) -> Array:
        """uᵀMv."""
        return self._operator.bilinear(self._space.vector(u, "`u`"), self._space.vector(v, "`v`"))

    def quadratic(self, v: PyTree) -> Array:
        """vᵀMv."""
        vector = self._space.vector(v, "`v`")
        return self._operator.bilinear(vector, vector)

    def column(self, j: ArrayLike) -> PyTree:
        """Column j, shaped like x."""
        return self._space.tree(self._operator.column(_index(j, self._space.size)))

    def entry(self, i: ArrayLike, j: ArrayLike) -> Array:
        """The entry in row i and column j."""
        i, j = (_index(each, self._space.size) for each in (i, j))
        row = self._operator.project_rows(jnp.stack([i, j]), jnp.eye(2, dtype=self._space.dtype))[0]
        return jnp.where(i == j, row[0], row[1])

    def diagonal(self) -> Array:
        """The n diagonal entries, as a flat array."""
        return self._space.flatten(self._operator.diagonal())

    def todense(self) -> Array:
        """The matrix as an n × n array."""
        return self._operator.todense()

    def logdet(self) -> Array:
        """log det M, for a positive definite matrix that has a `sqrt`."""
        return self._operator.logdet()

    def sqrt(self) -> "Matrix":
        """A square, unsymmetric Ψ with ΨΨᵀ = M: for standard normal v, `Ψ @ v` has covariance M.

        The BFGS matrices have it, and the `hess_inv` of `auto`, `lbfgs`, `corrected-bns` and the dense
        methods but `rhr`. Any other raises a `TypeError`.
        """
        return wrap(self._operator.sqrt())

    def project(self, A: Any) -> Array:
        """AᵀMA for an n × t matrix A: an array, a JAX `BCOO` or a SciPy sparse matrix.

        With a sparse A the cost of a compact matrix does not depend on n.
        """
        if len(getattr(A, "shape", ())) != 2 or A.shape[0] != self._space.size:
            found = getattr(A, "shape", type(A).__name__)
            raise ValueError(f"`A` must be a matrix with n = {self._space.size} rows, not {found}.")
        if hasattr(A, "todense"):
            rows, dense = _touched_rows(A, self._space.dtype)
            return self._operator.project_rows(rows, dense)
        return self._operator.project(jnp.asarray(A, self._space.dtype))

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
        multipliers = jnp.linalg.solve(gram, c - matmul(A.T, space.flatten(self._operator.apply(gradient))))
        return space.tree(-self._operator.apply(gradient + space.unflatten(matmul(A, multipliers)))), multipliers

    def __repr__(self) -> str:
        name = type(self._operator).__name__.removesuffix("Operator")
        return f"{name}(n={self._space.size}, dtype={self._space.dtype})"


def wrap(operator: Operator) -> Any:
    """The operator as the most specific public class that has one like it."""
    return next(_PUBLIC[kind] for kind in type(operator).__mro__ if kind in _PUBLIC)(operator)


def unwrap(matrix: Matrix[O]) -> O:
    return matrix._operator  # noqa: SLF001


def operator_class(public: type[Matrix[O]]) -> type[O]:
    return next(kind for base in public.__mro__ for kind, its in _PUBLIC.items() if its is base)


_PUBLIC: dict[type[Any], type[Matrix]] = {Operator: Matrix}


def _index(given: ArrayLike, n: int) -> Array:
    index = checked_indices(given, n)
    if index.ndim:
        raise TypeError(f"An index must be one integer, not an array of shape {index.shape}. Use jax.vmap.")
    return index


def checked_indices(given: ArrayLike, n: int) -> Array:
    """Indices counted from the start. Their values can be checked only if they are not traced."""
    indices = jnp.asarray(given)
    if not jnp.issubdtype(indices.dtype, jnp.integer):
        raise TypeError(f"An index must be an integer, not {indices.dtype}.")
    if not is_traced(given):
        known = np.asarray(given, np.int64)
        if np.any((known < -n) | (known >= n)):
            raise IndexError(f"Index {given} is out of range for a matrix of order {n}.")
        if np.unique(known % n).size < known.size:
            raise ValueError(f"The indices must be distinct, not {given}.")
    return jnp.where(indices < 0, indices + n, indices)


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


class Dense(Operator):
    """A matrix that is stored entry by entry."""

    entries: Array

    is_symmetric = False

    def apply(self, v: Vector) -> Vector:
        return self.space.unflatten(matvec(self.entries, self.space.flatten(v)))

    def diagonal(self) -> Vector:
        return self.space.unflatten(jnp.diag(self.entries))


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
        return -2 * jnp.sum(jnp.log(abs(jnp.diag(self.C))))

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
        return where(self.is_measured, self.Z.dots(self.Z), self.model.diagonal())

    def logdet(self) -> Array:
        return jnp.where(self.is_measured, 2 * jnp.linalg.slogdet(self.space.matrix(self.Z))[1], self.model.logdet())

    def sqrt(self) -> Dense:
        return Dense(self.space, jnp.where(self.is_measured, self.space.matrix(self.Z).T, self.model.sqrt().todense()))

    def pairs(self) -> tuple[Rows, Rows, Array] | None:
        return self.model.pairs()

    def without_scaling(self) -> tuple[Operator, Vector | None]:
        """A method of the same kind takes over the model."""
        return self.model._replace(space=self.space).without_scaling()
