"""A solve that the host drives, with one call of the solver for each evaluation.

Like `minimize` outside `jit`, it runs in NumPy until solves of its kind have done enough work to pay for compiling.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api import eager, stepwise
from jaxqn._driver import loop
from jaxqn._eager.interpreter import InNumPy, in_numpy
from jaxqn._problems.evaluation import ConstraintPair
from jaxqn._results.result import State, solver_state
from jaxqn._status import Status


class HostSolve:
    """It wants the problem evaluated at `trial`. It uses up the state that it is given."""

    def __init__(self, state: State) -> None:
        self.trial, self.status, self.nit = np.asarray(stepwise.ask(state)), Status(int(state.status)), 0
        self._leaves, self._structure = jax.tree.flatten(state)
        self._exchange = _exchange(self._structure, eager.suits_numpy(self._leaves))

    @property
    def state(self) -> State:
        return jax.tree.unflatten(self._structure, self._leaves)

    def tell(self, value: np.ndarray, gradient: np.ndarray, constraints: ConstraintPair) -> bool:
        """Whether the trial has become the next iterate."""
        before = self.nit
        self._leaves, trial, counts = self._exchange(self._leaves, value, gradient, constraints)
        status, self.nit = np.asarray(counts).tolist()
        self.trial, self.status = np.array(trial), Status(status)
        return self.nit > before


class Exchange:
    """`tell` and `ask` on a flat list, since flattening a state takes longer than a small pass."""

    def __init__(self, structure: Any, suits_numpy: bool) -> None:
        self._structure, self._suits_numpy, self._steps = structure, suits_numpy, 0
        self._compiled = jax.jit(functools.partial(self._told, loop.tell), donate_argnums=0)
        self._in_numpy: dict[Any, InNumPy] = {}

    def __call__(self, leaves: list[Any], value: np.ndarray, *more: Any) -> tuple[list[Any], Any, Any]:
        if self._steps > eager.MOST_STEPS or not self._suits_numpy:
            return self._compiled(leaves, value, *more)
        if value.dtype not in self._in_numpy:
            told = functools.partial(self._told, loop.tell_running)
            self._in_numpy[value.dtype] = in_numpy(told, leaves, value, *more)
        self._steps += self._in_numpy[value.dtype].cost
        return self._in_numpy[value.dtype](leaves, value, *more)

    def _told(self, tell: Any, leaves: list[Any], value: Array, gradient: Array, constraints: ConstraintPair) -> Any:
        state = solver_state(self._structure.unflatten(leaves))
        state = tell(state, stepwise.evaluation_of(state, value, [gradient], None, constraints))
        return jax.tree.leaves(state), state.problem.space.tree(loop.ask(state)), jnp.stack([state.status, state.nit])


# Each entry holds a compiled program. A process seldom alternates between more sizes and options than this.
_exchange = functools.lru_cache(maxsize=64)(Exchange)
