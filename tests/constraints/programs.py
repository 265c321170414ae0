"""Random convex programs whose variables, rows and objective are each in a unit of their own.

In z = x/u: minimise cᵀz + ½zᵀHz, with Ez = h, Az + q‖z‖² ≤ b, and bounds.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

import jaxqn

KINDS = ("packing", "linear", "quadratic", "curved")
# Units are up to so many powers of ten from 1.
SPREAD = {"float32": 3, "float64": 6}


class Program(NamedTuple):
    c: Any
    H: Any
    E: Any
    h: Any
    A: Any
    q: Any
    b: Any
    lower: Any
    upper: Any
    z0: Any
    u: Any
    of_rows: Any
    of_f: Any

    def value(self, z):
        return self.c @ z + 0.5 * z @ self.H @ z

    def equality(self, z):
        return self.E @ z - self.h

    def inequality(self, z):
        return self.b - self.A @ z - self.q * (z @ z)

    def solve(self):
        return jaxqn.minimize(
            lambda x: self.of_f * self.value(x / self.u),
            self.z0 * self.u,
            bounds=(self.lower * self.u, self.upper * self.u),
            equality=lambda x: self.of_rows[:2] * self.equality(x / self.u),
            inequality=lambda x: self.of_rows[2:] * self.inequality(x / self.u),
        )

    def unscaled(self):
        return self._replace(u=self.u**0, of_rows=self.of_rows**0, of_f=self.of_f**0)

    def least(self):
        """By SciPy, with no units."""
        box = scipy.optimize.Bounds(self.lower, self.upper)
        if not self.H.any():
            return scipy.optimize.linprog(self.c, self.A, self.b, self.E, self.h, np.c_[box.lb, box.ub]).fun
        rows = [{"type": "eq", "fun": self.equality}, {"type": "ineq", "fun": self.inequality}]
        options = {"jac": lambda z: self.c + self.H @ z, "bounds": box, "constraints": rows, "tol": 1e-13}
        return scipy.optimize.minimize(self.value, np.ones(8), method="SLSQP", **options).fun

    def is_solved_by(self, x):
        z, least = np.asarray(x, float) / self.u, self.least()
        violation = max(np.abs(self.equality(z)).max(), -self.inequality(z).min())
        return max(violation, (self.value(z) - least) / max(1, abs(least))) <= (1e-4 if x.dtype == "float32" else 1e-7)


def draw(random, kind, spread):
    """A packing program has only positive entries, and no equalities: its rows of E are 0."""
    sparse = lambda rows: random.normal(size=(rows, 8)) * (random.random((rows, 8)) < 0.6) + np.eye(rows, 8)
    inside, root, E, A = random.uniform(0.2, 1, 8), random.normal(size=(8, 8)), sparse(2), sparse(5)[::-1]
    q, z0 = random.uniform(0.1, 0.5, 5) * (kind == "curved"), random.uniform(0, 2, 8) * random.integers(2)
    c, b = 2 * random.normal(size=8), A @ inside + q * (inside @ inside) + random.uniform(0, 0.5, 5)
    H, lower, upper = np.zeros((8, 8)), np.zeros(8), np.full(8, 3 if kind == "linear" else np.inf)
    if kind == "packing":
        c, A, b, E, z0 = (
            -random.uniform(0.1, 1, 8),
            random.uniform(0.1, 1, (5, 8)),
            random.uniform(0.1, 1, 5),
            0 * E,
            0 * z0,
        )
    elif kind != "linear":
        H, lower = root @ root.T / 8 + 0.1 * np.eye(8), np.where(random.random(8) < 0.5, 0, -np.inf)
    units = (10 ** random.uniform(-spread, spread, shape) for shape in (8, 7, ()))
    return Program(c, H, E, E @ inside, A, q, b, lower, upper, z0, *map(np.asarray, units))


def stacked(programs, dtype):
    return Program(*(np.array(parts, dtype) for parts in zip(*programs, strict=True)))
