"""Profile-likelihood intervals and contours."""

import functools
import html
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import dot, inverse_or_one, matmul
from jaxqn._algebra.pytrees import Function, PyTree, Record, fori_loop, in_rounds, is_traced, static
from jaxqn._algebra.space import Space
from jaxqn._api.solve import trace_functions
from jaxqn._checks import static_integer, transferring
from jaxqn._eager.host import owns_the_run
from jaxqn._inference.likelihood import Likelihood
from jaxqn._inference.profile import SIGNIFICANT, End, Profile, find_end, lanes_for
from jaxqn._jax.control import over_leading, select
from jaxqn._jax.tracing import Hoisted, equations, of_the_solver
from jaxqn._problems.point import column_lengths
from jaxqn._problems.problem import ConstraintPair
from jaxqn._results.covariance import as_table, named
from jaxqn._results.result import Result
from jaxqn._status import RUNNING, Status, first_of

NOTES = {
    Status.CONVERGED: "",
    Status.AT_BOUND: "at a bound",
    Status.UNBOUNDED: "open",
    Status.LOWER_MINIMUM: "void: f is lower at `lowest`",
    Status.ILL_CONDITIONED: "lost in rounding",
    Status.INVALID_INPUT: "invalid input",
}


class Edge(Record):
    """Of a confidence region, in flat arrays. For intervals the rows of `points` are the lower and the upper ends."""

    space: Space = static()  # of the quantities
    of_x: Space = static()
    name: str = static()
    level: Array
    radius: Array
    value: Array
    lowest: Array
    points: Array
    status: Array

    def shaped(self, flat: Array, space: Space | None = None) -> PyTree:
        space = space or self.space
        return space.tree(over_leading(space.unflatten, self.level.ndim)(flat), with_fixed=False)

    def name_of(self, index: int) -> str:
        return self.name + self.space.name_of(index)


class Region(Record):
    _edge: Edge

    @property
    def value(self) -> PyTree:
        """The quantities at the minimum."""
        return self._edge.shaped(self._edge.value)

    @property
    def lowest(self) -> PyTree:
        """x; but with the status `LOWER_MINIMUM`, a point where f is lower. Fit again from there."""
        return self._edge.shaped(self._edge.lowest, self._edge.of_x)


def edge_of(region: Region) -> Edge:
    return region._edge  # noqa: SLF001


class Sides(NamedTuple):
    lower: PyTree
    upper: PyTree


class Intervals(Region):
    """An immutable pytree, which prints as a table of name, value, − and +."""

    @property
    @transferring
    def lower(self) -> PyTree:
        """The lower ends, shaped like `of(x)`. One that never comes is infinite, and one that was not found is NaN."""
        return self._edge.shaped(self._edge.points[..., 0, :])

    @property
    @transferring
    def upper(self) -> PyTree:
        """The upper ends, likewise."""
        return self._edge.shaped(self._edge.points[..., 1, :])

    @property
    @transferring
    def status(self) -> Sides:
        """The `Status` of each end: `status.lower` and `status.upper` are shaped like `of(x)`."""
        sides = (self._edge.shaped(self._edge.status[..., side, :], self._edge.space.real) for side in (0, 1))
        return jax.tree.map(lambda codes: codes.astype(jnp.int32), Sides(*sides))

    def _rows(self) -> list[tuple[str, ...]]:
        if is_traced(self._edge.level) or np.ndim(self._edge.level):
            return [("lower", str(self.lower)), ("upper", str(self.upper))]
        rows: list[tuple[str, ...]] = [("name", "value", "−", "+", "")]
        columns = map(jax.tree.leaves, (self.value, self.lower, self.upper, *self.status))
        for name, value, lower, upper, *codes in named(self._edge.name, self.value, *columns):
            notes = (NOTES.get(np.max(code), "not found") for code in codes)
            note = ", ".join(f"{sign} {note}" for sign, note in zip("−+", notes, strict=True) if note)
            rows.append((name, f"{value:.6g}", f"{lower - value:+z.3g}", f"{upper - value:+.3g}", note))
        return rows

    def __repr__(self) -> str:
        return as_table(self._rows())

    def _repr_html_(self) -> str:
        cells = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._rows())
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


