"""Objectives and assertions that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._methods import registry
from jaxqn._steps.protocol import Model


def methods(can=lambda entry: True):
    """What a user calls each method of minimisation that has an ability."""
    return [entry.spellings[0] for entry in registry.entries() if can(entry)]


METHODS, LINE_METHODS = methods(), methods(lambda entry: issubclass(entry.algorithm, Model))
BOUNDED, DENSE = methods(lambda entry: entry.in_box), methods(lambda entry: entry.is_dense)
LIMITED = [method for method in METHODS if method not in DENSE]
CENTRE = np.array([1.0, -2.0, 3.0])
WEIGHTS = np.array([1.0, 5.0, 25.0])


def full_jit(function, level=3):
    """`jax.jit` with the machine code that users get, which conftest.py turns off. It cannot be nested.

    At the level 0, only their kernels and buffers are the same.
    """
    emitters = {"xla_cpu_use_fusion_emitters": True} if jax.__version_info__ < (0, 11) else {}
    options = {"xla_backend_optimization_level": level, "xla_disable_hlo_passes": ""}
    return jax.jit(function, compiler_options=options | emitters)


def valley(x):
    """Rosenbrock's chain, whose minimum is 0 at (1, ..., 1)."""
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre=CENTRE):
    d = x - jnp.asarray(centre, x.dtype)
    return jnp.sum(jnp.asarray(WEIGHTS, x.dtype) * d**2 + 0.1 * d**4)


def distance(tree, target):
    """A convex function of any pytree of real arrays, which is least at `target`."""
    differences = jax.tree.leaves(jax.tree.map(jnp.subtract, tree, target))
    return sum(jnp.sum((1 + i % 5) * d**2 + 0.1 * d**4) for i, d in enumerate(differences))


def assert_identical(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    for (path, a), b in zip(jax.tree.leaves_with_path(tree), jax.tree.leaves(other), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(path), strict=True)


def assert_close(tree, other, atol):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=0, atol=atol), tree, other)
