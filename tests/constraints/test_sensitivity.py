"""Derivatives with the active set frozen. Where it would change, they are NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn

pytestmark = pytest.mark.float64


def test_all_three_kinds_against_central_differences():
    @jax.jit
    def solve(p):
        found = jaxqn.minimize(
            lambda x: p[0] * x[0] * x[3] * x[:3].sum() + x[2],
            np.array([1.0, 5, 5, 1]),
            bounds=(p[1], 5),
            equality=lambda x: x @ x - p[2],
            inequality=lambda x: jnp.array([jnp.prod(x) - p[3], x.sum() - p[1]]),
            gtol=0,
        )
        return jnp.hstack([found.x, found.fun, found.multipliers, found.inequality_multipliers])

    p = np.array([1.0, 1, 40, 25])
    central = np.transpose([(solve(p + step) - solve(p - step)) / 2e-4 for step in 1e-4 * np.eye(4)])
    assert_allclose(jax.jacrev(solve)(p), central, atol=1e-5)


def test_a_constraint_that_is_about_to_change_gives_nan():
    def solve(p):
        """The nearest point to p with x₀ + x₁ ≤ 2 and x₂ ≥ 0."""
        bounds = np.array([-np.inf, -np.inf, 0]), None
        return jaxqn.minimize(lambda x: jnp.sum((x - p) ** 2), np.ones(3), bounds=bounds, inequality=slack).x

    slack = lambda x: 2 - x[0] - x[1]
    inside, outside, on_plane, on_bound = jax.vmap(jax.jacfwd(solve))(
        np.array([[0.0, 0, 1], [3, 3, -1], [1.5, 0.5, 1], [3, 3, 0]])
    )
    assert_allclose([inside, outside], [np.eye(3), [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]]], atol=1e-8)
    assert np.isnan(on_plane).any() and np.isnan(on_bound).any()


def test_a_vertex_with_a_constraint_to_spare_has_a_derivative_only_if_it_stays_one():
    def solve(t, together):
        inequality = lambda x: jnp.array([x[0] - t, x[1] - t, x[0] + x[1] - 2 * t * together])
        return jaxqn.minimize(lambda x: x[0] + 2 * x[1], np.ones(2), inequality=inequality).x

    moving, parting = jax.vmap(jax.jacfwd(solve), (None, 0))(0.0, np.array([1.0, 0.0]))
    assert_allclose(moving, 1, rtol=1e-8)
    assert np.isnan(parting).all()


def test_a_hessian_whose_rows_sum_to_zero():
    """The entropy of weights eˣ that sum to 1 does not curve along (1, …, 1), which the constraint rules out."""
    fun = lambda x, c: jnp.exp(x) @ (c + x - jax.nn.logsumexp(x))
    solve = lambda c: jaxqn.minimize(fun, -np.ones(3), (c,), equality=lambda x, _: jnp.exp(x).sum() - 1, gtol=0).x
    c = np.array([0.0, 1, 2])
    assert_allclose(jax.jacfwd(solve)(c), jax.jacfwd(lambda c: jax.nn.log_softmax(-c))(c), atol=1e-6)


def test_an_objective_that_is_its_own_constraint_has_no_derivative():
    """Every point of the level set is a solution, and the Lagrangian's Hessian is only rounding."""

    def solve(tilt):
        level = lambda x: jnp.sum(jnp.exp(x / 3) * x[::-1] ** 1.7)
        fun = lambda x: 0.7 * level(x) + tilt * x[0]
        found = jaxqn.minimize(fun, np.array([2.0, 1.1, 1.5]), inequality=lambda x: level(x) - 9, bounds=(0.1, 9))
        return found.x, found.success

    slope, success = jax.jit(jax.jacfwd(solve, has_aux=True))(0.0)
    assert success and np.isnan(slope).all()
