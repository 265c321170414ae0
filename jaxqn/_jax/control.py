"""Branches and loops, in the form that is fast for one problem and the form that is fast for many.

`Lanes` is right with and without `vmap`. The others are right only without; `iterate` picks one where it can.

XLA overwrites a row in place only if it can see that every read of the old rows comes first.
Otherwise it copies them all, in every iteration. `tests/test_budgets.py` looks for such copies.

The fast forms of the loop stand inside `custom_vmap`, which `checkify` does not look into and an effect cannot leave.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jaxqn._algebra.pytrees import Function, Placement, Record, T, is_on_one_device, static, while_loop
from jaxqn._algebra.vectors import Rows
from jaxqn._jax.tracing import HAS_KERNELS, MOST_IN_STATE, fits

Branch = tuple[Array, Callable[[T], T]]  # a flag, and the update to make if it is set

# The `live` of a problem that has no neighbours. It costs no select.
ALWAYS: Any = np.True_
# XLA would compute a cheap value anew in each kernel that reads it. Plain kernels are often alike, and compile once.
stored = lax.optimization_barrier


def select(flag: Array, new: T, old: T) -> T:
    """Choose between two trees leaf by leaf. `Rows` mask their own writes, so the changed ones are kept."""

    def choose(a: Any, b: Any) -> Any:
        if a is b or isinstance(a, Rows):
            return a
        return jnp.where(flag, a, b) if jnp.ndim(flag) else lax.select(flag, a, b)

    return new if flag is ALWAYS else jax.tree.map(choose, new, old, is_leaf=lambda node: isinstance(node, Rows))


class Lanes:
    """Control flow whose predicate is "any lane", with the other lanes frozen by `select`.

    Given a batched predicate, `lax.cond` always runs both branches, and it and `lax.while_loop`
    select between two copies of everything, the history included. Here `Rows` are left out of the
    select, so whatever writes to them must be given the predicate too.
    """

    def cases(self, state: T, *cases: Branch[T]) -> T:
        """Apply in turn each update whose flag is set."""
        for flag, update in cases:
            state = _once(lambda old: select(flag, update(old), old), any_lane(flag), state)  # noqa: B023
        return state

    def loop(self, going: Callable[[T], Array], update: Callable[[T, Array], T], state: T) -> T:
        """Apply `update(state, live)` while `going(state)`. It must leave a lane unchanged unless that is `live`."""
        return while_loop(lambda s: any_lane(going(s)), lambda s: update(s, going(s)), state)

    def at_once(self, function: Callable[..., T], *scalars: Any, width: int = 32) -> T:
        """Apply an entrywise function to trees of scalars. It gives at most `width` scalars, which floats can hold.

        That is one kernel, in which entry i computes result i. On scalars, each result would be a kernel of its own.
        """
        structure: Any
        leaves, structure = jax.tree.flatten(scalars)
        places = lax.iota(jnp.int32, width)
        is_set = places != width  # XLA would move a plain broadcast behind the arithmetic; only LLVM sees through this
        zeros = {dtype: lax.full((width,), 0, dtype) for dtype in dict.fromkeys(a.dtype for a in leaves)}
        wide = [lax.select(is_set, lax.broadcast(a, (width,)), zeros[a.dtype]) for a in leaves]
        with jax.disable_jit():  # each `where` would be a call, for XLA to inline
            results, structure = jax.tree.flatten(function(*structure.unflatten(wide)))
        real = max((dtype for dtype in zeros if dtype.kind == "f"), key=lambda dtype: dtype.itemsize)
        assert len(results) <= width
        places = lax.min(places, np.int32(len(results) - 1))
        array = lax.select_n(places, *(lax.convert_element_type(a, real) for a in results))
        # XLA stores a quotient, here by 1. It would compute anything else anew for each use.
        pairs = zip(jnp.unstack(array / (array != jnp.nan).astype(real)), results, strict=False)
        return structure.unflatten([a if like.dtype.kind == "f" else a.astype(like.dtype) for a, like in pairs])


class Plain(Lanes):
    """JAX's own conditional, for one problem. NumPy runs this form."""

    def cases(self, state: T, *cases: Branch[T]) -> T:
        return functools.reduce(lambda state, case: _conditional(case[1], case[0], state), cases, state)

    def at_once(self, function: Callable[..., T], *scalars: Any, width: int = 32) -> T:
        return function(*scalars)


class Solo(Lanes):
    """For XLA to run one problem: with no copy of a large history."""

    def cases(self, state: T, *cases: Branch[T]) -> T:
        if all(leaf.size <= MOST_IN_STATE * HAS_KERNELS for leaf in jax.tree.leaves(state)):
            return Plain().cases(state, *cases)
        return functools.reduce(lambda state, case: _once(case[1], case[0], state), cases, state)


