"""The default call on data in raw units: whether success is true, what it costs, and the standard errors."""

import collections
import itertools

import jax
import numpy as np
import scipy.optimize

import jaxqn
from bench.counts import label
from bench.tools import geometric_mean, table
from tests import designs, likelihoods, sweep_fits

# The constants of the measurement were chosen on seeds 0 and 1.
SEED = 2026
VERDICTS = ("right", "near", "false", "failed")


def _designs(n, count, method, model):
    solve = jax.jit(lambda fit: jaxqn.minimize(lambda b: fit.loss(b, model), np.zeros(n, "float32"), method=method))
    found = []
    for design, number in itertools.product(designs.DESIGNS, range(count)):
        result = solve(fit := designs.draw(np.random.default_rng([SEED, number]), design, model, n))
        found.append((designs.verdict(result.success, fit.excess(result.x, model)), int(result.nfev)))
    return found


def _cells(found):
    verdicts, evaluations = zip(*found, strict=True)
    return len(found), *map(collections.Counter(verdicts).__getitem__, VERDICTS), int(np.median(evaluations))


def regressions(runner):
    jobs = {
        (n, method): [runner.pool.submit(_designs, n, count, method, model) for model in ("linear", "logistic")]
        for (n, count), method in itertools.product(((5, 60), (200, 6)), ("auto", "lbfgs"))
    }
    rows = [
        (n, label(method), *_cells([r for job in both for r in job.result()])) for (n, method), both in jobs.items()
    ]
    yield "designs", table(["n", "Method", "Fits", *map(str.title, VERDICTS), "Median evaluations"], rows)


def _fits(family, n, dtype):
    verdicts, evaluations = sweep_fits.sweep(family, n, dtype, "auto", 36 if n < 1000 else 6, SEED)
    jax.clear_caches()
    return [(verdict, evaluations[number]) for verdict, numbers in verdicts.items() for number in numbers]


def random_fits(runner):
    jobs = collections.defaultdict(list)
    for family, dtype in itertools.product(sweep_fits.SIZES, ("float32", "float64")):
        for n in sweep_fits.SIZES[family]:
            size = "up to 50" if n <= 50 else "200" if n < 1000 else "2000"
            jobs[dtype, size].append(runner.pool.submit(_fits, family, n, dtype))
    rows = [(*key, *_cells([row for job in each for row in job.result()])) for key, each in jobs.items()]
    yield "random-fits", table(["Precision", "n", "Fits", *map(str.title, VERDICTS), "Median evaluations"], rows)


def _likelihood(name, dtype):
    """Evaluations, and the largest errors of x in standard errors, and of the standard errors."""
    known = likelihoods.load(name)
    result = jaxqn.minimize(likelihoods.loss, np.zeros(len(known.x), dtype), args := known.args(dtype))
    stderr = jaxqn.covariance(likelihoods.loss, result, args).stderr
    errors = (result.x - known.x) / known.stderr, stderr / known.stderr - 1
    return jaxqn.Status(int(result.status)).name, int(result.nfev), *(f"{np.abs(e).max():.0e}" for e in errors)


def _others(name):
    known = likelihoods.load(name)
    x0, args = np.zeros(len(known.x)), known.args("float64")
    peer = scipy.optimize.minimize(jax.jit(jax.value_and_grad(likelihoods.loss)), x0, args, "BFGS", jac=True)
    return int(jaxqn.minimize(likelihoods.loss, x0, args, method="ssbroyden").nfev), peer.nfev


def real_likelihoods(runner):
    cases = list(itertools.product(likelihoods.NAMES, ("float64", "float32")))
    found = dict(zip(cases, runner.pool.map(_likelihood, *zip(*cases, strict=True)), strict=True))
    header = ["Data", "Precision", "Status", "Evaluations", "Error of x, in standard errors", "Of a standard error"]
    yield "likelihoods", table(header, [(*case, *row) for case, row in found.items()])

    others = zip(likelihoods.NAMES, runner.pool.map(_others, likelihoods.NAMES), strict=True)
    rows = [(name, found[name, "float64"][1], *counts) for name, counts in others]
    means = (f"{geometric_mean(row[k] / row[-1] for row in rows):.2f}" for k in (1, 2, 3))
    yield "likelihood-costs", table(["Data", "`auto`", "`ssbroyden`", "SciPy BFGS"], [*rows, ("Over SciPy's", *means)])


SECTIONS = (regressions, real_likelihoods, random_fits)
