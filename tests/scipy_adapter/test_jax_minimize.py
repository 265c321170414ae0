"""`jaxqn.scipy.minimize` beside `jax.scipy.optimize.minimize`."""

import inspect

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest

import jaxqn

LBFGS = "l-bfgs-experimental-do-not-rely-on-this"
X0, ONE = np.array([-1.2, 1.0], np.float32), np.float32(1)
SHORT = {"maxls": 2, "maxcor": 3, "ftol": 0}  # one program for all the tests of L-BFGS


def valley(x, a, sign=ONE):
    """With sign = −1 the gradient is negated."""
    value = 10 * (x[1] - x[0] ** 2) ** 2 + (a - x[0]) ** 2
    return sign * value + (1 - sign) * jax.lax.stop_gradient(value)


def solve(method="BFGS", tol=None, a=ONE, sign=ONE, **options):
    return jaxqn.scipy.minimize(valley, X0, (a, sign), method=method, tol=tol, options=options)


def test_the_signature_and_the_result_are_those_of_jax():
    def parameters(function):
        return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]

    assert parameters(jaxqn.scipy.minimize) == parameters(jax.scipy.optimize.minimize)
    ours, theirs = solve(), jax.eval_shape(lambda: jax.scipy.optimize.minimize(valley, X0, (ONE,), method="BFGS"))
    assert type(ours) is type(theirs) and ours.success and ours.status == 0
    assert [(a.shape, a.dtype) for a in ours] == [(a.shape, a.dtype) for a in theirs]
    assert np.allclose(ours.x, 1, atol=1e-3) and np.allclose(ours.hess_inv, [[0.5, 1], [1, 2.05]], rtol=0.2)


def test_tol_is_the_default_of_gtol():
    loose = solve(tol=0.1)
    assert loose.success and 1e-5 < np.abs(loose.jac).max() <= 0.1
    assert solve(tol=0.1, gtol=1e-5).nit == solve().nit > loose.nit


def test_norm():
    """At x0 the gradient is (−25.52, −8.8), whose 1-norm is 34.32."""
    assert solve(gtol=30).nit == 0
    assert solve(gtol=34, norm=1).nit > 0 and solve(gtol=35, norm=1).nit == 0


@pytest.mark.parametrize(
    ("method", "options", "status", "count", "expected"),
    [
        ("bfgs", {"maxiter": 3}, 1, "nit", 3),
        (LBFGS, {"maxiter": 3, **SHORT}, 1, "nit", 3),
        (LBFGS, {"maxfun": 5, **SHORT}, 2, "nfev", 5),
        (LBFGS, {"maxfun": 9, "maxgrad": 5, **SHORT}, 3, "njev", 5),
        ("bfgs", {"sign": -ONE, "line_search_maxiter": 2}, 3, "nit", 0),
        (LBFGS, {"sign": -ONE, **SHORT}, 5, "nit", 0),
        # f falls from 6.8 by less than 100 and more than 1. A relative test would stop at either.
        (LBFGS, {**SHORT, "ftol": 100}, 4, "nit", 1),
        (LBFGS, {**SHORT, "ftol": 1, "maxiter": 1}, 1, "nit", 1),
    ],
)
def test_statuses(method, options, status, count, expected):
    found = solve(method, **options)
    assert (found.success, found.status, getattr(found, count)) == (False, status, expected)
    assert (found.hess_inv is None) == (method == LBFGS)


@pytest.mark.parametrize(("method", "option"), [("bfgs", "line_search_maxiter"), (LBFGS, "maxls")])
def test_each_search_has_its_limit(method, option):
    """With a wrong gradient every search fails, so each takes the one trial more."""
    short, long = (solve(method, sign=-ONE, **{option: trials}).nfev for trials in (2, 3))
    assert short < long <= short + 4 and short < 40


def test_the_precision_limit_fails_only_a_tolerance_that_was_given():
    steep = lambda x: 1e6 * jnp.sum((x**2 - 2) ** 2)
    default, asked = (jaxqn.scipy.minimize(steep, X0, method="BFGS", tol=tol) for tol in (None, 1e-5))
    assert np.abs(default.jac).max() > 1e-5 and np.allclose(np.abs(default.x), 2**0.5)
    assert (default.status, asked.status) == (0, 3)


def test_under_jit_vmap_and_grad():
    def solution(a, tol):
        found = jaxqn.scipy.minimize(valley, X0, (a,), method="BFGS", tol=tol)
        return found.x[1], found.success

    a = np.array([0.5, 1, 1.5], np.float32)
    slopes, success = jax.jit(jax.vmap(jax.grad(solution, has_aux=True), (0, None)))(a, 1e-4)
    assert success.all() and np.allclose(slopes, 2 * a, atol=1e-2)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"args": 1.0}, TypeError, "`args` must be a tuple"),
        ({"method": "CG"}, ValueError, "`method`"),
        ({"options": {"maxcor": 5}}, TypeError, "no option `maxcor`"),
        ({"options": {"norm": 0}}, ValueError, "`norm`"),
        ({"x0": np.ones((2, 2))}, ValueError, "1-D"),
    ],
)
def test_refusals(arguments, error, cause):
    with pytest.raises(error, match=cause):
        jaxqn.scipy.minimize(**{"fun": valley, "x0": X0, "args": (ONE,), "method": "BFGS", **arguments})
