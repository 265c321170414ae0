"""Bounds, equalities and inequalities together, beside SLSQP and IPOPT. kkt_judge.py says what is solved."""

import collections
import concurrent.futures
import dataclasses
import functools
import importlib.util
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from bench import problems
from bench.constrained_peers import Judge, first_pass, ipopt, slsqp
from bench.tools import geometric_mean, table
from jaxqn._api.solve import trace_functions
from jaxqn._implicit.rule import Inputs, attach
from jaxqn._problems.problem import ConstraintPair
from jaxqn._results.result import solver_state
from tests.constraints import programs

TOLERANCES = {"gtol": 1e-6, "ctol": 1e-7}
MAXFUN = {"constrained": 2000, "equality": 2000, "constrained-large": 5000}
STARTS = 10


def solve(problem, x0, **options):
    constraints = {"bounds": problem.bounds, "equality": problem.equality, "inequality": problem.inequality}
    return jaxqn.minimize(problem.fun, x0, **constraints, **options)


def _own(problem, judge, x0, maxfun, **options):
    found = solve(problem, x0, maxfun=maxfun, **options)
    return int(found.nfev) if judge.passes(found.x) else None


def _in_32_bit_mode(starts, name):
    problem = problems.load("constrained", name)
    run = jax.jit(lambda x0: solve(problem, x0, maxfun=MAXFUN["constrained"]))
    shifts = np.random.default_rng(0).uniform(-0.02, 0.02, (starts, problem.x0.size)) * (np.arange(starts) > 0)[:, None]
    found = [run(x0.astype(np.float32)) for x0 in problem.x0 + shifts * (1 + abs(problem.x0))]
    return [(np.asarray(each.x), bool(each.success), int(each.nfev)) for each in found]


def _in_float32(starts):
    """For each solve: the problem's name, the judge's verdict, its own, its evaluations and its x.

    They run in processes of their own, since a problem's constants keep the precision that they were made in.
    """
    names = problems.names("constrained")
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for name, runs in zip(names, pool.map(functools.partial(_in_32_bit_mode, starts), names), strict=True):
            judge = Judge(problems.load("constrained", name))
            yield from ((name, judge.passes_in_float32(x), success, nfev, x) for x, success, nfev in runs)


def _errors(name, x):
    """Of x and of f, relative to the point that passes the judge after a solve in float64 from x."""
    problem, x = problems.load("constrained", name), x.astype(float)
    best = solve(problem, x, **TOLERANCES)
    if not Judge(problem).passes(best.x):
        return np.inf, np.inf
    return abs(x - best.x).max() / abs(best.x).max(), abs(problem.fun(x) / best.fun - 1)


# Each gives its evaluations, or None if it has not solved the problem.
SOLVERS = {
    "`gtol=1e-6`, `ctol=1e-7`": functools.partial(_own, **TOLERANCES),
    "No options": _own,
    "SLSQP": lambda problem, *rest: first_pass(slsqp, *rest),
    "IPOPT": lambda problem, *rest: first_pass(ipopt, *rest),
}


def _counts(suite, solvers, starts, name):
    """From the problem's own start, or from so many that are off by up to half of 1 + |x₀|."""
    problem = problems.load(suite, name)
    judge, x0 = Judge(problem), problem.x0
    shifts = np.random.default_rng(0).uniform(-0.5, 0.5, (starts, x0.size)) if starts else [0]
    count = lambda solver, shift: SOLVERS[solver](problem, judge, x0 + shift * (1 + abs(x0)), MAXFUN[suite])
    return [{solver: count(solver, shift) for solver in solvers} for shift in shifts]


def _runs(runner, suite, solvers, starts=0):
    names = problems.names(suite)
    found = runner.pool.map(functools.partial(_counts, suite, solvers, starts), names)
    return [(name, counts) for name, each in zip(names, found, strict=True) for counts in each]


def _comparison(runs):
    rows = []
    for solver in runs[0][1]:
        missed = [name for name, counts in runs if counts[solver] is None]
        ratio = geometric_mean(c[solver] / c["SLSQP"] for _, c in runs if c[solver] and c["SLSQP"])
        rows.append((solver, len(runs) - len(missed), f"{ratio:.2f}", ", ".join(dict.fromkeys(missed)) or "none"))
    return table(["Solver", f"Solved of {len(runs)}", "Evaluations against SLSQP", "Unsolved"], rows)


def _need_ipopt():
    if importlib.util.find_spec("cyipopt") is None:
        raise SystemExit("This section needs IPOPT: see docs/benchmarks/constraints.md.")


def constrained(runner):
    _need_ipopt()
    singles = [nfev if passes else None for _, passes, _, nfev, _ in _in_float32(1)]
    both = zip(_runs(runner, "constrained", list(SOLVERS)), singles, strict=True)
    yield (
        "constrained",
        _comparison([(name, {"No options, float32": single} | counts) for (name, counts), single in both]),
    )


