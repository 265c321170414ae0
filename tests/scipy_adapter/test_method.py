"""`jaxqn.scipy.method` inside SciPy and scikit-learn. Most problems have two variables, to share their programs."""

import collections
import concurrent.futures
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import LinearOperator

import jaxqn
from jaxqn.scipy import _method

X0 = np.array([-1.2, 1.0])


def solve(fun=rosen, x0=X0, **arguments):
    return scipy.optimize.minimize(fun, x0, method=jaxqn.scipy.method, **arguments)


class Recorded:
    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x):
        self.points.append(x.copy())
        return self.fun(x)


def test_the_result_has_the_fields_of_lbfgsb():
    ours, theirs = solve(jac=rosen_der), scipy.optimize.minimize(rosen, X0, jac=rosen_der, method="L-BFGS-B")
    assert ours.keys() == theirs.keys()
    assert ours.success is True and ours.status == 0
    assert ours.x == pytest.approx(1, abs=1e-4)
    assert ours.fun == rosen(ours.x) and np.array_equal(ours.jac, rosen_der(ours.x))
    assert ours.x.dtype == ours.jac.dtype == np.float64 and ours.x.flags.writeable
    assert not jax.config.jax_enable_x64


def test_hess_inv_is_an_operator_in_float64_that_survives_pickling():
    H = pickle.loads(pickle.dumps(solve(jac=rosen_der))).hess_inv
    dense = H.todense()
    assert isinstance(H, LinearOperator) and dense.dtype == np.float64
    assert dense == pytest.approx(np.linalg.inv(rosen_hess(np.ones(2))), rel=0.1)
    for product in (H @ X0, H.T @ X0, (H @ (1j * X0)).imag):
        assert product == pytest.approx(dense @ X0, rel=1e-12)


@pytest.mark.parametrize("method", ["auto", "lbfgs"])
def test_hess_inv_has_its_pairs_oldest_first(method):
    iterates, A = [np.ones(2)], np.array([[3.0, 1], [1, 9]])
    fun = lambda x: (0.5 * x @ A @ x, A @ x)
    H = solve(fun, iterates[0], jac=True, callback=iterates.append, options={"method": method, "maxiter": 2}).hess_inv
    first = iterates[1] - iterates[0]
    assert H.n_corrs == 2 and H.sk[0] / H.sk[0, 0] == pytest.approx(first / first[0])
    assert H.yk == pytest.approx(H.sk @ A) and H @ H.yk[-1] == pytest.approx(H.sk[-1]) and (H.rho > 0).all()


@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_a_hessian_gets_a_warning(name):
    with pytest.warns(RuntimeWarning, match=name):
        assert solve(jac=rosen_der, **{name: rosen_hess}).success


def test_a_limit_may_be_a_fraction():
    assert solve(options={"maxiter": 3.1, "maxfun": 1e3 + 0.5}).nit == 3


@pytest.mark.parametrize(("jac", "step"), [(None, 1e-3), ("2-point", 1e-5)])
def test_of_two_steps_the_scheme_chooses(jac, step):
    fun = Recorded(rosen)
    jaxqn.scipy.method(fun, np.zeros(2), jac=jac, eps=1e-3, finite_diff_rel_step=1e-5, maxiter=0)
    assert fun.points[1].tolist() == [step, 0]


def test_complex_steps_are_exact():
    assert jaxqn.scipy.method(rosen, X0, jac="cs", maxiter=0).jac == pytest.approx(rosen_der(X0), rel=1e-14)
    found = solve(jac=rosen_der, constraints=NonlinearConstraint(lambda x: x @ x, 0, 1, jac="cs"))
    assert found.x == pytest.approx([0.7864, 0.6177], abs=1e-4)
    with pytest.raises(TypeError, match="must return complex numbers"):
        jaxqn.scipy.method(lambda x: np.abs(x).sum(), X0, jac="cs")


def test_inside_shgo():
    found = scipy.optimize.shgo(rosen, [(-2, 0.5), (-2, 2)], minimizer_kwargs={"method": jaxqn.scipy.method})
    assert found.x == pytest.approx([0.5, 0.25], abs=1e-4)


