"""`jac_sparsity`: a solve with a pattern that is given, or detected from the values of the Jacobian."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxqn._algebra.pytrees import is_traced
from jaxqn._api.solve import Arguments, flattened, solve
from jaxqn._eager.host import owns_the_run
from jaxqn._jax.tracing import Hoisted, Program, hoist
from jaxqn._problems.problem import ConstraintPair, linear_map
from jaxqn._results.result import Result, result_of, solver_state
from jaxqn._sparse.pattern import Pattern, detected
from jaxqn._status import Status

# Outside `jit`, a pattern that proves wrong is mended at most so many times. Each compiles the solve again.
MOST_MENDINGS = 10
# Detection takes so many products at a time, at points that are off by these shares of each entry.
CHUNK, SHIFTS = 16, (0, 0.1, 1)


def solve_sparsely(
    given: Arguments, sparsity: Any, fun: Any, constraints: ConstraintPair, args: Any, *watchers: Any
) -> Result:
    """`solve`, with any `jac_sparsity`. After a mending, a new solve goes on from the last iterate."""
    if sparsity is None:
        return solve(given, fun, constraints, args, *watchers)
    problem, space, args = given.problem, given.problem.space, args if isinstance(args, tuple) else (args,)
    if not (constraints.given or problem.form.has_jacobian):
        raise ValueError('`jac_sparsity` needs a Jacobian: that of `equality` or `inequality`, or method="lm".')

    values = lambda x, aside, *args: problem._replace(aside=aside).rows(fun, constraints, args, space.unflatten(x))[0]
    program, rows, like = hoist(values, jax.ShapeDtypeStruct((space.size,), space.dtype), (problem.aside, *args))
    detect = functools.partial(_detected, program, rows, shape := (like.size, space.size), given)
    pattern = detect(given.x0) if isinstance(sparsity, str) and sparsity == "detect" else _checked(sparsity, shape)
    x0, limits, nit, nfev = given.x0, given.limits, 0, 0
    for mendings in range(MOST_MENDINGS + 1):
        left = limits._replace(maxiter=limits.maxiter - nit, maxfun=limits.maxfun - nfev)
        own = given._replace(x0=x0, limits=left, problem=problem._replace(pattern=pattern))
        state = solver_state((result := solve(own, fun, constraints, args, *watchers)).state)
        if not owns_the_run(result) or state.status != Status.WRONG_SPARSITY or mendings == MOST_MENDINGS:
            break
        pattern = Pattern.of(pattern.matrix + detect(space.unpack(state.trial)).matrix)
        x0, nit, nfev = space.unpack(state.point.x), nit + int(state.nit), nfev + int(state.nfev)
    if not mendings:
        return result
    return result_of(state._replace(nit=nit + state.nit, nfev=nfev + state.nfev, limits=jax.device_put(limits)))


def _checked(given: Any, shape: tuple[int, int]) -> Pattern:
    if isinstance(given, jax.core.Tracer | str):
        raise ValueError('`jac_sparsity` must be "detect", or a SciPy sparse or boolean array that is not traced.')
    matrix = given if scipy.sparse.issparse(given) else np.asarray(given) != 0
    if matrix.shape != shape:
        raise ValueError(f"`jac_sparsity` has the shape {matrix.shape}, and the Jacobian has {shape}.")
    return Pattern.of(matrix)


def _detected(program: Program, rows: Hoisted, shape: tuple[int, int], given: Arguments, x: list[Array]) -> Pattern:
    """At x and around it, inside the bounds that are known. Random numbers stand in for all that is traced."""
    random, space, box = np.random.default_rng(0), given.problem.space, given.problem.given_box
    used = {id(var) for equation in rows.jaxpr.eqns for var in equation.invars}
    stand_in = lambda leaf: random.uniform(0.5, 1, leaf.shape) if is_traced(leaf) else leaf

    def known(leaf: Any, is_used: bool = True) -> Any:
        if not is_traced(leaf):
            return leaf
        if is_used and not jnp.issubdtype(leaf.dtype, jnp.inexact):
            raise ValueError(
                'jac_sparsity="detect" cannot see through traced integers, booleans or keys, which may be indices. '
                "Close over them as NumPy arrays, or pass a pattern."
            )
        return stand_in(leaf).astype(leaf.dtype) if is_used else jnp.zeros(leaf.shape, leaf.dtype)

    def side(k: int, absent: float) -> Array:
        arrays = box.sides[k] if box and box.sides else [absent] * len(x)
        return flattened(space, [absent if is_traced(a) else a for a in arrays])

    def depends(is_forward: bool, groups: np.ndarray) -> np.ndarray:
        weights, found = random.uniform(1, 2, groups.size).astype(space.dtype), []
        for first in range(0, groups.max() + 1, CHUNK):
            seeds = weights * (groups == first + np.arange(CHUNK)[:, None])
            found.append(program.jit(_depends, static_argnums=0)(is_forward, rows, points, seeds))
        return np.concatenate(found)

    with jax.core.eval_context(), jax.debug_nans(False):
        places = enumerate(rows.arguments, -len(rows.arguments))
        arguments = [known(leaf, id(rows.jaxpr.invars[i]) in used) for i, leaf in places]
        rows = rows._replace(constants=jax.tree.map(known, rows.constants), arguments=arguments)
        centre = np.asarray(space.flatten(space.pack([*map(stand_in, x)])))
        shifts = np.outer(SHIFTS, np.abs(centre) + (centre == 0)) * random.uniform(-1, 1, (len(SHIFTS), space.size))
        points = np.clip(centre + shifts, *jax.device_get((side(0, -np.inf), side(1, np.inf)))).astype(space.dtype)
        return Pattern.of(detected(shape, functools.partial(depends, True), functools.partial(depends, False)))


def _depends(is_forward: bool, rows: Callable[[Array], Array], points: Array, seeds: Array) -> Array:
    """What is not finite counts only if it is so at every point."""

    def images(x: Array) -> Array:
        _, push, _ = linear_map(lambda x: (rows(x), None), x)
        return jax.vmap(push if is_forward else lambda w: jax.linear_transpose(push, x)(w)[0])(seeds)

    found = jax.lax.map(images, points)
    return jnp.any(abs(found) > 0, axis=0) | jnp.all(jnp.isnan(found), axis=0)
