"""Single problems that show one feature each: a network, large constrained problems, derivatives."""

import functools
import itertools

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
import scipy.sparse
import scipy.sparse.linalg
import slsqp_jax
import ssbroyden_optimistix
from jax.flatten_util import ravel_pytree

import jaxqn
from bench import jaxopt_peers, peers
from bench.counts import label
from bench.tools import Compiled, figure, race, table
from examples import digits


def logistic_digits(runner):
    images, labels = digits.load()
    reference = digits.reference_fit(images, labels).coef_
    rows = []
    for method in ("auto", "lbfgs"):
        default, plain = (digits.fit(images, labels, method=method, gtol=gtol) for gtol in (None, 1e-5))
        miss = np.abs(default.x["weights"] - reference).max()
        rows.append((label(method), int(default.nfev), int(plain.nfev), f"{miss:.0e}"))
    yield "digits", table(["Method", "Evaluations, default", "With `gtol=1e-5`", "Largest error in a weight"], rows)

    def loss(params, strength):
        return digits.loss(params, images, labels) + (strength - 1) * 0.5 * jnp.sum(params["weights"] ** 2) / len(
            labels
        )

    def path(method, carries):
        x, H, total = {"weights": jnp.zeros((10, 64)), "bias": jnp.zeros(10)}, None, 0
        for strength in np.geomspace(100, 0.01, 20):
            found = jaxqn.minimize(loss, x, strength, method=method, gtol=1e-5, hess_inv0=H)
            x, H, total = found.x, found.hess_inv if carries else None, total + int(found.nfev)
            if not found.success:
                return f"failed at {strength:g}"
        return total

    rows = [(label(method), path(method, False), path(method, True)) for method in ("auto", "lbfgs")]
    yield "ridge", table(["Method", "Evaluations, carrying x", "Carrying x and `hess_inv`"], rows)


def poisson_network(seed):
    """The loss and the start of a 1-16-16-1 network for −u″ = (4π)² sin(4πx), with u(0) = u(1) = 0."""
    rng, points = np.random.default_rng(seed), jnp.linspace(0, 1, 100)
    shapes = itertools.pairwise((1, 16, 16, 1))
    start, unravel = ravel_pytree([(rng.normal(size=(a, b)) * (2 / (a + b)) ** 0.5, np.zeros(b)) for a, b in shapes])

    def u(x, layers):
        h = 2 * x[None] - 1
        for weights, bias in layers[:-1]:
            h = jnp.tanh(h @ weights + bias)
        return x * (1 - x) * (h @ layers[-1][0] + layers[-1][1])[0]

    def loss(flat):
        second = jax.vmap(jax.jacfwd(jax.jacfwd(u)), (0, None))(points, unravel(flat))
        return jnp.mean((second + (4 * jnp.pi) ** 2 * jnp.sin(4 * jnp.pi * points)) ** 2)

    return loss, start


def network(runner):
    loss, starts = poisson_network(0)[0], [poisson_network(seed)[1] for seed in range(3)]

    def with_jaxqn(method):
        return lambda x0: jaxqn.minimize(loss, x0, method=method, gtol=0, maxfun=2000).x

    solvers = {
        "`ssbroyden`": with_jaxqn("ssbroyden"),
        '`SSBroyden(update="bfgs")`': with_jaxqn(jaxqn.SSBroyden(update="bfgs")),
        "`auto`": with_jaxqn("auto"),
        "optax L-BFGS": lambda x0: peers.optax_lbfgs(loss, x0, maxfun=2000)[0],
        "ssbroyden-optimistix": lambda x0: peers.optimistix_solve(
            ssbroyden_optimistix.SSBroyden(rtol=0.0, atol=0.0), loss, x0, 2000
        )[0],
    }
    programs = {name: Compiled.of(solver, starts[0]) for name, solver in solvers.items()}
    rows = [
        (name, *(f"{loss(programs[name].executable(x0)):.1e}" for x0 in starts), figure(seconds))
        for name, seconds in race(programs, least_rounds=3).items()
    ]
    yield "network", table(["Solver", "Loss, seed 0", "Seed 1", "Seed 2", "Seconds"], rows)


