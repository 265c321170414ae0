"""Saved states open whole, and go on to the same answer."""

import collections
import gzip

import flax.serialization
import jax
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import assert_close
from tests.stored.cases import FOLDER, READ_BY, SOLVES, TRAININGS, flat, training_path

pytestmark = pytest.mark.float64

CASES = [(version, name) for version in SOLVES for name in SOLVES[version]]
READINGS = collections.ChainMap(*(np.load(FOLDER / name) for name in READ_BY.values()))


def opened(version, name):
    data = dict(np.load(FOLDER / f"format-{version}" / f"{name}.npz"))
    data.pop("later", None)
    assert data["format"] == version
    return jaxqn.import_state(data, like=SOLVES[version][name].x0)


@pytest.mark.parametrize(("version", "name"), CASES)
def test_a_solve_opens_whole_and_goes_on_to_the_answer(version, name):
    case, state, prefix = SOLVES[version][name], opened(version, name), f"{version}/{name}/"
    found = case.readings(state)
    assert np.all(state.status == case.status)
    assert {prefix + key for key in found} == {key for key in READINGS if key.startswith(prefix)}
    for key, value in found.items():
        tolerance = 1e3 * np.finfo(value.dtype).eps if key == "hess_inv" else 0
        if key == "hess_inv" and name.startswith("trust-region-"):
            tolerance = tolerance**0.5  # it inverts SR1 on nearly dependent pairs; they are compared bit for bit below
        np.testing.assert_allclose(value, READINGS[prefix + key], tolerance, tolerance, err_msg=key)
    with np.load(FOLDER / f"format-{version}" / f"{name}.npz") as saved:
        for key, array in jaxqn.export_state(state).items():
            if version >= 2 and key.startswith("stepper.B."):
                np.testing.assert_array_equal(array, saved[key], err_msg=key)
    limits = {"maxiter": 500, "maxfun": 500}
    for lane in range(case.lanes or 1):
        one = jax.tree.map(lambda a, lane=lane: a[lane], state) if case.lanes else state
        resumed, unbroken = case.resumed(one, **limits), case.solver(case.fun, case.x0, **case.options | limits)
        assert resumed.success and unbroken.success, resumed
        # The sign is free where a saddle was left, and the entries of a large x are free but for their mean.
        answers = (abs(flat(jax.tree.map(np.mean, r.x) if name == "large" else r.x)) for r in (resumed, unbroken))
        assert_close(*answers, 2e-3)


@pytest.mark.parametrize("moment", ["in-search", "in-check", "after-check"])
def test_the_point_that_ask_gave_may_be_told_after_an_upgrade(moment):
    case, state = SOLVES[2][f"plain-{moment}"], opened(2, f"plain-{moment}")
    state = jax.tree.map(lambda a, state=state: 0 * a - 1 if a is state.status else a, state)
    state = jaxqn.import_state(jaxqn.export_state(state) | {"limits.maxfun": np.int32(500)}, case.x0)
    before, evaluate = state, jax.jit(jax.value_and_grad(case.fun))
    np.testing.assert_array_equal(flat(jaxqn.ask(state)), READINGS[f"2/plain-{moment}/ask"])
    while state.status == Status.RUNNING:
        state = jaxqn.tell(state, *evaluate(jaxqn.ask(state)))
        assert state.fun <= before.fun + 1e-12
    assert jaxqn.result(state).success
    assert_close(state.x, jaxqn.minimize(case.fun, case.x0).x, 1e-4)


@pytest.mark.parametrize("name", TRAININGS)
def test_an_optax_transformation(name):
    case, path = TRAININGS[name], training_path(name)
    saved = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    carry, later = flax.serialization.from_bytes(((case.x0, jax.eval_shape(case.solver.init, case.x0)), None), saved)
    assert flax.serialization.to_bytes((carry, later)) == saved
    tolerance = 1e-6 if np.finfo(later.dtype).bits == 64 else 1e-4
    assert np.abs(flat(carry[0]) - later).max() > 1e-3
    assert_close(case.later(carry), later, tolerance)
