"""RHR and L-RHR of Gill and Leonard (2003)."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import norm

from jaxqn import LRHR, RHR
from jaxqn._algebra.vectors import Vector
from tests.methods.driving import CURVED, SCALE, M, N, Problem, convex, exact, model_of, run
from tests.reference import reduced_hessian, updates
from tests.reference.samples import assert_close

pytestmark = pytest.mark.float64

FORMS = {"implicit": LRHR(M, "implicit"), "explicit": LRHR(M, "explicit")}
CONSTANT = LRHR(M, "explicit", reinitialize=False, reorthogonalize=False)
EASY = convex(0, condition=10)


def acceptances(method, memory, **options):
    """Compare a run with the reference, and say which of its gradients joined the basis."""
    steps = run(method, CURVED, 14)
    expected = list(reduced_hessian.follow(steps, memory, sigma=1 / SCALE, **options))
    for step, (H, direction, _) in zip(steps, expected, strict=True):
        assert_close(step.H, H, 1e-8)
        assert_close(step.d_new, direction, 1e-8)
    return [accepted for *_, accepted in expected]


@pytest.mark.parametrize("method", [*FORMS.values(), CONSTANT], ids=[*FORMS, "constant"])
def test_lrhr_is_algorithm_3_1(method):
    assert all(acceptances(method, M, reinitialize=method.reinitialize))


@pytest.mark.parametrize("method", FORMS.values(), ids=FORMS)
def test_lrhr_with_rejected_gradients(method):
    accepted = acceptances(dataclasses.replace(model_of(method), acceptance=0.6), M, acceptance=0.6)
    assert M < sum(accepted) < len(accepted)


def test_rhr_is_algorithm_2_1_also_once_its_basis_is_full():
    assert sum(acceptances(RHR(), N)) == N - 1


@pytest.mark.parametrize(("new_share", "is_repeated"), [(0.8, False), (0.6, True), (1e-3, True), (1e-5, False)])
def test_a_projection_is_repeated_only_if_it_has_cancelled_and_may_join(new_share, is_repeated):
    """The basis is off by 10⁻⁷, which one projection leaves in w and a second removes."""
    model, identity = model_of(FORMS["explicit"]), np.eye(N)
    g = Vector((jnp.asarray((1 - new_share**2) ** 0.5 * identity[0] + new_share * identity[1]),))
    state = model.init(g)
    basis = state.basis.write(0, Vector(((1 + 1e-7) * identity[0],)), True)
    _, w, rho = model._orthogonalise(state._replace(basis=basis, reduced=state.reduced._replace(r=1)), g)
    assert (abs(w.blocks[0][0]) < 1e-12) == is_repeated and rho == pytest.approx(new_share, rel=1e-3)


def test_implicit_and_explicit_bases_give_the_same_iterates():
    for implicit, explicit in zip(*(run(method, CURVED, 14) for method in FORMS.values()), strict=True):
        assert_close(implicit.x, explicit.x, 1e-8)


@pytest.mark.parametrize("form", FORMS)
def test_the_basis_is_orthonormal_and_spans_the_latest_directions(form):
    steps = run(FORMS[form], CURVED, 3 * M)
    for k, step in enumerate(steps):
        reduced, r = step.model.reduced, min(k + 2, M)
        rows = np.roll(step.model.basis.blocks[0], -int(step.model.oldest), axis=0)[:r].T
        T = np.asarray(reduced.T)[:r, :r]
        Z = rows if form == "explicit" else rows @ np.linalg.inv(T)
        latest = np.transpose([steps[0].d, *(each.d_new for each in steps[: k + 1])][-r:])
        assert reduced.r == r
        assert_close(Z.T @ Z, np.eye(r))
        assert_close(Z @ T / norm(T, axis=0), latest / norm(latest, axis=0))
        assert_close(np.asarray(reduced.v)[:r], Z.T @ step.g_new)
        assert_close(Z.T @ np.linalg.solve(step.H, step.s), Z.T @ step.y, 1e-9)


@pytest.mark.parametrize(
    ("method", "agreeing"), [(RHR(reinitialize=False), 12), (CONSTANT, M - 1)], ids=["rhr", "lrhr"]
)
def test_a_constant_sigma_gives_bfgs_until_the_first_drop(method, agreeing):
    steps, errors = run(method, CURVED, 12), []
    B = steps[0].s @ steps[0].y / (steps[0].s @ steps[0].s) * np.eye(N)
    for step in steps:
        B = updates.bfgs(B, step.s, step.y)
        errors.append(norm(step.d_new + np.linalg.solve(B, step.g_new)) / norm(step.d_new))
    assert max(errors[:agreeing]) < 1e-9
    assert all(error > 1e-4 for error in errors[agreeing:])


@pytest.mark.parametrize("method", [*FORMS.values(), CONSTANT, LRHR(2), RHR()], ids=[*FORMS, "constant", "m=2", "rhr"])
def test_exact_searches_on_a_quadratic_give_conjugate_gradients_and_end_in_n_steps(method):
    """Theorem 3.1 and Corollary 3.2."""
    steps = run(method, EASY, N, exact, scale=1.0)
    conjugate = steps[0].d
    for step in steps[:-1]:
        conjugate = -step.g_new + (step.g_new @ step.g_new) / (step.g @ step.g) * conjugate
        assert_close(float(step.model.reduced.sigma) * step.d_new, conjugate, 1e-7)
    assert norm(steps[-2].g_new) > 1e-6 * norm(steps[0].g)
    assert norm(steps[-1].g_new) < 1e-11 * norm(steps[0].g)


def test_the_reduced_factor_is_bidiagonal_on_a_quadratic():
    """Theorem 3.1, after three drops."""
    steps = run(FORMS["explicit"], EASY, M + 2, exact, scale=1.0)
    kept, reduced = steps[1 - M :], steps[-1].model.reduced
    R = np.diag([*(norm(step.g) / np.sqrt(step.s @ step.y) for step in kept), np.sqrt(reduced.sigma)])
    R += np.diag([norm(step.g_new) / np.sqrt(step.s @ step.y) for step in kept], 1)
    R[0, 0] /= float(steps[-M].model.reduced.sigma) * norm(kept[0].d) / norm(kept[0].g)
    assert_close(np.abs(reduced.R)[:M, :M], R, 1e-9)


def cubic_search(problem, x, d, k):
    """The unit step, or else the minimiser of a cubic fit to f less its line of sufficient decrease."""
    if k == 0:
        return 0.04502840956710408  # fitted to the table's first value of f
    slope0, slope = problem.g(x) @ d, problem.g(x + d) @ d
    value = problem.f(x + d) - problem.f(x) - 1e-4 * slope0
    if value <= 0 and abs(slope) <= -0.9 * slope0:
        return 1.0
    a, b = slope0 - 1e-4 * slope0, slope - 1e-4 * slope0
    square, cube = 3 * value - 2 * a - b, a + b - 2 * value
    return -a / (square + np.sqrt(square**2 - 3 * cube * a))


def test_table_5_4():
    """MSQRTALS with m = 30. Row 30 is plain BFGS, and the other two depend on the drop."""
    C = np.sin(np.arange(1, 1025.0) ** 2).reshape(32, 32)
    residual = lambda X: X @ X - C @ C

    def gradient(x):
        X = x.reshape(32, 32)
        return 2 * (residual(X) @ X.T + X.T @ residual(X)).ravel()

    problem = Problem(lambda x: np.sum(residual(x.reshape(32, 32)) ** 2), gradient, 0.2 * C.ravel())
    steps = run(LRHR(30, reinitialize=False), problem, 51, cubic_search, scale=1.0)
    actual = [(problem.f(steps[k].x), np.abs(steps[k].g).max()) for k in (30, 31, 50)]
    table = [
        (0.387222166177969, 0.583990052575414),
        (0.341636067001799, 0.569093782828364),
        (0.096802831009406, 0.126889757489794),
    ]
    np.testing.assert_allclose(actual, table, rtol=0, atol=1e-8)
