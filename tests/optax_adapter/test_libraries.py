"""Training through Flax, Equinox and NumPyro."""

import equinox as eqx
import flax.linen
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
import pytest
from flax.training.train_state import TrainState
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta

import jaxqn
from tests.objectives import assert_close

pytestmark = pytest.mark.float64

INPUTS = np.linspace(-2, 2, 40, dtype="float32")[:, None]
TARGETS = np.sin(2 * INPUTS)  # a straight line leaves an error of 0.5


def error(predictions):
    return jnp.mean((predictions - TARGETS) ** 2)


def test_nnx():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # it can lag behind the newest JAX
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(1, 8, rngs=rngs), nnx.tanh, nnx.Linear(8, 1, rngs=rngs))
    optimizer, graph = nnx.Optimizer(model, jaxqn.optax.lbfgs(), wrt=nnx.Param), nnx.graphdef(model)

    @nnx.jit
    def step(model, optimizer):
        value, grads = nnx.value_and_grad(lambda model: error(model(INPUTS)))(model)
        optimizer.update(model, grads, value=value, grad=grads, value_fn=lambda p: error(nnx.merge(graph, p)(INPUTS)))
        return value

    assert [step(model, optimizer) for _ in range(300)][-1] < 1e-3


def test_equinox():
    model, solver = eqx.nn.MLP(1, 1, 8, 1, activation=jnp.tanh, key=jax.random.key(0)), jaxqn.optax.quasi_newton()
    state, loss = solver.init(eqx.filter(model, eqx.is_array)), lambda model: error(jax.vmap(model)(INPUTS))

    @eqx.filter_jit
    def step(model, state):
        value, grads = eqx.filter_value_and_grad(loss)(model)
        updates, state = solver.update(grads, state, model, value=value, grad=grads, value_fn=loss)
        return eqx.apply_updates(model, updates), state, value

    for _ in range(300):
        model, state, value = step(model, state)
    assert value < 1e-3


def test_train_state():
    model = flax.linen.Sequential([flax.linen.Dense(8), jnp.tanh, flax.linen.Dense(1)])
    solver = optax.chain(jaxqn.optax.scale_by_quasi_newton(), optax.scale_by_learning_rate(1.0))
    state = TrainState.create(apply_fn=model.apply, params=model.init(jax.random.key(0), INPUTS), tx=solver)
    loss = lambda params: error(model.apply(params, INPUTS))
    step = jax.jit(lambda state: state.apply_gradients(grads=jax.grad(loss)(state.params)))
    for _ in range(300):
        state = step(state)
    assert loss(state.params) < 1e-3


def test_numpyro_finds_the_mode_of_a_linear_model():
    design, observed = np.vander(INPUTS[:, 0].astype(float), 4), TARGETS[:, 0].astype(float)

    def model():
        weights = numpyro.sample("weights", numpyro.distributions.Normal(0, 1).expand([4]).to_event(1))
        with numpyro.plate("data", len(observed)):
            numpyro.sample("observed", numpyro.distributions.Normal(design @ weights, 0.1), obs=observed)

    svi = SVI(model, AutoDelta(model), numpyro.optim.optax_to_numpyro(jaxqn.optax.value_only()), Trace_ELBO())
    found = svi.run(jax.random.key(0), 40, progress_bar=False)
    mode = np.linalg.solve(design.T @ design + 0.01 * np.eye(4), design.T @ observed)
    assert_close(found.params["weights_auto_loc"], mode, atol=1e-8)
    assert_close(optax.tree.get(found.state.optim_state, "best_params")["weights_auto_loc"], mode, atol=1e-6)
