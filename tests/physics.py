"""Fits whose profiles are far from parabolas, for the tests and the benchmark of intervals."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy

import jaxqn


@dataclasses.dataclass(frozen=True)
class Fit:
    """`fun(x, data)` is a negative log-likelihood, or residuals with known errors. `draw` makes data."""

    fun: Callable
    truth: np.ndarray
    draw: Callable
    bounds: tuple | None = None
    is_residuals: bool = False

    def data(self, seed):
        return np.asarray(self.draw(np.random.default_rng(seed)), jnp.result_type(float))

    def loss(self, x, data):
        return 0.5 * jnp.sum(self.fun(x, data) ** 2) if self.is_residuals else self.fun(x, data)

    def solve(self, data):
        solver = jaxqn.least_squares if self.is_residuals else jaxqn.minimize
        return solver(self.fun, self.truth.astype(data.dtype), (data,), bounds=self.bounds)

    def intervals(self, data, result, **options):
        return jaxqn.intervals(self.fun, result, (data,), absolute_sigma=True, **options)


def binned(expected, truth, bounds=None):
    def fun(x, counts):
        return jnp.sum(expected(x) - counts - xlogy(counts, expected(x) / jnp.maximum(counts, 1)))

    return Fit(fun, np.array(truth, float), lambda random: random.poisson(expected(np.array(truth, float))), bounds)


def curve(model, t, sigma, truth):
    t, truth = np.array(t, float), np.array(truth, float)
    draw = lambda random: model(truth, t) + sigma * random.normal(size=t.size)
    return Fit(lambda x, y: (model(x, t) - y) / sigma, truth, draw, is_residuals=True)


MASSES = np.linspace(100, 160, 40)


def spectrum(signal, mass, width, background, slope):
    peak, fall = jnp.exp(-0.5 * ((MASSES - mass) / width) ** 2), jnp.exp(-slope * (MASSES - 100))
    return signal * peak / peak.sum() + background * fall / fall.sum()


def mixture(x, masses):
    share, mass, width, slope = x
    peak = jnp.exp(-0.5 * ((masses - mass) / width) ** 2) / (width * (2 * np.pi) ** 0.5)
    fall = slope * jnp.exp(-slope * (masses - 100)) / -jnp.expm1(-60 * slope)
    return -jnp.sum(jnp.log(share * peak + (1 - share) * fall))


def draw_mixture(random):
    fall = 100 - np.log1p(random.random(1000) * np.expm1(-60 * 0.03)) / 0.03
    return np.where(random.random(1000) < 0.12, random.normal(125, 2, 1000), fall)


SHAPES = 0.04 * np.random.default_rng(0).normal(size=(40, 30)).cumsum(0) / 4


def with_nuisances(x, data):
    """A signal strength, and 30 distortions of the background that other measurements constrain."""
    expected = x[0] * spectrum(60, 125, 3, 0, 0) + spectrum(0, 125, 3, 1500, 0.03) * jnp.exp(SHAPES @ x[1:])
    counts = data[:40]
    return jnp.sum(expected - counts - xlogy(counts, expected / counts)) + 0.5 * jnp.sum((x[1:] - data[40:]) ** 2)


DOSES = np.repeat([1.0, 2, 5, 10, 20, 50], 5)
saturation = lambda x, t: -x[0] * jnp.expm1(-x[1] * t)
FITS = {
    "Normal, 12 values": Fit(
        lambda x, y: jnp.sum(0.5 * ((y - x[0]) / x[1]) ** 2 + jnp.log(x[1])),
        np.array([5.0, 2]),
        lambda random: random.normal(5, 2, 12),
    ),
    "Gamma, 40 times in seconds": Fit(
        lambda x, t: jnp.sum(t / x[1] - (x[0] - 1) * jnp.log(t / x[1]) + jnp.log(x[1]) + gammaln(x[0])),
        np.array([3, 2e-6]),
        lambda random: random.gamma(3, 2e-6, 40),
    ),
    "Unbinned peak, 1000 events": Fit(
        mixture, np.array([0.12, 125, 2, 0.03]), draw_mixture, (np.array([0, 110, 0.3, 1e-3]), np.array([1, 140, 9, 1]))
    ),
    "Binned peak": binned(lambda x: spectrum(*x), [80, 125, 3, 400, 0.03]),
    "Signal near zero": binned(lambda x: spectrum(x[0], 125, 3, x[1], x[2]), [6, 400, 0.03], (0, None)),
    "Logistic, 30 trials": Fit(
        lambda x, y: jnp.sum(jnp.logaddexp(0, (1 - 2 * y) * (x[0] + x[1] * np.log(DOSES)))),
        np.array([-2.0, 1]),
        lambda random: random.random(30) < 1 / (1 + np.exp(2) / DOSES),
    ),
    "BoxBOD's model": curve(saturation, [1, 2, 3, 5, 7, 10], 17, [214, 0.55]),
    "Two decays": curve(
        lambda x, t: x[0] * jnp.exp(-x[1] * t) + x[2] * jnp.exp(-x[3] * t), np.linspace(0, 5, 30), 0.02, [1, 3, 1, 0.6]
    ),
    "30 nuisance parameters": Fit(
        with_nuisances,
        np.eye(31)[0],
        lambda random: np.append(random.poisson(spectrum(60, 125, 3, 1500, 0.03)), random.normal(size=30)),
    ),
}
