"""Limited-memory BFGS in compact form: Byrd, Nocedal and Schnabel, Algorithm 3.1."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import select
from jaxqn._algebra.record import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods.base import Method
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn.curvature._inverse_bfgs import InverseBFGS, has_curvature


class Model(Record):
    H: InverseBFGS
    products: Array  # Sᵀg and Yᵀg at the current iterate


@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    """Limited-memory BFGS, with the least work per iteration: for cheap objectives.

    The direction is −Hg, with H in the compact form (3.1) of Byrd, Nocedal and Schnabel (1992).
    An iteration costs two matrix-vector products with the 2m × n history, and O(m²) besides.

    As in their Algorithm 3.1, Sᵀy and Yᵀy are differences of saved products. Unlike there, sᵀy and
    yᵀy are direct products, because (3.11) cancels.

    Args:
        memory: The number m of pairs that are kept.

    Example:
        >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3), method=jaxqn.LBFGS(memory=20))
    """

    memory: int = 10

    def __post_init__(self) -> None:
        self._require_count("memory", least=1)

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe())

    def _empty(self, space: Space, like: Vector) -> Model:
        return Model(InverseBFGS._empty(space, like, self.memory), jnp.zeros((2, self.memory), like.dtype))

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        H, s, y, g = model.H, secant.s, secant.y, secant.new.g
        sy, yy = secant.sy, y.dot(y)
        taken = secant.usable & has_curvature(sy, yy)
        ring = H._ring.push(s, y, taken)
        products = ring.products(g)
        Sy, Yy = secant.unit * (products - model.products)  # (3.9), (3.10)
        factors = select(taken, H._factors.extended(H._ring.slot, Sy, Yy, sy, yy), H._factors)
        H = H._replace(_ring=ring, _factors=factors)
        return Model(H, products), H._descent(g, products)

    def _reset(self, model: Model, scale: Array) -> Model:
        return model._replace(H=model.H._replace(_factors=model.H._factors.cleared(scale)))

    def _hess_inv(self, model: Model) -> InverseBFGS:
        return model.H
