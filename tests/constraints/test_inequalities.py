"""`inequality=`, alone and in any mix with `bounds` and `equality`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from tests.constraints import hard
from tests.objectives import assert_close, assert_identical

pytestmark = pytest.mark.float64

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
# Problem 71 of Hock and Schittkowski, and its solution.
HS71 = {"bounds": (1, 5), "equality": lambda x: x @ x - 40, "inequality": lambda x: {"volume": jnp.prod(x) - 25}}
START, SOLUTION = np.array([1.0, 5, 5, 1]), np.array([1, 4.74299963, 3.82114998, 1.37940829])


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def solve_hard(fun, constraints, x0, bounds, dtype):
    with jax.enable_x64(dtype == np.float64):
        x0 = np.array(x0, dtype)
        given = [(lambda x, k=k: constraints(x)[k]) if c is not None else None for k, c in enumerate(constraints(x0))]
        bounds = bounds and tuple(np.broadcast_to(side, x0.shape) for side in bounds)
        return jaxqn.minimize(fun, x0, bounds=bounds, equality=given[0], inequality=given[1])


@DTYPES
def test_all_three_kinds_and_their_multipliers(dtype):
    found = jaxqn.minimize(hs71, START.astype(dtype), **HS71)
    assert found.success and found.x.dtype == dtype and found.nfev < 25
    assert_allclose(found.x, SOLUTION, rtol=1e-4)
    assert_array_equal(found.active, [-1, 0, 0, 0])
    mu = found.inequality_multipliers["volume"]
    assert_allclose([found.multipliers, mu], [0.16146857, 0.55229366], rtol=1e-3)
    assert_allclose((found.jac + 2 * found.x * found.multipliers - mu * 25 / found.x)[1:], 0, atol=2e-3)


def test_ask_and_tell_stay_in_the_box_and_survive_saving():
    state = jaxqn.init(START + 1, bounds=(1, 5), equality_like=0.0, inequality_like={"volume": 0.0}, gtol=1e-8)
    while state.status == Status.RUNNING:
        x = jaxqn.ask(state)
        assert np.all((x >= 1) & (x <= 5))
        told = {"equality": (x @ x - 40, 2 * x[None]), "inequality": (x.prod() - 25, x.prod() / x[None])}
        state = jaxqn.tell(state, *jax.value_and_grad(hs71)(x), **told)
        assert_identical(jaxqn.import_state(jaxqn.export_state(state), START), state)
    assert state.status == Status.CONVERGED
    assert_close(state.x, SOLUTION, 1e-7)


def test_resume_needs_the_inequality_and_keeps_the_iterates():
    paused, both = jaxqn.minimize(hs71, START, **HS71, maxfun=3), {k: HS71[k] for k in ("equality", "inequality")}
    with pytest.raises(ValueError, match="pass `inequality` again"):
        jaxqn.resume(hs71, paused.state, equality=HS71["equality"], maxfun=99)
    resumed = jaxqn.resume(hs71, paused.state, **both, maxfun=99)
    assert_array_equal(resumed.x, jaxqn.minimize(hs71, START, **HS71, maxfun=99).x)


@DTYPES
@pytest.mark.parametrize("name", hard.INFEASIBLE)
def test_an_infeasible_problem_says_so(name, dtype):
    found = solve_hard(*hard.INFEASIBLE[name], dtype)
    assert found.status == Status.INFEASIBLE and not found.success and found.nfev <= 200


# Each minimum follows from the problem's geometry.
MINIMA = {
    "waechter_biegler": 1,
    "centre": (1 - 0.02**0.5) ** 2,
    "flat_centre": 1,
    "two_sided": 4,
    "complementary": 1,
    "complementary_corner": 0,
    "weak": 0,
    "fan": 0,
    "overdetermined": 2,
    "nan_outside": -np.log(2 + np.exp(-5)),
}


@DTYPES
@pytest.mark.parametrize("name", hard.DEGENERATE)
def test_a_degenerate_problem_is_solved(name, dtype):
    found = solve_hard(*hard.DEGENERATE[name], dtype)
    assert found.success and found.violation < 1e-5 and found.fun == pytest.approx(MINIMA[name], abs=1e-4)


@DTYPES
def test_a_step_along_a_curve_of_solutions_does_not_end_off_it(dtype):
    """CUTEst's BT8. Every point of an arc is a solution, so a Newton step may be long and gain nothing."""
    equality = lambda x: (x[0] + x[1] ** 2 - x[3] ** 2 - 1, x[:2] @ x[:2] - x[4] ** 2 - 1)
    solve = jax.jit(lambda x0: jaxqn.minimize(lambda x: x[:3] @ x[:3], x0, equality=equality))
    found = [solve(x0) for x0 in np.random.default_rng(0).uniform(0.1, 2, (40, 5)).astype(dtype)]
    violations = [each.violation for each in found if each.success]
    assert len(violations) >= 38 and max(violations) < 10 * np.finfo(dtype).eps ** (2 / 3)


