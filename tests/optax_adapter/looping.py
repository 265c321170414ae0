"""A user's training loop, and the three forms of transformation."""

import jax
import jax.numpy as jnp
import optax
import pytest

import jaxqn

FORMS = {
    "searched": lambda method="lbfgs": jaxqn.optax.quasi_newton(method),
    "value-only": lambda method="lbfgs": jaxqn.optax.value_only(method),
    "search-free": lambda method="lbfgs": jaxqn.optax.quasi_newton(method, linesearch=None),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
each_search = pytest.mark.parametrize("form", list(FORMS.values())[:2], ids=list(FORMS)[:2])


def stepper(solver, fun):
    solver = optax.with_extra_args_support(solver)

    def step(x, state):
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = solver.update(jax.tree.map(jnp.conj, grad), state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    return step


def loop(solver, fun, x, steps, state=None):
    """The last point, the last state, and the points at which `update` was called."""
    step, state = stepper(solver, fun), solver.init(x) if state is None else state
    (x, state), path = jax.lax.scan(lambda carry, _: (step(*carry), carry[0]), (x, state), length=steps)
    return x, state, path


def train(solver, fun, x, steps):
    return jax.jit(lambda x: loop(solver, fun, x, steps))(x)
