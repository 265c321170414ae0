import jax
import numpy as np
import pytest

from jaxqn._algebra.rotations import bfgs_factor, rank_one_update, rotate, rotation
from tests.reference import updates
from tests.reference.samples import assert_close, definite, pairs

compiled_update = jax.jit(rank_one_update)


@pytest.mark.parametrize("size", [1, 1e-200, 1e200])
@pytest.mark.parametrize(("a", "b", "r"), [(3, 4, 5), (-3, 4, 5), (0, -2, 2), (-2, 0, 2)])
def test_a_rotation_clears_the_second_entry(a, b, r, size):
    a, b = float(a * size), float(b * size)
    assert_close(rotate(*rotation(a, b), a, b), [r * size, 0], 1e-15)


def test_the_rotation_of_zeros_is_the_identity():
    assert rotation(0.0, 0.0) == (1, 0)


@pytest.mark.parametrize("n", [1, 2, 6])
@pytest.mark.parametrize("zeros", [slice(0), slice(1), slice(1, None), slice(None)], ids=["none", "top", "rest", "all"])
def test_rank_one_update_is_the_qr_factor(n, zeros):
    rng = np.random.default_rng(n)
    C, (w, z) = np.triu(rng.normal(size=(n, n))), rng.normal(size=(2, n))
    w[zeros] = 0
    R = np.linalg.qr(C + np.outer(w, z))[1]
    assert_close(compiled_update(C, w, z), np.sign(np.diag(R))[:, None] * R, 1e-13)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
def test_bfgs_factor_under_vmap(dtype, tolerance):
    B, (S, Y) = definite(np.random.default_rng(0), 6), pairs(1, 4, 6)
    factors = jax.jit(jax.vmap(bfgs_factor, (None, 0, 0)))(*(dtype(a) for a in (np.linalg.cholesky(B).T, S, Y)))
    assert factors.dtype == dtype
    assert_close(factors, [np.linalg.cholesky(updates.bfgs(B, s, y)).T for s, y in zip(S, Y, strict=True)], tolerance)
