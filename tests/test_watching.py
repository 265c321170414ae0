"""The callback, the trace, the progress bar and the plot."""

import gc
import weakref

import jax
import jax.numpy as jnp
import matplotlib.figure
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import assert_close, assert_identical, valley

pytestmark = pytest.mark.float64

X0 = np.array([-1.2, 1.0, -0.5, 0.8])
STARTS = X0 + np.linspace(0, 2, 3)[:, None]


@pytest.fixture(scope="module")
def iterates():
    """The states of a solve, from one with x0 alone evaluated. It has a `gtol`, and so ends on an iterate."""
    states = [jaxqn.minimize(valley, X0, gtol=1e-8, maxiter=0, trace=100).state]
    while states[-1].status == Status.MAXITER:
        states.append(jaxqn.resume(valley, states[-1], maxiter=len(states)).state)
    return states


def test_the_trace_holds_every_iteration(iterates):
    trace, count = jaxqn.result(iterates[-1]).trace, len(iterates)
    assert 20 < count < 100 and iterates[-1].nfev > count
    assert trace.nit.tolist() == [*range(count), *[-1] * (100 - count)]
    assert trace.nfev[:count].tolist() == [state.nfev for state in iterates]
    assert trace.fun[:count].tolist() == [state.fun for state in iterates]
    assert trace.grad_norm[:count].tolist() == [np.abs(state.jac).max() for state in iterates]
    assert trace.step[:count].tolist() == [0, *np.abs(np.diff([state.x for state in iterates], axis=0)).max(axis=1)]
    assert np.isnan(trace.fun[count:]).all()


def test_a_short_trace_keeps_the_last_iterations_of_each_lane():
    batch = jax.vmap(lambda x, k: jaxqn.minimize(valley, x, trace=5, maxiter=k))(STARTS, np.array([2, 4, 12]))
    assert batch.trace.nit.tolist() == [[0, 1, 2, -1, -1], [0, 1, 2, 3, 4], [8, 9, 10, 11, 12]]
    np.testing.assert_array_equal(batch.trace.fun[np.arange(3), np.array([2, 4, 4])], batch.fun)


def test_tell_keeps_a_trace():
    state = jaxqn.init(X0, trace=3)
    while state.nit < 4:
        state = jaxqn.tell(state, *jax.value_and_grad(valley)(jaxqn.ask(state)))
    assert jaxqn.result(state).trace.nit.tolist() == [2, 3, 4]


def test_the_callback_sees_each_iteration_once(iterates):
    seen = []

    def callback(info):
        jax.debug.callback(seen.append, info)

    result = jaxqn.minimize(lambda x: (valley(x["x"]), 2 * x["x"]), {"x": X0}, has_aux=True, callback=callback)
    jax.effects_barrier()
    assert result.success and [int(info.nit) for info in seen] == list(range(1, result.nit + 1))
    for info, before, state in zip(seen[:10], iterates, iterates[1:], strict=False):
        assert_close(
            (info.x["x"], info.fun, info.jac["x"], info.aux), (state.x, state.fun, state.jac, 2 * state.x), 1e-8
        )
        assert_close((info.grad_norm, info.step), (np.abs(state.jac).max(), np.abs(state.x - before.x).max()), 1e-8)
        assert info.nfev == state.nfev


def test_a_callback_stops_each_lane_by_its_own_test(iterates):
    def solve(level):
        return jaxqn.minimize(valley, X0, gtol=1e-8, callback=lambda info: info.fun < level, trace=100)

    levels = np.array([3.0, 0.01, -1.0])
    batch = jax.jit(jax.vmap(solve))(levels)
    assert batch.status.tolist() == [Status.STOPPED, Status.STOPPED, Status.CONVERGED]
    assert batch.success.tolist() == [False, False, True]
    assert batch.nit[:2].tolist() == [next(s.nit for s in iterates if s.fun < level) for level in levels[:2]]


def test_a_stopped_solve_resumes(iterates):
    stopped = jaxqn.resume(valley, iterates[0], maxiter=1000, callback=lambda info: info.nit == 4)
    assert stopped.nit == 4 and "callback" in stopped.message
    assert_identical(jaxqn.resume(valley, stopped.state).x, iterates[-1].x)


