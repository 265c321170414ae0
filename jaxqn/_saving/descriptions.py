"""All that is static in a state, as plain data that JSON can hold; and from that, a state of the same layout."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._algebra.pytrees import PyTree, is_numeric, set_aside, split
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._api.assemble import fitter, minimiser, root_finder
from jaxqn._api.tracing import vector_shapes
from jaxqn._driver import loop
from jaxqn._driver.state import Implicit, Solver, SolverState
from jaxqn._least_squares.residuals import LeastSquares, Residuals
from jaxqn._methods import registry
from jaxqn._problems.constraints import Constraints
from jaxqn._problems.evaluation import ConstraintPair, Evaluator, Objective, System, SystemWithJacobian
from jaxqn._problems.general import General
from jaxqn._problems.problem import Minimisation, Problem, RootFinding, RootFindingWithJacobian
from jaxqn._problems.terms import L1, Box, Term
from jaxqn._stopping.limits import Limits
from jaxqn.curvature._compact import Diagonal

T = TypeVar("T")
TOLERANCES = "gtol", "ftol", "ctol", "max_step"
KINDS: dict[str, tuple[type[Problem], type[Evaluator], Callable[..., Solver]]] = {
    Minimisation.kind: (Minimisation, Objective, minimiser),
    RootFinding.kind: (RootFinding, System, root_finder),
    RootFindingWithJacobian.kind: (RootFindingWithJacobian, SystemWithJacobian, root_finder),
    LeastSquares.kind: (LeastSquares, Residuals, fitter),
}


def description(state: SolverState) -> dict[str, Any]:
    solver, problem, batch = state.solver, state.problem, state.status.shape
    lane = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[len(batch) :], a.dtype), state)
    tolerances = vars(state.limits) | {"ctol": problem.constraints.ctol}
    # A diagonal `hess_inv0` may stay in the state, as a scaling of x.
    is_scaled = (
        solver.is_warm
        and jax.eval_shape(lambda s: solver.stepper.hess_inv(s.stepper).without_scaling()[1], lane) is not None
    )

    def outlined(tree: PyTree) -> dict[str, Any]:
        is_like_x = problem.space.skeleton.treedef == jax.tree.structure(tree)
        return {"containers": "x" if is_like_x else containers_of(tree), "leaves": leaves_of(tree)}

    return {
        "kind": problem.kind,
        "evaluator": {name: value for name, value in vars(problem.evaluator).items() if name != "space"},
        "term": problem.term.arguments,
        "aside": leaves_of(problem.space.skeleton.fill([None] * len(problem.space.leaves), lane.problem.aside)),
        "method": registry.entry_of(solver.algorithm.options).name,
        "options": dataclasses.asdict(solver.algorithm.options),
        "derivative": dataclasses.asdict(solver.derivative),
        "tolerances": [name for name in TOLERANCES if tolerances[name] is not None],
        "hess_inv0": "diagonal" if is_scaled else "scalar" if solver.is_warm else None,
        "trace": solver.trace,
        "batch": batch,
        "x": leaves_of(problem.space.shapes),
        **{name: outlined(tree) for name, tree in (problem.shapes() | {"aux": lane.point.aux}).items()},
    }


def template(saved: dict[str, Any], like: PyTree, **likes: PyTree) -> SolverState:
    """The state that `saved` describes, with a `ShapeDtypeStruct` for each array."""
    batch = tuple(saved["batch"])
    aside: dict[str, Any] = {path: jax.ShapeDtypeStruct(shape, dtype) for path, shape, dtype in saved["aside"]}
    like, _ = set_aside(like, [jax.tree_util.keystr(path) in aside for path, _ in jax.tree.leaves_with_path(like)])
    x0 = _one_lane(like, saved["x"], batch)
    trees = {name: _tree(saved[name], own, x0, f"{name}_like") for name, own in likes.items()}
    space = Space.of(x0)
    x = vector_shapes(space, space.skeleton.extract(x0))
    scalar: Any = np.ones((), space.dtype)
    gtol, ftol, ctol, max_step = (scalar if name in saved["tolerances"] else None for name in TOLERANCES)

    kind, evaluator, assemble = _known(KINDS, saved["kind"], "kind of problem")
    values = ConstraintPair(trees["equality"], trees["inequality"])
    constraints = General(ctol, values.given) if values.given else Constraints()
    more = [scalar] if kind is LeastSquares else []
    problem = kind(
        evaluator(space, **saved["evaluator"]),
        _term(tuple(saved["term"]), x),
        constraints,
        tuple(aside.values()),
        *more,
    )
    problem = problem.with_shapes(trees["fun"], values)
    method = _known({entry.name: entry.options for entry in registry.METHODS}, saved["method"], "method")
    guesses = {None: None, "scalar": Diagonal(space, scalar, None), "diagonal": Diagonal(space, scalar, x)}
    guess, derivative = _known(guesses, saved["hess_inv0"], "`hess_inv0`"), Implicit(**saved["derivative"])
    solver = assemble(problem, method(**saved["options"]), derivative, saved["trace"], guess is not None)
    limits = Limits.checked(space.dtype, gtol, ftol, max_step)

    lane = jax.eval_shape(functools.partial(loop.start, solver), problem, x, limits, guess)
    lane = lane._replace(point=lane.point._replace(aux=trees["aux"]))
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(batch + a.shape, a.dtype), lane)


def _term(arguments: tuple[str, ...], x: Vector) -> Term:
    for name in arguments:
        _known(dict.fromkeys(("bounds", "fixed", "l1")), name, "term")
    box = x, x, x if "fixed" in arguments else None
    if "l1" in arguments:
        return L1(*box, x, arguments=arguments)
    return Box(*box, arguments=arguments) if arguments else Term()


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
    return space.skeleton.fill(
        a if list(np.shape(a)) == shape else np.zeros(shape, dtype) for a, (_, shape, dtype) in pairs
    )


def _tree(saved: dict[str, Any], like: PyTree, x0: PyTree, argument: str) -> PyTree:
    if like is None and saved["containers"] == "x":
        like = x0
    return rebuilt(saved["containers"], saved["leaves"], like, argument)


def leaves_of(tree: PyTree) -> list[list[Any]]:
    """The path, shape and dtype of each array, or of each `ShapeDtypeStruct`."""
    found = jax.eval_shape(
        lambda leaves: leaves, [(leaf if _is_shaped(leaf) else None) for leaf in jax.tree.leaves(tree)]
    )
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
