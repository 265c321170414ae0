"""Limited-memory BFGS (Byrd, Nocedal and Schnabel, Algorithm 3.1), and the Broyden class (Vlček and Lukšan, 2008).

A step leaves a record (ŝ, z, v, w) that stands for H ↦ (I − vŝzᵀ)H(I − vzŝᵀ) + wŝŝᵀ. A product of
such maps has the compact form of inverse BFGS, with 1/v on the diagonal of R and w/v² on that of D.
"""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector, where
from jaxqn._checks import one_of, set_integer
from jaxqn._jax.control import finite_and_after
from jaxqn._steps.protocol import Method, Model, Restart, Secant
from jaxqn._steps.wolfe import Wolfe
from jaxqn.curvature._bfgs import Entry, InverseBFGSOperator, has_curvature
from jaxqn.curvature._compact import LowRank, diagonal_of, same_kind
from jaxqn.curvature._matrix import Operator


class LBFGSState(Record):
    H: InverseBFGSOperator
    # Sᵀg above Yᵀg, by slot. A direction needs them anyway, and their change gives the products with y at no further
    # pass over the history: (3.9) and (3.10).
    products: Array

    @staticmethod
    def empty(space: Space, like: Vector, memory: int) -> "LBFGSState":
        H = InverseBFGSOperator.empty(space, like, memory, jnp.ones((), like.dtype))
        return LBFGSState(H, jnp.zeros((2, memory), like.dtype))

    def with_pair(self, s: Vector, y: Vector, entry: Entry, taken: Array, g: Vector, products: Array) -> "LBFGSState":
        """Store a pair, given the products of the pairs before it with the new gradient."""
        ring, own = self.H.ring, jnp.stack([s.dot(g), y.dot(g)])
        taken = finite_and_after(taken, entry.products, own)
        updated = jnp.where((taken & ring.slots.is_oldest)[None], own[:, None], products)
        return LBFGSState(self.H.with_entry(ring.push(s, y, taken), entry, taken), updated)

    def direction(self, g: Vector) -> Vector:
        return self.H.descent(g, self.products)

    def adopted(self, guess: Operator) -> tuple["LBFGSState", Vector | None]:
        diagonal = diagonal_of(guess)
        H, scaling = same_kind(guess, self.H) or (self.H.cleared(diagonal.scale), diagonal.scaling)
        return self._replace(H=H), scaling

    def with_history_in(self, dtype: Any) -> "LBFGSState":
        ring = self.H.ring
        return self._replace(H=self.H._replace(ring=ring._replace(rows=ring.rows.astype(jnp.dtype(dtype)))))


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
    """

    memory: int = 10
    history_dtype: Any = None

    def __post_init__(self) -> None:
        set_integer(self, "memory")
        if isinstance(self.history_dtype, type | jnp.dtype):
            object.__setattr__(self, "history_dtype", jnp.dtype(self.history_dtype).name)
        one_of("history_dtype", self.history_dtype, None, "float32")


class LBFGSModel(Model[Any, LBFGSState]):
    def init(self, like: Vector) -> LBFGSState:
        state = LBFGSState.empty(self.space, like, self.options.memory)
        return state.with_history_in(getattr(self.options, "history_dtype", None) or like.dtype)

    def adopt(self, state: LBFGSState, guess: Operator) -> tuple[LBFGSState, Vector | None]:
        adopted, scaling = state.adopted(guess)
        return adopted.with_history_in(state.H.ring.rows.dtype), scaling

    def update(self, state: LBFGSState, secant: Secant) -> tuple[LBFGSState, Vector]:
        y, g = secant.y, secant.new.g
        sy, yy = secant.sy, y.dot(y)
        # y is at most 1 in any entry. So the products need not wait for yᵀy, and devices sum both at once.
        taken = secant.usable & is_positive(1 / sy)
        gamma = jnp.where(has_curvature(sy, yy), sy / yy, state.H.scale)  # (3.12)
        ring = state.H.ring.push(secant.s, y, taken)
        products = ring.products(g)
        entry = Entry(secant.pair_scale * (products - state.products), sy, sy, yy, gamma)  # (3.9), (3.10)
        H = state.H.with_entry(ring, entry, taken)
        return LBFGSState(H, products), H.descent(g, products)

    def learnt(self, state: LBFGSState, secant: Secant) -> LBFGSState:
        """`update` without the direction, for a y that is no difference of two gradients."""
        return self.update(state._replace(products=state.H.ring.products(secant.old.g)), secant)[0]

    def reset(self, state: LBFGSState, restart: Restart) -> LBFGSState:
        return state._replace(H=state.H.cleared(restart.scale))

    def hess_inv(self, state: LBFGSState) -> Operator:
        return state.with_history_in(self.space.dtype).H


# At μ = 0 the record's map is singular. Below this, a step takes η = 1.
LEAST_MU = 0.01


class BroydenProduct(LowRank):
    """The records' matrix. They are no BFGS pairs, which the inverse and square root of `InverseBFGS` assume."""

    H: InverseBFGSOperator


