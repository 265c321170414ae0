"""The saved states that every release must open. `python -m tests.stored.cases` writes those that are missing.

Never rewrite a file of a released format: it stands for what users have saved.
"""

import dataclasses
import gzip
from collections.abc import Callable
from pathlib import Path
from typing import Any

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxqn
from jaxqn import Status
from jaxqn._methods import registry
from jaxqn._saving.formats import FORMAT
from jaxqn._steps.protocol import RootMethod
from tests.objectives import BOUNDED, LINE_METHODS, bowl, valley

FOLDER = Path(__file__).parent
X0 = {"a": np.array([0.5, 0.0]), "b": np.array(0.25)}
SINGLE = jax.tree.map(np.float32, X0)
COMPLEX = {"a": np.array([0.5 + 1j, -1j]), "b": np.array(0.25)}
# On either side of the size from which a leaf is a block of its own. Their entries repeat, so the files compress.
LARGE = {"a": np.zeros((100, 100)), "b": np.zeros(2**14 - 1), "c": np.zeros((128, 128))}
DIAGONAL = X0 | {"a": np.array([1.0, 0.5])}
# An optax file also holds the x that its release reached in so many more iterations.
BEFORE, AFTER = 4, 3
READABLE = "x fun jac aux success status nit nfev active multipliers inequality_multipliers violation residuals trace"
READABLE = READABLE.split()


def flat(x):
    return ravel_pytree([leaf for leaf in jax.tree.leaves(x) if hasattr(leaf, "dtype")])[0]


def fun(x):
    return bowl(flat(x))


def with_aux(x):
    return fun(x), {"x": flat(x)}


def of_complex(x):
    return bowl(flat(x).real) + 2 * bowl(flat(x).imag, np.array([2.0, 1.0, 0.0]))


def of_large(x):
    return bowl(jnp.stack([leaf.mean() for leaf in x.values()]))


def tilted(x):
    """Its gradient never vanishes."""
    return fun(x) + 0.3 * jnp.sum(flat(x))


def steep(x):
    """The first step, of length 1, is far too long."""
    return bowl(30 * (flat(x) - flat(X0)))


def sphere(x):
    return flat(x) @ flat(x) - 9


def system(x):
    return jax.grad(bowl)(flat(x))


@dataclasses.dataclass
class Solve:
    options: dict[str, Any]
    fun: Callable = fun
    x0: Any = dataclasses.field(default_factory=lambda: X0)
    solver: Callable = jaxqn.minimize
    status: Status = Status.MAXITER
    lanes: int = 0
    short_by: int = 0  # evaluations, of a whole solve

    def paused(self):
        if self.short_by:
            whole = self.solver(self.fun, self.x0, **self.options)
            return self.solver(self.fun, self.x0, **self.options, maxfun=whole.nfev - self.short_by).state

        def one(x0):
            return self.solver(self.fun, x0, **({"maxiter": BEFORE} | self.options)).state

        if not self.lanes:
            return one(self.x0)
        return jax.vmap(lambda shift: one(jax.tree.map(lambda a: a - shift, self.x0)))(jnp.arange(self.lanes))

    def resumed(self, state, **limits):
        constraints = {name: self.options.get(name) for name in ("equality", "inequality")}
        return jaxqn.resume(self.fun, state, **constraints, **limits)

    def readings(self, state):
        """All that a user can read, as flat arrays; of a long one, its first entries."""

        def one(state):
            result = jaxqn.result(state)
            found = {name: getattr(result, name) for name in READABLE}
            found["hess_inv"] = state.hess_inv @ jax.tree.map(jnp.cos, state.x if result.jac is None else result.jac)
            found["ask"] = jaxqn.ask(jax.tree.map(lambda a: 0 * a - 1 if a is state.status else a, state))
            return {name: flat(tree)[:200] for name, tree in found.items() if tree is not None}

        return jax.vmap(one)(state) if self.lanes else one(state)


