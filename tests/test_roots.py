"""`jaxqn.root`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status

pytestmark = pytest.mark.float64

ROOT = np.array([1.0, 2.0])
SYSTEMS = {
    "curved": lambda x: jnp.stack([x[0] ** 2 + x[1] ** 2 - 5, jnp.exp(x[0] - 1) + x[1] ** 3 - 9]),
    "linear": lambda x: jnp.stack([x[0] + 2 * x[1] - 5, 3 * x[1] - x[0] - 5]),
    "domain": lambda x: jnp.stack([jnp.log(x[0]), jnp.sqrt(2 * x[1]) - 2]),
    "double": lambda x: jnp.stack([(x[0] - 1) ** 2, x[1] - 2]),
    "no root": lambda x: x**2 + 1,
    "one small equation without a root": lambda x: jnp.stack([1e12 * (x[0] - 1), x[1] ** 2 + 1]),
    "asymptote": lambda x: jnp.exp(x),
}


def system(x, index, factor):
    return factor * jax.lax.switch(index, list(SYSTEMS.values()), x)


def solve(name, x0, method, dtype=np.float64, factor=1, **options):
    args = np.int32(list(SYSTEMS).index(name)), dtype(factor)
    return jaxqn.root(system, np.array(x0, dtype), args, method=method, **options)


compiled_root = jax.jit(lambda x0, args, method: jaxqn.root(system, x0, args, method=method), static_argnums=2)


@pytest.fixture(
    params=[(method, dtype) for method in ("broyden", "Multisecant", "lm") for dtype in (np.float64, np.float32)]
)
def kind(request):
    return request.param


@pytest.mark.parametrize(
    ("name", "x0"),
    [("curved", [1.5, 3]), ("linear", [0, 0]), ("linear", [1e6, 1e6]), ("domain", [8, 30]), ("curved", ROOT)],
)
def test_finds_the_root_and_stays_there(name, x0, kind):
    found = solve(name, x0, *kind)
    assert found.success and found.nfev < 150, found
    assert_allclose(found.x, ROOT, rtol=1e-8 if kind[1] == np.float64 else 1e-3)
    assert_allclose(found.fun, SYSTEMS[name](found.x), atol=1e-5)
    again = solve(name, found.x, *kind)
    assert again.success and again.nfev <= 20


def test_double_root(kind):
    found = solve("double", [3, 0], *kind)
    assert found.success, found
    assert_allclose(found.x, ROOT, rtol=1e-5 if kind[1] == np.float64 else 1e-2)


@pytest.mark.parametrize("factor", [-1, 2.0**-40, -(2.0**40)])
def test_multiples_of_F_take_one_path(factor, kind):
    plain, scaled = solve("curved", [1.5, 3], *kind), solve("curved", [1.5, 3], *kind, factor=factor)
    assert scaled.success and scaled.nfev == plain.nfev
    assert_allclose(scaled.x, plain.x, rtol=1e-6)


@pytest.mark.parametrize("name", ["no root", "one small equation without a root", "asymptote"])
def test_no_success_without_a_root(name, kind):
    found = compiled_root(np.array([3, 0.5], kind[1]), (list(SYSTEMS).index(name), 1), kind[0])
    assert not found.success and np.isfinite(found.x).all(), found
    assert np.linalg.norm(found.fun) < 0.1 * np.linalg.norm(SYSTEMS[name](np.array([3, 0.5]))) + 1


def test_start_outside_the_domain(kind):
    found = solve("domain", [-1, 1], *kind)
    assert (found.status, found.nfev) == (Status.NONFINITE_START, 1)
    assert "x0" in found.message


def test_tol_limits_and_resuming():
    loose = solve("curved", [1.5, 3], "broyden", tol=1e-2, maxfun=99)
    whole = solve("curved", [1.5, 3], "broyden", tol=1e-12, maxfun=99)
    assert 1e-12 < np.abs(loose.fun).max() <= 1e-2 and np.abs(whole.fun).max() <= 1e-12
    paused = solve("curved", [1.5, 3], "broyden", tol=1e-12, maxfun=4)
    assert (paused.status, paused.nfev) == (Status.MAXFUN, 4) and "maxfun = 4" in paused.message
    resumed = jaxqn.resume(system, paused.state, (np.int32(0), np.float64(1)), maxfun=99)
    assert resumed.nfev == whole.nfev
    assert_array_equal(resumed.x, whole.x)


def test_batch_of_pytrees_whose_equations_have_another_structure():
    def fun(x, a):
        return [x["z"] ** 2 - a * 1j, x["w"][0] - a, x["w"][1] + x["z"].real], a

    x0 = {"w": np.zeros(2), "z": 1 + 0.5j}
    found = jax.jit(jax.vmap(lambda a: jaxqn.root(fun, x0, a, has_aux=True)))(jnp.array([2.0, np.nan, 8.0]))
    assert_array_equal(found.status, [Status.CONVERGED, Status.NONFINITE_START, Status.CONVERGED])
    assert_allclose(found.x["z"][::2], [1 + 1j, 2 + 2j], rtol=1e-8)
    assert_allclose(found.x["w"][::2], [[2, -1], [8, -2]], rtol=1e-8)
    assert_array_equal(found.aux[::2], [2, 8])
    assert found.fun[0].dtype == complex and found.jac is None


@pytest.mark.parametrize("method", ["broyden", "multisecant"])
def test_chandrasekhar_h_equation(method):
    mu, c = (np.arange(200) + 0.5) / 200, 0.99
    kernel = c / 400 * mu[:, None] / (mu[:, None] + mu)
    found = jaxqn.root(lambda h: h - 1 / (1 - kernel @ h), np.ones(200), method=method)
    assert found.success
    assert_allclose(found.x.mean(), 2 / c * (1 - np.sqrt(1 - c)), rtol=1e-8)  # its exact zeroth moment


@pytest.mark.parametrize(
    ("fun", "options", "words"),
    [
        (jnp.sum, {}, "1 real equations for the 2"),
        (jnp.sin, {"tol": -1}, "`tol`"),
        (jnp.sin, {"method": "lbfgs"}, "'broyden'"),
    ],
)
def test_misuse(fun, options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.root(fun, np.ones(2), **options)


@pytest.mark.parametrize("method", ["broyden", "multisecant"])
@pytest.mark.parametrize(("dtype", "sizes"), [("float32", (1e-5, 1e-9)), ("float64", (1e-11, 1e-20))])
def test_a_small_root_has_a_size_of_its_own(method, dtype, sizes):
    solve = jax.jit(lambda x0, a: jaxqn.root(lambda x: x / a - 1, x0, method=method))
    for a in np.array(sizes, dtype):
        for x0 in np.array([0, 1], dtype):
            result = solve(x0, a)
            assert result.success and result.x == pytest.approx(a, rel=1e-4, abs=0), (a, x0, result)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_root_at_zero_whose_value_cancels(dtype):
    result = jaxqn.root(lambda x: jnp.cos(x + 1) - np.cos(1).astype(dtype) + x**3, np.array([0.3, -0.2], dtype))
    assert result.success and result.nfev <= 60 and np.abs(result.x).max() <= 10 * np.finfo(dtype).eps, result


@pytest.mark.parametrize("method", ["broyden", "lm"])
def test_a_curved_valley(method):
    valley = lambda x: jnp.append(1 - x[0], 10 * (x[1:] - x[:-1] ** 2))
    found = jaxqn.root(valley, np.r_[-1.2, np.ones(9)], method=method)
    assert found.success
    assert_allclose(found.x, 1, rtol=1e-6)


@pytest.mark.parametrize(("method", "other"), [("broyden", "lm"), ("lm", "broyden")])
def test_a_failure_names_the_method_to_try_next(method, other):
    assert f'try method="{other}"' in solve("no root", [1, 2], method).message


def test_lm_from_a_singular_start_its_inverse_jacobian_and_its_derivative():
    solve = lambda c: jaxqn.root(lambda x: jnp.stack([x[0] ** 2 - c, 3 * x[1] - x[0]]), np.zeros(2), method="lm")
    found = solve(4.0)
    assert found.success and abs(found.x[0]) == pytest.approx(2) and found.rank == 2
    assert_allclose(found.hess_inv.todense(), np.linalg.inv([[2 * found.x[0], 0], [-1, 3]]), atol=1e-9)
    assert_allclose(jax.jacrev(lambda c: solve(c).x)(4.0), found.x / 8, rtol=1e-7)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_huge_entry_of_x_excuses_no_equation_of_a_small_one(dtype):
    x0 = np.array([1e10, 1.0], dtype)
    result = jaxqn.root(lambda x: jnp.stack([x[0] - 1e10, x[1] ** 2 + 1]), x0, method="lm")
    assert not result.success


@pytest.mark.parametrize("method", ["broyden", "multisecant", "lm"])
def test_a_small_F_is_no_success_far_from_the_root_in_float32(method):
    """Bratu's problem, whose solution has the height 0.329. The start has its shape, so F is near its rounding."""
    bratu = lambda u: jnp.diff(jnp.pad(u, 1), 2) * 151**2 + 2 * jnp.exp(u)
    found = jaxqn.root(bratu, 0.2 * np.sin(np.linspace(0, np.pi, 152)[1:-1], dtype="float32"), method=method)
    assert found.success or method != "lm"
    assert not found.success or found.x.max() == pytest.approx(0.329, rel=0.01)
