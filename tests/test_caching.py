"""Repeated calls compile nothing, dead functions are freed, and importing has no effect."""

import collections
import functools
import gc
import subprocess
import sys
import weakref
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._jax import tracing
from tests.objectives import CENTRE, assert_close, bowl

X0 = np.zeros(3)


def compilations(caplog):
    return sum(message.startswith("Compiling") for message in caplog.messages)


def traced_only(fun, *args):
    return jax.eval_shape(lambda: jaxqn.minimize(fun, X0, args, method="lbfgs").x)


def test_new_starts_arguments_and_tolerances_compile_nothing(caplog):
    chex.clear_trace_counter()

    @chex.assert_max_traces(1)
    def fun(x, centre, scale, shift):
        return scale * bowl(x, centre + shift)

    starts = [X0, np.ones(3), jnp.ones(3), jnp.arange(3.0)]
    limits = [{}, {"maxiter": 100}, {"maxfun": 1e3}, {"maxiter": np.int64(70), "maxfun": 10**30}]
    with jax.log_compiles():
        for k, (x0, limit) in enumerate(zip(starts, limits, strict=True), 1):
            result = jaxqn.minimize(fun, x0, (k * CENTRE, 0.5 * k, k), method="lbfgs", gtol=1e-6 / k, **limit)
            assert_close(result.x, k * CENTRE + k, 1e-5)
    assert compilations(caplog) == 1


def test_a_bound_method_is_traced_once():
    class Model:
        traces = 0

        def loss(self, x):
            self.traces += 1
            return bowl(x)

    model = Model()
    for _ in range(2):
        traced_only(model.loss)
    assert model.traces == 1


def test_arguments_that_are_not_traced_are_told_apart():
    def fun(x, count, sign):
        return bowl(x, sum({"+": 1, "-": -1}[sign] * CENTRE for _ in range(count)))

    for args, factor in (((2, "+"), 2), ((3, "+"), 3), ((2, "-"), -2), ((2, "+"), 2)):
        assert_close(jaxqn.minimize(fun, X0, args, method="lbfgs").x, factor * CENTRE, 1e-4)


@pytest.mark.parametrize("callback", [lambda info: None, None], ids=["a program of its own", "one that others may use"])
def test_a_dead_lambda_frees_its_data_and_any_program_that_holds_it(callback):
    client = jax.devices()[0].client

    def solve():
        centre = jnp.asarray(CENTRE)
        fun = lambda x: bowl(x, centre)
        result = jaxqn.minimize(fun, X0, method="lbfgs", callback=callback)
        return result, [weakref.ref(fun), weakref.ref(centre)], len(client.live_executables())

    gc.collect()
    gc.disable()
    try:
        result, references, programs = solve()
    finally:
        gc.enable()
    for _ in range(2):
        gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert callback is None or len(client.live_executables()) < programs
    assert_close(result.x, CENTRE, 1e-4)


class Fit:
    def __init__(self, centre):
        self.centre = centre

    def __call__(self, x):
        return bowl(x, self.centre)


@pytest.mark.parametrize(
    "bind",
    [lambda c: functools.partial(bowl, centre=c), Fit, lambda c: Fit(c).__call__, lambda c: jax.jit(Fit(c))],
    ids=["partial", "object", "method", "jit"],
)
def test_other_callables_are_freed_with_the_tracers_that_they_hold(bind):
    with jax.checking_leaks():
        jax.eval_shape(lambda centre: jaxqn.minimize(bind(centre), X0, method="lbfgs").x, CENTRE)


def test_only_so_many_programs_are_kept(monkeypatch):
    monkeypatch.setattr(tracing, "CACHE_SIZE", 2)
    monkeypatch.setattr(tracing, "_programs", collections.OrderedDict())
    fun = lambda x, fit: fit(x)
    fits = [Fit(k * CENTRE) for k in range(4)]
    references = [weakref.ref(fit) for fit in fits]
    while fits:
        traced_only(fun, fits.pop(0))
    for _ in range(2):
        gc.collect()
    assert [reference() is None for reference in references] == [True, True, False, False]


def test_importing_changes_no_setting_starts_no_backend_and_warns_of_nothing():
    script = """
import jax
before = dict(jax.config.values)
import jaxqn
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # refused once a backend has started
assert len(jax.devices("cpu")) == 3
"""
    root = Path(jaxqn.__file__).parents[1]
    done = subprocess.run([sys.executable, "-W", "error", "-c", script], cwd=root, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "Warning" not in done.stderr


def test_a_closure_over_data_is_compiled_once(caplog):
    centre = jnp.asarray(CENTRE)
    fun = lambda x: bowl(x, centre)
    jax.clear_caches()  # an equal function of another test would leave nothing to compile
    with jax.log_compiles():
        for x0 in (X0, X0 + 1):
            gc.collect()
            assert_close(jaxqn.minimize(fun, x0, method="lbfgs").x, CENTRE, 1e-4)
    assert compilations(caplog) == 1
