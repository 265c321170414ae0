"""What all methods share."""

import dataclasses
import numbers
from typing import ClassVar

from jaxqn._algebra.space import Space
from jaxqn._steps.protocol import Stepper

# At this size the matrix takes 0.8 GB in float64, and an update needs room for several.
DENSE_LIMIT = 10_000


@dataclasses.dataclass(frozen=True)
class Options:
    """Frozen and hashable, and checked when made."""

    def _require_count(self, name: str, least: int) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(f"`{name}` sets a shape, so it must be a Python integer, not {value!r}.")
        if value < least:
            raise ValueError(f"`{name}` must be at least {least}, not {value}.")
        object.__setattr__(self, name, int(value))

    def _require_choice(self, name: str, *choices: object) -> None:
        if getattr(self, name) not in choices:
            raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, not {getattr(self, name)!r}.")


@dataclasses.dataclass(frozen=True)
class Method(Options):
    """A method of minimisation. How it plugs into the solver is private."""

    _is_dense: ClassVar[bool] = False
    _is_definite: ClassVar[bool] = True

    def _stepper(self, space: Space) -> Stepper:
        raise NotImplementedError

    def _require_dense(self, space: Space) -> None:
        if space.size > DENSE_LIMIT:
            gigabytes = space.size**2 * space.dtype.itemsize / 1e9
            raise ValueError(
                f"{type(self).__name__} is a dense `method`, with a limit of n = {DENSE_LIMIT} variables; x0 has "
                f"{space.size}, whose matrix would take {gigabytes:,.1f} GB. "
                "Use a limited-memory method, such as 'auto' or 'lbfgs'."
            )
