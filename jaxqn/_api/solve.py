"""From the user's arguments to a result: the variables and their box, the traced functions, and the loop."""

import functools
import numbers
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import (
    Function,
    Placement,
    PyTree,
    Record,
    is_array,
    is_numeric,
    is_traced,
    set_aside,
    static,
    with_arrays,
)
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._checks import advising, one_of
from jaxqn._driver import loop
from jaxqn._driver.state import Solver, SolverState
from jaxqn._driver.watching import Monitor, Trace, checked_progress, observe
from jaxqn._eager.host import owns_the_run, solve_on_host
from jaxqn._implicit.rule import Inputs, attach
from jaxqn._jax.tracing import Hoisted, Program, counting_lanes, entries_computed, hoist
from jaxqn._methods import registry
from jaxqn._methods.dense import SSBroyden
from jaxqn._problems.point import Box, is_interval
from jaxqn._problems.problem import ConstraintPair, Evaluation, Form, Problem
from jaxqn._results.result import Result, result_of
from jaxqn._status import Limits
from jaxqn._stopping.curvature import COMPLETE_LIMIT
from jaxqn.curvature._compact import Diagonal
from jaxqn.curvature._matrix import DenseSymmetric, Matrix, Operator, unwrap
from jaxqn.curvature._pairs import initial_matrix


class GivenBox(Record):
    """For each leaf, arrays that broadcast to it. They are packed under `jit`."""

    sides: tuple[list[Array], list[Array]] | None
    fixed: list[Array] | None
    l1: list[Array] | None

    def packed(self, x: Vector, space: Space) -> Box:
        pack = lambda arrays: x.zeros_like() + space.spread(arrays)
        lower, upper = x.zeros_like() - jnp.inf, x.zeros_like() + jnp.inf
        if self.sides is not None:  # as x's own dtypes hold them, so that an active entry can equal its bound
            lower, upper = (space.rounded(pack(side)) for side in self.sides)
        fixed, l1 = (None if arrays is None else pack(arrays) for arrays in (self.fixed, self.l1))
        if fixed is not None:  # an entry that is fixed outside its bounds leaves no room
            lower, upper = where((fixed > 0) & ~(x < lower), x, lower), where((fixed > 0) & ~(x > upper), x, upper)
        return Box(lower, upper, fixed, l1)


def checked_problem(
    form: Form, x0: PyTree, bounds: Any = None, fixed: Any = None, l1: Any = None, constraints: tuple[str, ...] = ()
) -> tuple[Problem, list[Array]]:
    """Also the arrays of x0 that vary."""
    x0 = with_arrays(x0)
    flags = [None] * len(jax.tree.leaves(x0)) if fixed is None else for_each_leaf(fixed, x0, "`fixed`")
    x0, aside = set_aside(x0, list(map(_cannot_vary, jax.tree.leaves(x0), flags)))
    space = Space.of(x0)
    given = {name: value for name, value in {"bounds": bounds, "fixed": fixed, "l1": l1}.items() if value is not None}
    if any(leaf.is_complex for leaf in space.leaves) and given.keys() - {"fixed"}:
        raise TypeError("`bounds` and `l1` cannot order complex numbers. Split x0 into its real and imaginary parts.")
    checks: Any = {"bounds": checked_bounds, "fixed": _checked_fixed, "l1": _checked_weights}.items()
    box: Any = GivenBox(*(check(given[name], x0, space) if name in given else None for name, check in checks))
    arrays = space.skeleton.extract(x0)
    if box.fixed and box.sides:
        complaint = "An entry of x0 is `fixed` at {}, outside its `bounds`. Move it, or them."
        _require(_has_room, complaint, arrays, box.fixed, *box.sides)
    return Problem(space, form, (*given, *constraints), box if given else None, aside), arrays


def _has_room(x: np.ndarray, is_fixed: np.ndarray, *sides: np.ndarray) -> np.ndarray:
    x, low, high = np.array([x, *sides], jnp.result_type(x, float))
    return ~(is_fixed & ((x < low) | (x > high)))