@dataclasses.dataclass
class Training:
    solver: optax.GradientTransformation
    fun: Callable = fun
    x0: Any = dataclasses.field(default_factory=lambda: X0)
    steps: int = BEFORE

    def trained(self, carry, count):
        def step(_, carry):
            x, state = carry
            value, grad = jax.value_and_grad(self.fun)(x)
            given = jax.tree.map(jnp.conj, grad)
            updates, state = self.solver.update(given, state, x, value=value, grad=grad, value_fn=self.fun)
            return optax.apply_updates(x, updates), state

        return jax.lax.fori_loop(0, count, step, carry)

    def paused(self):
        return self.trained((self.x0, self.solver.init(self.x0)), self.steps)

    def later(self, carry):
        return flat(self.trained(carry, AFTER)[0])


FIRST_METHODS = ["auto", "lbfgs", "corrected-bns", "broyden-class", "lrhr", "rhr", "bfgs", "sr1", "lsr1", "ssbroyden"]
EVERY_LIMIT = {"gtol": 1e-9, "ftol": 1e-14, "max_step": 0.4, "maxfun": 500, "trace": 3, "hess_inv0": 0.1}

FORMAT_1 = {
    **{method: Solve({"method": method}) for method in FIRST_METHODS},
    **{method: Solve({"method": method}, system, solver=jaxqn.root) for method in ("broyden", "multisecant")},
    "narrow": Solve({"method": jaxqn.LBFGS(3, "float32"), "hess_inv0": X0 | {"a": np.ones(2)}}),
    "bounds": Solve({"bounds": (-1.5, 4), "has_aux": True, "trace": 6, "gtol": 1e-9}, with_aux),
    "equality": Solve({"equality": sphere}),
    **{f"float32-{method}": Solve({"method": method}, x0=SINGLE) for method in ("auto", "lbfgs", "lrhr", "bfgs")},
    "float32-root": Solve({"tol": 1e-5, "trace": 3}, system, SINGLE, jaxqn.root),
    "complex": Solve({}, of_complex, COMPLEX),
    "batch": Solve({"method": "lbfgs", "bounds": (-1.5, 4), "trace": 3}, lanes=3),
    "large": Solve({"method": jaxqn.ScaledBNS(3)}, of_large, LARGE),
    "unevaluated": Solve({"maxfun": 0}, status=Status.MAXFUN),
    **{f"searching-{m}": Solve({"method": m, "maxfun": 2}, steep, status=Status.MAXFUN) for m in ("auto", "lsr1")},
    "searching-equality": Solve({"equality": sphere, "maxfun": 2}, steep, status=Status.MAXFUN),
    "converged": Solve({"maxiter": 100}, status=Status.CONVERGED),
    "precision-limit": Solve({"maxiter": 100, "gtol": 0}, tilted, status=Status.PRECISION_LIMIT),
    "every-limit-bounds": Solve(
        EVERY_LIMIT | {"bounds": (-1.5, 4), "method": jaxqn.CorrectedBNS(3, 1), "value_and_grad": True},
        jax.value_and_grad(fun),
    ),
    "every-limit-equality": Solve(
        EVERY_LIMIT | {"equality": sphere, "ctol": 1e-8, "derivative": jaxqn.Implicit(1e-6, 50, "approximate", False)}
    ),
    **{f"diagonal-{m}": Solve({"method": m, "hess_inv0": DIAGONAL}) for m in ("auto", "broyden-class", "lrhr", "lsr1")},
    "diagonal-equality": Solve({"equality": sphere, "hess_inv0": DIAGONAL}),
}

