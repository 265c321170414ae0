"""Each public matrix with its dense reference. The tests share sizes, so that they share compiled programs."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.linalg import inv

from jaxqn import curvature
from tests.reference import updates

N, M = 7, 3
INITIALS = {"default": None, "scalar": 0.7, "diagonal": np.linspace(0.5, 1.4, N)}


class Case(NamedTuple):
    cls: type
    formula: Callable  # of the initial matrix, S and Y

    @property
    def name(self):
        return self.cls.__name__

    @property
    def is_inverse(self):
        return self.name.startswith("Inverse")

    @property
    def is_multisecant(self):
        return "Multisecant" in self.name

    @property
    def is_bfgs(self):
        return "BFGS" in self.name and not self.is_multisecant

    def dense(self, S, Y, initial=None):
        if initial is None:
            gamma = S[-1] @ Y[-1] / (Y[-1] @ Y[-1]) if self.is_bfgs else 1
            initial = gamma if self.is_inverse else 1 / gamma
        return self.formula(initial * np.eye(S.shape[1]), S, Y)


def _sequential(update):
    return functools.partial(updates.recursion, update)


def _inverted(formula):
    return lambda initial, S, Y: inv(formula(inv(initial), S, Y))


CASES = {
    case.name: case
    for case in [
        Case(curvature.BFGS, _sequential(updates.bfgs)),
        Case(curvature.UnrolledBFGS, _sequential(updates.bfgs)),
        Case(curvature.InverseBFGS, _sequential(updates.inverse_bfgs)),
        Case(curvature.SR1, _sequential(updates.sr1)),
        Case(curvature.InverseSR1, _sequential(updates.inverse_sr1)),
        Case(curvature.Broyden, _sequential(updates.broyden)),
        Case(curvature.InverseBroyden, _sequential(updates.inverse_broyden)),
        Case(curvature.MultisecantBFGS, updates.multisecant_bfgs),
        Case(curvature.InverseMultisecantBFGS, _inverted(updates.multisecant_bfgs)),
        Case(curvature.MultisecantSR1, updates.multisecant_sr1),
        Case(curvature.MultisecantBroyden, updates.multisecant_broyden),
        Case(curvature.InverseMultisecantBroyden, _inverted(updates.multisecant_broyden)),
    ]
}


def over(wanted=lambda case: True):
    return pytest.mark.parametrize("case", [pytest.param(c, id=name) for name, c in CASES.items() if wanted(c)])


def fed(matrix, S, Y):
    for s, y in zip(S, Y, strict=True):
        matrix, taken = matrix.update(s, y)
        assert taken
    return matrix


def built(cls, S, Y, initial=None, memory=M):
    return fed(cls.empty(np.zeros(S.shape[1]), memory, initial=initial), S, Y)


_todense = jax.jit(lambda matrix: matrix.todense())


def dense(matrix):
    return np.asarray(_todense(matrix))
