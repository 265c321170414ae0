"""Quasi-Newton solvers for JAX, built on compact representations."""

from jaxqn._core.result import Result
from jaxqn._core.state import State
from jaxqn._core.status import Status
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._minimize import ask, init, minimize, result, resume, step, tell

__all__ = ["LBFGS", "Result", "State", "Status", "ask", "init", "minimize", "result", "resume", "step", "tell"]
