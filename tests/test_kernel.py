"""On one CPU, the routine passes of a small solve are one kernel, and the problems of a batch run in turn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqn
from jaxqn._jax import control, tracing
from tests.objectives import assert_close, assert_identical, bowl, full_jit, valley

CENTRES = np.random.default_rng(0).uniform(0.2, 0.8, size=(45, 3)).astype("float32")
SHARED = np.random.default_rng(1).normal(size=(3000, 3)) / 50


@pytest.fixture(autouse=True)
def on_any_jax(monkeypatch):
    monkeypatch.setattr(tracing, "HAS_KERNELS", True)


def on_host(d):
    return jax.pure_callback(lambda d: 2 * np.asarray(d), d, lax.stop_gradient(d), vmap_method="expand_dims")


HEAVY = {
    "Cholesky": lambda d: jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(d, d)).trace(),
    "gather": lambda d: jnp.sum(d[np.array([0, 2, 2, 1])] ** 2),
    "sort": lambda d: jnp.sort(d**2).sum(),
    "shared matrix": lambda d: jnp.sum((SHARED @ d) ** 2),
    "product": lambda d: jnp.sum((jnp.outer(d, d) @ jnp.ones((3, 3))) ** 2) + d @ d,
    "loop": lambda d: lax.fori_loop(0, 5, lambda _, f: f + d @ d, 0.0),
    "callback": lambda d: lax.stop_gradient(on_host(d)) @ d,
}


@pytest.mark.parametrize("name", HEAVY)
def test_other_objectives_keep_their_lanes_together(name):
    is_light = lambda fun: tracing.is_light(jax.make_jaxpr(jax.value_and_grad(fun))(CENTRES[0]))
    assert is_light(bowl) and not is_light(HEAVY[name])


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA made no such kernels")
@pytest.mark.parametrize("n", [10, 1000])
def test_the_routine_passes_are_one_kernel_and_the_check_is_outside(n):
    text = full_jit(lambda x0: jaxqn.minimize(valley, x0).x).lower(np.zeros(n)).compile().as_text()
    assert text.count("xla_cpu_small_call") == 1 and " while(" in text.partition("ENTRY")[2]


@pytest.mark.float64
@pytest.mark.parametrize("options", [{}, {"bounds": (-2, 0.9), "trace": 4}], ids=["free", "in a box"])
def test_an_inner_loop_gives_the_steps_of_the_flat_one(options, monkeypatch):
    def compiled(shift):
        """Each shift makes a program of its own."""
        lowered = jax.jit(
            lambda k: jaxqn.minimize(lambda x: valley(x) + shift, np.zeros(4), maxfun=k, **options)
        ).lower(0)
        return lowered.compile(), "stablehlo.sort" in lowered.as_text()

    nested, is_nested = compiled(0.0)
    monkeypatch.setattr(control, "fits", lambda *_: False)
    flat, is_too = compiled(-0.0)
    assert is_nested and not is_too
    for maxfun in (0, 1, 2, 9, 20, 999):
        found, expected = nested(maxfun), flat(maxfun)
        assert (found.status, found.nit, found.nfev) == (expected.status, expected.nit, expected.nfev)
        assert_close(found.x, expected.x, 1e-8)


def test_lanes_in_turn():
    def solve(centre, maxiter):
        fun = lambda x: (bowl(x, centre) + 1e-30, 2 * x)  # a program that no other test has traced
        result = jaxqn.minimize(fun, np.zeros(3), has_aux=True, maxiter=maxiter, trace=2)
        return result.x, result.aux, result.status, result.nfev, result.trace.nit

    centres, limits = np.where(np.arange(45)[:, None] == 7, np.nan, CENTRES), np.array([3, 1000])
    grid, one = jax.jit(jax.vmap(jax.vmap(solve, (0, None)), (None, 0))), jax.jit(solve)
    found = grid(centres, limits)
    assert "deferred" in str(grid.trace(centres, limits).jaxpr)  # the form for all lanes at once
    for i, j in np.ndindex(2, 45):
        assert_identical(jax.tree.map(lambda a, at=(i, j): a[at], found[2:]), one(centres[j], limits[i])[2:])
    assert_close(np.delete(found[0][1], 7, 0), np.delete(CENTRES, 7, 0), 1e-4)
    assert "stablehlo.while" in jax.export.export(grid, platforms=["cuda"])(centres, limits).mlir_module()


def test_the_derivative_of_a_batch_in_turn():
    solve = lambda c: jaxqn.minimize(lambda x: bowl(x, c**2) + 2e-30, np.zeros(3)).x.sum()
    assert_close(jax.vmap(jax.grad(solve))(CENTRES), 2 * CENTRES, 1e-4)