def test_a_jax_objective_runs_in_float64():
    fun = lambda x: jnp.sum((x - 1 - 1e-10) ** 2)
    assert solve(fun, jac=jax.grad(fun), tol=1e-14).x - 1 == pytest.approx(1e-10, rel=1e-3)


def test_a_new_objective_compiles_nothing(caplog):
    solve()
    with jax.log_compiles():
        assert solve(lambda x: np.sum(np.cosh(x - 2)), tol=1e-7, options={"maxiter": 77}).success
        assert "Compiling" not in caplog.text
        jax.jit(lambda: jnp.ones(2))()
        assert "Compiling" in caplog.text


@pytest.mark.parametrize("call", [solve, jaxqn.scipy.method], ids=["through SciPy", "directly"])
def test_jac_true_with_args_and_an_objective_that_spoils_its_argument(call):
    gradient = np.zeros(2)

    def fun(x, centre):
        x -= centre
        gradient[:] = np.sinh(x)
        return np.array([np.sum(np.cosh(x))]), gradient

    found = call(fun, X0, args=3.0, jac=True)
    assert found.x == pytest.approx(3, abs=1e-4) and found.fun == pytest.approx(2)
    assert X0.tolist() == [-1.2, 1.0]


@pytest.mark.parametrize(("jac", "calls"), [(rosen_der, 1), (None, 3), ("2-point", 3), ("3-point", 5)])
def test_counts(jac, calls):
    found = jaxqn.scipy.method(fun := Recorded(rosen), X0, jac=jac)
    for_noise = 7 * (jac in (None, "2-point", "3-point") and found.message.startswith("SMALL_DECREASE"))
    assert found.success and found.nfev == len(fun.points) == calls * found.njev + for_noise


@pytest.mark.parametrize("tol", [None, 1e-12])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e4, 0), (1e8, 0), (1, 1e3)])
def test_the_error_of_differences_does_not_prevent_success(scale, offset, tol):
    for x0 in np.random.default_rng(0).normal(size=(5, 2)):
        found = solve(lambda x: scale * rosen(x) + offset, x0, tol=tol)
        assert found.success and found.x == pytest.approx(1, abs=1e-2)


def test_differences_see_a_float32_objective():
    found = solve(lambda x: np.sum((x.astype(np.float32) - 2) ** 2) + 1)
    assert found.success and found.x == pytest.approx(2, abs=1e-2)


@pytest.mark.parametrize(
    ("options", "steps"), [({"eps": [1e-3, 1e-4]}, [-1e-3, 1e-4]), ({"finite_diff_rel_step": 1e-3}, [-5e-3, 1e-3])]
)
def test_the_step_of_differences(options, steps):
    solve(fun := Recorded(rosen), [-5, 0.5], options={"maxiter": 0, **options})
    assert np.array(fun.points[1:]) - [-5, 0.5] == pytest.approx(np.diag(steps))


def test_workers_take_the_differences():
    def fun(x):
        return jnp.sum(jnp.cosh(x - 1))

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        batches = []
        found = solve(fun, options={"workers": lambda *task: batches.append(task) or pool.map(*task)})
    assert len(batches) == found.njev and np.array_equal(found.x, solve(fun).x)
    # With one free variable only one process starts, which saves seconds.
    line = [(0.5, 0.5), (0, 1)]
    assert np.array_equal(solve(bounds=line, options={"workers": 2}).x, solve(bounds=line).x)


@pytest.mark.parametrize("jac", [None, "3-point", rosen_der])
@pytest.mark.parametrize(
    "bounds",
    [[(0, 0.5), (-1, 2)], [(None, 0.5), (0, None)], np.array([[0, 0.5], [0, 1]]), Bounds(0, 0.5), [(0, 0.5)]],
    ids=str,
)
def test_bounds_in_each_form(bounds, jac):
    found = jaxqn.scipy.method(fun := Recorded(rosen), X0, jac=jac, bounds=bounds)
    assert found.success and found.x[0] == 0.5 and found.x[1] == pytest.approx(0.25, abs=1e-5)
    assert found.jac == pytest.approx(rosen_der(found.x), abs=1e-4)
    assert np.max(fun.points, axis=0)[0] == 0.5


