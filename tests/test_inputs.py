"""Awkward input that users pass, with default options.

The numerical cases go through `ask` and `tell`, so that each method compiles once for each dtype. Each
reads as many of five variables as it needs; the others are zero and have no gradient.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import CENTRE, METHODS, assert_close, bowl, valley

pytestmark = pytest.mark.float64

N = 5
MEASUREMENT = 3 * N  # the evaluations of one measurement of the curvature, with a few that are tried again
RATES = np.array([2.0, 10.0, 50.0])
RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(2000, N)) * 2.0 ** np.arange(N)
OBSERVED = DESIGN @ RANDOM.normal(size=N) + RANDOM.normal(size=2000)
FEATURES = RANDOM.normal(size=(40, 3))
SEPARABLE = FEATURES * np.sign(FEATURES @ CENTRE)[:, None]
# Misra1a, from NIST's Statistical Reference Datasets.
PRESSURE = [77.6, 114.9, 141.1, 190.8, 239.9, 289.0, 332.8, 378.4, 434.8, 477.3, 536.8, 593.1, 689.1, 760.0]
VOLUME = [10.07, 14.73, 17.94, 23.93, 29.61, 35.18, 40.02, 44.82, 50.76, 55.05, 61.01, 66.40, 75.47, 81.78]
CERTIFIED = [2.3894212918e02, 5.5015643181e-04]


def like(x, values):
    return jnp.asarray(values, x.dtype)


def barrier(x):
    return jnp.sum(like(x, RATES) * x - jnp.log(x))


CASES = {
    "nan outside": (3, barrier),
    "inf outside": (3, lambda x: jnp.where(jnp.all(x > 0), barrier(jnp.abs(x)), jnp.inf)),
    "nan gradient outside": (3, lambda x: jnp.sum(jnp.where(x > 0, like(x, RATES) * x - 2 * jnp.log(x**0.5), -9))),
    "overflow": (3, lambda x: jnp.sum(jnp.cosh(1e4 * x - 1))),
    "bowl": (3, bowl),
    "valley": (2, valley),
    "quartic": (3, lambda x: jnp.sum(x**4)),
    "separable": (3, lambda x: jnp.mean(jax.nn.softplus(-like(x, SEPARABLE) @ x))),
    "misra1a": (2, lambda b: jnp.sum((like(b, VOLUME) + b[0] * jnp.expm1(-b[1] * like(b, PRESSURE))) ** 2)),
    "least squares": (N, lambda x: jnp.sum((like(x, DESIGN) @ x - like(x, OBSERVED)) ** 2)),
    "unbounded": (2, lambda x: x[1] ** 2 - x[0]),
    "kink": (4, lambda x: 0.5 * jnp.sum((x - like(x, [3, 0.4, -0.7, -2])) ** 2) + jnp.sum(jnp.abs(x))),
}


@jax.jit
def any_case(x, index, scale, offset, sign):
    branches = [jax.value_and_grad(lambda x, n=n, fun=fun: fun(x[:n])) for n, fun in CASES.values()]
    f, g = jax.lax.switch(index, branches, x)
    return scale * f + offset, sign * scale * g


@functools.cache
def exchange(structure):
    """`tell` and `ask` in one call, on a flat list, which keeps Python's share of a pass small."""

    def call(leaves, value, gradient):
        state = jaxqn.tell(structure.unflatten(leaves), value, gradient)
        return jax.tree.leaves(state), jaxqn.ask(state), state.status

    return jax.jit(call)


class Solver:
    def __init__(self, method, dtype):
        self.method, self.dtype = method, dtype

    def __call__(self, case, x0, *, scale=1, offset=0, sign=1, **limits):
        """The result, once it is known to be finite and to describe one point; and the case's own x."""
        n = CASES[case][0]
        x0 = np.pad(np.broadcast_to(x0, n), (0, N - n)).astype(self.dtype)
        args = (np.int32(list(CASES).index(case)), *np.array([scale, offset, sign], self.dtype))
        leaves, structure = jax.tree.flatten(jaxqn.init(x0, method=self.method, **limits))
        x, status = x0, Status.RUNNING
        while int(status) == Status.RUNNING:
            leaves, x, status = exchange(structure)(leaves, *any_case(x, *args))
        result = jax.device_get(jaxqn.result(structure.unflatten(leaves)))
        assert result.x.dtype == result.fun.dtype == result.jac.dtype == self.dtype
        assert np.isfinite(result.x).all()
        if result.status != Status.NONFINITE_START:
            f, g = any_case(result.x, *args)
            assert np.isfinite(f) and np.isfinite(g).all()
            assert result.fun == pytest.approx(float(f), rel=self.by_dtype(1e-12, 1e-4), abs=0)
            np.testing.assert_allclose(result.jac, g, rtol=self.by_dtype(1e-12, 1e-4))
        return result, np.asarray(result.x)[:n]

    def by_dtype(self, double, single):
        return double if self.dtype == "float64" else single


