"""Sparse Jacobians: optimal control beside IPOPT, and large fits beside SciPy."""

import functools
import time

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxqn
from bench import kkt_judge, problems
from bench.constrained_evaluations import solve
from bench.tools import Compiled, figure, race, table
from tests import structured

CONTROL = [
    *(("Van der Pol", structured.van_der_pol, stages) for stages in (500, 5000)),
    ("Cart-pole", structured.cart_pole, 200),
    ("Obstacles, in free time", structured.obstacles, 200),
    ("Lotka–Volterra fit", structured.lotka_volterra, 500),
]


def ipopt(make, stages, hessian="limited-memory"):
    """A function that solves the problem. Its argument is subtracted from the first constraints."""
    fun, x0, options = make(stages, np)
    x = casadi.SX.sym("x", x0.size)
    symbols = np.array([x[i] for i in range(x0.size)], object).reshape(x0.shape)
    parts = (options.get(kind, lambda _: ())(symbols) for kind in ("equality", "inequality"))
    flat = lambda part: [c for each in part for c in ([each] if isinstance(each, casadi.SX) else np.ravel(each))]
    equalities, inequalities = map(flat, parts)
    settings = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "hessian_approximation": hessian}}
    problem = {"x": x, "f": fun(symbols), "g": casadi.vertcat(*equalities, *inequalities)}
    solver, (lower, upper) = casadi.nlpsol("solver", "ipopt", problem, settings), options.get("bounds", (None, None))
    box = {name: np.ravel(side) for name, side in {"lbx": lower, "ubx": upper}.items() if side is not None}
    most = np.repeat([0, np.inf], [len(equalities), len(inequalities)])

    def solved(shift=()):
        least = np.pad(shift, (0, most.size - len(shift)))
        return float(solver(x0=x0.ravel(), lbg=least, ubg=least + most, **box)["f"])

    return solved


def _sparsely(solver, fun, x0, options):
    return Compiled.of(lambda x: solver(fun, x, jac_sparsity="detect", **options), x0)


def control(runner):
    rows = []
    for name, make, stages in CONTROL:
        runs = {0: _sparsely(jaxqn.minimize, *make(stages)), 1: ipopt(make, stages), 2: ipopt(make, stages, "exact")}
        found, f, times = runs[0](), runs[1](), race(runs, 1.0, 3)
        outcome = f"{(found.fun - f) / abs(f):.0e}" if found.success else jaxqn.Status(int(found.status)).name
        numbers = times[0], times[0] / times[1], times[0] / times[2], runs[0].seconds, 1e3 * times[0] / int(found.nit)
        rows.append((name, stages, outcome, int(found.nfev), *map(figure, (*numbers, runs[0].bytes / 1e6))))
    header = "Problem", "Stages", "f above IPOPT's", "Evaluations", "Seconds", "Over IPOPT's", "With exact Hessians"
    yield "control", table([*header, "Compiling, s", "An iteration, ms", "MB"], rows)


def control_batch(runner):
    def planned(shift):
        fun, x0, options = structured.van_der_pol(100, start=shift + jnp.array([0, 1, 0]))
        return jaxqn.minimize(fun, x0, jac_sparsity="detect", **options)

    shifts, peer = np.random.default_rng(0).uniform(-0.3, 0.3, (64, 3)) * [1, 1, 0], ipopt(structured.van_der_pol, 100)
    runs = {0: Compiled.of(jax.vmap(planned), shifts), 1: lambda: np.array([peer(shift) for shift in shifts])}
    found, times = runs[0](), race(runs, 1.0, 3)
    row = np.sum(found.success & np.isclose(found.fun, runs[1](), 1e-4)), *map(figure, (times[0], times[0] / times[1]))
    yield "control-batch", table(["Solved of 64", "Seconds", "Over IPOPT's"], [row])


def sparse_fits(runner):
    rows = []
    for name, is_double, make in (
        ("Bundle adjustment, 30 cameras and 940 points", True, functools.partial(structured.bundle, 30, 940)),
        ("2000 decays that share their lifetimes, float32", False, functools.partial(structured.decays, 2000)),
    ):
        with jax.enable_x64(is_double):
            ours = _sparsely(jaxqn.least_squares, *make())
            found, seconds = ours(), race({0: ours}, 1.0, 3)[0]
        (fun, x0, _), pattern = make(), found.state._state.problem.pattern.matrix
        flat, unravel = ravel_pytree(x0)
        residuals = jax.jit(lambda x, fun=fun, unravel=unravel: fun(unravel(x)).ravel())
        peer = functools.partial(scipy.optimize.least_squares, residuals, flat, jac_sparsity=pattern, x_scale="jac")
        theirs, peer_seconds = peer(), race({0: peer}, 0, 3, warm=True)[0]
        numbers = map(figure, (seconds, seconds / peer_seconds, ours.seconds))
        rows.append((name, f"{found.fun / theirs.cost:.5f}", int(found.nfev), theirs.nfev, *numbers))
    header = "Fit", "f over SciPy's", "Evaluations", "SciPy's", "Seconds", "Over SciPy's", "Compiling, s"
    yield "sparse-fits", table(header, rows)


def sparse_cutest(runner):
    rows = []
    for name in problems.names("constrained-sparse"):
        problem = problems.load("constrained-sparse", name)
        found = solve(problem, problem.x0, jac_sparsity="detect")
        point = jax.device_get(found.state._state.point)
        at, x = point.constraints, np.asarray(found.x)
        A = scipy.sparse.csr_array((at.A.values, (at.A.pattern.rows, at.A.pattern.columns)), at.A.pattern.shape)
        box = problem.bounds or (np.full(x.size, -np.inf), np.full(x.size, np.inf))
        g, multipliers = point.g.blocks[0], at.active.multipliers
        multipliers = np.where(at.is_equality, multipliers, np.minimum(multipliers, 0))
        left = g + A.T @ multipliers
        left = np.where(((x <= box[0]) & (left > 0)) | ((x >= box[1]) & (left < 0)), 0, left)
        error = np.abs(np.append(left, (multipliers * at.c)[at.equalities :])).max() / max(1, np.abs(g).max())
        passes = error <= kkt_judge.GTOL and kkt_judge.violation(x, at.c, at.equalities, *box) <= kkt_judge.CTOL
        status = jaxqn.Status(int(found.status)).name
        rows.append((name, x.size, at.c.size, status, "yes" if passes else "no", int(found.nfev)))
    header = "Problem", "n", "Constraints", "Status", "It passes", "Evaluations"
    yield "sparse-cutest", table(header, rows)


def detection(runner):
    n, rows = 20_000, []
    places = np.random.default_rng(0).integers(n, size=(n, 3))
    for name, residuals in {
        "A chain": lambda x: jnp.diff(x**2, 2),
        "A chain, a dense row and a dense column": lambda x: (x[0] * jnp.diff(x**2, 2), x.sum()),
        "Three random entries in each row": lambda x: x[places].prod(axis=1),
    }.items():
        trace = functools.partial(jaxqn.least_squares, residuals, np.ones(n), jac_sparsity="detect")
        began = time.perf_counter()
        colours, dense = jax.eval_shape(trace).state._state.problem.pattern.colouring
        rows.append((name, figure(time.perf_counter() - began), colours.max() + 1 + dense.size))
    yield "detection", table(["Pattern", "Seconds", "Products for a Jacobian"], rows)


SECTIONS = (control, control_batch, sparse_fits, sparse_cutest, detection)
