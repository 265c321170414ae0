"""The parts of Levenberg–Marquardt against dense NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxqn._least_squares.step import SVD, LinearModel, acceleration, secant_term, within_box
from jaxqn._problems.point import Fit

pytestmark = pytest.mark.float64

N = 4
FREE = np.ones(N, bool)


def linear(seed, m=9):
    random = np.random.default_rng(seed)
    J, r = random.normal(size=(m, N)) * np.geomspace(1, 1e-3, N), random.normal(size=m)
    return J, r, LinearModel.of(jnp.asarray(J.T), jnp.asarray(r))


@pytest.mark.parametrize("m", [2, 9])
def test_the_damped_step_solves_the_normal_equations_within_the_radius(m):
    for seed, radius in enumerate(np.geomspace(1e-3, 1e5, 9)):
        J, r, model = linear(seed, m)
        spectrum, undamped = SVD.of(model, FREE), -np.linalg.pinv(J) @ r
        damping = spectrum.damping(jnp.array(radius))
        q = spectrum.step(damping)
        assert_allclose(model.decrease(q), 0.5 * (r @ r - np.sum((r + J @ q) ** 2)), rtol=1e-8)
        if np.linalg.norm(undamped) <= 1.1 * radius:
            assert damping == 0 and np.allclose(q, undamped, rtol=1e-8)
        else:
            assert 0.999 * radius <= np.linalg.norm(q) <= 1.1 * radius
            assert_allclose((J.T @ J + damping * np.eye(N)) @ q, -J.T @ r, rtol=1e-7)


def test_the_second_model_adds_s_on_the_free_entries_if_the_sum_is_definite():
    J, r, model = linear(0)
    S, free = np.diag([1.0, -9, 2, 3]) + 0.1, np.array([True, False, True, True])
    q = SVD.of(model.plus(S, free), free).step(0)
    assert q[1] == 0 and np.allclose(q[free], -np.linalg.solve((J.T @ J + S)[np.ix_(free, free)], (J.T @ r)[free]))
    assert not np.isfinite(model.plus(S, FREE).c).all()


def test_a_step_in_a_box_beats_clipping_and_is_mostly_the_best():
    best = 0
    for seed in range(12):
        J, r, model = linear(seed)
        spectrum, lower, upper = SVD.of(model, FREE), np.full(N, -0.5), np.full(N, 30.0)
        q, _ = within_box(model, spectrum, jnp.array(0.0), spectrum.step(0), lower, upper)
        assert np.all((lower <= q) & (q <= upper))
        assert model.decrease(q) >= max(0, model.decrease(np.clip(spectrum.step(0), lower, upper)))
        best += np.allclose(q, scipy.optimize.lsq_linear(J, -r, (lower, upper), "bvls").x)
    assert best >= 7


def quadratic_residuals():
    """r = r₀ + Jx + ½xᵀTx, at 0 and at a step s."""
    (J, r, model), random = linear(1), np.random.default_rng(2)
    T, s = 0.01 * random.normal(size=(len(r), N, N)), 0.1 * random.normal(size=N)
    T += T.transpose(0, 2, 1)
    r /= np.abs(r).max()
    return T, s, model, Fit(r, J.T, None), Fit(r + J @ s + 0.5 * T @ s @ s, (J + T @ s).T, None)


def test_s_meets_its_secant_equation():
    T, s, _, old, new = quadratic_residuals()
    S, _ = secant_term(np.eye(N), s, np.ones(N), old, new)
    assert_allclose(S, S.T)
    assert_allclose(S @ s, new.r @ (T @ s), rtol=1e-9)


def test_along_the_last_step_the_bend_is_half_the_geodesic_acceleration():
    T, s, model, old, new = quadratic_residuals()
    found = acceleration(2 * s, s, new.Jt - old.Jt, old.Jt, SVD.of(model, FREE), jnp.array(0.5))
    assert_allclose(found, -0.5 * np.linalg.solve(old.Jt @ old.Jt.T + 0.5 * np.eye(N), old.Jt @ (4 * T @ s @ s)))