@pytest.fixture(params=[(m, d) for m in METHODS for d in ("float64", "float32")], ids="-".join)
def solve(request):
    return Solver(*request.param)


@pytest.mark.parametrize("case", ["nan outside", "inf outside", "nan gradient outside"])
def test_recovers_from_trials_outside_the_domain(solve, case):
    result, x = solve(case, 0.5)
    assert result.success, result.message
    np.testing.assert_allclose(x, 1 / RATES, rtol=1e-3)
    assert result.nfev > result.nit + 1
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(result.hess_inv))


def test_shrinks_a_step_that_overflows_by_many_orders(solve):
    result, x = solve("overflow", [0, 3e-4, -1e-4])
    assert result.success, result.message
    np.testing.assert_allclose(x, 1e-4, rtol=2e-3)


@pytest.mark.parametrize("case", ["nan outside", "inf outside", "nan gradient outside"])
def test_stops_at_a_start_that_is_not_finite(solve, case):
    result, x = solve(case, [-1, 2, 1])
    assert (result.status, result.success, result.nit, result.nfev) == (Status.NONFINITE_START, False, 0, 1)
    assert "x0" in result.message
    np.testing.assert_array_equal(x, [-1, 2, 1])


def test_already_solved(solve):
    result, x = solve("bowl", CENTRE)
    assert (result.success, result.nit) == (True, 0) and result.nfev <= 1 + MEASUREMENT, result
    np.testing.assert_array_equal(x, CENTRE)


def test_nearly_solved(solve):
    result, x = solve("bowl", CENTRE + solve.by_dtype(1e-9, 1e-6))
    assert result.success and result.nfev <= 20 + MEASUREMENT, result
    np.testing.assert_allclose(x, CENTRE, atol=solve.by_dtype(2e-9, 2e-6), rtol=0)


