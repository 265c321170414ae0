"""A quick part of the sweep of random problems."""

import functools

import jax
import numpy as np
import pytest

from tests import designs, sweep, sweep_fits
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
    verdicts, _ = sweep_fits.sweep(
        *case, count=18, seed=1, jit=full_jit if case[2:] == ("float32", "auto") else jax.jit
    )
    assert not verdicts["false"] and not verdicts["near"] and len(verdicts["right"]) >= 15, verdicts


@pytest.mark.parametrize(("n", "count", "least_right"), [(5, 10, 60), (200, 3, 15)])
@pytest.mark.parametrize("model", ["linear", "logistic"], ids=lambda model: f"{model}-float32")
def test_columns_in_raw_units(model, n, count, least_right):
    solve = functools.partial(sweep_fits.solver(model, "auto", full_jit), np.zeros(n, "float32"))
    fits = [designs.draw(np.random.default_rng([1, k]), d, model, n) for d in designs.DESIGNS for k in range(count)]
    verdicts = [designs.verdict((result := solve(fit)).success, fit.excess(result.x, model)) for fit in fits]
    assert "false" not in verdicts and verdicts.count("right") >= least_right, verdicts


@pytest.mark.parametrize("n", [30, 201], ids="{}-float32".format)
def test_the_weakest_part_of_a_factorisation_is_fitted(n):
    for seed in range(8):
        x0, M = sweep_fits.factorisation(np.random.default_rng(seed), n, "float32", np.array([900, 30, 1]))
        result = sweep_fits.solver("factorisation", "auto", full_jit)(x0, M)
        assert result.success and sweep_fits.factorisation_excess(result.x, M) < 0.05, (seed, result)


@pytest.mark.parametrize("seed", [2146, 2850, 3835, 5455, 19362], ids="{}-float32".format)
def test_a_saddle_that_one_order_of_the_axes_hides_is_left(seed):
    """A tiny first pivot, or the gradient from a very long probe, spoils all later rows."""
    x0, M = sweep_fits.factorisation(np.random.default_rng(seed), 30, "float32", np.array([900, 30, 1]))
    result = sweep_fits.solver("factorisation", "auto", full_jit)(x0, M)
    assert sweep_fits.factorisation_excess(result.x, M) < 0.05


@pytest.mark.parametrize("dtype", ["float32"])
def test_hard_factorisations_seldom_fail_and_never_succeed_falsely(dtype):
    solve, verdicts = sweep_fits.solver("factorisation", "auto", full_jit), []
    for seed in range(200):
        x0, M = sweep_fits.factorisation(np.random.default_rng(seed), 30, dtype, np.array([900, 30, 1]))
        result = solve(x0, M)
        verdicts.append(designs.verdict(result.success, sweep_fits.factorisation_excess(result.x, M)))
    assert "false" not in verdicts and verdicts.count("right") >= 192


@pytest.mark.parametrize("model", ["linear", "logistic"], ids="{}-float32".format)
@pytest.mark.parametrize(("redundant", "noise"), [(True, 0), (False, 1e-4), (True, 1e-4)])
def test_noise_and_redundant_columns_in_raw_units(model, redundant, noise):
    solve, verdicts = sweep_fits.solver(model, "auto", full_jit), []
    for seed, design in enumerate(designs.DESIGNS * 30):
        fit = designs.draw(np.random.default_rng([5, seed]), design, model, 8, redundant=redundant, noise=noise)
        verdicts.append(
            designs.verdict((result := solve(np.zeros(8, "float32"), fit)).success, fit.excess(result.x, model))
        )
    assert "false" not in verdicts and verdicts.count("right") >= 174


@pytest.mark.parametrize(
    ("model", "dtype", "numbers"),
    [("poisson", "float64", (50, 3806)), ("growth", "float32", (147, 261, 952, 1797, 4119))],
    ids=["poisson", "growth"],
)
def test_neither_noise_nor_a_distant_probe_passes_for_a_curvature(model, dtype, numbers):
    solve = sweep_fits.solver(model, "auto", full_jit)
    for k in numbers:
        fit = designs.draw(
            np.random.default_rng([77, k]), designs.DESIGNS[k % 6], model, 5, dtype, mean=k // 6 % 2, noise=1e-4
        )
        result = solve(np.zeros(5, dtype), fit)
        assert result.success and fit.excess(result.x, model) < 0.1


@pytest.mark.parametrize(
    ("model", "n", "numbers"),
    [("poisson", 7, (612, 812, 2224)), ("growth", 16, (524, 884, 908)), ("growth", 7, (1277,))],
    ids=str,
)
def test_a_direction_that_noise_or_rounding_hides_is_not_flat(model, n, numbers):
    solve = sweep_fits.solver(model, "auto", full_jit)
    for k in numbers:
        kind = {"mean": k // 6 % 2, "redundant": k // 24 % 2, "noise": 1e-3 * (k // 12 % 2)}
        fit = designs.draw(np.random.default_rng([79, k]), designs.DESIGNS[k % 6], model, n, "float64", **kind)
        result = solve(np.zeros(n), fit)
        assert not result.success or fit.excess(result.x, model) < 0.1


def test_redundant_columns_among_many_raw_ones_end_in_success():
    """The rounding of the slopes along the flat direction predicts a decrease that is not there."""
    solve = sweep_fits.solver("logistic", "auto")
    for number, design in enumerate(2 * designs.DESIGNS):
        fit = designs.draw(np.random.default_rng([1, number]), design, "logistic", 101, "float64", redundant=True)
        result = solve(np.zeros(101), fit)
        assert result.success and fit.excess(result.x, "logistic") < 1e-4, (number, result)
