"""`jaxqn.scipy.minimize` under `grad`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn


def test_a_success_at_the_precision_limit_has_its_derivative():
    random = np.random.default_rng(0)
    A, b = (
        (random.normal(size=(2000, 5)) * 2.0 ** np.arange(5)).astype("float32"),
        random.normal(size=2000).astype("float32"),
    )

    def total(t):
        result = jaxqn.scipy.minimize(lambda x: jnp.sum((A @ x - t * b) ** 2), jnp.zeros(5, "float32"), method="BFGS")
        return result.x.sum(), result

    slope, result = jax.grad(total, has_aux=True)(np.float32(1000))
    assert result.success and np.abs(result.jac).max() > 1e-5
    assert slope == pytest.approx(np.linalg.lstsq(A, b)[0].sum(), rel=1e-3)
