"""A mistake raises an error that names the argument and the fix, before any solver is compiled."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.objectives import DENSE, bowl

X0 = np.zeros(3)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"fun": lambda x: x**2}, TypeError, r"`fun` must return a real scalar.*\(3,\).*Reduce"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "`fun` must return a real scalar.*real part"),
        ({"fun": lambda x: (x[0], x)}, TypeError, "`fun`.*has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "`fun` must return a real scalar, not NoneType"),
        ({"fun": X0}, TypeError, "`fun` must be callable"),
        ({"fun": X0, "x0": bowl}, ValueError, "`x0` holds no numbers"),
        ({"has_aux": True}, TypeError, r"has_aux=True.*\(value, aux\)"),
        ({"value_and_grad": True}, TypeError, r"value_and_grad=True.*\(value, gradient\)"),
        ({"fun": lambda x: (x[0], x[:2]), "value_and_grad": True}, ValueError, r"gradient.*\(2,\).*\(3,\)"),
        ({"fun": lambda x: (x[0], {"x": x}), "value_and_grad": True}, ValueError, "gradient.*structure"),
        ({"fun": lambda x: (x[0], 1j * x), "value_and_grad": True}, TypeError, "gradient.*complex.*real"),
        ({"x0": np.zeros(0)}, ValueError, "`x0` holds no numbers"),
        ({"x0": np.zeros(3, bool)}, TypeError, "`x0`.*bool.*`args`"),
        ({"method": "newton"}, ValueError, "`method` 'newton'.*'lbfgs'"),
        ({"method": jaxqn.LBFGS}, TypeError, r"`method`.*jaxqn.LBFGS\(\)"),
        ({"gtol": -1e-5}, ValueError, "`gtol` must be zero or positive"),
        ({"gtol": np.nan}, ValueError, "`gtol` must be zero or positive"),
        ({"gtol": np.ones(3)}, TypeError, "`gtol` must be one real number"),
        ({"gtol": "1e-5"}, TypeError, "`gtol` must be one real number"),
        ({"ftol": -1}, ValueError, "`ftol` must be zero or positive"),
        ({"max_step": 0}, ValueError, "`max_step` must be positive"),
        ({"maxiter": -1}, ValueError, "`maxiter` must be zero or positive"),
        ({"maxiter": True}, TypeError, "`maxiter` must be one real number"),
        ({"maxfun": 2.5}, ValueError, "`maxfun` must be a whole number"),
    ],
)
def test_minimize_refuses(arguments, error, words, caplog):
    with jax.log_compiles(), pytest.raises(error, match=words):
        jaxqn.minimize(**({"fun": bowl, "x0": X0} | arguments))
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("method", [jaxqn.LBFGS, jaxqn.CorrectedBNS, jaxqn.BroydenClass, jaxqn.LRHR, jaxqn.LSR1])
def test_memory_must_be_a_positive_integer(method):
    with pytest.raises(ValueError, match="`memory` must be at least"):
        method(memory=0)
    with pytest.raises(TypeError, match=r"`memory`.*integer"):
        method(memory=2.5)


@pytest.mark.parametrize("method", DENSE)
def test_a_dense_method_refuses_a_large_problem_at_once(method):
    with pytest.raises(ValueError, match=r"limit of n = \d+.*limited-memory.*'lbfgs'"):
        jaxqn.minimize(lambda x: pytest.fail("traced"), np.zeros(10**6), method=method)


@pytest.mark.parametrize("name", ["LBFGS", "L-BFGS-B", jaxqn.LBFGS(memory=10)])
def test_other_spellings_of_a_method_are_no_mistake(name):
    structure = lambda method: jax.tree.structure(jax.eval_shape(lambda: jaxqn.init(X0, method=method)))
    assert structure(name) == structure("lbfgs") != structure("auto")


def test_the_pure_layer_refuses():
    state = jaxqn.init(X0)
    with pytest.raises(TypeError, match=r"`state`.*result\.state"):
        jaxqn.resume(bowl, jaxqn.result(state))
    with pytest.raises(TypeError, match=r"`state`.*jaxqn\.init"):
        jaxqn.step(bowl, X0)
    with pytest.raises(ValueError, match="`maxiter`"):
        jaxqn.resume(bowl, state, maxiter=-1)
    with pytest.raises(ValueError, match=r"gradient.*\(4,\)"):
        jaxqn.tell(state, 1.0, np.zeros(4))
    with pytest.raises(TypeError, match="real scalar"):
        jaxqn.tell(state, X0, X0)


def test_an_error_in_the_objective_reaches_the_caller():
    with pytest.raises(TypeError, match="incompatible shapes"):
        jaxqn.minimize(lambda x, n: jnp.sum(x + jnp.ones(n)), X0, (4,))


@pytest.mark.parametrize(
    "make",
    [
        jaxqn.LBFGS,
        lambda count: jaxqn.init(X0, trace=count),
        lambda count: jaxqn.curvature.BFGS.empty(X0, count),
        lambda count: jaxqn.optax.lbfgs(memory_size=count),
        lambda count: jaxqn.scipy.HessianUpdate(memory=count),
    ],
)
def test_every_size_is_checked_alike(make):
    for whole in 2, 2.0, np.int8(2), jnp.array(2):
        make(whole)
    for other, error in itertools.product((2.5, True, "2", np.inf, np.nan, [2]), (TypeError, ValueError)):
        with pytest.raises(error, match="must be a Python integer"):
            make(other)
