"""Fits that say what happened, and errors that cover."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn
from bench import problems
from jaxqn import Status

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
# Each with its true parameters for a height of 1 and a span of 1, and the power of the span in their units.
CURVES = (
    (lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2], [1, 3, 0.5], [0, -1, 0]),
    (lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])), [1, 12, 0.4], [0, -1, 1]),
    (lambda p, t: p[0] * t ** p[1] + p[2], [1, -0.5, 0.5], [0.5, 0, 0]),
    (lambda p, t: p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2), [1, 0.4, 0.2], [0, 1, 1]),
)


@DTYPES
def test_the_usual_curves_from_ones_are_fitted_or_fail(dtype):
    def solve(case):
        kind, truth, t, noise = case
        model = lambda p: jax.lax.switch(kind, [curve for curve, *_ in CURVES], p, t)
        y = model(truth) + 0.02 * model(truth).std() * noise
        found = jaxqn.least_squares(lambda p: model(p) - y, jnp.ones(3, dtype), maxfun=500)
        return found.success, found.fun / (0.5 * jnp.sum((model(truth) - y) ** 2))

    random, kinds = np.random.default_rng(0), np.arange(160) % 4
    heights, spans = 10 ** random.uniform(-2, 3, (160, 1)), 10 ** random.uniform(-0.5, 2, (160, 1))
    spans[kinds == 3] **= 0.4  # far from the start, a peak has true local minima in the noise
    truths, powers = (np.array([curve[i] for curve in CURVES])[kinds] for i in (1, 2))
    truths = truths * spans**powers * heights ** np.where(kinds[:, None] % 2, [1, 0, 0], [1, 0, 1])
    data = truths, spans * np.linspace(0.02, 1, 37), random.normal(size=(160, 37))
    success, excess = jax.lax.map(solve, (kinds, *(each.astype(dtype) for each in data)))
    assert success.mean() > 0.6 and excess[success].max() <= 1.001


def test_a_peak_that_touches_only_the_first_data_is_no_success():
    """Unless it fits some of their noise, at a true minimum."""

    def solve(case):
        span, noise = case
        model = lambda p: p[0] * jnp.exp(-0.5 * ((span * np.linspace(0.02, 1, 37) - p[1]) / p[2]) ** 2)
        y = model([10, 0.4 * span, 0.12 * span]) + 0.06 * noise
        found = jaxqn.least_squares(lambda p: model(p) - y, jnp.ones(3), maxfun=500)
        hessian = jax.hessian(lambda p: jnp.sum((model(p) - y) ** 2))(found.x)
        return found.success & ((found.rank < 3) | ~jnp.isfinite(jnp.linalg.cholesky(hessian)).all())

    assert not jax.lax.map(solve, (np.linspace(50, 500, 3000), np.random.default_rng(0).normal(size=(3000, 37)))).any()


@pytest.mark.parametrize("model", [lambda p, t: p[0] + p[1] + 0 * t, lambda p, t: p[0] * jnp.exp(p[1] * t)])
def test_data_with_next_to_no_signal_are_fitted(model):
    t, noise = np.linspace(-1, 1, 20, dtype="float32"), np.resize(np.float32([1, -1, -1, 1]), 20)
    found = jaxqn.least_squares(lambda p: model(p, t) - 0.1 - noise, jnp.array([0.2, 0.1]))
    assert found.success and np.allclose(model(found.x, t), 0.1, atol=2e-3)


def test_a_square_whose_best_value_is_negative_ends_at_0():
    t, rng = np.linspace(0, 1, 20, dtype="float32"), np.random.default_rng(0)
    fit = lambda case: jaxqn.least_squares(lambda p: p[0] * t + p[1] ** 2 - t + 0.3 - case[1], case[0])
    found = jax.lax.map(fit, (rng.uniform(0.3, 3, (300, 2)), 0.01 * rng.normal(size=(300, 20))))
    assert found.success.mean() > 0.98 and np.abs(found.x[:, 1]).max() < 0.01


@DTYPES
def test_a_parameter_that_evaporates_is_named(dtype):
    """After question 61452274 of Stack Overflow."""
    t = np.arange(36, 73, dtype=dtype)
    residuals = lambda p: p["a"] * jnp.exp(-p["k"] * t) + p["c"] - (1.9 * np.exp(0.1 * t) - 170)
    found = jaxqn.least_squares(residuals, dict.fromkeys("akc", np.ones((), dtype)))
    assert found.status == Status.NO_PROGRESS and "x['k'] lost all effect" in found.message


def test_parameters_that_run_apart_are_named():
    t = np.linspace(0, 1, 30, dtype="float32")
    found = jaxqn.least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) + p[2] + np.exp(t), jnp.array([1.0, 1, -3]))
    assert not found.success and "x[0], x[2] have run apart" in found.message and "noise" not in found.message


def test_parameters_that_run_apart_make_no_rounding_that_excuses_them():
    """From ones, a·tᵇ + c takes the way of b → 0 from above, while the answer has b < 0."""

    def solve(case):
        t, b, noise = case
        y = t**b + 0.3 + 0.01 * jnp.std(t**b) * noise
        found = jaxqn.least_squares(lambda p: p[0] * t ** p[1] + p[2] - y, jnp.ones(3), maxfun=500)
        return found.success, found.fun / (0.5 * jnp.sum((t**b + 0.3 - y) ** 2))

    random = np.random.default_rng(0)
    t = 10 ** random.uniform(0, 2, (200, 1)) * np.linspace(0.5, 1, 37)
    success, excess = jax.lax.map(solve, (t, random.uniform(-0.5, -0.1, 200), random.normal(size=(200, 37))))
    assert np.all(excess[success] <= 1.03)


@DTYPES
def test_a_minimum_at_which_only_the_slope_vanishes_is_one(dtype):
    t = np.linspace(0, 1, 20, dtype=dtype)
    found = jaxqn.least_squares(lambda p: p[0] * t + p[1] ** 2 - (t - 0.3), np.ones(2, dtype))
    assert found.success and abs(found.x[1]) < 1e-3


def test_rounding_that_the_model_amplifies():
    T = jnp.linspace(1050, 1400, 15)
    model = lambda p: jnp.exp(-0.002 * p[0] * T ** p[1] * jnp.exp(-p[2] / (8.314 * T)))
    start, truth, *bounds = jnp.array([[5e13, 1, 2.95e5], [1e13, 0.7, 3e5], [1e12, 0.5, 2.7e5], [1e14, 10, 3.2e5]])
    noise = np.array([0.005 * np.random.default_rng(seed).normal(size=15) for seed in range(20)])
    found = jax.lax.map(
        lambda e: jaxqn.least_squares(lambda p: model(p) - model(truth) - e, start, bounds=bounds), noise
    )
    assert found.success.all() and np.all(found.fun < 0.5 * np.sum(noise**2, axis=1))


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_intervals_cover(loss):
    t, truth, random = jnp.linspace(0, 4, 60), jnp.array([1.0, 2]), np.random.default_rng(0)

    @jax.jit
    def intervals(noise, C, weights):
        def one(e):
            residuals = lambda p: weights * ((p[0] - truth[0]) + (p[1] - truth[1]) * t - e)
            found = jaxqn.least_squares(residuals, 2 * truth, loss=loss, f_scale=C)
            return jnp.abs(found.x - truth), 1.96 * jaxqn.covariance(residuals, found).stderr

        return jax.lax.map(one, noise)

    noise, every, half = 100 * random.normal(size=(400, 60)), np.ones(60), np.arange(60) % 2.0
    spoilt = noise * np.where(random.random(noise.shape) < 0.1, 10, 1)
    for case in ((noise, 1.0, every), (noise, 1e4, every), (spoilt, 150.0, every), (noise, 150.0, half)):
        miss, width = intervals(*case)
        if case[1] == 1 and loss in ("cauchy", "arctan"):
            assert np.isposinf(width).all()
        else:
            assert np.isfinite(width).all() and np.all(np.abs(np.mean(miss <= width, axis=0) - 0.945) <= 0.045)


def test_a_refusal_says_why():
    residuals = lambda p: p - 100 * jnp.sin(jnp.arange(60.0))
    with pytest.warns(RuntimeWarning, match="raise `f_scale`"):
        assert jaxqn.covariance(residuals, jaxqn.least_squares(residuals, 0.0, loss="cauchy")).stderr == np.inf


def test_rows_that_are_multiplied_by_zero_do_not_count():
    t, is_present = np.linspace(0, 1, 40), np.arange(40) % 2 == 0
    line = lambda p: p[0] + p[1] * t - np.sin(9 * t)
    both = (lambda p: is_present * line(p)), (lambda p: line(p)[is_present])
    assert_allclose(*(jaxqn.covariance(r, jaxqn.least_squares(r, jnp.zeros(2))).stderr for r in both), rtol=1e-5)


def test_a_valley_whose_steps_are_lost_in_rounding_is_no_minimum():
    """NIST's Bennett5 in float32, from near its first start. b₁ is −2524, with a standard error of 297."""
    problem = problems.nist("Bennett5", "1")
    starts = problem.x0 * np.random.default_rng(0).normal(1, 0.01, (500, 3))
    found = jax.lax.map(lambda x0: jaxqn.least_squares(problem.residuals, x0), starts)
    assert found.success.mean() >= 0.25 and np.all(np.abs(found.x[found.success, 0] + 2524) < 149)


def test_a_sine_that_aliases_to_a_line_is_no_minimum():
    """With samples about π apart, the frequency 1 leads to a valley in which the amplitude grows for ever."""
    rng = np.random.default_rng(0)
    times = (np.pi * rng.uniform(0.97, 1.08, (1000, 1)) * (0.7 + np.arange(37))).astype("float32")
    data = np.sin(rng.uniform(0.02, 0.1, (1000, 1)) * times + rng.uniform(0, 6, (1000, 1)))
    data = rng.normal(data, 0.02).astype("float32")

    def fit(t, y):
        return jaxqn.least_squares(lambda p: p[0] * jnp.sin(p[1] * t + p[2]) - y, jnp.ones(3), maxfun=500)

    found = jax.device_get(jax.lax.map(lambda pair: fit(*pair), (times, data)))
    assert found.success.mean() > 0.25
    for t, y, x, f in zip(*(a[found.success].astype(float) for a in (times, data, found.x, found.fun)), strict=True):
        residuals = lambda p: p[0] * np.sin(p[1] * t + p[2]) - y  # noqa: B023
        assert scipy.optimize.least_squares(residuals, x, x_scale=1e-3 * abs(x), max_nfev=300).cost > 0.99 * f