class Contour(Region):
    """An immutable pytree."""

    @property
    def points(self) -> Array:
        """Of shape (points, 2), anticlockwise. One that was not found is NaN, and so are all if the region is open."""
        return self._edge.points

    @property
    def status(self) -> Array:
        """The `Status` of each point."""
        return self._edge.status

    def __repr__(self) -> str:
        return f"Contour(points={self.points}, status={self.status})"


# Of the searches for all ends.
MOST_ROUNDS = 3
# The arguments that intervals came from, for drawing their profiles. A pytree cannot hold a function.
GIVEN: weakref.WeakKeyDictionary[Intervals, tuple] = weakref.WeakKeyDictionary()


@transferring
def intervals(
    fun: Function,
    result: Result,
    args: Any = (),
    *,
    level: ArrayLike = 0.6827,
    of: Callable[[PyTree], PyTree] | None = None,
    absolute_sigma: bool = False,
    equality: Function | None = None,
    inequality: Function | None = None,
) -> Intervals:
    """Profile-likelihood intervals, as from MINOS: the values at which the least f has risen by ½χ²₁(level).

    For residuals with unknown errors, the F distribution takes the place of χ². The result's bounds and fixed
    entries hold. It runs under `jit` and `vmap`, and carries no derivative. Other arguments are as for `covariance`.

    Args:
        level: The confidence level, between 0 and 1. The default is one standard deviation.
        of: `of(x)` gives the quantities of interest, as any pytree. By default they are x itself.

    Example:
        >>> loss = lambda mean: mean - 3 * jnp.log(mean)
        >>> jaxqn.intervals(loss, jaxqn.minimize(loss, 1.0))
        name  value      −      +
        x         3  -1.42  +2.08
    """
    constraints = ConstraintPair(equality, inequality)
    found = Intervals(_edge(_intervals, level, fun, result, args, constraints, of, absolute_sigma))
    if owns_the_run(found):
        GIVEN[found] = (fun, result, args), {"of": of, "absolute_sigma": absolute_sigma, **constraints._asdict()}
    return found


@transferring
def contour(
    fun: Function,
    result: Result,
    args: Any = (),
    *,
    of: Callable[[PyTree], PyTree],
    level: ArrayLike = 0.6827,
    points: int = 48,
    absolute_sigma: bool = False,
    equality: Function | None = None,
    inequality: Function | None = None,
) -> Contour:
    """The edge of the confidence region of two quantities, where the least f has risen by ½χ²₂(level).

    It starts from four extreme points, and then splits the worst chord each time, so it follows a curved region.
    The other arguments are those of `intervals`.

    Args:
        of: `of(x)` gives two real scalars.
        points: How many, at least 4.

    Example:
        >>> loss = lambda x: 0.5 * jnp.sum(x**2)
        >>> found = jaxqn.contour(loss, jaxqn.minimize(loss, jnp.ones(3)), of=lambda x: x[:2], points=4)
        >>> print(jnp.linalg.norm(found.points, axis=1).round(2))
        [1.52 1.52 1.52 1.52]
    """
    find = _contour_of(static_integer("points", points, least=4))
    return Contour(_edge(find, level, fun, result, args, ConstraintPair(equality, inequality), of, absolute_sigma))


