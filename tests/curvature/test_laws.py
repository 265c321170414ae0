"""What every public matrix obeys, and the identities of Byrd, Nocedal and Schnabel that relate them."""

import jax
import numpy as np
import pytest
from numpy.linalg import eigvalsh, inv

from jaxqn import curvature
from jaxqn.curvature._pairs import Gram
from jaxqn.curvature._rank_one import Corrections, Products
from tests.curvature.cases import CASES, INITIALS, M, N, built, dense, fed, over
from tests.reference import updates
from tests.reference.samples import assert_close, definite, pairs

pytestmark = pytest.mark.float64

S, Y = pairs(0, 2 * M + 2, N)
HESSIAN = definite(np.random.default_rng(1), N, 2, 9)
EMPTY = np.zeros((0, N))


def test_every_public_matrix_has_a_case():
    assert set(curvature.__all__) == {*CASES, "Matrix", "Compact", "SecantMatrix"}


@over()
def test_jit_can_tell_the_classes_apart(case):
    structure = lambda cls: jax.tree.structure(cls.empty(S[0], M))
    assert [other for other in CASES.values() if structure(other.cls) == structure(case.cls)] == [case]


@over()
@pytest.mark.parametrize("initial", INITIALS.values(), ids=INITIALS)
def test_equals_the_dense_recursion_while_the_memory_fills_and_wraps(case, initial):
    matrix = built(case.cls, EMPTY, EMPTY, initial)
    assert_close(dense(matrix), (1 if initial is None else initial) * np.eye(N))
    for k in range(1, len(S) + 1):
        matrix, kept = fed(matrix, S[k - 1 : k], Y[k - 1 : k]), slice(max(0, k - M), k)
        assert_close(dense(matrix), case.dense(S[kept], Y[kept], initial))


@over()
def test_secant_equations(case):
    A = dense(built(case.cls, S, Y))
    inputs, outputs = (Y, S) if case.is_inverse else (S, Y)
    for age in range(1, M + 1 if case.is_multisecant else 2):
        assert_close(A @ inputs[-age], outputs[-age])


@over(lambda case: "Broyden" not in case.name)
def test_symmetry_and_definiteness(case):
    A = dense(built(case.cls, S, S @ HESSIAN if case.is_multisecant else Y, INITIALS["diagonal"]))
    assert_close(A, A.T, 1e-12)
    if "BFGS" in case.name:
        assert eigvalsh(A)[0] > 0.01


@over()
def test_a_refused_pair_changes_nothing(case):
    matrix, s, y = built(case.cls, S[:4], Y[:4]), S[4], Y[4]
    refused = [(0 * s, y), (0 * s, 0 * y), (s * np.nan, y), (s, np.r_[np.nan, y[1:]]), (s, np.r_[np.inf, y[1:]])]
    if case.is_bfgs:
        refused += [(s, -y), (s, 0 * y), tuple(np.eye(N)[:2])]
    for pair in refused:
        after, taken = matrix.update(*pair)
        assert not taken
        jax.tree.map(np.testing.assert_array_equal, after, matrix)


@over()
@pytest.mark.parametrize("initial", INITIALS.values(), ids=INITIALS)
def test_reset_forgets_every_pair(case, initial):
    matrix = built(case.cls, S[:4], Y[:4], initial).reset()
    assert_close(dense(matrix), (1 if initial is None else initial) * np.eye(N))
    assert_close(dense(fed(matrix, S[4:6], Y[4:6])), case.dense(S[4:6], Y[4:6], initial))


@over()
@pytest.mark.parametrize("length", [1e-170, 1e170])
def test_the_length_of_a_pair_does_not_matter(case, length):
    assert_close(dense(built(case.cls, length * S, length * Y)), case.dense(S[-M:], Y[-M:]))


@over()
def test_from_pairs_in_float32_under_jit_and_vmap(case):
    """The second lane has a pair that is refused."""
    lanes = np.float32([[S[:4], Y[:4]], [S[4:], Y[4:]]])
    lanes[1, 1, 2] = np.nan
    build = lambda s, y: case.cls.from_pairs(s, y, M, initial=0.7).todense()
    actual = jax.jit(jax.vmap(build))(lanes[:, 0], lanes[:, 1])
    assert actual.dtype == np.float32
    for A, kept in zip(actual, ([1, 2, 3], [4, 5, 7]), strict=True):
        assert_close(A, case.dense(S[kept], Y[kept], 0.7), 1e-4)


def test_from_pairs_keeps_all_of_them_by_default():
    assert_close(dense(curvature.InverseBFGS.from_pairs(S, Y)), CASES["InverseBFGS"].dense(S, Y))


@over(lambda case: case.is_bfgs)
def test_bfgs_takes_more_pairs_than_variables_and_repeated_ones(case):
    s, y = (a[[0, 1, 2, 2, 3, 4]] for a in pairs(2, 5, 2))
    assert_close(dense(built(case.cls, s, y, memory=5)), case.dense(s[1:], y[1:]))