@pytest.mark.parametrize("jac", [None, "3-point"])
def test_differences_stay_in_a_box_that_is_narrower_than_their_step(jac):
    found = jaxqn.scipy.method(fun := Recorded(lambda x: x[0] - 3 * x[1]), X0, jac=jac, bounds=[(0, 0), (0, 1e-9)])
    assert found.success and np.isnan(found.jac[0]) and found.jac[1] == pytest.approx(-3)
    assert np.min(fun.points) == 0 and np.max(fun.points, axis=0).tolist() == [0, 1e-9]


def ball(x, radius=2):
    return x @ x - radius**2


PLANE = np.array([[1.0, 1.0, 1.0]])
BOTH = lambda x: np.array([x @ x, x.sum()])


@pytest.mark.parametrize(
    "constraints",
    [
        [{"type": "eq", "fun": ball}, {"type": "EQ", "fun": lambda x: x.sum() - 1}],
        (
            {"type": "eq", "fun": ball, "jac": lambda x, radius: 2 * x, "args": (2,)},
            LinearConstraint(scipy.sparse.csr_array(PLANE), 1, 1),
        ),
        [NonlinearConstraint(ball, 0, 0, jac="3-point"), LinearConstraint(PLANE, 1, 1)],
        NonlinearConstraint(BOTH, [4, 1], [4, 1], jac=lambda x: scipy.sparse.csr_array(np.vstack([2 * x, PLANE]))),
        {"type": "eq", "fun": lambda x: BOTH(x) - [4, 1]},
    ],
)
def test_equalities_in_each_form(constraints):
    fun, x0 = lambda x: np.sum((x - [3, 1, -2]) ** 2), [1.0, 0.0, 0.0]
    theirs = scipy.optimize.minimize(fun, x0, constraints={"type": "eq", "fun": lambda x: BOTH(x) - [4, 1]}, tol=1e-12)
    ours = solve(fun, x0, constraints=constraints, bounds=[(None, None)] * 3)
    assert ours.success and ours.x == pytest.approx(theirs.x, abs=1e-4) and ours.maxcv < 1e-9
    assert ours.multipliers @ np.vstack([2 * ours.x, PLANE]) == pytest.approx(ours.jac, abs=1e-3)


@pytest.mark.parametrize(
    "constraints",
    [
        [{"type": "ineq", "fun": lambda x: [x @ x - 1, 4 - x @ x]}, {"type": "eq", "fun": lambda x: x.sum() - 1}],
        [NonlinearConstraint(lambda x: x @ x, 1, 4), LinearConstraint(PLANE, 1, 1)],
        NonlinearConstraint(BOTH, [1, 1], [4, 1]),
    ],
)
def test_inequalities_in_each_form_give_the_answer_and_multipliers_of_slsqp(constraints):
    fun, arguments = Recorded(lambda x: np.sum((x - [3, 1, -2]) ** 2)), {"bounds": Bounds(-0.9, 2), "tol": 1e-12}
    ours = solve(fun, [1.0, 0.0, 0.0], constraints=constraints, **arguments)
    assert np.min(fun.points) >= -0.9 and np.max(fun.points) <= 2
    in_slsqp = [NonlinearConstraint(lambda x: x @ x, 1, 4), LinearConstraint(PLANE, 1, 1)]
    theirs = scipy.optimize.minimize(fun, [1.0, 0.0, 0.0], method="SLSQP", constraints=in_slsqp, **arguments)
    assert ours.success and ours.x == pytest.approx(theirs.x, abs=1e-5) and ours.maxcv < 1e-8
    assert ours.multipliers == pytest.approx(theirs.multipliers, abs=1e-4) and ours.multipliers[2] > 0.1


def test_equalities_that_contradict_each_other_fail():
    found = solve(rosen, np.zeros(3), constraints=LinearConstraint([[1, 1, 1], [1, 1, 1]], [0, 1], [0, 1]))
    assert (found.success, found.status) == (False, 2) and "INFEASIBLE" in found.message


def test_both_kinds_of_callback_see_each_iterate(monkeypatch):
    monkeypatch.setattr(_method, "_work", collections.Counter())  # so both solves run in NumPy
    points, results = [], []
    found = solve(callback=points.append)
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == found.nit and np.array_equal(points[-1], found.x)
    assert np.array_equal(points, [result.x for result in results])
    assert [result.fun for result in results] == [rosen(x) for x in points]


