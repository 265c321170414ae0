"""Run a jaxpr on NumPy arrays, so that a short solve need not wait for the compiler.

XLA takes seconds over a pass of the solver, which NumPy runs in a fraction of a millisecond. Only the solver's
own code is run this way, never the user's. A primitive that has no rule here, such as a factorisation, is left to JAX.
Scalars are NumPy's own, on which Python's operators are ten times as fast as NumPy's functions.
"""

import functools
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from jaxqn._algebra.pytrees import Function, PyTree

ENTRYWISE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("abs", "neg", "add", "sub", "mul", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sqrt", "square", "exp", "log", "sign", "real", "imag", "conj")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "rem": np.fmod,
    "pow": np.power,
    "is_finite": np.isfinite,
    "rsqrt": lambda a: np.reciprocal(np.sqrt(a)),
}
REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "and": np.bitwise_and, "or": np.bitwise_or}


def rule_for(eqn: JaxprEqn) -> Function | None:
    """A function of the operands, or None for a case that is left to JAX."""
    name, p = eqn.primitive.name, eqn.params
    operands: list[Any] = [var.aval for var in eqn.invars]
    result: Any = eqn.outvars[0].aval if eqn.outvars else None
    # NumPy would widen bfloat16, and has no identity for the maximum of nothing.
    if result is None or any(aval.dtype.kind == "V" or aval.size == 0 for aval in (*operands, result)):
        return None
    shape, dtype = result.shape, result.dtype
    match name:
        case _ if name in ENTRYWISE and len({aval.dtype for aval in operands}) == 1:
            return ENTRYWISE[name]
        case _ if name.startswith("reduce_") and name[7:] in REDUCTIONS:
            return functools.partial(REDUCTIONS[name[7:]].reduce, axis=tuple(p["axes"]), dtype=dtype)
        case "argmax" | "argmin":
            return lambda a: getattr(a, name)(p["axes"][0]).astype(dtype)
        case "max":
            return np.maximum if shape else lambda a, b: a if a >= b or a != a else b
        case "min":
            return np.minimum if shape else lambda a, b: a if a <= b or a != a else b
        case "div" if dtype.kind == "f":
            return operator.truediv
        case "div" if dtype.kind == "i":  # it rounds towards 0
            return lambda a, b: (a - np.fmod(a, b)) // b
        case "integer_pow" if dtype.kind == "f":
            return lambda a: a ** p["y"]
        case "shift_right_logical" if dtype.kind == "u":
            return operator.rshift
        case "select_n" if operands[0].dtype == bool and len(operands) == 3:
            if operands[0].shape:
                return lambda flags, no, yes: np.where(flags, yes, no)
            return lambda flag, no, yes: yes if flag else no
        case "select_n":
            return lambda which, *cases: np.choose(which, cases)
        # The two round a float beyond the integers' range differently. The solver's scalars are only counts.
        case "convert_element_type" if operands[0].dtype.kind in f"biu{dtype.kind}" or not shape:
            return operator.methodcaller("astype", dtype) if shape else dtype.type
        case "bitcast_convert_type" if shape == operands[0].shape:
            return operator.methodcaller("view", dtype)
        case "dot_general" if len({aval.dtype for aval in (*operands, result)}) == 1:
            return _product(p["dimension_numbers"], *(aval.ndim for aval in operands))
    return _rearrangement(name, p, operands, shape, dtype)


def _rearrangement(name: str, p: Any, operands: list[Any], shape: tuple[int, ...], dtype: Any) -> Function | None:
    match name:
        case "reshape" | "squeeze" if p.get("dimensions") is None or name == "squeeze":
            return lambda a: a.reshape(shape)[()]
        case "broadcast_in_dim":
            return _broadcast(operands[0].shape, p["broadcast_dimensions"], shape, dtype)
        case "slice":
            strides = p["strides"] or (1,) * len(shape)
            return operator.itemgetter(tuple(map(slice, p["start_indices"], p["limit_indices"], strides)))
        case "pad" if all(low >= 0 and high >= 0 and not between for low, high, between in p["padding_config"]):
            inside = tuple(slice(low, -high or None) for low, high, _ in p["padding_config"])
            return lambda a, value: _written(np.full(shape, value), inside, a)
        case "scatter" if operands[1].shape == (1,) and p["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            return _write_or_drop(p["dimension_numbers"], shape, operands[2].shape)
    rules: dict[str, Function] = {
        "iota": lambda: np.indices(shape, dtype)[p["dimension"]],
        "transpose": lambda a: a.transpose(p["permutation"]),
        "concatenate": lambda *parts: np.concatenate(parts, p["dimension"]),
        "stack": lambda *parts: np.stack(parts, p["axis"]),
        "unstack": lambda a: list(np.moveaxis(a, p["axis"], 0)),
        "split": lambda a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"]),
        "tile": lambda a: np.tile(a, p["reps"]),
        "dynamic_slice": lambda a, *starts: a[_window(starts, shape, a.shape)],
    }
    return rules.get(name)


def _product(dimensions: Any, left_rank: int, right_rank: int) -> Function | None:
    (left, right), (batch, _) = dimensions
    if batch:
        return None
    if len(left) == 1 and max(left_rank, right_rank) <= 2:
        turns_left, turns_right = left[0] != left_rank - 1, right[0] != 0
        return lambda a, b: (a.T if turns_left else a).dot(b.T if turns_right else b)
    return lambda a, b: np.tensordot(a, b, (left, right))[()]


def _broadcast(given: tuple[int, ...], axes: tuple[int, ...], shape: tuple[int, ...], dtype: Any) -> Function:
    sizes = dict(zip(axes, given, strict=True))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(shape)))

    def filled(a: Any) -> Any:
        result = np.empty(shape, dtype)
        result[...] = a.reshape(aligned) if given else a
        return result

    return filled if aligned != shape else lambda a: a.reshape(shape)[()]


