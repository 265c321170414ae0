"""On one CPU a small solve is one kernel. No objective may fail to compile for that, or get another answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqn
from jaxqn._jax import kernel
from tests.objectives import assert_close, assert_identical, bowl, full_jit, valley

CENTRES = np.random.default_rng(0).uniform(0.2, 0.8, size=(45, 3))
SHARED = np.random.default_rng(1).normal(size=(3000, 3)) / 50


@pytest.fixture(autouse=True)
def one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    monkeypatch.setattr(kernel, "VERSIONS", [jax.__version_info__[:2]])


def run(solve, *arguments, jit=jax.jit):
    """The answer, and whether a kernel was asked for."""
    lowered = jit(solve).lower(*arguments)
    return lowered.compile()(*arguments), "xla_cpu_small_call" in lowered.as_text()


def on_host(d):
    return jax.pure_callback(lambda d: 2 * np.asarray(d), d, lax.stop_gradient(d), vmap_method="expand_dims")


HEAVY = {
    "Cholesky": lambda d: jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(d, d)).trace(),
    "gather": lambda d: jnp.sum(d[np.array([0, 2, 2, 1])] ** 2),
    "sort": lambda d: jnp.sort(d**2).sum(),
    "shared matrix": lambda d: jnp.sum((SHARED @ d) ** 2),
    "product": lambda d: jnp.sum((jnp.outer(d, d) @ jnp.ones((3, 3))) ** 2) + d @ d,
    "loop": lambda d: lax.fori_loop(0, 5, lambda _, f: f + d @ d, 0.0),
    "callback": None,
}


@pytest.mark.parametrize("name", HEAVY)
def test_other_objectives_keep_their_lanes_together(name):
    fun = (lambda x, c: jax.value_and_grad(HEAVY[name])(x - c)) if HEAVY[name] else None
    fun = fun or (lambda x, c: (jnp.sum((x - c) ** 2), on_host(x - c)))
    solve = lambda c: jaxqn.minimize(fun, np.zeros(3), (c,), method="lbfgs", value_and_grad=True).x
    found, is_kernel = run(jax.vmap(solve), CENTRES)
    assert not is_kernel
    assert_close(found, CENTRES, 1e-4)


def test_every_operation_that_is_allowed_compiles_at_the_greatest_size():
    t = np.linspace(0.1, 0.9, kernel.MOST_ENTRIES)
    unary = "abs acos asin asinh atan ceil cos cosh erf erfc exp exp2 expm1 floor log log1p logistic round rsqrt"
    unary += " sign sin sinh sqrt square tan tanh"

    def fun(x):
        u = jnp.clip(t * lax.logistic(x[0]), 0.01, 0.99)
        v = sum(getattr(lax, name)(u) for name in unary.split()) + lax.atan2(u, t) + u**t + lax.rem(u, t)
        w = jnp.pad(jnp.flip(v)[2:], 1).reshape(40, -1)
        return 1e-9 * (v @ t + w.sum(0).max() + w.T.min(1).sum() + u.argmax()) + bowl(x)

    found, is_kernel = run(lambda x0: jaxqn.minimize(fun, x0), np.zeros(3), jit=full_jit)
    assert is_kernel and found.success


@pytest.mark.parametrize(
    ("n", "options"),
    [(100, {}), (1000, {"bounds": (-2, 0.9)})],
)
def test_a_kernel_gives_the_same_steps(n, options, monkeypatch):
    def solve():
        return lambda x0: jaxqn.minimize(lambda x: valley(x), x0, maxiter=8, **options).x

    found, is_kernel = run(solve(), np.zeros(n), jit=full_jit)
    monkeypatch.setattr(kernel, "VERSIONS", [])
    plain, is_too = run(solve(), np.zeros(n))
    assert is_kernel and not is_too
    assert_close(found, plain, 1e-9)


def test_lanes_in_turn():
    def solve(centre, maxiter):
        result = jaxqn.minimize(lambda x: (bowl(x, centre), 2 * x), np.zeros(3), has_aux=True, maxiter=maxiter, trace=2)
        return result.x, result.aux, result.status, result.nfev, result.trace.nit

    centres, limits = np.where(np.arange(45)[:, None] == 7, np.nan, CENTRES), np.array([3, 1000])
    grid = jax.vmap(jax.vmap(solve, (0, None)), (None, 0))
    found, is_kernel = run(grid, centres, limits)
    assert is_kernel
    one = jax.jit(solve)
    for i, j in np.ndindex(2, 45):
        assert_identical(jax.tree.map(lambda a, at=(i, j): a[at], found[2:]), one(centres[j], limits[i])[2:])
    assert_close(np.delete(found[0][1], 7, 0), np.delete(CENTRES, 7, 0), 1e-4)


def test_the_derivative_of_a_batch_of_kernels():
    slopes, is_kernel = run(jax.vmap(jax.grad(lambda c: jaxqn.minimize(bowl, np.zeros(3), (c**2,)).x.sum())), CENTRES)
    assert is_kernel
    assert_close(slopes, 2 * CENTRES, 1e-4)