def test_a_callback_stops_the_solve():
    def stop(xk):
        if xk[0] > 0:
            raise StopIteration

    found = solve(callback=stop)
    assert (found.success, found.status) == (False, 99) and 0 < found.x[0] < 0.5


def test_tol_sets_both_tolerances_unless_they_are_given():
    ending = lambda **options: solve(jac=rosen_der, tol=0.1, options=options).message.split(":")[0]
    assert (ending(gtol=0), ending(ftol=0)) == ("SMALL_DECREASE", "CONVERGED")
    assert 1e-5 < np.abs(solve(jac=rosen_der, tol=0.1, options={"ftol": 0}).jac).max() <= 0.1


@pytest.mark.parametrize(
    ("jac", "options", "count", "expected"),
    [(None, {"maxiter": 3}, "nit", 3), (rosen_der, {"maxfun": 7}, "nfev", 7), (None, {"maxfun": 20.0}, "nfev", 18)],
)
def test_limits(jac, options, count, expected):
    found = solve(jac=jac, options=options)
    assert (found.success, found.status, found[count]) == (False, 1, expected)
    assert found.fun == rosen(found.x) and next(iter(options)) in found.message


@pytest.mark.parametrize(
    ("fun", "jac", "cause"),
    [
        (rosen, lambda x: -rosen_der(x), "check_grad"),
        (lambda x: np.nan, None, "NONFINITE_START"),
        (lambda x: x[1] ** 2 - x[0], lambda x: [-1, 2 * x[1]], "UNBOUNDED"),
    ],
)
def test_failures(fun, jac, cause):
    found = solve(fun, jac=jac)
    assert (found.success, found.status) == (False, 2) and cause in found.message


@pytest.mark.parametrize(
    ("constraints", "searches"), [((), 1), (LinearConstraint([[1, 1]], 0, 0), 3)], ids=["Wolfe", "merit"]
)
def test_maxls_limits_each_search(constraints, searches):
    """f is finite only at x0, so that every search fails, and so does every probe."""
    fun = lambda x: 1.0 if x.tolist() == [0, 0] else np.nan
    options = ({"maxls": maxls, "maxcor": 1} for maxls in (2, 5))
    short, long = (solve(fun, [0, 0], jac=lambda x: [1, 2], constraints=constraints, options=each) for each in options)
    assert short.status == long.status == 2 and long.nfev - short.nfev == searches * (5 - 2) and short.nfev < 60


def test_method_and_maxcor_choose_the_model():
    """Three pairs change a multiple of I in six directions, and leave the other three alike."""
    found = solve(x0=np.linspace(-1, 2, 9), jac=rosen_der, options={"method": "lbfgs", "maxcor": 3, "maxiter": 9})
    eigenvalues = np.linalg.eigvalsh(found.hess_inv.todense())
    assert np.sum(np.diff(eigenvalues) < 1e-10 * eigenvalues[-1]) == 2


