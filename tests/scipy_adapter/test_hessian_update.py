"""`HessianUpdate` beside SciPy's dense strategies, and inside `trust-constr`."""

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

from jaxqn.scipy import HessianUpdate

N = 4


@pytest.mark.parametrize("approx_type", ["hess", "inv_hess"])
@pytest.mark.parametrize(("model", "dense"), [("bfgs", scipy.optimize.BFGS), ("sr1", scipy.optimize.SR1)])
def test_it_equals_the_dense_strategy_in_float64(model, dense, approx_type):
    ours, theirs = HessianUpdate(model, initial=0.7), dense(init_scale=0.7)
    steps = np.random.default_rng(0).normal(size=(3, N))
    for strategy in (ours, theirs):
        strategy.initialize(N, approx_type)
        for s in steps:
            strategy.update(s, s * np.arange(2, N + 2))
    ours.update(np.zeros(N), np.ones(N))
    assert ours.get_matrix() == pytest.approx(theirs.get_matrix(), abs=1e-11)
    assert ours @ steps[0] == pytest.approx(theirs.dot(steps[0]), abs=1e-11)
    ours.initialize(N, approx_type)
    assert np.array_equal(ours.get_matrix(), 0.7 * np.eye(N))


@pytest.mark.parametrize("model", ["bfgs", "sr1"])
def test_trust_constr(model):
    def solve(hess, of_constraint):
        ball = NonlinearConstraint(lambda x: x @ x, 0, 2, jac=lambda x: 2 * x, hess=of_constraint)
        return scipy.optimize.minimize(
            rosen, np.full(N, 0.5), jac=rosen_der, hess=hess, constraints=ball, method="trust-constr"
        )

    ours = solve(HessianUpdate(model), HessianUpdate("sr1"))
    exact = solve(scipy.optimize.rosen_hess, lambda x, v: 2 * v[0] * np.eye(N))
    assert ours.success and ours.x == pytest.approx(exact.x, abs=1e-3) and ours.nit < 5 * exact.nit


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (lambda: HessianUpdate("broyden"), "`model`"),
        (lambda: HessianUpdate(memory=0), "`memory`"),
        (lambda: HessianUpdate(initial=-1).initialize(N, "hess"), "`initial`"),
        (lambda: HessianUpdate().initialize(N, "jac"), "`approx_type`"),
        (lambda: HessianUpdate().dot(np.ones(N)), "`initialize"),
    ],
)
def test_misuse(misuse, cause):
    with pytest.raises((ValueError, RuntimeError), match=cause):
        misuse()