def _cannot_vary(leaf: Any, fixed: Any) -> bool:
    """A random key, or a leaf that is known to be wholly fixed and that floats might not hold."""
    if not is_numeric(leaf) or jnp.issubdtype(dtype := jax.typeof(leaf).dtype, jnp.inexact):
        return False
    is_known = not is_traced(fixed)
    return jnp.issubdtype(dtype, jax.dtypes.prng_key) or (is_known and bool(np.all(np.asarray(fixed))))


def _checked_fixed(fixed: Any, x0: PyTree, space: Space) -> list[Array]:
    flags = for_each_array(fixed, False, x0, space, "`fixed`")
    if odd := [flag.dtype for flag in flags if flag.dtype != bool]:
        raise TypeError(f"`fixed` must hold booleans, not {odd[0]}. An entry that is True stays as it is in x0.")
    return flags


def _checked_weights(l1: Any, x0: PyTree, space: Space) -> list[Array]:
    weights = for_each_array(l1, 0.0, x0, space, "`l1`")
    _require(lambda w: (w >= 0) & (w < np.inf), "`l1` has the weight {}. Each must be finite and ≥ 0.", weights)
    return weights


def _require(holds: Function, complaint: str, *lists: list[Any]) -> None:
    """Of each entry that is not traced. The complaint is given the first that fails."""
    for arrays in (np.broadcast_arrays(*each) for each in zip(*lists, strict=True) if not is_traced(each)):
        if (is_odd := ~holds(*arrays)).any():
            raise ValueError(complaint.format(*(array[is_odd][0] for array in arrays)))


def for_each_leaf(given: Any, x0: PyTree, subject: str) -> list[Any]:
    """In the order of x0's leaves. None stands for those under a key that a dict leaves out."""
    structure: Any
    children, structure = jax.tree.flatten(x0, is_leaf=lambda node: node is not x0)
    if jax.tree_util.treedef_is_leaf(structure):
        return [given] * structure.num_leaves
    if isinstance(x0, Mapping) and isinstance(given, Mapping):
        if unknown := [key for key in given if key not in x0]:
            raise ValueError(f"{subject} has the key {unknown[0]!r}, which x0 lacks there. It has {list(x0)}.")
        paths = jax.tree.leaves_with_path(x0, is_leaf=lambda node: node is not x0)
        parts = [given.get(path[0].key) for path, _ in paths]
    elif given is None or jax.tree_util.all_leaves([given]):
        parts = [given] * len(children)
    else:
        try:
            parts = structure.flatten_up_to(given)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{subject} must be a scalar, or x0's pytree or a prefix.") from error
    return [leaf for part, child in zip(parts, children, strict=True) for leaf in for_each_leaf(part, child, subject)]


def for_each_array(given: Any, absent: Any, x0: PyTree, space: Space, subject: str) -> list[Any]:
    """Arrays that broadcast to the leaves of the space."""

    def array(entry: Any, shape: tuple[int, ...]) -> Any:
        if isinstance(entry, list | tuple):
            entry = [absent if item is None else item for item in entry]
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(entry)):
            entry = jnp.asarray(entry)
        else:
            try:
                entry = np.asarray(absent if entry is None else entry, None if isinstance(absent, bool) else float)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{subject} must be a scalar, or x0's pytree or a prefix.") from error
        pairs = zip(entry.shape[::-1], shape[::-1], strict=False)
        if entry.ndim > len(shape) or any(a not in (1, b) for a, b in pairs):
            raise ValueError(f"{subject} has shape {entry.shape} where x0 has {shape}.")
        return entry

    pairs = zip(for_each_leaf(given, x0, subject), space.skeleton.slots, strict=True)
    entries = [entry for entry, slot in pairs if slot is None]
    return [array(entry, leaf.shape) for entry, leaf in zip(entries, space.leaves, strict=True)]


@jax.jit(static_argnums=0)
def flattened(space: Space, arrays: list[Any]) -> Array:
    return space.flatten(space.spread(arrays))


