"""Exporting and importing a state."""

import dataclasses
import functools
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint
import pytest
from jax.sharding import AxisType

import jaxqn
from jaxqn._algebra import space
from tests.objectives import METHODS, assert_close, assert_identical, distance, valley
from tests.stored import cases as stored

pytestmark = pytest.mark.float64

X0 = np.array([-1.2, 1.0, -0.5, 0.8])
TREE = {"w": np.ones((2, 3), "float32"), "z": np.ones(2, complex), "none": np.zeros(0), "act": np.tanh}


class Extras(NamedTuple):
    mean: jax.Array


def scrambled(state):
    """Every entry differs, so that none can be lost or misplaced unseen."""
    random = np.random.default_rng(0)
    state = jax.tree.map(lambda a: jnp.asarray(random.normal(size=a.shape) * 100).astype(a.dtype), state)
    return jax.tree.map(lambda a: a % 11 if a is state.status else a, state)


def through_npz(data, folder):
    np.savez(folder / "state.npz", **data)
    return np.load(folder / "state.npz")


LAYOUTS = {
    **{method: {"method": method} for method in METHODS},
    **{f"{method}, diagonal": {"method": method, "hess_inv0": X0**2} for method in ("auto", "lbfgs", "lsr1", "bfgs")},
    "scalar": {"method": "lbfgs", "hess_inv0": 2.0},
    "options": {
        "method": jaxqn.CorrectedBNS(3, 0),
        "derivative": jaxqn.Implicit(tol=np.float32(0.25)),
        "value_and_grad": True,
    },
    "narrow": {"method": jaxqn.LBFGS(history_dtype="float32")},
    "box": {"bounds": (-2, 2), "gtol": 1e-3, "ftol": 1e-9, "max_step": 1, "trace": 7},
    "equalities": {"equality_like": {"c": (0.0, np.zeros(2))}, "ctol": 1e-6, "hess_inv0": X0**2},
    "constraints": {"equality_like": 0.0, "inequality_like": {"c": np.zeros(2)}, "bounds": (0, None)},
    "aux": {"has_aux": True, "aux_like": {"a/b": [np.int32(1), None], "half": jnp.ones(2, "bfloat16")}},
}


@pytest.mark.parametrize("options", LAYOUTS.values(), ids=LAYOUTS)
def test_every_layout_comes_back_whole(options, tmp_path):
    state = scrambled(jax.eval_shape(lambda: jaxqn.init(X0, **options)))
    assert_identical(jaxqn.import_state(through_npz(jaxqn.export_state(state), tmp_path), like=X0), state)


def test_odd_leaves_and_roots(tmp_path):
    state = scrambled(jaxqn.init(TREE))
    assert_identical(jaxqn.import_state(through_npz(jaxqn.export_state(state), tmp_path), TREE), state)
    state = jaxqn.root(lambda x: Extras(x - jnp.cos(x)), X0, maxiter=2, tol=1e-9).state
    data = jaxqn.export_state(state)
    with pytest.raises(ValueError, match=r"holds a Extras.*`fun_like`"):
        jaxqn.import_state(data, X0)
    assert_identical(jaxqn.import_state(data, X0, fun_like=Extras(0)), state)


def test_a_batch():
    starts = X0 + np.arange(6).reshape(2, 3, 1)
    state = scrambled(jax.eval_shape(jax.vmap(jax.vmap(lambda x: jaxqn.init({"x": x}, trace=3))), starts))
    for like in (X0, starts):
        assert_identical(jaxqn.import_state(jaxqn.export_state(state), {"x": like}), state)


def test_the_format_does_not_depend_on_packing(monkeypatch):
    x0 = [np.zeros(3), np.zeros((2, 4)), np.zeros(1)]
    packed = scrambled(jaxqn.init(x0))
    monkeypatch.setattr(space, "PACKING_LIMIT", 5)
    apart = jaxqn.import_state(jaxqn.export_state(packed), x0)
    assert len(jax.tree.leaves(apart)) > len(jax.tree.leaves(packed))
    assert_identical(apart.x, packed.x)
    assert_identical(jaxqn.export_state(apart), jaxqn.export_state(packed))


@pytest.mark.two_devices
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=["Auto", "Explicit"])
def test_a_state_takes_the_sharding_of_like(axis_type):
    x0, target = np.zeros((128, 130)), np.linspace(0, 1, 130)[None]
    data = jax.device_get(jaxqn.export_state(jaxqn.minimize(distance, x0, (target,), method="lbfgs", maxiter=1).state))
    mesh = jax.make_mesh((2,), ("d",), axis_types=(axis_type,))
    state = jaxqn.import_state(data, jax.device_put(x0, jax.NamedSharding(mesh, jax.P("d"))))
    assert {a.sharding.shard_shape(a.shape) for a in jax.tree.leaves(state) if a.ndim == 3} == {(20, 64, 130)}
    assert_close(jaxqn.resume(distance, state, (target,), maxiter=100).x, x0 + target, 1e-4)


RESUME = """
import sys, flax.serialization, jax, numpy as np, orbax.checkpoint, jaxqn
from pathlib import Path
from tests.objectives import valley
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
folder = Path(sys.argv[1])
shapes = {name: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=jax.sharding.SingleDeviceSharding(jax.devices()[0]))
          for name, a in np.load(folder / "state.npz").items()}
for name, data in {
    "numpy": np.load(folder / "state.npz"),
    "flax": flax.serialization.msgpack_restore((folder / "flax").read_bytes()),
    "orbax": orbax.checkpoint.StandardCheckpointer().restore(folder / "orbax", shapes),
}.items():
    result = jaxqn.resume(valley, jaxqn.import_state(data, like=np.zeros(4)), maxiter=1000)
    np.savez(folder / f"after-{name}.npz", **jaxqn.export_state(result.state))
"""


