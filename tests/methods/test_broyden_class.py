"""Algorithms 3.1 to 3.3 of Vlček and Lukšan (2008)."""

import jax
import numpy as np
import pytest
from numpy.linalg import inv, solve

from jaxqn import LBFGS, BroydenClass
from jaxqn.curvature._matrix import wrap
from tests.methods.driving import CURVED, M, N, gamma, model_of, run, turn
from tests.reference import broyden_class, updates
from tests.reference.samples import assert_close, definite, pairs

pytestmark = pytest.mark.float64

ALGORITHMS = ["3.1", "3.2", "3.3"]


@pytest.mark.parametrize(
    ("algorithm", "eta"), [*((name, 1.3) for name in ALGORITHMS), ("3.1", 0), ("3.2", 0.5), ("3.2", 4)]
)
def test_follows_the_report(algorithm, eta):
    steps, etas = run(BroydenClass(M, eta, algorithm), CURVED, 4 * M), set()
    for step, (H, direction, used) in zip(steps, broyden_class.follow(steps, algorithm, M, eta), strict=True):
        assert_close(step.H, H, 1e-9)
        assert_close(step.d_new, direction, 1e-9)
        etas.add(used)
    assert etas >= ({1, eta} if eta == 4 else {eta})


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_the_first_record_is_the_dense_update(algorithm):
    (step,) = run(BroydenClass(M, algorithm=algorithm), CURVED, 1)
    H = updates.broyden_class(gamma(step) * np.eye(N), step.s, step.y, 1.3)
    assert_close(step.H, H)
    assert_close(step.d_new, -H @ step.g_new)


@pytest.mark.parametrize("algorithm", ALGORITHMS[:2])
def test_eta_one_is_lbfgs(algorithm):
    assert_close(run(BroydenClass(M, 1, algorithm), CURVED, 9)[-1].H, run(LBFGS(M), CURVED, 9)[-1].H, 1e-9)


def test_form_b_maps_its_transformed_y_along_its_transformed_s():
    for step in run(BroydenClass(M, algorithm="3.2"), CURVED, 2 * M):
        H = step.model.H
        slot = (int(H.ring.slot) - 1) % M
        s, y = np.asarray(H.ring.rows.blocks[0])[[slot, slot + M]]
        assert_close(1 / np.asarray(H.factors.R_inv)[slot, slot], s @ y)
        assert_close(step.H @ y, np.asarray(H.factors.D)[slot] / (s @ y) * s)


def test_algorithm_3_3_keeps_the_secant_equation_along_its_direction():
    for step in run(BroydenClass(M, algorithm="3.3"), CURVED, 2 * M):
        assert_close(step.y @ step.d_new, -step.s @ step.g_new, 1e-9)


def test_algorithm_3_3_takes_a_bfgs_pair_where_its_estimate_of_hy_fails():
    """The step is far longer than the matrix proposed, so s/t does not make up for the new seed."""
    method = BroydenClass(M, algorithm="3.3")
    (first,) = run(method, CURVED, 1)
    g, d = first.g_new, first.d_new
    second = turn(method, first.model, first.x + first.s, 1, g, d, 100.0, 0, 0.8 * g)
    _, (H, _, used) = broyden_class.follow([first, second], "3.3", M, 1.3)
    assert used == 1
    assert_close(second.H, H)
    assert_close(second.d_new, -H @ second.g_new)


def test_the_inverse_of_the_matrix_is_not_that_of_bfgs():
    method = BroydenClass(M)
    step = run(method, CURVED, M + 2)[-1]
    assert_close(
        jax.jit(lambda model: wrap(model_of(method).hess_inv(model)).inverse().todense())(step.model), inv(step.H)
    )


@pytest.mark.parametrize("eta", [0, 0.5, 1, 1.3])
def test_the_reference_maps_are_broyden_updates(eta):
    """Theorems 2.1 and 2.2, and the recursion that applies the maps."""
    S, Y = pairs(0, 4, N)
    H, maps = 0.3 * np.eye(N), []
    for k, (s, y) in enumerate(zip(S, Y, strict=True)):
        arguments = s, y, H @ y, eta
        maps.append(broyden_class.form_b(*arguments, solve(H, s)) if k % 2 else broyden_class.form_a(*arguments))
        H = updates.broyden_class(H, s, y, eta)
        assert_close(broyden_class.product(maps, 0.3 * np.eye(N)), H)
        assert_close(broyden_class.recursion(maps, 0.3, S[0]), H @ S[0])


def test_form_a_at_mu_zero_is_sr1():
    H, ((s,), (y,)) = definite(np.random.default_rng(0), N, 0.01, 0.1), pairs(0, 1, N)
    eta = (1 - 1e-14) * (s @ y) / (s @ y - y @ H @ y)
    assert_close(broyden_class.product([broyden_class.form_a(s, y, H @ y, eta)], H), updates.inverse_sr1(H, s, y), 1e-6)
