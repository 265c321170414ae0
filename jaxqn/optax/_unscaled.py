"""L-BFGS from H₀ = I, for optax's `scale_init_precond=False`."""

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vector import Vector
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._steps.model import Definite, Model, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._inverse_bfgs import InverseBFGSOperator


class UnscaledLBFGS(Model[LBFGS, InverseBFGSOperator], Definite):
    def init(self, like: Vector) -> InverseBFGSOperator:
        H = InverseBFGSOperator.empty(self.space, like, self.options.memory, jnp.ones((), like.dtype))
        return H._replace(rescales=False)

    def update(self, state: InverseBFGSOperator, secant: Secant) -> tuple[InverseBFGSOperator, Vector]:
        H, _ = state.learn(secant.s, secant.y, secant.usable)
        return H, -H.apply(secant.new.g)

    def reset(self, state: InverseBFGSOperator, restart: Restart) -> InverseBFGSOperator:
        return state.cleared(state.initial_scale())

    def hess_inv(self, state: InverseBFGSOperator) -> InverseBFGSOperator:
        return state

    def restart_scale(self, proposed: Array) -> Array:
        return jnp.ones_like(proposed)
