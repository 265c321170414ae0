"""Gill and Leonard (2003), Algorithm 3.1, with a new QR factorisation in place of every rotation."""

import numpy as np
from numpy.linalg import cholesky, inv, norm, qr, solve

from tests.reference.updates import bfgs


def follow(steps, memory, *, sigma, reinitialize=True, acceptance=1e-4):
    """For each step: the inverse of the Hessian's model, the next direction, and whether g joined the basis."""
    n, basis, M = len(steps[0].s), [steps[0].s], None
    Z = qr(np.transpose(basis))[0]
    for step in steps:
        g = step.g_new
        if M is None:
            sigma = sigma if reinitialize else step.s @ step.y / (step.s @ step.s)
            M = sigma * np.eye(1)
        w = g - Z @ (Z.T @ g)
        accepted = norm(w) >= acceptance * norm(g) and len(basis) < n
        if accepted:
            basis, Z, M = [*basis, g], np.column_stack([Z, w / norm(w)]), np.pad(M, (0, 1))
            M[-1, -1] = sigma
        s, y = Z.T @ step.s, Z.T @ step.y
        if accepted:  # the old gradient counts only by its part in the old basis
            y[-1] = norm(w)
        M = bfgs(M, s, y)
        if reinitialize:
            sigma = y @ y / (s @ y)
            if accepted:
                L = cholesky(M)
                L[-1, -1] = np.sqrt(sigma)
                M = L @ L.T
        if len(basis) > memory:
            basis = basis[1:]
            kept = qr(np.transpose(basis))[0]
            M, Z = kept.T @ Z @ M @ Z.T @ kept, kept
        direction = -Z @ solve(M, Z.T @ g)
        if accepted:
            basis[-1] = direction
        yield Z @ inv(M) @ Z.T + (np.eye(n) - Z @ Z.T) / sigma, direction, accepted
