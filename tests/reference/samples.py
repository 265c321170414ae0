"""Seeded data, and a comparison for it."""

import numpy as np


def definite(rng, n, low=1.0, high=10.0):
    Q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    return Q * np.geomspace(low, high, n) @ Q.T


def pairs(seed, count, n):
    """Each pair has a Hessian of its own, so SᵀY is not symmetric. Their lengths differ too."""
    rng = np.random.default_rng(seed)
    common = definite(rng, n, 2, 6)
    S = rng.normal(size=(count, n)) * 10 ** rng.uniform(-1, 1, (count, 1))
    return S, np.array([(common + definite(rng, n, 0.2, 2)) @ s for s in S])


def assert_close(actual, expected, tolerance=1e-10, name=""):
    """Equal shapes, and an error that is small against the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected)
    assert actual.shape == expected.shape, name
    atol = tolerance * np.abs(expected).max()
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False, err_msg=name)
