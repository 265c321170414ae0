"""Quasi-Newton solvers for JAX, built on compact representations."""

import importlib
from types import ModuleType

from jaxqn import curvature
from jaxqn._api.minimize import least_squares, minimize, root
from jaxqn._api.multistart import multistart
from jaxqn._api.stepwise import ask, init, result, resume, step, tell
from jaxqn._driver.state import Implicit
from jaxqn._inference.likelihood import covariance
from jaxqn._inference.plot import plot
from jaxqn._inference.regions import Contour, Intervals, contour, intervals
from jaxqn._methods.bns import CorrectedBNS, ScaledBNS
from jaxqn._methods.broyden_root import Broyden, Multisecant
from jaxqn._methods.dense import BFGS, SR1, SSBroyden
from jaxqn._methods.lbfgs import LBFGS, BroydenClass
from jaxqn._methods.lsr1 import LSR1
from jaxqn._methods.reduced_hessian import LRHR, RHR
from jaxqn._results.covariance import Covariance
from jaxqn._results.result import Result, State
from jaxqn._saving.state import export_state, import_state
from jaxqn._saving.state import register as _register_for_export
from jaxqn._status import Status

__version__ = "0.3.0"

_register_for_export(__version__)

__all__ = [
    "BFGS",
    "LBFGS",
    "LRHR",
    "LSR1",
    "RHR",
    "SR1",
    "Broyden",
    "BroydenClass",
    "Contour",
    "CorrectedBNS",
    "Covariance",
    "Implicit",
    "Intervals",
    "Multisecant",
    "Result",
    "SSBroyden",
    "ScaledBNS",
    "State",
    "Status",
    "ask",
    "contour",
    "covariance",
    "curvature",
    "export_state",
    "import_state",
    "init",
    "intervals",
    "least_squares",
    "minimize",
    "multistart",
    "plot",
    "result",
    "resume",
    "root",
    "step",
    "tell",
]


def __getattr__(name: str) -> ModuleType:
    """`jaxqn.optax` and `jaxqn.scipy` are imported on first use, since what they adapt to is slow to load."""
    if name in ("optax", "scipy"):
        return importlib.import_module(f"jaxqn.{name}")
    raise AttributeError(f"module 'jaxqn' has no attribute {name!r}")
