"""SQP with `jac_sparsity`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxqn
from jaxqn import Status
from tests import structured
from tests.objectives import assert_identical

# The least f of 100 stages, by IPOPT.
VAN_DER_POL = 2.8822830
N = 120
TARGET = np.sin(np.arange(N) / 7)
DIFFERENCES = np.diff(np.eye(N), 2, axis=0)[::2]


@functools.cache
def controller(dtype):
    """From any state, with the states and the rows in any units, and with the first rows twice."""

    def solve(start, units, rows, guess):
        fun, _, options = structured.van_der_pol(100, start=start)

        def dynamics(z):
            first, rest = options["equality"](z / units)
            return first, 2 * first, rest * rows

        bounds = tuple(side * units for side in options["bounds"])
        return jaxqn.minimize(lambda z: fun(z / units), guess, equality=dynamics, bounds=bounds, jac_sparsity="detect")

    compiled = jax.jit(solve)
    return lambda *inputs: compiled(*(np.asarray(each, dtype) for each in inputs))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_optimal_control_is_right_in_any_units_with_redundant_rows(dtype):
    random, spread = np.random.default_rng(0), {"float32": 2, "float64": 3}[dtype]
    for k in range(6):
        units, rows = (10 ** (min(k, 1) * random.uniform(-spread, spread, size)) for size in (4, 3))
        found = controller(dtype)([0, 1, 0], units, rows, np.zeros((101, 4)))
        assert found.success and found.fun == pytest.approx(VAN_DER_POL, rel=1e-5)


@pytest.mark.float64
def test_a_plan_for_a_state_nearby_is_a_good_start():
    solve = lambda start, guess: controller("float64")(start, np.ones(4), np.ones(3), guess)
    plan = solve([0, 1, 0], np.zeros((101, 4)))
    cold, warm = (solve([0, 1.01, 0], guess) for guess in (np.zeros((101, 4)), plan.x))
    assert warm.success and warm.fun == pytest.approx(float(cold.fun), rel=1e-8) and warm.nit < 0.7 * cold.nit


@pytest.mark.float64
def test_optimal_control_needs_no_pattern():
    fun, x0, options = structured.van_der_pol(25)
    found = jaxqn.minimize(fun, x0, **options)
    assert found.success and found.fun == pytest.approx(2.9907891, rel=1e-6)  # by IPOPT


@pytest.mark.float64
def test_a_free_time_and_a_budget_cost_few_colours():
    fun, x0, options = structured.obstacles(50)
    found = jaxqn.minimize(fun, x0, jac_sparsity="detect", **options)
    assert found.success and found.fun == pytest.approx(13.236453, rel=1e-5)
    assert found.state._state.problem.pattern.colouring[0].max() < 10


def distance(x, shift=0.0):
    return 0.5 * jnp.sum((x - TARGET) ** 2)


def bends(x, shift=0.0):
    return jnp.diff(x, 2)[::2] - shift


def projection(shift, **options):
    return jaxqn.minimize(distance, np.zeros(N), shift, equality=bends, jac_sparsity=DIFFERENCES != 0, **options)


@pytest.mark.float64
class TestAProjection:
    INVERSE = np.linalg.pinv(DIFFERENCES)

    def test_a_batch_and_its_derivatives(self):
        shifts = np.array([0, 0.1])
        x, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda shift: projection(shift).x[7])))(shifts)
        np.testing.assert_allclose(x, [(TARGET - self.INVERSE @ (DIFFERENCES @ TARGET - s))[7] for s in shifts], 1e-6)
        np.testing.assert_allclose(slopes, self.INVERSE[7].sum(), 1e-6)

    def test_covariance_and_intervals(self):
        found, exact = projection(0.0), (np.eye(N) - self.INVERSE @ DIFFERENCES)[:3, :3]
        options = {"equality": bends, "of": lambda x: x[:3]}
        np.testing.assert_allclose(jaxqn.covariance(distance, found, **options).matrix, exact, atol=1e-7)
        upper = jaxqn.intervals(distance, found, **options).upper
        np.testing.assert_allclose(upper - found.x[:3], np.diag(exact) ** 0.5, 1e-3)

    def test_a_saved_state_goes_on(self):
        whole, paused = projection(0.0), projection(0.0, maxfun=4).state
        state = jaxqn.import_state(jaxqn.export_state(paused), np.zeros(N))
        found = jaxqn.resume(distance, state, 0.0, equality=bends, maxfun=1000)
        assert_identical(jaxqn.export_state(state), jaxqn.export_state(paused))
        assert found.success and found.nfev == whole.nfev
        np.testing.assert_allclose(found.x, whole.x, atol=1e-12)
        with pytest.raises(TypeError, match="`tell` takes dense Jacobians"):
            jaxqn.tell(state, 0.0, np.zeros(N), equality=(np.zeros(59), DIFFERENCES))

    def test_hess_inv0(self):
        found = projection(0.1, hess_inv0=projection(0.0).hess_inv)
        assert found.success
        np.testing.assert_allclose(found.x, TARGET - self.INVERSE @ (DIFFERENCES @ TARGET - 0.1), atol=1e-6)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (np.ones((N, 59), bool), r"has the shape \(120, 59\), and the Jacobian has \(59, 120\)"),
        (scipy.sparse.eye_array(3), r"has the shape \(3, 3\)"),
        ("auto", 'must be "detect"'),
    ],
)
def test_a_bad_pattern_is_refused(pattern, message):
    with pytest.raises(ValueError, match=message):
        jaxqn.minimize(distance, np.zeros(N), equality=bends, jac_sparsity=pattern)


def test_a_pattern_needs_a_jacobian():
    with pytest.raises(ValueError, match="needs a Jacobian"):
        jaxqn.minimize(distance, np.zeros(N), jac_sparsity="detect")


def test_detection_refuses_traced_indices_that_the_constraints_use():
    def solve(equality, places):
        return jaxqn.minimize(lambda x, i: x[i] @ x[i], np.ones(N), places, equality=equality, jac_sparsity="detect")

    with pytest.raises(ValueError, match="Close over them as NumPy arrays, or pass a pattern"):
        jax.eval_shape(functools.partial(solve, lambda x, i: x[i]), np.arange(3))
    assert jax.eval_shape(functools.partial(solve, lambda x, i: x[:2]), np.arange(3)).x.shape == (N,)


def test_a_dense_solve_that_is_too_large_names_the_option():
    with pytest.raises(ValueError, match='pass jac_sparsity="detect"'):
        jaxqn.minimize(jnp.sum, np.zeros(20_000), equality=jnp.diff)


def test_an_infeasible_chain_is_no_success():
    chain = lambda x: (jnp.diff(x), x[0], x[-1] - 1)
    assert jaxqn.minimize(distance, np.zeros(N), equality=chain, jac_sparsity="detect").status == Status.INFEASIBLE
