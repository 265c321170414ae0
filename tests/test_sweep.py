"""A quick part of the sweep of random problems."""

import jax
import numpy as np
import pytest

from tests import sweep, sweep_fits
from tests.objectives import METHODS, full_jit

pytestmark = pytest.mark.float64

COUNT = 100


@pytest.mark.parametrize("case", [case for case in sweep.CASES if case[0] == "auto" or case[1] == "float64"], ids=str)
def test_random_problems(case):
    faults, statuses = sweep.sweep(*case, COUNT, seed=1)
    assert statuses["CONVERGED"] + statuses["PRECISION_LIMIT"] >= 0.8 * COUNT
    assert not faults


@pytest.mark.parametrize(
    ("dtype", "seed", "number"),
    [("float64", 0, 630), ("float64", 1, 37), ("float64", 2, 816), ("float64", 2, 753), ("float32", 3, 341)],
    ids=["edge", "edge", "edge", "steps lost in rounding", "a decrease that underflows"],
)
def test_a_trust_region_neither_sticks_to_an_edge_nor_fails_at_the_answer(dtype, seed, number):
    problem = sweep.draw(np.random.default_rng([seed, number]), dtype, bounded=False)
    x, success, status, nfev = sweep.solver("lsr1", False)(problem)
    assert success and nfev < 1000 and sweep.fault(problem, x, success, status) is None


FITS = [
    *(("logistic", n, "float32", "auto") for n in (8, 200)),
    *(("factorisation", n, "float32", "auto") for n in (30, 201)),
    *((family, 8, dtype, "auto") for family in ("linear", "poisson", "growth") for dtype in ("float32", "float64")),
    *(("logistic", 8, "float32", method) for method in METHODS if method != "auto"),
    ("linear", 200, "float32", "lbfgs"),
    ("poisson", 200, "float32", "lbfgs"),  # its first random probes overflow
    ("factorisation", 30, "float64", "lbfgs"),
]


@pytest.mark.parametrize("case", FITS, ids=str)
def test_random_fits(case):
    verdicts, _ = sweep_fits.sweep(*case, count=18, seed=1, jit=full_jit if case[-1] == "auto" else jax.jit)
    assert not verdicts["false"] and not verdicts["near"] and len(verdicts["right"]) >= 15, verdicts
