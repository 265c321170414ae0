"""Quasi-Newton matrices for NumPy's users: a result's `hess_inv`, and a Hessian for SciPy's `trust-constr`."""

import functools
from typing import Any

import jax
import numpy as np
from scipy.optimize import HessianUpdateStrategy
from scipy.sparse.linalg import LinearOperator

from jaxqn import curvature
from jaxqn._checks import one_of, static_integer
from jaxqn.curvature._matrix import Matrix, Operator, unwrap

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

    @property
    def sk(self) -> np.ndarray:
        """The stored steps as rows, oldest first. Each pair has a length of its own, which changes no update."""
        return self._pairs[0]

    @property
    def yk(self) -> np.ndarray:
        """Their changes of gradient."""
        return self._pairs[1]

    @property
    def n_corrs(self) -> int:
        """The number of pairs."""
        return len(self.sk)

    @property
    def rho(self) -> np.ndarray:
        """1/sᵀy for each."""
        return 1 / np.sum(self.sk * self.yk, axis=1)

    @functools.cached_property
    def _pairs(self) -> list[np.ndarray]:
        with jax.enable_x64(True):
            pairs = unwrap(self._matrix).pairs()
        if pairs is None:
            raise AttributeError("This `hess_inv` is not made of BFGS pairs. Use the method 'auto' or 'lbfgs'.")
        return [np.array(rows.blocks[0], float)[np.asarray(pairs[2])] for rows in pairs[:2]]

    def _matmat(self, operand: np.ndarray) -> np.ndarray:
        return product(self._matrix, operand)

    def _adjoint(self) -> "InverseHessian":
        return self


MODELS: dict[str, dict[str, type[curvature.SecantMatrix]]] = {
    "bfgs": {"hess": curvature.BFGS, "inv_hess": curvature.InverseBFGS},
    "sr1": {"hess": curvature.SR1, "inv_hess": curvature.InverseSR1},
}


class HessianUpdate(HessianUpdateStrategy):
    """A limited-memory `scipy.optimize.HessianUpdateStrategy`: O(mn) in room and time, and always float64.

    Give each objective and constraint an instance of its own. A pair that the model refuses is skipped.

    Args:
        model: "bfgs", which is positive definite; or "sr1", which may be indefinite, as a constraint needs.
        memory: The number m of pairs that are kept.
        initial: The matrix before any update: a positive scalar or diagonal. None is the identity,
            which "bfgs" rescales by the newest pair.
    """

    def __init__(self, model: str = "bfgs", *, memory: int = 10, initial: Any = None) -> None:
        one_of("model", str(model).lower(), *MODELS)
        self._model, self._memory = model.lower(), static_integer("memory", memory)
        self._initial = None if initial is None else np.array(initial, float)
        self._matrix: curvature.SecantMatrix | None = None

    def initialize(self, n: int, approx_type: str) -> None:
        """Start afresh in n variables, as a model of the Hessian ("hess") or of its inverse ("inv_hess")."""
        one_of("approx_type", approx_type, *(kinds := MODELS[self._model]))
        with jax.enable_x64(True):
            self._matrix = kinds[approx_type].empty(np.zeros(n), self._memory, initial=self._initial)

    def update(self, delta_x: Any, delta_grad: Any) -> None:
        """Learn from a step and its change of gradient."""
        with jax.enable_x64(True):
            self._matrix, _ = self._current.update(np.array(delta_x, float), np.array(delta_grad, float))

    def dot(self, p: Any) -> np.ndarray:
        """The matrix times p."""
        return product(self._current, p)

    def get_matrix(self) -> np.ndarray:
        """The matrix as an n × n array."""
        return self.dot(np.eye(self._current.shape[0]))

    def __getstate__(self) -> dict[str, Any]:
        # JAX's own arrays would be unpickled as float32 in 32-bit mode.
        return vars(self) | {"_matrix": jax.device_get(self._matrix)}

    @property
    def _current(self) -> curvature.SecantMatrix:
        if self._matrix is None:
            raise RuntimeError("This HessianUpdate has no size yet. Call `initialize(n, approx_type)` first.")
        return self._matrix
