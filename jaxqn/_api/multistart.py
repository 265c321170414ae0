"""Many starts, spread over a box."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.pytrees import Function, PyTree, is_traced, with_arrays
from jaxqn._api.minimize import minimize
from jaxqn._api.solve import checked_bounds, checked_problem
from jaxqn._checks import advising, static_integer, transferring
from jaxqn._eager.host import owns_the_run
from jaxqn._problems.problem import Form
from jaxqn._results.result import Result, ranking

# Outside `jit`, so many solves take less time one by one than a mapped one takes to compile.
MOST_IN_TURN = 64


@transferring
def multistart(
    fun: Function,
    x0: PyTree,
    args: Any = (),
    *,
    within: Any = None,
    starts: int = 32,
    key: Array | None = None,
    solver: Callable[..., Result] = minimize,
    **options: Any,
) -> Result:
    """Solve from x0, and from `starts` − 1 points that are spread evenly over a box.

    Args:
        within: The box, spelt as `bounds` are. A side that it leaves open is that of `bounds`. Fixed entries need none.
        starts: How many solves.
        key: A random key, which shifts the points. With None they are always the same.
        solver: `jaxqn.minimize`, `jaxqn.least_squares` or `jaxqn.root`.
        **options: Those of the solver.

    Returns:
        A batch of results, best first, with the successes before the failures. It prints its distinct minima.
    """
    count, x0 = static_integer("starts", starts), with_arrays(x0)
    bounds, within = ((None, None) if sides is None else sides for sides in (options.get("bounds"), within))
    problem, arrays = checked_problem(Form("minimisation"), x0, bounds, options.get("fixed"))
    space, box = problem.space, problem.given_box
    with advising(ValueError, "`bounds`", "That is said of `within`, which is spelt as `bounds` are."):
        boxes = [checked_bounds(within, x0, space), box.sides]
    xp: Any = jnp if is_traced(arrays, boxes, box, key) else np

    def flat(leaves: list[Any]) -> Any:
        return xp.hstack([xp.broadcast_to(a, b.shape).ravel() for a, b in zip(leaves, space.leaves, strict=True)])

    x, is_fixed = flat(arrays).astype(space.dtype), flat(box.fixed) if box.fixed else False
    sides = xp.array([[flat(side) for side in each] for each in boxes], space.dtype)
    lower, upper = (xp.where(is_fixed, x, side)[None] for side in (sides[:, 0].max(axis=0), sides[:, 1].min(axis=0)))
    has_range = xp.isfinite(lower) & xp.isfinite(upper) & (lower <= upper)
    if xp is np and not has_range.all():
        name = space.name_of(int(np.argmin(has_range)))
        raise ValueError(f"x{name} has no finite range to start in. Pass within=(lower, upper), inside any `bounds`.")
    shift = 0 if key is None else xp.asarray(jax.random.uniform(key, lower.shape, space.dtype))
    shares = (_spread(count - 1, x.size).astype(space.dtype) + shift) % 1
    points = xp.where(has_range.all(), xp.vstack([x, lower + shares * (upper - lower)]), np.nan)

    def solve(point: Any) -> Result:
        pieces = zip(itertools.accumulate(leaf.size for leaf in space.leaves), space.leaves, strict=True)
        start = (point[end - leaf.size : end].reshape(leaf.shape).astype(leaf.dtype) for end, leaf in pieces)
        return solver(fun, space.skeleton.fill(start, problem.aside), args, **options)

    if count <= MOST_IN_TURN and not options.get("progress") and owns_the_run(x0, args, options):
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *map(solve, points))
        return jax.device_put(batch[ranking(batch, np)])
    return (batch := jax.vmap(solve)(points))[ranking(batch, jnp)]


def _spread(count: int, n: int) -> np.ndarray:
    """Richtmyer's points, the multiples of the roots of primes, ranked so that each entry takes each level once."""
    primes = (p for p in itertools.count(2) if all(p % d for d in range(2, math.isqrt(p) + 1)))
    points = np.outer(np.arange(1, count + 1), np.sqrt(np.fromiter(primes, float, n))) % 1
    return (points.argsort(axis=0).argsort(axis=0) + 0.5) / max(count, 1)