class Packed(Record, Generic[T]):
    """A tree of scalars as one array of floats, which costs XLA one kernel in place of one for each."""

    structure: Any = static()
    dtypes: tuple[Any, ...] = static()
    array: Array

    @staticmethod
    def of(tree: T, dtype: Any, is_constant: bool = False) -> "Packed[T]":
        leaves, structure = jax.tree.flatten(tree)
        array = (jnp.stack if is_constant else gather)([a.astype(dtype) for a in leaves])
        return Packed(structure, tuple(a.dtype for a in leaves), array)

    @property
    def value(self) -> T:
        return self.structure.unflatten(map(lax.convert_element_type, jnp.unstack(self.array), self.dtypes))


def over_leading(function: Callable[..., T], axes: int) -> Callable[..., T]:
    """`function` mapped over so many leading axes, as of a batch that has left its `vmap`."""
    return function if axes == 0 else jax.vmap(over_leading(function, axes - 1))


def in_axes(batched: Any) -> Any:
    """For `vmap`, from the flags that a rule of `custom_vmap` is given."""
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, batched)


def _once(update: Callable[[T], T], flag: Array, state: T) -> T:
    """On a CPU, a conditional copies any `Rows` that it reads and then writes. On a GPU, a loop waits for the host."""
    leaves, structure = jax.tree.flatten(state)  # a state is slow to flatten, which each form does several times
    traced_once = jax.jit(lambda leaves: jax.tree.leaves(update(jax.tree.unflatten(structure, leaves))))
    cpu, other = (functools.partial(form, traced_once) for form in (_loop_of_one_pass, _conditional))
    return jax.tree.unflatten(structure, lax.platform_dependent(flag, leaves, cpu=cpu, default=other))


def _loop_of_one_pass(update: Callable[[T], T], flag: Array, state: T) -> T:
    return while_loop(lambda carry: carry[0], lambda carry: (jnp.array(False), update(carry[1])), (flag, state))[1]


def _conditional(update: Callable[[T], T], flag: Array, state: T) -> T:
    placed = Placement.of((flag, state))
    return lax.cond(flag, lambda state: placed(update(state)), lambda state: state, placed(state))


@custom_vmap
def any_lane(flag: Array) -> Array:
    return flag


@any_lane.def_vmap
def _(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flags)), False


@jax.jit
def gather(scalars: list[Array]) -> Array:
    # Selects fuse with the logic that feeds them, and a concatenation does not.
    # XLA would move each mask out of the loop, as a kernel of its own, if it saw that they never change.
    places = lax.iota(jnp.int32, len(scalars)) + (scalars[0].astype(jnp.float32) > jnp.inf).astype(jnp.int32)
    return lax.select_n(places, *(lax.broadcast(scalar, places.shape) for scalar in scalars))


def finite_and_after(flag: Array, *arrays: Array) -> Array:
    """`flag`, unless an entry of the arrays is not finite. A write that it masks waits for all that they read."""
    finite = (jnp.isfinite(array).all() if array.ndim else jnp.isfinite(array) for array in arrays)
    return flag & functools.reduce(operator.and_, finite)


Loop = Callable[[Any, T], T]

# So many lanes run at a time on a CPU: their states stay in the cache, and still outweigh a kernel's launch.
WINDOW = 256
# Or fewer, with so many entries in all. A `vmap` around `jit` comes too late for "auto" to refrain from a dense method.
MOST_IN_WINDOW = 2**23


class Body(NamedTuple):
    """A loop, for as long as it is `going`. Each pass is a `step`, and then the `rest`, which is mostly idle.

    Both must leave a lane unchanged unless it is `live`. None of the three may close over a traced value.
    """

    going: Callable[..., Array]  # of (fixed, state)
    step: Function  # of (flow, fixed, state, live). It gives the state and an `Event` of the driver
    rest: Function  # of (flow, fixed, state, event, live). It gives the state

    def flat(self, flow: Lanes, fixed: Any, state: T) -> T:
        one_pass = lambda state, live: self.rest(flow, fixed, *self.step(flow, fixed, state, live), live)
        return flow.loop(functools.partial(self.going, fixed), one_pass, state)


