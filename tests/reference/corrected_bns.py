"""Vlček and Lukšan (2014): Algorithm 4.2 with explicit products, and the recurrences of Procedure 4.1."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm, solve

from tests.reference.updates import inverse_bfgs, recursion


class Iterate(NamedTuple):
    S: np.ndarray  # the corrected pairs as rows, oldest first
    Y: np.ndarray
    H: np.ndarray
    zeta: float
    accepted: list[int]  # the ages of the correcting pairs; the pair before the new one has age 0
    sigma: np.ndarray  # the corrections' weights, for each of the older pairs
    eta: np.ndarray
    running: tuple[float, float, float]  # the final B, A and C
    defect: float  # b·ΣEᵢ


def follow(steps, memory, corrections):
    n = len(steps[0].s)
    S, Y, live, tame = np.zeros((0, n)), np.zeros((0, n)), [], []
    for step in steps:
        s, y = step.s, step.y
        b, zeta = s @ y, s @ y / (y @ y)
        if len(S) == memory:
            S, Y = S[1:], Y[1:]
        B, A, C = b, y @ recursion(inverse_bfgs, zeta * np.eye(n), S, Y) @ y, -step.t * s @ step.g
        sigma, eta, accepted, defect = np.zeros(len(S)), np.zeros(len(S)), [], 0.0
        for age in [age for age in live if age < corrections and tame[age]]:
            i = -1 - age
            p, q, b_i = S[i] @ y, Y[i] @ s, S[i] @ Y[i]
            E, after = (p - q) ** 2 / (b * b_i), (B - p * q / b_i, A - p * p / b_i, C - q * q / b_i)
            if min(after[0] / 1e-4, after[1] / 1e-5, after[2] / 1e-3) < b or E > 1e-2:
                continue
            if p * p + q * q < 1e-10 * b * b_i:
                continue
            if age > 0 and E > 1e-5 and (abs(1 - A / B) * (b / B - 1) < 1 or 1e-5 + 0.5 * (1 - B / b) ** 4 < E):
                continue
            B, A, C = after
            sigma[i], eta[i], defect = -q / b_i, -p / b_i, defect + b * E
            accepted.append(age)
        S, Y = np.vstack([S, s + sigma @ S]), np.vstack([Y, y + eta @ Y])
        live = [0, *(age + 1 for age in accepted)]
        tame = [norm(S[-1]) <= 1000 * norm(s) and norm(Y[-1]) <= 1000 * norm(y), *tame]
        H = recursion(inverse_bfgs, zeta * np.eye(n), S, Y)
        yield Iterate(S, Y, H, zeta, accepted, sigma, eta, (B, A, C), defect)


def recurrences(steps, iterates):
    """For each step: SᵀY, YᵀY and the direction. The history is multiplied by gradients only."""
    SY, YY, Sg, Yg, h = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), np.zeros(0), np.zeros(0)
    for step, now in zip(steps, iterates, strict=True):
        kept = slice(len(SY) + 1 - len(now.S), None)
        SY, YY, Sg_old, Yg_old, q = SY[kept, kept], YY[kept, kept], Sg[kept], Yg[kept], -step.t * h[kept]
        Sg, Yg = now.S @ step.g_new, now.Y @ step.g_new
        p, r, sigma, eta, zeta = Sg[:-1] - Sg_old, Yg[:-1] - Yg_old, now.sigma, now.eta, now.zeta
        SY = _bordered(SY, p + SY @ eta, q + SY.T @ sigma, now.running[0])
        YY = _bordered(YY, r + YY @ eta, r + YY @ eta, step.y @ step.y + 2 * eta @ r + eta @ YY @ eta)
        u = solve(np.triu(SY), Sg)
        v = solve(np.triu(SY).T, np.diag(SY) * u + zeta * (YY @ u - Yg))
        h = zeta * Yg + SY.T @ v - zeta * YY @ u  # (1.11)
        yield SY, YY, -zeta * step.g_new - v @ now.S + zeta * u @ now.Y  # (1.10)


def _bordered(matrix, column, row, corner):
    return np.vstack([np.column_stack([matrix, column]), np.append(row, corner)])
