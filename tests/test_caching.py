"""Every call sees the data as they are now, an equal call compiles nothing, and dead functions are freed."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn._eager import host
from jaxqn._jax import tracing
from tests.objectives import CENTRE, assert_close, bowl

X0 = np.zeros(3)


def compilations(caplog):
    return sum(message.startswith("Compiling") for message in caplog.messages)


def test_new_starts_arguments_and_tolerances_compile_nothing(caplog):
    def fun(x, centre, scale, shift):
        return scale * bowl(x, centre + shift)

    starts = [X0, np.ones(3), jnp.ones(3), jnp.arange(3.0)]
    limits = [{}, {"maxiter": 100}, {"maxfun": 1e3}, {"maxiter": np.int64(70), "maxfun": 10**30}]
    with jax.log_compiles():
        for k, (x0, limit) in enumerate(zip(starts, limits, strict=True), 1):
            result = jaxqn.minimize(fun, x0, (k * CENTRE, 0.5 * k, 1.0 * k), method="lbfgs", gtol=1e-4 / k, **limit)
            assert_close(result.x, k * CENTRE + k, 1e-4)
    assert compilations(caplog) == 1


def test_arguments_that_are_not_traced_are_told_apart():
    def fun(x, count, sign):
        return bowl(x, sum({"+": 1, "-": -1}[sign] * CENTRE for _ in range(count)))

    for args, factor in (((2, "+"), 2), ((3, "+"), 3), ((2, "-"), -2), ((2, "+"), 2)):
        assert_close(jaxqn.minimize(fun, X0, args, method="lbfgs").x, factor * CENTRE, 1e-4)


@pytest.mark.parametrize("callback", [lambda info: None, None], ids=["watched", "silent"])
def test_a_dead_lambda_frees_its_data(callback):
    def solve():
        centre = jnp.asarray(CENTRE)
        fun = lambda x: bowl(x, centre)
        result = jaxqn.minimize(fun, X0, method="lbfgs", callback=callback)
        return result, [weakref.ref(fun), weakref.ref(centre)]

    gc.collect()
    gc.disable()
    try:
        result, references = solve()
    finally:
        gc.enable()
    for _ in range(2):
        gc.collect()
    assert [reference() for reference in references] == [None, None]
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


def test_only_so_many_programs_are_kept():
    trace = lambda k: tracing.hoist(lambda x: x + k, X0, ())[0]
    first = weakref.ref(trace(-1))
    assert trace(-1) is first()
    for k in range(tracing.CACHE_SIZE):
        trace(k)
    gc.collect()
    assert first() is None


FRESH = {
    "where": lambda x, data: jnp.sum(jnp.where(x > data, 2, 1) * (x - data) ** 2),
    "norm": lambda x, data: jnp.linalg.norm(jnp.append(x - data, 1)),
    "softplus": lambda x, data: jnp.sum(jax.nn.softplus(x - data) + jax.nn.softplus(data - x)),
}


@pytest.mark.parametrize("fun", FRESH.values(), ids=FRESH)
def test_a_fresh_lambda_with_other_data_compiles_nothing(fun, caplog):
    solve = lambda data: jaxqn.minimize(lambda x: fun(x, data), X0).x
    solve(CENTRE)
    with jax.log_compiles():
        found = solve(CENTRE + 1)
    assert compilations(caplog) == 0
    assert_close(found, CENTRE + 1, 1e-2)


def test_a_second_curve_fit_compiles_nothing(caplog):
    t = np.arange(5.0)
    fit = lambda rate: jaxqn.scipy.curve_fit(lambda t, k: jnp.exp(-k * t), t, np.exp(-rate * t) + 1e-4 * np.cos(t))[0]
    fit(0.5)
    with jax.log_compiles():
        assert fit(0.7) == pytest.approx(0.7, abs=1e-3)
    assert compilations(caplog) == 0


@dataclasses.dataclass
class Settings:
    level: float

    def loss(self, x):
        return jnp.sum((x - self.level) ** 2)


@pytest.mark.parametrize("passes", [10**6, 1], ids=["in NumPy", "compiled"])
def test_a_change_between_two_calls_is_seen(passes, monkeypatch):
    monkeypatch.setattr(host, "PASSES", passes)
    settings = Settings(1.0)
    in_args, in_closure = (lambda x, settings: settings.loss(x)), (lambda x: settings.loss(x))
    for settings.level in (1.0, 5.0):
        for fun, args in ((in_args, (settings,)), (settings.loss, ()), (in_closure, ())):
            assert jaxqn.minimize(fun, 0.0, args).x == pytest.approx(settings.level, abs=1e-4)


def test_an_array_that_is_changed_in_place_is_seen():
    y = np.ones(3)
    living = lambda x: jnp.sum((x - y) ** 2)
    assert_close(jaxqn.minimize(living, X0).x, 1, 1e-4)
    y[:] = 5
    for fun in (lambda x: jnp.sum((x - y) ** 2), living):
        assert_close(jaxqn.minimize(fun, X0).x, 5, 1e-4)


def test_integers_and_booleans_in_args_stay_pythons():
    fun = lambda x, k, is_on: jnp.sum((x - 1.1) ** 2) + (10**k * x @ x if is_on else 0)
    result = jaxqn.minimize(fun, X0, (-1, True))
    assert result.success
    assert_close(result.x, 1, 1e-3)