@pytest.mark.parametrize(("dtype", "M"), [(np.float32, 1e5), (np.float64, 1e12)])
def test_a_steep_gradient_along_an_entry_on_its_bound_excuses_no_violation(dtype, M):
    """y ≤ Mz, where the bounds ask for y ≥ 1, and keep z at 0 or near it."""

    @jax.jit
    def solve(most):
        bounds, loss = (np.array([1, 0], dtype), jnp.array([9, most])), lambda x: (x[0] - 2) ** 2
        return jaxqn.minimize(loss, np.array([3, 0], dtype), bounds=bounds, inequality=lambda x: M * x[1] - x[0])

    assert solve(dtype(0)).status == Status.INFEASIBLE and not solve(dtype(0.5 / M)).success
    found = solve(dtype(1.5 / M))
    assert found.success and found.x[0] == pytest.approx(1.5, rel=1e-4)


def test_an_infeasible_solve_names_the_worst_and_returns_the_least_violation():
    def inequality(x):
        return {"easy": x[0] + 9, "sides": jnp.array([5 - x[1], 1 - x @ x])}

    found = jaxqn.minimize(lambda x: x[1], np.zeros(2), bounds=(np.array([2, -9.0]), None), inequality=inequality)
    assert found.status == Status.INFEASIBLE and "inequality['sides'][1] by 3" in found.message
    assert "easy" not in found.message and found.violation == pytest.approx(3, abs=1e-5)


@DTYPES
def test_a_fall_without_limit_off_the_constraints_does_not_draw_the_solve_away(dtype):
    found = jaxqn.minimize(lambda x: -jnp.sum(x**4), np.array([3, 2], dtype), equality=lambda x: x @ x - 1)
    assert found.success and found.fun == pytest.approx(-1, abs=1e-4)
    found = jaxqn.minimize(lambda x: -jnp.exp(x.sum()), np.array([2, 1], dtype), inequality=lambda x: 2 - x @ x)
    assert found.success and np.allclose(found.x, 1, atol=1e-3)


def test_a_fall_without_limit_along_the_constraints_is_unbounded():
    assert jaxqn.minimize(lambda x: -x[0], np.ones(2), inequality=lambda x: x[0] - x[1]).status == Status.UNBOUNDED


@DTYPES
def test_columns_in_raw_units(dtype):
    random = np.random.default_rng(0)
    X, y = random.normal(size=(200, 20)) * np.geomspace(0.01, 100, 20), random.normal(size=200)
    exact = np.linalg.solve(np.block([[X.T @ X, np.ones((20, 1))], [np.ones(20), 0]]), np.r_[X.T @ y, 1])[:20]
    loss = lambda x: jnp.sum((X.astype(dtype) @ x - y.astype(dtype)) ** 2)
    found = jaxqn.minimize(loss, np.zeros(20, dtype), equality=lambda x: x.sum() - 1)
    assert found.success and found.nfev <= 300 and np.linalg.norm(X @ (found.x - exact)) < 0.02