def _edge(
    find: Any, level: Any, fun: Any, result: Result, args: Any, constraints: ConstraintPair, of: Any, absolute: bool
) -> Edge:
    if np.shape(level) or not (is_traced(level) or 0 < level < 1):
        raise ValueError(f"`level` must be one probability between 0 and 1, such as 0.95; not {level}.")
    program, fit = Likelihood.checked(fun, result, args, constraints, of, absolute, is_dense=True)
    if not is_traced(result.success) and not np.asarray(result.success):
        raise ValueError(f"`result` did not succeed, so it has no intervals. {result.message}")
    if "l1" in (problem := fit.state.problem).arguments:
        raise ValueError("With `l1`, f is no likelihood. Fit again without it, with the zeros as `fixed`.")
    # A level near 1 would lose its digits in float32.
    tail = 1 - level if isinstance(level, jax.Array) else np.asarray(1 - level, problem.space.dtype)
    function = fit.function
    # Without a loop reverse mode will do, which needs no Jacobian.
    if problem.f_scale is not None and all(each.primitive.name != "while" for each in equations(program.jaxpr)):
        problem = problem._replace(form=problem.form._replace(has_jacobian=False), pattern=None)
        function = trace_functions(fit.state._replace(problem=problem), fun, constraints, args)[1].function
    found = program.jit(find)(fit, function, tail)
    if not is_traced(found.status) and Status.INVALID_INPUT in np.asarray(found.status):
        raise ValueError(
            "`result` is not the minimum of this `fun` with these `args`, or is too rough a one; or it leaves no "
            "degree of freedom to estimate the errors from; or its robust loss takes most points for outliers."
        )
    return found


def _summary(profile: Profile, tail: Array, ends: End, points: Array, shape: tuple[int, ...]) -> Edge:
    """A lower minimum voids every end."""
    fit, is_lower = profile.fit, ends.status == Status.LOWER_MINIMUM.value
    value, lowest = fit.values(fit.x), jnp.where(is_lower.any(), ends.x[jnp.argmax(is_lower)], fit.x)
    status = jnp.where(is_lower.any(), Status.LOWER_MINIMUM.value, ends.status).reshape(shape)
    points = jnp.where(is_lower.any(), jnp.nan, points)
    return Edge(fit.space, fit.state.problem.space, fit.name, 1 - tail, profile.radius, value, lowest, points, status)


@of_the_solver
def _intervals(fit: Likelihood, function: Hoisted, tail: Array) -> Edge:
    """Each search is local. If another has met a point that refutes its end, it starts again from there."""
    profile, k = Profile.of(fit, function, tail, 1), fit.space.size
    fit, places, signs = profile.fit, np.tile(np.arange(k), 2), np.repeat(np.array([-1, 1], fit.x.dtype), k)

    def end(each: tuple[Array, Array, End]) -> End:
        place, sign, start = each
        weights = jnp.where(jnp.arange(k) == place, sign, 0)[None]
        found = find_end(profile._replace(status=start.status), weights, start.x[:0], start.x)
        return select(start.status == RUNNING, found, start)

    def one_round(_: Array, last: Any) -> tuple[Any, Array]:
        ends = lax.map(end, (places, signs, last[0]), batch_size=lanes_for(2 * k, fit.x))
        points = jnp.vstack([jnp.where(ends.is_found[:, None], ends.x, fit.x[None]), fit.x, profile.inside])
        values = jax.vmap(fit.values)(points)
        values = signs[None] * values[:, places]
        own, most = jnp.diag(values), jnp.nanmax(values, axis=0)
        is_refuted = ~(most - own <= SIGNIFICANT * (most + jnp.roll(most, k)) + 4 * fit.space.eps * abs(own))
        is_refuted &= ends.is_found
        # Beyond a pole, as that of a ratio, the region comes back from the other side.
        is_refuted &= (ends.status == Status.AT_BOUND.value) | (jnp.roll(ends.status, k) != Status.UNBOUNDED.value)
        again = End(points[jnp.nanargmax(values, axis=0)], jnp.full_like(ends.status, Status.RUNNING))
        return (jax.vmap(select)(is_refuted, again, ends), signs * own), is_refuted.any()

    starts = End(profile.starts(signs[:, None] * fit.quantities(fit.x)[1][places]), jnp.full(2 * k, profile.status))
    ends, values = in_rounds(one_round, (starts, jnp.asarray(signs)), MOST_ROUNDS)
    ends = ends._replace(status=first_of(ends.status, (jnp.array(True), Status.NO_PROGRESS)))
    missing = jnp.where(ends.status == Status.UNBOUNDED.value, signs * np.inf, jnp.nan)
    points = jnp.where(ends.is_found, values, missing)
    return _summary(profile, tail, ends, points.reshape(2, k), (2, k))


