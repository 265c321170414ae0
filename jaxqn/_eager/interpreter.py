"""Run a jaxpr on NumPy arrays, so that a short solve need not wait for the compiler.

XLA takes seconds over a pass of the solver, which NumPy runs in a fraction of a millisecond. Only the solver's
own code is run this way, never the user's. A primitive that has no rule in numpy_rules.py is handed to JAX.
"""

import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxqn._algebra.pytrees import PyTree
from jaxqn._eager.numpy_rules import Function, rule_for

# Primitives that only wrap a jaxpr, and its name among their parameters.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call"}
IDENTITIES = ("copy", "stop_gradient", "optimization_barrier")
# Costs are counted in steps on scalars, of 0.3 µs. They are not timed, so that a script does the same on every run.
ENTRIES_PER_STEP, STEPS_PER_CALL_OF_JAX = 500, 500
# What a loop is taken to make.
PASSES_PER_LOOP = 5


class InNumPy:
    """A function that has been traced for arguments of one structure, shape and dtype."""

    def __init__(self, closed: Any, results: Any) -> None:
        self._dtypes, self._results = [aval.dtype for aval in closed.in_avals], results
        with np.errstate(all="ignore"):
            self._block = _Block(closed)
        self.cost = self._block.cost

    def __call__(self, *arguments: PyTree) -> PyTree:
        with np.errstate(all="ignore"):
            leaves = [np.asarray(*pair)[()] for pair in zip(jax.tree.leaves(arguments), self._dtypes, strict=True)]
        return self._results.unflatten(self.flat(*leaves))

    @np.errstate(all="ignore")
    def flat(self, *leaves: Any) -> Sequence[Any]:
        """For leaves that are NumPy's already."""
        return self._block(*leaves)


_translated: weakref.WeakKeyDictionary[Any, InNumPy] = weakref.WeakKeyDictionary()


def in_numpy(function: Callable[..., PyTree], *arguments: PyTree) -> InNumPy:
    closed, results = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if closed not in _translated:
        _translated[closed] = InNumPy(closed, jax.tree.structure(results))
    return _translated[closed]


class _Step(NamedTuple):
    function: Function
    operands: list[int]
    results: range
    is_single: bool  # the function gives its one result, and no list
    cost: int


class _Block:
    """A closed jaxpr as steps on a list of values. Calls are inlined, constants folded, and dead steps dropped."""

    def __init__(self, closed: Any) -> None:
        self._arity = len(closed.in_avals)
        self._values: list[Any] = [None] * self._arity  # None, unless it is a constant
        steps: list[_Step] = []
        results = self._inlined(closed, range(self._arity), steps)
        steps = _needed(steps, results)
        self.cost, self._results = sum(step.cost for step in steps), _getter(results)
        self._steps = [(step.function, _getter(step.operands), _place(step)) for step in steps]

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        values = self._values.copy()
        values[: self._arity] = arguments
        for function, operands, place in self._steps:
            values[place] = function(*operands(values))
        return self._results(values)

    def _inlined(self, closed: Any, arguments: Sequence[int], steps: list[_Step]) -> list[int]:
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
                function, cost = _function(eqn)
                results = range(len(values), len(values) + len(eqn.outvars))
                step = _Step(function, operands, results, not eqn.primitive.multiple_results, cost)
                values.extend(None for _ in results)
                if all(values[i] is not None for i in operands):
                    values[_place(step)] = function(*(values[i] for i in operands))
                else:
                    steps.append(step)
                operands = list(results)
            places.update(zip(eqn.outvars, operands, strict=True))
        return [read(var) for var in jaxpr.outvars]


def _function(eqn: JaxprEqn) -> tuple[Function, int]:
    p = eqn.params
    match eqn.primitive.name:
        case "while":
            going, update = _Block(p["cond_jaxpr"]), _Block(p["body_jaxpr"])
            return _loop(going, update, p["cond_nconsts"], p["body_nconsts"]), PASSES_PER_LOOP * update.cost
        case "cond":
            branches = list(map(_Block, p["branches"]))
            cost = sum(branch.cost for branch in branches) // len(branches)
            return (lambda index, *operands: branches[index](*operands)), cost
        case "platform_index":
            index = next(i for i, names in enumerate(p["platforms"]) if names is None or "cpu" in names)
            return (lambda: np.int32(index)), 1
    avals: list[Any] = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    cost, function = 1 + max(aval.size for aval in avals) // ENTRIES_PER_STEP, rule_for(eqn)
    return (function, cost) if function else (_by_jax(eqn), cost + STEPS_PER_CALL_OF_JAX)


def _by_jax(eqn: JaxprEqn) -> Function:
    def function(*operands: Any) -> Any:
        found = eqn.primitive.bind(*operands, **eqn.params)
        return [np.asarray(each)[()] for each in found] if eqn.primitive.multiple_results else np.asarray(found)[()]

    return function


def _loop(going: _Block, update: _Block, first: int, second: int) -> Function:
    """The operands are so many for `going`, so many for `update`, and the carry."""

    def function(*operands: Any) -> Sequence[Any]:
        tested, fixed = operands[:first], operands[first : first + second]
        carry: Sequence[Any] = operands[first + second :]
        while going(*tested, *carry)[0]:
            carry = update(*fixed, *carry)
        return carry

    return function


def _needed(steps: list[_Step], results: list[int]) -> list[_Step]:
    wanted, kept = set(results), []
    for step in reversed(steps):
        if not wanted.isdisjoint(step.results):
            wanted.update(step.operands)
            kept.append(step)
    return kept[::-1]


def _place(step: _Step) -> Any:
    return step.results.start if step.is_single else slice(step.results.start, step.results.stop)


def _getter(places: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
