"""The model of L-SR1, and its trust-region step against a dense solve."""

import jax
import numpy as np
import pytest
from numpy.linalg import eigh, norm

from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._methods.lsr1 import Spectrum, _learn, trust_region_step
from jaxqn.curvature._pairs import Gram
from jaxqn.curvature._rank_one import Corrections, Products, RescaledSR1
from tests.reference import trust_region as reference
from tests.reference import updates
from tests.reference.samples import assert_close, definite, pairs

pytestmark = pytest.mark.float64

M, SIGMA = 4, 1.5


@jax.jit
def compact_step(gram, Qg, g_length, radius, n):
    sigma = jax.numpy.asarray(SIGMA, Qg.dtype)
    spectrum = Spectrum.of(Corrections.of(Products.of(gram, sigma)), sigma)
    return trust_region_step(spectrum, sigma, Qg, g_length, radius, n)


def check(S, Y, B, g, radius, dtype=np.float64, tolerance=1e-8):
    Q, cast = Y - SIGMA * S, lambda a: np.asarray(a, dtype)
    gram = Gram(cast(S @ S.T), cast(S @ Y.T), cast(Y @ Y.T))
    h, weights, predicted = map(np.asarray, compact_step(gram, *map(cast, (Q @ g / norm(g), norm(g), radius)), len(g)))
    p, model = -h * g + weights @ Q, lambda p: g @ p + p @ B @ p / 2
    assert weights.dtype == dtype
    assert norm(p) <= (1.001 + tolerance) * radius
    # A step that uses the slack is exact for its own length.
    assert model(p) == pytest.approx(model(reference.solve(B, g, max(radius, norm(p)))), rel=tolerance)
    assert predicted == pytest.approx(-model(p), rel=tolerance)
    return p


def sample(seed, n, shift, memory="full"):
    rng = np.random.default_rng(seed)
    S = rng.normal(size=(M, n))
    G = definite(rng, n, 2, 9) - shift * np.eye(n)
    Y = S @ G + 0.1 * rng.normal(size=S.shape)
    if memory == "repeated":
        S[2], Y[2] = S[1], Y[1]
    empty = {"partial": 2, "empty": M}.get(memory, 0)
    S[:empty] = Y[:empty] = 0
    return S, Y, updates.recursion(updates.sr1, SIGMA * np.eye(n), S, Y), rng.normal(size=n)


@pytest.mark.parametrize("memory", ["full", "partial", "empty", "repeated"])
@pytest.mark.parametrize("shift", [0, 5], ids=["definite", "indefinite"])
@pytest.mark.parametrize("n", [2, M, 9])
def test_the_step_solves_the_subproblem(n, shift, memory):
    for seed in range(5):
        for radius in (1e-3, 0.3, 100):
            check(*sample(seed, n, shift, memory), radius)


@pytest.mark.parametrize("trace", [0, 1e-13, 1e-7])
@pytest.mark.parametrize("n", [3, 9])
def test_the_hard_case_moves_along_the_lowest_eigenvector(n, trace):
    for seed in range(5):
        S, Y, B, g = sample(seed, n, 5)
        values, V = eigh(B)
        p = check(S, Y, B, g + (trace - g @ V[:, 0]) * V[:, 0], 50)
        assert values[0] < 0
        assert abs(p @ V[:, 0]) > 49


def test_the_hard_case_with_a_gradient_exactly_outside_the_pairs():
    S = np.eye(M, 6)
    B = np.diag([-2, 3, 4, 5, SIGMA, SIGMA])
    p = check(S, S @ B, B, np.eye(6)[5], 2)
    np.testing.assert_allclose(np.abs(p), [np.sqrt(4 - 1 / 3.5**2), 0, 0, 0, 0, 1 / 3.5], atol=3e-3)


@pytest.mark.parametrize("shift", [0, 5])
def test_the_step_in_float32(shift):
    for seed in range(5):
        for radius in (1e-3, 0.3, 100):
            check(*sample(seed, 9, shift), radius, np.float32, 1e-3)


def test_the_model_is_sr1_over_the_latest_pairs_from_a_sigma_above_their_curvatures():
    S, Y = pairs(0, 2 * M + 1, 7)
    Y[3] *= -1

    @jax.jit
    def learn(B, s, y, usable):
        B = _learn(B, Vector((s,)), Vector((y,)), usable, B.ring.rows.products(Vector((y,))))[0]
        return B, B.todense()

    B = RescaledSR1.empty(Space.of(S[0]), Vector((S[0],)), M, np.float64(1))
    for k in range(len(S)):
        B, actual = learn(B, S[k], Y[k], True)
        s, y = S[: k + 1][-M:], Y[: k + 1][-M:]
        sigma = 1.1 * np.max(np.sum(y * y, axis=1) / np.sum(s * y, axis=1))
        assert_close(actual, updates.recursion(updates.sr1, sigma * np.eye(7), s, y))
        assert_close(learn(B, S[0], Y[0], False)[1], actual, 1e-13)
        assert_close(learn(B, S[0], np.nan * Y[0], True)[1], actual, 1e-13)
