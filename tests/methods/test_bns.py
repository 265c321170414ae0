"""L-BFGS, corrected BNS, and the BFGS matrix on a learnt diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv, norm, solve

from jaxqn import LBFGS, CorrectedBNS, ScaledBNS
from jaxqn._algebra.vectors import Vector
from jaxqn.curvature._diagonal_bfgs import learnt_diagonal
from jaxqn.curvature._matrix import wrap
from tests.methods.driving import CURVED, QUADRATIC, M, N, convex, gamma, model_of, run, stacked
from tests.reference import corrected_bns, updates
from tests.reference.samples import assert_close

pytestmark = pytest.mark.float64

MILD = convex(1)


def stored(step):
    """The library's pairs, oldest first, each divided by the length of its step."""
    ring = step.model.pairs.H.ring
    S, Y = np.roll(np.reshape(ring.rows.blocks[0], (2, M, N)), -int(ring.slot), axis=1)
    lengths = norm(S, axis=1)
    return (a[lengths > 0] / lengths[lengths > 0, None] for a in (S, Y))


@pytest.mark.parametrize("method", [LBFGS(M), CorrectedBNS(M, corrections=0)], ids=["lbfgs", "no corrections"])
def test_lbfgs_equals_the_two_loop_and_dense_recursions(method):
    steps = run(method, CURVED, 3 * M)
    for k, step in enumerate(steps):
        S, Y = stacked(steps[: k + 1][-M:])
        assert_close(step.d_new, -updates.two_loop(gamma(step), S, Y, step.g_new))
        assert_close(step.H, updates.recursion(updates.inverse_bfgs, gamma(step) * np.eye(N), S, Y))


@pytest.mark.parametrize("corrections", [2, M - 1])
def test_corrected_bns_is_algorithm_4_2(corrections):
    outcomes = set()
    for seed, bend in enumerate([0.01, 0.1, 0.3, 1, 1, 3, 10, 30]):
        steps = run(CorrectedBNS(M, corrections), convex(bend, seed, condition=200), 16)
        for step, expected in zip(steps, corrected_bns.follow(steps, M, corrections), strict=True):
            assert_close(step.H, expected.H, 1e-8)
            assert_close(step.d_new, -expected.H @ step.g_new, 1e-8)
            outcomes.add(tuple(expected.accepted))
    assert outcomes >= {(), (0,), (0, 1), tuple(range(corrections))}


def test_live_pairs_are_conjugate_and_keep_their_secant_equations():
    """Theorem 2.2."""
    steps = run(CorrectedBNS(M), MILD, 12)
    for step, now in zip(steps, corrected_bns.follow(steps, M, 2), strict=True):
        S, Y = stored(step)
        for i in [len(S) - 1, *(len(S) - 2 - age for age in now.accepted)]:
            assert_close(step.H @ Y[i], S[i], 1e-9)
            np.testing.assert_allclose([S[i + 1 :] @ Y[i], Y[i + 1 :] @ S[i]], 0, atol=1e-9)


def test_running_values_and_the_secant_defect():
    """(2.16) to (2.20)."""
    steps = run(CorrectedBNS(M), MILD, 12)
    iterates = list(corrected_bns.follow(steps, M, 2))
    for before, step, now in zip(steps, steps[1:], iterates[1:], strict=False):
        s, y, miss = now.S[-1], now.Y[-1], step.H @ step.y - step.s
        A = y @ updates.two_loop(now.zeta, now.S[:-1], now.Y[:-1], y)
        assert_close(now.running, [s @ y, A, s @ solve(before.H, s)], 1e-9)
        assert miss @ solve(step.H, miss) == pytest.approx(now.defect, rel=1e-6, abs=1e-16 * (s @ y))
    assert max(now.defect / now.running[0] for now in iterates) > 1e-6


def test_the_recurrences_of_procedure_4_1_equal_the_explicit_products():
    steps = run(CorrectedBNS(M), MILD, M + 4)
    iterates = list(corrected_bns.follow(steps, M, 2))
    assert any(now.accepted for now in iterates[M:])
    for step, now, (SY, YY, d) in zip(steps, iterates, corrected_bns.recurrences(steps, iterates), strict=True):
        assert_close(SY, now.S @ now.Y.T, 1e-9)
        assert_close(YY, now.Y @ now.Y.T, 1e-9)
        assert_close(d, step.d_new, 1e-8)


@pytest.mark.parametrize("corrections", [M - 1, 1], ids=["Theorem 3.2", "Theorem 3.3"])
def test_on_a_quadratic_the_pairs_become_conjugate(corrections):
    """One correction is enough if every step has t = 1."""
    options = {"search": lambda *_: 1.0, "scale": 0.05} if corrections == 1 else {}
    S, Y = stored(run(CorrectedBNS(M, corrections), QUADRATIC, M + 1, **options)[-1])
    assert_close(Y, [QUADRATIC.g(s) for s in S], 1e-9)
    assert_close(S @ Y.T, np.diag(np.diag(S @ Y.T)), 1e-9)


@pytest.mark.parametrize("problem", [QUADRATIC, MILD, CURVED], ids=["quadratic", "mild", "curved"])
def test_diagonal_bfgs_is_dense_bfgs_from_its_diagonal(problem):
    for count, step in enumerate(run(ScaledBNS(M), problem, 3 * M), 1):
        H = step.model.H
        S, Y = (np.roll(rows.blocks[0], -int(H.slot), axis=0)[-min(count, M) :] for rows in (H.S, H.Y))
        assert_close(step.H, updates.recursion(updates.inverse_bfgs, np.diag(H.initial.blocks[0]), S, Y), 1e-9)


@pytest.mark.parametrize("method", [LBFGS(M), CorrectedBNS(M)], ids=["lbfgs", "corrected-bns"])
def test_the_matrix_of_a_solver_has_its_inverse_and_root(method):
    step = run(method, MILD, M + 2)[-1]
    B, root = jax.jit(lambda H: (H.inverse().todense(), H.sqrt().todense()))(
        wrap(model_of(method).hess_inv(step.model))
    )
    assert_close(B, inv(step.H))
    assert_close(root @ root.T, step.H)


@pytest.mark.parametrize("problem", [QUADRATIC, convex(0.003)], ids=["quadratic", "nearly"])
def test_the_products_that_scaled_bns_derives_make_its_pairs_conjugate(problem):
    H = run(ScaledBNS(M), problem, M + 3)[-1].model.H
    S, Y = (np.roll(rows.blocks[0], -int(H.slot), axis=0) for rows in (H.S, H.Y))
    np.testing.assert_allclose([np.diag(S @ Y.T)[-1], S[-2] @ Y[-1], Y[-2] @ S[-1]], [1, 0, 0], atol=1e-9)


def test_the_learnt_diagonal_is_that_of_the_bfgs_update():
    random = np.random.default_rng(0)
    units, s = 10 ** random.uniform(-3, 3, N), random.normal(size=N)
    y = s * random.uniform(0.1, 10, N)
    gamma = s @ y / (y @ (units * y))
    B = inv(updates.inverse_bfgs(gamma * np.diag(units), s, y))
    (found,) = learnt_diagonal(*(Vector((jnp.asarray(v),)) for v in (units, s, y))).blocks
    np.testing.assert_allclose(found, (1 / (gamma * np.diag(B))) ** 0.99, rtol=0.06)