@pytest.mark.parametrize(
    ("options", "lines"),
    [({}, 0), ({"disp": True}, 8), ({"iprint": 0}, 2), ({"iprint": 3}, 4), ({"disp": False, "iprint": 1}, 0)],
)
def test_printing(options, lines, capsys):
    solve(options={"maxiter": 6, **options})
    assert len(capsys.readouterr().out.splitlines()) == lines


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"constraints": NonlinearConstraint(ball, 1, 0)}, "leaves no room"),
        ({"constraints": LinearConstraint([[1, 1]], ub=1, keep_feasible=True)}, "cannot keep"),
        ({"constraints": LinearConstraint(PLANE, 1, 1)}, "3 columns"),
        ({"constraints": NonlinearConstraint(ball, 0, 0, hess=np.dot)}, "`hess` of `constraints`"),
        ({"constraints": NonlinearConstraint(ball, 0, 0, jac="5-point")}, "'5-point'"),
        ({"constraints": NonlinearConstraint(ball, [0, 0], 0)}, "`lb` has 2"),
        ({"constraints": {"type": "eq", "fun": ball, "jac": lambda x: PLANE}}, "Jacobian"),
        ({"constraints": {"type": "eq", "fun": ball, "grad": ball}}, "may have 'jac'"),
        ({"constraints": ball}, "must be a dict"),
        ({"bounds": [(0, 1)] * 3}, "each of the 2 variables"),
        ({"bounds": [(1, 0), (0, 1)]}, "no room"),
        ({"options": {"xtol": 1}}, "no option `xtol`"),
        ({"options": {"method": "newton"}}, "Unknown `method`"),
        ({"options": {"method": "bfgs", "maxcor": 5}}, "`maxcor`"),
        ({"options": {"method": "lsr1", "maxls": 5}}, "`maxls`"),
        ({"options": {"maxls": 0}}, "`maxls`"),
        ({"options": {"maxcor": 2.5}}, "`maxcor`"),
        ({"options": {"eps": 0}}, "`eps`"),
        ({"options": {"workers": 0}}, "`workers`"),
        ({"tol": -1}, "`tol`"),
        ({"callback": 1}, "`callback`"),
        ({"x0": [1j, 0]}, "`x0`"),
        ({"fun": lambda x: x}, "scalar"),
        ({"fun": lambda x: None}, "real numbers"),
        ({"fun": lambda x: (rosen(x), x)}, "jac=True"),
        ({"jac": lambda x: np.ones(3)}, "gradient has shape"),
    ],
)
def test_refusals_name_their_cause(arguments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        solve(**arguments)


def test_basinhopping():
    fun = lambda x: np.sum(x**2 - 3 * np.cos(3 * x))
    assert solve(fun, [2.0, 2.0]).fun > -5
    arguments = {"minimizer_kwargs": {"method": jaxqn.scipy.method}, "rng": np.random.default_rng(0)}
    found = scipy.optimize.basinhopping(fun, [2.0, 2.0], niter=30, stepsize=2, **arguments)
    assert found.fun == pytest.approx(-6) and found.minimization_failures == 0


def test_gaussian_process():
    processes = pytest.importorskip("sklearn.gaussian_process")

    def optimizer(objective, theta, bounds):
        found = solve(objective, theta, jac=True, bounds=bounds)
        assert found.success
        return found.x, found.fun

    t = np.linspace(0, 5, 30)
    y = np.sin(t) + 0.1 * np.random.default_rng(0).normal(size=t.size)
    kernel = processes.kernels.RBF() + processes.kernels.WhiteKernel(0.1)
    ours = processes.GaussianProcessRegressor(kernel, optimizer=optimizer).fit(t[:, None], y)
    theirs = processes.GaussianProcessRegressor(kernel).fit(t[:, None], y)
    assert ours.kernel_.theta == pytest.approx(theirs.kernel_.theta, abs=1e-3)


@pytest.mark.parametrize("container", [np.array, lambda rows: dict(enumerate(rows)).values()])
def test_the_forms_of_constraints_that_slsqp_takes(container):
    rows = [{"type": "eq", "fun": lambda x, a, b: a * x[0] - b, "args": np.array([2.0, 1.0])}]
    found = scipy.optimize.minimize(lambda x: x @ x, [1, 1], method=jaxqn.scipy.method, constraints=container(rows))
    np.testing.assert_allclose(found.x, [0.5, 0], atol=1e-5)


@pytest.mark.parametrize(("noise", "eps", "succeeds"), [(1e-11, None, True), (1e-8, None, False), (1e-8, 1e-4, True)])
def test_noise_that_swamps_the_differences_gives_no_success(noise, eps, succeeds):
    for random in map(np.random.default_rng, range(10)):
        noisy = lambda x: rosen(x) + noise * random.normal()  # noqa: B023
        found = jaxqn.scipy.method(noisy, random.uniform(-1, 1, 3), eps=eps)
        assert found.success == succeeds and (rosen(found.x) < 1e-2 or "noisy" in found.message)


def test_a_small_decrease_is_no_success_until_the_noise_has_been_measured():
    whole = jaxqn.scipy.method(rosen, np.zeros(3))
    cut = jaxqn.scipy.method(rosen, np.zeros(3), maxfun=whole.nfev - 1)
    assert whole.message.startswith("SMALL_DECREASE") and cut.message.startswith("MAXFUN") and not cut.success
