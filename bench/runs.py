"""Run one solver on a suite and record what it cost. Counts do not depend on what else runs."""

import concurrent.futures
import dataclasses
import functools
import multiprocessing
import os
import pickle
import re
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench import peers, problems

CACHE = Path(__file__).parent / ".cache"
GTOL, MAXFUN = 1e-5, 20000


@dataclasses.dataclass
class Run:
    x: np.ndarray
    nfev: int
    nit: int
    success: bool
    status: str
    fun: float = np.nan
    residual: float = np.nan  # computed afresh at x

    @property
    def solved(self):
        return bool(self.residual <= GTOL)


def run_scipy(problem, gtol, memory=10):
    def fun(x):
        value, gradient = problem.value_and_grad(x)
        return float(value), np.asarray(gradient)

    options = {} if gtol is None else {"gtol": gtol, "ftol": 0, "maxfun": MAXFUN, "maxiter": MAXFUN, "maxcor": memory}
    found = scipy.optimize.minimize(fun, problem.x0, jac=True, method="L-BFGS-B", options=options)
    return Run(found.x, found.nfev, found.nit, bool(found.success), found.message)


def run_optax(problem, gtol):
    x, nit, (nfev, _) = jax.jit(lambda x0: peers.optax_lbfgs(problem.fun, x0, gtol=gtol, maxfun=MAXFUN))(problem.x0)
    return Run(np.asarray(x), int(nfev), int(nit), False, "")


@functools.cache
def _exchange(structure):
    """`tell` and `ask` in one call, on a flat list, which keeps Python's share of a pass small."""

    def exchange(leaves, value, gradient):
        state = jaxqn.tell(structure.unflatten(leaves), value, gradient)
        return jax.tree.leaves(state), jaxqn.ask(state), state.status

    return jax.jit(exchange, donate_argnums=0)


def run_jaxqn(problem, gtol, method):
    """Through `ask` and `tell`, so that problems of one size share one compilation."""
    state = jaxqn.init(problem.x0, method=method, gtol=gtol, maxfun=None if gtol is None else MAXFUN)
    leaves, structure = jax.tree.flatten(state)
    x, status, exchange = jaxqn.ask(state), state.status, _exchange(structure)
    while int(status) == jaxqn.Status.RUNNING:
        leaves, x, status = exchange(leaves, *problem.value_and_grad(x))
    found = jaxqn.result(structure.unflatten(leaves))
    return Run(
        np.asarray(found.x), int(found.nfev), int(found.nit), bool(found.success), jaxqn.Status(int(status)).name
    )


def run(suite, name, solver, gtol):
    """`solver` is "scipy", "optax", or a jaxqn method."""
    problem = problems.load(suite, name)
    peer = {"scipy": run_scipy, "optax": run_optax}.get(solver)
    found = peer(problem, gtol) if peer else run_jaxqn(problem, gtol, solver)
    value, gradient = problem.value_and_grad(found.x)
    return dataclasses.replace(found, fun=float(value), residual=float(np.max(np.abs(gradient))))


def configure():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def _configure_worker():
    configure()
    jax.config.update("jax_compilation_cache_dir", str(CACHE / "xla"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _run_suite(suite, solver, gtol):
    runs = {name: run(suite, name, solver, gtol) for name in problems.names(suite)}
    _exchange.cache_clear()  # each compiled solver holds memory maps, of which a process has few
    return runs


class Runner:
    """Runs suites in worker processes, each (suite, solver, gtol) once, and keeps them for `--reuse`."""

    def __init__(self, reuse, tick):
        self.reuse, self.tick = reuse, tick
        self.done = {}
        self.pool = concurrent.futures.ProcessPoolExecutor(
            min(4, os.cpu_count()), multiprocessing.get_context("spawn"), _configure_worker
        )

    def all(self, jobs):
        """For each job (suite, solver, gtol), its runs by problem."""
        jobs = list(jobs)
        for job in jobs:
            if self.reuse and job not in self.done and _path(job).exists():
                self.done[job] = pickle.loads(_path(job).read_bytes())
        pending = {self.pool.submit(_run_suite, *job): job for job in dict.fromkeys(jobs) if job not in self.done}
        for future in concurrent.futures.as_completed(pending):
            job = pending[future]
            self.done[job] = future.result()
            CACHE.mkdir(exist_ok=True)
            _path(job).write_bytes(pickle.dumps(self.done[job]))
            self.tick(f"{job[0]}: {job[1]}")
        return {job: self.done[job] for job in jobs}


def _path(job):
    return CACHE / (re.sub(r"[^\w.=-]+", "_", "-".join(map(str, job))) + ".pickle")