def iterate(body: Body, fixed: Any, state: T, *, is_light: bool, is_uneven: bool, all_at_once: bool) -> T:
    """Run the loop in the form that is fast.

    `is_light` is what tracing.py says of the objective. If `is_uneven`, a pass costs some lanes far more than others.
    With `all_at_once`, every pass sees every lane.
    """
    step, rest = (jax.jit(lambda *inputs, half=half: half(Solo(), *inputs, ALWAYS)) for half in body[1:])
    is_small = is_light and not is_uneven and fits(step, fixed, state)
    # For a batch in turn. With arrays this small, XLA makes one kernel of the check too, which is then faster.
    has_inner_loop = is_small and any(leaf.size > 16**2 for leaf in jax.tree.leaves(state))
    window = min(WINDOW, 1 + MOST_IN_WINDOW // sum(leaf.size for leaf in jax.tree.leaves(state)))
    together = jax.jit(functools.partial(body.flat, Lanes()))

    @jax.jit
    def whole(fixed: Any, state: T) -> T:
        return while_loop(functools.partial(body.going, fixed), lambda s: rest(fixed, *step(fixed, s)), state)

    def mappable(one: Loop[T]) -> Loop[T]:
        """A CPU runs small lanes one after another. None is then frozen, and no branch is run in vain."""

        def mapped(size: int, batched: Any, *inputs: Any) -> T:
            on_cpu = at_once = _mapped(together, batched)
            if is_on_one_device() and not all_at_once and isinstance(size, int) and size:
                if is_small or (is_light and is_uneven):
                    on_cpu = functools.partial(_in_turn, mappable(nested if has_inner_loop else whole), batched)
                elif size >= 2 * window:
                    on_cpu = functools.partial(_in_windows, at_once, batched, size, window)
            if on_cpu is at_once:
                return at_once(*inputs)
            return lax.platform_dependent(*inputs, cpu=on_cpu, default=_mapped(together, batched, _when_lowered))

        return _with_rule(one, mapped)

    nested = functools.partial(_nested, body.going, step, rest)
    by_platform = functools.partial(lax.platform_dependent, cpu=nested, default=whole)
    return mappable(by_platform if is_small else whole)(fixed, state)


def _nested(going: Any, step: Any, rest: Any, fixed: Any, state: T) -> T:
    """Routine passes in an inner loop, which is one kernel. The rest is left out, so other cores can compile it."""
    event = step.eval_shape(fixed, state)[1]
    # XLA hands kernels to other threads once an array has over 512 bytes. With few variables that costs more than the
    # rest itself, which then is a loop, and so a kernel, too.
    is_handed_out = 512 < max(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state)) <= 2048

    def one_round(state: T) -> T:
        start = state, jax.tree.map(jnp.ones_like, event)
        new, last = while_loop(lambda both: both[1].is_routine, lambda both: step(fixed, both[0]), start)
        finish = lambda new: rest(fixed, new, last.since(state))
        return _loop_of_one_pass(finish, ~last.is_routine, new) if is_handed_out else finish(new)

    # XLA would make the outer loop one kernel too, unless it holds a sort.
    return while_loop(lambda state: lax.sort(jnp.append(going(fixed, state), True))[0], one_round, state)


_deferred = Primitive("deferred")
_deferred.multiple_results = True
_deferred.def_abstract_eval(lambda *inputs, function, count: inputs[-count:])
mlir.register_lowering(_deferred, lambda context, *inputs, function, count: mlir.lower_fun(function)(context, *inputs))


def _when_lowered(loop: Loop[T]) -> Loop[T]:
    """The same loop, which is traced only if the program is lowered for a platform that runs it."""

    def run(*inputs: Any) -> T:
        leaves, given = jax.tree.flatten(inputs)
        own: Any = jax.tree.structure(inputs[1])
        flat = lambda *leaves: jax.tree.leaves(loop(*jax.tree.unflatten(given, leaves)))
        return own.unflatten(_deferred.bind(*leaves, function=flat, count=own.num_leaves))

    return _with_rule(run, lambda _, batched, *inputs: _mapped(loop, batched, _when_lowered)(*inputs))


def _with_rule(function: Callable[..., T], rule: Callable[..., T]) -> Callable[..., T]:
    """Under `vmap` it is `rule(size, batched, *inputs)`, all of whose outputs are mapped."""
    own = custom_vmap(function)

    @own.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[T, Any]:
        with Placement.of(inputs).context():
            return (outputs := rule(size, batched, *inputs)), jax.tree.map(lambda _: True, outputs)

    return own


def _mapped(loop: Loop[T], batched: Any, wrap: Any = lambda loop: loop) -> Loop[T]:
    """All of the state is mapped from the start. Otherwise JAX traces the loop again and again, to find what is."""
    spread = jax.vmap(lambda fixed, state: state, tuple(in_axes(batched)))  # `fixed` may show how lanes are sharded
    return lambda fixed, state: wrap(jax.vmap(loop, (in_axes(batched[0]), 0)))(fixed, spread(fixed, state))


def _in_turn(one: Loop[T], batched: Any, *inputs: Any) -> T:
    own = jax.tree.map(lambda a, is_batched: a if is_batched else None, inputs, tuple(batched))
    return lax.map(lambda own: one(*jax.tree.map(lambda a, b: a if b is None else b, inputs, own)), own)


def _in_windows(at_once: Loop[T], batched: Any, size: int, window: int, *inputs: Any) -> T:
    """The last window is filled with copies of the last lane, since a shorter one would be compiled anew."""
    count = math.ceil(size / window)
    lanes = np.minimum(np.arange(count * math.ceil(size / count)), size - 1).reshape(count, -1)
    windows = jax.tree.map(lambda a, is_batched: a[lanes] if is_batched else a, inputs, tuple(batched))
    return jax.tree.map(lambda a: a.reshape(lanes.size, *a.shape[2:])[:size], _in_turn(at_once, batched, *windows))


def unchecked(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, hidden from `checkify`. The solver writes out of range on purpose, and passes NaNs around."""
    hidden = _with_rule(function, lambda _, flags, *inputs: unchecked(jax.vmap(function, (*in_axes(flags),)))(*inputs))
    return jax.jit(hidden)  # JAX refuses a mapped loop that has both a reference and constants in its own body
