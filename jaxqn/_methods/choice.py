"""From the `method` argument to a method."""

from jaxqn._algebra.space import Space
from jaxqn._methods.base import Method
from jaxqn._methods.broyden_class import BroydenClass
from jaxqn._methods.corrected_bns import CorrectedBNS
from jaxqn._methods.dense import BFGS, SR1, SSBroyden
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._methods.lsr1 import LSR1
from jaxqn._methods.reduced_hessian import LRHR, RHR
from jaxqn._methods.scaled_bns import ScaledBNS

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


def resolve(method: str | Method, space: Space) -> Method:
    if isinstance(method, Method):
        return method
    names = ", ".join(repr(name) for name in ("auto", *NAMED))
    if not isinstance(method, str):
        raise TypeError(f"`method` must be one of {names}, or an object such as jaxqn.LBFGS(), not {method!r}.")
    if method.lower() == "auto":
        return ScaledBNS()
    if method.lower() not in NAMED:
        raise ValueError(f"Unknown `method` {method!r}. Choose one of {names}.")
    return NAMED[method.lower()]
