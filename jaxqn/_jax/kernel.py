"""Have XLA compile a whole small loop as one function for a CPU, in which no operation is a kernel to launch.

This is the only use of an experimental interface of JAX. XLA fails on what it cannot compile so, and under the
caller's `jit` that cannot be caught. So a program is checked first, against what is known to work.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

T = TypeVar("T")

# Any other JAX gets the plain form. 0.10 passes tests/test_kernel.py, but a fault of its compiler can end the process.
VERSIONS = ((0, 12),)

ENTRYWISE = """abs acos add add_any and asin asinh atan atan2 bitcast_convert_type ceil clamp convert_element_type copy
cos cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg
not one_minus_square or polynomial pow reduce_precision rem round rsqrt select_n shift_right_logical sign sin sinh sqrt
square stop_gradient sub tan tanh xor"""
MOVES = """broadcast_in_dim concatenate dynamic_slice dynamic_update_slice iota pad pvary reshape rev slice split
squeeze stack tile transpose unstack"""
SUMS = "argmax argmin dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"
CALLS = "custom_jvp_call custom_vmap_call jit"
STRAIGHT = frozenset(" ".join([ENTRYWISE, MOVES, SUMS, CALLS]).split())
# The solver's own scatters write one row, which XLA turns into a slice.
OF_THE_SOLVER = STRAIGHT | {"cond", "platform_index", "scan", "scatter", "while"}

# Over more entries than this, XLA may give a sum or a product to a library or to several threads.
MOST_ENTRIES = 4000
# The history is only multiplied by vectors, which XLA does itself.
MOST_IN_STATE = 20_000
# An objective of more operations gains more from `vmap`, which runs several lanes in each instruction.
MOST_OPERATIONS = 500


def is_available() -> bool:
    return jax.__version_info__[:2] in VERSIONS


def fits_kernel(objective: Any) -> bool:
    """Whether a jaxpr is short, has no loop, and reads only small arrays."""
    found = list(equations(objective))
    is_known = all(e.primitive.name in STRAIGHT and _is_small(e) and _largest(e) <= MOST_ENTRIES for e in found)
    return is_known and len(found) <= MOST_OPERATIONS


def fits(loop: Any) -> bool:
    """Whether the jaxpr of a loop around a light objective can be one function."""
    return all(eqn.primitive.name in OF_THE_SOLVER and _is_small(eqn) for eqn in equations(loop))


def in_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    from jax.experimental.scheduling_groups import xla_metadata_call

    call = xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")
    return lambda *inputs: call(*lax.optimization_barrier(inputs))  # XLA can fail on a long constant among them


def _is_small(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "dot_general":
        return min(getattr(var.aval, "ndim", 0) for var in eqn.invars) <= 1 and _largest(eqn) <= MOST_IN_STATE
    return _largest(eqn) <= (MOST_ENTRIES if eqn.primitive.name in SUMS.split() else MOST_IN_STATE)


def _largest(eqn: JaxprEqn) -> float:
    """The most entries of an operand or a result; infinite for a symbolic size, or a dtype that XLA must emulate."""

    def size(aval: Any) -> float:
        is_usual = aval.dtype.name in ("bool", "int32", "int64", "uint32", "uint64", "float32", "float64")
        return aval.size if is_usual and isinstance(aval.size, int) else float("inf")

    return max((size(var.aval) for var in (*eqn.invars, *eqn.outvars)), default=0)


def equations(jaxpr: Any) -> Iterator[JaxprEqn]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from equations(inner)
