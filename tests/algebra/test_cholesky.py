import jax
import numpy as np
import pytest

from jaxqn._algebra.matrices import bfgs_factor, cholesky_solve
from tests.reference import updates
from tests.reference.samples import assert_close, definite, pairs

pytestmark = pytest.mark.float64


def qr_factor(C, s, y):
    """Hauser's (3.13), as it stands."""
    w = C @ s / np.linalg.norm(C @ s)
    R = np.linalg.qr(C + np.outer(w, y / np.sqrt(s @ y) - C.T @ w))[1]
    return np.sign(np.diag(R))[:, None] * R


@pytest.mark.parametrize("n", [1, 2, 6, 70])
@pytest.mark.parametrize("zeros", [slice(0), slice(-1), slice(1, None)], ids=["none", "top", "rest"])
def test_the_update_is_the_qr_factor(n, zeros):
    rng = np.random.default_rng(n)
    B, s = definite(rng, n), rng.normal(size=n)
    s[zeros] = 0
    C, y = np.linalg.cholesky(B).T, definite(rng, n) @ s
    found = jax.jit(bfgs_factor)(C, s, y)
    assert_close(found, qr_factor(C, s, y), 1e-13)
    assert not np.tril(found, -1).any()
    assert_close(cholesky_solve(found, y), s, 1e-11)


@pytest.mark.parametrize("stiffness", [1e-8, 1, 1e8])
def test_the_update_keeps_each_variable_to_its_own_precision(stiffness):
    rng, units = np.random.default_rng(0), np.geomspace(1e-4, 1e4, 8)
    C, s = np.linalg.cholesky(definite(rng, 8)).T * units, rng.normal(size=8) / units
    y = stiffness * units * (definite(rng, 8) @ (units * s))
    found, exact = np.asarray(jax.jit(bfgs_factor)(*map(np.float32, (C, s, y)))), qr_factor(C, s, y)
    assert np.all(np.abs(found - exact) <= 1e-5 * np.linalg.norm(exact, axis=0))
    np.testing.assert_allclose(np.diag(found), np.diag(exact), rtol=1e-4)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_bfgs_factor_under_vmap(dtype, tolerance):
    B, (S, Y) = definite(np.random.default_rng(0), 6), pairs(1, 4, 6)
    factors = jax.jit(jax.vmap(bfgs_factor, (None, 0, 0)))(*(dtype(a) for a in (np.linalg.cholesky(B).T, S, Y)))
    assert factors.dtype == dtype
    assert_close(factors, [np.linalg.cholesky(updates.bfgs(B, s, y)).T for s, y in zip(S, Y, strict=True)], tolerance)
