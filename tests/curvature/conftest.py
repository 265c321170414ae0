import pytest


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """These modules share small programs, so they keep them."""
