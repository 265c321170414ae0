"""Trace a user's function once, and turn everything that it reads into explicit inputs.

The solver then sees one jaxpr and a list of arrays, whether those came from `args` or from a
closure. So new data compiles nothing, and no data is baked into the compiled program.

Two traces are the same if they differ at most in their arrays and in the numbers that they add or multiply by.
Those become arguments. All else is compared, so nothing that is found can be out of date.
"""

import collections
import contextlib
import dataclasses
import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxqn._algebra.pytrees import Fixed, PyTree, Record, Skeleton, is_numeric, split, static, with_arrays

# Compiled solves are kept for this many functions. Each takes some megabytes.
CACHE_SIZE = 64


class Hoisted(Record):
    """A traced function of one pytree, and a pytree itself."""

    jaxpr: Any = static()
    outputs: Any = static()  # the structure of what it returns
    constants: list[Any]
    arguments: list[Any]
    # A `jax.Ref` among the constants is here in its place, and None there. It may be closed over, but not copied.
    refs: tuple[Fixed | None, ...] = static()

    def __call__(self, x: PyTree) -> PyTree:
        constants = [array if ref is None else ref.value for array, ref in zip(self.constants, self.refs, strict=True)]
        flat = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(x), *self.arguments)
        return self.outputs.unflatten(flat)


class Compilations:
    """The solves that are compiled around one function.

    JAX's own caches do the keeping, so they respect shapes and settings. They hang on objects that
    only this one holds, and so are freed with it.
    """

    def __init__(self) -> None:
        self._compiled: dict[Callable[..., Any], Any] = {}
        self.usage: dict[Hashable, Usage] = collections.defaultdict(Usage)

    def jit(self, function: Callable[..., Any], **options: Any) -> Any:
        if function not in self._compiled:

            def solve(*inputs: Any) -> Any:
                return function(*inputs)

            self._compiled[function] = jax.jit(solve, **options)
        return self._compiled[function]


class Program(Compilations):
    """What is kept for one function: its trace, and the solves compiled around it."""

    def __init__(self, call: Callable[[PyTree, list[Any]], PyTree]) -> None:
        super().__init__()
        self._call = call
        self._bare: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()
        self.refused_integers = False

    def trace(self, x: PyTree, arguments: list[Any]) -> tuple[Hoisted, PyTree]:
        """The traced function, and the shapes of what it returns."""
        closed, shapes = jax.make_jaxpr(self._call, return_shape=True)(x, arguments)
        jaxpr = self._without_constants(closed)
        refs = tuple(Fixed(c) if isinstance(jax.typeof(c), jax.ref.AbstractRef) else None for c in closed.consts)
        constants = [None if ref else array for array, ref in zip(closed.consts, refs, strict=True)]
        return Hoisted(jaxpr, jax.tree.structure(shapes), constants, arguments, refs), shapes

    def _without_constants(self, closed: Any) -> Any:
        """Newer JAX keeps the constants in the jaxpr itself, where its caches would hold them for good."""
        if closed.jaxpr is not closed or not closed.consts:
            return closed.jaxpr
        if closed not in self._bare:
            self._bare[closed] = closed.replace(jaxpr=closed, consts=[])
        return self._bare[closed]


# Called as adapter(functions, x, args): how the solver wants them evaluated. It must be hashable.
Adapter = Callable[[Any, PyTree, tuple[Any, ...]], PyTree]

_programs: collections.OrderedDict[Hashable, Program] = collections.OrderedDict()
_lock = threading.RLock()


def hoist(
    adapter: Adapter, functions: tuple[Any, ...], args: tuple[Any, ...], x: PyTree
) -> tuple[Program, Hoisted, PyTree]:
    """Trace `adapter(functions, x, args)` as a function of x.

    An array-like in `args` is passed as it is, since `fun` may use its labels or methods. If that fails, it is traced
    as an array.
    """
    try:
        return _with_integers(adapter, functions, args, x)
    except Exception:
        if (arrays := with_arrays(args)) is args:
            raise
    return _with_integers(adapter, functions, arrays, x)


def _with_integers(
    adapter: Adapter, functions: tuple[Any, ...], args: tuple[Any, ...], x: PyTree
) -> tuple[Program, Hoisted, PyTree]:
    """Python integers are traced, so that a new one compiles nothing, unless `fun` needs their values."""
    program, arguments = _program(adapter, functions, args, is_numeric)
    if not program.refused_integers:
        try:
            return program, *program.trace(x, arguments)
        except (TypeError, IndexError):
            if not any(isinstance(leaf, int) for leaf in arguments):
                raise
    fixed, arguments = _program(adapter, functions, args, lambda leaf: is_numeric(leaf) and not isinstance(leaf, int))
    traced = fixed.trace(x, arguments)
    program.refused_integers = True
    return fixed, *traced


def _program(
    adapter: Adapter, functions: tuple[Any, ...], args: tuple[Any, ...], traced: Callable[[Any], bool]
) -> tuple[Program, list[Any]]:
    arguments, skeleton = split((tuple(map(_held, functions)), args), traced)
    key = (Fixed(adapter), skeleton)
    with _lock:
        if key not in _programs:
            _programs[key] = Program(_caller(adapter, skeleton))
            for function in functions:
                if _held(function) is not function:
                    weakref.finalize(_owner(function), _forget, weakref.ref(_programs[key]))
            if len(_programs) > CACHE_SIZE:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
        return _programs[key], arguments


def _owner(function: Any) -> Any:
    return function.__self__ if inspect.ismethod(function) else function


