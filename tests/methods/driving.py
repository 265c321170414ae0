"""Drive a method's curvature model by hand, with no solver around it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._methods import registry
from jaxqn._problems.point import Point
from jaxqn._steps.protocol import Model, Restart, Secant
from tests.reference.samples import definite

N, M = 10, 4
SCALE = 0.3  # H starts as SCALE · I


class Problem(NamedTuple):
    f: Callable
    g: Callable
    x0: np.ndarray


def convex(bend, seed=0, condition=30, factor=1.0):
    """A quadratic plus `bend` times a quartic, all times `factor`."""
    rng = np.random.default_rng(seed)
    G, A = definite(rng, N, 1, condition), rng.normal(size=(N, N)) / np.sqrt(N)
    return Problem(
        lambda x: factor * (x @ G @ x / 2 + bend * np.sum((A @ x) ** 4) / 4),
        lambda x: factor * (G @ x + bend * A.T @ (A @ x) ** 3),
        rng.normal(size=N),
    )


QUADRATIC, CURVED = convex(0), convex(5)


def exact(problem, x, d, k):
    slope, high = lambda t: problem.g(x + t * d) @ d, 1.0
    while slope(high) < 0:
        high *= 2
    return brentq(slope, 0, high, xtol=1e-300)


def inexact(problem, x, d, k):
    """Exact searches would hide the differences within the Broyden class."""
    return exact(problem, x, d, k) * (0.7, 1.25, 0.55)[k % 3]


class Step(NamedTuple):
    """One step s = t·d from x, and the model, its matrix and its direction afterwards."""

    x: np.ndarray
    g: np.ndarray
    d: np.ndarray
    t: float
    g_new: np.ndarray
    model: Any
    H: np.ndarray
    diagonal: np.ndarray
    d_new: np.ndarray

    @property
    def s(self):
        return self.t * self.d

    @property
    def y(self):
        return self.g_new - self.g


def model_of(method, n=N, dtype=np.float64):
    return method if isinstance(method, Model) else registry.algorithm_of(method, Space.of(np.zeros(n, dtype)))


def _point(x, f, g):
    return Point(Vector((x,)), f, Vector((g,)), jnp.max(jnp.abs(g)))


@functools.partial(jax.jit, static_argnums=0)
def _reset(rule, model, x, f, g, scale):
    restart = Restart(point=_point(x, f, g), step=Vector((-scale * g,)), scale=scale, forgets=jnp.array(True))
    return rule.reset(model, restart)


@functools.partial(jax.jit, static_argnums=0)
def _turn(rule, model, x, f, g, d, t, f_new, g_new, usable):
    secant = Secant(
        old=_point(x, f, g),
        new=_point(x + t * d, f_new, g_new),
        direction=Vector((d,)),
        t=t,
        slopes=(g @ d, g_new @ d),
        f_rounding=jnp.finfo(x.dtype).eps * jnp.abs(f),
        usable=usable,
        follows_model=True,
    )
    model, direction = rule.update(model, secant)
    H = rule.hess_inv(model)
    return model, *((H.todense(), H.diagonal().blocks[0]) if x.size == N else (None, None)), direction.blocks[0]


def turn(method, model, x, f, g, d, t, f_new, g_new, usable=True, dtype=np.float64):
    arrays = (np.asarray(a, dtype) for a in (x, f, g, d, t, f_new, g_new))
    model, *seen = _turn(model_of(method, len(x), dtype), model, *arrays, usable)
    return Step(x, g, d, t, g_new, model, *map(np.asarray, seen))


def restarted(method, problem, scale=SCALE, model=None, dtype=np.float64):
    x = np.asarray(problem.x0, dtype)
    rule = model_of(method, len(x), dtype)
    model = _empty(rule, x) if model is None else model
    return _reset(rule, model, x, *(np.asarray(a, dtype) for a in (problem.f(x), problem.g(x), scale)))


@functools.partial(jax.jit, static_argnums=0)
def _empty(rule, x):
    return rule.init(Vector((x,)))


def run(method, problem, count, search=inexact, scale=SCALE, model=None, dtype=np.float64):
    """Restart the model, which by default is empty, and take `count` steps along its directions."""
    (f, g, x), steps = problem, []
    model, d = restarted(method, problem, scale, model, dtype), -scale * g(x)
    for k in range(count):
        t = search(problem, x, d, k)
        steps.append(turn(method, model, x, f(x), g(x), d, t, f(x + t * d), g(x + t * d), dtype=dtype))
        x, model, d = x + t * d, steps[-1].model, steps[-1].d_new.astype(float)
    return steps


def stacked(steps):
    return np.array([step.s for step in steps]), np.array([step.y for step in steps])


def gamma(step):
    return step.s @ step.y / (step.y @ step.y)
