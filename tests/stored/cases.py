"""The saved states that every release must open. `python -m tests.stored.cases` writes those that are missing.

Never rewrite a file: it stands for what users have saved.
"""

from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxqn
from tests.objectives import METHODS, bowl

FOLDER = Path(__file__).parent / "format-1"
X0 = {"a": np.array([0.5, 0.0]), "b": np.array(0.25)}
# Each file also holds the x that its release reached in so many more iterations.
BEFORE, AFTER = 4, 3


def flat(x):
    return jnp.append(x["a"], x["b"])


def fun(x):
    return bowl(flat(x))


def with_aux(x):
    return fun(x), {"x": flat(x)}


def sphere(x):
    return flat(x) @ flat(x) - 9


def system(x):
    return jax.grad(bowl)(flat(x))


# The solver, the function and its options.
SOLVES = {
    **{method: (jaxqn.minimize, fun, {"method": method}) for method in METHODS},
    "narrow": (jaxqn.minimize, fun, {"method": jaxqn.LBFGS(3, "float32"), "hess_inv0": X0 | {"a": np.ones(2)}}),
    "bounds": (jaxqn.minimize, with_aux, {"bounds": (-1.5, 4), "has_aux": True, "trace": 6, "gtol": 1e-9}),
    "equality": (jaxqn.minimize, fun, {"equality": sphere}),
    **{method: (jaxqn.root, system, {"method": method}) for method in ("broyden", "multisecant")},
}

TRANSFORMS = {
    "lbfgs": jaxqn.optax.lbfgs(),
    "lbfgs-unscaled": jaxqn.optax.lbfgs(scale_init_precond=False),
    "lbfgs-no-search": jaxqn.optax.lbfgs(linesearch=None),
    "value_only": jaxqn.optax.value_only(),
    "scale_by_lbfgs": optax.chain(jaxqn.optax.scale_by_lbfgs(), optax.scale(-1)),
    "scale_by_quasi_newton": optax.chain(jaxqn.optax.scale_by_quasi_newton(), optax.scale(-1)),
    **{
        f"quasi_newton-{method}": jaxqn.optax.quasi_newton(method)
        for method in METHODS
        if method not in ("lbfgs", "lsr1")
    },
}


def resumed(name, state):
    _, function, options = SOLVES[name]
    return flat(jaxqn.resume(function, state, equality=options.get("equality"), maxiter=BEFORE + AFTER).x)


def trained(solver, carry, count):
    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        updates, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(x, updates), state

    return jax.lax.fori_loop(0, count, step, carry)


def main():
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    for name, (solve, function, options) in SOLVES.items():
        if not (path := FOLDER / f"{name}.npz").exists():
            state = solve(function, X0, maxiter=BEFORE, **options).state
            np.savez_compressed(path, later=resumed(name, state), **jaxqn.export_state(state))
    for name, solver in TRANSFORMS.items():
        if not (path := FOLDER / f"{name}.msgpack").exists():
            carry = trained(solver, (X0, solver.init(X0)), BEFORE)
            path.write_bytes(flax.serialization.to_bytes((carry, flat(trained(solver, carry, AFTER)[0]))))


if __name__ == "__main__":
    main()
