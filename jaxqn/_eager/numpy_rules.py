"""The primitives of JAX that the solver uses most, in NumPy.

A rule is given an equation, and returns a function of its operands, or None for a case that it leaves to JAX.
Scalars are NumPy's own, on which Python's operators are ten times as fast as NumPy's functions.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

Function = Callable[..., Any]

ENTRYWISE: dict[str, Function] = {
    **{name: getattr(operator, name) for name in ("abs", "neg", "add", "sub", "mul", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sqrt", "square", "exp", "log", "sin", "sign", "real", "imag", "conj")},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "rem": np.fmod,
    "pow": np.power,
    "is_finite": np.isfinite,
    "rsqrt": lambda a: np.reciprocal(np.sqrt(a)),
}
REDUCTIONS = {"sum": np.add, "max": np.maximum, "min": np.minimum, "and": np.logical_and, "or": np.logical_or}
LINEAR_ALGEBRA = "lu", "geqrf", "cholesky", "triangular_solve", "eigh", "svd"


def rule_for(eqn: JaxprEqn) -> Function | None:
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
        case _ if name.startswith("reduce_") and name[7:] in REDUCTIONS and dtype.kind in "bf":
            return functools.partial(REDUCTIONS[name[7:]].reduce, axis=tuple(p["axes"]))
        case "reduce_sum":
            return functools.partial(np.add.reduce, axis=tuple(p["axes"]), dtype=dtype)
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
            return _where if operands[0].shape else lambda flag, no, yes: yes if flag else no
        # The two round a float beyond the integers' range differently.
        case "convert_element_type" if operands[0].dtype.kind in "biu" or operands[0].dtype.kind == dtype.kind:
            return operator.methodcaller("astype", dtype) if shape else dtype.type
        case "bitcast_convert_type" if shape == operands[0].shape:
            return operator.methodcaller("view", dtype)
        case "dot_general" if len({aval.dtype for aval in (*operands, result)}) == 1:
            return _product(p["dimension_numbers"], *(aval.ndim for aval in operands))
    return _linear_algebra(name, p, operands) or _rearrangement(name, p, operands, shape, dtype)


def _linear_algebra(name: str, p: Any, operands: list[Any]) -> Function | None:
    """For one real matrix. LAPACK's errors are ignored, as in JAX: the solver tests what comes out."""
    if name not in LINEAR_ALGEBRA or operands[0].ndim != 2 or operands[0].dtype.kind != "f":
        return None
    from scipy.linalg import get_blas_funcs, get_lapack_funcs  # JAX has loaded it for the same routines

    dtype = operands[0].dtype
    match name:
        case "lu":
            return functools.partial(_lu, get_lapack_funcs("getrf", dtype=dtype))
        case "geqrf":
            geqrf = get_lapack_funcs("geqrf", dtype=dtype)
            return lambda a: geqrf(a)[:2]
        case "cholesky":
            return functools.partial(_cholesky, get_lapack_funcs("potrf", dtype=dtype))
        case "triangular_solve":
            trsm = get_blas_funcs("trsm", dtype=dtype)
            options = {"side": not p["left_side"], "lower": p["lower"], "trans_a": p["transpose_a"]}
            return functools.partial(trsm, 1, diag=p["unit_diagonal"], **options)
        case "eigh" if p["subset_by_index"] is None:
            syevd = get_lapack_funcs("syevd", dtype=dtype)
            return lambda a: syevd(a, lower=p["lower"])[1::-1]
        case "svd" if p["compute_uv"] and p["subset_by_index"] is None:
            gesdd = get_lapack_funcs("gesdd", dtype=dtype)
            return lambda a: operator.itemgetter(1, 0, 2)(gesdd(np.nan_to_num(a), full_matrices=p["full_matrices"]))
    return None


def _cholesky(potrf: Function, a: Any) -> Any:
    L, failure = potrf(a, lower=True)
    return np.full_like(L, np.nan) if failure else L


def _lu(getrf: Function, a: Any) -> list[Any]:
    factors, pivots, _ = getrf(a)
    order = list(range(len(a)))
    for i, j in enumerate(pivots.tolist()):
        order[i], order[j] = order[j], order[i]
    return [factors, pivots, np.array(order, np.int32)]


def _rearrangement(name: str, p: Any, operands: list[Any], shape: tuple[int, ...], dtype: Any) -> Function | None:
    match name:
        case "reshape" | "squeeze" if p.get("dimensions") is None or name == "squeeze":
            return lambda a: a.reshape(shape)[()]
        case "broadcast_in_dim":
            return _broadcast(operands[0].shape, p["broadcast_dimensions"], shape, dtype)
        case "iota":
            return lambda: np.indices(shape, dtype)[p["dimension"]]
        case "transpose":
            return lambda a: a.transpose(p["permutation"])
        case "concatenate":
            return lambda *parts: np.concatenate(parts, p["dimension"])
        case "stack":
            return lambda *parts: np.stack(parts, p["axis"])
        case "unstack":
            return lambda a: list(np.moveaxis(a, p["axis"], 0))
        case "split":
            return lambda a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"])
        case "tile":
            return lambda a: np.tile(a, p["reps"])
        case "slice":
            strides = p["strides"] or (1,) * len(shape)
            return operator.itemgetter(tuple(map(slice, p["start_indices"], p["limit_indices"], strides)))
        case "pad" if all(low >= 0 and high >= 0 and not between for low, high, between in p["padding_config"]):
            inside = tuple(
                slice(low, size - high) for (low, high, _), size in zip(p["padding_config"], shape, strict=True)
            )
            return lambda a, value: _written(np.full(shape, value), inside, a)
        case "gather" if p["mode"] != lax.GatherScatterMode.FILL_OR_DROP:
            return _entries(p["dimension_numbers"], operands[0].shape)
        case "dynamic_slice":
            return lambda a, *starts: a[_window(starts, shape, a.shape)]
        case "dynamic_update_slice":
            return lambda a, part, *starts: _written(a, _window(starts, part.shape, shape), part)
        case "scatter" if operands[1].shape == (1,) and p["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            return _write_or_drop(p["dimension_numbers"], shape, operands[2].shape)
    return None


def _where(flags: Any, no: Any, yes: Any) -> Any:
    return np.where(flags, yes, no)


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


def _entries(dimensions: Any, shape: tuple[int, ...]) -> Function | None:
    """Only for single entries."""
    axes = tuple(range(len(shape)))
    if tuple(dimensions.collapsed_slice_dims) != axes or tuple(dimensions.start_index_map) != axes:
        return None
    return lambda a, indices: a.take(np.ravel_multi_index(tuple(indices[..., k] for k in axes), shape, mode="clip"))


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