def nearby(runner):
    runs, rows = list(_in_float32(20)), []
    outcomes = {(1, 1): "Success", (0, 1): "Success that the judge rejects", (1, 0): "Failure that it passes"}
    for verdicts, outcome in (outcomes | {(0, 0): "Failure"}).items():
        counts = collections.Counter(name for name, *both, _, _ in runs if tuple(both) == verdicts)
        which = ", ".join(f"{name} {count}" for name, count in counts.most_common() if verdicts != (1, 1))
        rows.append((outcome, counts.total(), which))
    yield "nearby", table(["Outcome", f"Of {len(runs)}", "Which"], rows)
    errors = collections.defaultdict(list)
    for name, passes, success, _, x in runs:
        if success and not passes:
            errors[name].append(_errors(name, x))
    rows = [(name, *(f"{error:.0e}" for error in np.max(each, axis=0))) for name, each in errors.items()]
    yield "rejected", table(["Problem", "Greatest error of x", "Of f"], rows)


def units(runner):
    rows = []
    for dtype, spread in programs.SPREAD.items():
        for kind in programs.KINDS:
            drawn = [programs.draw(np.random.default_rng([1, seed]), kind, spread) for seed in range(100)]
            with jax.enable_x64(dtype == "float64"):
                found = jax.device_get(jax.lax.map(programs.Program.solve, programs.stacked(drawn, dtype)))
            is_right = np.array([*map(programs.Program.is_solved_by, drawn, found.x)])
            counts = np.sum(found.success & is_right), np.sum(found.success & ~is_right), f"{np.median(found.nfev):g}"
            rows.append((f"{kind.capitalize()}, {dtype}", *counts))
    yield "units", table(["Programs", "Solved of 100", "False successes", "Median evaluations"], rows)


def perturbed(runner):
    yield "perturbed", _comparison(_runs(runner, "equality", list(SOLVERS)[:3], STARTS))


def _large_counts(name):
    problem, maxfun = problems.load("constrained-large", name), MAXFUN["constrained-large"]
    arguments = problem, (judge := Judge(problem)), problem.x0, maxfun
    return problem.x0.size, judge.count, _own(*arguments, **TOLERANCES), SOLVERS["IPOPT"](*arguments)


def constrained_large(runner):
    _need_ipopt()
    names = problems.names("constrained-large")
    found = list(runner.pool.map(_large_counts, names))
    ratio = geometric_mean(own / peer for *_, own, peer in found if own and peer)
    rows = [(name, *(count or "unsolved" for count in counts)) for name, counts in zip(names, found, strict=True)]
    rows.append(("Against IPOPT", "", "", f"{ratio:.2f}", ""))
    yield "constrained-large", table(["Problem", "n", "Constraints", "Evaluations", "IPOPT's"], rows)


def _moved(problem, theta):
    """With a tilt on f and a shift of each constraint, both θ times a random pattern."""
    random = np.random.default_rng(0)
    tilt = random.normal(size=problem.x0.size)

    def shifted(c):
        shift = c and random.normal(size=jax.eval_shape(c, problem.x0).shape)
        return c and (lambda x: c(x) + theta * shift)

    constraints = {"equality": shifted(problem.equality), "inequality": shifted(problem.inequality)}
    return dataclasses.replace(problem, fun=lambda x: problem.fun(x) + jnp.sum(theta * tilt * x), **constraints)


def derivative_verdict(name):
    problem = problems.load("constrained", name)
    found = solve(problem, problem.x0, maxfun=MAXFUN["constrained"], gtol=0)
    if not found.success:
        return "No success, so NaN"

    def attached(theta, state):
        """What differentiating the solve does, without compiling its loop."""
        moved = _moved(problem, theta)
        constraints = ConstraintPair(moved.equality, moved.inequality)
        _, traced, _ = trace_functions(state, moved.fun, constraints, ())
        return attach(Inputs(traced.function, state.problem.given_box, None), state).x.blocks[0]

    slope = jax.jit(jax.jacfwd(attached))(0.0, solver_state(found.state))
    difference = lambda h: (solve(_moved(problem, np.array([h])), found.x, gtol=0, maxfun=100).x - found.x) / h
    is_near = lambda a, b: jnp.abs(a - b).max() <= 0.01 * jnp.abs(b).max() + 1e-5
    sides = []
    for h in 10.0 ** -np.arange(2, 9):
        sides.append((difference(h), difference(-h)))
        if is_near(slope, sum(sides[-1]) / 2):
            return "Within 1%"
    if np.isfinite(slope).all():
        return "Not within 1%"
    is_smooth = any(is_near(*sides[i]) and is_near(sides[i][0], sides[i + 1][0]) for i in range(len(sides) - 1))
    return "NaN, though the differences agree" if is_smooth else "NaN, and the differences disagree"


def constrained_derivatives(runner):
    names = problems.names("constrained")
    verdicts = dict(zip(names, runner.pool.map(derivative_verdict, names), strict=True))
    groups = {
        verdict: [name for name in names if verdicts[name] == verdict] for verdict in sorted({*verdicts.values()})
    }
    rows = [(verdict, len(group), ", ".join(group) * (verdict != "Within 1%")) for verdict, group in groups.items()]
    yield "constrained-derivatives", table(["The derivative is", "Problems", "Which"], rows)


SECTIONS = (constrained, nearby, units, perturbed, constrained_large, constrained_derivatives)
