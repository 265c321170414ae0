"""What a solve costs, as read from its jaxpr and its compiled program."""

import functools
import math
import re

import jax
import jax.numpy as jnp
import optax
import pytest
from jax.extend.core import jaxprs_in_params

import jaxqn
from tests.objectives import METHODS, full_jit, valley

pytestmark = pytest.mark.float64

MEMORY = 10
planned = functools.partial(full_jit, level=0)


def equations(jaxpr):
    """Those that a CPU runs."""
    for equation in jaxpr.eqns:
        yield equation
        platforms = equation.params.get("branches_platforms")
        for i, inner in enumerate(jaxprs_in_params(equation.params)):
            if platforms is None or platforms[i] == ("cpu",):
                yield from equations(inner)


def vector(*shape, dtype="float64"):
    return jax.ShapeDtypeStruct(shape, dtype)


def large_operations(compiled, kinds, least):
    """The instructions of these kinds, outside the entry computation, that give at least so many entries."""
    loops = re.sub(r"(?ms)^ENTRY .*?^}", "", compiled.as_text())
    found = re.findall(rf"= \w+\[([\d,]+)\]\S* ({kinds})\(", loops)
    return [(shape, kind) for shape, kind in found if math.prod(map(int, shape.split(","))) >= least]


def optax_lbfgs(x0):
    """optax's documented loop."""
    solver, cached = optax.lbfgs(), optax.value_and_grad_from_state(valley)

    def step(carry):
        value, grad = cached(carry[0], state=carry[1])
        update, state = solver.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=valley)
        return optax.apply_updates(carry[0], update), state

    going = lambda carry: jnp.abs(optax.tree.get(carry[1], "grad")).max() > 1e-5
    return jax.lax.while_loop(going, step, (x0, solver.init(x0)))[0]


@pytest.mark.parametrize("n", [10, 10_000], ids=["10-float32", "10000-float32"])
def test_the_budget_of_kernels(n):
    """The time to compile follows their number."""
    solves = lambda x0: jaxqn.minimize(valley, x0).x, optax_lbfgs
    ours, theirs = (planned(f).lower(vector(n, dtype="float32")).compile().as_text().count(" fusion(") for f in solves)
    assert 0 < ours <= 2.7 * theirs


@pytest.mark.parametrize("method", METHODS)
def test_one_copy_of_the_objective(method):
    def fun(x):
        return jnp.sum(jax.lax.erf(x)), x

    def solve(x0):
        return jaxqn.minimize(fun, x0, method=method, value_and_grad=True)

    found = list(equations(jax.make_jaxpr(solve)(vector(50, dtype="float32")).jaxpr))
    assert sum(e.primitive.name == "erf" for e in found) == 1


def test_the_precision_of_the_objective_is_left_alone():
    solve = lambda x0, A: jaxqn.minimize(lambda x: jnp.sum((A @ x) ** 2), x0)
    found = equations(jax.make_jaxpr(solve)(vector(5), vector(7, 5)).jaxpr)
    dots = [e for e in found if e.primitive.name == "dot_general"]
    assert [e.params["precision"] for e in dots if (7, 5) in [v.aval.shape for v in e.invars]] == [None, None]


@pytest.mark.parametrize("method", ["lbfgs", "auto", "corrected-bns"])
def test_a_batch_neither_selects_nor_copies_its_history(method):
    lanes, n = 4, 5000  # too large to run in turn
    solve = planned(jax.vmap(lambda x0: jaxqn.minimize(valley, x0, method=method)))
    compiled = solve.lower(vector(lanes, n)).compile()
    assert large_operations(compiled, "select", lanes * n)
    assert not large_operations(compiled, "select|copy", lanes * n * MEMORY)


def test_ten_equalities_need_at_most_133_vectors():
    n, equality = 10**5, lambda x: jnp.sum(x.reshape(10, -1) ** 2, axis=1) - 1
    memory = (
        planned(lambda x0: jaxqn.minimize(valley, x0, equality=equality)).lower(vector(n)).compile().memory_analysis()
    )
    assert (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * n) <= 133


def test_lbfgs_needs_at_most_40_vectors():
    n = 10**6
    compiled = planned(lambda x0: jaxqn.minimize(valley, x0, method="lbfgs")).lower(vector(n)).compile()
    memory = compiled.memory_analysis()
    assert 2 * MEMORY < (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (8 * n) <= 40
    assert not large_operations(compiled, "copy", n * MEMORY)


@pytest.mark.parametrize(
    ("method", "n"),
    [
        ("auto", 10**5),
        (jaxqn.LRHR(basis="explicit"), 1000),
        *((method, 1000) for method in ("auto", "corrected-bns", "broyden-class", "lrhr", "lsr1")),
    ],
)
def test_no_iteration_copies_the_history(method, n):
    compiled = planned(lambda x0: jaxqn.minimize(valley, x0, method=method)).lower(vector(n)).compile()
    assert large_operations(compiled, "fusion", 5 * n) and not large_operations(compiled, "copy", 5 * n)


def test_a_float32_history_saves_ten_vectors_and_still_solves():
    n, narrow = 10**5, jaxqn.LBFGS(history_dtype=jnp.float32)
    memory = planned(lambda x0: jaxqn.minimize(valley, x0, method=narrow)).lower(vector(n)).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes <= 30 * 8 * n
    result = jaxqn.minimize(lambda x: 1e20 * valley(x), jnp.zeros(30), method=narrow)
    assert result.success and jnp.abs(result.x - 1).max() < 1e-6
    assert result.x.dtype == (result.hess_inv @ result.jac).dtype == "float64"
    with pytest.raises(ValueError, match="`history_dtype` cannot be used with `bounds`"):
        jaxqn.init(jnp.zeros(3), method=narrow, bounds=(0, 1))
    with pytest.raises(ValueError, match="`history_dtype` must be one of"):
        jaxqn.LBFGS(history_dtype="float16")


@pytest.mark.parametrize(("devices", "blocks"), [(1, 1), (2, 20)])
def test_many_large_leaves_share_a_block_unless_they_may_be_sharded(devices, blocks, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    state = jax.eval_shape(lambda x0: jaxqn.init(x0), [vector(2**14)] * 20)
    assert len(state._state.trial.blocks) == blocks
