"""The parts of a saved state: its description in JSON, the names of its arrays, and the upgrades of old formats.

An upgrade works on plain data, and states for itself all that it assumes.
"""

import contextlib
import dataclasses
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._algebra.pytrees import Aside, PyTree, T, is_numeric, set_aside, split
from jaxqn._algebra.space import Space
from jaxqn._driver import loop
from jaxqn._driver.state import Implicit, Solver, SolverState
from jaxqn._methods import registry
from jaxqn._problems.point import Box
from jaxqn._problems.problem import ConstraintPair, Form, Problem
from jaxqn._sparse.pattern import Pattern
from jaxqn._status import Limits
from jaxqn.curvature._compact import Diagonal

FORMAT = 3
# Of the working part: all that `LASTING` does not name. Raise it when that changes, in its fields or their meaning.
LAYOUT = 5

# In these tables "key=path" stores the field at that path under the key. A bare key is its own path. A key never
# changes, so a field that is renamed or moved gets a path. A state has only some of the fields.

# What the models of the line-search methods have learnt. The optax states use these keys too, in this order.
MODELS = """
H.ring.rows H.ring.slot H.factors.R_inv H.factors.D H.factors.YY H.factors.gamma products
ring.rows ring.slot factors.R_inv factors.D factors.YY factors.gamma
pairs.H.ring.rows pairs.H.ring.slot pairs.H.factors.R_inv pairs.H.factors.D pairs.H.factors.YY pairs.H.factors.gamma
pairs.products flags.live flags.tame=flags.bounded_growth
H.S H.Y H.slot H.columns H.units=H.initial_diagonal H.gamma Sg depth
basis oldest reduced.r reduced.sigma reduced.R reduced.T reduced.v reduced.q reduced.fresh
H.C H.entries fresh units=diagonal
"""
# Besides those: all that a user gave or can read, the point that `ask` gave, and what the other steppers have learnt.
LASTING = """
status nit nfev trial trace scales.f scales.x limits.gtol limits.ftol limits.max_step limits.maxiter limits.maxfun
problem.aside problem.ctol problem.f_scale problem.x_scale box.lower=problem.given_box.lower
box.upper=problem.given_box.upper box.fixed=problem.given_box.fixed box.l1=problem.given_box.l1
point.x point.f point.g point.g_norm point.aux point.reduced_gradient.g point.reduced_gradient.norm
point.fit.r point.fit.Jt point.fit.robust.rho point.fit.robust.weights point.fit.robust.C
point.constraints.c point.constraints.gradients point.constraints.lengths point.constraints.terms
point.constraints.active.free point.constraints.active.multipliers point.constraints.active.is_active
point.constraints.active.gradient point.constraints.active.T point.constraints.active.units
best.x best.f best.g best.g_norm best.aux best.constraints.c best.constraints.tolerances
best.constraints.active.multipliers
stepper.scaling stepper.multipliers stepper.D stepper.S stepper.inverse
stepper.B.ring.rows stepper.B.ring.slot stepper.B.count stepper.B.diagonal stepper.B.sigma
stepper.B.gram.SS stepper.B.gram.SY stepper.B.gram.YY stepper.B.scale stepper.B.K
stepper.G.ring.rows stepper.G.ring.slot stepper.G.gram.SS stepper.G.gram.SY stepper.G.gram.YY
stepper.G.left stepper.G.right stepper.G.scale stepper.G.K backward_error=rule.error
check.Z=rule.rows.Z check.shapes=rule.rows.shapes check.findings=rule.findings stepper.lost
"""
# How the keys start that may be missing from the state of an earlier release. They then have their first values.
OPTIONAL = "working. check. best. point.constraints.active.units stepper.lost stepper.G.left stepper.G.right"


def located(tree: PyTree, table: str, key_start: str = "", path_start: str = "") -> Iterator[tuple[str, PyTree]]:
    """Each key of the table whose field the tree has, with that field."""
    for key, _, path in (entry.partition("=") for entry in table.split()):
        with contextlib.suppress(AttributeError):
            if jax.tree.leaves(field := operator.attrgetter(path_start + (path or key))(tree)) and not callable(field):
                yield key_start + key, field


def _renamed(arrays: dict[str, Any], starts: dict[str, str]) -> dict[str, Any]:
    """By the first of these starts of a name that fits."""
    pattern = re.compile(rf"^({'|'.join(map(re.escape, starts))})\b")
    return {pattern.sub(lambda found: starts[found[0]], name): array for name, array in arrays.items()}


