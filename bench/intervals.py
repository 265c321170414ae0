"""Intervals beside iminuit's MINOS, and many starts beside a loop of SciPy."""

import statistics
import subprocess
import sys
import time

import iminuit
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxqn
from bench.tools import figure, race, table
from tests.physics import FITS

LEVELS, SEEDS, TOYS = (0.6827, 0.95), 20, 1000


def _minuit(fit):
    """A function of the data, which gives a finished fit. It has the same jitted function, and its gradient."""
    value, gradient = jax.jit(fit.loss), jax.jit(jax.grad(fit.loss))

    def fitted(data):
        data = jnp.asarray(data)
        found = iminuit.Minuit(lambda x: float(value(x, data)), fit.truth, grad=lambda x: np.asarray(gradient(x, data)))
        found.errordef = 0.5
        if fit.bounds:
            sides = (np.broadcast_to(np.inf if side is None else side, fit.truth.shape) for side in fit.bounds)
            found.limits = list(zip(*sides, strict=True))
        return found.migrad()

    return fitted


def _minos(found, level=LEVELS[0]):
    if not found.valid:
        return np.full((2, found.npar), np.nan)
    pairs = zip(found.values, found.minos(cl=level).merrors.values(), strict=True)
    ends = [np.where([e.lower_valid, e.upper_valid], [x + e.lower, x + e.upper], np.nan) for x, e in pairs]
    return np.transpose(ends)


def _ends(fit, data, result=None, level=LEVELS[0]):
    found = fit.intervals(data, fit.solve(data) if result is None else result, level=level)
    return jnp.stack([found.lower, found.upper])


def minos(runner):
    rows = []
    for name, fit in FITS.items():
        fitted, seeds = _minuit(fit), range(SEEDS if fit.truth.size < 10 else 2)
        expected = np.array([[_minos(fitted(fit.data(seed)), level) for level in LEVELS] for seed in seeds])
        row = [name, expected.size, np.isnan(expected).sum()]
        for is_double in (True, False):
            with jax.enable_x64(is_double):
                at_levels = jax.vmap(lambda data, level, fit=fit: _ends(fit, data, level=level), (None, 0))
                found = jax.vmap(at_levels, (0, None))(np.array([*map(fit.data, seeds)]), jnp.array(LEVELS))
                misses = np.abs(np.asarray(found) - expected) / np.diff(expected, axis=2)
                row += [f"{100 * np.nanmax(misses):.2f}%", np.isnan(np.asarray(found)).sum()]
            jax.clear_caches()
        rows.append(row)
    header = "Fit", "Ends", "MINOS fails", "Worst in float64", "Flagged", "Worst in float32", "Flagged"
    yield "minos", table(header, rows)


def _fresh(*case):
    run = lambda: subprocess.run([sys.executable, "-m", "bench.intervals", *case], capture_output=True, check=True)
    return statistics.median(float(run().stdout) for _ in range(3))


def minos_time(runner):
    rows = []
    for name, fit in FITS.items():
        data = jnp.asarray(fit.data(0))
        result, fitted = fit.solve(data), _minuit(fit)(data)
        ours = jax.jit(lambda data, result, fit=fit: _ends(fit, data, result))
        times = race({0: lambda: ours(data, result).block_until_ready(), 1: lambda: _minos(fitted)}, 1.0)  # noqa: B023
        own, peer = (_fresh(name, solver) for solver in ("jaxqn", "iminuit"))
        rows.append((name, *map(figure, (1e3 * times[0], times[0] / times[1], own, own / peer))))
    yield "minos-time", table(["Fit", "Compiled, ms", "Over iminuit's", "Fresh, s", "Over iminuit's"], rows)


def toys(runner):
    rows = []
    for name in ("Normal, 12 values", "Signal near zero", "BoxBOD's model"):
        fit, start = FITS[name], time.perf_counter()
        data, fitted = np.array([*map(fit.data, range(TOYS))]), _minuit(fit)
        ours = jax.jit(jax.vmap(lambda data, fit=fit: _ends(fit, data)))
        start, found = time.perf_counter(), np.asarray(ours(data))
        first, start = time.perf_counter() - start, time.perf_counter()
        expected = np.array([_minos(fitted(each)) for each in data])
        peer, own = time.perf_counter() - start, race({0: lambda: ours(data).block_until_ready()})[0]  # noqa: B023
        covers = [((ends[:, 0] <= fit.truth) & (fit.truth <= ends[:, 1]))[:, 0] for ends in (found, expected)]
        is_known = ~np.isnan(expected[:, :, 0]).any(axis=1)
        shares = (f"{100 * np.mean(each[is_known]):.1f}%" for each in covers)
        rows.append(
            (
                name,
                *map(figure, (own, own / peer, first / peer)),
                *shares,
                np.isnan(found).sum(),
                np.isnan(expected).sum(),
            )
        )
    header = (
        "Fit",
        "Seconds",
        "Over iminuit's",
        "With compiling",
        "Coverage",
        "iminuit's",
        "Ends not found",
        "By iminuit",
    )
    yield "toys", table(header, rows)


TIMES = np.sort(np.random.default_rng(0).uniform(0, 10, 60))
VALUES = np.sin(TIMES) + 0.3 * np.sin(7 * TIMES) + 0.1 * np.random.default_rng(1).normal(size=60)


def gaussian_process(logs):
    height, length, noise = jnp.exp(logs)
    K = height**2 * jnp.exp(-0.5 * ((TIMES[:, None] - TIMES) / length) ** 2) + noise**2 * jnp.eye(TIMES.size)
    L = jnp.linalg.cholesky(K)
    return 0.5 * jnp.sum(jax.scipy.linalg.solve_triangular(L, VALUES, lower=True) ** 2) + jnp.sum(jnp.log(jnp.diag(L)))


def _many_starts(solver):
    if solver == "multistart":
        return jaxqn.multistart(gaussian_process, np.zeros(3), within=(-3, 2))
    if solver == "under jit":
        return jax.jit(lambda x: jaxqn.multistart(gaussian_process, x, within=(-3, 2)))(np.zeros(3))
    evaluate = jax.jit(jax.value_and_grad(gaussian_process))
    on_host = lambda x: [np.asarray(each) for each in evaluate(x)]
    starts = np.random.default_rng(0).uniform(-3, 2, (32, 3))
    return [scipy.optimize.minimize(on_host, x, jac=True, method="L-BFGS-B") for x in starts]


def starts(runner):
    seconds = {solver: _fresh("starts", solver) for solver in ("multistart", "under jit", "SciPy")}
    rows = [(solver, figure(own), figure(own / seconds["SciPy"])) for solver, own in seconds.items()]
    yield "starts", table(["32 starts", "Seconds", "Over SciPy's"], rows)


def _seconds(name, solver):
    jax.config.update("jax_enable_x64", True)
    data, _ = FITS[name].data(0) if name in FITS else None, jnp.zeros(()).block_until_ready()
    start = time.perf_counter()
    if name == "starts":
        jax.block_until_ready(_many_starts(solver))
    elif solver == "jaxqn":
        np.asarray(FITS[name].intervals(data, FITS[name].solve(data)).lower)
    else:
        _minos(_minuit(FITS[name])(data))
    return time.perf_counter() - start


SECTIONS = (minos, minos_time, toys, starts)

if __name__ == "__main__":
    print(_seconds(*sys.argv[1:]))