def sqp(runner):
    def fun(x):
        t = jnp.linspace(0, 1, x.size)
        return jnp.sum((1 + 9 * t) * (x - jnp.sin(7 * t)) ** 2 + 0.1 * x**4) + jnp.sum(jnp.diff(x) ** 2)

    def equality(x):
        """Each tenth of x has a given mean square."""
        return jnp.sum(x.reshape(10, -1) ** 2, axis=1) - x.size / 10 * jnp.linspace(0.5, 1.4, 10)

    def with_jaxqn(x0):
        found = jaxqn.minimize(fun, x0, equality=equality, gtol=1e-5, ctol=1e-5)
        return found.x, found.nit, found

    def with_slsqp(x0):
        config = slsqp_jax.SLSQPConfig(tolerance=slsqp_jax.ToleranceConfig(rtol=1e-8, atol=1e-5))
        solver = slsqp_jax.SLSQP(eq_constraint_fn=lambda x, _: equality(x), n_eq_constraints=10, config=config)
        found = optimistix.minimise(lambda x, _: (fun(x), None), solver, x0, has_aux=True, max_steps=100, throw=False)
        return found.value, found.stats["num_steps"]

    def row(name, n, program, seconds):
        x, nit = program()[:2]
        A, g = np.asarray(jax.jacrev(equality)(x)).T, np.asarray(jax.grad(fun)(x))
        errors = np.abs(equality(x)).max(), np.abs(g - A @ np.linalg.lstsq(A, g)[0]).max()
        return (
            name,
            f"{n:,}",
            figure(seconds),
            int(nit),
            *(f"{e:.0e}" for e in errors),
            f"{program.bytes / (8 * n):.0f}",
        )

    cases = [("`auto`", with_jaxqn, 10**4), ("`auto`", with_jaxqn, 10**5), ("slsqp-jax", with_slsqp, 10**5)]
    programs = {(name, n): Compiled.of(solver, jnp.sin(jnp.linspace(0, 7, n)) + 0.3) for name, solver, n in cases}
    rows = [row(*key, programs[key], seconds) for key, seconds in race(programs, least_rounds=1).items()]
    yield "sqp", table(["Solver", "n", "Seconds", "Iterations", "Violation", "‖g + Aλ‖∞", "Vectors"], rows)


def equilibrium(runner):
    def layer(z):
        Wz = 0.5 * jnp.roll(z, 1) - 0.3 * jnp.roll(z, -7) + 0.15 * z[::-1]
        return z - jnp.tanh(Wz + jnp.sin(jnp.arange(z.size) ** 2.0))

    def chandrasekhar(h):
        mu = (jnp.arange(h.size) + 0.5) / h.size
        return h - 1 / (1 - 0.99 / (2 * h.size) * (mu[:, None] / (mu[:, None] + mu)) @ h)

    rows = []
    for name, fun, n in [
        ("z = tanh(Wz + b)", layer, 10**4),
        ("z = tanh(Wz + b)", layer, 10**5),
        ("H-equation, c = 0.99", chandrasekhar, 1000),
    ]:
        program = Compiled.of(functools.partial(jaxqn.root, fun), jnp.ones(n))
        found, vectors = program(), f"{program.bytes / (8 * n):.0f}" if fun is layer else ""
        rows.append(
            (
                name,
                f"{n:,}",
                jaxqn.Status(int(found.status)).name,
                int(found.nfev),
                f"{np.abs(fun(found.x)).max():.0e}",
                vectors,
            )
        )
    yield "equilibrium", table(["Problem", "n", "Status", "Evaluations", "‖F‖∞", "Vectors"], rows)


class Denoising:
    """A smooth signal from noisy samples, with a weight for each; judged on a second set of samples."""

    def __init__(self, n):
        rng = np.random.default_rng(0)
        self.data, self.held_out = np.sin(np.arange(n) / 40) + 0.3 * rng.normal(size=(2, n))
        self.theta, self.start = jnp.asarray(rng.normal(size=n)), jnp.zeros(n)

    def inner(self, x, theta):
        return (
            0.5 * jnp.sum(jnp.exp(theta) * (x - self.data) ** 2) + 10 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x**4) / 40
        )

    def outer(self, x):
        return 0.5 * jnp.sum((x - self.held_out) ** 2)

    def exact(self):
        """The hypergradient by Newton's method and sparse direct solves."""
        weights, x = np.exp(self.theta), np.zeros(len(self.data))
        difference = scipy.sparse.diags([-1.0, 1.0], [0, 1], (x.size - 1, x.size))
        for _ in range(10):
            hessian = (20 * difference.T @ difference + scipy.sparse.diags(weights + 0.3 * x**2)).tocsc()
            x = x - scipy.sparse.linalg.spsolve(hessian, np.asarray(jax.grad(self.inner)(x, self.theta)))
        return -scipy.sparse.linalg.spsolve(hessian, x - self.held_out) * weights * (x - self.data)


