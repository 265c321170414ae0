"""Standard errors, against statsmodels and dense NumPy."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxqn
from tests import likelihoods
from tests.objectives import full_jit

pytestmark = pytest.mark.float64

DTYPES = pytest.mark.parametrize("dtype", ["float64", "float32"])
RANDOM = np.random.default_rng(0)
DESIGN, RESPONSE = RANDOM.normal(size=(40, 4)) * [1, 10, 0.1, 3], RANDOM.normal(size=40)
HESSIAN = DESIGN.T @ DESIGN


def squares(b, X=DESIGN, y=RESPONSE):
    return 0.5 * jnp.sum((X @ b - y) ** 2)


def fitted(fun, x0, *args, **options):
    result = jaxqn.minimize(fun, x0, args, **options)
    assert result.success, result.message
    return jaxqn.covariance(fun, result, args, equality=options.get("equality"))


@DTYPES
@pytest.mark.parametrize("name", likelihoods.NAMES)
def test_real_likelihoods_in_raw_units(name, dtype):
    known = likelihoods.load(name)

    def fit(*args):
        result = jaxqn.minimize(likelihoods.loss, np.zeros(len(known.x), dtype), args)
        return result, jaxqn.covariance(likelihoods.loss, result, args)

    result, errors = (full_jit if dtype == "float32" else jax.jit)(fit)(*known.args(dtype))
    assert result.success and np.abs((result.x - known.x) / known.stderr).max() <= 0.2
    assert errors.stderr.dtype == dtype
    np.testing.assert_allclose(errors.stderr, known.stderr, rtol=1e-6 if dtype == "float64" else 0.01)


def test_a_pytree_its_order_and_its_table():
    def fun(p):
        return squares(jnp.concatenate([p["a"].ravel(), p["b"][None], p["c"]])), p["name"] == "fit"

    errors = fitted(fun, {"a": np.zeros((2, 1)), "b": 0.0, "c": np.zeros(1), "name": "fit"}, has_aux=True)
    expected = np.linalg.inv(HESSIAN)
    stderr, x = np.sqrt(expected.diagonal()), expected @ DESIGN.T @ RESPONSE
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-10)
    np.testing.assert_allclose(errors.correlation, expected / np.outer(stderr, stderr), rtol=1e-10)
    assert errors.stderr["a"].shape == (2, 1) and errors.stderr["name"] is None
    rows = [line.rsplit(maxsplit=2) for line in str(errors).splitlines()]
    assert [row[0] for row in rows] == ["name", "x['a'][0, 0]", "x['a'][1, 0]", "x['b']", "x['c'][0]"]
    np.testing.assert_allclose(np.array([row[1:] for row in rows[1:]], float).T, [x, stderr], rtol=5e-3)


def test_an_entry_on_its_bound_gets_zero():
    errors = fitted(squares, np.ones(4), bounds=(np.array([-np.inf, 1, -np.inf, -np.inf]), None))
    expected, free = np.zeros((4, 4)), np.ix_([0, 2, 3], [0, 2, 3])
    expected[free] = np.linalg.inv(HESSIAN[free])
    np.testing.assert_allclose(errors.matrix, expected, rtol=1e-10)
    assert errors.stderr[1] == 0 and np.isfinite(errors.correlation).all()


def test_equalities_use_the_lagrangian():
    def sphere(b):
        return b @ b - 1

    result = jaxqn.minimize(squares, np.ones(4), equality=sphere)
    N = scipy.linalg.null_space(np.asarray(result.x)[None])
    expected = N @ np.linalg.inv(N.T @ (HESSIAN + 2 * float(result.multipliers) * np.eye(4)) @ N) @ N.T
    np.testing.assert_allclose(jaxqn.covariance(squares, result, equality=sphere).matrix, expected, rtol=1e-8)
    with pytest.raises(ValueError, match="pass `equality` again"):
        jaxqn.covariance(squares, result)


def softmax(b, X, y):
    logits = X[:, :1] * jnp.array([0, 1, 0], b.dtype) * b[3] + b[:3]
    return -jnp.sum(jax.nn.log_softmax(logits) * jax.nn.one_hot((y > 0).astype(int) + (y > 1), 3, dtype=b.dtype))


REDUNDANT = {
    "a repeated column": (lambda b, X, y: squares(b, X[:, [0, 0, 1, 2]], y), [0, 1]),
    "an unused parameter": (lambda b, X, y: squares(b[1:], X[:, :3], y), [0]),
    "a product": (lambda b, X, y: squares(jnp.stack([b[0] * b[1], b[2], b[3]]), X[:, :3], y), [0, 1]),
    "the intercepts of a softmax": (softmax, [0, 1, 2]),
}


@DTYPES
@pytest.mark.parametrize("name", REDUNDANT)
def test_what_the_data_do_not_determine_gets_infinity(name, dtype):
    (fun, undetermined), X, y = REDUNDANT[name], DESIGN.astype(dtype), RESPONSE.astype(dtype)
    result = jaxqn.minimize(fun, np.array([1, 2, 0.5, 0.1], dtype), (X, y))
    stderr = jaxqn.covariance(fun, result, (X, y)).stderr
    assert result.success and np.flatnonzero(np.isposinf(stderr)).tolist() == undetermined
    # With the first entry held, the Hessian is regular.
    H = jax.hessian(fun)(np.asarray(result.x, float), DESIGN, RESPONSE)[1:, 1:]
    np.testing.assert_allclose(stderr[3], np.sqrt(np.linalg.inv(H)[-1, -1]), rtol=1e-3)


@DTYPES
def test_the_intercepts_of_a_softmax_get_infinity_in_every_fit(dtype):
    def errors(data):
        result = jaxqn.minimize(softmax, np.array([1, 2, 0.5, 0.1], dtype), data)
        H = jax.hessian(softmax)(result.x, *data)[1:, 1:]
        return result.success, jaxqn.covariance(softmax, result, data).stderr, jnp.sqrt(jnp.linalg.inv(H)[-1, -1])

    X, y = np.moveaxis(np.random.default_rng(0).normal(size=(1000, 40, 2)).astype(dtype), 2, 0)
    success, stderr, of_slope = full_jit(lambda data: jax.lax.map(errors, data))((X[..., None], y + 0.5))
    assert success.all() and np.isposinf(stderr[:, :3]).all()
    np.testing.assert_allclose(stderr[:, 3], of_slope, rtol=1e-3)


@DTYPES
def test_dependent_columns_leave_the_errors_of_the_others_as_they_are(dtype):
    @jax.jit
    def stderr(X):
        args = X, RESPONSE.astype(dtype)
        return jaxqn.covariance(squares, jaxqn.minimize(squares, np.zeros(8, dtype), args, maxiter=0), args).stderr

    for seed in range(30):
        random = np.random.default_rng(seed)
        X = (random.normal(size=(40, 6)) * 10.0 ** random.integers(-2, 3, 6)).astype(dtype)
        dependent = X[:, :2] @ np.array([[[1, 0], [0, 0]], [[1, 0], [1, 0]], [[1, 0], [0, 3]]], dtype)[seed % 3]
        expected = np.linalg.norm(np.linalg.pinv(X.astype(float)), axis=1)[2:]
        np.testing.assert_allclose(stderr(np.c_[dependent, X])[4:], expected, rtol=np.finfo(dtype).eps ** 0.4)


def test_a_saddle_has_none():
    def saddle(x):
        return x[0] ** 2 - x[1] ** 2

    assert np.isnan(jaxqn.covariance(saddle, jaxqn.minimize(saddle, np.zeros(2), gtol=1e-5)).stderr).all()


def test_a_batch_with_many_variables_and_a_lane_of_nan():
    X = RANDOM.normal(size=(2, 300, 130))
    X[1, 0, 0] = np.nan

    def errors(X):
        args = X, np.ones(300)
        return jaxqn.covariance(squares, jaxqn.minimize(squares, np.zeros(130), args, maxiter=1), args)

    found = jax.jit(jax.vmap(errors))(X)
    np.testing.assert_allclose(found.matrix[0], np.linalg.inv(X[0].T @ X[0]), atol=1e-12)
    assert np.isnan(found.stderr[1]).all() and "stderr" in str(found)
    assert len(str(jax.tree.map(lambda leaf: leaf[0], found)).splitlines()) == 62


def test_complex_parts_have_their_own_errors():
    errors = fitted(lambda z: 2 * z.real**2 + 8 * (z.imag - 1) ** 2, 1 + 0j)
    np.testing.assert_allclose(errors.stderr, 0.5 + 0.25j)
    assert errors.matrix.shape == (2, 2)


def test_misuse():
    with pytest.raises(TypeError, match=r"`result` must be what jaxqn\.minimize returned"):
        jaxqn.covariance(squares, np.zeros(4))
    with pytest.raises(TypeError, match="that of a root"):
        jaxqn.covariance(jnp.sin, jax.eval_shape(lambda: jaxqn.root(jnp.sin, np.ones(2))))
    with pytest.raises(ValueError, match="limit of n = 10000"):
        jaxqn.covariance(jnp.sum, jax.eval_shape(lambda: jaxqn.minimize(jnp.sum, np.ones(10_001))))


@DTYPES
def test_errors_through_an_ode_solver_that_has_no_second_derivative(dtype):
    t = np.linspace(0, 3, 20, dtype=dtype)
    y = (2 * np.exp(-0.7 * t) + 0.05 * RESPONSE[:20]).astype(dtype)

    def by_solver(p):
        decay, saveat = diffrax.ODETerm(lambda t, y, rate: -rate * y), diffrax.SaveAt(ts=t)
        return diffrax.diffeqsolve(decay, diffrax.Heun(), 0, 3, 0.01, p[0], p[1], saveat=saveat, max_steps=320).ys

    losses = [lambda p, f=f: 200 * jnp.sum((f(p) - y) ** 2) for f in (by_solver, lambda p: p[0] * jnp.exp(-p[1] * t))]
    np.testing.assert_allclose(*(fitted(loss, np.ones(2, dtype)).stderr for loss in losses), rtol=2e-3)
