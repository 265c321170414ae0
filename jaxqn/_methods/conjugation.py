"""Make a new pair conjugate to recent ones: Vlček and Lukšan (2014), Algorithm 4.2, Steps 2 to 7."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.record import Record
from jaxqn._algebra.vector import Vector

# The report's δ₁ and δ₃ to δ₆, and Δ. All bound ratios, and are far enough above ε for float32.
DELTA_1, DELTA_3, DELTA_4, DELTA_5, DELTA_6 = 1e-4, 1e-5, 1e-10, 1e-5, 1e-3
MOST_GROWTH = 1000


class Flags(Record):
    """For each of the latest pairs, newest first."""

    live: Array  # it is the newest pair, or corrected the newest
    tame: Array  # correction made neither of its vectors more than Δ times as long

    @staticmethod
    def none(count: int) -> "Flags":
        return Flags(jnp.zeros(count, bool), jnp.zeros(count, bool))

    def pushed(self, accepted: Array, tame: Array) -> "Flags":
        count = self.live.size
        return Flags(jnp.append(True, accepted)[:count], jnp.append(tame, self.tame)[:count])


class Candidate(NamedTuple):
    """A stored pair, with b = sᵀy."""

    s: Vector
    y: Vector
    b: Array


class Corrected(NamedTuple):
    s: Vector
    y: Vector
    b: Array
    eta: Array  # y was corrected by ηᵢ times the y of candidate i
    accepted: Array


def conjugate(
    s: Vector, y: Vector, candidates: Sequence[Candidate], allowed: Array, *, b: Array, A: Array | None, C: Array,
    delta_2: float,
) -> Corrected:  # fmt: skip
    """Correct (s, y) by those of the candidates, newest first, that are allowed and look quadratic.

    b = sᵀy, A = yᵀHy and C = sᵀH⁻¹s must all stay well above zero. Without A, its two tests are
    left out. Every test is a condition for acceptance, so a NaN is rejected.
    """
    B, s_new, y_new, etas, accepted = b, s, y, [], []
    for age, (s_i, y_i, b_i) in enumerate(candidates):
        p, q = s_i.dot(y), y_i.dot(s)
        E = ((p - q) / b) * ((p - q) / b_i)  # zero on a quadratic
        B_next, C_next = B - p * (q / b_i), C - q * (q / b_i)  # (2.17), (2.20)
        accept = allowed[age] & (B_next >= DELTA_1 * b) & (C_next >= DELTA_6 * b) & (delta_2 >= E)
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
        sigma, eta = jnp.where(accept, -q / b_i, 0), jnp.where(accept, -p / b_i, 0)
        s_new, y_new = s_new + sigma * s_i, y_new + eta * y_i  # (2.1)
        etas.append(eta)
        accepted.append(accept)
    direct = s_new.dot(y_new)
    return Corrected(
        s_new, y_new, jnp.where(direct < B / 2, B, direct), jnp.array(etas, b.dtype), jnp.array(accepted, bool)
    )


def is_tame(corrected: Corrected, s: Vector, y: Vector) -> Array:
    return (corrected.s.max_norm() <= MOST_GROWTH * s.max_norm()) & (
        corrected.y.max_norm() <= MOST_GROWTH * y.max_norm()
    )
