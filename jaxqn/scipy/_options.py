"""L-BFGS-B's options, checked."""

import dataclasses
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxqn._api.assemble import minimiser_options
from jaxqn._checks import count, static_integer, tolerance
from jaxqn._methods import registry
from jaxqn._steps.protocol import Method, Model


@dataclasses.dataclass(frozen=True)
class Options:
    """The tolerances and limits default to L-BFGS-B's, so that a swap stops where its user expects."""

    method: str | Method = "auto"
    maxcor: int | None = None
    ftol: float | None = 1e7 * float(np.finfo(float).eps)
    gtol: float | None = 1e-5
    maxfun: int = 15000
    maxiter: int = 15000
    maxls: int | None = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = None
    disp: int | None = None
    iprint: int = -1

    @staticmethod
    def of(given: dict[str, Any]) -> "Options":
        known = ["tol", *(field.name for field in dataclasses.fields(Options))]
        # None asks for the default. It is also how an argument from a later SciPy will arrive when unused.
        given = {name: value for name, value in given.items() if value is not None or name in ("ftol", "gtol")}
        refuse_unknown(given, known, "jaxqn.scipy.method")
        if "tol" in given:
            given = dict.fromkeys(("ftol", "gtol"), tolerance("tol", given.pop("tol"), float)) | given
        for name in given.keys() & {"maxfun", "maxiter"}:
            limit = given[name]
            given[name] = int(count(name, np.floor(limit) if isinstance(limit, float) else limit))
        return Options(**given)

    @property
    def print_period(self) -> int:
        """Iterations between two printed lines; 0 for the summary alone; negative for silence."""
        return int(self.iprint) if self.disp is None else int(self.disp) or -1

    def resolved(self, arguments: tuple[str, ...]) -> tuple[object, int | None]:
        """The method for a problem with these arguments, with `maxcor` pairs; and the most trials of a search."""
        method = minimiser_options(self.method, arguments)
        algorithm = registry.entry_of(method).algorithm
        if self.maxls is not None and not issubclass(algorithm, Model):
            raise ValueError(f"`maxls` limits a line search, and {type(method).__name__} has none.")
        if self.maxcor is not None:
            if not hasattr(method, "memory"):
                raise ValueError(f"`maxcor` is for a limited-memory method, which {self.method!r} is not.")
            method = algorithm.with_memory(method, static_integer("maxcor", self.maxcor))
        return method, None if self.maxls is None else static_integer("maxls", self.maxls)


def refuse_unknown(given: Collection[str], known: Collection[str], owner: str) -> None:
    if unknown := [f"`{name}`" for name in given if name not in known]:
        raise TypeError(f"{owner} has no option {', '.join(unknown)}. Its options are {', '.join(known)}.")
