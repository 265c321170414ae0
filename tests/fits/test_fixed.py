"""`fixed=`, and dicts that leave keys out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from tests.objectives import METHODS, assert_close, assert_identical

pytestmark = pytest.mark.float64

Q, MASK, X0 = np.array([[3.0, 1, 1], [1, 2, 0.5], [1, 0.5, 4]]), np.array([False, True, False]), np.array([1.0, 2, 3])
# The others' minimiser, for each unit of the fixed entry.
PROFILE = np.insert(-np.linalg.solve(Q[np.ix_(~MASK, ~MASK)], Q[~MASK, 1]), 1, 1)
SOLVERS = {
    **{m: lambda x0, m=m, **options: jaxqn.minimize(quadratic, x0, method=m, **options) for m in METHODS},
    "bounds": lambda x0, **options: jaxqn.minimize(quadratic, x0, bounds=(-1, 2), **options),
    "inequality": lambda x0, **options: jaxqn.minimize(quadratic, x0, inequality=lambda x: 9 - x, **options),
    "least_squares": lambda x0, **options: jaxqn.least_squares(lambda x: np.linalg.cholesky(Q).T @ x, x0, **options),
}


def quadratic(x):
    return 0.5 * x @ Q @ x


@pytest.mark.parametrize("name", SOLVERS)
def test_a_fixed_entry_stays_and_keeps_its_slope(name):
    found = SOLVERS[name](X0, fixed=MASK)
    assert found.success and found.x[1] == 2
    assert_close((found.x, found.jac), (2 * PROFILE, 2 * Q @ PROFILE), 1e-4)
    assert not found.active.any() if name == "bounds" else found.active is None


@pytest.mark.parametrize("name", ["auto", "least_squares"])
def test_a_profile_is_one_vmap_and_has_a_derivative(name):
    profile = lambda value: SOLVERS[name](jnp.array([1, value, 3]), fixed=MASK).fun
    values = np.array([-1.0, 0.5, 2])
    least, slopes = jax.vmap(jax.value_and_grad(profile))(values)
    assert_allclose([least, slopes], [values**2 * quadratic(PROFILE), 2 * values * quadratic(PROFILE)], rtol=1e-6)


def test_the_mask_may_be_traced_and_a_fixed_entry_has_no_error():
    def one(mask):
        found = jaxqn.minimize(quadratic, X0, fixed=mask)
        return found.x, jaxqn.covariance(quadratic, found).stderr, found.success

    x, errors, success = jax.vmap(one)(np.array([MASK, [False] * 3, [True] * 3]))
    assert success.all()
    assert_close(x, np.array([2 * PROFILE, np.zeros(3), X0]), 1e-5)
    assert_allclose(errors[0], np.insert(np.diag(np.linalg.inv(Q[np.ix_(~MASK, ~MASK)])) ** 0.5, 1, 0))


def test_a_fixed_entry_needs_no_finite_slope():
    found = jaxqn.minimize(lambda p: jnp.sqrt(p["v"]) + (p["m"] - 3) ** 2, {"m": 0.0, "v": 0.0}, fixed={"v": True})
    assert found.success and found.x["m"] == pytest.approx(3)


def test_wholly_fixed_leaves_keep_their_dtype_and_survive_saving():
    x0 = {"w": np.zeros(3, np.float32), "order": np.array([2, 0, 1]), "seed": np.uint32(2**32 - 1), "on": np.True_}
    fun = lambda p: p["on"] * jnp.sum((p["w"][p["order"]] - X0.astype(np.float32)) ** 2)
    fixed = {"order": True, "seed": True, "on": True}
    found = jax.jit(lambda x0: jaxqn.minimize(fun, x0, fixed=fixed, callback=lambda info: info.x["seed"] < 9))(x0)
    assert found.success and found.jac["order"] is None
    assert_identical(found.x | {"w": 0}, x0 | {"w": 0})
    assert_allclose(found.x["w"], [2, 3, 1], rtol=1e-4)
    state = jaxqn.import_state(jaxqn.export_state(jaxqn.init(x0, fixed=fixed)), x0)
    assert_array_equal(jaxqn.ask(state)["order"], x0["order"])
    assert_allclose(jaxqn.resume(fun, state).x["w"], [2, 3, 1], rtol=1e-4)


def test_a_random_key_passes_through():
    fun = lambda p: jnp.sum((p["w"] - jax.random.normal(p["key"], (3,))) ** 2)
    found = jaxqn.minimize(fun, {"w": np.zeros(3), "key": jax.random.key(1)})
    assert_close(found.x["w"], jax.random.normal(found.x["key"], (3,)), 1e-6)


def test_dicts_may_leave_keys_out_at_any_depth():
    x0 = {"layers": [{"w": np.ones(2), "b": 1.0}, {"w": np.ones(2), "b": 1.0}], "scale": 1.0}
    fun = lambda p: sum(jnp.sum((leaf + 1) ** 2) for leaf in jax.tree.leaves(p))
    options = {
        "bounds": ({"layers": [{"w": 0}, {}]}, None),
        "l1": {"layers": [None, {"b": 1}]},
        "fixed": {"scale": True},
    }
    expected = {"layers": [{"w": np.zeros(2), "b": -1}, {"w": -np.ones(2), "b": -0.5}], "scale": 1}
    assert_close(jaxqn.minimize(fun, x0, **options).x, expected, 1e-6)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fixed": {"c": True}}, ValueError, "`fixed` has the key 'c', which x0 lacks"),
        ({"bounds": ({"c": 0}, None)}, ValueError, "`bounds` has the key 'c'"),
        ({"l1": {"c": 1}}, ValueError, "`l1` has the key 'c'"),
        ({"fixed": {"a": [0, 1]}}, TypeError, "must hold booleans"),
        ({"fixed": {"a": [True] * 3}}, ValueError, r"has shape \(3,\) where x0 has \(2,\)"),
        ({"fixed": ["a"]}, ValueError, "x0's pytree or a prefix"),
    ],
)
def test_misuse(options, error, words):
    with pytest.raises(error, match=words):
        jaxqn.minimize(lambda p: p["b"] ** 2, {"a": np.ones(2), "b": 1.0}, **options)
