"""Every product against the dense matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.linalg import inv

from jaxqn import curvature
from jaxqn.curvature._bfgs import Factors
from jaxqn.curvature._pairs import Gram
from tests.curvature.cases import CASES, INITIALS, M, N, built, dense, fed, over
from tests.reference.samples import assert_close, pairs

pytestmark = pytest.mark.float64

S, Y = pairs(0, M + 2, N)
U, V = np.random.default_rng(1).normal(size=(2, N))
A = np.array([[0, 0], [2, 0], [0, 0], [1, -1], [0, 3], [0, 0], [0.5, 0]])
C, FREE = np.array([0.3, -1.2]), np.array([5, 0, 3, 2])
MASK = np.isin(np.arange(N), FREE)
SPARSE = BCOO.fromdense(A, nse=7)  # with padding


def products(matrix, u, v, A, sparse, mask, free):
    step, multipliers = matrix.constrained_step(v, A, C)
    return {
        "matmul": matrix @ v,
        "bilinear": matrix.bilinear(u, v),
        "quadratic": matrix.quadratic(v),
        "column": matrix.column(free[0]),
        "entries": jnp.stack([matrix.entry(free[2], -1), matrix.entry(2, 2)]),
        "diagonal": matrix.diagonal(),
        "project": matrix.project(A),
        "project sparse": matrix.project(sparse),
        "step": step,
        "multipliers": multipliers,
        "inverse": matrix.inverse() @ v,
        "mask": matrix.restrict(mask) @ v,
        "mask inverse": matrix.restrict(mask).inverse() @ v,
        "indices": matrix.restrict(free) @ v[free],
        "indices inverse": matrix.restrict(free).inverse() @ v[free],
    }


def dense_products(D):
    Z = np.eye(N)[:, FREE]
    kkt = np.linalg.solve(np.block([[inv(D), A], [A.T, np.zeros((2, 2))]]), -np.r_[V, C])
    return {
        "matmul": D @ V,
        "bilinear": U @ D @ V,
        "quadratic": V @ D @ V,
        "column": D[:, 5],
        "entries": [D[3, -1], D[2, 2]],
        "diagonal": np.diag(D),
        "project": A.T @ D @ A,
        "project sparse": A.T @ D @ A,
        "step": kkt[:N],
        "multipliers": kkt[N:],
        "inverse": inv(D) @ V,
        "mask": Z @ Z.T @ D @ Z @ Z.T @ V,
        "mask inverse": Z @ inv(Z.T @ D @ Z) @ Z.T @ V,
        "indices": Z.T @ D @ Z @ V[FREE],
        "indices inverse": inv(Z.T @ D @ Z) @ V[FREE],
    }


compiled_products = jax.jit(products)


def states(case, initial):
    """Empty, partly filled, wrapped, and refilled over forgotten pairs: each with its dense matrix."""
    wrapped = built(case.cls, S, Y, initial)
    yield wrapped.reset(), (1 if initial is None else initial) * np.eye(N)
    yield built(case.cls, S[:2], Y[:2], initial), case.dense(S[:2], Y[:2], initial)
    yield wrapped, case.dense(S[-M:], Y[-M:], initial)
    yield fed(wrapped.reset(), S[:2], Y[:2]), case.dense(S[:2], Y[:2], initial)


@pytest.mark.parametrize(
    ("name", "initial"), [*((name, "diagonal") for name in CASES), ("InverseBFGS", "default"), ("Broyden", "scalar")]
)
def test_products(name, initial):
    for matrix, D in states(CASES[name], INITIALS[initial]):
        actual = compiled_products(matrix, U, V, A, SPARSE, MASK, FREE)
        for product, expected in dense_products(D).items():
            assert_close(actual[product], expected, 1e-9, product)


def test_products_in_float32_under_vmap():
    case, initial = CASES["InverseBFGS"], INITIALS["diagonal"]

    def lane(s, y):
        return products(case.cls.from_pairs(s, y, initial=initial), U, V, A, SPARSE, MASK, FREE)

    actual = jax.jit(jax.vmap(lane))(np.float32([S[:M], S[-M:]]), np.float32([Y[:M], Y[-M:]]))
    for index, kept in enumerate([slice(M), slice(-M, None)]):
        for product, expected in dense_products(case.dense(S[kept], Y[kept], initial)).items():
            assert actual[product].dtype == np.float32, product
            assert_close(actual[product][index], expected, 1e-4, product)


@pytest.mark.parametrize(
    "sparse",
    [
        scipy.sparse.csr_matrix(A),
        scipy.sparse.csc_array(A),
        scipy.sparse.coo_array(([1.0, 2, 3], ([4, 4, 1], [0, 0, 1])), shape=(N, 2)),
        scipy.sparse.csr_array((N, 2)),
    ],
    ids=["csr", "csc", "repeated", "zero"],
)
def test_scipy_sparse_matrices(sparse):
    H, full = built(curvature.InverseBFGS, S, Y), sparse.toarray()
    assert_close(jax.jit(lambda H: H.project(sparse))(H), full.T @ dense(H) @ full)


def test_the_constrained_step_takes_sparse_constraints():
    H = built(curvature.InverseBFGS, S, Y)
    steps = jax.jit(lambda H: [H.constrained_step(V, a, C)[0] for a in (SPARSE, scipy.sparse.csr_matrix(A))])(H)
    assert_close(steps, [dense_products(dense(H))["step"]] * 2)


@over(lambda case: case.is_bfgs)
@pytest.mark.parametrize("initial", ["default", "diagonal"])
def test_logdet_and_square_root(case, initial):
    factored = jax.jit(lambda matrix: (matrix.logdet(), matrix.sqrt().todense()))
    for matrix, D in states(case, INITIALS[initial]):
        logdet, root = factored(matrix)
        assert float(logdet) == pytest.approx(np.linalg.slogdet(D)[1], abs=1e-11)
        assert_close(root @ root.T, D)


def test_the_inverse_of_inverse_bfgs_can_be_updated():
    B = jax.jit(lambda H: H.inverse())(built(curvature.InverseBFGS, S[:-1], Y[:-1]))
    assert_close(dense(fed(B, S[-1:], Y[-1:])), CASES["BFGS"].dense(S[-M:], Y[-M:]))


def test_the_factors_of_the_middle_matrix():
    """(2.25) of Byrd, Nocedal and Schnabel."""
    D, L, J = map(np.asarray, jax.jit(Factors.of)(Gram(S @ S.T, S @ Y.T, Y @ Y.T), 0.7))
    root, lower = np.diag(np.sqrt(D)), np.tril(S @ Y.T, -1)
    first = np.block([[root, 0 * L], [-L @ inv(root), J]])
    second = np.block([[-root, inv(root) @ L.T], [0 * L, J.T]])
    assert_close(first @ second, np.block([[-np.diag(np.diag(S @ Y.T)), lower.T], [lower, 0.7 * S @ S.T]]))


def sizes_in(jaxpr):
    for equation in jaxpr.eqns:
        yield from (variable.aval.size for variable in equation.outvars)
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from sizes_in(inner)


LARGE = 1000


@over()
def test_no_product_forms_a_square_array(case):
    def everything(v, A, mask):
        matrix = case.cls.empty(v, M, initial=v).update(v, v)[0]
        roots = (matrix.logdet(), matrix.sqrt() @ v) if case.is_bfgs else None
        return products(matrix, v, v, A, BCOO.fromdense(A, nse=7), mask, FREE), roots

    jaxpr = jax.make_jaxpr(everything)(np.ones(LARGE), np.ones((LARGE, 2)), np.ones(LARGE, bool))
    assert max(sizes_in(jaxpr)) == (1 if case.name in ("SR1", "InverseSR1") else 2) * M * LARGE


@over()
def test_products_by_index_form_nothing_of_length_n(case):
    def by_index(matrix):
        part = matrix.restrict(FREE)
        return matrix.entry(1, 2), part @ V[FREE], matrix.project(scipy.sparse.eye(LARGE, 2))

    matrix = jax.eval_shape(lambda v: case.cls.empty(v, M, initial=v), np.ones(LARGE))
    assert max(sizes_in(jax.make_jaxpr(by_index)(matrix))) < 100
