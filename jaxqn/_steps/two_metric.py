"""Two-metric projection, after Gafni and Bertsekas (1984): a step in a box at nearly the cost of one without.

An entry that the diagonal model takes to its bound goes there. The others take the quasi-Newton step. The model is
not shown the entries of y that belong to held variables, so on one face it is BFGS on the reduced Hessian, as in
L-BFGS-B. That method's inner products over the free variables, which cost O(m²n), are then not needed.
"""

import dataclasses
from typing import Any, TypeVar

import jax.numpy as jnp

from jaxqn._algebra.vector import Vector, where
from jaxqn._problems.point import Point
from jaxqn._problems.terms import Box
from jaxqn._steps.bent import Bent, box_of
from jaxqn._steps.line import LineState
from jaxqn._steps.model import DiagonalModel
from jaxqn._steps.protocol import Context
from jaxqn.curvature._operator import Operator

M = TypeVar("M")


def direction(H: Operator, initial: Vector, x: Vector, g: Vector, box: Box) -> Vector:
    """It leads downhill, since both its parts do, and an entry that a bound blocks would have led uphill."""
    step, down, up = -(initial * g), box.lower - x, box.upper - x
    is_free = step.map(lambda step, down, up: (down < step) & (step < up), down, up)
    return where(is_free, box.unblocked(x, -H.apply(where(is_free, g, 0))), step.map(jnp.clip, down, up))


@dataclasses.dataclass(frozen=True)
class TwoMetric(Bent[M]):
    model: DiagonalModel[Any, M]

    def learn(self, state: LineState[M], point: Point, trial: Point, context: Context) -> tuple[LineState[M], Vector]:
        box, x, g = box_of(context), trial.x, trial.g
        stays = box.held(x, g).map(jnp.logical_and, x.map(jnp.equal, point.x))
        secant = self.secant(state, point, trial, context)
        model = self.model.learnt(state.model, secant._replace(old=point._replace(g=where(stays, g, point.g))))
        return state._replace(model=model), direction(self.model.hess_inv(model), self.model.initial(model), x, g, box)
