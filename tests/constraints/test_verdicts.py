"""What SQP says, and which point it returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


@DTYPES
def test_a_circle_that_touches_its_bounds(dtype):
    """The multiplier grows without limit where it does. After scipy/scipy#11649."""
    slopes = np.r_[[[-0.5, 0.4]], np.random.default_rng(0).normal(size=(59, 2))].astype(dtype)
    starts = np.array([[0.2, 0.5]] * 40 + [[1, 10.0**-k] for k in range(20)], dtype)
    solve = lambda case: jaxqn.minimize(case[0].dot, case[1], bounds=(-1, 1), equality=lambda x: x @ x - 1)
    found = jax.lax.map(solve, (slopes, starts))
    assert found.success.all()
    assert_allclose(found.x, -slopes / np.linalg.norm(slopes, axis=1)[:, None], atol=3e-3)


@DTYPES
def test_the_edge_of_a_likelihood_region_from_its_centre(dtype):
    """Far away the likelihood is nearly level, and a linear objective falls without limit."""
    t = np.linspace(0.125, 9.875, 40).astype(dtype)
    peak = lambda p: p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) / (2.5 * p[2])
    mean = lambda p: 0.25 * (peak(p) + p[3] * jnp.exp(-t / p[4]) / p[4])
    loss = lambda p, counts: jnp.sum(mean(p) - counts * jnp.log(mean(p)))

    @jax.jit
    def edge(counts, centre, ways):
        def solve(way):
            rise = lambda p: loss(centre, counts) + 1.14 - loss(p, counts)
            found = jaxqn.minimize(lambda p: -way @ p, centre, inequality=rise)
            return found.success, rise(found.x), found.x * jax.grad(loss)(found.x, counts), found.x * way

        return jax.lax.map(solve, ways)

    angles = np.arange(24) * np.pi / 12
    ways = np.outer(np.cos(angles), np.eye(5)[0]) + np.outer(np.sin(angles), np.eye(5)[2])
    for events in (60, 400):
        truth = np.array([0.45 * events, 5, 0.6, 0.6 * events, 4], dtype)
        counts = np.random.default_rng(1).poisson(mean(truth)).astype(dtype)
        success, rise, g, way = edge(counts, jaxqn.minimize(loss, truth, (counts,)).x, ways.astype(dtype))
        assert success.all() and np.abs(rise).max() < 2e-3
        assert np.min(np.sum(g * way, 1) / np.linalg.norm(g, axis=1) / np.linalg.norm(way, axis=1)) > 0.99


def test_a_solve_that_is_cut_short_returns_its_best_feasible_point():
    fun, disc = lambda x: (x.sum(), 2 * x), {"inequality": lambda x: 0.5 - x @ x}
    cut = jaxqn.minimize(fun, jnp.zeros(2), **disc, has_aux=True, maxiter=2)
    assert cut.status == Status.MAXITER and cut.violation == 0 and cut.state.x @ cut.state.x > 0.6
    assert cut.x @ cut.x <= 0.5 and cut.fun == cut.x.sum() <= 0
    assert_array_equal(cut.aux, 2 * cut.x)
    state = jaxqn.import_state(jaxqn.export_state(cut.state), jnp.zeros(2))
    assert_array_equal(jaxqn.result(state).x, cut.x)
    whole = jaxqn.minimize(fun, jnp.zeros(2), **disc, has_aux=True, maxiter=99)
    assert_array_equal(jaxqn.resume(fun, state, **disc, maxiter=99).x, whole.x)


def test_neither_unbounded_nor_infeasible_after_a_feasible_point():
    """The constraint's slope is wrong, so no step can keep it."""
    wrong = lambda x: 1 - 2 * jax.lax.stop_gradient(x[0]) + x[0]
    found = jaxqn.minimize(lambda x: -x[0], jnp.zeros(1), inequality=wrong, maxfun=500)
    assert found.status not in (Status.UNBOUNDED, Status.INFEASIBLE) and found.violation <= 1e-4


def test_an_entry_that_is_fixed_outside_its_bounds():
    solve = lambda x0: jaxqn.minimize(jnp.sum, x0, fixed=np.array([True, False]), bounds=(0, None))
    with pytest.raises(ValueError, match=r"`fixed` at -5\.0, outside its `bounds`"):
        solve(jnp.array([-5.0, 1]))
    assert_array_equal(
        jax.vmap(solve)(jnp.array([[-5.0, 1], [0, 1]])).status, [Status.INVALID_BOUNDS, Status.CONVERGED]
    )


def test_a_vertex_needs_no_probe():
    found = jaxqn.minimize(
        lambda x: x[0] + 2 * x[1], jnp.array([1.0, 0]), bounds=(0, 5), equality=lambda x: x.sum() - 1
    )
    assert found.status == Status.CONVERGED and found.nfev == 1


def test_noise_in_a_constraint_does_not_keep_the_slopes_from_their_digits():
    """Its terms cancel, and its multiplier is in the hundreds. So the Lagrangian has only five digits."""
    random = np.random.default_rng(2)
    M, b = (0.01 * random.normal(size=(30, 4))).astype("float32"), (0.07 * random.normal(size=30)).astype("float32")

    def inequality(x):
        r = M @ (x**2 - 1)
        return 1e-4 - (jnp.sum((r + b) ** 2) - 2 * r @ b - b @ b)

    starts = random.uniform(0.5, 1, (200, 4)).astype("float32")
    found = jax.lax.map(lambda x0: jaxqn.minimize(lambda x: x @ x, x0, inequality=inequality), starts)
    balanced = found.inequality_multipliers[:, None] * jax.vmap(jax.grad(inequality))(found.x)
    assert found.success.all()
    assert_allclose(found.jac, balanced, atol=1e-4)
