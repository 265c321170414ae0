"""The trust-region subproblem, by a full eigendecomposition and bisection."""

import numpy as np


def solve(B, g, radius):
    """A minimiser of gᵀp + ½pᵀBp over ‖p‖ ≤ radius."""
    values, V = np.linalg.eigh(B)
    a = V.T @ g
    if values[0] > 0 and np.linalg.norm(a / values) <= radius:
        return -V @ (a / values)
    shifted = values - min(values[0], 0)
    low, high = 0.0, 2 * np.linalg.norm(g) / radius
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(a / (shifted + middle)) > radius else (low, middle)
    q = a / (shifted + high)
    if values[0] < 0:  # in the hard case, the lowest eigenvector makes up the length
        q[0] = np.copysign(np.sqrt(max(radius**2 - q[1:] @ q[1:], 0)), q[0])
    return -V @ q