# One for each registered method, and for each kind of problem.
FORMAT_2 = {
    **{entry.name: Solve({"method": entry.options()}) for entry in registry.entries()},
    **{e.name: Solve({"method": e.options()}, system, solver=jaxqn.root) for e in registry.entries(RootMethod)},
    "l1": Solve({"l1": {"a": 0.5}, "bounds": (-1.5, 4), "fixed": {"b": True}, "maxiter": 1}),
    "fixed": Solve({"fixed": {"b": True}, "method": "bfgs", "maxiter": 2}),
    "lm": Solve({"loss": "huber", "bounds": (-1.5, 4), "maxiter": 2}, system, solver=jaxqn.least_squares),
    "fit-without-jacobian": Solve({"method": "lbfgs"}, system, solver=jaxqn.least_squares),
    "constraints": Solve({"bounds": (-1.5, 4), "equality": sphere, "inequality": lambda x: {"b": 2.5 - x["b"]}}),
    **{f"bounds-{method}": Solve({"method": method, "bounds": (-1.5, 4), "maxiter": 2}) for method in BOUNDED},
    "float32-inequality": Solve({"inequality": sphere, "method": "lbfgs", "maxiter": 2}, x0=SINGLE),
    "batch-of-fits": Solve({"maxiter": 1, "trace": 3}, system, solver=jaxqn.least_squares, lanes=3),
    "forward": Solve({"autodiff": "forward", "has_aux": True}, with_aux),
    "indices": Solve(
        {"fixed": {"i": True}}, lambda x: bowl(x["a"][x["i"]]), {"a": np.zeros(3), "i": np.array([2, 0, 1])}
    ),
    "measuring": Solve({"maxiter": 100, "maxfun": 18}, lambda x: valley(flat(x)), status=Status.MAXFUN),
}


def curved(x):
    return valley(flat(x)) + 0.3 * jnp.sum(flat(x))


def shallow(x):
    """The method's own steps end on the saddle that a[1] = 0 leaves it."""
    u, v, w = flat(x)
    return 100 * (u - w**2) ** 2 + (0.4 - w) ** 2 + 3 * (v**2 - 0.1) ** 2


def of_many(x):
    return jnp.sum(np.linspace(1, 30, 119) * (x[1:] - 0.01) ** 2) + (x[0] ** 2 - 1) ** 2


def misfit(x):
    u, v, w = flat(x)
    return jnp.stack([10 * (v - u**2), 10 * (w - v**2), u + 1.2, v - 1.44])


KINDS = {
    "plain": Solve({}, curved),
    "float32": Solve({}, curved, SINGLE),
    "trust-region": Solve({"method": "lsr1"}, shallow),
    "reduced": Solve({"method": "lrhr"}, shallow),
    "box": Solve({"bounds": (-1.5, 0.6)}, curved),
    "lasso": Solve({"l1": 0.1}, curved),
    "held": Solve({"fixed": {"b": True}}, shallow),
    "sqp": Solve({"inequality": lambda x: 0.5 - flat(x) @ flat(x), "bounds": (-1.5, 4)}, shallow),
    "many": Solve({}, of_many, np.zeros(120)),
    "sum-of-squares": Solve({"method": jaxqn.ScaledBNS()}, misfit, solver=jaxqn.least_squares),
    "fit": Solve({}, misfit, solver=jaxqn.least_squares),
    "root": Solve({}, lambda x: jnp.arctan(3 * system(x)) + 0.1 * flat(x), solver=jaxqn.root),
    "newton": Solve({"method": "lm"}, lambda x: misfit(x)[:3], solver=jaxqn.root),
}
# Cut short by `maxfun`: inside the method's search, inside the check, and before the step that the check gave.
FORMAT_2 |= {
    f"{kind}-{moment}": dataclasses.replace(case, status=Status.MAXFUN)
    for kind, case in KINDS.items()
    for moment in ("in-search", "in-check", "after-check")[: 1 if kind in ("fit", "root", "newton") else 3]
}


def network(x):
    """Costly enough for "auto" to go dense."""
    return of_many(x) + 1e-3 * jnp.mean(jnp.tanh(jnp.outer(x, x)) ** 2)


