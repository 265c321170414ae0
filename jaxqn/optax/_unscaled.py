"""L-BFGS from H₀ = I, for optax's `scale_init_precond=False`."""

import dataclasses

import jax.numpy as jnp

from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods.base import Method
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature import InverseBFGS
from jaxqn.curvature._matrix import Matrix


@dataclasses.dataclass(frozen=True)
class UnscaledLBFGS(Method):
    memory: int

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe())

    def _empty(self, space: Space, like: Vector) -> InverseBFGS:
        return InverseBFGS._empty(space, like, self.memory, jnp.ones((), like.dtype))._replace(_rescales=False)

    def _adopt(self, model: InverseBFGS, guess: Matrix) -> tuple[InverseBFGS, None]:
        raise NotImplementedError

    def _turn(self, model: InverseBFGS, secant: Secant) -> tuple[InverseBFGS, Vector]:
        model, _ = model._learn(secant.s, secant.y, secant.usable)
        return model, -model._apply(secant.new.g)

    def _reset(self, model: InverseBFGS, restart: Restart) -> InverseBFGS:
        return model.reset()

    def _hess_inv(self, model: InverseBFGS) -> InverseBFGS:
        return model
