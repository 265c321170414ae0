"""The transformations that have a line search."""

import doctest
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxqn
from tests.objectives import CENTRE, assert_close, bowl, valley
from tests.optax_adapter.looping import FORMS, each_form, each_search, loop, stepper, train

pytestmark = pytest.mark.float64

START = np.array([-1.2, 1, -1.2, 1])


@functools.cache
def iterates(method):
    """With a `gtol`, `minimize` makes no measurement on the way, as optax never does."""

    def step(state, _):
        state = jaxqn.step(valley, state)
        return state, (state.x, state.nfev)

    return jax.jit(lambda x: jax.lax.scan(step, jaxqn.init(x, method=method, gtol=1e-8), length=20)[1])(START)


# Each reads another part of a step: the values, the length t, its own last direction, sᵀBs.
@pytest.mark.parametrize("method", ["auto", "broyden-class", "lrhr", "ssbroyden"])
def test_the_iterates_are_those_of_minimize(method):
    _, _, path = train(jaxqn.optax.quasi_newton(method), valley, START, 21)
    assert_close(path[1:], iterates(method)[0], atol=1e-7)


def test_an_indefinite_method_works_with_the_search():
    assert_close(train(jaxqn.optax.quasi_newton("sr1"), valley, np.zeros(4), 80)[0], 1, atol=1e-8)


def test_a_search_across_calls_makes_the_evaluations_of_minimize():
    points, evaluations = iterates("auto")
    assert evaluations[-1] > 22  # some trials were rejected
    _, _, path = train(jaxqn.optax.value_only(), valley, START, int(evaluations[-1]))
    assert_close(path[evaluations - 1], points, atol=1e-7)


def test_the_best_point_is_kept_while_the_search_tries_worse_ones():
    solver, x, seen = jaxqn.optax.value_only("lbfgs"), np.array([1.1, 1.0]), []
    step, state = jax.jit(stepper(solver, valley)), solver.init(x)
    for _ in range(6):
        seen.append((float(valley(x)), np.asarray(x)))
        x, state = step(x, state)
        value, point = min(seen, key=lambda pair: pair[0])
        assert_close([optax.tree.get(state, key) for key in ("best_value", "best_params")], [value, point], atol=1e-12)
    assert seen[1][0] > seen[0][0] > value


@pytest.mark.parametrize("name", ["lbfgs", "scale_by_lbfgs"])
def test_the_arguments_are_those_of_optax(name):
    def arguments(module):
        parameters = inspect.signature(getattr(module, name)).parameters
        return [(key, None if key == "linesearch" else p.default) for key, p in parameters.items()]

    assert arguments(jaxqn.optax) == arguments(optax)


def test_the_state_serves_value_and_grad_from_state_and_keywords_are_routed():
    calls = []

    def fun(x, centre, **kwargs):
        assert not kwargs
        jax.debug.callback(lambda: calls.append(1))
        return bowl(x, centre)

    solver = optax.chain(optax.identity(), jaxqn.optax.lbfgs(learning_rate=optax.constant_schedule(30.0)))

    @jax.jit
    def step(x, state, centre):
        value, grad = optax.value_and_grad_from_state(fun)(x, state=state, centre=centre)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun, centre=centre, unknown=1)
        return optax.apply_updates(x, updates), state

    x, state, trials = np.zeros(3), solver.init(np.zeros(3)), 0
    for count in range(1, 5):
        x, state = step(x, state, 2 * CENTRE)
        get = functools.partial(optax.tree.get, state)
        assert_close((get("value"), get("grad")), jax.value_and_grad(bowl)(x, 2 * CENTRE), atol=1e-10)
        assert get("count") == count
        if count == 1:
            assert np.linalg.norm(x) == pytest.approx(30 * get("learning_rate"))
        trials += int(get("num_linesearch_steps"))
    jax.effects_barrier()
    assert len(calls) == 1 + trials > 5


