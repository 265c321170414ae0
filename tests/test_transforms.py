"""Solves under JAX's transformations and settings, and on large pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import CENTRE, METHODS, assert_close, bowl, distance, valley

pytestmark = pytest.mark.float64

CENTRES = np.random.default_rng(0).normal(size=(6, 3)) * [[1], [3], [1], [10], [0.1], [1]]


def test_scan_of_solves_leaks_no_tracer():
    def warm_start(x, centre):
        result = jaxqn.minimize(lambda x: bowl(x, centre), x)
        return result.x, (result.x, result.success)

    with jax.checking_leaks():
        _, (xs, success) = jax.jit(lambda: jax.lax.scan(warm_start, jnp.zeros(3), CENTRES))()
    assert success.all()
    assert_close(xs, CENTRES, 1e-4)


def test_a_function_that_outlives_the_trace_leaks_no_tracer():
    with jax.checking_leaks():
        jax.eval_shape(jax.vmap(lambda x, c: jaxqn.minimize(bowl, x, (c,), gtol=c[0] ** 2)), CENTRES, CENTRES)
        jax.eval_shape(lambda c: jaxqn.step(bowl, jaxqn.init(c), (c,)), CENTRE)


def test_traced_tolerances_and_limits():
    defaults = {"gtol": 1e-8, "ftol": 0.0, "maxiter": 1000, "maxfun": np.inf, "max_step": np.inf}
    solve = jax.jit(lambda options: jaxqn.minimize(bowl, jnp.zeros(3), method="lbfgs", **options))
    tight, loose = solve(defaults), solve(defaults | {"gtol": 0.1})
    assert np.abs(tight.jac).max() <= 1e-8 < np.abs(loose.jac).max() <= 0.1
    assert solve(defaults | {"ftol": 0.1}).status == Status.SMALL_DECREASE
    assert solve(defaults | {"maxiter": 2}).nit == 2
    assert solve(defaults | {"maxfun": 4.0}).nfev == 4
    assert np.abs(solve(defaults | {"max_step": 0.01, "maxiter": 5}).x).max() == pytest.approx(0.05, rel=0.1)


def test_hundreds_of_leaves():
    random = np.random.default_rng(1)
    target = [{"w": random.normal(size=(2, 1 + i % 3)), "b": random.normal(size=())} for i in range(100)]
    flat = lambda tree: jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    result = jaxqn.minimize(lambda x, t: distance(flat(x), t), jax.tree.map(np.zeros_like, target), (flat(target),))
    assert result.success
    assert_close(result.x, target, 1e-4)
    assert len(jax.tree.leaves(result.state)) < 100


def test_each_further_leaf_adds_only_a_few_operations():
    def operations(leaves):
        solve = lambda x0: jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(jnp.concatenate(x))), x0).x
        return jax.jit(solve).lower([np.ones(3)] * leaves).as_text().count("stablehlo.")

    assert operations(600) - operations(300) <= 20 * 300


@pytest.mark.parametrize("method", ["auto", "lrhr"])
def test_a_large_leaf_between_small_ones(method):
    random = np.random.default_rng(2)
    target = (random.normal(size=3), random.normal(size=(130, 130)), random.normal(size=()))
    result = jaxqn.minimize(distance, jax.tree.map(np.zeros_like, target), (target,), method=method)
    assert result.success
    assert_close(result.x, target, 1e-4)


def test_32_bit_mode():
    with jax.enable_x64(False):
        result = jaxqn.minimize(lambda x: bowl(x[0]) + (x[1] - 2) ** 2, (np.zeros(3), 0), maxfun=10**12)
        assert result.success
        assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(result)} <= {1, 4}
        assert_close(result.x, (CENTRE, 2), 1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_strict_promotion(method):
    def fun(x):
        return bowl(x["real"]) + jnp.sum(jnp.abs(x["complex"]) ** 2)

    def solve(x0, gtol):
        result = jaxqn.minimize(fun, x0, method=method, gtol=gtol, ftol=1e-9, max_step=2, maxiter=50)
        return result.x, result.hess_inv @ result.jac

    x0 = {"real": np.zeros(3, "float32"), "complex": np.ones(2, "complex64")}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for tree in jax.eval_shape(solve, x0, 1e-3):
            assert jax.tree.map(lambda leaf: leaf.dtype, tree) == {"real": "float32", "complex": "complex64"}


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


@pytest.mark.parametrize("mode", ["promotion", "transfers"])
def test_strict_modes_with_fits_and_constraints(mode):
    t, x0 = jnp.linspace(0, 1, 9, dtype="float32"), jnp.ones(2, "float32")
    y, rows = jnp.cos(t), {"equality": lambda x: x[0] - 1, "inequality": lambda x: 2 - x[1]}
    residuals, with_gap = lambda p: decay(t, p[0], p[1]) - y, y.at[2].set(jnp.nan)

    def solves(x0, with_gap):
        fit = jaxqn.least_squares(residuals, x0, bounds=(0, 2), loss="huber")
        constrained = jaxqn.minimize(lambda p: residuals(p) @ residuals(p), x0, bounds=(0, 9), **rows)
        omitted, _ = jaxqn.scipy.curve_fit(decay, t, with_gap, nan_policy="omit", loss="huber")
        return fit.x, jaxqn.covariance(residuals, fit).stderr, constrained.x, omitted

    if mode == "promotion":
        with jax.numpy_dtype_promotion("strict"):
            assert all(each.dtype == "float32" for each in jax.eval_shape(solves, x0, with_gap))
    else:
        with jax.transfer_guard("disallow"):
            found = solves(x0, with_gap)
        assert np.isfinite(found).all()


def test_strict_promotion_with_mixed_leaves_in_a_batch():
    def fun(x, centre):
        return bowl(x[0], centre) + jnp.sum((x[1].astype("float64") - 1) ** 2)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        batch = jax.vmap(lambda c: jaxqn.minimize(fun, (np.zeros(3), np.zeros(2, "float32")), (c,)))(CENTRES)
    assert batch.success.all()
    assert_close(batch.x, (CENTRES, np.ones((6, 2))), 1e-4)


@pytest.mark.parametrize("n", [3, 200, 10**5])
def test_strict_promotion_in_each_form_of_the_measurement(n):
    def solve(x0):
        result = jaxqn.minimize(valley, x0, hess_inv0=jaxqn.minimize(valley, x0).hess_inv)
        return jaxqn.covariance(valley, result).stderr if n == 3 else result.x

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(solve, np.zeros(n, "float32")).dtype == "float32"
