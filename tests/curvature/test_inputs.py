"""Pytrees, and the errors for misuse."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCSR

from jaxqn.curvature import BFGS, SR1, Broyden, InverseBFGS
from tests.curvature.cases import N, built, dense
from tests.reference import updates
from tests.reference.samples import assert_close, pairs

pytestmark = pytest.mark.float64

WIDE = (3, 2**13)
SIZE = 3 + 3 * 2**13 + 4 + 1


def as_tree(flat):
    """A large leaf between small ones, of which one is complex."""
    return {
        "a": flat[:3],
        "b": flat[3:-5].reshape(WIDE),
        "c": (flat[-5:-1:2] + 1j * flat[-4:-1:2], flat[-1]),
    }


def as_flat(tree):
    z, last = map(np.asarray, tree["c"])
    return np.r_[tree["a"], np.ravel(tree["b"]), z.view(float), last]


def for_each_entry(flat):
    return as_tree(flat) | {"c": (flat[-5:-1:2], flat[-1])}


def test_a_pytree_with_large_and_complex_leaves():
    rng = np.random.default_rng(0)
    S, v, d = rng.normal(size=(3, SIZE)), rng.normal(size=SIZE), rng.uniform(0.5, 2, SIZE)
    Y, d[-4:-1:2] = S * rng.uniform(1, 5, S.shape), d[-5:-1:2]
    free = np.array([SIZE - 1, 2, 3, 9000, SIZE - 6, SIZE - 5, SIZE - 4])
    mask = np.isin(np.arange(SIZE), free)

    @jax.jit
    def run(S, Y, v, d, mask):
        H = InverseBFGS.from_pairs(jax.vmap(as_tree)(S), jax.vmap(as_tree)(Y), 2, initial=for_each_entry(d))
        v = as_tree(v)
        trees = H @ v, H.column(SIZE - 4), H.restrict(for_each_entry(mask)) @ v, H.inverse() @ (H @ v)
        return trees, H.quadratic(v), H.diagonal()[free], H.restrict(free).todense()

    trees, quadratic, diagonal, part = run(S, Y, v, d, mask)
    H = lambda v: updates.two_loop(d, S[1:], Y[1:], v)
    columns = np.array([H(1.0 * (np.arange(SIZE) == j)) for j in free])
    for tree, expected in zip(trees, (H(v), columns[-1], mask * H(mask * v), v), strict=True):
        assert tree["b"].shape == WIDE
        assert_close(as_flat(tree), expected)
    assert_close(quadratic, v @ H(v))
    assert_close(part, columns[:, free])
    assert_close(diagonal, np.diag(columns[:, free]))


def test_leaves_keep_their_dtypes_and_other_leaves_pass_through():
    tree = lambda a, b: {"name": "layer", "v": np.float32([a]), "w": np.float64(b)}
    H, taken = InverseBFGS.empty(tree(0, 0), 2).update(tree(1, 2), tree(3, 1))
    s = H @ tree(3, 1)
    assert taken and H.shape == (2, 2) and s["name"] == "layer"
    assert (s["v"].dtype, s["w"].dtype) == (np.float32, np.float64)
    assert_close([s["v"][0], s["w"]], [1, 2], 1e-7)


def test_broyden_takes_a_negative_initial_matrix():
    S, Y = pairs(0, 2, N)
    for initial in (-2.0, np.linspace(-1.1, 2, N)):
        expected = updates.recursion(updates.broyden, initial * np.eye(N), S, Y)
        assert_close(dense(built(Broyden, S, Y, initial)), expected)


X = np.ones(4)
COMPRESSED = BCSR((X, np.arange(4), np.arange(5)), shape=(4, 4))
MISUSES = {
    "no memory": (lambda B: BFGS.empty(X, 0), ValueError, "`memory`"),
    "fractional memory": (lambda B: BFGS.empty(X, 2.5), ValueError, "`memory`"),
    "no numbers": (lambda B: BFGS.empty({}), ValueError, "`like`"),
    "negative initial": (lambda B: SR1.empty(X, initial=-1.0), ValueError, "positive"),
    "zero initial": (lambda B: Broyden.empty(X, initial=0 * X), ValueError, "not zero"),
    "infinite initial": (lambda B: BFGS.empty(X, initial=np.inf), ValueError, "finite"),
    "square initial": (lambda B: BFGS.empty(X, initial=np.ones((4, 4))), ValueError, "`initial`"),
    "unequal pairs": (lambda B: BFGS.from_pairs(np.ones((2, 4)), np.ones((3, 4))), ValueError, "number of pairs"),
    "unlike pairs": (lambda B: BFGS.from_pairs(np.ones((2, 4)), np.ones((2, 3))), ValueError, "`y`"),
    "short y": (lambda B: B.update(X, X[:3]), ValueError, "`y`"),
    "matrix operand": (lambda B: B @ np.eye(4), ValueError, "operand"),
    "array on the left": (lambda B: X @ B, TypeError, "operand"),
    "index too large": (lambda B: B.column(4), IndexError, "out of range"),
    "index too small": (lambda B: B.entry(0, -5), IndexError, "out of range"),
    "fractional index": (lambda B: B.column(1.0), TypeError, "integer"),
    "several columns": (lambda B: B.column(np.arange(2)), TypeError, "one integer"),
    "several entries": (lambda B: B.entry(np.arange(2), np.arange(2)), TypeError, "one integer"),
    "transposed A": (lambda B: B.project(np.ones((2, 4))), ValueError, "n = 4 rows"),
    "other sparse format": (lambda B: B.project(COMPRESSED), TypeError, "BCOO"),
    "short c": (lambda B: B.constrained_step(X, np.eye(4, 2), X[:1]), ValueError, "`c`"),
    "short mask": (lambda B: B.restrict(X[:3] > 0), ValueError, "`free`"),
    "no indices": (lambda B: B.restrict([]), ValueError, "`free`"),
    "table of indices": (lambda B: B.restrict(np.eye(2, dtype=int)), ValueError, "`free`"),
    "free out of range": (lambda B: B.restrict([0, 4]), IndexError, "out of range"),
    "repeated indices": (lambda B: B.restrict(np.array([3, 1, -1])), ValueError, "distinct"),
}


@pytest.mark.parametrize("traced", [False, True], ids=["eager", "jit"])
@pytest.mark.parametrize(("misuse", "error", "words"), MISUSES.values(), ids=MISUSES)
def test_misuse(misuse, error, words, traced):
    with pytest.raises(error, match=words):
        (jax.jit(misuse) if traced else misuse)(BFGS.empty(X, 2))