def hypergradient(runner):
    problem = Denoising(10**4)
    exact, inner, x0 = problem.exact(), problem.inner, problem.start

    def with_jaxqn(method, theta, tol, precondition=True, **options):
        derivative = jaxqn.Implicit(tol=1e-6, precondition=precondition)
        return jaxqn.minimize(inner, x0, theta, method=method, gtol=tol, derivative=derivative, **options).x

    def with_optimistix(theta, tol):
        adjoint = optimistix.ImplicitAdjoint(lineax.CG(rtol=1e-6, atol=1e-6))
        tags = frozenset({lineax.positive_semidefinite_tag})
        return optimistix.minimise(
            inner, optimistix.LBFGS(tol, tol), x0, theta, adjoint=adjoint, tags=tags, max_steps=5000, throw=False
        ).value

    def with_jaxopt(theta, tol):
        solve = functools.partial(jaxopt_peers.jaxopt.linear_solve.solve_cg, tol=1e-6)
        return jaxopt_peers.jaxopt.LBFGS(inner, maxiter=5000, tol=tol, implicit_diff_solve=solve).run(x0, theta).params

    def program(solver, tol, **options):
        return Compiled.of(jax.grad(lambda theta: problem.outer(solver(theta, tol, **options))), problem.theta)

    def error(program):
        return np.linalg.norm(program() - exact) / np.linalg.norm(exact)

    def loosest(solver):
        for tol in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
            if error(found := program(solver, tol)) <= 1e-5:
                break
        return found

    solvers = {label(method): functools.partial(with_jaxqn, method) for method in ("auto", "lbfgs")}
    solvers |= {
        f"{name}, `precondition=False`": functools.partial(s, precondition=False) for name, s in solvers.items()
    }
    programs = {
        name: loosest(solver)
        for name, solver in (solvers | {"optimistix": with_optimistix, "jaxopt": with_jaxopt}).items()
    }
    programs["`lbfgs`, `gtol=0`, `maxiter=10**6`"] = program(solvers["`lbfgs`"], 0, maxiter=10**6)
    rows = [
        (name, figure(1e3 * t), f"{error(programs[name]):.0e}", f"{programs[name].bytes / 8e4:.0f}")
        for name, t in race(programs).items()
    ]
    yield "hypergradient", table(["Solver", "Milliseconds", "Relative error", "Vectors"], rows)

    def products(method, precondition):
        """Count the Hessian's products, with a callback on the tangents that pass through the gradient."""
        calls = []

        @jax.custom_jvp
        def counted(x):
            return x

        @counted.defjvp
        def _(primals, tangents):
            return primals[0], jax.lax.custom_linear_solve(
                lambda v: v, tangents[0], lambda _, v: noted(v), symmetric=True
            )

        def noted(v):
            jax.debug.callback(lambda _: calls.append(1), v[0])
            return v

        def solve(theta):
            fun = lambda x, theta: jax.value_and_grad(inner)(counted(x), theta)
            options = {"method": method, "derivative": jaxqn.Implicit(precondition=precondition)}
            return problem.outer(jaxqn.minimize(fun, x0, theta, value_and_grad=True, **options).x)

        jax.block_until_ready(jax.jit(jax.grad(solve))(problem.theta))
        jax.effects_barrier()
        return len(calls)

    rows = [(label(method), products(method, False), products(method, True)) for method in ("auto", "lbfgs")]
    yield "preconditioner", table(["Method", "Hessian products, plain", "Preconditioned"], rows)


SECTIONS = (logistic_digits, network, sqp, equilibrium, hypergradient)
