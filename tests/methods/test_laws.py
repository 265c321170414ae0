"""What the model of every line-search method obeys."""

import chex
import jax
import numpy as np
import pytest

from jaxqn import LRHR, SR1, BroydenClass, CorrectedBNS, SSBroyden
from jaxqn._algebra.vectors import Vector
from jaxqn._methods import registry
from jaxqn._methods.bns import ScaledBNS
from jaxqn._steps.protocol import Model
from jaxqn.curvature._matrix import wrap
from tests.methods.driving import CURVED, QUADRATIC, SCALE, M, N, convex, model_of, restarted, run, turn
from tests.reference.samples import assert_close

pytestmark = pytest.mark.float64

# Every registered model, with a short memory if it has one; and the options that change a formula.
METHODS = {
    **{
        entry.name: entry.options(M) if hasattr(entry.options, "memory") else entry.options()
        for entry in registry.entries()
        if issubclass(entry.algorithm, Model)
    },
    "broyden-3.2": BroydenClass(M, algorithm="3.2"),
    "broyden-3.3": BroydenClass(M, algorithm="3.3"),
    "lrhr-explicit": LRHR(M, "explicit"),
    "ssbfgs": SSBroyden("bfgs"),
}
STEPS = 2 * M + 1


def over(*left_out):
    return pytest.mark.parametrize("method", [pytest.param(m, id=k) for k, m in METHODS.items() if k not in left_out])


def matrix_of(method, model):
    return jax.jit(lambda model: wrap(model_of(method).hess_inv(model)).todense())(model)


@over()
def test_secant_equation(method):
    """Corrected pairs keep it only on a quadratic. A new seed or a drop ends it for the others named here."""
    steps = run(method, QUADRATIC if isinstance(method, CorrectedBNS | ScaledBNS) else CURVED, STEPS)
    # SR1 skips its first pair, whose pivot the scaling has made zero.
    holding = {BroydenClass: slice(1), LRHR: slice(M - 1), SR1: slice(1, None)}.get(type(method), slice(None))
    for step in steps[holding]:
        assert_close(step.H @ step.y, step.s, 1e-8)


@over()
def test_symmetry_definiteness_and_descent_while_the_memory_wraps(method):
    for step in run(method, CURVED, STEPS):
        assert_close(step.H, step.H.T)
        assert_close(step.diagonal, np.diag(step.H))
        assert not registry.entry_of(method).is_definite or np.linalg.eigvalsh(step.H)[0] > 1e-4
        assert step.d_new @ step.g_new < 0


@over("broyden-3.3", "sr1")
def test_the_direction_belongs_to_the_matrix(method):
    for step in run(method, CURVED, STEPS):
        assert_close(step.d_new, -step.H @ step.g_new, 1e-9)


@over()
@pytest.mark.parametrize("spoilt", [1, np.nan])
def test_a_step_that_is_not_usable_changes_nothing(method, spoilt):
    *_, before, step = run(method, CURVED, M + 2)
    after = turn(method, before.model, step.x, 1, step.g, step.d, step.t, 0, spoilt * step.g_new, usable=False)
    # The program that made a state may round the same entries differently for its own use.
    dense = jax.jit(lambda model: model_of(method, len(step.x), np.float64).hess_inv(model).todense())
    np.testing.assert_array_equal(dense(after.model), dense(before.model))


@over("sr1")
def test_negative_curvature_is_skipped(method):
    *_, before, step = run(method, CURVED, 3)
    change = step.s @ (step.g - step.y / 2)
    after = turn(method, before.model, step.x, 0, step.g, step.d, step.t, change, step.g - step.y)
    assert_close(after.H, before.H)
    assert after.d_new @ after.g_new < 0


@over()
def test_reset_forgets_everything(method):
    used = run(method, convex(1, seed=1), M + 2)[-1].model
    assert_close(matrix_of(method, restarted(method, CURVED, model=used)), SCALE * np.eye(N))
    for again, fresh in zip(run(method, CURVED, STEPS, model=used), run(method, CURVED, STEPS), strict=True):
        assert_close(again.H, fresh.H, 1e-9)
        assert_close(again.d_new, fresh.d_new, 1e-9)


@over()
@pytest.mark.parametrize("factor", [2.0**-200, 2.0**200], ids=["tiny", "huge"])
def test_the_scale_of_f_does_not_matter(method, factor):
    plain = run(method, CURVED, STEPS)[-1]
    scaled = run(method, convex(5, factor=factor), STEPS, scale=SCALE / factor)[-1]
    assert_close(scaled.x, plain.x, 1e-6)
    assert_close(factor * scaled.H, plain.H, 1e-6)


@over("lrhr", "rhr", "ssbfgs", "broyden-class")
def test_float32_follows_float64(method):
    single, double = (run(method, CURVED, M + 2, dtype=dtype)[-1] for dtype in (np.float32, np.float64))
    assert not any(leaf.dtype == np.float64 for leaf in jax.tree.leaves((single.model, single.H, single.d_new)))
    assert_close(single.H, double.H, 2e-3)
    assert_close(single.d_new, double.d_new, 2e-3)


@over()
def test_only_a_full_matrix_grows_faster_than_n(method):
    def size(n):
        state = jax.eval_shape(model_of(method, n).init, Vector((np.zeros(n),)))
        return sum(leaf.size for leaf in jax.tree.leaves(state))

    assert (size(2000) > 2 * size(1000)) == registry.entry_of(method).is_dense


@over()
def test_a_state_keeps_its_shapes_and_starts_from_the_identity(method):
    first, last = model_of(method).init(Vector((CURVED.x0,))), run(method, CURVED, M + 2)[-1].model
    chex.assert_trees_all_equal_shapes_and_dtypes(first, last, restarted(method, CURVED, model=last))
    assert_close(matrix_of(method, first), np.eye(N))
