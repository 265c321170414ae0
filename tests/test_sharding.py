"""Solves on several devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxqn
from tests.objectives import METHODS, assert_close, assert_identical, bowl, distance
from tests.optax_adapter.looping import stepper

pytestmark = [pytest.mark.two_devices, pytest.mark.float64]
AXIS_TYPES = pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["Auto", "Explicit"])
CENTRES = np.random.default_rng(0).normal(size=(6, 3)) * [[1], [3], [1], [10], [0.1], [1]]

# As docs/scaling.md states them: for an evaluation and the iteration that it ends.
ALL_REDUCES = {"auto": 6, "lbfgs": 4, "corrected-bns": 6, "broyden-class": 6, "lrhr": 6, "lsr1": 6}
ALL_REDUCES_IN_A_BOX = {"auto": 12, "lbfgs": 10}


def mesh_of(axis_type):
    return jax.make_mesh((2,), ("d",), axis_types=(axis_type,))


def all_reduces(text):
    """Those that stand in the main loop, and in its branch or inner loop with the most."""
    bodies = {part.split()[0]: part for part in (part.strip() for part in text.split("\n}\n")) if part}

    def loops(body):
        return [bodies[name] for name in re.findall(r"body=(%[\w.-]+)", body)]

    def count(body):
        return body.count(" all-reduce(")

    (main,) = (body for body in loops(bodies["ENTRY"]) if count(body))
    # The last three branches read a probe, apply the rule and aim a probe. They are rare.
    branches = [body for body in loops(main) if count(body)][:-3]
    return count(main) + sum(count(body) + sum(map(count, loops(body))) for body in branches)


@AXIS_TYPES
@pytest.mark.parametrize(
    ("method", "bounds"), [*((m, None) for m in ALL_REDUCES), *((m, (-1, 1)) for m in ALL_REDUCES_IN_A_BOX)]
)
def test_sharded_parameters(axis_type, method, bounds):
    random = np.random.default_rng(3)
    target = {"columns": random.normal(size=(128, 130)), "small": random.normal(size=6), "whole": random.normal(size=3)}
    specs = {
        "columns": jax.P(None, "d"),
        "small": jax.P("d" if axis_type == AxisType.Explicit else None),
        "whole": jax.P(),
    }
    shardings = {name: jax.NamedSharding(mesh_of(axis_type), spec) for name, spec in specs.items()}
    inputs = jax.device_put((jax.tree.map(np.zeros_like, target), target), (shardings, shardings))
    solve = jax.jit(lambda x0, target: jaxqn.minimize(distance, x0, (target,), method=method, bounds=bounds))
    compiled = solve.lower(*inputs).compile()
    result = compiled(*inputs)

    assert result.success
    assert_close(result.x, jax.tree.map(lambda t: np.clip(t, *bounds or (None, np.inf)), target), 1e-4)
    for name, sharding in shardings.items():
        for tree in (result.x, result.jac):
            assert tree[name].sharding.is_equivalent_to(sharding, tree[name].ndim), name
    large = [leaf for leaf in jax.tree.leaves(result.state) if leaf.shape[-2:] == (128, 130)]
    assert any(leaf.ndim == 3 for leaf in large)
    assert {leaf.sharding.shard_shape(leaf.shape)[-2:] for leaf in large} == {(128, 65)}
    assert not re.search(r" (all-gather|all-to-all|collective-permute|sort)\(", compiled.as_text())
    assert all_reduces(compiled.as_text()) <= (ALL_REDUCES_IN_A_BOX if bounds else ALL_REDUCES)[method]


@AXIS_TYPES
def test_a_sharded_batch_exchanges_only_flags(axis_type):
    centres = jax.device_put(CENTRES, jax.NamedSharding(mesh_of(axis_type), jax.P("d")))
    solve = jax.jit(jax.vmap(lambda centre: jaxqn.minimize(bowl, np.zeros(3), (centre,))))
    compiled = solve.lower(centres).compile()
    batch = compiled(centres)
    assert batch.success.all() and batch.x.sharding.is_equivalent_to(centres.sharding, 2)
    assert_close(batch.x, CENTRES, 1e-4)
    assert not re.search(r" (all-gather|all-to-all|collective-permute)\(", compiled.as_text())
    sent = re.findall(r"= (.*) all-reduce\(", compiled.as_text())
    assert sent and not any("f64" in shapes or re.search(r"\[\d", shapes) for shapes in sent)


def on_each_device(solve, axis_type=AxisType.Explicit):
    mesh = mesh_of(axis_type)
    mapped = jax.shard_map(jax.vmap(solve), mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))
    return jax.jit(mapped), jax.device_put(CENTRES, jax.NamedSharding(mesh, jax.P("d")))


@AXIS_TYPES
def test_shard_map_exchanges_nothing(axis_type):
    solve, centres = on_each_device(lambda centre: jaxqn.minimize(lambda x: bowl(x, centre), np.zeros(3)), axis_type)
    compiled = solve.lower(centres).compile()
    batch = compiled(centres)
    assert batch.success.all()
    assert_close(batch.x, CENTRES, 1e-4)
    assert not re.search(r" (all-\w+|collective-permute)\(", compiled.as_text())


@pytest.mark.parametrize(("solver", "most"), [(jaxqn.optax.lbfgs(), 8), (jaxqn.optax.scale_by_lbfgs(), 10)])
def test_all_reduces_of_an_optax_step(solver, most):
    x = jax.device_put(np.zeros(2**15), jax.NamedSharding(mesh_of(AxisType.Auto), jax.P("d")))
    step = jax.jit(stepper(solver, lambda x: jnp.sum(jnp.cosh(x - 1))))
    text = step.lower(x, solver.init(x)).compile().as_text()
    assert 0 < text.count(" all-reduce(") <= most


def test_a_large_batch_gives_finished_lanes_no_more_passes():
    """Windows need one device, as each has inside `shard_map`."""
    lanes, counted = 2 * 600, []
    centres = np.random.default_rng(1).normal(size=(lanes, 3))
    centres[5], centres[900] = 1e9, np.nan

    def solve(centre, maxiter):
        result = jaxqn.minimize(lambda x: (bowl(x, centre), 2 * x), np.zeros(3), has_aux=True, maxiter=maxiter, trace=2)
        return result.x, result.aux, result.status, result.nfev, result.trace.nit

    def mapped(solve):
        return jax.jit(
            jax.shard_map(jax.vmap(solve), mesh=mesh_of(AxisType.Auto), in_specs=jax.P("d"), out_specs=jax.P("d"))
        )

    limits = np.where(np.arange(lanes) % 7 == 0, 3, 1000)
    in_windows = mapped(solve)
    found, whole = in_windows(centres, limits), jax.jit(jax.vmap(solve))(centres, limits)
    easy = np.arange(lanes) != 5
    assert_close(*jax.tree.map(lambda a: np.asarray(a)[easy], (found, whole)), 1e-9)
    np.testing.assert_allclose(found[0][5], 1e9, rtol=1e-4)

    # A lane's answer does not depend on its place, nor on its neighbours.
    assert_identical(jax.tree.map(lambda a: np.asarray(a)[::-1], in_windows(centres[::-1], limits[::-1])), found)

    @jax.custom_batching.custom_vmap
    def tally(x):
        return x

    @tally.def_vmap
    def _(size, batched, x):
        jax.debug.callback(lambda: counted.append(size))
        return x, batched[0]

    def tallied(centre):
        return jaxqn.minimize(
            lambda x: jax.value_and_grad(bowl)(tally(x), centre), np.zeros(3), value_and_grad=True
        ).nfev

    nfev = np.asarray(mapped(tallied)(centres))
    jax.effects_barrier()
    assert nfev[5] > 4 * np.median(nfev) and sum(counted) < nfev.sum() + 256 * (nfev[5] + 4 * np.median(nfev))
    assert sum(counted) < 0.9 * (600 * nfev[5] + 600 * nfev[600:].max())


SOLVES = {
    **{method: lambda c, m=method: jaxqn.minimize(bowl, np.zeros(3), (c,), method=m).x for method in METHODS},
    "3.3": lambda c: jaxqn.minimize(bowl, c, (c,), method=jaxqn.BroydenClass(algorithm="3.3")).x,
    "explicit basis": lambda c: jaxqn.minimize(bowl, c, (c,), method=jaxqn.LRHR(basis="explicit")).x,
    "bounds": lambda c: jaxqn.minimize(bowl, np.zeros(3), bounds=(c, None)).x,
    "equality": lambda c: jaxqn.minimize(bowl, np.zeros(3), equality=lambda x: x @ c - 1).x,
    "inequality": lambda c: jaxqn.minimize(bowl, np.zeros(3), bounds=(-1, None), inequality=lambda x: c - x).x,
    "l1": lambda c: jaxqn.minimize(bowl, np.zeros(3), l1=c**2, fixed=c > 0).x,
    "least squares": lambda c: jaxqn.least_squares(lambda x: x**3 - c, np.ones(3), bounds=(0, None), loss="huber").x,
    "watched": lambda c: (
        jaxqn.minimize(bowl, np.zeros(3), (c,), trace=3, callback=lambda info: (info.x[0] > c[0]) | (info.nit > 3)).x
    ),
    "resume": lambda c: jaxqn.resume(bowl, jaxqn.init(np.zeros(3)), (c,)).x,
    **{
        method: lambda c, m=method: jaxqn.root(lambda x: x - c, np.zeros(3), method=m).x
        for method in ("broyden", "multisecant")
    },
}


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_every_kind_of_solve_traces_in_shard_map(solve):
    mapped, centres = on_each_device(solve)
    assert jax.eval_shape(mapped, centres).shape == CENTRES.shape


@pytest.mark.parametrize("copies", [1, 40], ids=["direct", "matrix-free"])
def test_derivatives_in_shard_map(copies):
    if copies > 1:
        probe, centres = on_each_device(lambda c: jax.scipy.sparse.linalg.cg(lambda v: c * v, c + 1, maxiter=5)[0])
        try:
            probe.lower(centres)
        except ValueError:
            pytest.skip("JAX's own conjugate gradients fail inside shard_map, as in JAX 0.12.1")

    def mean(c):
        return jaxqn.minimize(distance, np.zeros((copies, 3)), (c**2,), method="lbfgs").x.sum() / copies

    solve, centres = on_each_device(jax.grad(mean))
    assert_close(solve(centres), 2 * CENTRES, 1e-4)


def test_shard_map_with_one_problem_on_sharded_data():
    mesh = mesh_of(AxisType.Auto)

    def fit(centres):
        return jaxqn.minimize(lambda x: jax.lax.psum(jnp.sum((x - centres) ** 2), "d"), np.zeros(3)).x

    assert_close(jax.shard_map(fit, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P())(CENTRES), CENTRES.mean(0), 1e-6)
    with pytest.raises(ValueError, match=r"x differs along the mesh axes \['d'\]"):
        split = lambda x0: jaxqn.minimize(lambda x: jax.lax.psum(jnp.sum(x**2), "d"), x0).x
        jax.shard_map(split, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d"))(CENTRES)