def from_format_2(old: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    starts = {
        "problem.constraints.ctol": "problem.ctol",
        "problem.term.w": "box.l1",
        "problem.term": "box",
        "point.detail.columns": "point.fit.Jt",
        "point.detail.face": "point.constraints.active",
        "point.detail": "point.constraints" if "point.detail.c" in arrays else "point.fit",
        "criterion.error": "backward_error",
        "recovery.measurement.directions.Z": "check.Z",
    }
    arrays = _renamed(arrays, starts)
    if "recovery.gain" in arrays:
        decrease = np.where(arrays["recovery.phase"], arrays["recovery.gain"], np.inf)
        findings = decrease, np.asarray(arrays["recovery.measurement.shapes"])[..., 2], arrays["recovery.noise"]
        arrays["check.findings"] = np.stack(findings, -1, dtype=decrease.dtype)
    if (signs := arrays.get("recovery.measurement.directions.signs")) is not None:
        arrays["check.shapes"] = np.where(signs > 0, np.int32(1), np.int32(4))  # convex, or unknown
    kind, _, with_jacobian = old["kind"].partition("-with-")
    form = {"kind": kind, "has_jacobian": bool(with_jacobian)} | old["evaluator"]
    return old | {"form": form, "box": old["term"], "layout": None, "pattern": None, "x_scale": False}, arrays


def from_format_1(old: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    kind = "minimisation" if old["fun"]["containers"] is None else "root"
    options, has_equalities = dict(old["options"]), old["equality"]["containers"] is not None
    if old["method"] == "LRHR":  # format 1 left these two to the defaults of its release
        is_double = any(dtype in ("float64", "complex128") and 0 not in shape for _, shape, dtype in old["x"])
        is_explicit = options["memory"] >= 15 or not is_double or options["reorthogonalize"]
        options["basis"] = options["basis"] or ("explicit" if is_explicit else "implicit")
        options["reorthogonalize"] = options["basis"] == "explicit" and options["reorthogonalize"] is not False
    description: dict[str, Any] = old | {
        "kind": kind,
        "evaluator": {name: old[name] for name in (("has_aux",) if kind == "root" else ("has_aux", "value_and_grad"))},
        "term": ["bounds"] if old["bounded"] else [],
        "aside": [],
        "inequality": {"containers": None, "leaves": []},
        "method": re.sub("(?<=[a-z])(?=[A-Z])", "-", old["method"]).lower(),
        "options": options,
    }
    starts = {
        "limits.ctol": "problem.constraints.ctol",
        "bounds": "problem.term",
        "point.residual": "point.reduced_gradient",
        "point.equalities.T": "point.detail.face.T",
        "point.equalities.multipliers": "point.detail.face.multipliers",
        "point.equalities": "point.detail",
        "inner.root": "stepper.scaling",
        "inner": "stepper",
        "watch.f_start": "scales.f",
        "watch.x_start": "scales.x",
        "watch.error": "criterion.error",
    }
    arrays = _renamed({name.replace(".blocks", ""): array for name, array in arrays.items()}, starts)
    return description, arrays | _of_first_sqp(arrays, len(old["x"])) if has_equalities else arrays


def _of_first_sqp(arrays: dict[str, Any], leaves: int) -> dict[str, Any]:
    """Format 1 had only equalities, and kept its pairs in the variables x · left."""
    old, new = {name: np.asarray(a) for name, a in arrays.items()}, {}
    batch, c = old["point.f"].ndim, old["point.detail.c"]
    terms = np.zeros_like(c)
    for i in (i for i in range(leaves) if f"point.x.{i}" in old):
        x, A = old[f"point.x.{i}"], old[f"point.detail.gradients.{i}"]
        terms += np.abs(A * np.expand_dims(x, batch)).reshape(*c.shape, -1).sum(-1)
        left = old.get(f"stepper.B.left.{i}", np.ones_like(x))
        S, Y = np.split(old[f"stepper.B.ring.rows.{i}"], 2, batch)
        factors = np.expand_dims(left, batch)
        new[f"stepper.B.ring.rows.{i}"] = np.concatenate([S / factors, Y * factors], batch)
        new[f"stepper.B.diagonal.{i}"], new[f"point.detail.face.free.{i}"] = 1 / (left * left), np.ones_like(x)
        new[f"point.detail.face.gradient.{i}"] = old[f"point.reduced_gradient.g.{i}"]
    return new | {
        "point.detail.lengths": np.sqrt(np.diagonal(old["point.detail.AA"], 0, -2, -1)),
        "point.detail.terms": terms,
        "point.detail.face.is_active": np.ones(c.shape, bool),
        "stepper.B.count": (np.diagonal(old["stepper.B.gram.SS"], 0, -2, -1) > 0).sum(-1, np.int32),
        "stepper.B.sigma": old["stepper.B.scale"],
    }


UPGRADES = {1: from_format_1, 2: from_format_2}


TOLERANCES = "gtol", "ftol", "ctol", "max_step"


def description(state: SolverState) -> dict[str, Any]:
    solver, problem, pattern, batch = state.solver, state.problem, state.problem.pattern, state.status.shape
    lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype), state)
    tolerances = vars(state.limits) | {"ctol": problem.ctol}
    # A diagonal `hess_inv0` may stay in the state, as a scaling of x.
    is_scaled = getattr(state.stepper, "scaling", None) is not None
    returned = {name: space and space.shapes for name, space in problem.returned._asdict().items()}

    def outlined(tree: PyTree) -> dict[str, Any]:
        is_like_x = problem.space.skeleton.treedef == jax.tree.structure(tree)
        return {"containers": "x" if is_like_x else containers_of(tree), "leaves": leaves_of(tree)}

    return {
        "layout": LAYOUT,
        "form": dataclasses.asdict(problem.form),
        "box": [name for name in problem.arguments if name not in ConstraintPair._fields],
        "aside": leaves_of(problem.space.skeleton.fill([None] * len(problem.space.leaves), lane.problem.aside)),
        "method": registry.entry_of(solver.options).name,
        "options": dataclasses.asdict(solver.options),
        "derivative": dataclasses.asdict(solver.derivative),
        "tolerances": [name for name in TOLERANCES if tolerances[name] is not None],
        "hess_inv0": "diagonal" if is_scaled else "scalar" if solver.is_warm else None,
        "trace": solver.trace,
        "x_scale": problem.x_scale is not None,
        "pattern": pattern and [pattern.shape, pattern.rows.tolist(), pattern.columns.tolist()],
        "batch": batch,
        "x": leaves_of(problem.space.shapes),
        **{name: outlined(tree) for name, tree in (returned | {"aux": lane.point.aux}).items()},
    }


