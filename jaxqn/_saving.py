"""A state as a flat dict of arrays, and back. docs/saving.md describes the format."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn import _minimize, _root, _solve
from jaxqn._algebra.skeleton import PyTree, split
from jaxqn._algebra.space import Space
from jaxqn._core import driver, naming, outline
from jaxqn._core.evaluation import Objective, System
from jaxqn._core.problem import RootFinding
from jaxqn._core.state import State, checked
from jaxqn._implicit.options import Implicit
from jaxqn._methods import choice
from jaxqn.curvature._guess import Diagonal

FORMAT = 1
TOLERANCES = ("gtol", "ftol", "ctol", "max_step")


def export_state(state: State) -> dict[str, Any]:
    """A state, or a batch of them, as a flat dict of arrays, which every later release can import.

    It suits `np.savez`, Orbax and `flax.serialization`. The arrays stay on their devices.

    Example:
        >>> valley = lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> data = jaxqn.export_state(jaxqn.minimize(valley, jnp.zeros(2), maxiter=5).state)
        >>> state = jaxqn.import_state(data, like=jnp.zeros(2))
        >>> bool(jaxqn.resume(valley, state, maxiter=100).success)
        True
    """
    text = json.dumps(_description(checked(state)), default=lambda option: option.item())  # a NumPy scalar
    if any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(state._point.aux)):
        raise TypeError("`aux` holds a random key, which is no plain array. Return `jax.random.key_data(key)` instead.")
    header = {"format": np.array(FORMAT, np.int32), "description": np.frombuffer(text.encode(), np.uint8).copy()}
    return header | _arrays(state)


def import_state(
    data: Mapping[str, Any],
    like: PyTree,
    *,
    aux_like: PyTree = None,
    equality_like: PyTree = None,
    fun_like: PyTree = None,
) -> State:
    """The state that `export_state` gave as `data`. If they do not fit, a `ValueError` names the difference.

    Args:
        data: The dict, or what `np.load` gives for its file.
        like: A pytree like x0, whose sharding the state takes. For a batch it may be one lane's, or all
            lanes'; the lanes come back on one device.
        aux_like: A pytree like `aux`. It and the next two are needed only for a structure that is neither
            that of x nor a nest of dicts, lists and tuples.
        equality_like: A pytree like the value of `equality`.
        fun_like: For a root, a pytree like F.
    """
    saved = _read_description(data)
    batch = tuple(saved["batch"])
    x0 = _one_lane(like, saved["x"], batch)
    likes = {"aux": aux_like, "equality": equality_like, "fun": fun_like}
    trees = {name: _tree(saved[name], likes[name], x0, f"{name}_like") for name in likes}
    begin = _beginning(saved, x0, trees)

    lane = jax.eval_shape(lambda begin, aux: driver.with_room_for(_solve.start(begin), aux), begin, trees["aux"])
    template = jax.tree.map(lambda a: jax.ShapeDtypeStruct(batch + a.shape, a.dtype), lane)
    arrays = _checked_arrays(data, jax.eval_shape(_arrays, template))
    space, given = begin.setup.problem.space, split(like)[0]

    def place(array: Array, i: int) -> Array:
        sharding = getattr(given[i], "sharding", None)
        if not isinstance(sharding, jax.NamedSharding) or given[i].shape != space.leaves[i].shape:
            return array
        leading = array.ndim - len(space.leaves[i].real_shape)
        return jax.device_put(array, jax.NamedSharding(sharding.mesh, jax.P(*[None] * leading, *sharding.spec)))

    state = naming.filled(_with_listed_aux(template), space, arrays, place)
    aux = jax.tree.unflatten(jax.tree.structure(template._point.aux), state._point.aux)
    return jax.tree.map(jnp.asarray, state._replace(_point=state._point._replace(aux=aux)))


def _arrays(state: State) -> dict[str, Array]:
    return naming.named(_with_listed_aux(state), state._setup.problem.space)


def _with_listed_aux(state: State) -> State:
    return state._replace(_point=state._point._replace(aux=jax.tree.leaves(state._point.aux)))


def _description(state: State) -> dict[str, Any]:
    """All that is static in a state."""
    setup, batch = state._setup, state.status.shape
    problem = setup.problem
    x = problem.space.shapes

    def described(tree: PyTree) -> Any:
        is_like_x = problem.space.skeleton.treedef == jax.tree.structure(tree)
        return {"containers": "x" if is_like_x else outline.containers_of(tree), "leaves": outline.leaves_of(tree)}

    lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype), state)
    return {
        "method": type(setup.method).__name__,
        "options": dataclasses.asdict(setup.method),
        "derivative": dataclasses.asdict(setup.derivative),
        "batch": batch,
        "x": outline.leaves_of(x),
        "aux": described(lane._point.aux),
        "equality": described(problem.constraints and problem.constraints.shapes),
        "fun": described(problem.values.shapes if isinstance(problem, RootFinding) else None),
        "has_aux": problem.adapter.has_aux,
        "value_and_grad": getattr(problem.adapter, "value_and_grad", False),
        "tolerances": [name for name in TOLERANCES if getattr(state._limits, name) is not None],
        "bounded": state._bounds is not None,
        "hess_inv0": _kind_of_guess(lane),
        "trace": setup.trace,
    }


def _kind_of_guess(state: State) -> str | None:
    """A diagonal `hess_inv0` stays in the state of a compact method, as the units of x."""
    if not state._setup.is_warm:
        return None
    return "scalar" if getattr(jax.eval_shape(lambda s: s.hess_inv, state), "_left", None) is None else "diagonal"


def _read_description(data: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(data, Mapping):
        raise TypeError(f"`data` must be the dict that jaxqn.export_state gave, not {type(data).__name__}.")
    if "format" in data and (version := int(data["format"])) != FORMAT:
        raise ValueError(f"The saved state has format {version}, and this jaxqn reads up to {FORMAT}. Upgrade jaxqn.")
    _require(data, ["format", "description"])
    try:
        return json.loads(np.asarray(data["description"], np.uint8).tobytes())
    except ValueError as error:
        raise ValueError("The part 'description' of the saved state is damaged.") from error


def _one_lane(like: PyTree, leaves: list[list[Any]], batch: tuple[int, ...]) -> PyTree:
    """`like` without its batch axes, once it is known to match the saved x."""
    space = Space.of(like, "like")
    given = outline.leaves_of(space.shapes)
    outline.check_paths([path for path, *_ in leaves], [path for path, *_ in given], "like")
    for (path, shape, dtype), (_, its_shape, its_dtype) in zip(leaves, given, strict=True):
        if its_shape not in (shape, [*batch, *shape]):
            raise ValueError(f"`like`{path} has shape {tuple(its_shape)}, and the saved x{path} has {tuple(shape)}.")
        if its_dtype != dtype:
            hint = " It needs 64-bit mode." * (jax.dtypes.canonicalize_dtype(dtype) != dtype)
            raise ValueError(f"`like`{path} has dtype {its_dtype}, and the saved x{path} has {dtype}.{hint}")
    pairs = zip(split(like)[0], leaves, strict=True)
    return space.skeleton.fill(
        a if list(np.shape(a)) == shape else np.zeros(shape, dtype) for a, (_, shape, dtype) in pairs
    )


def _tree(saved: dict[str, Any], like: PyTree, x0: PyTree, argument: str) -> PyTree:
    if like is None and saved["containers"] == "x":
        like = x0
    return outline.rebuilt(saved["containers"], saved["leaves"], like, argument)


def _beginning(saved: dict[str, Any], x0: PyTree, trees: dict[str, PyTree]) -> _solve.Beginning:
    """Arguments that give a state of the saved layout. Their values do not matter."""
    space, trace, derivative = Space.of(x0), saved["trace"], Implicit(**saved["derivative"])
    method = choice.restored(saved["method"], saved["options"])
    limits = {name: 1.0 if name in saved["tolerances"] else None for name in TOLERANCES}
    if trees["fun"] is not None:
        begin = _root.beginning(System(space, saved["has_aux"]), x0, method, trace, derivative, limits["gtol"])
        return _root.with_values(begin, trees["fun"])
    objective = Objective(space, saved["has_aux"], saved["value_and_grad"])
    bounds, constrained = (None, None) if saved["bounded"] else None, trees["equality"] is not None
    begin = _minimize.beginning(objective, x0, constrained, method, bounds, None, trace, derivative, limits)
    if saved["hess_inv0"] is not None:
        one = jnp.ones((), space.dtype)
        entries = _solve.vector_shapes(space, begin.x0) if saved["hess_inv0"] == "diagonal" else None
        begin = begin._replace(
            setup=dataclasses.replace(begin.setup, is_warm=True), guess=Diagonal(space, one, entries)
        )
    return _minimize.with_equalities(begin, trees["equality"])


def _checked_arrays(data: Mapping[str, Any], expected: dict[str, Any]) -> dict[str, Any]:
    _require(data, list(expected))
    if unknown := sorted(set(data) - {"format", "description", *expected}):
        raise ValueError(f"The saved state has parts that do not belong to it: {', '.join(unknown[:5])}.")
    arrays = {}
    for name, wanted in expected.items():
        array = data[name] if isinstance(data[name], jax.Array) else np.asarray(data[name])
        if array.dtype.kind == "V" and array.dtype.itemsize == wanted.dtype.itemsize:
            array = array.view(wanted.dtype)  # NumPy's files forget bfloat16
        if (array.shape, array.dtype) != (wanted.shape, wanted.dtype):
            raise ValueError(
                f"The part {name!r} of the saved state is {array.dtype}{list(array.shape)}, "
                f"and should be {wanted.dtype}{list(wanted.shape)}."
            )
        arrays[name] = array
    return arrays


def _require(data: Mapping[str, Any], names: list[str]) -> None:
    if missing := [name for name in names if name not in data]:
        more = f" and {len(missing) - 5} more" * (len(missing) > 5)
        raise ValueError(f"The saved state lacks the parts {', '.join(missing[:5])}{more}.")
