"""L-BFGS-B's options, checked, and what they change in a solver."""

import dataclasses
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxqn._algebra.space import Space
from jaxqn._core import limits
from jaxqn._core.state import State
from jaxqn._methods import choice
from jaxqn._methods.base import Method
from jaxqn._methods.corrected_bns import CorrectedBNS
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._methods.scaled_bns import CORRECTIONS, ScaledBNS
from jaxqn._steps.line import Line
from jaxqn._steps.sqp import SQP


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
            given = dict.fromkeys(("ftol", "gtol"), limits.tolerance("tol", given.pop("tol"), float)) | given
        if "eps" in given and "finite_diff_rel_step" in given:
            raise ValueError("`eps` and `finite_diff_rel_step` both set the step of the differences. Give one.")
        given |= {name: int(limits.count(name, given[name])) for name in ("maxfun", "maxiter") if name in given}
        return Options(**given)

    @property
    def print_period(self) -> int:
        """Iterations between two printed lines; 0 for the summary alone; negative for silence."""
        return int(self.iprint) if self.disp is None else int(self.disp) or -1

    def resolved(self, x0: np.ndarray, *, bounded: bool, has_equalities: bool) -> Method:
        """The method, with `maxcor` pairs."""
        method: Any = choice.resolve(self.method, Space.of(x0), bounded=bounded, has_equalities=has_equalities)[0]
        if self.maxcor is None:
            return method
        if not hasattr(method, "memory"):
            raise ValueError(f"`maxcor` is for a limited-memory method, which {self.method!r} is not.")
        memory = positive_integer("maxcor", self.maxcor)
        # `auto` corrects each pair by earlier ones, which so short a memory does not hold.
        if isinstance(method, ScaledBNS) and memory <= CORRECTIONS:
            method = LBFGS()
        if isinstance(method, CorrectedBNS):
            return CorrectedBNS(memory, min(method._count, memory - 1))
        return dataclasses.replace(method, memory=memory)


def refuse_unknown(given: Collection[str], known: Collection[str], owner: str) -> None:
    if unknown := [f"`{name}`" for name in given if name not in known]:
        raise TypeError(f"{owner} has no option {', '.join(unknown)}. Its options are {', '.join(known)}.")


def positive_integer(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or float(value) % 1 != 0:
        raise TypeError(f"`{name}` must be a whole number that is not traced, not {value!r}.")
    if value < 1:
        raise ValueError(f"`{name}` must be at least 1, not {value}.")
    return int(float(value))


def with_search_limit(state: State, name: str, trials: int | None) -> State:
    """A fresh state whose line searches try at most so many steps. `name` is that of the option."""
    if trials is None:
        return state
    setup, trials = state._setup, positive_integer(name, trials)
    stepper: Line | SQP
    if isinstance(setup.stepper, Line):
        stepper = dataclasses.replace(setup.stepper, wolfe=dataclasses.replace(setup.stepper.wolfe, max_trials=trials))
    elif isinstance(setup.stepper, SQP):
        stepper = dataclasses.replace(setup.stepper, max_trials=trials)
    else:
        raise ValueError(f"`{name}` limits a line search, and {type(setup.method).__name__} has none.")
    return state._replace(_setup=dataclasses.replace(setup, stepper=stepper))
