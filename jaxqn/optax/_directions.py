"""A method's directions at points that the caller chooses, and what the transformations keep between two calls.

Users checkpoint an optax state as it is. Flax and Orbax restore it without calling jaxqn, so no upgrade can run,
and no key can ever change.

The step s is whatever lies between two calls. Its length along the direction d = −Hg is taken as
t = gᵀs/gᵀd. That is exact if s is parallel to d, and otherwise makes −t²gᵀd a lower bound on sᵀBs.

No caller tells it to stop, and below the rounding of f and g a search would wander for ever.
"""

import collections
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import PyTree, Record, T, typed
from jaxqn._algebra.vectors import Vector, where
from jaxqn._jax.control import Lanes, gather
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._problems.point import Point
from jaxqn._saving.formats import MODELS, located
from jaxqn._steps.protocol import Model, Restart, Secant
from jaxqn._steps.wolfe import Noise
from jaxqn.curvature._bfgs import InverseBFGSOperator

Stored = Any  # a dict of arrays, or `nothing()`

# They follow those of the model, and are written as in `_saving/formats.py`. The scalars of one dtype share an array,
# in this order, under a key such as "slot+idle": each array that a jitted step returns adds to its dispatch.
KEYS = """
last.x last.f last.g last.g_norm slope radius=radius.radius length=radius.length
f_start=progress.f_start f_best=progress.f_best g_best=progress.g_best idle=progress.stalled noise=progress.noise
failed=progress.failed direction search.step search.slope0 search.lo.step search.lo.value search.lo.slope
search.hi.step search.hi.value search.hi.slope search.trials search.noise
"""


def store(record: PyTree) -> Stored:
    leaves, (arrays, scalars) = jax.tree.leaves(record), _places(record)
    stored = {name: leaves[place] for name, place in arrays.items()}
    return stored | {name: gather([leaves[place] for place in places]) for name, places in scalars.items()}


def load(stored: Stored, like: T) -> T:
    found, wanted = _layout(stored if isinstance(stored, dict) else {}), _layout(store(like))
    if found != wanted:
        name = min(name for name in found | wanted if found.get(name) != wanted.get(name))
        raise ValueError(
            f"The state's entry {name!r} is {found.get(name, 'absent')}, and should be {wanted.get(name, 'absent')}. "
            "Make the state with this transformation's `init`, from params of the same shapes, dtypes and sharding."
        )
    (leaves, structure), (arrays, scalars) = jax.tree.flatten(like), _places(like)
    for name, place in arrays.items():
        leaves[place] = stored[name]
    for name, places in scalars.items():
        for index, place in enumerate(places):
            leaves[place] = stored[name][index]
    return jax.tree.unflatten(structure, leaves)


def _places(record: PyTree) -> tuple[dict[str, int], dict[str, list[int]]]:
    """For each key, where its array or its scalars are among the leaves. Orbax refuses an empty array."""
    leaves, structure = jax.tree.flatten(record)
    places, arrays, groups = jax.tree.unflatten(structure, range(len(leaves))), {}, collections.defaultdict(dict)  # type: ignore[var-annotated]
    for key, field in (*located(places, MODELS, "model.", "model."), *located(places, KEYS)):
        for i, place in enumerate(jax.tree.leaves(field)):
            if leaves[place].ndim == 0:
                groups[leaves[place].dtype][place] = key.rpartition(".")[2]
            elif leaves[place].size:
                arrays[key if isinstance(field, int) else f"{key}.{i}"] = place
    return arrays, {"+".join(group.values()): list(group) for group in groups.values()}


def _layout(stored: dict[str, Array]) -> dict[str, str]:
    return {name: f"{leaf.dtype}{list(leaf.shape)}" for name, leaf in stored.items()}


class Memory(Record):
    model: PyTree  # the model's state
    last: Point  # where the last direction was given
    slope: Array  # gᵀd for that direction; zero if there was none
    # Each transformation has some of these.
    progress: Any = None
    radius: Any = None
    direction: Any = None
    search: Any = None

    @staticmethod
    def empty(model: Model, x: Vector, **more: Any) -> "Memory":
        zero = jnp.zeros((), x.dtype)
        return Memory(model.init(x), Point(x.zeros_like(), zero, x.zeros_like(), zero), zero, **typed(more, x.dtype))

    def secant(self, point: Point, f_rounding: Array, live: Array) -> Secant:
        """The step from the last point to this one. If it teaches nothing, the model only looks at the gradient."""
        s = point.x - self.last.x
        t = self.last.g.dot(s) / self.slope
        slope = point.g.dot(s) / t
        usable = live & is_positive(abs(t)) & jnp.isfinite(slope) & jnp.isfinite(1 / t)
        t, chord = jnp.where(usable, t, 0), jnp.where(usable, 1 / t, 0) * s
        return Secant(self.last, point, chord, t, (self.slope, slope), f_rounding, usable, live & ~usable)


