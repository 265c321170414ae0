"""From the `method` argument to a method and its stepper."""

from typing import Any

from jaxqn._algebra.space import Space
from jaxqn._methods.base import Method
from jaxqn._methods.broyden_class import BroydenClass
from jaxqn._methods.broyden_root import Broyden, Multisecant, RootMethod
from jaxqn._methods.corrected_bns import CorrectedBNS
from jaxqn._methods.dense import BFGS, SR1, SSBroyden
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._methods.lsr1 import LSR1
from jaxqn._methods.reduced_hessian import LRHR, RHR
from jaxqn._methods.scaled_bns import ScaledBNS
from jaxqn._steps.box import Box
from jaxqn._steps.protocol import Stepper
from jaxqn._steps.sqp import SQP

NAMED: dict[str, Method] = {
    "lbfgs": LBFGS(),
    "l-bfgs-b": LBFGS(),
    "corrected-bns": CorrectedBNS(),
    "broyden-class": BroydenClass(),
    "lrhr": LRHR(),
    "rhr": RHR(),
    "bfgs": BFGS(),
    "sr1": SR1(),
    "lsr1": LSR1(),
    "ssbroyden": SSBroyden(),
}
NAMED_FOR_ROOTS: dict[str, RootMethod] = {"broyden": Broyden(), "multisecant": Multisecant()}


def named(given: str | Method, *, has_equalities: bool = False) -> Method:
    return _looked_up(given, {"auto": LBFGS() if has_equalities else ScaledBNS(), **NAMED}, Method, "jaxqn.LBFGS()")


def resolve(given: str | Method, space: Space, *, bounded: bool, has_equalities: bool) -> tuple[Method, Stepper]:
    if bounded and has_equalities:
        raise ValueError(
            "`bounds` together with `equality` is not supported yet. Keep `equality`, and write each bounded "
            "variable as a function of a free one, such as x = lower + u**2 or lower + (upper - lower) * sin(u)**2."
        )
    method = named(given, has_equalities=has_equalities)
    if (bounded or has_equalities) and isinstance(method, LBFGS) and method.history_dtype:
        raise ValueError("`history_dtype` cannot be used with `bounds` or `equality`, whose steps need a full copy.")
    if has_equalities:
        if not isinstance(method, LBFGS):
            raise ValueError(f"`method` {given!r} cannot take `equality`. Use 'auto' or 'lbfgs'.")
        return method, SQP(method.memory)
    if bounded:
        if not isinstance(method, LBFGS | CorrectedBNS | ScaledBNS):
            raise ValueError(f"`method` {given!r} cannot take `bounds`. Use 'auto', 'lbfgs' or 'corrected-bns'.")
        return method, Box(method, method._stepper(space).wolfe)
    return method, method._stepper(space)


def resolve_root(given: str | RootMethod) -> RootMethod:
    return _looked_up(given, NAMED_FOR_ROOTS, RootMethod, "jaxqn.Broyden()")


def restored(kind: str, options: dict[str, Any]) -> Any:
    """The method of a saved state, from the name of its class."""
    kinds = {
        type(method).__name__: type(method) for method in (ScaledBNS(), *NAMED.values(), *NAMED_FOR_ROOTS.values())
    }
    if kind not in kinds:
        raise ValueError(f"The saved state is of the method {kind}, which this jaxqn does not have. Upgrade jaxqn.")
    return kinds[kind](**options)


def _looked_up(given: Any, known: dict[str, Any], kind: type, example: str) -> Any:
    if isinstance(given, kind):
        return given
    names = ", ".join(map(repr, known))
    if not isinstance(given, str):
        raise TypeError(f"`method` must be one of {names}, or an object such as {example}, not {given!r}.")
    if given.lower() not in known:
        raise ValueError(f"Unknown `method` {given!r}. Choose one of {names}.")
    return known[given.lower()]
