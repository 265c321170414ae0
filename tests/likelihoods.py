"""Likelihoods of real data with raw columns, and statsmodels' fits of them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import sklearn.datasets
import statsmodels.api as sm

NAMES = ("star98", "longley", "breast cancer")


class Likelihood(NamedTuple):
    data: tuple  # the design, the successes, the trials and the ridge; or the design and the response over σ
    x: np.ndarray
    stderr: np.ndarray

    def args(self, dtype):
        return tuple(np.asarray(part, dtype) for part in self.data)


def loss(b, X, y, trials=None, ridge=0):
    eta = X @ b
    if trials is None:
        return 0.5 * jnp.sum((eta - y) ** 2)
    return jnp.sum(trials * jax.nn.softplus(eta) - y * eta) + 0.5 * ridge * jnp.sum(b[1:] ** 2)


@functools.cache
def load(name):
    if name == "longley":
        data = sm.datasets.longley.load()
        X, y = sm.add_constant(np.asarray(data.exog, float)), np.asarray(data.endog, float)
        fit = sm.OLS(y, X).fit()
        return Likelihood((X / fit.scale**0.5, y / fit.scale**0.5), fit.params, fit.bse)
    if name == "star98":
        data = sm.datasets.star98.load()
        X, y = sm.add_constant(np.asarray(data.exog, float)), np.asarray(data.endog, float)
        fit = sm.GLM(y, X, family=sm.families.Binomial()).fit(tol=1e-12)
        return Likelihood((X, y[:, 0], y.sum(axis=1), 0), fit.params, fit.bse)
    # These data are separable, so they get scikit-learn's default penalty, and Newton's method on statsmodels' model.
    X, y = sklearn.datasets.load_breast_cancer(return_X_y=True)
    model, ridge = sm.Logit(y, X := sm.add_constant(X)), np.diag([0.0] + [1.0] * 30)
    b = np.zeros(31)
    for _ in range(20):
        b += np.linalg.solve(H := ridge - model.hessian(b), model.score(b) - ridge @ b)
    return Likelihood((X, y, np.ones(len(y)), 1), b, np.sqrt(np.diag(np.linalg.inv(H))))
