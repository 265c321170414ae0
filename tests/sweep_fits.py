"""Random fits with a known minimum: `python -m tests.sweep_fits [problems for each case] [seed]`.

The regressions have columns in raw units, are sums or means, and may have redundant columns or noise. The
factorisations are not convex, have redundant parameters, and mostly start on a plane of symmetry.
"""

import collections
import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from tests import designs

RANK = 3
# The sizes of each family, which include both sides of 32 and of 100, where a mechanism changes.
SIZES = dict.fromkeys(designs.MODELS, (2, 3, 5, 8, 16, 32, 33, 64, 100, 101, 200, 300, 2000))
SIZES["factorisation"] = 30, 33, 60, 99, 102, 201, 300, 1998  # it has RANK · (rows + columns) variables


def misfit(x, M):
    factors = x.reshape(-1, RANK)
    return 0.5 * jnp.sum((factors[: len(M)] @ factors[len(M) :].T - M) ** 2)


def factorisation(random, n, dtype, sizes=None):
    """A start, a matrix of rank 3 with a little noise, and the least misfit in units of the weakest part."""
    rows = n // RANK // 2
    U, V = (np.linalg.qr(random.normal(size=(each, RANK)))[0] for each in (rows, n // RANK - rows))
    sizes = 10 ** (random.uniform(0, 1.5) * np.arange(RANK)) if sizes is None else sizes
    M = ((U * sizes) @ V.T + 0.01 * random.normal(size=(len(U), len(V))) / rows**0.5).astype(dtype)
    starts = (
        np.zeros((1, 1)),
        np.ones((1, 1)),
        random.normal(size=(n // RANK, 1)),
        random.normal(size=(n // RANK, RANK)),
    )
    return np.broadcast_to(0.1 * starts[random.integers(4)], (n // RANK, RANK)).ravel().astype(dtype), M


def factorisation_excess(x, M):
    """Scaled so that leaving out the weakest part counts 5."""
    values = np.linalg.svd(M.astype(float), compute_uv=False)
    factors = np.asarray(x, float).reshape(-1, RANK)
    at_x = np.sum((factors[: len(M)] @ factors[len(M) :].T - M) ** 2)
    return 5 * (at_x - np.sum(values[RANK:] ** 2)) / values[RANK - 1] ** 2


@functools.cache
def solver(family, method, jit=jax.jit):
    fun = misfit if family == "factorisation" else lambda b, fit: fit.loss(b, family)
    return jit(lambda x0, data: jaxqn.minimize(fun, x0, (data,), method=method))


def solve(family, n, dtype, method, seed, number, jit=jax.jit):
    """The result, and its excess over the minimum."""
    random = np.random.default_rng([seed, number])
    if family == "factorisation":
        x0, M = factorisation(random, n, dtype)
        result = solver(family, method, jit)(x0, M)
        return result, factorisation_excess(result.x, M)
    mean, redundant, noisy = random.random(3) < [0.5, 0.3, 0.2]
    design = designs.DESIGNS[number % len(designs.DESIGNS)]
    fit = designs.draw(random, design, family, n, dtype, mean=mean, redundant=redundant, noise=1e-4 * noisy)
    result = solver(family, method, jit)(np.zeros(n, dtype), fit)
    return result, fit.excess(result.x, family)


def sweep(family, n, dtype, method, count, seed=0, jit=jax.jit):
    """The problem numbers by verdict, and the evaluations."""
    verdicts, evaluations = collections.defaultdict(list), []
    for number in range(count):
        result, excess = solve(family, n, dtype, method, seed, number, jit)
        verdicts[designs.verdict(result.success, excess)].append(number)
        evaluations.append(int(result.nfev))
    return verdicts, evaluations


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count, seed = [int(word) for word in sys.argv[1:]] + [60, 0][len(sys.argv) - 1 :]
    for case in ((family, n, dtype) for family in SIZES for n in SIZES[family] for dtype in ("float32", "float64")):
        verdicts, _ = sweep(*case, "auto", count if case[1] < 1000 else count // 10, seed)
        print(*case, {name: len(numbers) for name, numbers in verdicts.items()}, verdicts["false"], flush=True)
