"""The options of a method: frozen, hashable, and checked when made. The registry says what runs them."""

import dataclasses

from jaxqn._checks import set_integer


@dataclasses.dataclass(frozen=True)
class Method:
    """A method of minimisation."""


@dataclasses.dataclass(frozen=True)
class RootMethod:
    """A method for roots."""

    memory: int = 20

    def __post_init__(self) -> None:
        set_integer(self, "memory")
