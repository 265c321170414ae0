"""`hess_inv0=` in each form, for every kind of method."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn
from jaxqn._results.result import solver_state
from tests.objectives import DENSE, LIMITED

pytestmark = pytest.mark.float64

RNG = np.random.default_rng(0)
N = 6
FACTOR = RNG.normal(size=(N, N))
HESSIAN, B = FACTOR @ FACTOR.T + np.diag(np.logspace(0, 2, N)), RNG.normal(size=N)


def run(b, evaluations=500, **options):
    fun = lambda x, b: 0.5 * x @ HESSIAN @ x - b @ x
    return jaxqn.minimize(fun, np.zeros(N), (b,), maxfun=evaluations, **options)


@pytest.mark.parametrize("method", LIMITED + DENSE)
def test_first_step_is_that_of_the_given_matrix(method):
    earlier = run(B[::-1], evaluations=5, method=method).hess_inv
    diagonal = 1 / np.diag(HESSIAN)
    forms = [(0.01, 0.01 * np.eye(N)), (diagonal, np.diag(diagonal)), (earlier, np.asarray(earlier.todense()))]
    for given, H in forms + [(np.linalg.inv(HESSIAN),) * 2] * (method in DENSE):
        first = run(B, evaluations=1, method=method, hess_inv0=given)
        assert_allclose(first.hess_inv.todense(), H, atol=1e-12)
        assert_allclose(solver_state(first.state).trial.blocks[0], H @ B, atol=1e-12)
        found = run(B, method=method, hess_inv0=given)
        assert found.success
        assert_allclose(found.x, np.linalg.solve(HESSIAN, B), atol=1e-5)


def test_matrix_of_another_method():
    dense = run(B, method="bfgs").hess_inv
    assert_allclose(run(B, 1, method="lbfgs", hess_inv0=dense).hess_inv.todense(), np.diag(dense.diagonal()))
    compact = run(B, method="lbfgs", hess_inv0=np.ones(N)).hess_inv
    assert_allclose(run(B, 1, method="bfgs", hess_inv0=compact).hess_inv.todense(), compact.todense(), atol=1e-12)


@pytest.mark.parametrize(
    "constraint", [{"bounds": (0, None)}, {"equality": lambda x, b: x.sum() - 1}], ids=["box", "SQP"]
)
def test_exact_diagonal_solves_a_constrained_problem_in_one_step(constraint):
    weights = np.logspace(0, 4, N)
    fun = lambda x, b: 0.5 * weights @ x**2 - b @ x
    options = {"method": "lbfgs", "gtol": 1e-8, **constraint}
    found = jaxqn.minimize(fun, np.full(N, 1 / N), (B,), hess_inv0=1 / weights, **options)
    assert found.success and found.nfev == 2
    again = jaxqn.minimize(fun, found.x, (1.1 * B,), hess_inv0=found.hess_inv, **options)
    assert again.success and again.nfev <= 8


@pytest.mark.parametrize(
    ("given", "method", "words"),
    [
        (-1.0, "auto", "positive"),
        (np.ones(3), "auto", "shape"),
        (np.eye(N), "lbfgs", "needs a dense method"),
        (-np.eye(N), "bfgs", "positive definite"),
        (jaxqn.curvature.BFGS.empty(np.zeros(N, "float32")), "lbfgs", "inverse Hessian"),
        (jaxqn.curvature.InverseBFGS.empty(np.zeros(2)), "lbfgs", "another structure"),
    ],
)
def test_misuse(given, method, words):
    with pytest.raises(ValueError, match=f"`hess_inv0`.*{words}"):
        jaxqn.minimize(jnp.sum, np.zeros(N, "float32"), method=method, hess_inv0=given)
