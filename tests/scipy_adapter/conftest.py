import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def default_mode(quick_compilation):
    """The adapters are tested as most users meet them: with JAX in 32-bit mode."""
    with jax.enable_x64(False):
        yield
