"""From the `method` argument to a method."""

from jaxqn._algebra.space import Space
from jaxqn._methods.base import Method
from jaxqn._methods.lbfgs import LBFGS

NAMED: dict[str, Method] = {"lbfgs": LBFGS(), "l-bfgs-b": LBFGS()}


def resolve(method: str | Method, space: Space) -> Method:
    if isinstance(method, Method):
        return method
    names = ", ".join(repr(name) for name in ("auto", *NAMED))
    if not isinstance(method, str):
        raise TypeError(f"`method` must be one of {names}, or an object such as jaxqn.LBFGS(), not {method!r}.")
    if method.lower() == "auto":
        return LBFGS()
    if method.lower() not in NAMED:
        raise ValueError(f"Unknown `method` {method!r}. Choose one of {names}.")
    return NAMED[method.lower()]