def ensure_descent(
    model: Model, memory: Memory, point: Point, direction: Vector, live: Array, restart: Array, length: Any, halt: Any
) -> tuple[Memory, Vector]:
    """Make sure that the direction leads downhill, or is zero.

    If it does not, or on `restart`, the model is cleared and the direction is along −g. It is
    then `length` long if that is positive, else as long as before and at most 1. On `halt`, or
    where g is of no use, it is zero.
    """
    slope = point.g.dot(direction)
    due = live & (restart | halt | ~is_positive(-slope))

    def recover(carry: tuple[PyTree, Vector, Array]) -> tuple[PyTree, Vector, Array]:
        state, direction, _ = carry
        g_length, before = point.g.length(point.g_norm), direction.length()
        before = jnp.where(is_positive(before), before, g_length)
        scale = jnp.where(length > 0, length, jnp.minimum(1, before)) / g_length
        scale = jnp.ones_like(scale) if isinstance(model, UnscaledLBFGS) else scale
        slope = -(scale * g_length) * g_length
        moves = is_positive(-slope) & is_positive(scale) & ~halt
        step = where(moves, -scale * point.g, 0)
        state = model.reset(state, Restart(point, step, jnp.where(moves, scale, 1), due & moves))
        return state, step, jnp.where(moves, slope, 0)

    state, direction, slope = Lanes().cases((memory.model, direction, slope), (due, recover))
    return memory._replace(model=state, last=point, slope=slope), direction


# Steps that lower neither f nor ‖g‖∞ before the model is cleared; after as many again it rests.
# Where an offset hides the changes in f, ‖g‖∞ can take some tens of good steps to reach a new low.
PATIENCE = 30


class Stalls(Record):
    f_start: Any = -1.0  # |f| at the first point, or −1 before it
    f_best: Any = math.inf
    g_best: Any = math.inf
    stalled: Any = 0  # steps since either fell
    noise: Any = 0.0  # what the searches have measured in f
    failed: Any = False  # the last search found no step

    @property
    def is_resting(self) -> Array:
        return self.stalled >= 2 * PATIENCE

    def at(self, point: Point, moved: Array, eps: float) -> "Stalls":
        f, g_norm = point.f, point.g_norm
        # No search lets f rise by this much, so the objective has changed, or the caller has moved x.
        changed = f - self.f_best > 10 * jnp.maximum(Noise.of(f, self.f_start, eps).least, self.noise)
        changed |= self.is_resting & (g_norm > 2 * self.g_best)
        fell = f < self.f_best - 2 * eps * abs(f)
        # A failed search uses up what is left of the patience.
        used_up = (self.stalled // PATIENCE + 1) * PATIENCE
        stalled = jnp.where(self.failed, used_up, self.stalled + moved.astype(jnp.int32))
        stalled = jnp.where(changed | fell | (g_norm < self.g_best), 0, jnp.minimum(stalled, 2 * PATIENCE))
        anew = changed | ((stalled == 2 * PATIENCE) & ~self.is_resting)
        return self._replace(
            f_start=jnp.where((self.f_start < 0) & jnp.isfinite(f), abs(f), self.f_start),
            f_best=jnp.where(anew | fell, f, self.f_best),
            g_best=jnp.where(anew, g_norm, jnp.fmin(g_norm, self.g_best)),
            stalled=stalled,
        )


def next_direction(model: Model, memory: Memory, point: Point, eps: float, live: Array) -> tuple[Memory, Vector]:
    """Learn from the step to `point`, and give the direction to search along from there."""
    progress = memory.progress
    rounding = eps * jnp.maximum(abs(memory.last.f), abs(point.f)) + progress.noise
    secant = memory.secant(point, rounding, live)
    updated = progress.at(point, secant.usable, eps)
    state, direction = model.update(memory.model, secant)
    restart = (memory.slope == 0) | progress.failed | ((updated.stalled == PATIENCE) & secant.usable)
    length = (progress.f_start < 0).astype(point.f.dtype)  # as in `minimize`, the first trial is 1 away
    memory, halt = memory._replace(model=state, progress=updated), updated.is_resting | ~jnp.isfinite(point.f)
    return ensure_descent(model, memory, point, direction, live, restart, length, halt)


class UnscaledLBFGS(Model[LBFGS, InverseBFGSOperator]):
    def init(self, like: Vector) -> InverseBFGSOperator:
        H = InverseBFGSOperator.empty(self.space, like, self.options.memory, jnp.ones((), like.dtype))
        return H._replace(rescales=False)

    def update(self, state: InverseBFGSOperator, secant: Secant) -> tuple[InverseBFGSOperator, Vector]:
        H, _ = state.learn(secant.s, secant.y, secant.usable)
        return H, -H.apply(secant.new.g)

    def reset(self, state: InverseBFGSOperator, restart: Restart) -> InverseBFGSOperator:
        return state.cleared(state.scale)

    def hess_inv(self, state: InverseBFGSOperator) -> InverseBFGSOperator:
        return state
