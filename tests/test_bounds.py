"""`bounds=`: the rows of awkward input, every spelling, and nonnegative least squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jaxqn
from jaxqn import Status
from jaxqn._algebra.vectors import Vector
from jaxqn._problems.point import Box
from jaxqn._steps.line import two_metric_direction
from jaxqn.curvature._matrix import unwrap

pytestmark = pytest.mark.float64

INF = np.inf
C, W = np.array([1.0, -2.0, 3.0]), np.array([1.0, 5.0, 25.0])


def bowl(x):
    d = x - C.astype(x.dtype)
    return jnp.sum(W.astype(x.dtype) * d**2 + 0.1 * d**4)


# name: objective, x0, lower, upper, solution
ROWS = {
    "some active": (bowl, 0, [-1, -1.1, -1], [0.3, 1, 5], [0.3, -1.1, 3]),
    "some fixed": (bowl, 0, [0.7, -INF, -INF], [0.7, INF, INF], [0.7, -2, 3]),
    "all fixed": (bowl, 0, [0.7, 0.1, 9], [0.7, 0.1, 9], [0.7, 0.1, 9]),
    "infinite": (bowl, 0, [-INF] * 3, [INF] * 3, C),
    "x0 outside": (bowl, 50, [0, 0, 0], [2.1, 2.1, 2.1], [1, 0, 2.1]),
    "far": (bowl, 1e6, [0, 0, 0], [INF] * 3, [1, 0, 3]),
    "tiny f": (lambda x: 1e-12 * bowl(x), 0, [0, -1.1, 0], [INF] * 3, [1, -1.1, 3]),
    "huge f": (lambda x: 1e12 * bowl(x), 0, [-9, -1.1, -9], [9] * 3, [1, -1.1, 3]),
    "infinite on a bound": (
        lambda x: jnp.sum(x * np.float32([2, 10, 50]) - jnp.log(x)),
        0.5,
        [0] * 3,
        [1] * 3,
        [0.5, 0.1, 0.02],
    ),
    "linear": (lambda x: x[0] - 2 * x[1] + 1e-3 * x[2], 0, [-0.1, -INF, -700], [INF, 0.3, 1], [-0.1, 0.3, -700]),
}


@jax.jit
def exchange(state, value, gradient):
    state = jaxqn.tell(state, value, gradient)
    return state, jaxqn.ask(state)


def solve_and_watch(fun, x0, lower, upper, method):
    state, evaluate = jaxqn.init(x0, bounds=(lower, upper), method=method), jax.jit(jax.value_and_grad(fun))
    x = jaxqn.ask(state)
    while state.status == Status.RUNNING:
        assert np.all((lower <= np.asarray(x)) & (np.asarray(x) <= upper))
        state, x = exchange(state, *evaluate(x))
    return jaxqn.result(state)


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize(
    ("method", "dtype"),
    [
        ("auto", np.float64),
        ("auto", np.float32),
        ("L-BFGS-B", np.float64),
        ("lbfgs", np.float32),
        ("corrected-bns", np.float64),
    ],
)
def test_row(row, method, dtype):
    fun, start, *rest = ROWS[row]
    lower, upper, solution = (np.array(entries, dtype) for entries in rest)
    found = solve_and_watch(fun, np.full(3, start, dtype), lower, upper, method)
    assert found.success and found.nfev < 200 and found.x.dtype == dtype
    assert_allclose(found.x, solution, rtol=1e-5 if dtype == np.float64 else 1e-3)
    on_bound = (solution == lower) | (solution == upper)
    assert_array_equal(np.asarray(found.x)[on_bound], solution[on_bound])
    assert_array_equal(found.active != 0, on_bound)
    assert_array_equal(np.where(found.active > 0, upper, lower)[on_bound], solution[on_bound])


def test_unbounded_within_the_bounds():
    found = solve_and_watch(lambda x: x[1] ** 2 - x[0] + x[2], np.ones(3), np.zeros(3), np.full(3, INF), "auto")
    assert found.status == Status.UNBOUNDED and found.nfev <= 200 and np.isfinite(found.x).all()


@pytest.mark.parametrize(
    "bounds",
    [
        (0, [2, 1, None]),
        (np.zeros(3), jnp.array([2, 1, INF])),
        [(0, 2), (0, 1), (0, None)],
        np.array([[0, 2], [0, 1], [0, INF]]),
        scipy.optimize.Bounds(0, [2, 1, INF]),
    ],
)
def test_spellings(bounds):
    assert_array_equal(jaxqn.ask(jaxqn.init(np.array([5.0, -5.0, 5.0]), bounds=bounds)), [2, 0, 5])


def test_prefix_of_a_pytree_and_pairs_with_none():
    x0 = {"a": [np.full(2, -5.0), -5.0], "b": np.full((2, 2), 5.0), "name": "kept"}
    x = jaxqn.ask(jaxqn.init(x0, bounds=({"a": 1, "b": None, "name": None}, 3)))
    assert_array_equal(np.concatenate([x["a"][0], [x["a"][1]], x["b"].ravel()]), [1, 1, 1, 3, 3, 3, 3])
    assert_array_equal(jaxqn.ask(jaxqn.init(np.array([-1.0, 9.0]), bounds=[(0, None), (None, 2)])), [0, 2])


@pytest.mark.parametrize(
    ("x0", "options", "words"),
    [
        (np.zeros(2), {"bounds": [(0, 1), (2, 3)]}, r"np.array\(\[0, 2\]\), np.array\(\[1, 3\]\)"),
        (np.zeros(3), {"bounds": (np.zeros(4), None)}, r"`bounds` has shape \(4,\)"),
        (np.zeros(3), {"bounds": (0, 1, 2, 3)}, "`bounds` must be"),
        (np.zeros(3), {"bounds": (1, 0)}, "lower = 1.0 and upper = 0.0"),
        (np.zeros(3), {"bounds": (np.nan, 0)}, "without NaN"),
        (np.zeros(3), {"bounds": (0, 1), "method": "bfgs"}, "cannot take `bounds`. Use 'auto'"),
    ],
)
def test_misuse(x0, options, words):
    with pytest.raises(ValueError, match=words):
        jaxqn.minimize(jnp.sum, x0, **options)


def test_nonnegative_least_squares_singly_and_with_bounds_for_each_lane():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(60, 25)) * np.logspace(0, 1, 25), rng.normal(size=60)
    fun = lambda x: jnp.sum((A @ x - b) ** 2)
    expected = scipy.optimize.nnls(A, b)[0]
    found = jaxqn.minimize(fun, np.ones(25), bounds=(0, None), method="lbfgs")
    assert_allclose(found.x, expected, atol=1e-6)
    assert_array_equal(found.active, np.where(expected == 0, -1, 0))

    lowers = np.stack([np.zeros(25), rng.uniform(-0.1, 0.1, 25), np.full(25, np.nan), np.full(25, 2e9)])
    found = jax.jit(jax.vmap(lambda lower: jaxqn.minimize(fun, np.ones(25), bounds=(lower, 1e9))))(lowers)
    for lane in (0, 1):
        assert_allclose(found.x[lane], lowers[lane] + scipy.optimize.nnls(A, b - A @ lowers[lane])[0], atol=1e-6)
    assert_array_equal(found.success, [True, True, False, False])
    assert_array_equal(found.status[2:], Status.INVALID_BOUNDS)
    assert_array_equal(found.nfev[2:], 0)


def test_resume_and_max_step():
    options = {"bounds": (-1.5, 2.5), "max_step": 0.2}
    paused = jaxqn.minimize(bowl, np.zeros(3), maxiter=3, **options)
    assert 0.4 < np.abs(paused.x).max() <= 0.6 + 1e-12
    whole, resumed = (
        jaxqn.minimize(bowl, np.zeros(3), maxiter=99, **options),
        jaxqn.resume(bowl, paused.state, maxiter=99),
    )
    assert whole.success and whole.nfev == resumed.nfev
    assert_array_equal(whole.x, resumed.x)


@pytest.mark.parametrize("seed", range(8))
def test_the_two_metric_direction_against_a_dense_subspace_solve(seed):
    rng = np.random.default_rng(seed)
    S, initial = rng.normal(size=(4, 12)), rng.uniform(0.1, 1, 12)
    H = jaxqn.curvature.InverseBFGS.from_pairs(S, S * rng.uniform(0.5, 9, size=(4, 12)), memory=4, initial=initial)
    lower, upper, g = np.where(rng.random(12) < 0.3, -INF, -1.0), np.ones(12), rng.normal(size=12)
    x = np.clip(1.5 * rng.normal(size=12), lower, upper)
    *vectors, low, high = (Vector((jnp.asarray(v),)) for v in (x, g, lower, upper))
    (found,) = two_metric_direction(unwrap(H), *vectors, Box(low, high, None)).blocks

    expected, B = np.clip(x - initial * g, lower, upper) - x, np.linalg.inv(H.todense())
    free = (lower < x - initial * g) & (x - initial * g < upper)
    expected[free] = 0
    expected[free] = -np.linalg.solve(B[np.ix_(free, free)], (g + B @ expected)[free])
    expected[((x == lower) & (expected < 0)) | ((x == upper) & (expected > 0))] = 0
    assert 0 < free.sum() < 12 and g @ found < 0
    assert (found - expected) @ B @ (found - expected) < -0.01 * g @ expected


def test_on_one_face_auto_learns_the_reduced_hessian():
    """Variables that stay on their bounds leave the iterates as they are without them."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 8)), rng.normal(size=30)
    fun = lambda x: jnp.sum((A[:, : x.size] @ x - b) ** 2) + 1e3 * x[5:].sum()
    lower, options = np.repeat([-INF, 0], [5, 3]), {"gtol": 1e-9, "maxiter": 5}
    whole, reduced = (jaxqn.minimize(fun, np.zeros(n), bounds=(lower[:n], None), **options) for n in (8, 5))
    assert_allclose(whole.x, np.append(reduced.x, np.zeros(3)), rtol=1e-6)
    assert np.abs(reduced.jac).max() > 1e-6
