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

from jaxqn._algebra.rows import Rows
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, where
from jaxqn._methods.base import Method
from jaxqn._methods.lbfgs import Model
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._compact import Compact
from jaxqn.curvature._guess import with_root
from jaxqn.curvature._inverse_bfgs import Entry, InverseBFGS, has_curvature
from jaxqn.curvature._matrix import Matrix

# At μ = 0 the record's map is singular. Below this, a step takes η = 1.
LEAST_MU = 0.01


class RecordProduct(Compact):
    """The records' matrix. They are no BFGS pairs, which the inverse and root of `InverseBFGS` assume."""

    _H: InverseBFGS

    def _seed(self) -> Array:
        return self._H._seed()

    def _rows(self) -> Rows:
        return self._H._rows()

    def _weights(self, products: Array) -> Array:
        return self._H._weights(products)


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
        self._require_count("memory", least=1)
        object.__setattr__(self, "algorithm", str(self.algorithm))
        self._require_choice("algorithm", "3.1", "3.2", "3.3")
        if not (isinstance(self.eta, numbers.Real) and 0 <= float(self.eta) < math.inf):
            raise ValueError(f"`eta` must be a Python number, zero or positive, not {self.eta!r}.")
        object.__setattr__(self, "eta", float(self.eta))

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe(c2=0.8))

    def _empty(self, space: Space, like: Vector) -> Model:
        return Model.empty(space, like, self.memory)

    def _adopt(self, model: Model, guess: Matrix) -> tuple[Model, Vector | None]:
        return model.adopted(with_root(guess._H, guess._left) if isinstance(guess, RecordProduct) else guess)

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        H, s, y, g, b, unit = model.H, secant.s, secant.y, secant.new.g, secant.sy, secant.unit
        yy = y.dot(y)
        zeta = b / yy
        products = H._ring.products(g)
        of_y = unit * (products - model.products)

        # With no record yet, act as if the step had come from ζI: that scales t, and with it c.
        fresh = ~H._factors.R_inv.any()
        stretch = jnp.where(fresh, H._seed() / zeta, 1)
        t, c = secant.t * stretch, secant.sBs * stretch
        seed = zeta if self.algorithm == "3.3" else jnp.where(fresh, zeta, H._seed())
        H = H._replace(_factors=H._factors._replace(gamma=seed))
        u = s / t - unit * H._descent(g, products) if self.algorithm == "3.3" else -H._descent(y, of_y)
        a = y.dot(u)
        eta, root_mu, alpha = Transform.of(self.eta, a, b)
        s_hat = s - alpha * u

        if self.algorithm == "3.2":  # form B, (2.7) and (2.9)
            b_hat, least_c = b / root_mu, b * (b / a)
            c_hat = jnp.maximum(c - least_c, 0) + least_c * ((root_mu + 1) / (root_mu + eta)) ** 2
            beta = -alpha * b_hat / c_hat
            of_y_part, of_g_part = 1 + alpha * beta, beta * t * unit
            z = of_y_part * y + of_g_part * secant.old.g
            of_z = of_y_part * of_y + of_g_part * model.products
            entry = Entry(of_z, b_hat, (eta / root_mu - alpha * beta) * b_hat, z.dot(z), zeta)
        else:  # form A, (2.3)
            z, entry = y, Entry(of_y, b / root_mu, eta * b / root_mu**2, yy, zeta)

        taken = secant.usable & has_curvature(b, yy) & jnp.isfinite(entry.R + entry.D + entry.yy + a)
        model = model.with_pair(s_hat, z, entry, taken, g, products)
        if self.algorithm != "3.3":
            return model, model.H._descent(g, model.products)

        kappa = 1 + eta * ((a / b) * (c / b) - 1)
        direction = ((kappa + c / b - t) * s - (b / a) * kappa * u) / (t * unit)  # (3.3)
        sound = taken & is_positive(a) & is_positive(-g.dot(direction))
        fallback = lax.cond(sound, g.zeros_like, lambda: model.H._descent(g, model.products))
        return model, where(sound, direction, fallback)

    def _reset(self, model: Model, restart: Restart) -> Model:
        return model.cleared(restart)

    def _hess_inv(self, model: Model) -> RecordProduct:
        return RecordProduct(model.H._space, None, None, model.H)