def _window(starts: tuple[Any, ...], sizes: tuple[int, ...], shape: tuple[int, ...]) -> tuple[slice, ...]:
    """As in XLA, it is moved to lie within the array."""
    firsts = [min(max(int(start), 0), whole - size) for start, size, whole in zip(starts, sizes, shape, strict=True)]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _written(array: Any, where: Any, part: Any) -> Any:
    array = array.copy()
    array[where] = part
    return array


def _write_or_drop(dimensions: Any, shape: tuple[int, ...], part: tuple[int, ...]) -> Function | None:
    """Only for one whole row or column."""
    (axis,) = dimensions.scatter_dims_to_operand_dims
    if tuple(dimensions.inserted_window_dims) != (axis,) or part != shape[:axis] + shape[axis + 1 :]:
        return None
    before = (slice(None),) * axis
    return lambda a, index, row: _written(a, (*before, index[0]), row) if 0 <= index[0] < shape[axis] else a


# Primitives that only wrap a jaxpr, and its name among their parameters.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
IDENTITIES = ("copy", "stop_gradient", "optimization_barrier")


class InNumPy:
    """A function that has been traced for arguments of one structure, shape and dtype."""

    @np.errstate(all="ignore")
    def __init__(self, closed: Any, results: Any) -> None:
        self._dtypes, self._results = [aval.dtype for aval in closed.in_avals], results
        self.flat = np.errstate(all="ignore")(_Block(closed).__call__)  # for leaves that are NumPy's already

    @np.errstate(all="ignore")
    def __call__(self, *arguments: PyTree) -> PyTree:
        pairs = zip(jax.tree.leaves(arguments), self._dtypes, strict=True)
        return self._results.unflatten(self.flat(*(np.asarray(*pair)[()] for pair in pairs)))


_translated: weakref.WeakKeyDictionary[Any, InNumPy] = weakref.WeakKeyDictionary()


def in_numpy(function: Callable[..., PyTree], *arguments: PyTree) -> InNumPy:
    closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if closed not in _translated:
        _translated[closed] = InNumPy(closed, jax.tree.structure(results))
    return _translated[closed]


class _Block:
    """A closed jaxpr as steps on a list of values. Calls are inlined, constants folded, and dead steps dropped."""

    def __init__(self, closed: Any) -> None:
        self._arity = len(closed.in_avals)
        self._values: list[Any] = [None] * self._arity  # None, unless it is a constant
        steps: list[Any] = []
        results = self._inlined(closed, range(self._arity), steps)
        self._results, self._steps, wanted = _getter(results), [], set(results)
        for function, operands, places, place in reversed(steps):
            if not wanted.isdisjoint(places):
                wanted.update(operands)
                self._steps.append((function, _getter(operands), place))
        self._steps.reverse()

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        values = self._values.copy()
        values[: self._arity] = arguments
        for function, operands, place in self._steps:
            values[place] = function(*operands(values))
        return self._results(values)

    def _inlined(self, closed: Any, arguments: Sequence[int], steps: list[Any]) -> list[int]:
        jaxpr, values = closed.jaxpr, self._values

        def constant(value: Any, like: Any) -> int:
            values.append(np.asarray(value, like.aval.dtype)[()])
            return len(values) - 1

        def read(var: Any) -> int:
            return constant(var.val, var) if isinstance(var, Literal) else places[var]

        places = {var: constant(value, var) for var, value in zip(jaxpr.constvars, closed.consts, strict=True)}
        places.update(zip(jaxpr.invars, arguments, strict=True))
        for eqn in jaxpr.eqns:
            name, operands = eqn.primitive.name, [read(var) for var in eqn.invars]
            if name in CALLS:
                operands = self._inlined(eqn.params[CALLS[name]], operands, steps)
            elif name == "cond" and values[operands[0]] is not None:  # as in a choice by platform
                operands = self._inlined(eqn.params["branches"][values[operands[0]]], operands[1:], steps)
            elif name not in IDENTITIES:
                function, results = _function(eqn), range(len(values), len(values) + len(eqn.outvars))
                place = slice(results.start, results.stop) if eqn.primitive.multiple_results else results.start
                values.extend(None for _ in results)
                if all(values[i] is not None for i in operands):
                    values[place] = function(*(values[i] for i in operands))
                else:
                    steps.append((function, operands, results, place))
                operands = list(results)
            places.update(zip(eqn.outvars, operands, strict=True))
        return [read(var) for var in jaxpr.outvars]


def _function(eqn: JaxprEqn) -> Function:
    p = eqn.params
    match eqn.primitive.name:
        case "while":
            return _loop(_Block(p["cond_jaxpr"]), _Block(p["body_jaxpr"]), p["cond_nconsts"], p["body_nconsts"])
        case "cond":
            branches = list(map(_Block, p["branches"]))
            return lambda index, *operands: branches[index](*operands)
        case "platform_index":
            return lambda: np.int32(next(i for i, its in enumerate(p["platforms"]) if its is None or "cpu" in its))
    by_jax = functools.partial(eqn.primitive.bind, **p)
    return rule_for(eqn) or (lambda *operands: jax.tree.map(lambda a: np.asarray(a)[()], by_jax(*operands)))


def _loop(going: _Block, update: _Block, first: int, second: int) -> Function:
    """The operands are so many for `going`, so many for `update`, and the carry."""

    def function(*operands: Any) -> Sequence[Any]:
        tested, fixed = operands[:first], operands[first : first + second]
        carry: Sequence[Any] = operands[first + second :]
        while going(*tested, *carry)[0]:
            carry = update(*fixed, *carry)
        return carry

    return function


def _getter(places: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
