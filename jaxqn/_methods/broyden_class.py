"""The limited-memory Broyden class: Vlček and Lukšan (2008), Algorithms 3.1 to 3.3.

A step leaves a record (ŝ, z, v, w) that stands for H ↦ (I − vŝzᵀ)H(I − vzŝᵀ) + wŝŝᵀ. A product of
such maps has the compact form of inverse BFGS, with 1/v on the diagonal of R and w/v² on that of D.
"""

import dataclasses
import math
import numbers
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._checks import one_of, set_integer
from jaxqn._methods.lbfgs import LBFGSState
from jaxqn._steps.protocol import Definite, Method, Model, Restart, Secant
from jaxqn._steps.wolfe import Wolfe
from jaxqn.curvature._compact import CompactOperator
from jaxqn.curvature._inverse_bfgs import Entry, InverseBFGSOperator, has_curvature
from jaxqn.curvature._matrix import Operator

# At μ = 0 the record's map is singular. Below this, a step takes η = 1.
LEAST_MU = 0.01


class BroydenProduct(CompactOperator):
    """The records' matrix. They are no BFGS pairs, which the inverse and square root of `InverseBFGS` assume."""

    H: InverseBFGSOperator

    def initial_scale(self) -> Array:
        return self.H.initial_scale()

    def rows(self) -> Rows:
        return self.H.rows()

    def weights(self, products: Array) -> Array:
        return self.H.weights(products)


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

    Example:
        >>> result = jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=jaxqn.BroydenClass())
        >>> print(result.x.round(2))
        [1. 1. 1.]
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


class BroydenClassModel(Model[BroydenClass, LBFGSState], Definite):
    wolfe = Wolfe(c2=0.8)

    def init(self, like: Vector) -> LBFGSState:
        return LBFGSState.empty(self.space, like, self.options.memory)

    def adopt(self, state: LBFGSState, guess: Operator) -> tuple[LBFGSState, Vector | None]:
        return state.adopted(guess.H.with_scaling(guess.left) if isinstance(guess, BroydenProduct) else guess)

    def update(self, state: LBFGSState, secant: Secant) -> tuple[LBFGSState, Vector]:
        H, s, y, g, b, pair_scale = state.H, secant.s, secant.y, secant.new.g, secant.sy, secant.pair_scale
        algorithm, yy = self.options.algorithm, y.dot(y)
        zeta = b / yy
        products = H.ring.products(g)
        of_y = state.products.change_to(products, pair_scale)

        # With no record yet, act as if the step had come from ζI: that scales t, and with it c.
        fresh = ~H.factors.R_inv.any()
        stretch = jnp.where(fresh, H.initial_scale() / zeta, 1)
        t, c = secant.t * stretch, secant.sBs * stretch
        gamma = zeta if algorithm == "3.3" else jnp.where(fresh, zeta, H.initial_scale())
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
            of_z = of_y_part * of_y + of_g_part * state.products.values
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

    def reset(self, state: LBFGSState, restart: Restart) -> LBFGSState:
        return state.cleared(restart)

    def hess_inv(self, state: LBFGSState) -> BroydenProduct:
        return BroydenProduct(state.H.space, None, None, state.H)
