"""A solve piece by piece: init, ask, tell, step, resume and result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxqn
from jaxqn import Status
from tests.objectives import CENTRE, METHODS, assert_close, assert_identical, bowl, valley

pytestmark = pytest.mark.float64

X0 = np.array([-1.2, 1.0, -0.5, 0.8])


def with_aux(x):
    return bowl(x), {"twice": 2 * x, "positive": jnp.sum(x > 0), "nothing": None}


def tell_rosenbrock(state):
    x = np.asarray(jaxqn.ask(state))
    return jaxqn.tell(state, float(scipy.optimize.rosen(x)), scipy.optimize.rosen_der(x))


@pytest.mark.parametrize("method", METHODS)
def test_resuming_gives_the_unbroken_iterates(method):
    # Two programs may round a dense update differently, so those methods are called as users call them.
    jit = (lambda function: function) if method in ("lrhr", "rhr", "bfgs", "sr1", "ssbroyden") else jax.jit
    solve = jit(lambda x0, limits: jaxqn.minimize(valley, x0, method=method, **limits))
    resume = jit(lambda state, limits: jaxqn.resume(valley, state, **limits))
    ample = {"maxiter": 1000, "maxfun": 1000}

    unbroken = solve(X0, ample)
    assert unbroken.success and unbroken.nit > 15
    for name, status in (("maxiter", Status.MAXITER), ("maxfun", Status.MAXFUN)):
        result = solve(X0, ample | {name: 1})
        for limit in range(2, 15):
            result = resume(result.state, ample | {name: limit})
            assert result.status == status
            assert_identical(result, solve(X0, ample | {name: limit}))
        assert_identical(resume(result.state, ample), unbroken)
    assert_identical(resume(unbroken.state, ample), unbroken)


def test_resuming_keeps_the_limits_that_are_not_given():
    stopped = jaxqn.minimize(valley, X0, maxiter=3, maxfun=12)
    assert_identical(jaxqn.resume(valley, stopped.state), stopped)
    lowered = jaxqn.resume(valley, stopped.state, maxiter=1)
    assert (lowered.status, lowered.nit, lowered.nfev) == (Status.MAXITER, 3, stopped.nfev)
    raised = jaxqn.resume(valley, stopped.state, maxiter=100)
    assert (raised.status, raised.nfev) == (Status.MAXFUN, 12)


def test_a_fresh_state():
    state = jaxqn.init(X0)
    assert (state.status, state.nit, state.nfev, state.fun) == (Status.RUNNING, 0, 0, np.inf)
    assert not jaxqn.result(state).success
    np.testing.assert_array_equal(jaxqn.ask(state), X0)
    assert_identical(jaxqn.resume(valley, state), jaxqn.minimize(valley, X0))


def test_ask_and_tell_need_no_traceable_function():
    state, told = jaxqn.init(X0), 0
    while state.status == Status.RUNNING:
        state, told = tell_rosenbrock(state), told + 1
        assert state.nfev == told
        assert state.fun == scipy.optimize.rosen(np.asarray(state.x))
    result = jaxqn.result(state)
    assert result.success
    assert_close(result.x, 1, 1e-4)
    np.testing.assert_array_equal(result.jac, scipy.optimize.rosen_der(np.asarray(result.x)))

    np.testing.assert_array_equal(jaxqn.ask(state), result.x)
    assert_identical(jaxqn.tell(state, -1.0, np.ones(4)), state)
    assert_identical(jaxqn.tell(state, np.nan, np.full(4, np.nan)), state)


def test_a_host_loop_can_hand_over_inside_a_search():
    state = jaxqn.init(X0)
    while state.nfev <= state.nit + 1:
        state = tell_rosenbrock(state)
    result, unbroken = jaxqn.resume(valley, state), jaxqn.minimize(valley, X0)
    assert result.nfev == unbroken.nfev
    assert_close(result.x, unbroken.x, 1e-7)


def test_scan_over_step_yields_every_iterate():
    def advance(state, _):
        state = jaxqn.step(valley, state)
        return state, (state.x, state.nit)

    final, (xs, nits) = jax.lax.scan(advance, jaxqn.init(X0), length=150)
    assert final.status == Status.CONVERGED and final.nit < 150
    np.testing.assert_array_equal(nits, np.minimum(np.arange(1, 151), final.nit))
    compiled = jax.jit(lambda nit: jaxqn.minimize(valley, X0, maxiter=nit).x)
    for nit in (1, 2, 10, 149):
        np.testing.assert_array_equal(xs[nit - 1], compiled(nit))
    assert_identical(jaxqn.step(valley, final), final)
    stopped = jaxqn.minimize(valley, X0, maxiter=2).state
    assert_identical(jaxqn.step(valley, stopped), stopped)


def test_a_batch_of_states_is_told_and_resumed():
    centres = np.array([CENTRE, np.zeros(3), -3 * CENTRE])

    @jax.jit
    @jax.vmap
    def exchange(state, centre):
        return jaxqn.tell(state, *jax.value_and_grad(bowl)(jaxqn.ask(state), centre))

    first = states = exchange(jax.vmap(lambda x0: jaxqn.init(x0, method="lbfgs", gtol=1e-6))(np.zeros((3, 3))), centres)
    for _ in range(3):
        states = exchange(states, centres)
    assert states.nfev.tolist() == [4, 1, 4]
    assert_identical(*jax.tree.map(lambda leaf: leaf[1], (states, first)))
    batch = jax.vmap(lambda state, centre: jaxqn.resume(bowl, state, (centre,)))(states, centres)
    assert batch.success.all()
    assert_close(batch.x, centres, 1e-4)


def test_aux_belongs_to_x_wherever_the_solve_stops():
    x0 = CENTRE + 0.01  # the first trial overshoots
    results = [jaxqn.minimize(with_aux, x0, has_aux=True, method="lbfgs", maxfun=k) for k in (1, 2, 3, 4, 100)]
    assert results[1].nit == 0 and results[-1].success
    for result in results:
        assert_identical(result.aux, with_aux(result.x)[1])


def test_aux_through_tell():
    state = jaxqn.init(np.zeros(3), method="lbfgs", has_aux=True)
    evaluate = jax.jit(jax.value_and_grad(with_aux, has_aux=True))
    for _ in range(4):
        state = jaxqn.tell(state, *evaluate(jaxqn.ask(state)))
        assert_identical(jaxqn.result(state).aux, with_aux(state.x)[1])
    assert state.nit > 0


def test_aux_and_a_given_gradient_through_scan():
    x0, fun = np.zeros(3), jax.value_and_grad(with_aux, has_aux=True)
    aux_like = jax.eval_shape(with_aux, x0)[1]
    state = jaxqn.init(x0, method="lbfgs", has_aux=True, value_and_grad=True, aux_like=aux_like)
    result = jaxqn.result(jax.lax.scan(lambda state, _: (jaxqn.step(fun, state), None), state, length=40)[0])
    assert result.success
    assert_close(result.x, CENTRE, 1e-4)
    assert_identical(result.aux, with_aux(result.x)[1])
