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
    assert_close(jax.jit(case.later)(start), later, tolerance)


@pytest.mark.parametrize(("version", "name"), [(version, name) for version in SOLVES for name in SOLVES[version]])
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
