"""A quasi-Newton matrix for NumPy's users."""

from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from jaxqn.curvature._matrix import Matrix, unwrap
from jaxqn.curvature._operator import Operator

_apply = jax.jit(Operator.apply_flat)


def product(matrix: Matrix, operand: Any) -> np.ndarray:
    """The matrix times a vector or an n × k array, in float64."""
    operand, n = np.asarray(operand), matrix.shape[0]
    if operand.shape[:1] != (n,) or operand.ndim > 2:
        raise ValueError(f"A matrix of order {n} cannot multiply an array of shape {operand.shape}.")
    if np.iscomplexobj(operand):
        return product(matrix, operand.real) + 1j * product(matrix, operand.imag)
    with jax.enable_x64(True):
        return np.array(_apply(unwrap(matrix), operand.astype(float).reshape(n, -1))).reshape(operand.shape)


class InverseHessian(LinearOperator):
    """The solver's symmetric model of the inverse Hessian. It is not a covariance."""

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(np.float64, matrix.shape)
        # JAX's own arrays would be unpickled as float32 in 32-bit mode.
        self._matrix = jax.device_get(matrix)

    def todense(self) -> np.ndarray:
        """The matrix as an n × n array."""
        return product(self._matrix, np.eye(self.shape[0]))

    def _matmat(self, operand: np.ndarray) -> np.ndarray:
        return product(self._matrix, operand)

    def _adjoint(self) -> "InverseHessian":
        return self
