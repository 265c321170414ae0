import jax
import numpy as np
import pytest

from jaxqn._algebra.vectors import Rows, Vector
from jaxqn._jax.control import select
from tests.reference.samples import assert_close

pytestmark = pytest.mark.float64

rng = np.random.default_rng(0)
W, V, K = rng.normal(size=(3, 10)), rng.normal(size=10), rng.normal(size=(3, 3))


def blocks(a):
    return a[..., :4], a[..., 4:].reshape(*a.shape[:-1], 2, 3)


def joined(parts):
    first, second = parts.blocks
    return np.concatenate([first, np.reshape(second, (*first.shape[:-1], 6))], axis=-1)


ROWS, VECTOR = Rows(blocks(W)), Vector(blocks(V))


def test_products_over_blocks_of_different_shapes():
    @jax.jit
    def run(rows, v):
        small = rows.products(v), rows.gram(), rows.gram(v), v.dot(rows[0]), v.norm(), v.max_norm()
        return small, (rows[2], rows.combine(K[0]), rows.mix(K), rows.diagonal(K))

    small, large = run(ROWS, VECTOR)
    expected = W @ V, W @ W.T, W * V @ W.T, V @ W[0], np.linalg.norm(V), np.abs(V).max()
    expected += W[2], K[0] @ W, K @ W, np.diag(W.T @ K @ W)
    for a, b in zip((*small, *map(joined, large)), expected, strict=True):
        assert_close(a, b, 1e-14)


@pytest.mark.parametrize("n", [8192, 10_001])
def test_long_rows_and_their_magnitudes(n):
    A, v = rng.normal(size=(3, n)), rng.normal(size=n)
    rows, vector = Rows((A,)), Vector((v,))
    assert_close(jax.jit(Rows.gram)(rows, vector), A * v @ A.T, 1e-13)
    assert_close(abs(rows).products(vector), abs(A) @ v, 1e-13)
    assert_close(joined(abs(ROWS).combine(K[0])), K[0] @ abs(W), 1e-14)


def test_each_lane_writes_its_own_row_or_none():
    write = jax.jit(jax.vmap(Rows.write, (None, 0, None, 0)))
    written = write(ROWS, np.array([0, 2, 2]), VECTOR, np.array([True, True, False]))
    np.testing.assert_array_equal(joined(written), [[V, W[1], W[2]], [W[0], W[1], V], W])


def test_zeros_take_the_shapes_of_a_vector():
    rows = Rows.zeros(5, VECTOR * np.nan)
    assert len(rows) == 5
    np.testing.assert_array_equal(joined(rows), np.zeros((5, 10)))


def test_select_leaves_rows_to_mask_their_own_writes():
    rows, v = select(False, (Rows(blocks(2 * W)), 2 * VECTOR), (ROWS, VECTOR))
    np.testing.assert_array_equal(joined(rows), 2 * W)
    np.testing.assert_array_equal(joined(v), V)
