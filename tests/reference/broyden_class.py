"""Vlček and Lukšan (2008): the Broyden class as a product of maps, and Algorithms 3.1 to 3.3."""

from typing import NamedTuple

import numpy as np


class Map(NamedTuple):
    """H ↦ (I − vszᵀ)H(I − vzsᵀ) + wssᵀ."""

    s: np.ndarray
    z: np.ndarray
    v: float
    w: float


def product(maps, H):
    for s, z, v, w in maps:
        V = np.eye(len(s)) - v * np.outer(s, z)
        H = V @ H @ V.T + w * np.outer(s, s)
    return H


def recursion(maps, zeta, q):
    sigmas = []
    for s, z, v, _ in reversed(maps):
        sigmas.append(s @ q)
        q = q - v * sigmas[-1] * z
    r = zeta * q
    for (s, z, v, w), sigma in zip(maps, reversed(sigmas), strict=True):
        r = r + (w * sigma - v * (z @ r)) * s
    return r


def admissible(eta, a, b):
    return eta if a > 0 and (eta <= 1 or eta + (1 - eta) * b / a >= 0.01) else 1.0


def form_a(s, y, u, eta):
    a, b = y @ u, s @ y
    root = np.sqrt(eta + (1 - eta) * b / a)
    return Map(s - (eta - root) / (1 + eta * a / b) * u, y, root / b, eta / b)


def form_b(s, y, u, eta, Bs):
    """`Bs` is H⁻¹s."""
    a, b = y @ u, s @ y
    root = np.sqrt(eta + (1 - eta) * b / a)
    alpha = (eta - root) / (1 + eta * a / b)
    s_hat, Bs_hat, b_hat = s - alpha * u, Bs - alpha * y, b / root
    beta = -alpha * b_hat / (s_hat @ Bs_hat)
    return Map(s_hat, y - beta * Bs_hat, 1 / b_hat, (eta / root - alpha * beta) / b_hat)


def follow(steps, algorithm, memory, eta):
    """For each step: H, the next direction and the η that was used. The first update is made to ζI."""
    maps, zeta = [], None
    for step in steps:
        s, y, t, g = step.s, step.y, step.t, step.g_new
        b, previous, zeta = s @ y, zeta, s @ y / (y @ y)
        if previous is None:
            previous, t = zeta, -(s @ step.g) / (zeta * step.g @ step.g)
        u = recursion(maps, zeta, g) + s / t if algorithm == "3.3" else recursion(maps, previous, y)
        a, c = y @ u, -t * s @ step.g
        used = admissible(eta, a, b)
        new = form_b(s, y, u, used, -t * step.g) if algorithm == "3.2" else form_a(s, y, u, used)
        maps = [*maps, new][-memory:]
        direction = -recursion(maps, zeta, g)
        if algorithm == "3.3" and a > 0:
            kappa = 1 + used * (a * c / b**2 - 1)
            cheap = ((kappa + c / b - t) * s - b / a * kappa * u) / t
            direction = cheap if cheap @ g < 0 else direction
        yield product(maps, zeta * np.eye(len(s))), direction, used
