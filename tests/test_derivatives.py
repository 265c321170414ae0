"""Derivatives through a solve, against closed forms and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxqn

pytestmark = pytest.mark.float64

Q, B = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, -4.0])
APPROXIMATE = jaxqn.Implicit(on_failure="approximate")


def quadratic(x, t):
    return 0.5 * x @ Q @ x - t * (B @ x)


def central(function, t, h=1e-5):
    return jax.tree.map(lambda a, b: (a - b) / (2 * h), function(t + h), function(t - h))


def all_orders(function):
    """Forward, reverse and second derivatives of a vector, around one copy of the solve."""

    def in_reverse(t):
        value, pull = jax.vjp(function, t)
        (reverse,) = jax.vmap(pull)(jnp.eye(value.size))
        return (value, reverse), reverse

    def each(t):
        (forward, second), reverse = jax.jacfwd(in_reverse, has_aux=True)(t)
        return forward, reverse, second

    return jax.jit(each)


@pytest.mark.parametrize("closed_over", [False, True])
def test_closed_form(closed_over):
    def solve(t):
        fun, args = (lambda x: quadratic(x, t), ()) if closed_over else (quadratic, (t,))
        found = jaxqn.minimize(fun, jnp.zeros(2), args, method="lbfgs")
        return jnp.stack([found.x.sum(), found.fun])

    forward, reverse, second = all_orders(solve)(1.0)
    assert_allclose([forward, reverse], [[-0.4, -8.6]] * 2, rtol=1e-7)
    assert_allclose(second, [0, -8.6], atol=1e-7)


def test_bounds_carry_derivatives():
    def solve(p):
        found = jaxqn.minimize(quadratic, jnp.ones(2), p[0], bounds=(jnp.array([-jnp.inf, p[1]]), None))
        return jnp.stack([found.x.sum(), found.fun])

    forward, reverse, second = all_orders(solve)(jnp.array([1.0, 0.0]))
    # x = ((t − u)/2, u), so f = −(t − u)²/4 + 1.5u² + 4tu.
    assert_allclose([forward, reverse], [[[0.5, 0.5], [-0.5, 4.5]]] * 2, rtol=1e-7)
    assert_allclose(second[1], [[-0.5, 4.5], [4.5, 2.5]], rtol=1e-7)


@pytest.mark.parametrize("copies", [1, 2])
def test_equalities_also_when_redundant(copies):
    def solve(t):
        found = jaxqn.minimize(lambda x: x[0] + 2 * x[1], -jnp.ones(2), equality=lambda x: [x @ x - t**2] * copies)
        return jnp.append(found.x, jnp.stack([found.fun, sum(found.multipliers)]))

    forward, reverse, second = all_orders(solve)(2.0)
    # x = −t(1, 2)/√5, f = −√5·t and λ = √5/(2t).
    expected = np.array([-1 / 5, -2 / 5, -1, -1 / 8]) * 5**0.5
    assert_allclose([forward, reverse, jax.jacfwd(solve)(2.0)], [expected] * 3, rtol=1e-5)
    assert_allclose(second, [0, 0, 0, 5**0.5 / 8], atol=1e-5)


def test_root_and_its_aux():
    def solve(t):
        found = jaxqn.root(lambda x: (x**3 - t, {"square": x**2, "count": 3}), 1.0, has_aux=True)
        return jnp.stack([found.x, found.aux["square"], found.fun])

    forward, reverse, second = all_orders(solve)(8.0)
    assert_allclose([forward, reverse], [[1 / 12, 1 / 3, 0]] * 2, atol=1e-8)
    assert_allclose(second, [-1 / 144, -1 / 72, 0], atol=1e-8)


def chain(x, t):
    return jnp.sum(jnp.diff(x) ** 2 + 0.1 * x[1:] ** 4) + jnp.sum((x - t * jnp.sin(jnp.arange(x.size))) ** 2)


def sphere(x, t):
    return x @ x - 9 * t


def equilibrium(x, t):
    return x - jnp.tanh(0.6 * jnp.roll(x, 1) + t * jnp.sin(jnp.arange(x.size)))


LARGE = {
    "free": lambda t, **k: jaxqn.minimize(chain, jnp.zeros(150), t, gtol=0, **k),
    "bounded": lambda t: jaxqn.minimize(chain, jnp.zeros(150), t, gtol=0, bounds=(-0.2 * t, None)),
    "equality": lambda t: jaxqn.minimize(chain, jnp.ones(150), t, gtol=0, equality=sphere),
    "root": lambda t: jaxqn.root(equilibrium, jnp.zeros(150), t),
}


@pytest.mark.parametrize("kind", LARGE)
def test_matrix_free_solve_against_central_differences(kind):
    both = jax.jit(jax.value_and_grad(lambda t: jnp.cos(jnp.arange(150.0) ** 2) @ LARGE[kind](t).x))
    assert_allclose(both(1.5)[1], central(lambda t: both(t)[0], 1.5, 1e-4), rtol=1e-5)


def test_linear_solve_that_is_cut_short():
    def slope(on_failure, maxiter):
        options = jaxqn.Implicit(maxiter=maxiter, on_failure=on_failure)
        return jax.grad(lambda t: LARGE["free"](t, derivative=options, method="lbfgs").x[7])(1.5)

    assert np.isnan(slope("nan", 6))
    assert_allclose(slope("approximate", 6), slope("nan", 100), rtol=0.05)


def test_only_the_failed_lane_has_nan_in_either_order():
    def solve(t, maxiter, derivative=None):
        found = jaxqn.minimize(quadratic, jnp.zeros(2), t, method="lbfgs", maxiter=maxiter, derivative=derivative)
        return found.x.sum()

    t, maxiter = jnp.ones(3), jnp.array([50, 1, 50])
    assert_allclose(jax.vmap(jax.grad(solve))(t, maxiter), [-0.4, np.nan, -0.4], rtol=1e-7)
    assert_allclose(jax.grad(lambda t: jax.jit(jax.vmap(solve))(t, maxiter).sum())(t), [-0.4, np.nan, -0.4], rtol=1e-7)
    assert_allclose(jax.grad(solve)(1.0, 1, APPROXIMATE), -0.4, rtol=1e-7)


def test_start_matters_only_to_a_failed_solve():
    def end(x0, maxiter):
        return jaxqn.minimize(quadratic, x0, 1.0, method="lbfgs", maxiter=maxiter).x.sum()

    slope = jax.jit(jax.grad(end))
    assert_allclose(slope(jnp.zeros(2), 50), 0)
    assert np.isnan(slope(jnp.zeros(2), 1)).all()


@pytest.mark.parametrize(
    ("fun", "n"),
    [
        (lambda x, t: (x.sum() - t) ** 2 + t, 2),
        (lambda x, t: (x[0] * x[1] - t) ** 2 + t, 2),
        (lambda x, t: jnp.sum((x[1:] - t) ** 2) + t, 150),
    ],
    ids=["line", "curve", "matrix-free"],
)
def test_singular_system_spoils_x_but_not_the_value(fun, n):
    def solve(t):
        found = jaxqn.minimize(fun, jnp.linspace(1, 2, n), t, method="lbfgs")
        return found.x.sum(), found.fun

    of_x, of_value = jax.jit(jax.jacfwd(solve))(3.0)
    assert np.isnan(of_x)
    assert_allclose(of_value, 1, atol=1e-4)


def test_pytree_with_complex_leaf_integer_data_and_float32():
    def fun(x, t, indices):
        miss = x["z"] - t * (1 + 2j)
        return jnp.sum(miss.real**2 + miss.imag**2) + jnp.sum((x["w"][indices] - t**2) ** 2)

    def solve(t, indices):
        x0 = {"z": jnp.zeros(2, jnp.complex64), "w": jnp.zeros(2, jnp.float32)}
        x = jaxqn.minimize(fun, x0, (t, indices)).x
        return x["z"][0].imag + x["w"][1]

    assert_allclose(jax.grad(jax.jit(solve))(np.float32(3), jnp.array([1, 0])), 2 + 6, rtol=1e-4)


def test_resumed_solve_has_the_derivative_and_the_state_has_none():
    def solve(t):
        paused = jaxqn.minimize(quadratic, jnp.zeros(2), t, method="lbfgs", maxiter=1)
        found = jaxqn.resume(quadratic, paused.state, t, maxiter=50)
        return found.x.sum(), found.state.x.sum()

    assert_allclose(jax.jit(jax.jacfwd(solve))(1.0), [-0.4, 0], rtol=1e-7)


def test_undifferentiated_solve_needs_no_second_derivative():
    @jax.custom_vjp
    def fun(x):
        return jnp.sum((x - 2) ** 2)

    def backward(x, cotangent):
        return (cotangent * jax.pure_callback(lambda x: 2 * (np.asarray(x) - 2), x, x),)

    fun.defvjp(lambda x: (fun(x), x), backward)
    solve = jax.jit(lambda x0: jaxqn.minimize(fun, x0, method="lbfgs").x)
    assert_allclose(solve(jnp.zeros(3)), 2, rtol=1e-8)
    assert "linear_solve" not in str(jax.make_jaxpr(solve)(jnp.zeros(3)))


@pytest.mark.parametrize("options", [{"tol": -1.0}, {"maxiter": 0}, {"on_failure": "ignore"}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxqn.Implicit(**options)


def fit_by_its_data(X, y, **options):
    def squares(b, y):
        return 0.5 * jnp.sum((X @ b - y) ** 2)

    solve = lambda y: jaxqn.minimize(squares, np.zeros(X.shape[1], X.dtype), (y,), **options).x[-1]
    return jax.jit(jax.grad(solve))(y), np.linalg.pinv(X.astype(float))[-1]


@pytest.mark.parametrize("degree", [1, 2])
def test_an_ill_conditioned_fit_in_float32(degree):
    years = np.arange(2010.0, 2024) if degree == 1 else np.arange(1950.0, 2024)
    X, y = np.vander(years, degree + 1, increasing=True), 0.3 * (years - 2010) + np.sin(years)
    found, expected = fit_by_its_data(X.astype("float32"), y.astype("float32"))
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_raw_units_above_the_direct_size_in_float32(method):
    random = np.random.default_rng(0)
    X = random.normal(size=(600, 150)) * np.geomspace(1000, 1, 150)
    found, expected = fit_by_its_data(X.astype("float32"), random.normal(size=600).astype("float32"), method=method)
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["root", "minimum"])
def test_a_failed_lane_that_is_masked_adds_nothing(kind):
    def one(a, c):
        if kind == "root":
            return jaxqn.root(lambda x: x**2 - a * c, 1.0)
        return jaxqn.minimize(lambda x: x**3 / 3 - a * c * x, 1.0)

    def total(a, masks):
        result = jax.vmap(one, (None, 0))(a, np.array([1.0, -1.0]))
        return jnp.sum(jnp.where(result.success | ~masks, result.x, 0))

    for derivative in map(jax.jit, (jax.grad(total), jax.jacfwd(total))):
        assert derivative(4.0, np.True_) == pytest.approx(0.25, rel=1e-4)
        assert np.isnan(derivative(4.0, np.False_))


def test_a_curve_of_solutions_in_many_variables_has_no_derivative():
    left, right = jnp.sin(jnp.arange(75.0)), jnp.cos(jnp.arange(75.0))
    noise = 0.01 * jnp.sin(jnp.arange(75.0**2) ** 2).reshape(75, 75)

    def entry(size, x0):
        misfit = lambda x: jnp.sum((jnp.outer(x[:75], x[75:]) - size * jnp.outer(left, right) - noise) ** 2)
        return (found := jaxqn.minimize(misfit, x0)).x[0], found.success

    starts = np.random.default_rng(0).uniform(0.3, 2, (20, 150))
    slopes, success = jax.lax.map(lambda x0: jax.grad(entry, has_aux=True)(2.0, x0), starts)
    assert success.mean() > 0.5 and np.isnan(slopes).all()