def fresh_state(saved: dict[str, Any], like: PyTree, **likes: PyTree) -> Callable[[], SolverState]:
    """A function that makes a state like the one described, which has evaluated nothing."""
    batch = tuple(saved["batch"])
    aside: dict[str, Any] = {path: jax.ShapeDtypeStruct(shape, dtype) for path, shape, dtype in saved["aside"]}
    like, _ = set_aside(like, [jax.tree_util.keystr(path) in aside for path, _ in jax.tree.leaves_with_path(like)])
    x0 = _one_lane(like, saved["x"], batch)
    likes = {name: x0 if own is None and saved[name]["containers"] == "x" else own for name, own in likes.items()}
    trees = {name: rebuilt(**saved[name], like=own, argument=f"{name}_like") for name, own in likes.items()}
    space = Space.of(x0)
    x = jax.eval_shape(space.pack, space.skeleton.extract(x0))
    scalar: Any = np.ones((), space.dtype)
    gtol, ftol, ctol, max_step = (scalar if name in saved["tolerances"] else None for name in TOLERANCES)

    form, values = Form(**saved["form"]), ConstraintPair(trees["equality"], trees["inequality"])
    f_scale = _known({"minimisation": None, "root": None, "least-squares": scalar}, form.kind, "kind of problem")
    terms = {name: _known({"bounds": x, "fixed": x, "l1": x}, name, "argument") for name in saved["box"]}
    box = Box(x, x, terms.get("fixed"), terms.get("l1")) if terms else None
    problem = Problem(space, form, (*terms, *values.given), box, tuple(aside.values()), ctol, f_scale)
    pattern = saved["pattern"] and Pattern.at(*saved["pattern"])
    x_scale = np.zeros(space.size, space.dtype) if saved["x_scale"] else None
    problem = problem.returning(trees["fun"], *values)._replace(pattern=pattern, x_scale=x_scale)
    method = _known({entry.name: entry.options for entry in registry.METHODS}, saved["method"], "method")
    guesses = {None: None, "scalar": Diagonal(space, scalar, None), "diagonal": Diagonal(space, scalar, x)}
    guess, derivative = _known(guesses, saved["hess_inv0"], "`hess_inv0`"), Implicit(**saved["derivative"])
    options = method(**saved["options"])
    solver = Solver.of(problem, options, derivative, saved["trace"], guess is not None, is_sparse=problem.is_sparse)
    limits = Limits.checked(space.dtype, gtol, ftol, max_step, None, None)

    def start() -> SolverState:
        inputs = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), (problem, x, limits, guess))
        lane = loop.with_room_for(loop.start(solver, *inputs), trees["aux"])
        return jax.tree.map(lambda a: jnp.broadcast_to(a, batch + a.shape), lane)

    return start