def checked_sizes(x_scale: Any, x0: PyTree, space: Space) -> Array:
    """`x_scale`, flat."""
    if isinstance(x_scale, str):
        one_of("x_scale", x_scale, "jac")
        return flattened(space, [0.0] * len(space.leaves))
    sizes = for_each_array(x_scale, 1.0, with_arrays(x0), space, "`x_scale`")
    _require(is_positive, "`x_scale` has the entry {}. Each must be positive and finite.", sizes)
    return flattened(space, sizes)


def checked_bounds(bounds: Any, x0: PyTree, space: Space) -> tuple[list[Array], list[Array]]:
    """The lower and the upper side, as arrays that broadcast to the leaves."""
    lower, upper = _two_sides(bounds, x0, space)
    lower = for_each_array(lower, -np.inf, x0, space, "The lower side of `bounds`")
    upper = for_each_array(upper, np.inf, x0, space, "The upper side of `bounds`")
    rule = "Each needs lower <= upper, without NaN; None means no bound."
    _require(is_interval, "`bounds` leave no room: an entry has lower = {} and upper = {}. " + rule, lower, upper)
    return lower, upper


def sides_of_pairs(pairs: Any) -> tuple[list[Any], list[Any]]:
    """From SciPy's form, one (min, max) for each variable."""
    lower = [-np.inf if low is None else low for low, _ in pairs]
    return lower, [np.inf if high is None else high for _, high in pairs]


def _two_sides(bounds: Any, x0: PyTree, space: Space) -> tuple[Any, ...]:
    is_list = isinstance(x0, list | tuple) and all(isinstance(entry, numbers.Number) for entry in x0)
    is_vector = is_list or (space.skeleton.treedef.num_nodes == 1 and len(space.leaves[0].shape) == 1)
    form = (lambda side: type(x0)(np.broadcast_to(side, space.size).tolist())) if is_list else (lambda side: side)

    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        if not is_vector:
            raise ValueError("scipy.optimize.Bounds needs a 1-D x0. For a pytree pass `bounds`=(lower, upper).")
        return form(bounds.lb), form(bounds.ub)
    if is_vector and _is_list_of_pairs(bounds, space.size):
        if is_array(bounds) and space.size != 2 and not is_list:
            return bounds[:, 0], bounds[:, 1]
        if space.size == 2 and not any(side is None for pair in bounds for side in pair):
            (a, b), (c, d) = bounds
            raise ValueError(
                f"`bounds` = {bounds} could mean two boxes. If {a} <= x[0] <= {b} and {c} <= x[1] <= {d}, write "
                f"bounds=(np.array([{a}, {c}]), np.array([{b}, {d}])). If it is (lower, upper), write "
                f"bounds=(np.array([{a}, {b}]), np.array([{c}, {d}]))."
            )
        return tuple(map(form, sides_of_pairs(bounds)))
    if not (isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0) or len(bounds) != 2:
        raise ValueError(
            "`bounds` must be (lower, upper), each None, a scalar or shaped like x0; or for a 1-D x0, "
            "a scipy.optimize.Bounds or one (min, max) pair for each variable."
        )
    return bounds[0], bounds[1]


def _is_list_of_pairs(bounds: Any, n: int) -> bool:
    if is_array(bounds):
        return bounds.shape == (n, 2)
    if not isinstance(bounds, list | tuple) or len(bounds) != n:
        return False
    # With two variables, two arrays are the plain spelling of (lower, upper).
    kinds = list | tuple if n == 2 else list | tuple | np.ndarray | jax.Array
    return all(isinstance(pair, kinds) and getattr(pair, "ndim", 1) == 1 and len(pair) == 2 for pair in bounds)


