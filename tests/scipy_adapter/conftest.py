import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def default_mode():
    """The adapters are tested as most users meet them: with JAX in 32-bit mode."""
    with jax.enable_x64(False):
        yield
