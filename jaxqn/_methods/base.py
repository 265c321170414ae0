"""What all methods share."""

import dataclasses
import numbers

from jaxqn._algebra.space import Space
from jaxqn._steps.protocol import Stepper


@dataclasses.dataclass(frozen=True)
class Method:
    """The frozen, hashable options of a method. How a method plugs into the solver is private."""

    def _stepper(self, space: Space) -> Stepper:
        raise NotImplementedError

    def _require_count(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(f"`{name}` sets a shape, so it must be a Python integer, not {value!r}.")
        if value < least:
            raise ValueError(f"`{name}` must be at least {least}, not {value}.")
        object.__setattr__(self, name, int(value))
