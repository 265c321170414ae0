"""A quick part of the sweep of random problems."""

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
