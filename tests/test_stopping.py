"""Tolerances, limits, and the statuses that they lead to."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import Status
from tests.objectives import valley

pytestmark = pytest.mark.float64

X0 = np.array([-1.2, 1.0])


def shifted(x, scale, offset):
    """Its minimum lies between floating-point numbers, so its gradient never vanishes."""
    return scale * (valley(x) + 0.3 * jnp.sum(x)) + offset


def solve(scale=1.0, offset=0.0, x0=X0, **options):
    options = {"method": "lbfgs", "gtol": 0, "ftol": 0, "max_step": np.inf} | options
    return jaxqn.minimize(shifted, x0, (scale, offset), **options)


def iterates(result, **options):
    return [solve(maxiter=nit, **options) for nit in range(int(result.nit) + 1)]


def test_the_codes_are_fixed():
    names = "RUNNING CONVERGED PRECISION_LIMIT SMALL_DECREASE MAXITER MAXFUN NONFINITE_START NO_PROGRESS UNBOUNDED"
    names += " INVALID_BOUNDS INFEASIBLE STOPPED ILL_CONDITIONED"
    assert [Status[name] for name in names.split()] == list(range(-1, 12))


@pytest.mark.parametrize("gtol", [1e3, 1, 1e-3, 1e-10])
def test_gtol_stops_at_the_first_iterate_that_meets_it(gtol):
    result = solve(gtol=gtol)
    assert (result.status, result.success) == (Status.CONVERGED, True)
    *earlier, last = [np.abs(r.jac).max() for r in iterates(result)]
    assert last == np.abs(result.jac).max() <= gtol < min(earlier, default=np.inf)


def test_gtol_is_absolute():
    assert solve(scale=1e-12, gtol=1e-5).nit == 0


def test_zero_gtol_runs_to_the_precision_limit():
    result = solve()
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, True)
    assert np.abs(result.jac).max() < 1e-12 and result.nfev < 200


def test_a_gtol_that_cannot_be_met_is_no_success():
    result = solve(gtol=1e-30)
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, False)
    assert "gtol = 1e-30" in result.message and "64-bit" not in result.message


def test_float32_names_64_bit_mode_at_its_limit():
    result = solve(x0=X0.astype("float32"), gtol=1e-60)
    assert (result.status, result.success) == (Status.PRECISION_LIMIT, False)
    assert "jax_enable_x64" in result.message


@pytest.mark.parametrize(("ftol", "offset"), [(1e-3, 0.0), (1e-9, 0.0), (1e-9, 1e4)])
def test_ftol_is_the_test_of_scipy(ftol, offset):
    result = solve(ftol=ftol, offset=offset)
    assert (result.status, result.success) == (Status.SMALL_DECREASE, True)
    values = [float(r.fun) for r in iterates(result, offset=offset)]
    *earlier, last = [(a - b) / max(abs(a), abs(b), 1) for a, b in itertools.pairwise(values)]
    assert last <= ftol < min(earlier)


@pytest.mark.parametrize("method", ["auto", "lbfgs", "lsr1"])
def test_max_step_bounds_every_move(method):
    options = {"method": method, "max_step": 0.05, "gtol": 1e-6}
    stopped_at = jax.jit(lambda nit: solve(maxiter=nit, **options))
    result = stopped_at(1000)
    assert result.success
    moves = np.abs(np.diff([stopped_at(nit).x for nit in range(int(result.nit) + 1)], axis=0))
    assert 0.04 < moves.max() <= 0.05 * (1 + 1e-12)


@pytest.mark.parametrize("limit", [1, 2, 7, 20.0])
def test_limits_are_kept_exactly(limit):
    result = solve(maxiter=limit)
    assert (result.status, result.success, result.nit) == (Status.MAXITER, False, limit)
    result = solve(maxfun=limit)
    assert (result.status, result.success, result.nfev) == (Status.MAXFUN, False, limit)


def test_zero_maxfun_evaluates_nothing():
    result = solve(maxfun=0)
    assert (result.status, result.nfev) == (Status.MAXFUN, 0)
    np.testing.assert_array_equal(result.x, X0)


def test_convergence_at_the_limit_is_a_success():
    free = solve(gtol=1e-6)
    assert solve(gtol=1e-6, maxiter=free.nit, maxfun=free.nfev).status == Status.CONVERGED


def test_the_default_limit_applies_only_if_none_is_given():
    creeping = solve(max_step=1e-7)
    assert (creeping.status, creeping.nfev) == (Status.MAXFUN, 15000)
    assert solve(max_step=1e-7, maxiter=16000).nit == 16000