@pytest.mark.parametrize(
    ("case", "x0"),
    [("bowl", 0), ("valley", [-1.2, 1]), ("nan outside", 0.5), ("least squares", 0), ("misra1a", [250, 5e-4])],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_restart_from_the_answer(solve, case, x0):
    _, answer = solve(case, x0)
    result, x = solve(case, answer)
    assert result.success and result.nfev <= 20 + MEASUREMENT, result
    np.testing.assert_allclose(x, answer, rtol=1e-3)


def test_far_start(solve):
    result, x = solve("bowl", 1e6)
    assert result.success and result.nfev <= 400, result
    np.testing.assert_allclose(x, CENTRE, atol=1e-4)


def test_flat_minimum(solve):
    result, x = solve("quartic", CENTRE)
    assert result.success and result.nfev <= 400, result
    assert np.abs(x).max() <= solve.by_dtype(1e-3, 1e-2)


def test_separable_data(solve):
    result, x = solve("separable", 0)
    assert result.success and result.nfev <= 400, result
    assert result.fun < 1e-4 and (SEPARABLE @ x > 0).all()


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_scale_of_f(solve, scale):
    result, x = solve("bowl", 0, scale=scale)
    assert result.success, result.message
    np.testing.assert_allclose(x, CENTRE, atol=1e-3)


@pytest.mark.parametrize("offset", [1e10, -101, -1000], ids=["large", "zero at x0", "negative"])
def test_offset_of_f(solve, offset):
    result, x = solve("valley", [0, 1] if offset == -101 else [-1.2, 1], offset=offset)
    assert result.success, result.message
    np.testing.assert_allclose(x, 1, atol=1e-3)


@pytest.mark.parametrize("x0", [(500, 1e-4), (250, 5e-4)], ids=["far", "near"])
def test_units_of_x(solve, x0):
    result, x = solve("misra1a", x0)
    assert result.success and np.allclose(x, CERTIFIED, rtol=solve.by_dtype(1e-5, 1e-3), atol=0), result


def test_floor_of_a_long_sum(solve):
    result, x = solve("least squares", 0)
    assert result.success and result.nfev <= 100, result
    np.testing.assert_allclose(x, np.linalg.lstsq(DESIGN, OBSERVED)[0], atol=solve.by_dtype(1e-7, 1e-3))


def test_unbounded(solve):
    result, _ = solve("unbounded", 1)
    assert result.status == Status.UNBOUNDED and not result.success and result.nfev <= 200, result


def test_wrong_gradient(solve):
    result, _ = solve("bowl", 0, sign=-1)
    assert result.status == Status.NO_PROGRESS and not result.success and result.nfev <= 200, result
    assert "gradient is right" in result.message


def test_kink(solve):
    result, x = solve("kink", 0)
    if result.success:
        np.testing.assert_allclose(x, [2, 0, 0, -1], atol=solve.by_dtype(1e-4, 1e-2))
    else:
        assert result.status == Status.NO_PROGRESS
    assert result.nfev <= 900


def test_no_iterations_allowed(solve):
    result, x = solve("bowl", 0, maxiter=0)
    assert (result.status, result.success, result.nit, result.nfev) == (Status.MAXITER, False, 0, 1)
    np.testing.assert_array_equal(x, 0)


def test_maxfun_inside_a_search(solve):
    results = [solve("nan outside", 0.5, maxfun=maxfun)[0] for maxfun in range(1, 10)]
    assert [(r.status, r.nfev) for r in results] == [(Status.MAXFUN, maxfun) for maxfun in range(1, 10)]
    assert 0 in np.diff([r.nit for r in results])
    assert (np.diff([r.fun for r in results]) <= 0).all()


@pytest.mark.parametrize("method", ["auto", "bfgs"])
def test_odd_leaves(method):
    x0 = {
        "float": 0.5,
        "int": 3,
        "ints": np.arange(2),
        "numpy": np.zeros((2, 2)),
        "none": None,
        "empty": jnp.zeros((0, 3)),
        "single": jnp.zeros(2, "float32"),
    }

    def fun(x):
        assert x["none"] is None and x["single"].dtype == "float32"
        return sum(jnp.sum(jnp.cosh(leaf - 1.25)) for leaf in jax.tree.leaves(x))

    result = jaxqn.minimize(fun, x0, method=method)
    assert result.success, result.message
    assert_close(result.x, jax.tree.map(lambda leaf: np.full(np.shape(leaf), 1.25), x0), 1e-3)
    for tree in (result.x, result.jac):
        assert jax.tree.map(jnp.shape, tree) == jax.tree.map(np.shape, x0)
        dtypes = {name: leaf.dtype for name, leaf in tree.items() if leaf is not None}
        assert dtypes.pop("single") == "float32"
        assert set(dtypes.values()) == {np.dtype("float64")}


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_half_precision(dtype):
    result = jaxqn.minimize(bowl, jnp.zeros(3, dtype))
    assert result.success, result.message
    assert result.x.dtype == result.jac.dtype == dtype
    np.testing.assert_allclose(result.x.astype(float), CENTRE, rtol=2 * float(jnp.finfo(dtype).eps))
    assert result.hess_inv.diagonal().dtype == "float32"


def test_leaves_that_are_not_arrays_pass_through():
    model = eqx.nn.MLP(1, "scalar", 2, 1, activation=jnp.tanh, key=jax.random.key(0))
    inputs = jnp.linspace(-1, 1, 9)[:, None]

    def loss(model, reduction, options):
        assert model.activation is jnp.tanh and options == {"flag": True, "name": "fit"}
        return getattr(jnp, reduction)((jax.vmap(model)(inputs) - 2 * jnp.tanh(inputs[:, 0])) ** 2)

    args = ("mean", {"flag": True, "name": "fit"})
    result = jaxqn.minimize(loss, model, args, gtol=1e-6)
    assert result.success and loss(result.x, *args) < 1e-6
    assert result.jac.activation is None


@pytest.mark.parametrize(("dtype", "given"), [("complex128", False), ("complex64", True)])
def test_complex(dtype, given):
    random = np.random.default_rng(1)
    A = (random.normal(size=(3, 3, 2)) @ [1, 1j] + 3 * np.eye(3)).astype(dtype)
    b = (random.normal(size=(3, 2)) @ [1, 1j]).astype(dtype)
    fun = lambda z: jnp.sum(jnp.abs(A @ z - b) ** 2)
    solve = functools.partial(
        jaxqn.minimize, jax.value_and_grad(fun) if given else fun, np.zeros(3, dtype), value_and_grad=given
    )
    result = solve()
    assert result.success and result.x.dtype == dtype
    np.testing.assert_allclose(result.x, np.linalg.solve(A, b), atol=1e-4)
    early = solve(maxiter=1)
    np.testing.assert_allclose(early.jac, jax.grad(fun)(early.x), rtol=1e-4)
