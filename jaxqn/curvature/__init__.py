"""Quasi-Newton matrices as immutable pytrees. They work without a solver, under `jit` and `vmap`."""

from jaxqn.curvature._bfgs import BFGS, UnrolledBFGS
from jaxqn.curvature._broyden import (
    Broyden,
    InverseBroyden,
    InverseMultisecantBFGS,
    InverseMultisecantBroyden,
    MultisecantBFGS,
    MultisecantBroyden,
    MultisecantSR1,
)
from jaxqn.curvature._compact import Compact
from jaxqn.curvature._inverse_bfgs import InverseBFGS
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._pairs import SecantMatrix
from jaxqn.curvature._sr1 import SR1, InverseSR1

__all__ = [
    "BFGS",
    "SR1",
    "Broyden",
    "Compact",
    "InverseBFGS",
    "InverseBroyden",
    "InverseMultisecantBFGS",
    "InverseMultisecantBroyden",
    "InverseSR1",
    "Matrix",
    "MultisecantBFGS",
    "MultisecantBroyden",
    "MultisecantSR1",
    "SecantMatrix",
    "UnrolledBFGS",
]