@over(lambda case: case.is_multisecant)
def test_multisecant_matrices_drop_a_dependent_older_step(case):
    s = np.array([S[0], S[1], 2 * S[0] - S[1]])
    y = np.array([Y[0], Y[1], HESSIAN @ s[2]])
    assert_close(dense(built(case.cls, s, y)), case.dense(s[1:], y[1:]))


@over(lambda case: case.is_inverse)
def test_direct_and_inverse_forms_are_inverses(case):
    direct, d = CASES[case.name.removeprefix("Inverse")], INITIALS["diagonal"]
    assert_close(dense(built(direct.cls, S, Y, d)) @ dense(built(case.cls, S, Y, 1 / d)), np.eye(N), 1e-9)


def test_the_default_bfgs_matrices_are_inverses():
    assert_close(dense(built(curvature.BFGS, S, Y)), inv(dense(built(curvature.InverseBFGS, S, Y))))


def test_inverse_bfgs_equals_the_two_loop_recursion():
    d, v = INITIALS["diagonal"], np.arange(N) - 2.5
    assert_close(built(curvature.InverseBFGS, S, Y, d) @ v, updates.two_loop(d, S[-M:], Y[-M:], v))


@over(lambda case: case.is_multisecant)
def test_multisecant_equals_sequential_on_suitable_steps(case):
    """Those are conjugate for BFGS and orthogonal for Broyden; for SR1, any on a quadratic."""
    s = S[:M]
    if "SR1" not in case.name:
        s = inv(np.linalg.cholesky(s @ (HESSIAN if "BFGS" in case.name else np.eye(N)) @ s.T)) @ s
    y, d = Y[:M] if "Broyden" in case.name else s @ HESSIAN, INITIALS["diagonal"]
    sequential = CASES[case.name.replace("Multisecant", "")]
    assert_close(dense(built(case.cls, s, y, d)), dense(built(sequential.cls, s, y, d)))


def test_sr1_pivots_are_the_dense_denominators():
    s, y = S[:4], Y[:4]
    c = jax.jit(Corrections.of)(Products.of(Gram(s @ s.T, s @ y.T, y @ y.T), np.float64(0.7))).c
    B = [updates.recursion(updates.sr1, 0.7 * np.eye(N), s[:j], y[:j]) for j in range(4)]
    np.testing.assert_allclose(1 / c, [s[j] @ (y[j] - B[j] @ s[j]) for j in range(4)], rtol=1e-10)


@over(lambda case: case.name in ("SR1", "InverseSR1"))
@pytest.mark.parametrize("size", [0, 1])
def test_sr1_skips_a_residual_that_is_zero_or_orthogonal(case, size):
    matrix, v = built(case.cls, S[:2], Y[:2]), S[2]
    image = dense(matrix) @ v + size * (S[3] - v * (v @ S[3]) / (v @ v))
    after, taken = matrix.update(*((image, v) if case.is_inverse else (v, image)))
    assert not taken
    np.testing.assert_array_equal(dense(after), dense(matrix))


def test_sr1_skips_a_stored_pair_that_loses_its_pivot_when_an_older_one_leaves():
    s, y = S[:4].copy(), Y[:4].copy()
    y[1] = s[1] + S[5] - s[1] * (s[1] @ S[5]) / (s[1] @ s[1])
    assert_close(dense(built(curvature.SR1, s, y)), CASES["SR1"].dense(s[2:], y[2:]))


@pytest.mark.parametrize("cls", [curvature.SR1, curvature.InverseSR1])
def test_sr1_stores_one_vector_for_each_pair(cls):
    n, m = 1000, 5
    assert sum(leaf.size for leaf in jax.tree.leaves(cls.empty(np.zeros(n), m))) < (m + 1) * n


def test_sr1_recovers_an_indefinite_hessian_from_n_steps():
    G, s = np.array([[2.0, 1, 0], [1, -3, 1], [0, 1, 4]]), S[:3, :3]
    assert_close(dense(built(curvature.SR1, s, s @ G)), G)


@pytest.mark.parametrize(
    ("cls", "expected"),
    [
        (curvature.BFGS, [[1.6, 0.4, -0.4], [0.4, 2.85, 0.15], [-0.4, 0.15, 0.85]]),
        (curvature.SR1, np.diag([3, 3, 1])),
        (curvature.Broyden, [[2, 0, 0], [1, 2, 1], [0, 0, 1]]),
    ],
)
def test_a_worked_example(cls, expected):
    s, y = np.array([[1.0, 0, 0], [0, 1, 1]]), np.array([[2.0, 1, 0], [0, 3, 1]])
    assert_close(dense(built(cls, s, y, 1.0)), expected, 1e-14)


def test_inverse_broyden_refuses_a_pair_that_makes_the_jacobian_singular():
    assert not built(curvature.InverseBroyden, EMPTY, EMPTY).update(*np.eye(N)[:2])[1]
