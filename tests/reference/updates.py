"""Dense updates and the two-loop recursion. `S` and `Y` hold one pair in each row, oldest first."""

import numpy as np
from numpy.linalg import inv, norm


def bfgs(B, s, y):
    Bs = B @ s
    return B - np.outer(Bs, Bs) / (s @ Bs) + np.outer(y, y) / (s @ y)


def inverse_bfgs(H, s, y):
    V = np.eye(len(s)) - np.outer(y, s) / (s @ y)
    return V.T @ H @ V + np.outer(s, s) / (s @ y)


def sr1(B, s, y):
    r = y - B @ s
    if abs(r @ s) <= 1e-8 * norm(s) * norm(r) or norm(r) <= 1e-10 * norm(y):
        return B
    return B + np.outer(r, r) / (r @ s)


def inverse_sr1(H, s, y):
    return sr1(H, y, s)


def broyden(A, s, y):
    return A + np.outer(y - A @ s, s) / (s @ s)


def inverse_broyden(G, s, y):
    return G + np.outer(s - G @ y, s @ G) / (s @ G @ y)


def broyden_class(H, s, y, eta):
    """DFP at η = 0 and BFGS at η = 1."""
    u = H @ y
    dfp = H + np.outer(s, s) / (s @ y) - np.outer(u, u) / (y @ u)
    return (1 - eta) * dfp + eta * inverse_bfgs(H, s, y)


def self_scaled(H, s, y, update):
    """The next matrix and θ, for the update "broyden" or "bfgs"."""
    u, sy = H @ y, s @ y
    b, h = s @ inv(H) @ s / sy, y @ u / sy
    a, theta, tau = b * h - 1, 0.0, min(1, 1 / b)
    if update == "broyden" and a > 1e-8:
        rho = min(1, h * (1 - np.sqrt(a / (1 + a))))
        theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
        kappa = abs(1 + a * theta) ** (1 / (1 - len(s)))
        tau = min(tau * kappa, 1 + a * theta) if theta <= 0 else tau * min(kappa, 1 / theta)
    v, phi = s / sy - u / (y @ u), (1 - theta) / (1 + a * theta)
    return (H - np.outer(u, u) / (y @ u) + phi * (y @ u) * np.outer(v, v)) / tau + np.outer(s, s) / sy, theta


def recursion(update, initial, S, Y):
    for s, y in zip(S, Y, strict=True):
        initial = update(initial, s, y)
    return initial


def multisecant_bfgs(B, S, Y):
    return B + Y.T @ inv(Y @ S.T) @ Y - B @ S.T @ inv(S @ B @ S.T) @ S @ B


def multisecant_sr1(B, S, Y):
    Q = Y.T - B @ S.T
    return B + Q @ inv(Q.T @ S.T) @ Q.T


def multisecant_broyden(A, S, Y):
    return A + (Y.T - A @ S.T) @ inv(S @ S.T) @ S


def two_loop(initial, S, Y, v):
    """Hv for inverse BFGS, where `initial` is the scalar or the diagonal of H₀."""
    weights = []
    for s, y in zip(S[::-1], Y[::-1], strict=True):
        weights.append(s @ v / (s @ y))
        v = v - weights[-1] * y
    v = initial * v
    for s, y, weight in zip(S, Y, weights[::-1], strict=True):
        v = v + (weight - y @ v / (s @ y)) * s
    return v
