"""`equality=`: SQP, its multipliers, and constraints that are redundant or cannot be met."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status

pytestmark = pytest.mark.float64


@jax.jit
def exchange(state, value, gradient, equality):
    state = jaxqn.tell(state, value, gradient, equality=equality)
    return state, jaxqn.ask(state)


def solve(fun, equality, x0, dtype=np.float64):
    """Two variables and two constraints, so that all cases share one compilation."""
    c = lambda x: jnp.stack(equality(x))
    evaluate = jax.jit(lambda x: (*jax.value_and_grad(fun)(x), (c(x), jax.jacrev(c)(x))))
    x = np.array(x0, dtype)
    state = jaxqn.init(x, equality_like=np.zeros(2, dtype))
    while state.status == Status.RUNNING:
        state, x = exchange(state, *evaluate(x))
    return jaxqn.result(state)


def circle(x):
    return x @ x - 1, 0 * x[0]


def plane(x):
    return 3 * x[0] + 4 * x[1]


# name: objective, constraints, x0, solution
SOLVABLE = {
    "circle": (plane, circle, [1, 0], [-0.6, -0.8]),
    "from its centre": (plane, circle, [0, 0], [-0.6, -0.8]),
    "from far": (plane, circle, [1e3, -300], [-0.6, -0.8]),
    "already solved": (plane, circle, [-0.6, -0.8], [-0.6, -0.8]),
    "redundant": (plane, lambda x: (x @ x - 1, 3 - 3 * x @ x), [1, 1], [-0.6, -0.8]),
    "tiny f": (lambda x: 1e-12 * plane(x), circle, [1, 0], [-0.6, -0.8]),
    "huge f": (lambda x: 1e12 * plane(x), circle, [1, 0], [-0.6, -0.8]),
    "tiny c": (plane, lambda x: (1e-9 * (x @ x - 1), 0 * x[0]), [2, 0], [-0.6, -0.8]),
    "flat c": (lambda x: (x[1] - 2) ** 2, lambda x: (jnp.arctan(x[0] - 1), 0 * x[0]), [9, 0], [1, 2]),
    "no freedom": (plane, lambda x: (x[0] * x[1] - 2, 1e6 * (x[1] - 2 * x[0])), [3, 3], [1, 2]),
    "constant f": (lambda x: 0 * x[0], lambda x: (x[0] - 1, x[1] ** 3 - 8), [3, 3], [1, 2]),
    "NaN outside": (
        lambda x: -jnp.sum(jnp.log(x)),
        lambda x: (x[0] + 50 * x[1] - 1, 0 * x[0]),
        [0.9, 0.5],
        [0.5, 0.01],
    ),
}


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_solvable(name, dtype):
    fun, equality, x0, solution = SOLVABLE[name]
    found = solve(fun, equality, x0, dtype)
    assert found.success and found.nfev < 200, found
    assert_allclose(found.x, solution, rtol=1e-5 if dtype == np.float64 else 1e-3)


@pytest.mark.parametrize(
    "equality",
    [
        lambda x: (x @ x + 1, 0 * x[0]),
        lambda x: (x @ x - 1, (x - 3) @ (x - 3) - 1),
        lambda x: (x[0] + x[1] - 1, x[0] + x[1] - 2),
        lambda x: (x[0] - 1, 0 * x[0] + 1),
    ],
    ids=["no circle", "two circles", "parallel lines", "constant"],
)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_infeasible(equality, dtype):
    found = solve(lambda x: x @ x, equality, [0.3, 2], dtype)
    assert found.status == Status.INFEASIBLE and not found.success and found.nfev < 200, found
    assert_allclose(found.violation, np.abs(equality(found.x)).max(), rtol=1e-5)
    assert "violation" in found.message


def test_constraint_that_is_not_finite_at_the_start():
    found = solve(plane, lambda x: (jnp.log(x[0]), x[1]), [-1, 1])
    assert (found.status, found.nfev) == (Status.NONFINITE_START, 1)


def test_correction_avoids_the_maratos_effect():
    found = solve(lambda x: 2 * (x @ x - 1) - x[0], circle, [np.cos(0.5), np.sin(0.5)])
    assert_allclose(found.x, [1, 0], atol=1e-6)
    assert found.nfev <= 10  # 18 without the correction


def test_quadratic_programs_in_a_batch_match_the_dense_kkt_system():
    rng = np.random.default_rng(1)
    weights, A, rights = rng.uniform(1, 9, 30), rng.normal(size=(3, 30)), rng.normal(size=(3, 3))
    rights[1, 0] = np.nan

    def one(b):
        equality = lambda x, b: {"first": A[0] @ x["v"] - b[0], "rest": A[1:] @ x["v"] - b[1:]}
        fun = lambda x, b: 0.5 * weights @ x["v"] ** 2 - x["v"].sum()
        return jaxqn.minimize(fun, {"v": np.zeros(30)}, (b,), equality=equality, gtol=1e-9, ctol=1e-10)

    found = jax.jit(jax.vmap(one))(rights)
    assert_array_equal(found.status, [Status.CONVERGED, Status.NONFINITE_START, Status.CONVERGED])
    for lane in (0, 2):
        expected = np.linalg.solve(
            np.block([[np.diag(weights), A.T], [A, np.zeros((3, 3))]]), np.r_[np.ones(30), rights[lane]]
        )
        multipliers = np.r_[found.multipliers["first"][lane], found.multipliers["rest"][lane]]
        assert_allclose(np.r_[found.x["v"][lane], multipliers], expected, atol=1e-8)
        assert found.violation[lane] <= 1e-10


def test_resume_needs_the_equality_and_keeps_the_iterates():
    paused = jaxqn.minimize(plane, np.ones(2), equality=circle, maxfun=3)
    with pytest.raises(ValueError, match="pass `equality` again"):
        jaxqn.resume(plane, paused.state, maxfun=99)
    resumed = jaxqn.resume(plane, paused.state, equality=circle, maxfun=99)
    assert resumed.success
    assert_array_equal(resumed.x, jaxqn.minimize(plane, np.ones(2), equality=circle, maxfun=99).x)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"equality": circle, "method": "lsr1"}, "cannot take `equality`. Use 'auto'"), ({"ctol": 1e-3}, "`ctol`")],
)
def test_misuse(options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(plane, np.ones(2), **options)
