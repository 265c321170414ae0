"""Multinomial logistic regression on scikit-learn's digits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from examples import digits, ridge

pytestmark = pytest.mark.float64


@pytest.fixture(scope="module")
def data():
    return digits.load()


@pytest.fixture(scope="module")
def reference(data):
    return digits.reference_fit(*data)


@pytest.mark.parametrize("method", ["lbfgs", "auto"])
def test_the_coefficients_agree_with_scikit_learn(method, data, reference):
    result = digits.fit(*data, method=method)
    assert result.success
    np.testing.assert_allclose(result.x["weights"], reference.coef_, atol=5e-3)
    # Adding one number to every bias changes nothing.
    centred = lambda bias: bias - bias.mean()
    np.testing.assert_allclose(centred(result.x["bias"]), centred(reference.intercept_), atol=3e-2)
    np.testing.assert_array_equal(digits.logits(result.x, data[0]).argmax(axis=1), reference.predict(data[0]))


@pytest.mark.parametrize("method", ["lbfgs", "auto"])
def test_the_default_rule_costs_little_more_than_a_gradient_test_and_one_check(method, data):
    plain = digits.fit(*data, method=method, gtol=1e-5)
    assert plain.success
    assert digits.fit(*data, method=method).nfev <= 1.35 * plain.nfev + 60


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_restart_from_the_answer_takes_one_check(dtype, data):
    again = jaxqn.minimize(digits.loss, digits.fit(*data).x, tuple(data))
    assert again.success and again.nfev <= 60, again


def test_ridge_strengths_are_tuned_through_the_inner_fit():
    training, validation, _ = ridge.load()

    def closed_form(log_strengths):
        features, targets = training
        normal = features.T @ features / len(targets) + jnp.diag(jnp.exp(log_strengths))
        return ridge.squared_error(jnp.linalg.solve(normal, features.T @ targets / len(targets)), validation)

    result = ridge.tune(training, validation)
    value, gradient = jax.value_and_grad(closed_form)(result.x)
    assert result.success
    assert value < 0.97 * min(closed_form(np.full(10, common)) for common in np.linspace(-8, 4, 25))
    np.testing.assert_allclose(result.fun, value, rtol=1e-8)
    np.testing.assert_allclose(result.jac, gradient, atol=1e-8)
