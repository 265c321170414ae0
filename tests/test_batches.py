"""Solves under `vmap`."""

import jax
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import CENTRE, METHODS, assert_close, bowl

pytestmark = pytest.mark.float64

CENTRES = np.random.default_rng(0).normal(size=(6, 3)) * [[1], [3], [1], [10], [0.1], [1]]


@pytest.mark.parametrize("method", METHODS)
def test_one_bad_lane_leaves_the_others_alone(method, capfd):
    centres = CENTRES.copy()
    centres[2] = np.nan

    # The shared x0 and the lanes' own limits must be batched by the solver too.
    def solve(centre, maxiter):
        return jaxqn.minimize(bowl, np.zeros(3), (centre,), method=method, maxiter=maxiter)

    limits = np.array([500, 500, 500, 500, 500, 3])
    batch, alone = jax.jit(jax.vmap(solve))(centres, limits), solve
    batch = jax.device_get(batch)
    assert capfd.readouterr() == ("", "")
    assert batch.success.tolist() == [True, True, False, True, True, False]
    assert (batch.status[2], batch.nfev[2], batch.status[5]) == (Status.NONFINITE_START, 1, Status.MAXITER)
    np.testing.assert_array_equal(batch.x[2], 0)
    for lane in (0, 1, 3, 4):
        single = alone(centres[lane], 500)
        assert (batch.status[lane], batch.nfev[lane]) == (single.status, single.nfev)
        assert_close(batch.x[lane], single.x, 1e-7)
        assert_close(batch.x[lane], centres[lane], 1e-4)
    # The lane that stopped early has kept its history while the others ran.
    frozen, single = jax.tree.map(lambda leaf: leaf[5], batch), alone(centres[5], 3)
    assert_close((frozen.x, frozen.hess_inv.todense()), (single.x, single.hess_inv.todense()), 1e-7)


def test_a_batch_takes_as_many_passes_as_its_slowest_lane():
    points = []

    def fun(x, centre):
        jax.debug.callback(points.append, x)
        return bowl(x, centre)

    centres = np.array([CENTRE, 10 * CENTRE, np.nan * CENTRE])
    batch = jax.vmap(lambda c: jaxqn.minimize(fun, np.zeros(3), (c,), method="lbfgs"))(centres)
    jax.effects_barrier()
    assert len(points) == 3 * batch.nfev.max()
    assert np.isfinite(points).all()


def test_nested_vmap_over_starts_and_closed_over_data():
    def solve(x0, centre):
        return jaxqn.minimize(lambda x: (bowl(x["a"], centre), 2 * x["a"]), {"a": x0}, has_aux=True)

    batch = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(np.array([[0.0] * 3, [5.0] * 3]), CENTRES)
    assert batch.success.shape == (2, 6) and batch.success.all()
    assert_close(batch.x["a"], np.stack([CENTRES] * 2), 1e-4)
    np.testing.assert_array_equal(batch.aux, 2 * batch.x["a"])
    np.testing.assert_array_equal(batch.state.x["a"], batch.x["a"])


@pytest.mark.parametrize("options", [{}, {"method": "lrhr"}, {"method": "lsr1"}, {"equality": lambda x: x[0]}])
def test_the_matrices_of_a_batch_are_a_batch_of_matrices(options):
    def diagonals(starts):
        batch = jax.vmap(lambda x0: jaxqn.minimize(bowl, x0, **options))(starts)
        return jax.vmap(lambda H: H.diagonal())(batch.hess_inv)

    assert jax.eval_shape(diagonals, CENTRES).shape == CENTRES.shape
