"""How often success is false, on random problems whose answer is known."""

import collections

import jax

from bench.counts import label
from bench.tools import table
from tests import sweep as problems

COUNT = 1000


def _case(case):
    found = problems.sweep(*case, COUNT)
    jax.clear_caches()
    return found


def sweep(runner):
    cells = collections.defaultdict(list)
    for (method, _, bounded), (faults, statuses) in zip(
        problems.CASES, runner.pool.map(_case, problems.CASES), strict=True
    ):
        successes, false = (
            statuses["CONVERGED"] + statuses["PRECISION_LIMIT"],
            list(faults.values()).count("false success"),
        )
        cells[label(method) + ", in a box" * bounded] += successes, false, len(faults) - false
    header = ["Method", "float64: successes", "false", "other faults", "float32: successes", "false", "other faults"]
    yield "sweep", table(header, [(name, *row) for name, row in cells.items()])


SECTIONS = (sweep,)
