"""`jaxqn.scipy.curve_fit` beside SciPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxqn.scipy import curve_fit

T = np.linspace(0, 4, 20)
Y = 3 * np.exp(-1.3 * T) + 0.05 * np.random.default_rng(0).normal(size=20)
GAPS = np.where(np.arange(20) == 4, np.nan, T), np.where(np.arange(20) == 9, np.nan, Y)
CORRELATED = 0.01 * 0.5 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def slopes(t, height, rate):
    return jnp.stack([jnp.exp(-rate * t), -t * decay(t, height, rate)], axis=1)


def with_scipy(*data, **options):
    on_host = lambda t, height, rate: height * np.exp(-rate * t)
    return scipy.optimize.curve_fit(on_host, *data, **(options | {"xtol": 1e-14, "ftol": 1e-14}))


def assert_same(ours, theirs, rtol=1e-5):
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=rtol)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p0": [2, 1], "sigma": 0.1 + T},
        {"sigma": 0.1, "absolute_sigma": True},
        {"sigma": CORRELATED, "absolute_sigma": True},
        {"bounds": (0, [2.5, 9])},
        {"bounds": scipy.optimize.Bounds([-np.inf, 1.5], [9, np.inf]), "method": "trf"},
        {"jac": slopes, "xtol": 1e-9},
    ],
    ids=lambda options: ", ".join(options),
)
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-5)])
def test_the_arguments_of_scipy(options, dtype, rtol):
    with jax.enable_x64(dtype == np.float64):
        ours = curve_fit(decay, T, list(Y), **options)
    assert all(type(each) is np.ndarray and each.dtype == dtype for each in ours)
    assert_same(ours, with_scipy(T, Y, **options), rtol)


@pytest.mark.parametrize("sigma", [0.1 + T, CORRELATED], ids=["deviations", "covariance"])
def test_missing_points_are_left_out_also_under_jit(sigma):
    fit = lambda t, y: curve_fit(decay, t, y, sigma=sigma, nan_policy="omit")
    kept = np.isfinite(GAPS[0] + GAPS[1])
    with jax.enable_x64(True):
        found = fit(*GAPS), jax.jit(fit)(*GAPS)
    for ours in found:
        assert_same(ours, with_scipy(T[kept], Y[kept], sigma=sigma[np.ix_(*[kept] * sigma.ndim)]))


def test_under_vmap_a_failed_fit_is_nan_and_the_others_are_right():
    batch = np.float32([Y, GAPS[1]])
    popt, pcov, info, _, ier = jax.vmap(lambda y: curve_fit(decay, T, y, full_output=True))(batch)
    assert popt.dtype == np.float32 and ier.tolist() == [1, 5] and np.isnan(popt[1]).all() and np.isnan(pcov[1]).all()
    assert_same((popt[0], pcov[0]), with_scipy(T, Y), 1e-3)
    assert_allclose(info["fvec"][0], decay(T, *popt[0]) - Y, atol=1e-5)


def test_the_parameters_have_a_derivative():
    with jax.enable_x64(True):
        slopes = jax.jacfwd(lambda c: curve_fit(decay, T, c * Y)[0])(1.0)
    assert_allclose(slopes, [with_scipy(T, Y)[0][0], 0], atol=1e-6)


def test_a_covariance_that_the_data_do_not_determine_warns():
    with pytest.warns(scipy.optimize.OptimizeWarning):
        _, pcov = curve_fit(decay, T[:2], Y[:2])
    assert np.isinf(pcov).all()


@pytest.mark.parametrize(
    ("data", "options", "error", "words"),
    [
        ((T, GAPS[1]), {}, ValueError, r"as at ydata\[9\]"),
        (GAPS, {"nan_policy": "raise"}, ValueError, r"as at xdata\[4\]"),
        ((T, Y), {"nan_policy": "propagate"}, ValueError, "`nan_policy=.propagate.` is not"),
        ((T, Y), {"sigma": np.ones(3)}, ValueError, "`sigma` has incorrect shape"),
        ((T, Y), {"sigma": -np.eye(20)}, ValueError, "positive definite"),
        ((T, Y[:5]), {}, ValueError, "shape"),
        ((T[:1], Y[:1]), {}, TypeError, "must not exceed"),
        ((T, Y), {"epsfcn": 1e-3}, TypeError, "no option `epsfcn`"),
        ((T, Y), {"maxfev": 2}, RuntimeError, "Optimal parameters not found: MAXFUN"),
    ],
)
def test_errors(data, options, error, words):
    with pytest.raises(error, match=words):
        curve_fit(decay, *data, **options)


def test_one_y_stands_for_all():
    t = np.arange(5.0)
    model = lambda t, a, b: a * t + b - np.array([1.0, 3, 4, 7, 9])
    for one, each in zip(*(curve_fit(model, t, y, sigma=0.5) for y in (0, 0 * t)), strict=True):
        np.testing.assert_allclose(one, each, rtol=1e-4)


def test_a_start_outside_the_bounds_is_refused():
    with pytest.raises(ValueError, match="outside of provided bounds: `p0`"):
        curve_fit(lambda t, a: a * t, [1, 2], [1, 2], p0=[1], bounds=(2, 3))


@pytest.mark.float64
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_the_errors_of_a_robust_fit_are_those_of_scipy(loss):
    model, y = lambda t, a, k: a * jnp.exp(-k * t), Y + np.isin(np.arange(20), [4, 9, 15])
    options = {"p0": [3, 1.3], "loss": loss, "f_scale": 0.1, "method": "trf", "ftol": 1e-14, "xtol": 1e-14}
    ours, theirs = (fit(model, T, y, **options) for fit in (curve_fit, scipy.optimize.curve_fit))
    assert_allclose(ours[1], theirs[1], rtol=1e-4)


TIMES = np.linspace(0, 4, 20)
XDATA = {
    "large times": (1.7e9 + TIMES, lambda x: x - 1.7e9),
    "columns": (pd.DataFrame({"t": TIMES, "name": "a"}), lambda x: x["t"]),
    "a table's own method": (pd.DataFrame({"t": TIMES}), lambda x: x.t.to_numpy()),
    "indices": (jnp.arange(20, dtype="int32"), lambda x: jnp.asarray(TIMES)[x]),
}


@pytest.mark.parametrize("name", XDATA, ids=lambda name: f"{name}-float32")
def test_xdata_reaches_the_model_as_in_scipy(name):
    xdata, times = XDATA[name]
    params, _ = curve_fit(lambda x, a, k: a * jnp.exp(-k * times(x)), xdata, 2 * jnp.exp(-0.5 * TIMES))
    assert_allclose(params, [2, 0.5], rtol=1e-5)
