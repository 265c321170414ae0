"""Random problems with a known answer, for every method: `python -m tests.sweep [problems for each case] [seed]`.

A problem is convex, with random scale, offset, units, conditioning and start. It may be NaN beyond
a wall, and may have bounds. A solve must end, keep x finite, and succeed only at the answer.
"""

import collections
import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from tests.objectives import BOUNDED, METHODS

N, MAXFUN = 6, 5000
CASES = [
    (method, dtype, bounded)
    for dtype in ("float64", "float32")
    for method, bounded in [*((m, False) for m in METHODS), *((m, True) for m in BOUNDED)]
]


class Problem(NamedTuple):
    """With z = A(x − answer)/units, f = offset + scale · (‖z‖²/2 + bend · Σz⁴ + push · (x − answer)/units)."""

    A: np.ndarray
    answer: np.ndarray
    units: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    bend: np.ndarray
    push: np.ndarray  # not zero for an entry whose bound is active
    normal: np.ndarray  # f is NaN where normal · (x − answer)/units > 1
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def excess(x, p):
    """f above its minimum, over `scale`."""
    u = (x - p.answer) / p.units
    z = p.A @ u
    return (z**2 / 2 + p.bend * z**4).sum() + p.push @ u


def fun(x, p):
    beyond = p.normal @ ((x - p.answer) / p.units) > 1
    return (p.offset + p.scale * excess(x, p)) * jnp.where(beyond, jnp.nan, 1)


def draw(random, dtype, bounded):
    wide = 1 if dtype == "float64" else 0.4  # the share of the exponents that the dtype can bear

    def power(low, high, *shape):
        return 10 ** (wide * random.uniform(low, high, shape))

    def maybe(value):
        return value * (random.random() < 0.5)

    rotation = np.linalg.qr(random.normal(size=(N, N)))[0] if random.random() < 0.7 else np.eye(N)
    A = np.geomspace(1, power(0, 3), N)[:, None] * rotation
    units = power(-3, 3) * power(-1, 1, N)
    answer = units * random.normal(size=N) * (random.random(N) < 0.85)
    scale, away = power(-12, 12), random.normal(size=N) * power(-3, 3)
    side = random.integers(-1, 2, N) * bounded
    gaps = (
        units * np.where(random.random((2, N)) < 0.5, np.inf, power(-1, 2, 2, N))
        if bounded
        else np.full((2, N), np.inf)
    )
    lower, upper = np.where(side < 0, answer, answer - gaps[0]), np.where(side > 0, answer, answer + gaps[1])
    x0, normal = np.clip(answer + units * away, lower, upper), maybe(random.normal(size=N) * power(-1, 1))
    normal *= -1 if normal @ ((x0 - answer) / units) > 0 else 1
    offset, push = maybe(scale * random.normal() * power(-3, 8)), -side * power(-2, 2, N)
    problem = Problem(A, answer, units, scale, offset, maybe(power(-3, 1)), push, normal, x0, lower, upper)
    return Problem(*(np.asarray(part, dtype) for part in problem))


@functools.cache
def solver(method, bounded):
    def solve(p):
        result = jaxqn.minimize(
            fun, p.x0, (p,), method=method, bounds=(p.lower, p.upper) if bounded else None, maxfun=MAXFUN
        )
        return result.x, result.success, result.status, result.nfev

    return jax.jit(solve)


def fault(p, x, success, status):
    """What is wrong with a result, or None."""
    eps = np.finfo(x.dtype).eps
    p, x = Problem(*(np.asarray(part, float) for part in p)), np.asarray(x, float)
    if not (np.isfinite(x).all() and (p.lower <= x).all() and (x <= p.upper).all()):
        return "x is not finite, or not in the box"
    # Nothing in f announces the wall, so a solve may fail against it.
    if not success and p.normal @ ((x - p.answer) / p.units) < 0.9:
        return "failure"
    hidden = 100 * eps * abs(p.offset / p.scale)
    if excess(x, p) > excess(p.x0, p) + hidden + eps ** (2 / 3) * abs(p.offset / p.scale):
        return "worse than the start"
    # At the answer: to three digits of x, or as near as the rounding of f and x lets its values tell.
    u, size = (x - p.answer) / p.units, np.abs(p.answer / p.units).max(initial=1)
    rounding = hidden + 100 * eps * size * (np.abs(p.push).sum() + np.abs(p.A.T @ p.A @ u).sum())
    if success and np.abs(u).max() > (1e-3 if eps < 1e-10 else 1e-2) * size and excess(x, p) > rounding:
        return "false success"
    return None


def sweep(method, dtype, bounded, count, seed=0):
    """The faults by problem number, and the number of solves with each status."""
    faults, statuses = {}, collections.Counter()
    for number in range(count):
        p = draw(np.random.default_rng([seed, number]), dtype, bounded)
        x, success, status, _ = jax.device_get(solver(method, bounded)(p))
        statuses[jaxqn.Status(int(status)).name] += 1
        if found := fault(p, x, success, status):
            faults[number] = found
    return faults, statuses


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    options, total = [int(word) for word in sys.argv[1:]] or [1000], 0
    for case in CASES:
        faults, statuses = sweep(*case, *options)
        total += len(faults)
        print(*case, dict(statuses), dict(collections.Counter(faults.values())), list(faults)[:6], flush=True)
    sys.exit(total > 0)
