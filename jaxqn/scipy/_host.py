"""A solve that the host drives, with one compiled call for each evaluation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._api import stepwise
from jaxqn._results.state import State
from jaxqn._status import Status


class HostSolve:
    """It wants the problem evaluated at `trial`. It uses up the state that it is given."""

    def __init__(self, state: State) -> None:
        self.trial, self.status, self.nit = np.asarray(stepwise.ask(state)), Status(int(state.status)), 0
        self._leaves, self._structure = jax.tree.flatten(state)
        self._exchange = _exchange(self._structure)

    @property
    def state(self) -> State:
        return jax.tree.unflatten(self._structure, self._leaves)

    def tell(self, value: np.ndarray, gradient: np.ndarray, equality: Any) -> bool:
        """Whether the trial has become the next iterate."""
        before = self.nit
        self._leaves, trial, counts = self._exchange(self._leaves, value, gradient, equality)
        status, self.nit = np.asarray(counts).tolist()
        self.trial, self.status = np.asarray(trial), Status(status)
        return self.nit > before


# Each entry holds a compiled program. A process seldom alternates between more sizes and options than this.
@functools.lru_cache(maxsize=64)
def _exchange(structure: Any) -> Callable[..., Any]:
    """`tell` and `ask` on a flat list, since flattening a state takes longer than a small pass."""

    def exchange(leaves: list[Any], value: Any, gradient: Any, equality: Any) -> Any:
        state = stepwise.tell(structure.unflatten(leaves), value, gradient, equality=equality)
        return jax.tree.leaves(state), stepwise.ask(state), jnp.stack([state.status, state.nit])

    return jax.jit(exchange, donate_argnums=0)
