"""Many starts, and a batch of results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status


def wells(p):
    """Two minima, and NaN beyond a = 1.6."""
    return (p["a"] ** 2 - 1) ** 2 + 0.2 * p["a"] + jnp.sum((p["b"] - p["c"]) ** 2) + 0 * jnp.sqrt(1.6 - p["a"])


START, OPTIONS = {"a": 1.0, "b": np.zeros(2), "c": 3}, {"fixed": {"c": True}, "starts": 11}


def test_best_first_in_and_outside_jit():
    solve = lambda side: jaxqn.multistart(wells, START, within=(-side, side), **OPTIONS)
    mapped = jax.jit(solve)
    for batch in (solve(2.0), mapped(2.0)):
        assert batch.status[-1] == Status.NONFINITE_START and batch.success[:-1].all()
        assert np.all(np.diff(batch.fun[:-1]) >= 0)
        assert_allclose([batch.best().x["a"], batch[-2].x["a"], *batch[0].x["b"]], [-1.024, 0.974, 3, 3], atol=1e-3)
        assert batch[0].x["c"] == 3 and "CONVERGED" in batch[0].message.replace("PRECISION_LIMIT", "CONVERGED")
        assert repr(batch).count("f = ") == 2 and f"from {np.sum(batch.fun < 0)} of 11, first at [0]" in repr(batch)
    assert np.all(mapped(np.inf).status == Status.NONFINITE_START)


def test_the_starts_are_spread_and_follow_the_key():
    options = {"bounds": (0, np.array([1, 10, 100])), "solver": jaxqn.least_squares, "maxiter": 0, "starts": 9}
    starts = lambda **more: np.asarray(jaxqn.multistart(lambda x: x + 1, np.zeros(3), **options, **more).x)
    plain, keyed = starts(), starts(key=jax.random.key(0))
    assert_array_equal(plain, starts())
    assert_allclose(np.sort(plain[1:] / [1, 10, 100], axis=0), np.tile(np.arange(0.5, 8)[:, None] / 8, 3), rtol=1e-6)
    assert not plain[0].any() and not keyed[0].any() and not np.isin(keyed[1:], plain).any()


def test_a_batch_has_items_and_a_best():
    solve = lambda x0, most: jaxqn.minimize(lambda x: (x**2 - 1) ** 2 + 0.2 * x, x0, maxiter=most)
    batch = jax.vmap(jax.vmap(solve))(jnp.array([[-1.1, 1, jnp.nan]] * 2), jnp.array([[0, 99, 99], [0, 0, 0]]))
    assert_allclose(batch.best().x, [0.974, -1.1], atol=1e-3)  # a success comes before a lower failure
    assert [bool(each.success) for each in batch[0]] == [False, True, False] and batch[0, 1].x == batch.x[0, 1]
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(TypeError, match="by attribute"):
        batch[0, 1]["x"]


@pytest.mark.parametrize("options", [{}, {"within": (0, None)}, {"within": (0, 1), "bounds": (2, 3)}])
def test_no_range_to_start_within(options):
    with pytest.raises(ValueError, match=r"x\['a'\] has no finite range"):
        jaxqn.multistart(wells, START, **options)


def test_complex_numbers_have_no_range():
    with pytest.raises(TypeError, match="complex"):
        jaxqn.multistart(lambda z: abs(z) ** 2, jnp.array(1j), within=(-1, 1))