def checked_guess(given: Any, space: Space, options: object) -> Operator:
    """`hess_inv0` as a matrix."""
    if isinstance(given, Matrix):
        H = unwrap(given)
        if (H.space.leaves, H.space.skeleton.treedef) != (space.leaves, space.skeleton.treedef):
            raise ValueError("`hess_inv0` comes from a problem whose x has another structure, shape or dtype.")
        if not (H.is_inverse and H.is_symmetric):
            raise ValueError(f"`hess_inv0` must model an inverse Hessian, which {type(given).__name__} does not.")
        return H._replace(space=space)
    if not (is_array(given) and given.shape == (space.size,) * 2):
        return Diagonal(space, *initial_matrix(space, given, "`hess_inv0`", positive=True))
    if not registry.entry_of(options).is_dense:
        raise ValueError(
            "A matrix as `hess_inv0` needs a dense method, such as 'bfgs'. "
            "A limited-memory one takes a scalar, a diagonal shaped like x0, or an earlier `result.hess_inv`."
        )
    with jax.ensure_compile_time_eval():
        if not (is_traced(given) or jnp.isfinite(jnp.linalg.cholesky(jnp.asarray(given, space.dtype))).all()):
            raise ValueError("A matrix as `hess_inv0` must be symmetric and positive definite.")
    return DenseSymmetric(space, jnp.asarray(given, space.dtype))


ABOUT_INTEGERS = "The integers in x0 have become floats. To keep a leaf as it is, mark it in `fixed`."


class Arguments(Record):
    """Those of a new solve, checked. The state is built from them inside the compiled program."""

    solver: Solver = static()
    x0: list[Array]
    limits: Limits
    problem: Problem
    guess: Operator | None = None
    is_auto: bool = static(default=False)  # the method may yet change, once the function has been traced

    def packed(self) -> tuple[Vector, Problem]:
        x0, given = self.problem.space.pack(self.x0), self.problem.given_box
        return x0, self.problem._replace(given_box=given and given.packed(x0, self.problem.space))


class Traced(Record):
    """The user's functions as a map from x to an `Evaluation`, and what a state needs to know of them."""

    function: Hoisted
    aux_shapes: tuple[tuple[jax.ShapeDtypeStruct, ...], jax.tree_util.PyTreeDef] = static()
    placement: Placement = static()

    def prepare(self, state: SolverState) -> SolverState:
        leaves, structure = self.aux_shapes
        return self.placement(loop.with_room_for(state, structure.unflatten(leaves)))


def solve(
    given: Arguments | SolverState, fun: Any, constraints: ConstraintPair, args: Any, callback: Any, progress: object
) -> Result:
    """Run a new solve, or a state, to its end."""
    if callback is not None and not callable(callback):
        raise TypeError(f"`callback` must be a function of one argument, or None; not {callback!r}.")
    monitor = Monitor(None, checked_progress(progress))
    program, traced, shapes = trace_functions(given, fun, constraints, args)
    if isinstance(given, Arguments):
        given = given._replace(problem=given.problem.returning(shapes.returned, *shapes.c))
        if given.is_auto and _pays_to_go_dense(given, traced.function):
            own = given.solver
            given = given._replace(solver=Solver.of(given.problem, SSBroyden(), own.derivative, own.trace, own.is_warm))
    if callback is not None:
        numbers: Any = (jax.ShapeDtypeStruct((), dtype) for dtype in ["int32"] * 2 + [shapes.g.dtype] * 3)
        iterate = traced.placement.shapes((shapes.g, shapes.g, shapes.aux, Trace(*numbers)))
        # The compiled solve hangs on the callback's program, since one that calls Python may never be met again.
        program, hoisted, _ = hoist(functools.partial(observe, callback, given.problem), iterate, ())
        monitor = monitor._replace(callback=hoisted)
    if owns_the_run(traced, monitor, given):
        return solve_on_host(program, traced.function, monitor, _prepared, traced._replace(function=None), given)
    return program.jit(_solved)(traced, monitor, given)


# "auto" goes dense only up to so many variables, and only if the matrices of all lanes have at most so many bytes.
MOST_FOR_DENSE, MOST_DENSE_BYTES = 1000, 2**28
# A function is costly if it computes so many numbers for each variable, beyond a tenth of a dense update's n².
LEAST_COST = 100


