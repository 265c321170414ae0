import pytest

from jaxqn._algebra.matrices import rotate, rotation
from tests.reference.samples import assert_close

pytestmark = pytest.mark.float64


@pytest.mark.parametrize("size", [1, 1e-200, 1e200])
@pytest.mark.parametrize(("a", "b", "r"), [(3, 4, 5), (-3, 4, 5), (0, -2, 2), (-2, 0, 2)])
def test_a_rotation_clears_the_second_entry(a, b, r, size):
    a, b = float(a * size), float(b * size)
    assert_close(rotate(*rotation(a, b), a, b), [r * size, 0], 1e-15)


def test_the_rotation_of_zeros_is_the_identity():
    assert rotation(0.0, 0.0) == (1, 0)
