"""The transformation that has no search, and keeps its model definite by Powell's damping.

With no search, nothing else stops one step from a poor model, or a noisy pair, from ruining a run.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import PyTree, Record, stored_as
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Lanes, select
from jaxqn._steps.protocol import Model, Secant
from jaxqn.curvature._diagonal_bfgs import LEAST_CURVATURE, powell_damping
from jaxqn.optax._directions import Memory, ensure_descent, point_at
from jaxqn.optax._stored import ModelOf, Stored, load, nothing, space_of, store, store_fresh

# The slope at the end of a step over that at its start is 0 at the minimum along it, and for pure noise.
# Beyond this bound on either side, the step was wrong by half of that minimum's distance.
SLOPE_RATIO = 0.5


class TrustRadius(Record):
    radius: Array
    length: Array  # of the last direction

    @staticmethod
    def start(x: Vector) -> "TrustRadius":
        return TrustRadius(jnp.ones((), x.dtype), jnp.zeros((), x.dtype))

    def after(self, secant: Secant) -> "TrustRadius":
        # A step that was lost in the rounding of x fell short too.
        ratio = jnp.where(secant.usable, secant.slopes[1] / secant.slopes[0], 1)
        radius = jnp.where(ratio > SLOPE_RATIO, jnp.maximum(self.radius, 2 * self.length), self.radius)
        return self._replace(radius=jnp.where((ratio < -SLOPE_RATIO) & (self.length / 2 > 0), self.length / 2, radius))

    def limit(self, direction: Vector) -> tuple["TrustRadius", Vector]:
        length = jnp.fmax(direction.length(), 0)
        factor = jnp.minimum(1, self.radius / length)
        return self._replace(length=jnp.minimum(length, self.radius)), factor * direction


M = TypeVar("M")


class ScaleByQuasiNewtonState(NamedTuple):
    count: Array  # type: ignore[assignment]
    memory: Stored


class DampedMemory(Record):
    memory: Memory = stored_as(None)
    radius: TrustRadius | None = stored_as("reach")

    @staticmethod
    def empty(model: Model, x: Vector, limited: bool) -> "DampedMemory":
        return DampedMemory(Memory.empty(model, x), TrustRadius.start(x) if limited else None)


def search_free(model_of: ModelOf, rate: Callable[[Array], Any], *, limited: bool) -> optax.GradientTransformation:
    """It gives −rate · Hg; if `limited`, with Hg shortened to a `TrustRadius`."""

    def init(params: PyTree) -> ScaleByQuasiNewtonState:
        count, space = jnp.zeros((), jnp.int32), space_of(params)
        if space is None:
            return ScaleByQuasiNewtonState(count, nothing())
        saved = DampedMemory.empty(model_of(space), space.vector(params, "`params`"), limited)
        return ScaleByQuasiNewtonState(count, store_fresh(saved))

    def update(
        updates: PyTree, state: ScaleByQuasiNewtonState, params: PyTree = None, **extra_args: Any
    ) -> tuple[PyTree, ScaleByQuasiNewtonState]:
        count, space = optax.safe_increment(state.count), space_of(params)
        if space is None:
            return updates, state._replace(count=count)
        x, g = space.vector(params, "`params`"), space.vector(updates, "`updates`")
        stored, direction = _direction(model_of(space), limited, state.memory, x, g)
        step = jnp.asarray(rate(state.count), space.dtype) * direction
        return space.tree(step, with_fixed=False), ScaleByQuasiNewtonState(count, stored)

    return optax.GradientTransformation(init, update)


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
def _direction(model: Model, limited: bool, stored: Stored, x: Vector, g: Vector) -> tuple[Stored, Vector]:
    zero = jnp.zeros((), x.dtype)
    point = point_at(x, zero, g)
    # A gradient that is zero or not finite gives no step, and leaves the model as it is.
    live = is_positive(abs(g).sum())

    def advance(carry: tuple[DampedMemory, Vector]) -> tuple[DampedMemory, Vector]:
        memory, radius = carry[0].memory, carry[0].radius
        secant = memory.secant(point, zero + jnp.inf, live)  # no value of f is known
        state, direction = _update(model, memory.model, secant, carry[1], live)
        memory, direction = ensure_descent(
            model, state, point, direction, live=live, restart=memory.slope == 0, length=zero, halt=jnp.array(False)
        )
        if radius is not None:
            radius, direction = radius.after(secant).limit(direction)
        return DampedMemory(memory, radius), direction

    saved = load(stored, DampedMemory.empty(model, x, limited))
    saved, direction = Lanes().cases((saved, g.zeros_like()), (live, advance))
    return store(saved), direction


def _update(model: Model[Any, M], state: M, secant: Secant, blank: Vector, live: Array) -> tuple[M, Vector]:
    """A model learns y as a change of gradient. So it is shown a made-up gradient first, and then the real one."""
    damped, differs = _damped(secant)
    real = secant._replace(old=damped.new, t=jnp.zeros_like(secant.t), usable=jnp.array(False), is_first=differs)
    updates = live.astype(jnp.int32) + differs.astype(jnp.int32)

    # As a loop, the model's code is compiled once, and XLA copies no history.
    def one_update(carry: tuple[Array, M, Vector], going: Array) -> tuple[Array, M, Vector]:
        shown = select(carry[0] == 0, damped, real)
        return carry[0] + 1, *model.update(carry[1], shown._replace(is_first=going & shown.is_first))

    return Lanes().repeat(lambda carry: carry[0] < updates, one_update, (jnp.zeros_like(updates), state, blank))[1:]


def _damped(secant: Secant) -> tuple[Secant, Array]:
    """Replace y by θy + (1 − θ)Bs, with Bs = −tg and the largest θ ≤ 1 that gives sᵀy ≥ 0.2·sᵀBs."""
    old, new, t, (slope0, slope) = secant.old, secant.new, secant.t, secant.slopes
    ratio = (1 - slope / slope0) / t  # sᵀy/sᵀBs
    is_damped, theta = powell_damping(ratio, 1)
    differs = secant.usable & is_damped
    g = where(differs, old.g + theta * (new.g - old.g) - ((1 - theta) * t) * old.g, new.g)
    slope = jnp.where(differs, (1 - LEAST_CURVATURE * t) * slope0, slope)
    return secant._replace(new=point_at(new.x, new.f, g), slopes=(slope0, slope)), differs