def _pays_to_go_dense(given: Arguments, function: Hoisted) -> bool:
    """Whether the function is costly, and computes more numbers than it reads, as a network does.

    A regression reads more, and gains more from a learnt diagonal. With few variables the check supplies a dense model.
    """
    n, size = given.problem.space.size, given.problem.space.dtype.itemsize
    if not (COMPLETE_LIMIT < n <= MOST_FOR_DENSE and set(given.problem.arguments) <= {"fixed"}):
        return False
    data = sum(map(np.size, jax.tree.leaves(function)))
    is_costly = entries_computed(function.jaxpr) > max(LEAST_COST * n + n * n / 10, data)
    lanes, tracers = list[float](), [leaf for leaf in jax.tree.leaves((given, function)) if is_traced(leaf)]
    counting_lanes(lax.stop_gradient(tracers), lanes.append)
    return is_costly and lanes[-1] * n * n * size <= MOST_DENSE_BYTES


def trace_functions(
    given: Arguments | SolverState, fun: Any, constraints: ConstraintPair, args: Any
) -> tuple[Program, Traced, Evaluation]:
    """The program of these functions, the functions traced, and the shapes of what they give."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}. The order is (fun, x0).")
    for name in constraints.given:
        if not callable(getattr(constraints, name)):
            raise TypeError(f"`{name}` must be one function c(x, *args). It may return a list or any pytree of arrays.")
    problem, args = given.problem, args if isinstance(args, tuple) else (args,)
    x = given.trial if isinstance(given, SolverState) else jax.eval_shape(problem.space.pack, given.x0)

    def evaluate(x: Vector, aside: Any, f_scale: Any, args: tuple[Any, ...]) -> Evaluation:
        return problem._replace(aside=aside, f_scale=f_scale).evaluate(fun, constraints, args, x)

    def hoisted(placement: Placement) -> tuple[Program, Hoisted, Evaluation]:
        """An array-like in `args` is passed as it is, since `fun` may use its labels. If that fails, as an array."""
        try:
            return hoist(evaluate, placement.shapes(x), (problem.aside, problem.f_scale, args))
        except Exception:
            if (arrays := with_arrays(args)) is args:
                raise
        return hoist(evaluate, placement.shapes(x), (problem.aside, problem.f_scale, arrays))

    has_integers = any(np.issubdtype(jax.typeof(leaf).dtype, np.integer) for leaf in getattr(given, "x0", ()))
    with advising((TypeError, ValueError, IndexError) if has_integers else (), "integer", ABOUT_INTEGERS):
        program, function, shapes = hoisted(placed := Placement.of(given))
    own = Placement.of((shapes.value, shapes.c), placed.mesh)
    if placed.axes - own.axes:
        raise ValueError(
            f"Inside `shard_map`, x differs along the mesh axes {sorted(placed.axes - own.axes)} and `fun` does not. "
            "To spread one x over devices, pass sharded arrays to `jax.jit` instead."
        )
    if own != placed:  # at an x that the devices share, `jax.grad` would sum their gradients
        program, function, shapes = hoisted(own)
    leaves, structure = jax.tree.flatten(shapes.aux)
    return program, Traced(function, (tuple(leaves), structure), own), shapes


def started(given: Arguments | SolverState) -> SolverState:
    given = lax.stop_gradient(given)
    if isinstance(given, SolverState):
        return loop.untold(loop.reopen(given))
    x0, problem = given.packed()
    return loop.start(given.solver, problem, x0, given.limits, given.guess)


def _prepared(traced: Traced, given: Arguments | SolverState) -> SolverState:
    return traced.prepare(started(given))


def _solved(traced: Traced, monitor: Monitor, given: Arguments | SolverState) -> Result:
    x0, problem = given.packed() if isinstance(given, Arguments) else (None, lax.stop_gradient(given.problem))
    state = loop.run(lax.stop_gradient(traced.function), _prepared(traced, given), lax.stop_gradient(monitor))
    return result_of(state, attach(Inputs(traced.function, problem.given_box, x0), state))


def stepped(traced: Traced, state: SolverState) -> SolverState:
    traced, state = lax.stop_gradient((traced, state))
    return loop.run(traced.function, loop.untold(traced.prepare(state)), Monitor(), one_step=True)
