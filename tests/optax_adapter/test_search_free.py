"""The damped transformations, against plain NumPy and inside optax's wrappers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxqn
from tests.objectives import CENTRE, METHODS, assert_close, assert_identical, bowl
from tests.optax_adapter.looping import each_form, stepper, train

pytestmark = pytest.mark.float64

DEFINITE = [method for method in METHODS if method not in ("sr1", "lsr1", "rhr")]  # `lrhr` runs the code of `rhr`


def damped_lbfgs(gradient, x, rate, memory, rescale, steps):
    """The iterates, with dense matrices; and the safeguards that acted."""
    identity, pairs, path, acted, radius = np.eye(x.size), [], [], set(), 1.0
    g = gradient(x)
    H = identity * (min(1, 1 / np.linalg.norm(g)) if rescale else 1)
    for _ in range(steps):
        path.append(x)
        full = np.linalg.norm(H @ g)
        length = min(full, radius)
        s = -rate * length / full * H @ g
        y, Bs = gradient(x + s) - g, np.linalg.solve(H, s)
        ratio = (g + y) @ s / (g @ s)
        radius = length / 2 if ratio < -0.5 else max(radius, 2 * length) if ratio > 0.5 else radius
        theta = 1 if s @ y >= 0.2 * s @ Bs else 0.8 * s @ Bs / (s @ Bs - s @ y)
        events = {"cut": length < full, "overshot": ratio < -0.5, "damped": theta < 1, "concave": s @ y < 0}
        acted |= {name for name, happened in events.items() if happened}
        x, g, y = x + s, g + y, theta * y + (1 - theta) * Bs
        pairs = [*pairs, (s, y)][-memory:]
        H = identity * (s @ y / (y @ y) if rescale else 1)
        for s, y in pairs:
            V = identity - np.outer(y, s) / (s @ y)
            H = V.T @ H @ V + np.outer(s, s) / (s @ y)
    return np.array(path), acted


@pytest.mark.parametrize("rescale", [True, False])
def test_the_steps_are_those_of_powells_damping_within_a_radius(rescale):
    weights, start = np.array([1.0, 2, 5, 9]), np.array([0.1, -0.2, 0.05, 0.02])
    expected, acted = damped_lbfgs(lambda x: weights * (x**3 - 4 * x), start, 0.9, 3, rescale, 16)
    assert acted == {"cut", "overshot", "damped", "concave"}
    solver = optax.chain(jaxqn.optax.scale_by_lbfgs(3, rescale), optax.scale(-0.9))
    assert_close(train(solver, lambda x: jnp.sum(weights * (x**4 / 4 - 2 * x**2)), start, 16)[2], expected, atol=1e-9)


def test_where_no_safeguard_acts_the_steps_are_those_of_optax():
    fun, start = lambda x: jnp.sum(np.array([0.5, 0.7, 1]) * x**2 + x**4), np.array([0.2, -0.1, 0.1])
    ours, theirs = (train(each.lbfgs(0.3, 2, linesearch=None), fun, start, 12)[2] for each in (jaxqn.optax, optax))
    assert_close(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("method", DEFINITE)
def test_every_direction_leads_downhill(method):
    rng, solver = np.random.default_rng(0), jaxqn.optax.scale_by_quasi_newton(method)
    g = (rng.normal(size=(300, 6)) * 10 ** rng.uniform(-3, 3, (300, 1))).astype("float32")
    g[0], g[50:53], g[70, 2], g[90, 1], g[110:120] = 0, 0, np.nan, np.inf, g[109]
    # The caller follows the direction, stays, or goes its own way.
    rates = rng.choice([1, 0.01, 0], 300).astype("float32")
    jumps = (rng.normal(size=(300, 6)) * (rng.random((300, 1)) < 0.2)).astype("float32")

    def step(carry, inputs):
        (x, state), (g, rate, jump) = carry, inputs
        direction, state = solver.update(g, state, x)
        return (x - rate * direction + jump, state), direction

    run = jax.jit(lambda x: jax.lax.scan(step, (x, solver.init(x)), (g, rates, jumps)))
    (_, state), directions = jax.device_get(run(np.ones(6, "float32")))
    useless = ~np.isfinite(g).all(axis=1) | ~g.any(axis=1)
    assert not directions[useless].any()
    assert (np.sum(g[~useless].astype(float) * directions[~useless], axis=1) > 0).all()
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_clipping_weight_decay_and_a_schedule():
    solver = optax.chain(
        optax.add_decayed_weights(2.0),
        optax.clip_by_global_norm(50.0),
        jaxqn.optax.scale_by_lbfgs(),
        optax.clip(0.5),
        optax.scale_by_learning_rate(optax.linear_schedule(0, 1, 10)),
    )
    x, _, _ = train(solver, bowl, np.zeros(3), 60)
    assert_close(jax.grad(bowl)(x), -2 * x, atol=1e-8)


def test_masked():
    frozen = {"moving": False, "frozen": True}
    solver = optax.chain(
        optax.masked(jaxqn.optax.lbfgs(linesearch=None), {"moving": True, "frozen": False}),
        optax.masked(optax.set_to_zero(), frozen),
    )
    x, _, _ = train(solver, lambda p: bowl(p["moving"] + p["frozen"]), dict.fromkeys(frozen, np.ones(3)), 50)
    assert_close(x, {"moving": CENTRE - 1, "frozen": 1}, atol=1e-8)


@each_form
def test_a_mask_may_hide_everything(form):
    solver, x = optax.masked(form(), {"a": False}), {"a": jnp.ones(2)}
    updates, state = solver.update(x, solver.init(x), x, value=1.0)
    assert_identical(updates, x)
    assert optax.tree.get(state, "count") == 1


def test_inject_hyperparams():
    solver = optax.inject_hyperparams(jaxqn.optax.lbfgs, static_args="memory_size")(0.25, linesearch=None)
    step, x = jax.jit(stepper(solver, bowl)), np.zeros(3)
    state = solver.init(x)
    assert np.linalg.norm(step(x, state)[0]) == pytest.approx(0.25)
    state.hyperparams["learning_rate"] *= 2
    assert np.linalg.norm(step(x, state)[0]) == pytest.approx(0.5)

    solver = optax.inject_hyperparams(jaxqn.optax.scale_by_lbfgs)()
    with pytest.raises(TypeError, match="static_args='memory_size'"):
        jax.eval_shape(stepper(solver, bowl), x, solver.init(x))