class Transform(NamedTuple):
    """The scalars that give a Broyden update the shape of BFGS."""

    eta: Array
    root_mu: Array  # √μ, (2.2)
    alpha: Array  # ŝ = s − αHy, (2.6)

    @staticmethod
    def of(eta: float, a: Array, b: Array) -> "Transform":
        mu = eta + (1 - eta) * (b / a)
        admissible = is_positive(a) & ((mu >= LEAST_MU) | (eta <= 1))
        used, root = jnp.where(admissible, eta, 1).astype(a.dtype), jnp.sqrt(jnp.where(admissible, mu, 1))
        return Transform(used, root, jnp.where(admissible, (eta - 1) * (b / a) / (eta + root), 0))


@dataclasses.dataclass(frozen=True)
class BroydenClass(Method):
    """Limited-memory updates from the Broyden class, at two vectors a step.

        H₊ = (I − vŝyᵀ)H(I − vyŝᵀ) + (η/sᵀy)ŝŝᵀ,  v = √μ/sᵀy,  μ = η + (1 − η)sᵀy/yᵀHy,  ŝ = s − αHy

    These are the algorithms of Vlček and Lukšan (2008), with γ = ρ = 1. Their matrix is applied
    in compact form, not by the report's recursion. A step at which μ < 0.01 takes η = 1. The
    first update is made to ζI, not to I, so that it does not depend on the scale of f.

    Args:
        memory: The number m of records that are kept.
        eta: The parameter η ≥ 0 of the class: 0 is DFP and 1 is BFGS. The report did best at 1.3.
        algorithm: "3.1" (form A) and "3.2" (form B) cost three products with the history an
            iteration. "3.3" costs two, as it only approximates Hy.
    """

    memory: int = 10
    eta: float = 1.3
    algorithm: str = "3.1"

    def __post_init__(self) -> None:
        set_integer(self, "memory")
        object.__setattr__(self, "algorithm", str(self.algorithm))
        one_of("algorithm", self.algorithm, "3.1", "3.2", "3.3")
        if not (isinstance(self.eta, numbers.Real) and 0 <= float(self.eta) < math.inf):
            raise ValueError(f"`eta` must be a Python number, zero or positive, not {self.eta!r}.")
        object.__setattr__(self, "eta", float(self.eta))


class BroydenClassModel(LBFGSModel):
    wolfe = Wolfe(c2=0.8)

    def adopt(self, state: LBFGSState, guess: Operator) -> tuple[LBFGSState, Vector | None]:
        return state.adopted(guess.H.with_scaling(guess.left) if isinstance(guess, BroydenProduct) else guess)

    def update(self, state: LBFGSState, secant: Secant) -> tuple[LBFGSState, Vector]:
        H, s, y, g, b, pair_scale = state.H, secant.s, secant.y, secant.new.g, secant.sy, secant.pair_scale
        algorithm, yy = self.options.algorithm, y.dot(y)
        zeta = b / yy
        products = H.ring.products(g)
        of_y = pair_scale * (products - state.products)

        # With no record yet, act as if the step had come from ζI: that scales t, and with it c.
        fresh = ~H.factors.R_inv.any()
        stretch = jnp.where(fresh, H.scale / zeta, 1)
        t, c = secant.t * stretch, secant.sBs * stretch
        gamma = zeta if algorithm == "3.3" else jnp.where(fresh, zeta, H.scale)
        H = H._replace(factors=H.factors._replace(gamma=gamma))
        u = s / t - pair_scale * H.descent(g, products) if algorithm == "3.3" else -H.descent(y, of_y)
        a = y.dot(u)
        eta, root_mu, alpha = Transform.of(self.options.eta, a, b)
        s_hat = s - alpha * u

        if algorithm == "3.2":  # form B, (2.7) and (2.9)
            b_hat, least_c = b / root_mu, b * (b / a)
            c_hat = jnp.maximum(c - least_c, 0) + least_c * ((root_mu + 1) / (root_mu + eta)) ** 2
            beta = -alpha * b_hat / c_hat
            of_y_part, of_g_part = 1 + alpha * beta, beta * t * pair_scale
            z = of_y_part * y + of_g_part * secant.old.g
            of_z = of_y_part * of_y + of_g_part * state.products
            entry = Entry(of_z, b_hat, (eta / root_mu - alpha * beta) * b_hat, z.dot(z), zeta)
        else:  # form A, (2.3)
            z, entry = y, Entry(of_y, b / root_mu, eta * b / root_mu**2, yy, zeta)

        taken = secant.usable & has_curvature(b, yy) & jnp.isfinite(entry.R + entry.D + entry.yy + a)
        state = state.with_pair(s_hat, z, entry, taken, g, products)
        if algorithm != "3.3":
            return state, state.direction(g)

        kappa = 1 + eta * ((a / b) * (c / b) - 1)
        direction = ((kappa + c / b - t) * s - (b / a) * kappa * u) / (t * pair_scale)  # (3.3)
        sound = taken & is_positive(a) & is_positive(-g.dot(direction))
        fallback = lax.cond(sound, g.zeros_like, lambda: state.direction(g))
        return state, where(sound, direction, fallback)

    def hess_inv(self, state: LBFGSState) -> BroydenProduct:
        return BroydenProduct(self.space, None, None, (H := state.H).scale, H.W, H.middle(), H)
