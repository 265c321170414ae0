"""From `x0`, `bounds`, `fixed` and `l1` to the variables of a problem, and its term."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.pytrees import PyTree, is_numeric, set_aside, with_arrays
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._problems.terms import L1, Box, Term, is_interval


class GivenTerm(Term):
    """For each leaf, arrays that broadcast to it. They are packed under `jit`."""

    sides: tuple[list[Array], list[Array]] | None
    fixed: list[Array] | None
    weights: list[Array] | None

    def packed(self, x: Vector, space: Space) -> Box:
        def pack(arrays: list[Array]) -> Vector:
            whole = [jnp.broadcast_to(a, leaf.shape) for a, leaf in zip(arrays, space.leaves, strict=True)]
            return x.zeros_like() + space.spread(space.skeleton.fill(whole), "")

        lower, upper = x.zeros_like() - jnp.inf, x.zeros_like() + jnp.inf
        if self.sides is not None:  # as x's own dtypes hold them, so that an active entry can equal its bound
            lower, upper = (space.rounded(pack(side)) for side in self.sides)
        fixed = None if self.fixed is None else pack(self.fixed)
        if fixed is not None:
            lower, upper = (where(fixed.map(jnp.greater, 0), x, side) for side in (lower, upper))
        if self.weights is None:
            return Box(lower, upper, fixed, arguments=self.arguments)
        return L1(lower, upper, fixed, pack(self.weights), arguments=self.arguments)


class Variables(NamedTuple):
    space: Space
    x0: list[Array]
    aside: tuple[Array, ...]
    term: Term


def checked_variables(x0: PyTree, bounds: Any = None, fixed: Any = None, l1: Any = None) -> Variables:
    x0 = with_arrays(x0)
    flags = [None] * len(jax.tree.leaves(x0)) if fixed is None else for_each_leaf(fixed, x0, "`fixed`")
    x0, aside = set_aside(x0, list(map(_cannot_vary, jax.tree.leaves(x0), flags)))
    space = Space.of(x0)
    given = {"bounds": bounds, "fixed": fixed, "l1": l1}
    arguments, term = tuple(name for name, value in given.items() if value is not None), Term()
    if arguments:
        term = GivenTerm(
            None if bounds is None else checked_bounds(bounds, x0, space),
            None if fixed is None else _checked_fixed(fixed, x0, space),
            None if l1 is None else _checked_weights(l1, x0, space),
            arguments=arguments,
        )
    return Variables(space, space.skeleton.extract(x0), aside, term)


def _cannot_vary(leaf: Any, fixed: Any) -> bool:
    """A random key, or a leaf that is known to be wholly fixed and that floats might not hold."""
    if not is_numeric(leaf) or jnp.issubdtype(dtype := jax.typeof(leaf).dtype, jnp.inexact):
        return False
    is_known = not any(isinstance(flag, jax.core.Tracer) for flag in jax.tree.leaves(fixed))
    return jnp.issubdtype(dtype, jax.dtypes.prng_key) or (is_known and bool(np.all(np.asarray(fixed))))


def _checked_fixed(fixed: Any, x0: PyTree, space: Space) -> list[Array]:
    flags = for_each_array(fixed, False, x0, space, "`fixed`")
    if odd := [flag.dtype for flag in flags if flag.dtype != bool]:
        raise TypeError(f"`fixed` must hold booleans, not {odd[0]}. An entry that is True stays as it is in x0.")
    return flags


def _checked_weights(l1: Any, x0: PyTree, space: Space) -> list[Array]:
    if any(leaf.is_complex for leaf in space.leaves):
        raise TypeError("`l1` needs real variables. Split x0 into its real and imaginary parts.")
    weights = for_each_array(l1, 0.0, x0, space, "`l1`")
    for w in (np.asarray(w) for w in weights if not isinstance(w, jax.core.Tracer)):
        if (odd := w[~((w >= 0) & (w < np.inf))]).size:
            raise ValueError(f"`l1` has the weight {odd[0]}. Each must be finite and not negative.")
    return weights


def for_each_leaf(given: Any, x0: PyTree, subject: str) -> list[Any]:
    """In the order of x0's leaves. None stands for those under a key that a dict leaves out."""
    children, structure = _one_level(x0)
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
        if entry.ndim > len(shape) or any(
            a not in (1, b) for a, b in zip(entry.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(f"{subject} has shape {entry.shape} where x0 has {shape}.")
        return entry

    pairs = zip(for_each_leaf(given, x0, subject), space.skeleton.slots, strict=True)
    entries = [entry for entry, slot in pairs if slot is None]
    return [array(entry, leaf.shape) for entry, leaf in zip(entries, space.leaves, strict=True)]


def _one_level(tree: PyTree) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)


def checked_bounds(bounds: Any, x0: PyTree, space: Space) -> tuple[list[Array], list[Array]]:
    """The lower and the upper side, as arrays that broadcast to the leaves."""
    if any(leaf.is_complex for leaf in space.leaves):
        raise TypeError("`bounds` cannot order complex numbers. Split x0 into its real and imaginary parts.")
    lower, upper = _two_sides(bounds, x0, space)
    sides = (
        for_each_array(lower, -np.inf, x0, space, "The lower side of `bounds`"),
        for_each_array(upper, np.inf, x0, space, "The upper side of `bounds`"),
    )
    for low, high in zip(*sides, strict=True):
        if not any(isinstance(side, jax.core.Tracer) for side in (low, high)):
            with jax.ensure_compile_time_eval():
                low, high = jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float))
                if not jnp.all(is_interval(low, high)):
                    place = jnp.argmin(is_interval(low, high).ravel())
                    raise ValueError(
                        f"`bounds` leave no room: an entry has lower = {low.ravel()[place]} and upper = "
                        f"{high.ravel()[place]}. Each needs lower <= upper, without NaN; None means no bound."
                    )
    return sides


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
        if isinstance(bounds, jax.Array | np.ndarray) and space.size != 2 and not is_list:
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
    if isinstance(bounds, jax.Array | np.ndarray):
        return bounds.shape == (n, 2)
    if not isinstance(bounds, list | tuple) or len(bounds) != n:
        return False
    # With two variables, two arrays are the plain spelling of (lower, upper).
    kinds = list | tuple if n == 2 else list | tuple | np.ndarray | jax.Array
    return all(isinstance(pair, kinds) and getattr(pair, "ndim", 1) == 1 and len(pair) == 2 for pair in bounds)