def _held(function: Any) -> Any:
    """A weak reference, if nothing else can equal the function and it holds no arrays as a pytree.

    So when a lambda, a partial or a method's object dies, so do its program and what it closed over.
    """
    owner = _owner(function)
    try:
        hash(weakref.ref(owner))
    except TypeError:
        return function
    if type(owner).__eq__ is not object.__eq__ or not jax.tree_util.all_leaves([function]):
        return function
    return weakref.ref(function) if owner is function else weakref.WeakMethod(function)


def _caller(adapter: Adapter, skeleton: Skeleton) -> Callable[[PyTree, list[Any]], PyTree]:
    def fun(x: PyTree, arguments: list[Any]) -> PyTree:
        held, args = skeleton.fill(arguments)
        return adapter(tuple(item() if isinstance(item, weakref.ref) else item for item in held), x, args)

    return fun


def _forget(reference: "weakref.ref[Program]") -> None:
    with _lock, contextlib.suppress(KeyError):
        for key in [key for key, program in list(_programs.items()) if program is reference()]:
            del _programs[key]


# Elsewhere a known number can save much, as an exponent does.
ARITHMETIC = ("add", "sub", "mul", "div")
# A function that is written out term by term keeps its numbers: each argument costs time in every call.
MOST_NUMBERS = 64
# Only the primal of these is run, since a solve that is recognised is not being differentiated.
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class _UniqueError(Exception):
    """The trace holds data or a Python function, which must not outlive its owner."""


@dataclasses.dataclass(frozen=True)
class _Trace:
    description: Hashable
    jaxpr: Any = dataclasses.field(compare=False)


_known: weakref.WeakKeyDictionary[Any, tuple[Compilations, Any, list[Any]] | None] = weakref.WeakKeyDictionary()


def recognised(function: Hoisted, own: Compilations) -> tuple[Compilations, Hoisted]:
    """An equal function that others may share, and what has been compiled for it."""
    if function.jaxpr not in _known:
        _known[function.jaxpr] = _looked_up(function.jaxpr)
    if (found := _known[function.jaxpr]) is None:
        return own, function
    shared, jaxpr, numbers = found
    return shared, function._replace(jaxpr=jaxpr, arguments=[*function.arguments, *numbers])


def _looked_up(jaxpr: Any) -> tuple[Compilations, Any, list[Any]] | None:
    general, numbers = _with_numbers_as_arguments(jaxpr)
    try:
        return *_shared(_Trace(_described(general), general)), numbers
    except _UniqueError:
        return None


@functools.lru_cache(CACHE_SIZE)
def _shared(trace: _Trace) -> tuple[Compilations, Any]:
    return Compilations(), trace.jaxpr


def _with_numbers_as_arguments(jaxpr: Any) -> tuple[Any, list[Any]]:
    numbers: dict[Var, Any] = {}

    def opened(var: Any) -> Any:
        aval = var.aval
        if not isinstance(var, Literal) or aval.shape:
            return var
        numbers[argument := Var(aval)] = np.asarray(var.val, aval.dtype)
        return argument

    def is_open(eqn: Any) -> bool:
        return eqn.primitive.name in ARITHMETIC and eqn.outvars[0].aval.dtype.kind in "fc"

    eqns = [eqn.replace(invars=list(map(opened, eqn.invars))) if is_open(eqn) else eqn for eqn in jaxpr.eqns]
    if len(numbers) > MOST_NUMBERS:
        return jaxpr.replace(), []
    unnamed = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(invars=[*jaxpr.invars, *numbers], eqns=eqns, debug_info=unnamed), list(numbers.values())


def _described(jaxpr: Any) -> Hashable:
    if jaxpr.effects:
        raise _UniqueError
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    names = {var: name for name, var in enumerate([*inputs, *(var for eqn in jaxpr.eqns for var in eqn.outvars)])}

    def operand(var: Any) -> Hashable:
        return (var.aval, np.asarray(var.val).tobytes()) if isinstance(var, Literal) else names[var]

    def equation(eqn: Any) -> Hashable:
        wanted = ["call_jaxpr"] if eqn.primitive.name in CUSTOM_DERIVATIVES else sorted(eqn.params)
        parameters = tuple((name, _parameter(eqn.params[name])) for name in wanted)
        return eqn.primitive, eqn.ctx, parameters, *map(operand, eqn.invars)

    types = tuple(var.aval for var in inputs)
    return len(jaxpr.constvars), types, tuple(map(equation, jaxpr.eqns)), tuple(map(operand, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    if callable(value) or getattr(value, "consts", None):
        raise _UniqueError
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return _described(getattr(value, "jaxpr", value))
    return tuple(map(_parameter, value)) if isinstance(value, tuple | list) else Fixed(value)


@dataclasses.dataclass
class Usage:
    """Only calls in a row with the same limits are counted."""

    limits: Hashable = None
    caller: weakref.ref[object] | None = None
    repeats: int = 0  # by that caller
    steps: int = 0  # in NumPy, for it and for the fresh lambdas before it
    is_in_a_loop: bool = False
    stretch: int = 1  # evaluations between two returns to Python

    def count(self, caller: object, limits: Hashable) -> None:
        """`limits` is None for a solve that is resumed, which repeats nothing."""
        if limits is None or limits != self.limits:
            self.repeats = self.steps = 0
        self.repeats = self.repeats + 1 if self.caller == weakref.ref(caller) else 1
        self.caller, self.limits = weakref.ref(caller), limits
