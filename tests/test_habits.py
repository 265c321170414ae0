"""What users do out of habit from other libraries. All is in JAX's default 32-bit mode."""

import collections
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental import checkify

import jaxqn
from tests.objectives import CENTRE, assert_close, assert_identical, bowl

X0 = np.zeros(3, np.float32)


def test_a_module_with_dropout_keeps_its_key():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind the newest JAX
    rngs, X = nnx.Rngs(0), jnp.eye(2)
    model = nnx.Sequential(nnx.Linear(2, 1, rngs=rngs), nnx.Dropout(0.5, deterministic=True, rngs=rngs))
    found = jaxqn.minimize(lambda model: jnp.sum((model(X) - 3) ** 2), model)
    assert found.success and jnp.allclose(found.x(X), 3, atol=1e-3)
    assert found.x.layers[1].rngs.key[...] == model.layers[1].rngs.key[...]


def test_indices_in_x0_get_an_error_that_names_fixed():
    x0, fun = {"w": X0, "order": np.array([2, 0, 1])}, lambda x: bowl(x["w"][x["order"]])
    with pytest.raises(TypeError) as raised:
        jaxqn.minimize(fun, x0)
    assert "mark it in `fixed`" in str(raised.value)
    assert_close(jaxqn.minimize(fun, x0, fixed={"order": True}).x["w"][x0["order"]], CENTRE, 1e-3)


def test_pandas_objects_are_read_as_arrays():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 3)), columns=list("abc"))
    x0, y = pd.Series(X0, X.columns), X @ CENTRE
    assert_close(jaxqn.minimize(lambda x, X, y: jnp.sum((X @ x - y) ** 2), x0, (X, y)).x, CENTRE, 1e-3)
    fit = jaxqn.least_squares(lambda p, X, y: y - X @ p["w"], {"w": x0}, (X, y), bounds=({"w": x0 - 9}, None))
    assert_close(fit.x["w"], CENTRE, 1e-3)
    assert_identical(jaxqn.import_state(jaxqn.export_state(fit.state), {"w": x0}), fit.state)


def test_a_function_that_uses_the_labels_of_a_series_gets_it_as_it_is():
    levels = pd.Series([5.0, 7.0], [1, 0])
    assert jaxqn.minimize(lambda x, levels: (x - levels[0]) ** 2, 0.0, (levels,)).x == pytest.approx(7)


def cube_root(a):
    return jax.lax.while_loop(lambda r: jnp.abs(r**3 - a) > 1e-5 * a, lambda r: (2 * r + a / r**2) / 3, a + 0.5)


def test_forward_mode_is_named_and_solves():
    def solve(target, **options):
        fun = lambda x: (jnp.sum((jax.vmap(cube_root)(x) - target) ** 2), x[0])
        return jaxqn.minimize(fun, jnp.ones(2), has_aux=True, **options)

    with pytest.raises(ValueError, match=r'(?s)Reverse-mode.*autodiff="forward"'):
        solve(2.0)
    found = solve(2.0, autodiff="forward")
    assert found.success and found.aux == pytest.approx(8, rel=1e-3)
    assert_identical(jaxqn.import_state(jaxqn.export_state(found.state), jnp.ones(2)), found.state)
    assert_close(jax.jacfwd(lambda target: solve(target, autodiff="forward").x)(2.0), np.full(2, 12.0), 0.1)


