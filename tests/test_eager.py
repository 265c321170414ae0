"""Outside `jit`: the solver in NumPy, the change to a compiled loop, and functions that are known again."""

import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqn
from jaxqn._eager import host
from jaxqn._eager.interpreter import in_numpy
from tests.objectives import CENTRE, METHODS, assert_close, assert_identical, bowl, valley

pytestmark = pytest.mark.float64

X0 = np.linspace(-1, 0.5, 6)


@pytest.mark.parametrize(
    "options",
    [*({"method": method} for method in METHODS), {"bounds": (-2, 0.3)}, {"equality": lambda x: x @ x - 1}],
    ids=[*METHODS, "bounds", "equality"],
)
def test_numpy_takes_the_steps_of_the_compiled_loop(options):
    solve = lambda maxiter: jaxqn.minimize(valley, X0, maxiter=maxiter, **options)
    compiled = jax.jit(solve)
    for maxiter, tolerance in (6, 1e-9), (1000, 1e-4):
        found, expected = solve(maxiter), compiled(maxiter)
        assert_close(found.x, expected.x, tolerance)
        assert found.success == expected.success and (found.nfev == expected.nfev or maxiter > 6)
        assert jax.tree.map(jax.typeof, jax.tree.leaves(found)) == jax.tree.map(jax.typeof, jax.tree.leaves(expected))


EDGES = np.array([np.nan, np.inf, -np.inf, 0, -1.5, 3e38], np.float32)
OPERATIONS = {
    "scalars": lambda v, i: [
        f(v[j], v[k]) for f in (jnp.maximum, jnp.fmin, jnp.divide) for j in (0, 3) for k in (0, 4)
    ],
    "sums": lambda v, i: (v.max(), v[1:].min(), v[3:].sum(), v.argmax(), (v > 0).any(), (v > 0).sum()),
    "integers": lambda v, i: (
        -i % 4,
        -i // 4,
        lax.div(-i, np.int32(4)),
        v.astype(jnp.int32),
        i.astype(jnp.uint32) * jnp.uint32(2**31 + 1) >> 3,
    ),
    "windows": lambda v, i: (lax.dynamic_slice(v, (i,), (2,)), lax.dynamic_update_slice(v, v[:2], (i,))),
    "dropped": lambda v, i: [jnp.outer(v, v).at[j].set(v, mode="drop") for j in (i, i - 5)],
    "shapes": lambda v, i: (jnp.tile(v, 2).reshape(3, 4).T, jnp.stack(jnp.split(v, 3), 1), jnp.eye(3) @ v[3:]),
    "loops": lambda v, i: lax.while_loop(
        lambda j: j < 20, lambda j: lax.cond(j > 9, jnp.square, lambda j: j + 1, j), i
    ),
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
def test_the_rules_agree_with_jax_at_the_edges(operation):
    arguments = EDGES, np.int32(7)
    found, expected = in_numpy(operation, *arguments)(*arguments), jax.jit(operation)(*arguments)
    for a, b in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_array_equal(a, np.asarray(b), strict=True)


@pytest.fixture
def handed_over(monkeypatch):
    """The counts of evaluations at which the compiled loop took charge."""
    counts, run = [], host._in_stretches
    monkeypatch.setattr(host, "_in_stretches", lambda *inputs: counts.append(int(inputs[3].nfev)) or run(*inputs))
    return counts


def test_the_loop_is_compiled_once_the_work_in_numpy_has_paid_for_it(handed_over, monkeypatch):
    monkeypatch.setattr(host, "PASSES", 20)
    solve = lambda **limits: jaxqn.minimize(lambda x: valley(x) + 0 * jnp.sin(x[0]), X0, **limits)
    for _ in range(6):
        solve(maxfun=2)
    assert not handed_over
    first, second = solve(), solve()
    assert handed_over == [8, 0] and first.success
    assert_close(first.x, second.x, 1e-4)
    monkeypatch.setattr(host, "SECONDS_AWAY", 0)
    assert_identical(jaxqn.resume(lambda x: valley(x) + 0 * jnp.sin(x[0]), solve(maxfun=9).state, maxfun=15000), second)


def test_a_few_short_constrained_solves_are_not_compiled(handed_over):
    for radius in range(1, 9):
        assert jaxqn.minimize(lambda x: jnp.sum(jnp.sinh(x)), X0, inequality=lambda x, r=radius: r / 9 - x @ x).success
    assert not handed_over


def test_functions_that_differ_are_never_confused():
    def shifted(shift):
        @jax.custom_jvp
        def square(d):
            return d**2

        square.defjvp(lambda d, t: ((d[0] - shift) ** 2, 2 * (d[0] - shift) * t[0]))
        return lambda x: square(x).sum()

    def inner(data):
        return lambda x: jax.jit(lambda x: jnp.sum((x - data) ** 2))(x)

    kinds = [
        shifted,
        lambda k: inner(np.full(1, k, float)),
        lambda k: lambda x: jnp.sum((x - jnp.arange(5.0)[k]) ** 2),
        lambda k: lambda x: jnp.sum((x - jnp.maximum(x * 0, k)) ** 2),
        lambda k: lambda x: jnp.sum((x - lax.fori_loop(0, k, lambda _, c: c + 1, 0.0)) ** 2),
        lambda k: (
            lambda x: jnp.sum((x - jax.pure_callback(lambda: np.float64(k), jax.ShapeDtypeStruct((), float))) ** 2)
        ),
    ]
    for kind in kinds:
        for k in (2, 3):
            assert_close(jaxqn.minimize(kind(k), np.zeros(1)).x, [k], 1e-6)


def test_the_caller_keeps_its_arrays(monkeypatch):
    monkeypatch.setattr(host, "MOST_ENTRIES", 0)
    x0, upper, gtol = jnp.zeros(3), jnp.full(3, 9.0), jnp.asarray(1e-6)
    for _ in range(2):
        assert_close(jaxqn.minimize(bowl, x0, bounds=(None, upper), gtol=gtol).x, CENTRE, 1e-4)


@pytest.mark.skipif(not hasattr(signal, "alarm"), reason="it needs a timer's signal")
def test_a_compiled_solve_can_be_interrupted():
    script = """
import signal, jax, jax.numpy as jnp, jaxqn
jax.config.update("jax_enable_x64", True)
from tests.objectives import valley
x0 = jnp.zeros(10**5)  # it would take some 10⁶ evaluations
jaxqn.minimize(valley, x0, method="lbfgs", maxiter=2)
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(1)
jaxqn.minimize(valley, x0, method="lbfgs", maxiter=10**9).x.block_until_ready()
"""
    root = Path(jaxqn.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True, timeout=120)
    assert "_in_stretches" in done.stderr and "KeyboardInterrupt" in done.stderr