def test_another_process_resumes_with_identical_iterates(tmp_path):
    data = jaxqn.export_state(jaxqn.minimize(valley, X0, maxiter=13, trace=100).state)
    through_npz(data, tmp_path)
    (tmp_path / "flax").write_bytes(flax.serialization.to_bytes(data))
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "orbax", data)
    subprocess.run([sys.executable, "-c", RESUME, tmp_path], cwd=Path(__file__).parent.parent, check=True, timeout=300)
    unbroken = jaxqn.minimize(valley, X0, maxiter=1000, trace=100)
    assert unbroken.success and unbroken.nit > 20
    for name in ("numpy", "flax", "orbax"):
        assert_identical(dict(np.load(tmp_path / f"after-{name}.npz")), jaxqn.export_state(unbroken.state))


def with_description(data, description):
    return data | {"description": np.frombuffer(json.dumps(description).encode(), np.uint8)}


@pytest.mark.parametrize("version", [1, 3])
def test_a_description_that_lacks_a_key_is_refused_by_name(version):
    data = dict(np.load(stored.FOLDER / "format-1/lrhr.npz"))
    del data["later"]
    if version == 3:
        data = jaxqn.export_state(jaxqn.import_state(data, stored.X0))
    description = json.loads(data["description"].tobytes())
    for key in description:
        damaged = with_description(data, {name: value for name, value in description.items() if name != key})
        with pytest.raises(ValueError, match=f"'description'.*lacks '{key}'"):
            jaxqn.import_state(damaged, stored.X0)


def test_a_batch_goes_on_only_under_vmap():
    state = jax.vmap(jaxqn.init)(np.stack([X0, X0]))
    tell = lambda state: jaxqn.tell(state, 0.0, X0)
    for call in jaxqn.ask, tell, functools.partial(jaxqn.step, valley), functools.partial(jaxqn.resume, valley):
        with pytest.raises(ValueError, match=r"batch of shape \(2,\).*jax.vmap"):
            call(state)


@pytest.mark.parametrize(("dtype", "basis"), [("float32", "explicit"), ("float64", "implicit")])
def test_a_state_stores_its_resolved_options(dtype, basis):
    description = json.loads(jaxqn.export_state(jaxqn.init(X0.astype(dtype), method="lrhr"))["description"].tobytes())
    assert description["options"] == dataclasses.asdict(jaxqn.LRHR(5, basis, True, basis == "explicit"))


def test_the_working_part_of_another_layout_starts_again():
    paused = jaxqn.minimize(valley, X0, maxfun=12, trace=20)
    data = jaxqn.export_state(paused.state)
    lasting = {name: array for name, array in data.items() if not name.startswith("working.")}
    other = with_description(lasting | {"working.odd": X0}, json.loads(data["description"].tobytes()) | {"layout": 0})
    state = jaxqn.import_state(other, X0)
    assert len(lasting) < len(data)
    assert_identical({name: jaxqn.export_state(state)[name] for name in lasting}, lasting)
    assert_close(jaxqn.resume(valley, state, maxfun=999).x, jaxqn.minimize(valley, X0).x, 1e-4)


def test_what_does_not_fit_is_refused_by_name():
    like = {"a": X0, "b": 1.0}
    data = jaxqn.export_state(jaxqn.init(like))
    described = lambda **changes: with_description(data, json.loads(data["description"].tobytes()) | changes)
    without = lambda name: {key: array for key, array in data.items() if key != name}
    for changed, given, message in [
        (data, like | {"a": np.zeros(5)}, r"`like`\['a'\] has shape \(5,\), and the saved x\['a'\] has \(4,\)"),
        (data, like | {"b": np.float32(1)}, r"`like`\['b'\] has dtype float32.*float64"),
        (data, {"a": X0, "c": 1.0}, r"\['b'\] is in only one"),
        (data | {"format": np.array(4)}, like, "format 4, and this jaxqn reads up to 3"),
        *((data | {"format": odd}, like, "'format'.*damaged") for odd in (np.ones(2, int), np.array("1"), 0, 1.5)),
        (data | {"status": np.int32(99)}, like, "status 99"),
        (data | {"description": np.frombuffer(b"[]", np.uint8)}, like, "'description'.*damaged"),
        (data | {"description": np.array("text")}, like, "'description'.*damaged"),
        (described(options={"colour": 1}), like, "'description'.*damaged.*colour"),
        (described(form={"kind": "game"}), like, "kind of problem game"),
        (without("point.g.1"), like, r"lacks the parts point\.g\.1"),
        (without("description"), like, "lacks the parts description"),
        (data | {"description": data["description"][:-3]}, like, "damaged"),
        (described(method="Newton"), like, "method Newton"),
        (data | {"nit": np.zeros(2, "int32")}, like, r"'nit'.*int32\[2\], and should be int32\[\]"),
        (data | {"mine": X0}, like, "do not belong to it: mine"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxqn.import_state(changed, given)
    with jax.enable_x64(False), pytest.raises(ValueError, match="64-bit mode"):
        jaxqn.import_state(data, like)
    with pytest.raises(TypeError, match="random key"):
        jaxqn.export_state(jaxqn.init(like, has_aux=True, aux_like=jax.random.key(0)))
    with pytest.raises(TypeError, match=r"result\.state"):
        jaxqn.export_state(jaxqn.result(jaxqn.init(like)))
