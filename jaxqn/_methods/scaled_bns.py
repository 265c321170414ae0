"""Corrected BNS with a learnt diagonal, which is what `auto` runs."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.small import entry, is_positive
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector, total
from jaxqn._methods.base import Method
from jaxqn._methods.conjugation import Candidate, conjugate
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._diagonal_bfgs import DiagonalBFGS
from jaxqn.curvature._guess import diagonal_of, same_kind
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._ring import preceding

# The number of pairs that a new one is made conjugate to.
CORRECTIONS = 2


class Model(Record):
    H: DiagonalBFGS
    Sg: Array  # Sᵀg at the current iterate
    depth: Array  # how many of the newest pairs are conjugate to each other: 0, 1 or 2


def end_curvature(secant: Secant) -> Array:
    """The curvature at the end of a step over its mean, from the cubic through both ends; or 1.

    It is 1 where f is within 5% of a quadratic, or the values of f are too coarse to tell.
    """
    slope0, slope = secant.slopes
    theta = 6 * (secant.old.f - secant.new.f) + 3 * secant.t * (slope0 + slope)
    ratio = 1 + theta / (secant.t * (slope - slope0))
    # θ holds 12 roundings of f, and a long sum has many ulps in each.
    clear = (jnp.abs(ratio - 1) >= 0.05) & (jnp.abs(theta) >= 6000 * secant.f_rounding)
    return jnp.where(clear, jnp.clip(ratio, 0.1, 10), 1)


@dataclasses.dataclass(frozen=True)
class ScaledBNS(Method):
    """L-BFGS with three changes, each of which saves evaluations.

    Where f is far from quadratic, y is rescaled to the curvature at the end of the step. Where it
    is close, the pair is made conjugate to the last two. And the initial matrix is a diagonal that
    learns the scale of each variable. An iteration costs four products with S or Y, and about twice
    the other work of `LBFGS`.

    This is what `auto` runs, except with equalities. Name it to keep it, or to change its memory.

    Args:
        memory: The number m ≥ 3 of pairs that are kept.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        self._require_count("memory", least=CORRECTIONS + 1)

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe(growth=20))

    def _empty(self, space: Space, like: Vector) -> Model:
        H = DiagonalBFGS._empty(space, like, self.memory)
        return Model(H, jnp.zeros(self.memory, like.dtype), jnp.zeros((), jnp.int32))

    def _adopt(self, model: Model, guess: Matrix) -> tuple[Model, Vector | None]:
        H, _ = same_kind(guess, model.H) or (model.H._from_diagonal(diagonal_of(guess)._diagonal()), None)
        return model._replace(H=H), None

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        H, g, t = model.H, secant.new.g, secant.unit * secant.t
        ratio = end_curvature(secant)
        s, y = secant.s, ratio * secant.y
        Sg = H._S.products(g)
        Sy = (ratio * secant.unit) * (Sg - model.Sg)

        places = jnp.arange(self.memory, dtype=H._slot.dtype)
        slots = [preceding(H._slot, self.memory, age) for age in range(CORRECTIONS)]

        def candidate(age: int, i: Array) -> Candidate:
            # A conjugate pair keeps Hyᵢ = sᵢ, so for a step along −Hg its product with s is known.
            q = -t * entry(model.Sg, i) if secant.follows_model else H._Y[i].dot(s)
            return Candidate(H._S[i], H._Y[i], jnp.ones_like(q), entry(Sy, i), q, (age < model.depth) & (ratio == 1))

        candidates = [candidate(age, i) for age, i in enumerate(slots)]
        new = conjugate(s, y, candidates, b=ratio * secant.sy, A=None, C=secant.sBs, delta_2=1e-3)

        # Sᵀỹ = Sᵀy + (SᵀY)η, and for a pair that is conjugate to all later ones SᵀY has R's column.
        eta = total(jnp.where(places == i, eta_i, 0) for i, eta_i in zip(slots, new.eta, strict=True))
        sg = t * secant.slopes[1] + total(sigma_i * entry(Sg, i) for i, sigma_i in zip(slots, new.sigma, strict=True))
        s, y, size = new.normalised()
        H, taken = H._with_pair(s, y, Sy / size, eta / size, secant.usable & is_positive(new.b))
        Sg = jnp.where(taken & (places == model.H._slot), sg / size, Sg)
        depth = jnp.where(taken, 1 + new.accepted[0].astype(jnp.int32), model.depth)
        return Model(H, Sg, depth), H._descent(g, Sg)

    def _reset(self, model: Model, restart: Restart) -> Model:
        return Model(model.H._cleared(restart.scale, restart.live), model.Sg, jnp.zeros_like(model.depth))

    def _hess_inv(self, model: Model) -> DiagonalBFGS:
        return model.H
