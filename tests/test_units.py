"""A constant factor on a variable, a row or the objective makes no answer wrong, and no success false."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jaxqn
from tests.constraints import programs

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])


@DTYPES
def test_programs_and_their_derivatives(dtype):
    def solve(program):
        def moved(t):
            found = program._replace(b=program.b * (1 + t), c=program.c + t * jnp.cos(program.c)).solve()
            return found.x / program.u, (found.x, found.success)

        return jax.jacfwd(moved, has_aux=True)(jnp.zeros((), dtype))

    random = np.random.default_rng(0)
    drawn = [programs.draw(random, kind, programs.SPREAD[dtype]) for kind in programs.KINDS for _ in range(15)]
    slopes, (x, success) = jax.lax.map(solve, programs.stacked(drawn + [each.unscaled() for each in drawn], dtype))
    assert success.all() and all(map(programs.Program.is_solved_by, drawn, np.asarray(x)))
    scaled, plain = np.split(np.asarray(slopes), 2)
    has_both = np.isfinite(scaled + plain).all(axis=1)
    assert has_both.sum() >= 57
    assert_allclose(scaled[has_both], plain[has_both], rtol=0.01, atol=0.01)


@pytest.mark.float64
def test_a_tiny_entry_excuses_no_violation_of_a_curved_row():
    program = programs.draw(np.random.default_rng([1, 27]), "curved", 6)
    assert (found := program.solve()).success and program.is_solved_by(np.asarray(found.x))


@pytest.mark.parametrize(("dtype", "n"), [("float32", 8), ("float64", 8), ("float32", 110)])
def test_bounds_alone(dtype, n):
    def solve(case):
        L, y, u, of_f = case
        return jaxqn.minimize(lambda x: of_f * jnp.sum((L @ (x / u) - y) ** 2), 0 * u, bounds=(0, None))

    random, spread = np.random.default_rng(0), programs.SPREAD[dtype]
    L, y = random.normal(size=(6, 2 * n, n)), random.normal(size=(6, 2 * n))
    u, of_f = (10 ** random.uniform(-spread, spread, shape) for shape in ((6, n), 6))
    found = jax.lax.map(solve, tuple(each.astype(dtype) for each in (L, y, u, of_f)))
    assert found.success.all()
    assert_allclose(found.x / u, [scipy.optimize.nnls(*each)[0] for each in zip(L, y, strict=True)], atol=2e-3)


def test_a_guess_full_of_zeros_suggests_no_units():
    """A chain of integrators. The first step should be the one that is taken in the units of x."""

    def joined(x):
        position, speed, force = x
        return jnp.diff(position) - 0.01 * speed[:-1] - 1e-5, jnp.diff(speed) - 0.01 * force[:-1] - 1e-3

    found = jaxqn.minimize(lambda x: 0.5 * jnp.sum((x - 1) ** 2), jnp.zeros((3, 6)), equality=joined, gtol=1e-4)
    assert found.success and found.nfev <= 3


@pytest.mark.float64
@pytest.mark.parametrize("start", [1, 3, 10])
def test_gtol_is_met_where_a_path_comes_to_rest(start):
    """Its late states have tiny units, and at the start only a fixed entry has a slope."""

    def motion(x):
        position, speed, force = x
        drag = 0.02 * position[:-1] + 0.05 * speed[:-1] ** 2
        return jnp.diff(position) - 0.4 * speed[:-1], jnp.diff(speed) - 0.4 * (force[:-1] - drag)

    x0, room = np.zeros((3, 60)), np.full((3, 60), np.inf)
    x0[0, 0], room[:2, 0], room[2] = start, 0, 0.2
    solve = lambda **options: jaxqn.minimize(
        lambda x: 2 * x[0] @ x[0] + x[2] @ x[2], x0, bounds=(x0 - room, x0 + room), equality=motion, **options
    )
    found = solve(gtol=1e-3)
    assert solve(maxiter=1).nfev <= 5
    assert found.success and found.nfev <= 40
    left = found.jac + jax.vjp(motion, found.x)[1](found.multipliers)[0]
    assert np.abs(left[np.asarray(found.active) == 0]).max() <= 1e-3


def equations(z, A, root):
    return A @ (z - root) + 0.5 * jnp.expm1(jnp.clip(z - root, -30, 30))


@DTYPES
@pytest.mark.parametrize("method", ["broyden", "multisecant", "lm", "fit"])
def test_roots_and_fits_and_their_derivatives(method, dtype):
    def solve(data):
        A, root, u, of_rows = data

        def shifted(t):
            F = lambda x: equations(x / u, A, root) - t
            if method == "fit":  # a factor on one residual alone would make another problem
                found = jaxqn.least_squares(lambda x: of_rows[0] * jnp.append(F(x), F(x)[0] - 0.1), 0 * u)
            else:
                found = jaxqn.root(lambda x: of_rows * F(x), 0 * u, method=method, maxfun=400)
            return found.x / u, (F(found.x), found.x / u, found.success)

        return jax.jacfwd(shifted, has_aux=True)(jnp.zeros((), dtype))

    random, spread = np.random.default_rng(0), programs.SPREAD[dtype]
    A, root = np.eye(4) + 0.2 * random.normal(size=(40, 4, 4)), random.uniform(0.5, 2, (40, 4))
    data = A, root, *10 ** random.uniform(-spread, spread, (2, 40, 4))
    slopes, (F, z, success) = jax.device_get(jax.lax.map(solve, tuple(each.astype(dtype) for each in data)))
    assert success.all()
    assert np.abs(F - (method == "fit") * np.eye(4)[0] * 0.05).max() < (1e-3 if dtype == "float32" else 1e-6)
    expected = np.linalg.solve(A + 0.5 * np.exp(z - root)[:, None] * np.eye(4), np.ones((40, 4, 1)))[..., 0]
    assert_allclose(slopes, expected, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("method", ["broyden", "multisecant"])
@pytest.mark.parametrize(("dtype", "spread", "most"), [("float64", 6, 1e-6), ("float32", 5, 0.03)])
def test_neither_old_slopes_nor_a_tiny_unknown_excuse_an_equation(method, dtype, spread, most):
    """The best point changes by the weighted norm, and x may then be far larger than where the slopes were seen."""

    def solve(data):
        A, root, u, of_rows = data
        found = jaxqn.root(lambda x: of_rows * equations(x / u, A, root), 0 * u, method=method, maxfun=400)
        return equations(found.x / u, A, root), found.success

    random = np.random.default_rng(1)
    A, root = np.eye(4) + 0.2 * random.normal(size=(1000, 4, 4)), random.uniform(0.5, 2, (1000, 4))
    data = A, root, *10 ** random.uniform(-spread, spread, (2, 1000, 4))
    F, success = jax.device_get(jax.lax.map(solve, tuple(each.astype(dtype) for each in data)))
    assert success.mean() > 0.9 and np.abs(F[success]).max() < most


def test_a_large_root_and_its_derivative():
    random = np.random.default_rng(0)
    A, root = np.eye(120) + 0.03 * random.normal(size=(120, 120)), random.uniform(0.5, 2, 120)
    u, of_rows = 10 ** random.uniform(-3, 3, (2, 120))
    solve = lambda t: jaxqn.root(lambda x: of_rows * (equations(x / u, A, root) - t), jnp.zeros(120)).x / u
    z, slopes = jax.jit(lambda t: jax.jvp(solve, (t,), (1.0,)))(0.0)
    assert_allclose(z, root, atol=1e-3)
    assert_allclose(slopes, np.linalg.solve(A + 0.5 * np.eye(120), np.ones(120)), atol=0.01)


def test_the_derivative_of_a_large_banded_root_with_zeros():
    """In either mode. A root that is given spares the solve."""
    n, random = 200, np.random.default_rng(0)
    A = np.eye(n) + 0.25 * np.triu(np.tril(random.normal(size=(6, n, n)), 2), -2)
    root, (u, of_rows) = (
        random.uniform(0.5, 2, (6, n)) * (random.random((6, n)) < 0.6),
        10 ** random.uniform(-3, 3, (2, 6, n)),
    )

    def slopes(data):
        A, root, u, of_rows = data
        solve = lambda t: jaxqn.root(lambda x: of_rows * (A @ (x / u - root) - t), root * u, tol=1.0).x / u
        return jax.jvp(solve, (jnp.zeros(n),), (jnp.ones(n),))[1], jax.grad(lambda t: solve(t)[7])(jnp.zeros(n))

    forward, backward = jax.lax.map(slopes, (A, root, u, of_rows))
    assert_allclose(forward, np.linalg.inv(A).sum(-1), atol=0.01)
    assert_allclose(backward, np.linalg.inv(A)[:, 7], atol=0.01)


@pytest.mark.parametrize("method", ["broyden", "multisecant", "lm"])
def test_one_large_unknown_excuses_no_other(method):
    def solve(a):
        found = jaxqn.root(lambda x: jnp.array([x[0] - 1e6, jnp.exp(x[1]) - a]), jnp.array([1e6, 0]), method=method)
        return found.x[1]

    assert_allclose(jax.value_and_grad(solve)(5.0), [np.log(5), 0.2], rtol=1e-4)


@pytest.mark.parametrize(("dtype", "M"), [("float32", 1e5), ("float64", 1e12)])
def test_a_steep_row_excuses_no_violation(dtype, M):
    """y ≤ M(a + bz), where z is held at the zero of that bracket by its bounds, or by an equality."""

    def solve(case):
        a, b, low, high, weight, z0 = case
        bounds, held = (jnp.array([0, low]), jnp.array([10, high])), lambda x: weight * (a + b * x[1])
        rows = {"equality": held, "inequality": lambda x: M * (a + b * x[1]) - x[0]}
        return jaxqn.minimize(lambda x: (x[0] - 3) ** 2, jnp.array([1, z0]), bounds=bounds, **rows)

    cases = [(1, -1, 1, 1, 0, 1), (1, -1, 1, 2, 0, 1), (0, 1, 0, 0, 0, 0), (0, 1, -1, 0, 0, 0), (0, 1, -9, 9, 1, 1)]
    found = jax.lax.map(solve, np.array(cases, dtype))
    assert found.success.all() and np.abs(found.x[:, 0]).max() < 1e-5


def test_an_entry_that_an_equality_holds_excuses_no_steep_row():
    rows = {"equality": lambda x: x[1], "inequality": lambda x: 1e5 * x[1] - x[0]}
    assert not jaxqn.minimize(lambda x: x[0] ** 2, jnp.ones(2), bounds=(np.array([1, -9]), None), **rows).success


def test_a_small_slope_over_a_long_way():
    found = jaxqn.minimize(
        lambda x: -x[0] - 1e-5 * x[1], jnp.zeros(2), inequality=lambda x: 1 - x * np.array([1, 1e-5])
    )
    assert found.success
    assert_allclose(found.x, [1, 1e5], rtol=1e-6)
