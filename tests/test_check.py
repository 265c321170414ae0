"""The check of success, and each row of the default rule."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.sparse.linalg import cg
from scipy.optimize import least_squares

import jaxqn
from bench import problems
from jaxqn import Status
from tests import designs, likelihoods

pytestmark = pytest.mark.float64

DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])
# On either side of the size up to which every direction is measured.
SIZES = pytest.mark.parametrize("n", [6, 120])


def rotated(curvatures, seed=0):
    Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(curvatures),) * 2))[0]
    return Q * curvatures @ Q.T


def quadratic(x, H, centre, offset):
    return 0.5 * (x - centre) @ H @ (x - centre) + offset


def test_no_success_if_every_probe_overflows():
    x0 = np.ones(200, "float32")
    solve = jax.jit(
        lambda x0: jaxqn.minimize(lambda x: (1.0, jnp.where(x == x0, 1e-3, jnp.inf)), x0, value_and_grad=True)
    )
    assert solve(x0).status == Status.NO_PROGRESS


def test_the_basis_and_the_gain_are_those_of_the_dense_hessian():
    H, centre = rotated(np.geomspace(1e-4, 1, 6)), np.arange(1.0, 7)
    x0 = centre + 1e-7 * np.cos(centre)
    result = jaxqn.minimize(quadratic, x0, (H, centre, 1.0))
    np.testing.assert_allclose(result.hess_inv.todense() @ H, np.eye(6), atol=1e-6)
    np.testing.assert_allclose(result.hess_inv.diagonal(), np.linalg.inv(H).diagonal(), rtol=1e-6)
    gain = float(0.5 * result.jac @ np.linalg.solve(H, result.jac))
    assert float(result.message.split("fall by ")[1].split()[0]) == pytest.approx(gain, rel=0.1)


@SIZES
@pytest.mark.parametrize(
    ("scale", "distance", "offset"),
    [(1e-8, 0, 1.0), (1e-3, 1e6, 1.0), (1e6, 0, 1e12)],
    ids=["the step is small", "the gain is small", "the gradient is small"],
)
def test_each_tolerance_decides_where_the_others_are_met(n, scale, distance, offset):
    H, centre = scale * rotated(np.geomspace(0.01, 1, n)), distance + np.cos(np.arange(n))
    result = jaxqn.minimize(quadratic, centre + (1e-3 if distance else 0.01), (H, centre, offset), method="lbfgs")
    error = result.x - centre
    assert result.status == Status.CONVERGED and np.abs(result.jac).max() <= 1e-5
    assert np.abs(error).max() <= 1e-3 * np.abs(centre).max() and 0.5 * error @ H @ error <= 3e-10 * offset


def test_a_small_minimum_gets_its_ten_digits():
    result = jaxqn.minimize(lambda x: 1e-9 + jnp.sum((x - 1) ** 4), np.array([5.0, -3.0]))
    assert result.success and result.fun - 1e-9 < 1e-18


def test_gtol_0_measures_on_the_way_too():
    known = likelihoods.load("star98")
    result = jaxqn.minimize(likelihoods.loss, np.zeros(len(known.x)), known.args("float64"), gtol=0)
    assert result.success and result.nfev < 300


def test_a_minimum_that_x_never_reaches_ends_when_the_gain_has_vanished():
    result = jaxqn.minimize(lambda x: jnp.exp(-x), 0.0)
    assert result.status == Status.CONVERGED and 1e-25 < result.fun < 1e-21


@pytest.mark.parametrize(
    ("n", "method", "soft"), [(50, "auto", 1e-6), (50, "lbfgs", 1e-6), (120, "auto", 1e-6), (300, "auto", 1e-7)]
)
def test_a_constant_in_f_hides_no_soft_direction(n, method, soft):
    H, centre = rotated(np.r_[soft, soft, np.linspace(0.1, 1, n - 2)]), np.cos(np.arange(n))
    result = jaxqn.minimize(quadratic, np.zeros(n), (H, centre, 1.0), method=method)
    assert result.success and np.abs(result.x - centre).max() <= 5e-3


@SIZES
@DTYPES
def test_a_saddle_is_left(n, dtype):
    def wells(x):
        return jnp.sum(x[:-1] ** 2) + (x[-1] ** 2 - 1) ** 2

    for first in (0, 1):
        result = jaxqn.minimize(wells, np.r_[first, np.zeros(n - 1)].astype(dtype))
        assert result.success and result.fun < 1e-6, result


def test_a_positive_gtol_stays_the_test_of_scipy():
    def wells(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    stopped, exact = (jaxqn.minimize(wells, np.zeros(2), gtol=gtol) for gtol in (1e-5, 0.0))
    assert (stopped.status, stopped.nfev, stopped.fun) == (Status.CONVERGED, 1, 1)
    assert exact.success and exact.fun < 1e-20


@SIZES
@pytest.mark.parametrize("kind", ["bounds", "equality"])
def test_a_saddle_on_the_constraints_is_left_without_leaving_the_box(n, kind):
    if kind == "equality":  # from the greatest eigenvector to the least
        weights = np.linspace(2, 1, n)
        result = jaxqn.minimize(lambda x: weights @ x**2, np.eye(n)[0], equality=lambda x: x @ x - 1)
    else:
        fun = lambda x: jnp.where(x.min() < 0, jnp.nan, 1 + x[0] + jnp.sum(x[1:-1] ** 2) + (x[-1] ** 2 - 1) ** 2)
        result = jaxqn.minimize(fun, np.zeros(n), bounds=(0, None))
    assert result.success and result.fun == pytest.approx(1, abs=1e-6), result


@pytest.mark.parametrize("kind", ["bounds", "equality"], ids=lambda kind: f"{kind}-float32")
def test_raw_columns_under_constraints(kind):
    last = {"bounds": (np.array([-np.inf] * 4 + [5]), None)} if kind == "bounds" else {"equality": lambda b: b[4] - 5}
    solve = lambda fit: jaxqn.minimize(lambda b: fit.loss(b, "linear"), np.zeros(5, "float32"), **last)
    fits = [designs.draw(np.random.default_rng(seed), "coordinates", "linear") for seed in range(60)]
    results = jax.lax.map(solve, jax.tree.map(lambda *parts: np.stack(parts), *fits))
    assert results.success.all()
    np.testing.assert_allclose(results.x[:, 4], 5, rtol=1e-6)
    for fit, x in zip(fits, np.asarray(results.x), strict=True):
        assert fit._replace(X=fit.X[:, :4], y=fit.y - 5 * fit.X[:, 4]).excess(x[:4], "linear") < 0.05


@DTYPES
def test_a_flat_direction_is_named_and_not_followed(dtype):
    fit = designs.draw(np.random.default_rng(0), "survey", "logistic", 8, dtype, redundant=True)
    result = jaxqn.minimize(lambda b: fit.loss(b, "logistic"), np.zeros(8, dtype))
    assert result.success and fit.excess(result.x, "logistic") < 0.05 and np.abs(result.x[-2:]).max() < 1e3
    assert "flat in 1 direction" in result.message


def predators(rates, rtol):
    def change(t, y, p):
        return jnp.stack([p[0] - p[1] * y[1], p[3] * y[0] - p[2]]) * y

    options = {"saveat": diffrax.SaveAt(ts=np.linspace(0, 10, 30)), "throw": False, "max_steps": 256}
    options["stepsize_controller"] = diffrax.PIDController(rtol, rtol / 10)
    return diffrax.diffeqsolve(diffrax.ODETerm(change), diffrax.Tsit5(), 0, 10, 0.1, np.ones(2), rates, **options).ys


def inner_solve(p, tol):
    B, A = np.cos(np.arange(240.0) ** 2).reshape(60, 4), rotated(np.geomspace(0.05, 4, 60))
    return cg(lambda v: A @ v + 0.1 * jnp.exp(B @ p / 3) * v, np.sin(np.arange(60.0)), tol=tol)[0]


@pytest.mark.parametrize(("model", "tol"), [(predators, 1e-5), (inner_solve, 1e-3)])
def test_the_noise_of_an_inner_solver_is_measured(model, tol):
    random, truth = np.random.default_rng(0), np.array([1.5, 1, 3, 1])
    data = model(truth, 1e-7)
    data += 0.01 * np.abs(data).max() * random.normal(size=data.shape)
    solve = jax.jit(lambda x0, tol: jaxqn.minimize(lambda p: jnp.sum((model(p, tol) - data) ** 2), x0))
    exact = solve(truth, tol * 1e-3).x
    results = [solve(truth * (1 + 0.05 * random.normal(size=4)), tol) for _ in range(12)]
    assert all(result.success and np.abs(result.x - exact).max() < 30 * tol for result in results)
    assert np.median([result.nfev for result in results]) <= 100
    # A solve that stays on one smooth piece of f need not meet the noise.
    named = ["noise of about" in result.message for result in results]
    assert sum(named) >= 6 and all(n or r.status == Status.CONVERGED for n, r in zip(named, results, strict=True))


@pytest.mark.parametrize(("n", "seed"), [(20, 0), *((200, seed) for seed in range(4))])
def test_products_in_reduced_precision_are_named(n, seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(1000, n)).astype("float32")
    y = (X @ random.normal(size=n) + random.normal(size=1000)).astype("float32")

    def ridge(w, unit):
        def rounded(a):
            mantissa, exponent = jnp.frexp(jax.lax.stop_gradient(a))
            return a + jnp.ldexp(jnp.round(mantissa / unit) * unit - mantissa, exponent)

        return 0.5 * jnp.sum((rounded(X) @ rounded(w) - y) ** 2) + 0.5 * w @ w

    for unit in np.float32([2**-11, 2**-8]):  # TF32 and bfloat16
        result = jaxqn.minimize(ridge, np.zeros(n, "float32"), (unit,))
        assert result.success and "jax.default_matmul_precision" in result.message, result
        np.testing.assert_allclose(result.x, np.linalg.solve(X.T @ X + np.eye(n), X.T @ y), atol=5 * unit)


@pytest.mark.parametrize(("method", "dtype"), [("auto", "float32"), ("auto", "float64"), ("lbfgs", "float64")])
def test_a_lasso_fails_soon_and_says_why(method, dtype):
    random = np.random.default_rng(0)
    X = random.normal(size=(100, 50)).astype(dtype)
    y = X[:, :5].sum(axis=1) + random.normal(size=100).astype(dtype)
    lasso = lambda b: 0.5 * jnp.mean((X @ b - y) ** 2) + 0.1 * jnp.sum(jnp.abs(b))
    result = jaxqn.minimize(lasso, np.zeros(50, dtype), method=method)
    assert result.status == Status.NO_PROGRESS and result.nfev <= 2000 and "not smooth" in result.message, result


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gradient_that_lacks_a_term_is_no_success(dtype):
    def solve(data):
        X, y = data
        fun = lambda w: 0.5 * jnp.mean((X @ w - y) ** 2) + jax.lax.stop_gradient(0.3 * jnp.sum(w))
        return jaxqn.minimize(fun, np.zeros(8, dtype), maxfun=1000).success

    random = np.random.default_rng(0)
    X, y = random.normal(size=(20, 24, 8)), random.normal(size=(20, 24))
    assert not jax.lax.map(solve, (X.astype(dtype), y.astype(dtype))).any()


def test_half_the_gradient_does_not_mislead_the_default_method():
    w = np.linspace(1, 10, 5)
    fun = lambda x: (jnp.sum(w * (x - 1) ** 2), w * (x - 1))
    result = jaxqn.minimize(fun, np.zeros(5), value_and_grad=True, gtol=1e-5)
    assert result.success and result.nfev <= 25


@pytest.mark.parametrize("method", ["auto", "ssbroyden"])
def test_a_warm_start_holds_what_was_measured(method):
    first, second = (designs.draw(np.random.default_rng(0), "survey", "logistic", 7) for _ in range(2))
    second.y[:5] = 1 - second.y[:5]
    loss = lambda b, fit: fit.loss(b, "logistic")
    old = jaxqn.minimize(loss, np.zeros(7, "float32"), (first,), method=method)
    new = jaxqn.minimize(loss, old.x, (second,), method=method, hess_inv0=old.hess_inv)
    assert old.status == Status.PRECISION_LIMIT and second.excess(old.x, "logistic") > 0.05
    assert new.success and new.nfev <= 20 and second.excess(new.x, "logistic") < 1e-3, new


@SIZES
def test_a_solve_is_resumed_from_a_file_at_any_pass(n):
    fit = designs.draw(np.random.default_rng(0), "timestamp", "linear", n)
    loss, x0 = lambda b: fit.loss(b, "linear"), np.zeros(n, "float32")
    start = jaxqn.init(x0)
    whole = jaxqn.resume(loss, start, maxfun=5000)
    for maxfun in np.linspace(5, whole.nfev - 1, 12).astype(int):
        saved = jaxqn.export_state(jaxqn.resume(loss, start, maxfun=maxfun).state)
        resumed = jaxqn.resume(loss, jaxqn.import_state(saved, like=x0), maxfun=5000)
        assert resumed.nfev == whole.nfev and (resumed.x == whole.x).all()


def test_with_many_variables_a_short_newton_step_that_gains_little_is_the_last():
    H, centre = rotated(np.geomspace(1e-3, 1, 120)), np.cos(np.arange(120))

    result, exact = (jaxqn.minimize(quadratic, 0 * centre, (H, centre, 0.1), method="lbfgs", gtol=g) for g in (None, 0))
    assert result.status == Status.CONVERGED and result.nfev < 0.7 * exact.nfev
    assert np.abs(result.x - centre).max() <= 3e-2 and result.fun - 0.1 <= 1e-7


@pytest.mark.parametrize(
    ("n", "method"), [(3, "auto"), (3, "lbfgs"), (200, "auto")], ids=lambda part: f"{part}-float32"
)
def test_a_fit_beyond_the_precision_is_right_or_says_what_to_do(n, method):
    for seed in range(6):
        random = np.random.default_rng(seed)
        year, more = random.integers(2010, 2024, 600), random.normal(size=(600, n - 3))
        X, y = np.c_[year**0, year, year**2, more], 0.05 * (year - 2015) ** 2 + random.normal(size=600)
        fit = designs.Fit(*(np.asarray(part, "float32") for part in (X, y, 1, 0)))
        result = jaxqn.minimize(lambda b, fit: fit.loss(b, "linear"), np.zeros(n, "float32"), (fit,), method=method)
        if result.success:
            assert fit.excess(result.x, "linear") < 0.05, result
        else:
            assert (
                result.status == Status.ILL_CONDITIONED and "Centre" in result.message and "float64" in result.message
            )


@SIZES
@DTYPES
def test_no_success_where_f_is_flat_to_second_order(n, dtype):
    assert not jaxqn.minimize(lambda x: jnp.sum(x**3), np.zeros(n, dtype)).success
    result = jaxqn.minimize(lambda x: jnp.sum(x**6 - x**4), np.zeros(n, dtype))
    assert not result.success or result.fun == pytest.approx(-4 / 27 * n, rel=1e-4)


@DTYPES
def test_no_success_beyond_a_well(dtype):
    well = lambda x: 1 - jnp.exp(-jnp.sum((x - 4) ** 2))
    result = jaxqn.minimize(well, np.zeros(2, dtype))
    assert np.allclose(result.x, 4, atol=1e-2) if result.success else "plateau" in result.message, result


@DTYPES
def test_a_weak_saddle_among_many_variables_is_left(dtype):
    def fun(x, Q):
        z = Q @ x
        return 1 + np.linspace(1, 100, 199, dtype=dtype) @ (z[1:] - 1) ** 2 + 0.01 * (z[0] ** 2 / 100 - 1) ** 2

    for seed in range(3):
        Q = np.linalg.qr(np.random.default_rng(seed).normal(size=(200, 200)))[0].astype(dtype)
        result = jaxqn.minimize(fun, np.zeros(200, dtype), (Q,))
        assert result.success and result.fun < 1.0001, result


def test_a_sum_of_squares_is_never_unbounded():
    problem = problems.nist("MGH17", 1)
    for x0 in (problem.x0, np.array([52.0, 150, -100, 1, 2])):
        result = jaxqn.minimize(problem.fun, x0)
        assert result.status != Status.UNBOUNDED and (not result.success or result.fun < 5.5e-5), result


def test_variables_that_f_ignores_do_not_slow_it():
    problem = problems.nist("Misra1a", 1)
    result = jaxqn.minimize(lambda x: problem.fun(x[:2]), np.r_[problem.x0, 0, 0, 0])
    assert result.success and result.fun == pytest.approx(0.12455138894) and result.nfev < 150


def test_kinks_are_never_taken_for_noise():
    lasso = lambda b, X, y: 0.5 * jnp.mean((X @ b - y) ** 2) + 0.1 * jnp.sum(jnp.abs(b))
    data = np.random.default_rng(0).normal(size=(30, 100, 51)).astype("float32")
    X, y = data[..., :50], data[..., :5].sum(axis=2) + data[..., 50]
    assert not jax.lax.map(lambda args: jaxqn.minimize(lasso, np.zeros(50, "float32"), args).success, (X, y)).any()


@pytest.mark.parametrize(("dtype", "rates"), [("float64", (0.6, 4.5)), ("float32", (0.3, 1.0))])
def test_a_tiny_amplitude_beside_its_rate(dtype, rates):
    """Over t = 20 to 30, a in a·exp(bt) is as small as 10⁻⁵⁷."""
    random, t = np.random.default_rng(0), np.linspace(20, 30, 40)
    b = random.uniform(*rates, 60)
    y = 10 * np.exp(np.outer(b, t - 30)) + 0.05 * random.normal(size=(len(b), len(t)))
    b0 = b * random.uniform(0.7, 1.3, len(b))
    starts = np.column_stack([10 * np.exp(-30 * b0) * random.uniform(0.3, 3, len(b)), b0])
    misfit = lambda x, y: jnp.sum((x[0] * jnp.exp(x[1] * t.astype(dtype)) - y) ** 2)
    fits = jax.jit(jax.vmap(lambda x0, y: jaxqn.minimize(misfit, x0, y)))(starts.astype(dtype), y.astype(dtype))
    centred = lambda p, y: p[0] * np.exp(p[1] * (t - 30)) - y
    least = [2 * least_squares(centred, [10, rate], args=(row,)).cost for rate, row in zip(b, y, strict=True)]
    assert np.all(fits.success)
    np.testing.assert_allclose(fits.fun, least, rtol=1e-3)
