"""The transformation that has no search, and keeps its model definite by Powell's damping."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.lanes import Lanes, select
from jaxqn._algebra.record import Record
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import is_positive
from jaxqn._algebra.vector import Vector, where
from jaxqn._methods.base import Method
from jaxqn._steps.line import Directions, Secant
from jaxqn.optax import _inputs
from jaxqn.optax._compass import Compass, Memory, point_at
from jaxqn.optax._reach import Reach
from jaxqn.optax._stored import Stored, load, nothing, store, store_fresh

# Powell's value: one update lowers the model's curvature along s to no less than this share.
LEAST_CURVATURE = 0.2


class ScaleByQuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    memory: Stored


class Kept(Record):
    memory: Memory
    reach: Reach | None

    @staticmethod
    def empty(compass: Compass, x: Vector, limited: bool) -> "Kept":
        return Kept(compass.empty(x), Reach.start(x) if limited else None)


def search_free(method: Method, rate: Callable[[Array], Any], *, limited: bool) -> optax.GradientTransformation:
    """It gives −rate · Hg; if `limited`, with Hg shortened to a `Reach`."""

    def init(params: PyTree) -> ScaleByQuasiNewtonState:
        count, space = jnp.zeros((), jnp.int32), _inputs.space_of(params)
        if space is None:
            return ScaleByQuasiNewtonState(count, nothing())
        kept = Kept.empty(Compass.of(method, space), space.vector(params, "`params`"), limited)
        return ScaleByQuasiNewtonState(count, store_fresh(kept))

    def update(
        updates: PyTree, state: ScaleByQuasiNewtonState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ScaleByQuasiNewtonState]:
        count, space = optax.safe_increment(state.count), _inputs.space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        x, g = space.vector(params, "`params`"), space.vector(updates, "`updates`")
        stored, direction = _direction(Compass.of(method, space), limited, state.memory, x, g)
        step = jnp.asarray(rate(state.count), space.dtype) * direction
        return space.tree(step, with_fixed=False), ScaleByQuasiNewtonState(count, stored)

    return optax.GradientTransformation(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _direction(compass: Compass, limited: bool, stored: Stored, x: Vector, g: Vector) -> tuple[Stored, Vector]:
    zero = jnp.zeros((), x.dtype)
    point = point_at(x, zero, g)
    # A gradient that is zero or not finite gives no step, and leaves the model as it is.
    live = is_positive(abs(g).sum())

    def advance(carry: tuple[Kept, Vector]) -> tuple[Kept, Vector]:
        memory, reach = carry[0].memory, carry[0].reach
        secant = compass.secant(memory, point, zero + jnp.inf, live)  # no value of f is known
        model, direction = _turn(compass.directions, memory.model, secant, carry[1], live)
        memory, direction = compass.settle(
            model, point, direction, live=live, restart=memory.slope == 0, length=zero, halt=jnp.array(False)
        )
        if reach is not None:
            reach, direction = reach.after(secant).limit(direction)
        return Kept(memory, reach), direction

    kept, direction = Lanes().branch(
        live, advance, None, (load(stored, Kept.empty(compass, x, limited)), g.zeros_like())
    )
    return store(kept), direction


def _turn(directions: Directions, model: Any, secant: Secant, blank: Vector, live: Array) -> tuple[Any, Vector]:
    """A model learns y as a change of gradient. So it is shown a made-up gradient first, and then the real one."""
    damped, differs = _damped(secant)
    real = secant._replace(old=damped.new, t=jnp.zeros_like(secant.t), usable=jnp.array(False), opening=differs)
    turns = live.astype(jnp.int32) + differs.astype(jnp.int32)

    # As a loop, the model's code is compiled once, and XLA copies no history.
    def one_turn(carry: tuple[Array, Any, Vector], going: Array) -> tuple[Array, Any, Vector]:
        shown = select(carry[0] == 0, damped, real)
        return carry[0] + 1, *directions._turn(carry[1], shown._replace(opening=going & shown.opening))

    return Lanes().repeat(lambda carry: carry[0] < turns, one_turn, (jnp.zeros_like(turns), model, blank))[1:]


def _damped(secant: Secant) -> tuple[Secant, Array]:
    """Replace y by θy + (1 − θ)Bs, with Bs = −tg and the largest θ ≤ 1 that gives sᵀy ≥ 0.2·sᵀBs."""
    old, new, t, (slope0, slope) = secant.old, secant.new, secant.t, secant.slopes
    ratio = (1 - slope / slope0) / t  # sᵀy/sᵀBs
    differs = secant.usable & (ratio < LEAST_CURVATURE)
    theta = (1 - LEAST_CURVATURE) / (1 - ratio)
    g = where(differs, old.g + theta * (new.g - old.g) - ((1 - theta) * t) * old.g, new.g)
    slope = jnp.where(differs, (1 - LEAST_CURVATURE * t) * slope0, slope)
    return secant._replace(new=point_at(new.x, new.f, g), slopes=(slope0, slope)), differs