def _whitening(rows: Array) -> Array:
    """A W for which W · rows has two orthonormal rows, unless they are nearly parallel."""
    a, b = inverse_or_one(column_lengths(rows))
    cosine = jnp.clip(dot(a * rows[0], b * rows[1]), -1 + 1e-6, 1 - 1e-6)
    return jnp.array([[a, 0 * b], [-cosine * a / (sine := jnp.sqrt(1 - cosine**2)), b / sine]])


@functools.cache
def _contour_of(count: int) -> Callable[..., Edge]:
    return functools.partial(_contour, count)


@of_the_solver
def _contour(count: int, fit: Likelihood, function: Hoisted, tail: Array) -> Edge:
    if fit.space.size != 2:
        raise ValueError(f"For a contour, `of` must give two real scalars. It gives {fit.space.size} numbers.")
    profile = Profile.of(fit, function, tail, 2)
    fit, places = profile.fit, jnp.arange(count)
    axes = matmul(fit.quantities(fit.x)[1], profile.Z)

    def with_point(i: Array, carry: tuple[End, Array, Array]) -> tuple[End, Array, Array]:
        (ends, points, following), is_extreme = carry, i < 4
        sides = jnp.where((places < i)[:, None], points[following] - points, 0)
        W = jnp.where(is_extreme, _whitening(axes), _whitening(sides.T))
        chords = matmul(sides, W.T)
        angles = jnp.arctan2(chords[:, 1], chords[:, 0])
        turns = jnp.where(places < i, abs(jnp.sin((angles[following] - angles) / 2)), 0)
        # A chord misses an area of about its square times the turns at its ends.
        areas, is_found = jnp.sum(chords**2, axis=1) * (0.02 + turns.at[following].add(turns)), ends.is_found
        longest = jnp.argmax(jnp.where(is_found & is_found[following], areas, 0))
        before, after = jnp.where(is_extreme, i - 1, longest), jnp.where(is_extreme, 0, following[longest])
        angle = jnp.where(is_extreme, jnp.pi / 2 * (i + 1), angles[longest]).astype(W.dtype)
        outward, along = matmul(jnp.array([[jnp.sin(angle), -jnp.cos(angle)], [jnp.cos(angle), jnp.sin(angle)]]), W)
        along, middle = jnp.where(is_extreme, 0, along), (points[before] + points[after]) / 2
        start = jnp.where(is_extreme, fit.x, (ends.x[before] + ends.x[after]) / 2)
        # Once an extreme point is missing, the others have no place.
        status = jnp.max(jnp.where((places < jnp.minimum(i, 4)) & ~is_found, ends.status, profile.status))
        end = find_end(profile._replace(status=status), jnp.stack([outward, along]), dot(along, middle)[None], start)
        point = jnp.where(end.is_found, fit.values(end.x), middle)
        ends = End(ends.x.at[i].set(end.x), ends.status.at[i].set(end.status))
        return ends, points.at[i].set(point), following.at[before].set(i).at[i].set(after)

    blank = End(jnp.zeros((count, fit.x.size), axes.dtype), jnp.zeros(count, jnp.int32))
    ends, points, following = fori_loop(count, with_point, (blank, jnp.zeros((count, 2), axes.dtype), 0 * places))
    order = lax.scan(lambda i, _: (following[i], i), places[0], length=count)[1]
    ends = End(ends.x[order], jnp.where(ends.is_found[3], ends.status[order], ends.status[3]))
    return _summary(profile, tail, ends, jnp.where(ends.is_found[:, None], points[order], jnp.nan), (count,))
