"""Saved states open whole, and go on as they did."""

import collections
import gzip

import flax.serialization
import jax
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import assert_close
from tests.reference.updates import bfgs
from tests.stored.cases import FOLDER, SOLVES, TRAININGS, flat, training_path

# The counters of the first stopping rule, which a measurement has replaced.
COUNTERS = ["g_start", "calm", "f_failed", "g_failed", "promised", "negligible", "strikes", "pardons"]
RETIRED = [f"watch.{name}" for name in COUNTERS]


def contents(data):
    """The arrays of a state, whatever their names."""
    arrays = (np.asarray(array) for name, array in data.items() if name not in ("format", "description", *RETIRED))
    return collections.Counter((array.dtype.name, array.shape, array.tobytes()) for array in arrays)


def assert_goes_on(case, start, x, later, moves=True):
    tolerance = 1e-6 if np.finfo(later.dtype).bits == 64 else 1e-4
    assert (np.abs(x - later).max() > 10 * max(tolerance, 1e-4)) == moves
    assert_close(case.later(start), later, tolerance)


# Today's SQP takes these over, so their next steps are other than they were.
OF_THE_FIRST_SQP = [name for name, case in SOLVES[1].items() if "equality" in case.options]
CASES = [(v, name) for v in SOLVES for name in SOLVES[v] if v > 1 or name not in OF_THE_FIRST_SQP]


@pytest.mark.parametrize("name", OF_THE_FIRST_SQP)
def test_a_solve_of_the_first_sqp(name):
    case, data = SOLVES[1][name], dict(np.load(FOLDER / "format-1" / f"{name}.npz"))
    del data["later"]
    state = jaxqn.import_state(data, like=case.x0)
    replaced = "inner.", "point.equalities.AA"
    kept = {key: array for key, array in data.items() if not key.startswith(replaced)}
    assert state.status == case.status and not contents(kept) - contents(jaxqn.export_state(state))

    left = np.hstack([data.get(f"inner.B.left.{i}", np.ones_like(data[f"point.x.{i}"])) for i in range(2)])
    S, Y = np.split(np.column_stack([data[f"inner.B.ring.rows.{i}"] for i in range(2)]), 2)
    B = np.diag(np.broadcast_to(data["inner.B.scale"], 3))
    for s, y in zip(*(np.roll(rows, -data["inner.B.ring.slot"], 0) for rows in (S, Y)), strict=True):
        B = bfgs(B, s, y) if s.any() else B
    np.testing.assert_allclose(state.hess_inv.todense(), np.linalg.inv(B * np.outer(left, left)), rtol=1e-8)

    resumed = case.resumed(state, maxiter=200, maxfun=200)
    assert resumed.success
    assert_close(resumed.x, jaxqn.minimize(case.fun, case.x0, equality=case.options["equality"]).x, 1e-5)


@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_solve(version, name):
    case, data = SOLVES[version][name], dict(np.load(FOLDER / f"format-{version}" / f"{name}.npz"))
    later = data.pop("later")
    state = jaxqn.import_state(data, like=case.x0)
    assert data["format"] == version and np.all(state.status == case.status)
    opened, saved = contents(jaxqn.export_state(state)), contents(data)
    assert not saved - opened and not any(any(values) for _, _, values in opened - saved)
    x = jax.vmap(flat)(state.x) if case.lanes else flat(state.x)
    assert_goes_on(case, state, x, later, moves=case.status in (Status.MAXITER, Status.MAXFUN))


@pytest.mark.parametrize("name", TRAININGS)
def test_an_optax_transformation(name):
    case, path = TRAININGS[name], training_path(name)
    saved = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    carry, later = flax.serialization.from_bytes(((case.x0, jax.eval_shape(case.solver.init, case.x0)), None), saved)
    assert flax.serialization.to_bytes((carry, later)) == saved
    assert_goes_on(case, carry, flat(carry[0]), later)
