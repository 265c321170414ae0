"""Corrected BNS with a learnt diagonal, which is what `auto` runs."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import select
from jaxqn._algebra.record import Record
from jaxqn._algebra.small import matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods.base import Method
from jaxqn._methods.conjugation import Candidate, Flags, conjugate, is_tame
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._diagonal_bfgs import DiagonalBFGS, learnt_diagonal
from jaxqn.curvature._guess import diagonal_of, same_kind
from jaxqn.curvature._inverse_bfgs import extend_inverse, has_curvature
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._ring import following

CORRECTIONS = 2


class Model(Record):
    H: DiagonalBFGS
    Sg: Array  # Sᵀg at the current iterate
    flags: Flags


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
    learns the scale of each variable.
    """

    memory: int = 10

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe(growth=20))

    def _empty(self, space: Space, like: Vector) -> Model:
        return Model(
            DiagonalBFGS._empty(space, like, self.memory), jnp.zeros(self.memory, like.dtype), Flags.none(CORRECTIONS)
        )

    def _adopt(self, model: Model, guess: Matrix) -> tuple[Model, Vector | None]:
        H, _ = same_kind(guess, model.H) or (model.H._replace(_initial=diagonal_of(guess)._diagonal()), None)
        return model._replace(H=H), None

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        H, flags, g = model.H, model.flags, secant.new.g
        ratio = end_curvature(secant)
        s, y = secant.s, ratio * secant.y

        slots = (H._slot - 1 - jnp.arange(CORRECTIONS, dtype=H._slot.dtype)) % self.memory
        candidates = [Candidate(H._S[slot], H._Y[slot], H._D[slot]) for slot in slots]
        allowed = flags.live & flags.tame & (ratio == 1)
        new = conjugate(s, y, candidates, allowed, b=ratio * secant.sy, A=None, C=secant.sBs, delta_2=1e-3)
        yy = new.y.dot(new.y)
        initial = learnt_diagonal(H._initial, new.s, new.y, new.b, yy)
        taken = secant.usable & has_curvature(new.b, yy)

        S, Y = H._S.write(H._slot, new.s, taken), H._Y.write(H._slot, new.y, taken)
        Sg = S.products(g)
        # Sᵀỹ = Sᵀy + (SᵀY)η, and for a pair that is conjugate to all later ones SᵀY has R's column.
        leaving = jnp.arange(self.memory, dtype=H._slot.dtype) == H._slot
        Sy = jnp.where(leaving, 0, ratio * secant.unit * (Sg - model.Sg))
        solved = matvec(H._R_inv, Sy).at[slots].add(new.eta)
        R_inv, D = extend_inverse(H._R_inv, leaving, solved, new.b), jnp.where(leaving, new.b, H._D)

        updated = DiagonalBFGS(H._space, S, Y, following(H._slot, self.memory, taken), R_inv, D, initial)
        H, flags = select(taken, (updated, flags.pushed(new.accepted, is_tame(new, s, y))), (H, flags))
        return Model(H, Sg, flags), -H._from_products(g, Sg)

    def _reset(self, model: Model, restart: Restart) -> Model:
        H = model.H._replace(
            _R_inv=jnp.zeros_like(model.H._R_inv), _initial=model.H._initial.zeros_like() + restart.scale
        )
        return Model(H, model.Sg, Flags.none(CORRECTIONS))

    def _hess_inv(self, model: Model) -> DiagonalBFGS:
        return model.H
