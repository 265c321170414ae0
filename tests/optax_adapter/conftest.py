import pytest


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs(quick_compilation):
    """These modules share small programs, so they keep them."""