def test_a_solve_with_a_callback_has_derivatives():
    def solve(t):
        return jaxqn.minimize(lambda x: (x - t**2) ** 2, 0.0, callback=lambda info: info.x > 100 * t).x

    assert jax.grad(solve)(3.0) == pytest.approx(6)


def test_a_fresh_callback_is_not_kept():
    callback = lambda info: info.nit > 2
    jax.eval_shape(lambda: jaxqn.minimize(valley, X0, callback=callback))  # noqa: F821
    reference = weakref.ref(callback)
    del callback
    gc.collect()
    assert reference() is None


def test_watching_a_root(capfd):
    F = lambda x: {"F": x - jnp.cos(x)}
    result = jaxqn.root(F, X0, trace=50, progress=True, callback=lambda info: jnp.abs(info.fun["F"]).max() < 1e-3)
    jax.effects_barrier()
    assert result.status == Status.STOPPED and "callback" in result.message
    assert (
        result.trace.grad_norm[result.nit]
        == np.abs(result.fun["F"]).max()
        < 1e-3
        < result.trace.grad_norm[result.nit - 1]
    )
    assert f"{result.nfev} evaluations" in capfd.readouterr().err
    axes = jaxqn.plot(result, matplotlib.figure.Figure().subplots(2))
    assert axes[0].get_ylabel() == "‖F‖₂"


def bars(capfd):
    """The last text of each bar."""
    jax.effects_barrier()
    return [line.rpartition("\r")[2] for line in capfd.readouterr().err.rstrip("\n").split("\n")]


def test_each_run_of_a_compiled_solve_shows_a_bar(capfd):
    solve = jax.jit(lambda x: jaxqn.minimize(valley, x, maxiter=500, progress=True))
    results = [jax.block_until_ready(solve(x)) for x in STARTS[:2]]
    for bar, result in zip(bars(capfd), results, strict=True):
        assert f"{result.nit}/500" in bar and f"{result.nfev} evaluations" in bar


def test_a_batch_shows_one_bar(capfd):
    batch = jax.jit(jax.vmap(jax.vmap(lambda x: jaxqn.minimize(valley, x, progress=True))))(np.stack([STARTS, -STARTS]))
    jax.block_until_ready(batch)
    (bar,) = bars(capfd)
    assert "6/6" in bar and f"iteration {batch.nit.max()}" in bar


def test_nothing_is_paid_when_off():
    text = lambda **options: str(jax.make_jaxpr(lambda x: jaxqn.minimize(valley, x, **options))(X0))
    assert "callback" in text(progress=True) and "callback" not in text()
    assert "[77]" in text(trace=77) and jax.eval_shape(lambda: jaxqn.minimize(valley, X0).trace) is None


def test_the_plot(iterates):
    result = jaxqn.result(iterates[-1])
    axes = jaxqn.plot(result, matplotlib.figure.Figure().subplots(1, 2), label="auto")
    (value,), (norm,) = (panel.get_lines() for panel in axes)
    assert value.get_ydata()[0] == valley(X0) - result.fun
    np.testing.assert_array_equal(norm.get_ydata()[:100], result.trace.grad_norm)
    assert np.nanmax(norm.get_xdata()) == result.nfev and axes[1].get_yscale() == "log"
    assert [text.get_text() for text in axes[1].get_legend().get_texts()] == ["auto"]
    with pytest.raises(ValueError, match="trace=1000"):
        jaxqn.plot(jaxqn.result(jaxqn.init(X0)))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trace": True}, TypeError, "`trace` is the number"),
        ({"trace": 0}, ValueError, "`trace` must be at least 1"),
        ({"progress": "yes"}, TypeError, "`progress` must be True or False"),
        ({"callback": 3}, TypeError, "`callback` must be a function"),
        ({"callback": lambda info: info.fun}, TypeError, "one boolean"),
        ({"callback": lambda info: info.x > 0}, TypeError, "one boolean"),
    ],
)
def test_misuse(options, error, message):
    with pytest.raises(error, match=message):
        jaxqn.minimize(valley, X0, **options)
