"""`l1=`: exact zeros, with bounds, along a path, and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import jaxqn
from jaxqn import Status
from tests.objectives import BOUNDED, assert_identical, full_jit

pytestmark = pytest.mark.float64

RAW, PROGRESS = load_diabetes(return_X_y=True, scaled=False)
X, Y = (RAW - RAW.mean(axis=0)) / RAW.std(axis=0), PROGRESS - PROGRESS.mean()


def loss(w, X=X, y=Y):
    return 0.5 * jnp.mean((X.astype(w.dtype) @ w - y.astype(w.dtype)) ** 2)


def lasso(weight, X=X, y=Y, **options):
    return Lasso(weight, tol=1e-14, max_iter=10**6, **options).fit(X, y)


@pytest.mark.parametrize("method", BOUNDED)
@pytest.mark.parametrize("positive", [False, True])
def test_the_lasso_of_scikit_learn(method, positive):
    found = jaxqn.minimize(loss, np.ones(10), l1=1.0, bounds=(0, None) if positive else None, method=method)
    expected = lasso(1.0, positive=positive).coef_
    assert found.success and 2 < np.sum(expected == 0) < 8
    assert_allclose(found.x, expected, rtol=1e-4)
    assert_allclose([found.fun, *found.jac], [loss(found.x) + np.abs(found.x).sum(), *jax.grad(loss)(found.x)], 1e-9)
    assert np.array_equal(found.active, -1 * (expected == 0)) if positive else found.active is None


def test_raw_columns_in_float32_with_a_free_intercept():
    X, y = np.float32(RAW), np.float32(PROGRESS)
    x0 = {"w": np.zeros(10, np.float32), "b": np.float32(0)}
    found = jaxqn.minimize(lambda p: loss(p["w"], X, y - p["b"]), x0, l1={"w": 10})
    expected = lasso(10, RAW, PROGRESS)
    assert found.success
    assert_allclose([*found.x["w"], found.x["b"]], [*expected.coef_, expected.intercept_], rtol=0.01)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_more_columns_than_rows(dtype):
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 400))
    y = X[:, :5] @ np.arange(1, 6) + random.normal(size=60)
    found = jaxqn.minimize(loss, np.zeros(400, dtype), (X, y), l1=0.3)
    expected = lasso(0.3, X, y, fit_intercept=False).coef_
    assert found.success and found.nfev < 150
    assert_array_equal(found.x == 0, expected == 0)
    assert_allclose(found.x, expected, atol=5e-3)


def test_a_path_from_warm_starts():
    def onward(w, weight):
        found = jaxqn.minimize(loss, w, l1=weight, gtol=1e-7)
        return found.x, (found.x, found.nfev)

    weights = np.geomspace(60, 0.1, 15)
    _, (path, warm) = jax.lax.scan(onward, np.zeros(10), weights)
    _, (_, cold) = jax.vmap(onward, (None, 0))(np.zeros(10), weights)
    assert_allclose(path, [lasso(weight).coef_ for weight in weights], rtol=1e-4)
    assert warm[0] == 1 and warm.sum() < cold.sum()


def test_the_derivative_by_the_weights():
    solve = lambda weights: jaxqn.minimize(loss, np.zeros(10), l1=weights)
    w, (dx, df) = solve(2.0).x, jax.jacrev(lambda weights: (solve(weights).x, solve(weights).fun))(np.full(10, 2.0))
    expected, support = np.zeros((10, 10)), np.ix_(w != 0, w != 0)
    expected[support] = -np.linalg.inv((X.T @ X / len(X))[support]) * np.sign(w[w != 0])
    assert_allclose(dx, expected, atol=1e-8)
    assert_allclose(df, np.abs(w), rtol=1e-5)


def test_a_box_that_excludes_zero_and_a_saved_state():
    options = {"l1": 1.0, "bounds": (np.array([1, -9, -9.0]), np.array([9, -2, 9.0]))}
    fun = lambda x: 0.5 * jnp.sum((x - np.array([-3, 4, 0.5])) ** 2)
    paused = jaxqn.minimize(fun, np.full(3, 5.0), maxfun=1, **options).state
    assert_identical(jaxqn.import_state(jaxqn.export_state(paused), np.zeros(3)), paused)
    assert_array_equal(jaxqn.resume(fun, paused, maxfun=99).x, [1, -2, 0])


def test_a_weight_that_is_negative():
    with pytest.raises(ValueError, match=r"`l1` has the weight -1\.0"):
        jaxqn.minimize(loss, np.zeros(10), l1=-1)
    assert jax.jit(lambda w: jaxqn.init(np.zeros(10), l1=w).status)(-1.0) == Status.INVALID_BOUNDS


@pytest.mark.parametrize("options", [{"equality": jnp.sum}, {"method": "bfgs"}])
def test_what_it_does_not_combine_with(options):
    with pytest.raises(ValueError, match="`l1`"):
        jaxqn.minimize(loss, np.zeros(10), l1=1, **options)


def test_wide_problems_whose_support_fills_the_rank():
    """On a face with more entries than rows, conjugate gradients find a slope with no curvature, and must give up."""

    @full_jit
    def solve(X, y):
        return jaxqn.minimize(lambda x: 0.5 * jnp.mean((X @ x - y) ** 2), np.zeros(X.shape[1]), l1=2e-4, maxfun=4000)

    for seed in range(8):
        random = np.random.default_rng(seed)
        assert solve(random.normal(size=(40, 2000)), random.normal(size=40)).success
