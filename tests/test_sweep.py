"""A quick part of the sweep of random problems."""

import numpy as np
import pytest

from tests import sweep
from tests.objectives import quick_jit

pytestmark = pytest.mark.usefixtures("quick_compilation")

COUNT = 100


@pytest.mark.parametrize("case", [case for case in sweep.CASES if case[0] == "auto" or case[1] == "float64"], ids=str)
def test_random_problems(case):
    faults, statuses = sweep.sweep(*case, COUNT, seed=1, jit=quick_jit)
    assert statuses["CONVERGED"] + statuses["PRECISION_LIMIT"] >= 0.8 * COUNT
    assert set(faults.values()) <= {"false success"}
    # A model without a learnt diagonal can miss a soft direction; docs/stopping.md gives the rates.
    assert len(faults) <= {"auto": 0, "lrhr": 5}.get(case[0], 2)


@pytest.mark.parametrize(
    ("dtype", "seed", "number"),
    [("float64", 0, 630), ("float64", 1, 37), ("float64", 2, 816), ("float64", 2, 753), ("float32", 3, 341)],
    ids=["edge", "edge", "edge", "steps lost in rounding", "a decrease that underflows"],
)
def test_a_trust_region_neither_sticks_to_an_edge_nor_fails_at_the_answer(dtype, seed, number):
    problem = sweep.draw(np.random.default_rng([seed, number]), dtype, bounded=False)
    x, success, status, nfev = sweep.solver("lsr1", False, quick_jit)(problem)
    assert success and nfev < 1000 and sweep.fault(problem, x, success, status) is None
