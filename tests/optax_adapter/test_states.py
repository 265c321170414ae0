"""What the transformations take, and the states that they keep."""

import math
import re

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest

import jaxqn
from tests.objectives import LINE_METHODS, assert_close, assert_identical, bowl, distance, valley
from tests.optax_adapter.looping import FORMS, each_form, loop, stepper, train

pytestmark = pytest.mark.float64


@each_form
def test_complex_mixed_and_empty_leaves_under_strict_promotion(form):
    target = {
        "value": np.array([1 + 2j, -1j], "complex64"),
        "count": np.array([[0.5, -1.5]], "float64"),
        "grad": (np.float32(3), None, np.zeros(0, "float32")),
    }

    def fun(x):
        errors = jax.tree.leaves(jax.tree.map(jnp.subtract, x, target))
        return sum((1 + i) * jnp.sum(jnp.real(e * jnp.conj(e))).astype("float64") for i, e in enumerate(errors))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        x, _, _ = train(form(), fun, jax.tree.map(np.zeros_like, target), 30)
    assert_close(x, target, atol=1e-5)


@each_form
@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_update_keeps_the_types_of_init(form, dtype):
    def types(tree):
        return jax.tree.map(lambda leaf: (leaf.dtype, leaf.shape, leaf.weak_type), tree)

    solver, x = form(), jnp.zeros(3, dtype)
    before = jax.eval_shape(lambda: (x, solver.init(x)))
    assert types(jax.eval_shape(stepper(solver, lambda x: bowl(x.astype("float64"))), *before)) == types(before)


@pytest.mark.parametrize(
    ("form", "method"),
    [("searched", jaxqn.CorrectedBNS(corrections=0)), ("value-only", "lbfgs"), ("search-free", "lbfgs")],
)  # the first model has empty arrays
def test_a_fresh_state_can_be_donated_and_resumes_from_a_checkpoint(form, method, tmp_path):
    solver = FORMS[form](method)
    step = jax.jit(stepper(solver, lambda p: jnp.sum(p["x"] ** 4)), donate_argnums=(0, 1))
    start = lambda: {"x": jnp.full(2**14, 0.5)}  # too large to be packed, which would copy it
    x = start()
    carry = x, solver.init(x)
    for _ in range(4):
        carry = step(*carry)
    assert x["x"].is_deleted()

    template = start(), solver.init(start())
    from_flax = flax.serialization.from_bytes(template, flax.serialization.to_bytes(carry))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "saved", carry)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "saved", template)
    expected = step(*carry)
    for restored in from_flax, from_orbax:
        assert_identical(step(*jax.tree.map(lambda leaf: jnp.array(np.asarray(leaf)), restored)), expected)


@pytest.mark.parametrize("method", LINE_METHODS)
def test_no_private_name_confuses_optax(method):
    for form, names in ("searched", ("count", "value", "grad", "learning_rate")), ("value-only", ("count",)):
        state = jax.eval_shape(FORMS[form](method).init, np.zeros(3))
        for name in "count", "value", "grad", "learning_rate":
            assert len(optax.tree.get_all_with_path(state, name)) == (name in names)


def test_map_params():
    solver = jaxqn.optax.lbfgs()
    state = solver.init({"a": jnp.zeros(3)})
    mapped = optax.tree.map_params(solver, lambda leaf: leaf + 1, state)
    assert_identical(mapped, state._replace(grad={"a": jnp.ones(3)}))


@each_form
@pytest.mark.parametrize("axis", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit], ids=str)
@pytest.mark.two_devices
def test_the_history_is_sharded_like_the_parameters(form, axis):
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis,))
    specs = {"rows": jax.P("d"), "columns": jax.P(None, "d"), "small": jax.P()}
    shapes = {"rows": (2**14,), "columns": (64, 512), "small": (3,)}
    x = {name: jax.device_put(np.zeros(shapes[name]), jax.NamedSharding(mesh, specs[name])) for name in specs}
    solver = form()
    with jax.set_mesh(mesh):
        state = solver.init(x)
        run = jax.jit(lambda x, state: loop(solver, lambda x: distance(x, dict.fromkeys(x, 0.5)), x, 40, state)[:2])
        compiled = run.lower(x, state).compile()
        x, after = compiled(x, state)
    assert_close(jax.device_get(x), dict.fromkeys(x, 0.5), atol=1e-8)
    for each in state, after:
        large = [leaf for leaf in jax.tree.leaves(each) if leaf.size >= 2**14]
        assert max(leaf.size for leaf in large) >= 10 * 64 * 512
        assert all(leaf.addressable_shards[0].data.size == leaf.size // 2 for leaf in large)
    text = compiled.as_text()
    assert "all-reduce" in text and not re.search("all-gather|all-to-all|collective-permute", text)


@each_form
def test_a_donated_step_does_not_copy_the_history(form):
    solver, x = form(), jax.ShapeDtypeStruct((1000,), "float64")
    step = jax.jit(stepper(solver, valley), donate_argnums=(0, 1))
    copies = re.findall(r"\[([\d,]+)\]\S* copy\(", step.lower(x, jax.eval_shape(solver.init, x)).compile().as_text())
    assert 0 < max(math.prod(map(int, shape.split(","))) for shape in copies) <= 1000


X = np.ones(3)


def update(solver, updates=X, like=X, params=X, **keywords):
    return lambda: jax.eval_shape(lambda: solver.update(updates, solver.init(like), params, **keywords))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jaxqn.optax.quasi_newton("LSR1"), ValueError, "'lsr1' has a trust region"),
        (lambda: jaxqn.optax.value_only(jaxqn.LSR1()), ValueError, "'lsr1' has a trust region"),
        (lambda: jaxqn.optax.scale_by_quasi_newton("sr1"), ValueError, "indefinite"),
        (lambda: jaxqn.optax.quasi_newton("sr1", linesearch=None), ValueError, "indefinite"),
        (lambda: jaxqn.optax.quasi_newton("adam"), ValueError, "Unknown `method` 'adam'"),
        (lambda: jaxqn.optax.lbfgs(memory_size=0), ValueError, "`memory_size` must be at least 1"),
        (lambda: jaxqn.optax.lbfgs(memory_size=2.5), TypeError, "`memory_size` sets a shape"),
        (lambda: jaxqn.optax.lbfgs("bfgs"), TypeError, "`learning_rate` must be a scalar"),
        (lambda: jaxqn.optax.lbfgs(linesearch="zoom"), TypeError, "`linesearch` must be"),
        (lambda: jaxqn.optax.lbfgs().init(np.arange(3)), TypeError, "dtype int64"),
        (lambda: jaxqn.optax.quasi_newton("bfgs").init(np.ones(10_001)), ValueError, "dense"),
        (update(jaxqn.optax.scale_by_lbfgs(), params=None), ValueError, "needs the parameters"),
        (update(jaxqn.optax.scale_by_lbfgs(), updates=np.ones(2)), ValueError, "`updates` has a leaf of shape"),
        (
            update(jaxqn.optax.scale_by_lbfgs(), like=np.ones(2)),
            ValueError,
            r"float64\[2\], and should be float64\[3\]",
        ),
        (update(jaxqn.optax.lbfgs(), value=1.0), TypeError, "needs `grad=` and `value_fn=`"),
        (update(jaxqn.optax.lbfgs(), value=1.0, grad=X, value_fn=lambda x: (x, x)), TypeError, "result of `value_fn`"),
        (update(jaxqn.optax.value_only()), TypeError, "needs `value=`"),
        (update(jaxqn.optax.value_only(), value=X), TypeError, "`value` must be a real scalar"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
