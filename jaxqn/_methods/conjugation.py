"""Make a new pair conjugate to recent ones: Vlček and Lukšan (2014), Algorithm 4.2, Steps 2 to 7."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vector import Vector
from jaxqn._flow.ordering import stored_quotient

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
