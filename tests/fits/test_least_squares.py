"""`least_squares`, as users call it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from bench import problems
from jaxqn import Status
from tests.objectives import assert_close, assert_identical, full_jit

pytestmark = pytest.mark.float64

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])
T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)
X0, TIGHT = np.ones(3), {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(p, y=Y):
    return p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) + p[2] - jnp.asarray(y, p.dtype)


def with_scipy(residuals=decay, **options):
    jacobian = jax.jit(jax.jacfwd(residuals))
    return scipy.optimize.least_squares(lambda p: np.array(residuals(p)), X0, jacobian, **TIGHT, **options)


@pytest.mark.parametrize("name", problems.names("nist"))
def test_nist_to_six_digits_and_its_standard_errors_to_four(name):
    problem = problems.load("nist", name)
    found = jaxqn.least_squares(problem.residuals, problem.x0)
    assert found.success and found.rank == problem.x0.size
    assert_allclose(found.x, problem.certified, rtol=1e-6)
    if name.endswith("/1"):
        assert_allclose(jaxqn.covariance(problem.residuals, found).stderr, problems.nist_file(name[:-2])[0][3], 1e-4)


def test_the_result_of_pytrees():
    def residuals(p, y):
        r = decay(jnp.append(p["curve"], p["level"]), y)
        return {"early": r[:10].reshape(2, 5), "late": jax.lax.complex(r[10:20], r[20:])}, r[0]

    found = jaxqn.least_squares(residuals, {"curve": X0[:2], "level": 1}, Y, has_aux=True, trace=20)
    theirs = with_scipy()
    assert found.success and found.nfev < 10 and found.fun == pytest.approx(theirs.cost, rel=1e-12)
    assert_close((found.x, found.jac), ({"curve": theirs.x[:2], "level": theirs.x[2]}, {"curve": 0, "level": 0}), 1e-6)
    assert_close((found.residuals, found.aux), residuals(found.x, Y), 1e-14)
    assert found.trace.fun[found.nit] == found.fun
    assert_allclose(found.hess_inv.todense(), np.linalg.inv(theirs.jac.T @ theirs.jac), rtol=0.1)


@pytest.mark.parametrize(("of_x", "of_r"), [(1e-9, 1), (1e9, 1), (1, 1e-24), (1, 1e17)])
def test_no_unit_changes_the_fit_in_float32(of_x, of_r):
    units = np.float32([of_x, 1 / of_x, 1])
    found = jaxqn.least_squares(lambda p, c: c * decay(p / units), units, np.float32(of_r))
    assert found.success and found.nfev < 10
    assert_allclose(found.x / units, with_scipy().x, rtol=1e-3)


@DTYPES
def test_a_start_that_is_far_too_small(dtype):
    y = (1e9 * np.exp(-((T - 1.6) ** 2))).astype(dtype)
    found = jaxqn.least_squares(lambda p: peak(p, T.astype(dtype)) - y, np.ones(2, dtype))
    assert found.success
    assert_allclose(found.x, [1e9, 1.6], rtol=1e-4)


@DTYPES
def test_bounds_are_met_exactly_and_never_left(dtype):
    box, seen = (np.array([0, 0, 0.6]), np.array([2.5, 9, 9])), []

    def watched(p):
        jax.debug.callback(seen.append, jax.lax.stop_gradient(p))
        return decay(p)

    found = jaxqn.least_squares(watched, X0.astype(dtype), bounds=box)
    assert found.success and found.rank == 1 and np.all((box[0].astype(dtype) <= seen) & (seen <= box[1]))
    assert_array_equal(found.active, [1, 0, -1])
    assert found.x[0] == 2.5 and found.x[2] == dtype(0.6)
    assert_allclose(found.x, with_scipy(bounds=box).x, rtol=1e-3)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_each_loss_has_the_minimum_of_scipy_and_the_errors_of_huber(loss):
    y = Y + 2 * (np.arange(30) % 7 == 3)
    found = jaxqn.least_squares(decay, X0, (y,), loss=loss, f_scale=0.1)
    theirs = with_scipy(lambda p: decay(p, y), loss=loss, f_scale=0.1)
    assert found.success and found.fun == pytest.approx(theirs.cost, rel=1e-10) and found.nfev < 40
    assert_allclose(found.x, theirs.x, rtol=1e-5)
    if loss == "huber":
        r, J, psi = np.asarray(found.residuals), jax.jacfwd(decay)(found.x), lambda r: np.clip(r, -0.1, 0.1)
        h = 4 * np.quantile(np.abs(r), 33 / 60) / 30 ** (1 / 3)
        slopes = (psi(r + h) - psi(r - h)) / (2 * h)
        mean = (slopes.sum() - 3 * psi(h) / h) / 27
        variance = (1 + 0.1 * slopes.var() / mean**2) ** 2 * np.sum(psi(r) ** 2) / 27 / mean**2
        assert_allclose(jaxqn.covariance(decay, found, (y,)).matrix, variance * np.linalg.inv(J.T @ J), rtol=1e-7)


def peak(p, t):
    return p[0] * jnp.exp(-((t - p[1]) ** 2))


S = np.linspace(-4, 4, 41)
PAIR = np.exp(-((S - 1.5) ** 2)) + np.exp(-((S + 1.5) ** 2))
TWO_RATES = 2 * np.exp(-3 * T) + np.exp(-0.3 * T)
# The residuals, a start on a plane of symmetry, and an f below that of the saddle on this plane.
SYMMETRIC = {
    "equal rates": (lambda p: p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - TWO_RATES, [1, 1, 1, 1], 1e-8),
    "equal peaks": (lambda p: peak(p[:2], S) + peak(p[2:], S) - PAIR, [1, 0, 1, 0], 1e-8),
    "a product at zero": (lambda p: jnp.outer(p[:2], p[2:]) - np.outer([1, 2], [3, 4]), [0, 0, 0, 0], 1e-8),
    "between two peaks": (lambda p: peak(p, S) - PAIR, [1, 0], 3.2),
    "on the saddle": (lambda p: jnp.array([p[0] ** 2 - 1, 0.1 * p[0]]), [0], 0.01),
}


@DTYPES
@pytest.mark.parametrize("name", SYMMETRIC)
def test_a_symmetric_start_does_not_end_on_its_saddle(name, dtype):
    residuals, x0, most = SYMMETRIC[name]
    found = jaxqn.least_squares(lambda p: residuals(p).astype(dtype), np.array(x0, dtype))
    assert found.success and found.fun < most


@DTYPES
def test_redundant_and_unused_parameters(dtype):
    residuals = lambda p: decay(jnp.stack([p[0] * p[1], p[2], p[3]]))
    found = jaxqn.least_squares(residuals, np.ones(5, dtype))
    assert found.success and found.rank == 3 and found.x[4] == 1 and found.nfev < 20
    assert "rank 3 for 5 free entries" in found.message
    expected = np.sqrt(np.diag(scipy.optimize.curve_fit(lambda _, *p: decay(np.array(p), 0), T, Y, X0)[1]))
    assert_allclose(jaxqn.covariance(residuals, found).stderr, [np.inf, np.inf, *expected[1:], np.inf], rtol=1e-3)


def test_missing_data_is_named():
    found = jaxqn.least_squares(lambda p: {"y": decay(p, np.where(np.isin(np.arange(30), [3, 17]), np.nan, Y))}, X0)
    assert (found.status, found.nfev) == (Status.NONFINITE_START, 1)
    assert "2 of 30 residuals are not finite at x0: residuals['y'][3], residuals['y'][17]." in found.message


def test_a_domain_shortens_steps_and_a_wrong_jacobian_fails():
    found = jaxqn.least_squares(lambda p: jnp.log(p) + 9, np.array([5.0]))
    assert found.success and found.x[0] == pytest.approx(np.exp(-9))
    found = jaxqn.least_squares(lambda p: 2 * jax.lax.stop_gradient(decay(p)) - decay(p), X0)
    assert found.status == Status.NO_PROGRESS and found.fun <= 0.5 * jnp.sum(decay(X0) ** 2) * (1 + 1e-12)


def test_tolerances_and_limits():
    solve = lambda **options: jaxqn.least_squares(decay, X0, **options)
    loose, exact = solve(gtol=0.1), solve(gtol=0)
    assert loose.success and 1e-6 < np.abs(loose.jac).max() <= 0.1
    assert exact.success and exact.status == Status.PRECISION_LIMIT and np.abs(exact.jac).max() < 1e-11
    assert not solve(gtol=1e-30).success and solve(ftol=0.1).status == Status.SMALL_DECREASE
    assert solve(maxiter=2).nit == 2 and solve(maxfun=2).status == Status.MAXFUN


@pytest.mark.parametrize("method", ["lm", "lbfgs"])
def test_a_saved_fit_goes_on_as_an_unbroken_one(method):
    options = {"method": method, "loss": "huber", "f_scale": 0.05, "bounds": (0, 2.9)}
    paused = jaxqn.least_squares(decay, X0, maxfun=3, **options)
    state = jaxqn.import_state(jaxqn.export_state(paused.state), X0)
    assert_identical(state, paused.state)
    assert_array_equal(jaxqn.resume(decay, state, maxfun=99).x, jaxqn.least_squares(decay, X0, maxfun=99, **options).x)


@pytest.mark.parametrize("devices", [1, 2], ids=["in turn", "together"])
def test_a_batch_with_a_bad_lane(devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    found = jax.vmap(lambda y: jaxqn.least_squares(decay, X0, (y,), bounds=(0, 9)))(np.stack([Y, np.nan * Y, 2 * Y]))
    assert_array_equal(found.status, [Status.CONVERGED, Status.NONFINITE_START, Status.CONVERGED])
    assert_allclose(found.x[::2], with_scipy().x * np.array([[1, 1, 1], [2, 1, 2]]), rtol=1e-6)
    assert found.residuals.shape == (3, 30) and found.rank[0] == 3


def test_one_nan_among_many_residuals_is_seen_when_compiled():
    y = np.where(np.arange(250) == 100, np.nan, 1)
    found = full_jit(lambda y: jaxqn.least_squares(lambda p: p - y, np.zeros(1)))(y)
    assert (found.status, found.nfev) == (Status.NONFINITE_START, 1)


def test_derivatives_use_the_true_hessian():
    @jax.jit
    def solve(theta):
        y = Y + theta[0] * np.sin(3 * T)  # large residuals, at which JᵀJ is not the Hessian
        found = jaxqn.least_squares(decay, X0, (y,), loss="soft_l1", f_scale=theta[1], bounds=(theta[2], 9), gtol=0)
        return jnp.hstack([found.x, found.fun, found.residuals[:2]])

    theta = np.array([0.6, 0.5, 0.7])
    central = np.transpose([(solve(theta + step) - solve(theta - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    assert solve(theta)[2] == 0.7
    assert_allclose(jax.jacrev(solve)(theta), central, atol=1e-6)


def test_models_that_have_only_one_mode():
    looped = lambda p: jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, decay(p)), (0, 0 * Y))[1]
    backward = jax.custom_vjp(lambda p: decay(p))
    backward.defvjp(lambda p: (decay(p), p), lambda p, w: jax.vjp(decay, p)[1](w))
    for residuals in (looped, backward):
        assert_allclose(jaxqn.least_squares(residuals, X0).x, with_scipy().x, rtol=1e-6)


def test_many_variables_go_to_the_method_of_minimize():
    target = np.linspace(1, 2, 2000)
    residuals = lambda x: jnp.stack([x**2 - target**2, 0.5 * (x - target)])
    found = jaxqn.least_squares(residuals, np.ones(2000), bounds=(0, 1.9))
    assert found.success and found.rank is None and "No Jacobian was formed" in found.message
    assert_close((found.x, found.residuals), (np.minimum(target, 1.9), residuals(found.x)), 1e-3)


def test_the_covariance_of_a_fit_without_a_jacobian():
    errors = [jaxqn.covariance(decay, jaxqn.least_squares(decay, X0, method=m)).stderr for m in ("lm", "bfgs")]
    assert_allclose(*errors, rtol=1e-4)


def test_a_jacobian_past_the_limit_is_refused_or_left_out():
    solve = lambda **options: jaxqn.least_squares(lambda p: jnp.tile(p, 10**5), np.ones(100), **options)
    assert jax.eval_shape(solve).rank is None
    with pytest.raises(ValueError, match="limit of 250,000,000 entries"):
        solve(method="lm")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"loss": "l2"}, "`loss` must be one of"),
        ({"f_scale": 0}, "`f_scale`"),
        ({"method": "newton"}, "Choose one of .*'lm'"),
    ],
)
def test_misuse(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.least_squares(decay, X0, **options)


def test_the_plot_of_a_fit_has_the_band_of_a_regression():
    import matplotlib.figure

    line = lambda p, t: p["a"] + p["b"] * t
    found = jaxqn.least_squares(lambda p: line(p, T) - Y, {"a": 0.0, "b": 0.0})
    axes = jaxqn.plot(found, matplotlib.figure.Figure().subplots(2), model=line, data=(T, Y))
    band = axes[0].collections[0].get_paths()[0].vertices
    error = np.sqrt(2 * found.fun / 28 * (1 / 30 + T.mean() ** 2 / np.sum((T - T.mean()) ** 2)))
    assert np.ptp(band[band[:, 0] == 0, 1]) == pytest.approx(2 * 1.96 * error)
    assert_close(axes[1].lines[1].get_ydata(), -found.residuals, 1e-12)
    with pytest.raises(TypeError, match="both `model` and `data`"):
        jaxqn.plot(found, model=line)
