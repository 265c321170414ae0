"""Solves in several processes, very large ones, and what is lowered for accelerators."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from tests.objectives import CENTRE, LIMITED, METHODS, assert_close, bowl, valley


def test_a_batch_of_symbolic_size_can_be_exported():
    starts = jax.ShapeDtypeStruct(jax.export.symbolic_shape("lanes, 3"), "float32")
    exported = jax.export.export(jax.jit(jax.vmap(lambda x0: jaxqn.minimize(bowl, x0, method="lbfgs").x)))(starts)
    assert_close(exported.call(np.cos(np.arange(18, dtype="float32")).reshape(6, 3)), np.tile(CENTRE, (6, 1)), 1e-4)


@pytest.mark.parametrize("method", LIMITED)
def test_more_variables_than_an_int32_can_count(method):
    with jax.enable_x64(False):
        x0 = jax.ShapeDtypeStruct((10**5, 10**5), "float32")
        result = jax.eval_shape(lambda x0: jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x)), x0, method=method), x0)
    assert result.x.shape == x0.shape


def host_is_loopback():
    """Gloo listens at the address of the host's name, and JAX has no setting for that."""
    try:
        return socket.gethostbyname(socket.gethostname()).startswith("127.")
    except OSError:
        return False


@pytest.mark.skipif(not host_is_loopback(), reason="the processes would listen beyond loopback")
def test_two_processes_agree_with_one(tmp_path):
    example = Path(__file__).parent.parent / "examples" / "cluster.py"
    for count in (1, 2):
        command = [sys.executable, example, "--local", str(count), "--output", tmp_path / f"{count}.npz"]
        subprocess.run(command, check=True, timeout=300, env=os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1"})
    one, two = (np.load(tmp_path / f"{count}.npz") for count in (1, 2))
    assert (one["processes"], two["processes"]) == (1, 2) and one["success"] and two["success"]
    assert np.abs(one["weights"]).max() > 0.1
    assert_close(two["weights"], one["weights"], 1e-5)


LOWERED = {
    **{method: lambda x, m=method: jaxqn.minimize(valley, x, method=m, trace=5) for method in METHODS},
    "bounds": lambda x: jaxqn.minimize(valley, x, bounds=(0, 2)),
    "constraints": lambda x: jaxqn.minimize(valley, x, bounds=(0, 2), equality=lambda x: x[:2], inequality=jnp.sum),
    "root": lambda x: jaxqn.root(jnp.sin, x),
    "least squares": lambda x: jaxqn.least_squares(jnp.sin, x, bounds=(0, 2)),
    "batch": lambda x: jax.vmap(lambda x: jaxqn.minimize(valley, x))(jnp.tile(x, (2, 20))),
}


@pytest.mark.parametrize("solve", LOWERED.values(), ids=LOWERED)
def test_lowering_for_accelerators(solve):
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(lambda x: solve(x).x), platforms=["cuda", "tpu"])(np.zeros(50, "float32"))
    text = exported.mlir_module()
    assert "stablehlo.while" in text and not re.search("callback|stablehlo.(send|recv|infeed|outfeed)", text)
    products = re.findall(r"stablehlo.dot_general .*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize(
    ("shape", "method", "devices"),
    [((10,), "auto", 1), ((10**5,), "auto", 1), ((600, 4), "lbfgs", 1), ((600, 4), "lbfgs", 2)],
)
@pytest.mark.float64
def test_each_platform_gets_its_own_form(shape, method, devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    jax.clear_caches()  # a trace takes that number for a constant
    solve = lambda x: jaxqn.minimize(lambda x: valley(x), x, method=method).x
    mapped = jax.jit(jax.vmap(solve) if shape[1:] else solve)

    def exported(platform):
        return jax.export.export(mapped, platforms=[platform])(np.zeros(shape)).mlir_module()

    # A GPU waits for the host at each test of a loop.
    for text in map(exported, ("cuda", "tpu")):
        assert text.count("stablehlo.while") == 1
        assert not re.search("bitcast_convert.*f64", text)
    text, has_kernels = exported("cpu"), devices == 1 and shape != (10**5,) and jax.__version_info__ >= (0, 12)
    # One problem has a loop of routine passes and one for its check, inside its own. A batch has one for its lanes.
    loops, as_kernels = text.count("stablehlo.while"), 2 if shape[1:] else 3
    assert "HIGHEST" not in text and (loops == as_kernels if has_kernels else loops not in (2, as_kernels))


@pytest.mark.float64
def test_a_dense_batch_that_cannot_fit_is_refused():
    def solve(centre):
        return jaxqn.minimize(lambda x: jnp.sum((x - centre) ** 2), np.zeros(5000), method="bfgs").x

    for mapped, shape in (
        (jax.vmap(solve), (1000,)),
        (jax.vmap(jax.vmap(solve)), (50, 20)),
        (jax.vmap(lambda x0: jaxqn.init(x0, method="bfgs")), (1000, 5000)),
    ):
        with pytest.raises(ValueError, match="would need 200 GB for the matrices of 1000 lanes"):
            jax.eval_shape(mapped, jax.ShapeDtypeStruct(shape, "float64"))
    assert jax.eval_shape(jax.vmap(solve), np.zeros(100)).shape == (100, 5000)


def test_a_donated_state_goes_to_the_new_state_alone():
    """On a GPU, XLA spoils one of two equal outputs if both take the place of an input."""
    state = jaxqn.least_squares(jnp.sin, np.ones(3), maxfun=1).state
    lowered = jax.jit(lambda state: jaxqn.resume(jnp.sin, state, maxfun=9), donate_argnums=0).lower(state)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(lowered.out_info)]
    taken = [paths[int(place)] for place in re.findall(r"aliasing_output = (\d+)", lowered.as_text())]
    assert len(taken) > 20 and all(path.startswith(".state.") for path in taken)


def test_a_pattern_is_checked_at_full_precision():
    solve = jax.jit(lambda x: jaxqn.least_squares(lambda x: np.ones((7, 5)) @ x - 1, x, jac_sparsity=np.ones((7, 5))).x)
    text = jax.export.export(solve, platforms=["cuda"])(np.zeros(5, "float32")).mlir_module()
    products = re.findall(r"stablehlo.dot_general .*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
