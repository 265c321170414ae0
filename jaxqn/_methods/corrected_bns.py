"""The BNS method corrected by conjugate directions: Vlček and Lukšan (2014), Algorithm 4.2."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, matvec
from jaxqn._algebra.pytrees import Record, stored_as
from jaxqn._algebra.vectors import Vector
from jaxqn._checks import set_integer
from jaxqn._jax.control import select, stored_quotient
from jaxqn._methods.lbfgs import LBFGSState
from jaxqn._steps.protocol import BFGSModel, Method, Restart, Secant
from jaxqn._steps.wolfe import Wolfe
from jaxqn.curvature._inverse_bfgs import Entry, InverseBFGSOperator, ScaledPairs, has_curvature
from jaxqn.curvature._matrix import Operator

# The report's δ₁ and δ₃ to δ₆. All bound ratios, and are far enough above ε for float32.
DELTA_1, DELTA_3, DELTA_4, DELTA_5, DELTA_6 = 1e-4, 1e-5, 1e-10, 1e-5, 1e-3


class Candidate(NamedTuple):
    """A stored pair (sᵢ, yᵢ), and its products with the new one."""

    s: Vector
    y: Vector
    b: Array  # sᵢᵀyᵢ
    p: Array  # sᵢᵀy
    q: Array  # yᵢᵀs
    allowed: Array


class Corrected(NamedTuple):
    s: Vector
    y: Vector
    b: Array  # sᵀy, by (2.17)
    sigma: list[Array]  # s and y were corrected by σᵢsᵢ and ηᵢyᵢ
    eta: list[Array]
    accepted: list[Array]

    def normalised(self) -> tuple[Vector, Vector, Array]:
        """s and y over √b, which changes no update; and √b."""
        size = jnp.sqrt(self.b)
        return stored_quotient(self.s, size), stored_quotient(self.y, size), size


def conjugate(
    s: Vector, y: Vector, candidates: Sequence[Candidate], *, b: Array, A: Array | None, C: Array, delta_2: float
) -> Corrected:
    """Correct (s, y) by those of the candidates, newest first, that are allowed and look quadratic.

    b = sᵀy, A = yᵀHy and C = sᵀH⁻¹s must all stay well above zero. Without A, its two tests are
    left out. Every test is a condition for acceptance, so a NaN is rejected.
    """
    B, s_new, y_new, sigmas, etas, accepted = b, s, y, [], [], []
    for age, (s_i, y_i, b_i, p, q, allowed) in enumerate(candidates):
        E = ((p - q) / b) * ((p - q) / b_i)  # zero on a quadratic
        B_next, C_next = B - p * (q / b_i), C - q * (q / b_i)  # (2.17), (2.20)
        accept = allowed & (B_next >= DELTA_1 * b) & (C_next >= DELTA_6 * b) & (delta_2 >= E)
        accept &= (p / b) * (p / b_i) + (q / b) * (q / b_i) >= DELTA_4
        if age > 0:
            accept &= DELTA_3 + 0.5 * (1 - B / b) ** 4 >= E
        if A is not None:
            A_next = A - p * (p / b_i)  # (2.19)
            accept &= A_next >= DELTA_5 * b
            if age > 0:
                accept &= (E <= DELTA_3) | (jnp.abs(1 - A / B) * (b / B - 1) >= 1)
            A = jnp.where(accept, A_next, A)
        B, C = jnp.where(accept, B_next, B), jnp.where(accept, C_next, C)
        sigma, eta = (stored_quotient(jnp.where(accept, -each, 0), jnp.where(accept, b_i, 1)) for each in (q, p))
        s_new, y_new = s_new + sigma * s_i, y_new + eta * y_i  # (2.1)
        sigmas.append(sigma)
        etas.append(eta)
        accepted.append(accept)
    return Corrected(s_new, y_new, B, sigmas, etas, accepted)


# The report's Δ.
MOST_GROWTH = 1000


class Flags(Record):
    """For each of the latest pairs, newest first."""

    live: Array  # it is the newest pair, or corrected the newest
    bounded_growth: Array = stored_as("tame")  # correction made neither of its vectors more than Δ times as long

    @staticmethod
    def none(count: int) -> "Flags":
        return Flags(jnp.zeros(count, bool), jnp.zeros(count, bool))

    def pushed(self, accepted: list[Array], bounded_growth: Array) -> "Flags":
        count = self.live.size
        return Flags(jnp.array([True, *accepted])[:count], jnp.append(bounded_growth, self.bounded_growth)[:count])


class CorrectedState(Record):
    pairs: LBFGSState
    flags: Flags


@dataclasses.dataclass(frozen=True)
class CorrectedBNS(Method):
    """L-BFGS whose pairs are made conjugate to recent ones wherever f looks quadratic.

        s ← s − (yᵢᵀs/sᵢᵀyᵢ)sᵢ,  y ← y − (sᵢᵀy/sᵢᵀyᵢ)yᵢ,  for each recent pair (sᵢ, yᵢ)

    This is Algorithm 4.2 of Vlček and Lukšan (2014), with their thresholds and weak Wolfe search.
    An iteration costs three products with the history, and a few passes for each correction.

    The stored inner products are direct: the recurrences of their Procedure 4.1 feed back their
    own rounding errors. The test on the growth of a pair uses the maximum norm.

    Args:
        memory: The number m of pairs that are kept. The report's experiments use 5.
        corrections: The most pairs that correct a new one: the report's n, from 0 to m − 1.
            None is 2, if the memory allows. With 0 the method is L-BFGS.

    Example:
        >>> result = jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=jaxqn.CorrectedBNS(5))
        >>> print(result.x.round(2))
        [1. 1. 1.]
    """

    memory: int = 10
    corrections: int | None = None

    def __post_init__(self) -> None:
        set_integer(self, "memory")
        if self.corrections is None:
            object.__setattr__(self, "corrections", min(2, self.memory - 1))
        set_integer(self, "corrections", least=0)
        if (self.corrections or 0) >= self.memory:
            raise ValueError(f"`corrections` must be less than `memory` = {self.memory}, not {self.corrections}.")


class CorrectedBNSModel(BFGSModel[CorrectedBNS, CorrectedState]):
    wolfe = Wolfe(c2=0.8)

    @classmethod
    def with_memory(cls, options: CorrectedBNS, memory: int) -> CorrectedBNS:
        return CorrectedBNS(memory, min(options.corrections or 0, memory - 1))

    @property
    def _count(self) -> int:
        return self.options.corrections or 0

    def init(self, like: Vector) -> CorrectedState:
        return CorrectedState(LBFGSState.empty(self.space, like, self.options.memory), Flags.none(self._count))

    def adopt(self, state: CorrectedState, guess: Operator) -> tuple[CorrectedState, Vector | None]:
        pairs, scaling = state.pairs.adopted(guess)
        return state._replace(pairs=pairs), scaling

    def update(self, state: CorrectedState, secant: Secant) -> tuple[CorrectedState, Vector]:
        s, y, g, b = secant.s, secant.y, secant.new.g, secant.sy
        ring, factors, flags = state.pairs.H.ring, state.pairs.H.factors, state.flags
        yy = y.dot(y)
        zeta = b / yy

        # (4.1), without the pair that is about to leave. A only decides tests, so differences will do.
        products = ring.products(g)
        leaving = ring.slots.is_oldest
        p, r = state.pairs.products.change_to(products, secant.pair_scale)
        w = jnp.where(leaving, 0, matvec(factors.R_inv, jnp.where(leaving, 0, p)))
        A = b + dot(w, factors.D * w + zeta * (matvec(factors.YY, w) - 2 * r))

        def candidate(age: int) -> Candidate:
            slot = ring.slots.of_age(age)
            s_i, y_i = ring.pair(slot)
            allowed = flags.live[age] & flags.bounded_growth[age]
            return Candidate(s_i, y_i, factors.D[slot], s_i.dot(y), y_i.dot(s), allowed)

        new = conjugate(s, y, [candidate(age) for age in range(self._count)], b=b, A=A, C=secant.sBs, delta_2=1e-2)
        growth = jnp.maximum(new.s.max_norm() / s.max_norm(), new.y.max_norm() / y.max_norm())
        s_new, y_new, _ = new.normalised()
        direct = s_new.dot(y_new)
        b_new = jnp.where(direct < 0.5, 1, direct)

        entry = Entry(ring.products(y_new), b_new, b_new, y_new.dot(y_new), zeta)
        taken = secant.usable & has_curvature(b, yy) & has_curvature(b_new, entry.yy) & jnp.isfinite(growth)
        pairs = state.pairs.with_pair(s_new, y_new, entry, taken, g, products)
        flags = select(taken, flags.pushed(new.accepted, growth <= MOST_GROWTH), flags)
        return CorrectedState(pairs, flags), pairs.direction(g)

    def reset(self, state: CorrectedState, restart: Restart) -> CorrectedState:
        return CorrectedState(state.pairs.cleared(restart), Flags.none(self._count))

    def hess_inv(self, state: CorrectedState) -> InverseBFGSOperator:
        return state.pairs.H

    def pairs(self, state: CorrectedState, scaling: Vector | None) -> ScaledPairs:
        return state.pairs.H.with_scaling(scaling).scaled_pairs()
