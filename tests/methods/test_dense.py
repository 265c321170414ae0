"""BFGS on a Cholesky factor, SR1 and self-scaled Broyden."""

import jax
import numpy as np
import pytest

from jaxqn import BFGS, SR1, SSBroyden
from jaxqn._methods.dense import broyden_update
from jaxqn.curvature._matrix import wrap
from tests.methods.driving import CURVED, QUADRATIC, N, convex, exact, gamma, model_of, run, turn
from tests.reference import updates
from tests.reference.samples import assert_close

pytestmark = pytest.mark.float64

HESSIAN = np.array([QUADRATIC.g(e) for e in np.eye(N)])


def test_bfgs_holds_the_cholesky_factor_of_the_dense_update():
    steps = run(BFGS(), CURVED, 14)
    B = np.eye(N) / gamma(steps[0])
    for step in steps:
        B = updates.bfgs(B, step.s, step.y)
        assert_close(step.model.H.C, np.linalg.cholesky(B).T)
        assert_close(step.H, np.linalg.inv(B))


def test_bfgs_has_the_hessian_after_n_exact_searches():
    assert_close(run(BFGS(), QUADRATIC, N, exact)[-1].H @ HESSIAN, np.eye(N), 1e-8)


def test_sr1_equals_the_dense_update_and_turns_an_uphill_direction_round():
    steps = run(SR1(), CURVED, 14)
    H, signs = gamma(steps[0]) * np.eye(N), set()
    for step in steps:
        H = updates.inverse_sr1(H, step.s, step.y)
        sign = np.sign(step.g_new @ H @ step.g_new)
        signs.add(sign)
        assert_close(step.H, H, 1e-8)
        assert_close(step.d_new, -sign * H @ step.g_new, 1e-8)
    assert signs == {-1, 1}


def test_sr1_has_the_hessian_after_n_updates():
    assert_close(run(SR1(), QUADRATIC, N + 1)[-1].H @ HESSIAN, np.eye(N), 1e-6)


@pytest.mark.parametrize("size", [0, 1])
def test_sr1_skips_a_residual_that_is_zero_or_orthogonal(size):
    *_, before, step = run(SR1(), CURVED, 4)
    y = step.y
    s = before.H @ y + size * (step.x - y * (y @ step.x) / (y @ y))
    np.testing.assert_array_equal(turn(SR1(), before.model, step.x, 1, step.g, s, 1, 0, step.g_new).H, before.H)


@pytest.mark.parametrize("update", ["broyden", "bfgs"])
def test_self_scaled_updates(update):
    signs = set()
    for problem in (CURVED, convex(0.3, seed=2, condition=300)):
        steps = run(SSBroyden(update), problem, 14)
        H = gamma(steps[0]) * np.eye(N)
        for step in steps:
            H, theta = updates.self_scaled(H, step.s, step.y, update)
            signs.add(np.sign(theta))
            assert_close(step.H, H, 1e-9)
    assert signs == ({-1, 1} if update == "broyden" else {0})


def test_self_scaled_broyden_is_self_scaled_bfgs_where_hy_is_parallel_to_s():
    *_, before, step = run(SSBroyden(), CURVED, 4)
    after = turn(SSBroyden(), before.model, step.x, 1, step.g, step.d, 2, 0, step.g / 2)
    assert_close(after.H, updates.self_scaled(before.H, after.s, after.y, "bfgs")[0])


@pytest.mark.parametrize("phi", [0, 0.4, 1])
def test_the_unscaled_update_is_the_broyden_class(phi):
    step = run(BFGS(), CURVED, 1)[0]
    H, s, y = np.linalg.inv(HESSIAN), step.s, step.y
    actual = jax.jit(broyden_update)(H, s, H @ y, s @ y, y @ H @ y, float(phi), 1.0)
    assert_close(actual, updates.broyden_class(H, s, y, phi))


@pytest.mark.parametrize("method", [BFGS(), SR1()], ids=["factored", "stored"])
def test_products_of_a_dense_matrix(method):
    step, A = run(method, CURVED, 4)[-1], HESSIAN[:, :2]
    products = lambda H: (H @ step.x, H.bilinear(step.x, step.g), H.column(3), H.entry(1, -1), H.project(A))
    actual = jax.jit(products)(wrap(model_of(method).hess_inv(step.model)))
    H = step.H
    for a, b in zip(actual, (H @ step.x, step.x @ H @ step.g, H[:, 3], H[1, -1], A.T @ H @ A), strict=True):
        assert_close(a, b)
