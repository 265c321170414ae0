"""What the end of a minimisation carries from one evaluation to the next."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.pytrees import Record
from jaxqn._measurement.measurement import Measurement
from jaxqn._steps.wolfe import Bracket
from jaxqn._stopping.progress import Progress


class Phase(enum.IntEnum):
    WAITING = 0  # the stepper is in charge
    PROBING = 1
    SEARCHING = 2  # along a Newton step


class NewtonState(Record):
    phase: Array
    measurement: Measurement
    direction: Any  # the probe, or Newton's step. Between calls it is None, and the stepper keeps it as its own
    search: Bracket
    is_last: Array  # the solve ends if that step is accepted
    has_failed: Array  # that search
    stepper_failed: Array  # which is why the measurements began
    gain: Array  # of the last Newton step
    noise: Array  # the most that has lately shown in f
    eps: Array  # the precision that it has been found to leave, or 0
    progress: Progress

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value

    def entering(self, phase: Phase, **changes: Any) -> "NewtonState":
        return self._replace(phase=jnp.full_like(self.phase, phase.value), **changes)