def _known(table: Mapping[Any, T], name: str | None, noun: str) -> T:
    if name not in table:
        raise ValueError(f"The saved state has the {noun} {name}, which this jaxqn does not have. Upgrade jaxqn.")
    return table[name]


def _one_lane(like: PyTree, leaves: list[list[Any]], batch: tuple[int, ...]) -> PyTree:
    """`like` without its batch axes, once it is known to match the saved x."""
    space = Space.of(like, "like")
    given = leaves_of(space.shapes)
    check_paths([path for path, *_ in leaves], [path for path, *_ in given], "like")
    for (path, shape, dtype), (_, its_shape, its_dtype) in zip(leaves, given, strict=True):
        if its_shape not in (shape, [*batch, *shape]):
            raise ValueError(f"`like`{path} has shape {tuple(its_shape)}, and the saved x{path} has {tuple(shape)}.")
        if its_dtype != dtype:
            hint = " It needs 64-bit mode." * (jax.dtypes.canonicalize_dtype(dtype) != dtype)
            raise ValueError(f"`like`{path} has dtype {its_dtype}, and the saved x{path} has {dtype}.{hint}")
    pairs = zip(split(like)[0], leaves, strict=True)
    arrays = (a if list(np.shape(a)) == shape else np.zeros(shape, dtype) for a, (_, shape, dtype) in pairs)
    return space.skeleton.fill(arrays, [leaf for leaf in jax.tree.leaves(like) if isinstance(leaf, Aside)])


def leaves_of(tree: PyTree) -> list[list[Any]]:
    """The path, shape and dtype of each array, or of each `ShapeDtypeStruct`."""
    found = jax.eval_shape(lambda leaves: leaves, [a if _is_shaped(a) else None for a in jax.tree.leaves(tree)])
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree))
    return [[path, list(a.shape), a.dtype.name] for path, a in zip(paths, found, strict=True) if a is not None]


def containers_of(tree: PyTree) -> Any:
    """The nest of dicts, lists and tuples around the leaves. Anything else can only be named."""
    if tree is None or _is_shaped(tree):
        return None if tree is None else "leaf"
    if type(tree) is dict and all(type(key) is str for key in tree):
        return {"dict": {key: containers_of(child) for key, child in tree.items()}}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [containers_of(child) for child in tree]}
    return {"other": type(tree).__name__}


def rebuilt(containers: Any, leaves: list[list[Any]], like: PyTree, argument: str) -> PyTree:
    """The tree of shapes. `like` gives the structure; if it is None, `containers` must."""

    def nest(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, children),) = node.items()
        if kind == "other":
            raise ValueError(f"The saved state holds a {children}, which it cannot rebuild. Pass one as `{argument}`.")
        if kind == "dict":
            return {key: nest(child) for key, child in children.items()}
        return (list if kind == "list" else tuple)(map(nest, children))

    structure: Any
    found, structure = jax.tree.flatten_with_path(nest(containers) if like is None else like)
    check_paths([path for path, *_ in leaves], [jax.tree_util.keystr(path) for path, _ in found], argument)
    return structure.unflatten([jax.ShapeDtypeStruct(shape, jnp.dtype(dtype)) for _, shape, dtype in leaves])


def check_paths(saved: list[str], given: list[str], argument: str) -> None:
    if saved != given:
        odd = [path for path in (*saved, *given) if (path in saved) != (path in given)]
        detail = f"{odd[0] or 'a bare array'} is in only one of them" if odd else "their order differs"
        raise ValueError(f"`{argument}` has {len(given)} leaves and the saved one {len(saved)}: {detail}.")


def _is_shaped(leaf: Any) -> bool:
    return is_numeric(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
