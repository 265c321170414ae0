"""The exact step of compact SR1 in a trust region, after Brust, Erway and Marcia (2017)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.placement import while_loop
from jaxqn._algebra.small import dot, epsilon, matmul, matvec, orthonormaliser
from jaxqn.curvature._sr1 import Corrections

# Moré and Sorensen's iteration stops within this factor of the radius.
SLACK = 1.001
# It converges from one side and quadratically; in trials it never took more than 11 passes.
MAX_PASSES = 30


class Spectrum(NamedTuple):
    """B has the eigenvectors Q·X with these eigenvalues, and σ elsewhere. Spare columns of X are zero."""

    X: Array
    values: Array
    rank: Array

    @staticmethod
    def of(corrections: Corrections, sigma: Array) -> "Spectrum":
        T, c, QQ, sizes = corrections
        X, kept = orthonormaliser(QQ, jnp.where(sizes > 0, sizes, 1), relative=False)
        C = matmul(X.T, QQ, T)
        shifts, U = jnp.linalg.eigh(matmul(C * c[None, :], C.T))
        return Spectrum(matmul(X, U), sigma + shifts, jnp.sum(kept))


class Step(NamedTuple):
    """p = −h·g + Q·weights."""

    h: Array
    weights: Array
    predicted: Array


def solve(spectrum: Spectrum, sigma: Array, Qg: Array, g_length: Array, radius: Array, n: int) -> Step:
    """Minimise gᵀp + ½pᵀBp over ‖p‖ ≤ radius, given Qᵀg/‖g‖ and ‖g‖."""
    # Work in units where ‖g‖ and the radius are 1. The last entry stands for the space outside Q.
    a = matvec(spectrum.X.T, Qg)
    spans_all = spectrum.rank >= n
    a = jnp.append(a, jnp.where(spans_all, 0, jnp.sqrt(jnp.maximum(1 - dot(a, a), 0))))
    values = jnp.append(spectrum.values, sigma) * (radius / g_length)

    # Iterate on δ = ν − ν₀, since the multiplier ν itself would cancel.
    least = jnp.argmin(values)
    nu_0 = jnp.maximum(0, -values[least])
    shifted = values + nu_0
    # The hard case: with a trace of g along the lowest eigenvector, the iteration finds the move along it.
    trace = jnp.copysign(jnp.maximum(jnp.abs(a[least]), epsilon(a) * (1 + nu_0)), a[least])
    a = a.at[least].set(jnp.where(values[least] <= 0, trace, a[least]))

    def components(delta: Array) -> Array:
        return a / jnp.where(a == 0, 1, shifted + delta)

    def outside(carry: tuple[Array, Array]) -> Array:
        q = components(carry[0])
        return (dot(q, q) > SLACK**2) & (carry[1] < MAX_PASSES)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        delta, q = carry[0], components(carry[0])
        slope = dot(q, q / jnp.where(a == 0, 1, shifted + delta))
        return delta + (jnp.sqrt(dot(q, q)) - 1) * dot(q, q) / slope, carry[1] + 1

    start = jnp.maximum(0, jnp.max(jnp.abs(a) - shifted))
    delta, _ = while_loop(outside, newton, (start, jnp.zeros((), jnp.int32)))
    q = components(delta)
    h = jnp.where(spans_all, 0, 1 / (shifted[-1] + delta))
    predicted = g_length * radius * dot(q, a - 0.5 * values * q)
    return Step(h * (radius / g_length), radius * matvec(spectrum.X, (h * a - q)[:-1]), predicted)
