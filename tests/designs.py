"""Regressions on columns in raw units, and their exact fits."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def _columns(design, random, rows):
    def u():
        return random.normal(size=rows)

    def flag():
        return random.integers(0, 2, rows)

    year, age = random.integers(1950 if design == "year squared" else 2000, 2024, rows), random.uniform(18, 90, rows)
    return {
        "survey": lambda: [year, 40 + 12 * u(), flag(), np.exp(10.5 + 0.6 * u())],
        "coordinates": lambda: [40.7 + 0.05 * u(), -74 + 0.05 * u(), u(), u()],
        "powers": lambda: [age**power for power in (1, 2, 3, 4)],
        "year squared": lambda: [year, year**2, u(), flag()],
        "timestamp": lambda: [1.7e9 + random.uniform(0, 3e7, rows), u(), u(), u()],
        "economy": lambda: [np.exp(25 + u()), np.exp(16 + u()), 0.03 + 0.01 * u(), flag()],
    }[design]()


DESIGNS = ("survey", "coordinates", "powers", "year squared", "timestamp", "economy")


class Model(NamedTuple):
    """How the response y depends on η = Xb, in NumPy or JAX."""

    loss: Callable  # of each row
    mean: Callable
    weight: Callable  # the Gauss–Newton curvature of the loss, from the mean
    slope: Callable  # of the loss, from the mean and y
    respond: Callable


def _normal(random, mean):
    return mean + random.normal(size=mean.shape)


MODELS = {
    "linear": Model(lambda xp, eta, y: 0.5 * (eta - y) ** 2, np.positive, np.ones_like, np.subtract, _normal),
    "logistic": Model(
        lambda xp, eta, y: xp.logaddexp(0, eta) - y * eta,
        lambda eta: 1 / (1 + np.exp(-eta)),
        lambda p: p * (1 - p),
        np.subtract,
        lambda random, p: random.random(p.shape) < p,
    ),
    "poisson": Model(
        lambda xp, eta, y: xp.exp(eta) - y * eta, np.exp, np.positive, np.subtract, np.random.Generator.poisson
    ),
    # Not convex.
    "growth": Model(
        lambda xp, eta, y: 0.5 * (xp.exp(eta) - y) ** 2, np.exp, np.square, lambda m, y: m * (m - y), _normal
    ),
}


class Fit(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weight: np.ndarray  # 1 for a sum, or 1/rows for a mean
    noise: np.ndarray  # in η, as from an inner solve

    def loss(self, b, model):
        eta = self.X @ b
        eta += self.noise * jax.lax.stop_gradient(jnp.sin(1e5 * eta + jnp.arange(len(eta), dtype=eta.dtype)))
        return self.weight * jnp.sum(MODELS[model].loss(jnp, eta, self.y))

    def excess(self, b, model):
        """The summed loss at b above its minimum, which Gauss–Newton finds in float64 on orthonormal columns."""
        b, X, y, model = *(np.asarray(array, float) for array in (b, self.X, self.y)), MODELS[model]
        U, sizes, _ = np.linalg.svd(X / np.abs(X).max(axis=0), full_matrices=False)
        Q, eta = U[:, sizes > 1e-12 * sizes[0]], np.ones_like(y)
        for _ in range(20):
            mean = model.mean(eta)
            step = Q @ np.linalg.solve((Q.T * model.weight(mean)) @ Q, Q.T @ model.slope(mean, y))
            eta -= step / max(1, np.abs(step).max() / 2)
            if np.abs(step).max() < 1e-4:
                break
        return np.sum(model.loss(np, X @ b, y) - model.loss(np, eta, y))


def draw(random, design, model, n=5, dtype="float32", *, mean=False, redundant=False, noise=0):
    """An intercept, up to 4 raw columns, and normal ones. If `redundant`, two of those are a flag and its opposite."""
    rows = max(300, round(7.5 * n) if n <= 200 else 4 * n)
    raw = np.transpose(_columns(design, random, rows)[: n - 1]).astype(float)
    more = random.normal(size=(rows, max(0, n - 5)))
    if redundant and n >= 7:
        more[:, -1] = more[:, -1] > 0
        more[:, -2] = 1 - more[:, -1]
    # Effects along orthonormal combinations of the columns, so that the soft directions matter too.
    effects = np.linalg.qr(raw - raw.mean(axis=0))[0] @ random.normal(size=raw.shape[1]) * (0.5 * rows**0.5)
    eta = effects + more @ random.normal(size=more.shape[1]) / n**0.5
    eta = 0.3 + eta if model in ("linear", "logistic") else 1 + np.tanh(eta / 2)
    X, y = np.column_stack([np.ones(rows), raw, more]), MODELS[model].respond(random, MODELS[model].mean(eta))
    return Fit(*(np.asarray(part, dtype) for part in (X, y, 1 / rows if mean else 1, noise)))


def verdict(success, excess):
    """A fit is right within 0.05 of the minimum of its summed loss, and false if it succeeds more than 0.5 above it."""
    return "failed" if not success else "right" if excess <= 0.05 else "false" if excess > 0.5 else "near"
