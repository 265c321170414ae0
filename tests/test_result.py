"""The result: its fields, its words and its model of the inverse Hessian."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxqn
from tests.objectives import CENTRE, assert_identical, bowl, valley

pytestmark = pytest.mark.float64

HESSIAN = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 9.0]])
TREE = {"b": np.array([3.0, 1.0]), "a": -2.0}


def solve(centre=CENTRE, **limits):
    return jaxqn.minimize(bowl, np.zeros(3), (centre,), method="lbfgs", gtol=1e-6, **limits)


def quadratic(tree):
    x = ravel_pytree(tree)[0]
    return 0.5 * x @ HESSIAN @ x


def test_a_result_is_immutable_and_does_not_unpack():
    result = solve()
    for record, name in ((result, "x"), (result, "fun"), (result, "extra"), (result.state, "nit")):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, name, 0)
    with pytest.raises(TypeError):
        _x, *_ = result


def test_a_result_is_a_pytree_of_arrays():
    result = solve()
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))
    assert_identical(jax.jit(lambda r: r)(result), result)
    assert_identical(jaxqn.result(result.state), result)
    assert jax.device_get(result).message == result.message
    assert result.aux is None and result.success.dtype == bool


def test_the_message_quotes_the_measure_beside_its_threshold():
    result = solve()
    assert result.message.startswith("CONVERGED")
    assert f"{np.abs(result.jac).max():.3g}" in result.message and "gtol = 1e-06" in result.message


@pytest.mark.parametrize("limit", ["maxiter", "maxfun"])
def test_the_message_at_a_limit_says_how_to_go_on(limit):
    message = solve(**{limit: 3}).message
    assert message.startswith(limit.upper()) and f"{limit} = 3" in message and "jaxqn.resume" in message


def test_the_message_of_a_bad_start_quotes_the_value():
    assert "f is nan at x0" in solve(np.nan * CENTRE).message


def test_printing():
    result = solve(maxiter=3)
    text = str(result)
    for part in ("MAXITER", "success: False", "nit: 3", f"nfev: {result.nfev}", str(np.asarray(result.x)), "LBFGS"):
        assert part in text


def test_printing_while_tracing_does_not_fail():
    texts = []
    shapes = jax.eval_shape(lambda result: texts.append(str(result)) or result, solve())
    assert "not known while tracing" in texts[0] and "not known" in str(shapes)


def test_a_batch_counts_its_lanes_by_status():
    centres = np.array([CENTRE, np.nan * CENTRE, 2 * CENTRE])
    batch = jax.vmap(solve)(centres)
    assert batch.message == "3 lanes: 2 CONVERGED, 1 NONFINITE_START."
    assert batch.message in str(batch)
    assert jax.tree.map(lambda leaf: leaf[1], batch).message.startswith("NONFINITE_START")
    diagonals = jax.jit(jax.vmap(lambda result: result.hess_inv.diagonal()))(batch)
    np.testing.assert_allclose(diagonals[0], [1 / 2, 1 / 10, 1 / 50], rtol=0.5)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "bfgs"])
def test_hess_inv_maps_pytrees_and_meets_the_secant_equation(method):
    before, result = (jaxqn.minimize(quadratic, TREE, method=method, maxiter=k) for k in (1, 2))
    views = jax.jit(lambda H, v: (H.todense(), H.diagonal(), H @ v))
    dense, diagonal, product = views(result.hess_inv, TREE)
    assert jax.tree.structure(product) == jax.tree.structure(TREE)
    np.testing.assert_allclose(ravel_pytree(product)[0], dense @ np.array([-2, 3, 1]), atol=1e-12)
    np.testing.assert_allclose(diagonal, np.diag(dense), atol=1e-12)
    np.testing.assert_allclose(dense, dense.T, atol=1e-12)
    assert np.linalg.eigvalsh(dense).min() > 0
    s = ravel_pytree(jax.tree.map(jnp.subtract, result.x, before.x))[0]
    np.testing.assert_allclose(dense @ HESSIAN @ s, s, atol=1e-10)


def test_hess_inv_shares_the_arrays_of_the_state():
    result = solve()
    assert {id(leaf) for leaf in jax.tree.leaves(result.hess_inv)} <= set(map(id, jax.tree.leaves(result.state)))


@pytest.mark.parametrize(
    ("method", "n", "maxiter", "dtype"),
    [
        *(("auto", n, maxiter, "float64") for n, maxiter in [(3, 0), (3, 4), (3, 200), (130, 4), (130, 25)]),
        *(("auto", n, maxiter, "float32") for n, maxiter in [(6, 200), (130, 25)]),
        *((method, 3, 4, "float64") for method in ("lbfgs", "bfgs", "ssbroyden")),
    ],
)
def test_hess_inv_has_a_square_root_and_a_determinant(method, n, maxiter, dtype):
    units = np.geomspace(0.1, 10, n, dtype=dtype)
    x0 = {"a": np.zeros(n - 1, dtype), "b": np.zeros(1, dtype)}
    fun = lambda x: valley(jnp.concatenate([x["a"], x["b"]]) / units)
    H = jaxqn.minimize(fun, x0, method=method, maxiter=maxiter).hess_inv
    dense, root, logdet = jax.jit(lambda H: (H.todense(), H.sqrt().todense(), H.logdet()))(H)
    assert root.dtype == logdet.dtype == dtype
    dense, root, tolerance = np.float64(dense), np.float64(root), 1e3 * np.finfo(dtype).eps
    sizes = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    np.testing.assert_allclose(root @ root.T / sizes, dense / sizes, atol=tolerance)
    np.testing.assert_allclose(logdet, np.linalg.slogdet(dense)[1], rtol=tolerance, atol=100 * tolerance)


def test_a_matrix_without_a_square_root_names_those_that_have_one():
    with pytest.raises(TypeError, match=r"no `sqrt`.*'auto'"):
        jaxqn.init(np.zeros(3), method="lsr1").hess_inv.sqrt()