DETECT = {"jac_sparsity": "detect", "maxiter": 2}
FORMAT_3 = {
    **{name: case for name, case in (FORMAT_1 | FORMAT_2).items() if case.status != Status.MAXFUN},
    "unevaluated": FORMAT_1["unevaluated"],
    "lrhr": Solve({"method": "lrhr", "maxiter": 2}),  # later its directions are nearly dependent
    "dense-by-default": Solve({}, network, np.full(120, 0.5)),
    "x_scale": Solve({"x_scale": DIAGONAL}, misfit, solver=jaxqn.least_squares),
    "sparse-fit": Solve(DETECT | {"bounds": (-1.5, 4)}, misfit, solver=jaxqn.least_squares),
    "sparse-root": Solve(DETECT | {"method": "lm"}, system, solver=jaxqn.root),
    "sparse-constraints": Solve(FORMAT_2["constraints"].options | DETECT),
    **{
        f"{kind}-near-the-end": dataclasses.replace(case, status=Status.MAXFUN, short_by=2)
        for kind, case in KINDS.items()
    },
}
SOLVES = {1: FORMAT_1, 2: FORMAT_2, 3: FORMAT_3}
# The release that wrote today's format records what it reads from each state, for later ones to agree with.
READ_BY = {2: "read-by-0.2.npz", 3: "read-by-0.3.npz"}

# The trees of these never change, so they all are of format 1.
TRAININGS = {
    "lbfgs": Training(jaxqn.optax.lbfgs()),
    "lbfgs-unscaled": Training(jaxqn.optax.lbfgs(scale_init_precond=False)),
    "lbfgs-no-search": Training(jaxqn.optax.lbfgs(linesearch=None)),
    "lbfgs-backtracking": Training(jaxqn.optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20))),
    "value_only": Training(jaxqn.optax.value_only()),
    "scale_by_lbfgs": Training(optax.chain(jaxqn.optax.scale_by_lbfgs(), optax.scale(-1))),
    "scale_by_quasi_newton": Training(optax.chain(jaxqn.optax.scale_by_quasi_newton(), optax.scale(-1))),
    **{f"quasi_newton-{m}": Training(jaxqn.optax.quasi_newton(m)) for m in LINE_METHODS if m != "lbfgs"},
    **{f"float32-{m}": Training(jaxqn.optax.quasi_newton(m), x0=SINGLE) for m in ("auto", "lrhr")},
    "complex": Training(jaxqn.optax.lbfgs(), of_complex, COMPLEX),
    "large": Training(jaxqn.optax.lbfgs(memory_size=2), of_large, LARGE),
    "searching": Training(jaxqn.optax.value_only("lbfgs"), steep, steps=2),
}


def write_solves(folder):
    folder.mkdir(exist_ok=True)
    record = FOLDER / READ_BY[FORMAT]
    readings = dict(np.load(record)) if record.exists() else {}
    for name, case in SOLVES[FORMAT].items():
        if not (path := folder / f"{name}.npz").exists():
            np.savez_compressed(path, **jaxqn.export_state(state := case.paused()))
            readings |= {f"{FORMAT}/{name}/{key}": value for key, value in case.readings(state).items()}
            np.savez_compressed(record, **readings)


def write_training(path, case):
    carry = case.paused()
    saved = flax.serialization.to_bytes((carry, case.later(carry)))
    path.write_bytes(gzip.compress(saved, mtime=0) if path.suffix == ".gz" else saved)


def main():
    jax.config.update("jax_enable_x64", True)
    write_solves(FOLDER / f"format-{FORMAT}")
    for name, case in TRAININGS.items():
        if not (path := training_path(name)).exists():
            write_training(path, case)


def training_path(name):
    return FOLDER / "format-1" / f"{name}.msgpack{'.gz' * (name == 'large')}"


if __name__ == "__main__":
    main()
