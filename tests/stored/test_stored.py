"""States of format 1 open whole, and go on as they did."""

import flax.serialization
import jax
import numpy as np
import pytest

import jaxqn
from tests.objectives import assert_close, assert_identical, quick_jit
from tests.stored.cases import AFTER, BEFORE, FOLDER, SOLVES, TRANSFORMS, X0, flat, resumed, trained

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize("name", SOLVES)
def test_a_solve(name):
    data = dict(np.load(FOLDER / f"{name}.npz"))
    later = data.pop("later")
    state = jaxqn.import_state(data, like=X0)
    assert (state.nit, state.status) == (BEFORE, jaxqn.Status.MAXITER)
    assert_identical(jaxqn.export_state(state), data)
    assert np.abs(flat(state.x) - later).max() > 1e-3
    assert_close(quick_jit(lambda state: resumed(name, state))(state), later, 1e-6)


@pytest.mark.parametrize("name", TRANSFORMS)
def test_an_optax_transformation(name):
    solver, saved = TRANSFORMS[name], (FOLDER / f"{name}.msgpack").read_bytes()
    carry, later = flax.serialization.from_bytes(((X0, jax.eval_shape(solver.init, X0)), None), saved)
    assert flax.serialization.to_bytes((carry, later)) == saved
    assert np.abs(flat(carry[0]) - later).max() > 1e-3
    assert_close(quick_jit(lambda carry: flat(trained(solver, carry, AFTER)[0]))(carry), later, 1e-6)
