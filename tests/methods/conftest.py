import jax
import pytest


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """These modules share small programs that run briefly: so keep them, and compile them without optimising."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
