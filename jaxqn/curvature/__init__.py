"""Quasi-Newton matrices as immutable pytrees. They work without a solver, under `jit` and `vmap`."""

from jaxqn.curvature._bfgs import BFGS, InverseBFGS, UnrolledBFGS
from jaxqn.curvature._compact import Compact
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._pairs import SecantMatrix
from jaxqn.curvature._rank_one import (
    SR1,
    Broyden,
    InverseBroyden,
    InverseMultisecantBFGS,
    InverseMultisecantBroyden,
    InverseSR1,
    MultisecantBFGS,
    MultisecantBroyden,
    MultisecantSR1,
)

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
