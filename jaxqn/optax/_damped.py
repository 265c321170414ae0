"""The transformation that has no search, and keeps its model definite by Powell's damping."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.lanes import Lanes
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._methods.base import Method
from jaxqn._steps.line import Secant
from jaxqn.optax import _inputs
from jaxqn.optax._compass import Compass, Memory, point_at
from jaxqn.optax._stored import Stored, load, nothing, store, store_fresh

# Powell's value: one update lowers the model's curvature along s to no less than this share.
LEAST_CURVATURE = 0.2


class ScaleByQuasiNewtonState(NamedTuple):
    count: Array
    memory: Stored


def search_free(method: Method, rate: Callable[[Array], Any]) -> optax.GradientTransformation:
    """It gives −rate · Hg."""

    def init(params: PyTree) -> ScaleByQuasiNewtonState:
        count, space = jnp.zeros((), jnp.int32), _inputs.space_of(params)
        if space is None:
            return ScaleByQuasiNewtonState(count, nothing())
        memory = Compass.of(method, space).empty(space.vector(params, "`params`"))
        return ScaleByQuasiNewtonState(count, store_fresh(memory))

    def update(
        updates: PyTree, state: ScaleByQuasiNewtonState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ScaleByQuasiNewtonState]:
        count, space = optax.safe_increment(state.count), _inputs.space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        x, g = space.vector(params, "`params`"), space.vector(updates, "`updates`")
        stored, direction = _direction(Compass.of(method, space), state.memory, x, g)
        step = jnp.asarray(rate(state.count), space.dtype) * direction
        return space.tree(step, with_fixed=False), ScaleByQuasiNewtonState(count, stored)

    return optax.GradientTransformation(init, update)


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _direction(compass: Compass, stored: Stored, x: Vector, g: Vector) -> tuple[Stored, Vector]:
    zero, directions = jnp.zeros((), x.dtype), compass.directions
    point = point_at(x, zero, g)
    # A gradient that is zero or not finite gives no step, and leaves the model as it is.
    live = is_positive(abs(g).sum())

    def advance(carry: tuple[Memory, Vector]) -> tuple[Memory, Vector]:
        memory = carry[0]
        secant = compass.secant(memory, point, zero + jnp.inf, live)  # no value of f is known
        damped, differs = _damped(secant)
        turned = directions._turn(memory.model, damped)

        # A model learns y as the change of gradient, so it was shown a made-up one. Show it the real one.
        look = secant._replace(old=damped.new, t=zero, usable=jnp.array(False), opening=differs)
        model, direction = Lanes().branch(differs, lambda turned: directions._turn(turned[0], look), None, turned)
        return compass.settle(
            model, point, direction, live=live, restart=memory.slope == 0, length=zero, halt=jnp.array(False)
        )

    memory, direction = Lanes().branch(live, advance, None, (load(stored, compass.empty(x)), g.zeros_like()))
    return store(memory), direction


def _damped(secant: Secant) -> tuple[Secant, Array]:
    """Replace y by θy + (1 − θ)Bs, with Bs = −tg and the largest θ ≤ 1 that gives sᵀy ≥ 0.2·sᵀBs."""
    old, new, t, (slope0, slope) = secant.old, secant.new, secant.t, secant.slopes
    ratio = (1 - slope / slope0) / t  # sᵀy/sᵀBs
    differs = secant.usable & (ratio < LEAST_CURVATURE)
    theta = (1 - LEAST_CURVATURE) / (1 - ratio)
    g = where(differs, old.g + theta * (new.g - old.g) - ((1 - theta) * t) * old.g, new.g)
    slope = jnp.where(differs, (1 - LEAST_CURVATURE * t) * slope0, slope)
    return secant._replace(new=point_at(new.x, new.f, g), slopes=(slope0, slope)), differs
