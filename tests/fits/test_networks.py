"""Small networks with no options: what `auto` chooses, and how `least_squares` scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.objectives import full_jit
from tests.structured import decays, network

RESIDUALS, WEIGHTS, _ = network(0, width=10)


def loss(weights):
    return jnp.sum(RESIDUALS(weights) ** 2)


def is_dense(solve, x0):
    return isinstance(jax.eval_shape(solve, x0).state._state.solver.options, jaxqn.SSBroyden)


def test_auto_goes_dense_only_where_that_pays():
    design, x0 = np.ones((2000, 200), "float32"), np.zeros(200)
    assert is_dense(lambda x: jaxqn.minimize(loss, x), WEIGHTS)
    assert not is_dense(lambda x: jaxqn.minimize(loss, x, method=jaxqn.ScaledBNS()), WEIGHTS)
    assert not is_dense(lambda x: jaxqn.minimize(loss, x, bounds=(-9, 9)), WEIGHTS)
    assert not is_dense(lambda x: jaxqn.minimize(lambda x: jnp.cosh(x).sum(), x), x0)
    assert not is_dense(lambda x: jaxqn.minimize(lambda x: jnp.logaddexp(0, design @ x).sum(), x), x0)
    stencil = lambda x: sum(jnp.sum(jnp.sin(x - jnp.roll(x, k)) ** 2) for k in range(1, 9))  # some 150 numbers each
    assert is_dense(lambda x: jaxqn.minimize(stencil, x), np.zeros(101))
    assert not is_dense(lambda x: jaxqn.minimize(stencil, x), np.zeros(1000))


@pytest.mark.parametrize(("lanes", "expected"), [(10, True), (100, False)])
def test_a_large_batch_keeps_to_limited_memory(lanes, expected):
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, lanes, *leaf.shape), leaf.dtype), WEIGHTS)
    assert is_dense(jax.vmap(jax.vmap(lambda x: jaxqn.minimize(loss, x))), batch) == expected


def test_a_batch_that_auto_cannot_see_holds_few_matrices_at_a_time():
    residuals, weights, _ = network(0, width=20)
    solve = jax.jit(lambda x: jaxqn.minimize(lambda w: jnp.sum(residuals(w) ** 2), x))
    lanes, n = 500, sum(leaf.size for leaf in jax.tree.leaves(weights))
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((lanes, *leaf.shape), leaf.dtype), weights)
    compiled = full_jit(lambda batch: jax.vmap(solve)(batch).x, level=0).lower(batch).compile()
    assert is_dense(solve, weights) and compiled.memory_analysis().temp_size_in_bytes < 0.2 * lanes * n**2 * 4


@pytest.mark.float64
def test_minimize_trains_it_and_a_saved_state_keeps_its_method():
    weights = network(0, width=10)[1]
    state = jaxqn.import_state(jaxqn.export_state(jaxqn.minimize(loss, weights, maxfun=10).state), weights)
    assert jaxqn.resume(loss, state, maxfun=2000).fun < 1e-6


@pytest.mark.float64
@pytest.mark.parametrize("width", [6, 18])
def test_least_squares_trains_it_with_more_residuals_than_weights_or_fewer(width):
    residuals, weights, _ = network(0, width)
    assert jaxqn.least_squares(residuals, weights, maxfun=300).fun < 1e-6


@pytest.mark.parametrize("way", [None, "detect"])
def test_a_poor_x_scale_changes_the_way_and_makes_no_success_false(way):
    residuals, guess, _ = decays(40)

    @jax.jit
    def solve(size):
        return jaxqn.least_squares(residuals, guess, x_scale={"lifetimes": size}, jac_sparsity=way, maxfun=300)

    plain, *others = map(solve, (1.0, 1e-2, 1e-8, 1e8))
    assert plain.success and others[0].success and others[0].nfev != plain.nfev
    assert all(each.fun <= 1.0001 * plain.fun for each in others if each.success)
    state = jaxqn.import_state(jaxqn.export_state(others[0].state), guess)
    assert np.array_equal(state._state.problem.x_scale, others[0].state._state.problem.x_scale)


def test_x_scale_by_the_jacobian_is_the_default_of_a_small_fit():
    residuals, guess, _ = decays(2)
    plain, named = (jaxqn.least_squares(residuals, guess, x_scale=way) for way in (None, "jac"))
    assert named.success and named.nfev == plain.nfev


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x_scale": 0}, "positive and finite"),
        ({"x_scale": np.ones(3)}, r"`x_scale` has shape \(3,\)"),
        ({"x_scale": "columns"}, "jac"),
        ({"x_scale": 1, "method": "lbfgs"}, 'needs method="lm"'),
    ],
)
def test_a_bad_x_scale_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.least_squares(lambda x: x - 1, np.zeros(2), **options)
