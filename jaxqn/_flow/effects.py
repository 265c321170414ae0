"""What `checkify` and references need of a solve.

The fast forms of the loop stand inside `custom_vmap`, which `checkify` does not look into and an effect cannot leave.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_batching import custom_vmap

from jaxqn._algebra.placement import Placement
from jaxqn._flow.kernel import equations
from jaxqn._flow.lanes import in_axes

T = TypeVar("T")

INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")


def indexes(jaxpr: Any) -> bool:
    return any(eqn.primitive.name.startswith(INDEXING) for eqn in equations(jaxpr))


def unchecked(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, hidden from `checkify`. The solver writes out of range on purpose, and passes NaNs around."""
    hidden = custom_vmap(function)

    @hidden.def_vmap
    def _(size: int, batched: Any, *inputs: Any) -> tuple[T, Any]:
        with Placement.of(inputs).context():
            outputs = unchecked(jax.vmap(function, in_axes(tuple(batched))))(*inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return jax.jit(hidden)  # JAX refuses a mapped loop that has both a reference and constants in its own body
