"""Multinomial logistic regression on scikit-learn's digits."""

import numpy as np
import pytest

from examples import digits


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
def test_the_default_rule_costs_little_more_than_a_gradient_test(method, data):
    plain = digits.fit(*data, method=method, gtol=1e-5)
    assert plain.success
    assert digits.fit(*data, method=method).nfev <= 1.5 * plain.nfev