def test_forward_mode_with_constraints_and_complex_variables():
    options = {"inequality": lambda x: cube_root(1 + x @ x) - 2, "autodiff": "forward"}
    assert_close(jaxqn.minimize(lambda x: (x - 1) @ (x - 1), jnp.ones(2), **options).x, np.full(2, 3.5**0.5), 1e-3)
    assert_close(jaxqn.minimize(lambda z: jnp.abs(z - 2 + 1j) ** 2, 0j, autodiff="forward").x, 2 - 1j, 1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"autodiff": "backward"}, "`autodiff` must be one of"),
        ({"autodiff": "forward", "value_and_grad": True}, "leave `autodiff` out"),
        ({"autodiff": "forward", "x0": np.zeros(10_001)}, "limit of n = 10000"),
    ],
)
def test_autodiff_is_checked(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(bowl, **{"x0": X0} | options)


@pytest.mark.parametrize(
    ("solver", "keyword", "words"),
    [
        (jaxqn.minimize, "tol", "`gtol`"),
        (jaxqn.minimize, "options", "`maxiter`"),
        (jaxqn.minimize, "jac", "value_and_grad=True"),
        (jaxqn.minimize, "constraints", "inequality="),
        (jaxqn.least_squares, "max_nfev", "`maxfun`"),
        (jaxqn.root, "options", "`tol`"),
    ],
)
def test_a_keyword_of_scipy_is_told_what_to_write(solver, keyword, words):
    with pytest.raises(TypeError, match=f"`{keyword}`.*{words}"):
        solver(bowl, X0, **{keyword: 1})


@pytest.mark.parametrize("transform", [lambda f: f, jax.vmap], ids=["alone", "vmap"])
def test_a_check_fails_on_the_way_and_the_solver_trips_none(transform):
    def solve(limit):
        def fun(x):
            checkify.check(x[2] < limit, "too far")
            return bowl(x)

        return jaxqn.minimize(fun, X0, trace=5).x

    checked = jax.jit(checkify.checkify(transform(solve), checkify.user_checks | checkify.index_checks))
    shape = (2,) * (transform is jax.vmap)
    error, x = checked(jnp.full(shape, 1e9))
    assert error.get() is None and jnp.allclose(x, CENTRE, atol=1e-3)
    assert "too far" in checked(jnp.full(shape, 2.0))[0].get()


def test_an_index_out_of_range_is_found_at_the_start_and_at_the_end():
    def solve(first, last):
        return jaxqn.minimize(lambda x: bowl(x) + jnp.zeros(4)[jnp.where(x[2] < 1, first, last)], X0).x

    checked = jax.jit(checkify.checkify(solve, checkify.index_checks))
    assert checked(1, 2)[0].get() is None
    assert all("out-of-bounds" in checked(*indices)[0].get() for indices in [(7, 2), (1, 7)])


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_references_are_read_and_written(transform):
    centre, calls = jax.new_ref(jnp.asarray(CENTRE)), jax.new_ref(jnp.int32(0))

    def fun(x):
        calls[...] += 1
        return bowl(x, centre[...])

    solve = transform(lambda x0: jaxqn.minimize(fun, x0))
    assert solve(X0).nfev == calls[...]
    centre[...] *= 2
    assert_close(solve(X0).x, 2 * CENTRE, 1e-3)


def test_a_reference_under_vmap_or_grad():
    centre = jax.new_ref(jnp.asarray(CENTRE))
    solve = lambda shift: jaxqn.minimize(lambda x: bowl(x, centre[...] + shift), X0).x.sum()
    assert_close(jax.vmap(solve)(jnp.arange(2.0)), np.array([2.0, 5]), 1e-3)
    assert jax.grad(solve)(1.0) == pytest.approx(3, abs=1e-3)


def test_the_adapters_see_data_that_have_changed():
    class Model:
        def loss(self, x):
            return jnp.sum((x - self.data) ** 2)

        def curve(self, t, a):
            return a * self.data * t

    model = Model()
    for model.data in (np.full(3, 1.0), np.full(3, 4.0)):
        assert_close(jaxqn.scipy.minimize(model.loss, X0, method="BFGS").x, model.data, 1e-4)
        assert_close(jaxqn.scipy.curve_fit(model.curve, [1, 2, 3], [1, 2.001, 3])[0], 1 / model.data[:1], 1e-3)


def test_a_pickled_hessian_update_goes_on_in_float64():
    update, s = jaxqn.scipy.HessianUpdate("sr1"), np.eye(2) * (1 + 1e-10)
    update.initialize(2, "hess")
    update.update(s[0], 3 * s[0] + 1e-10)
    copy = pickle.loads(pickle.dumps(update))
    for each in (update, copy):
        each.update(s[1], 5 * s[1])
    np.testing.assert_array_equal(copy.get_matrix(), update.get_matrix())


Pair = collections.namedtuple("Pair", "a b")
jax.export.register_namedtuple_serialization(Pair, serialized_name="tests.Pair")
flat = lambda x: jnp.append(*x)
EXPORTED = {
    "auto": lambda x: jaxqn.minimize(lambda x: (bowl(flat(x)), {"a": x.a}), x, has_aux=True, trace=2, l1=0.1),
    "sqp": lambda x: jaxqn.minimize(lambda x: bowl(flat(x)), x, bounds=(0, 9), equality=lambda x: {"c": x.b - 1}),
    "lm": lambda x: jaxqn.least_squares(lambda x: flat(x) - CENTRE, x, loss="huber"),
}


@pytest.mark.parametrize("solve", EXPORTED.values(), ids=EXPORTED)
def test_a_program_that_returns_a_result_is_serialised(solve):
    x0 = Pair(X0[:2], X0[2])
    exported = jax.export.export(jax.jit(solve))(x0)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


def test_another_process_runs_an_exported_solve(tmp_path):
    exported = jax.export.export(jax.jit(lambda x: jaxqn.minimize(bowl, x, method="lbfgs")))(X0)
    (tmp_path / "solve").write_bytes(exported.serialize())
    script = """
import sys, jax, jaxqn
found = jax.export.deserialize(bytearray(open(sys.argv[1], "rb").read())).call(jax.numpy.zeros(3))
print(found.x.round(2), found.message)
"""
    printed = subprocess.run([sys.executable, "-c", script, tmp_path / "solve"], capture_output=True, text=True)
    assert printed.stdout.startswith("[ 1. -2.  3.]"), printed.stderr