@DTYPES
def test_a_portfolio_is_rebalanced_from_its_last_answer(dtype):
    random = np.random.default_rng(0)
    loadings = 0.15 * random.normal(size=(20, 3))
    risk = 3 * (loadings @ loadings.T + np.diag(random.uniform(0.1, 0.4, 20) ** 2))
    returns = random.normal(0.06, 0.03, (100, 20))
    loss = lambda w, mean: 0.5 * w @ risk.astype(w.dtype) @ w - mean @ w

    def rebalanced(last, mean):
        found = jaxqn.minimize(loss, last, (mean,), bounds=(0, None), equality=lambda w, _: w.sum() - 1)
        return found.x, (found.x, found.success)

    _, (weights, success) = jax.lax.scan(rebalanced, np.full(20, 0.05, dtype), returns.astype(dtype))
    assert success.all() and 0.2 < np.mean(weights == 0) < 0.8
    peer = {"bounds": [(0, None)] * 20, "constraints": scipy.optimize.LinearConstraint(np.ones(20), 1, 1), "tol": 1e-14}
    for w, mean in zip(weights, returns, strict=True):
        slope = lambda w, mean: risk @ w - mean
        assert_close(w, scipy.optimize.minimize(loss, np.full(20, 0.05), (mean,), "SLSQP", slope, **peer).x, 2e-4)


def test_a_warm_start_saves_evaluations():
    def solve(x0, weight, **options):
        fun = lambda x: jnp.sum(np.geomspace(1, 100, 6) * (x - weight) ** 2)
        return jaxqn.minimize(fun, x0, inequality=lambda x: 1 - x @ x, gtol=1e-6, **options)

    first = solve(np.zeros(6), 2.0)
    cold, warm = solve(first.x, 2.02), solve(first.x, 2.02, hess_inv0=first.hess_inv)
    assert warm.success and warm.nfev < cold.nfev
    assert_close(warm.x, cold.x, 1e-6)


@pytest.mark.parametrize("devices", [1, 2], ids=["in turn", "together"])
def test_each_lane_has_its_own_end(devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)

    def one(radius, least):
        return jaxqn.minimize(jnp.sum, np.zeros(2), bounds=(least, None), inequality=lambda x: radius**2 - x @ x)

    found = jax.vmap(jax.vmap(one, (0, None)), (None, 0))(np.array([2**0.5, np.nan, 9]), np.array([-2.0, 3]))
    assert_array_equal(found.success, [[True, False, True], [False, False, True]])
    assert found.status[1, 0] == Status.INFEASIBLE and np.all(found.status[:, 1] == Status.NONFINITE_START)
    assert_close(found.x[found.success][:, 0], np.array([-1, -2, 3]), 1e-6)


@pytest.mark.parametrize("has_forward_mode", [True, False])
def test_more_constraints_than_variables(has_forward_mode):
    angles = np.linspace(0, 2 * np.pi, 40, endpoint=False)
    normals = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    backward = jax.custom_vjp(lambda x: 1 - normals @ x)
    backward.defvjp(lambda x: (1 - normals @ x, None), lambda _, w: (-w @ normals,))
    polygon = backward.fun if has_forward_mode else backward
    found = jaxqn.minimize(lambda x: jnp.sum((x - np.array([3, 0])) ** 2), np.zeros(2), inequality=polygon)
    assert found.success
    assert_close((found.x, found.inequality_multipliers), (np.array([1, 0]), 4 * np.eye(40)[0]), 1e-6)


@pytest.mark.parametrize("start", [0, 1e-17, 0.3])
def test_standard_errors_count_only_the_active_constraints(start):
    fun, inequality = lambda x: 0.5 * jnp.sum((x - 1) ** 2), lambda x: jnp.array([-x[0] - x[1], 5 - x[2]])
    found = jaxqn.covariance(
        fun, jaxqn.minimize(fun, np.full(3, float(start)), inequality=inequality), inequality=inequality
    )
    assert_close(found.matrix, np.array([[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 1]]), 1e-8)


@pytest.mark.parametrize(
    ("n", "options", "error", "words"),
    [
        (20_000, {"inequality": lambda x: x}, ValueError, r"limit of t\(t \+ n\) = 250,000,000"),
        (2, {"inequality": lambda x: x, "method": "bfgs"}, ValueError, "cannot take `inequality`"),
        (2, {"inequality": lambda x: 1j * x}, TypeError, "must return real numbers"),
        (2, {"inequality": lambda x: x[0] > 0}, TypeError, "`inequality`"),
        (2, {"inequality": np.ones(2)}, TypeError, "`inequality`"),
    ],
)
def test_misuse(n, options, error, words):
    with pytest.raises(error, match=words):
        jaxqn.minimize(jnp.sum, np.ones(n), **options)