@pytest.mark.parametrize(
    "search", [optax.scale_by_zoom_linesearch(20), optax.scale_by_backtracking_linesearch(30, store_grad=True)]
)
def test_a_search_of_optax(search):
    x, state, _ = train(jaxqn.optax.lbfgs(linesearch=search), valley, START, 150)
    assert_close(x, 1, atol=1e-7)
    assert optax.tree.get(state, "value") < 1e-12


@each_form
def test_it_comes_to_rest_and_wakes_when_the_objective_changes(form):
    solver, start, eps = form(), START.astype("float32"), np.finfo("float32").eps

    def fun(x, tilt):
        return valley(x) + tilt * jnp.sum(jnp.sin(x))

    run = jax.jit(lambda x, state, tilt: loop(solver, lambda x: fun(x, tilt), x, 500, state))
    x, state = start, solver.init(start)
    for tilt in 0.0, 1.0, -2.0:  # the least value is first zero, then rises, then falls
        x, state, path = run(x, state, tilt)
        assert_close(jax.grad(fun)(x, tilt), 0, atol=3e4 * eps)
        assert_close(path[-250:] - x, 0, atol=100 * eps)
        if form is not FORMS["search-free"]:
            assert (path[-100:] == x).all()
            assert optax.tree.get(state, "num_linesearch_steps", default=0) == 0


@each_search
def test_trouble_in_one_lane_of_a_batch_stays_there(form):
    def fun(x, scale, beyond):
        inside = jnp.all(x > 0)
        return scale * jnp.where(inside, jnp.sum(np.array([100, 300]) * x - jnp.log(x)), beyond)

    good, answer = [0.05, 0.05], np.array([1 / 100, 1 / 300])
    starts = np.array([good, good, good, good, [-1, 1], good])
    scales = np.array([1, 1, 1e-100, 1e100, 1, 0])
    beyond = np.array([np.nan, np.inf, -np.inf, np.nan, np.nan, 0])
    run = jax.vmap(lambda x, *args: loop(form(), lambda x: fun(x, *args), x, 100))
    x, _, path = jax.jit(run)(starts, scales, beyond)
    assert np.isfinite(path).all()
    assert_close(x[:4] - answer, 0, atol=1e-9)
    assert (x[4:] == starts[4:]).all()


@each_search
def test_a_wrong_gradient_and_an_unbounded_objective_leave_the_parameters_finite(form):
    def fun(x, is_wrong):
        return jnp.where(is_wrong, 2 * jax.lax.stop_gradient(bowl(x)) - bowl(x), jnp.sum(x))

    run = jax.jit(lambda is_wrong: loop(form(), lambda x: fun(x, is_wrong), np.zeros(3, "float32"), 300)[0])
    assert bowl(run(True)) <= bowl(np.zeros(3)) * (1 + 1e-3)
    assert np.isfinite(run(False)).all() and (run(False) < -1e10).all()


@pytest.mark.parametrize(
    "first", [optax.chain(optax.scale(1e-3), jaxqn.optax.lbfgs()), jaxqn.optax.value_only("lbfgs")]
)
def test_other_transformations_may_change_the_gradient_and_the_step(first):
    solver = optax.chain(first, optax.clip(0.2))
    x, _, path = train(solver, bowl, np.zeros(3), 60)
    assert np.abs(np.diff(path, axis=0)).max() == pytest.approx(0.2)
    assert_close(x, CENTRE, atol=1e-8)


def test_a_schedule_may_start_at_zero():
    x, _, path = train(jaxqn.optax.lbfgs(lambda count: count >= 100), bowl, np.zeros(3), 130)
    assert not path[:101].any()
    assert_close(x, CENTRE, atol=1e-8)


def test_the_docstring():
    names = {"jax": jax, "jnp": jnp, "optax": optax, "jaxqn": jaxqn}
    test = doctest.DocTestParser().get_doctest(jaxqn.optax.lbfgs.__doc__, names, "", None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted and not failed
