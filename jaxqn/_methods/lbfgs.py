"""Limited-memory BFGS in compact form: Byrd, Nocedal and Schnabel, Algorithm 3.1."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._checks import one_of, set_integer
from jaxqn._jax.control import finite_and_after
from jaxqn._steps.protocol import BFGSModel, LagrangianModel, Method, Restart, Secant
from jaxqn.curvature._compact import diagonal_of, same_kind
from jaxqn.curvature._inverse_bfgs import Entry, InverseBFGSOperator, ScaledPairs, has_curvature
from jaxqn.curvature._matrix import Operator
from jaxqn.curvature._pairs import GradientProducts


class LBFGSState(Record):
    H: InverseBFGSOperator
    products: GradientProducts  # Sᵀg above Yᵀg

    @staticmethod
    def empty(space: Space, like: Vector, memory: int) -> "LBFGSState":
        H = InverseBFGSOperator.empty(space, like, memory, jnp.ones((), like.dtype))
        return LBFGSState(H, GradientProducts(jnp.zeros((2, memory), like.dtype)))

    def with_pair(self, s: Vector, y: Vector, entry: Entry, taken: Array, g: Vector, products: Array) -> "LBFGSState":
        """Store a pair, given the products of the pairs before it with the new gradient."""
        ring, own = self.H.ring, jnp.stack([s.dot(g), y.dot(g)])
        taken = finite_and_after(taken, entry.products, own)
        updated = GradientProducts(products).with_newest(taken & ring.slots.is_oldest, own)
        return LBFGSState(self.H.with_entry(ring.push(s, y, taken), entry, taken), updated)

    def direction(self, g: Vector) -> Vector:
        return self.H.descent(g, self.products.values)

    def adopted(self, guess: Operator) -> tuple["LBFGSState", Vector | None]:
        diagonal = diagonal_of(guess)
        H, scaling = same_kind(guess, self.H) or (self.H.cleared(diagonal.scale), diagonal.scaling)
        return self._replace(H=H), scaling

    def with_history_in(self, dtype: Any) -> "LBFGSState":
        ring = self.H.ring
        return self._replace(H=self.H._replace(ring=ring._replace(rows=ring.rows.astype(jnp.dtype(dtype)))))

    def cleared(self, restart: Restart) -> "LBFGSState":
        return self._replace(H=self.H.cleared(restart.scale))


@dataclasses.dataclass(frozen=True)
class LBFGS(Method):
    """Limited-memory BFGS, with the least work per iteration: for cheap objectives.

        H = γI + [S, γY] · [R⁻ᵀ(D + γYᵀY)R⁻¹, −R⁻ᵀ; −R⁻¹, 0] · [S, γY]ᵀ,  γ = sᵀy/yᵀy

    The direction is −Hg, with H in the compact form (3.1) of Byrd, Nocedal and Schnabel (1992).
    An iteration costs two matrix-vector products with the 2m × n history, and O(m²) besides.

    As in their Algorithm 3.1, Sᵀy and Yᵀy are differences of saved products. Unlike there, sᵀy and
    yᵀy are direct products, because (3.11) cancels.

    Args:
        memory: The number m of pairs that are kept.
        history_dtype: "float32" keeps the pairs, and takes their products with the gradient, in float32.
            All else stays in the precision of x. That halves the history, and suits a problem whose
            curvatures are within about 10⁷ of each other and 10³⁰ of 1. None is the precision of x.
            `hess_inv`, and so a derivative, makes a wide copy. It takes neither bounds nor constraints.

    Example:
        >>> result = jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=jaxqn.LBFGS(20))
        >>> print(result.x.round(2))
        [1. 1. 1.]
    """

    memory: int = 10
    history_dtype: Any = None

    def __post_init__(self) -> None:
        set_integer(self, "memory")
        if isinstance(self.history_dtype, type | jnp.dtype):
            object.__setattr__(self, "history_dtype", jnp.dtype(self.history_dtype).name)
        one_of("history_dtype", self.history_dtype, None, "float32")


class LBFGSModel(BFGSModel[LBFGS, LBFGSState], LagrangianModel[LBFGS, LBFGSState]):
    def check_constrained(self) -> None:
        if self.options.history_dtype:
            raise ValueError(
                "`history_dtype` cannot be used with `bounds`, `equality` or `inequality`, which need a full copy."
            )

    def init(self, like: Vector) -> LBFGSState:
        state = LBFGSState.empty(self.space, like, self.options.memory)
        return state.with_history_in(self.options.history_dtype or like.dtype)

    def adopt(self, state: LBFGSState, guess: Operator) -> tuple[LBFGSState, Vector | None]:
        adopted, scaling = state.adopted(guess)
        return adopted.with_history_in(state.H.ring.rows.dtype), scaling

    def update(self, state: LBFGSState, secant: Secant) -> tuple[LBFGSState, Vector]:
        y, g = secant.y, secant.new.g
        sy, yy = secant.sy, y.dot(y)
        # y is at most 1 in any entry. So the products need not wait for yᵀy, and devices sum both at once.
        taken = secant.usable & is_positive(1 / sy)
        gamma = jnp.where(has_curvature(sy, yy), sy / yy, state.H.initial_scale())  # (3.12)
        ring = state.H.ring.push(secant.s, y, taken)
        products = ring.products(g)
        entry = Entry(state.products.change_to(products, secant.pair_scale), sy, sy, yy, gamma)  # (3.9), (3.10)
        H = state.H.with_entry(ring, entry, taken)
        return LBFGSState(H, GradientProducts(products)), H.descent(g, products)

    def reset(self, state: LBFGSState, restart: Restart) -> LBFGSState:
        return state.cleared(restart)

    def hess_inv(self, state: LBFGSState) -> InverseBFGSOperator:
        return state.with_history_in(self.space.dtype).H

    def pairs(self, state: LBFGSState, scaling: Vector | None) -> ScaledPairs:
        return state.H.with_scaling(scaling).scaled_pairs()
