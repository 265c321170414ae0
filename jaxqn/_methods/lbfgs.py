"""Limited-memory BFGS in compact form: Byrd, Nocedal and Schnabel, Algorithm 3.1."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods.base import Method
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._guess import diagonal_of, same_kind
from jaxqn.curvature._inverse_bfgs import Entry, InverseBFGS, has_curvature
from jaxqn.curvature._matrix import Matrix


class Model(Record):
    H: InverseBFGS
    products: Array  # Sᵀg above Yᵀg at the current iterate

    @staticmethod
    def empty(space: Space, like: Vector, memory: int) -> "Model":
        H = InverseBFGS._empty(space, like, memory, jnp.ones((), like.dtype))
        return Model(H, jnp.zeros((2, memory), like.dtype))

    def with_pair(self, s: Vector, y: Vector, entry: Entry, taken: Array, g: Vector, products: Array) -> "Model":
        """Store a pair, given the products of the pairs before it with the new gradient."""
        ring = self.H._ring
        own = jnp.stack([s.dot(g), y.dot(g)])
        # This also puts the write after every read of the old rows, without which XLA copies them.
        taken &= jnp.isfinite(entry.products).all() & jnp.isfinite(own).all()
        new = taken & (jnp.arange(ring.memory, dtype=ring.slot.dtype) == ring.slot)
        products = jnp.where(new[None, :], own[:, None], products)
        return Model(self.H._with_entry(ring.push(s, y, taken), entry, taken), products)

    def adopted(self, guess: Matrix) -> tuple["Model", Vector | None]:
        diagonal = diagonal_of(guess)
        H, root = same_kind(guess, self.H) or (self.H._cleared(diagonal.scale), diagonal.root)
        return self._replace(H=H), root

    def stored_as(self, dtype: Any) -> "Model":
        ring = self.H._ring
        return self._replace(H=self.H._replace(_ring=ring._replace(rows=ring.rows.astype(dtype))))

    def cleared(self, restart: Restart) -> "Model":
        return self._replace(H=self.H._cleared(restart.scale))


@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    """Limited-memory BFGS, with the least work per iteration: for cheap objectives.

    The direction is −Hg, with H in the compact form (3.1) of Byrd, Nocedal and Schnabel (1992).
    An iteration costs two matrix-vector products with the 2m × n history, and O(m²) besides.

    As in their Algorithm 3.1, Sᵀy and Yᵀy are differences of saved products. Unlike there, sᵀy and
    yᵀy are direct products, because (3.11) cancels.

    Args:
        memory: The number m of pairs that are kept.
        history_dtype: "float32" keeps the pairs, and takes their products with the gradient, in float32.
            All else stays in the precision of x. That halves the history, and suits a problem whose
            curvatures are within about 10⁷ of each other and 10³⁰ of 1. None is the precision of x.
            `hess_inv`, and so a derivative, makes a wide copy. It takes neither bounds nor equalities.

    Example:
        >>> result = jaxqn.minimize(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(3), method=jaxqn.LBFGS(memory=20))
    """

    memory: int = 10
    history_dtype: Any = None

    def __post_init__(self) -> None:
        self._require_count("memory", least=1)
        if isinstance(self.history_dtype, type | jnp.dtype):
            object.__setattr__(self, "history_dtype", jnp.dtype(self.history_dtype).name)
        self._require_choice("history_dtype", None, "float32")

    def _stored(self, model: Model) -> Model:
        return model.stored_as(jnp.dtype(self.history_dtype or model.products.dtype))

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe())

    def _empty(self, space: Space, like: Vector) -> Model:
        return self._stored(Model.empty(space, like, self.memory))

    def _adopt(self, model: Model, guess: Matrix) -> tuple[Model, Vector | None]:
        model, root = model.adopted(guess)
        return self._stored(model), root

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        y, g = secant.y, secant.new.g
        sy, yy = secant.sy, y.dot(y)
        # y is at most 1 in any entry. So the products need not wait for yᵀy, and devices sum both at once.
        taken = secant.usable & is_positive(1 / sy)
        gamma = jnp.where(has_curvature(sy, yy), sy / yy, model.H._seed())  # (3.12)
        ring = model.H._ring.push(secant.s, y, taken)
        products = ring.products(g)
        entry = Entry(secant.unit * (products - model.products), sy, sy, yy, gamma)  # (3.9), (3.10)
        H = model.H._with_entry(ring, entry, taken)
        return Model(H, products), H._descent(g, products)

    def _reset(self, model: Model, restart: Restart) -> Model:
        return model.cleared(restart)

    def _hess_inv(self, model: Model) -> InverseBFGS:
        return model.stored_as(model.products.dtype).H
