"""A full conjugate basis, for few variables: ZᵀHZ = I and Y = HZ, with a probe for each column.

Each probe is made conjugate to the columns before it is evaluated. That works like a QR factorisation of a
design matrix. Differences along the axes would work like its normal equations, and lose half the digits.
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import dot, is_positive, one_hot
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Vector, where
from jaxqn._jax.control import select
from jaxqn._measurement.probe import FIRST_LENGTH, Reading, Shape
from jaxqn._measurement.protocol import LONGEST_ESCAPE, Directions, NewtonStep, Occasion, escape
from jaxqn._measurement.site import Sample, Site
from jaxqn.curvature._dense import Measured
from jaxqn.curvature._matrix import Matrix, Operator, wrap


class Basis(Record):
    """Z and Y hold their columns along a leading axis. As `Rows` they would be left out of selects."""

    Z: Vector  # a column that is pending holds its candidate
    Y: Vector
    weights: Vector
    pending: Array
    signs: Array  # of zᵀHz, or 0 where f is not quadratic. Later columns are conjugate to the positive ones
    reach: Array  # f is quadratic for so many times each column; 0 for one that takes no part in steps
    lengths: Array  # of the columns, which the next measurement starts from; or 0
    moved: Array  # the coordinates in Z of all steps since the measurement
    is_current: Array  # they are within reach


@dataclasses.dataclass(frozen=True)
class ConjugateBasis(Directions[Basis]):
    space: Space

    is_complete: ClassVar[bool] = True

    def start(self, x: Vector, guess: Operator | None) -> Basis:
        n = self.space.size
        Z, Y = (Vector(Rows.zeros(n, x).blocks) for _ in range(2))
        signs, reach, lengths, moved = (jnp.zeros(n, x.dtype) for _ in range(4))
        if isinstance(guess, Measured):
            known = guess.is_measured.astype(x.dtype)
            Z, signs, reach = Z + Vector(guess.Z.blocks), signs + known, reach + known
        return Basis(Z, Y, x.zeros_like(), jnp.zeros(n, bool), signs, reach, lengths, moved, jnp.array(False))

    def weights(self, state: Basis) -> Vector:
        return state.weights

    def begin(self, state: Basis, site: Site, occasion: Occasion) -> Basis:
        """The candidates are the axes, never the last Z: all its columns may lean towards one soft direction."""
        n, x, g, problem = self.space.size, site.x, site.g, site.context.problem
        # Neither of the two lengths depends on the units of the entry.
        lengths = x.map(
            lambda x, g: jnp.minimum(site.rise / abs(g), FIRST_LENGTH * abs(jnp.where(x != 0, x, jnp.inf))), g
        )
        lengths = where(lengths.map(is_positive), lengths, FIRST_LENGTH * site.size)
        entries = self.space.rows(jnp.eye(n, dtype=x.dtype)).products  # it keeps no sharding
        is_free = entries(problem.constraints.movable(problem.term, site.point, x.zeros_like() + 1)) > 0
        # A saddle like that of x₁x₂ has no curvature along either axis. So the axes that have no slope are mixed.
        is_level = is_free & (entries(g) == 0)
        mixing = (np.triu(np.sin(np.arange(n * n) ** 2).reshape(n, n), 1) * (0.5 / n**0.5)).astype(x.dtype)
        axes = self.space.rows(jnp.eye(n, dtype=x.dtype) + jnp.where(jnp.outer(is_level, is_level), mixing, 0))
        candidates, pending = problem.constraints.tangent_basis(site.point, axes.scaled(lengths), is_free)
        Z, zeros = Vector(candidates.blocks), jnp.zeros_like(state.signs)
        return Basis(Z, state.Y, x.zeros_like(), pending, zeros, zeros, state.lengths, zeros, jnp.array(True))

    def aim(self, state: Basis, site: Site, direction: Vector, is_new: Array) -> Vector:
        """Y makes a candidate conjugate only once. Its rounding would undo what a longer probe has shown."""
        Z, column = _rows(state.Z), _next(state).astype(direction.dtype)
        p = Z.combine(column)
        p -= Z.combine(jnp.where(state.signs > 0, _rows(state.Y).products(p), 0))
        own, known = p.max_norm(), jnp.sqrt(site.rise) * dot(column, state.lengths)
        length = jnp.minimum(jnp.where(known > 0, known, own), FIRST_LENGTH * site.size)
        return select(is_new, p * (length / own), direction)

    def conjugate_part(self, state: Basis, site: Site, sample: Sample, direction: Vector) -> tuple[Sample, Vector]:
        c = jnp.where((state.signs > 0) & jnp.isfinite(sample.curvature), _rows(state.Z).products(sample.y()), 0)
        known = _rows(state.Z).combine(c)
        s, y = sample.s() - known, sample.y() - _rows(state.Y).combine(c)
        is_quadratic = jnp.abs(sample.misfit) <= 0.1 * jnp.abs(sample.curvature) + site.f_noise
        new = Sample(lambda: s, lambda: y, sample.change, site.g.dot(s), sample.curvature - dot(c, c))
        return new, select(is_quadratic, direction - known, direction)

    def take(
        self, state: Basis, site: Site, new: Sample, reading: Reading, direction: Vector
    ) -> tuple[Basis, Reading, Vector]:
        column, root = _next(state) & ~reading.has(Shape.PENDING), jnp.sqrt(jnp.abs(reading.curvature))
        is_used = ~reading.has(Shape.FLAT) & is_positive(root)
        sign = reading.has(Shape.CONVEX).astype(root.dtype) - reading.has(Shape.CONCAVE).astype(root.dtype)
        z, y = where(is_used, new.s() / root, 0), where(column.any() & (sign > 0), new.y() / root, 0)
        state = state._replace(
            Z=_with_column(state.Z, column, z),
            Y=_with_column(state.Y, column, y),
            weights=state.weights.map(jnp.hypot, y),  # as H = YYᵀ
            pending=state.pending & ~column,
            signs=jnp.where(column, sign, state.signs),
            reach=jnp.where(column & is_used, root * reading.reach, state.reach),
            lengths=jnp.where(column, jnp.abs(sign) * z.max_norm(), state.lengths),
        )
        return state, reading, direction

    def is_done(self, state: Basis) -> Array:
        return ~state.pending.any()

    def has_model(self, state: Basis) -> Array:
        return jnp.all(state.signs > 0)

    def newton(self, state: Basis, site: Site) -> NewtonStep:
        u = _coordinates(state, site)
        is_covered = state.is_current & jnp.all(jnp.abs(u) <= 0.3 * state.reach)
        return NewtonStep(_rows(state.Z).combine(u), 0.5 * dot(u, u), state.is_current, is_covered)

    def after_step(self, state: Basis, site: Site, sample: Sample, t: Array) -> Basis:
        """Out of reach, Z takes the BFGS update in product form. Within it, a step would teach mostly noise."""
        u = t * _coordinates(state, site)
        moved = state.moved + u
        is_current = state.is_current & jnp.all((jnp.abs(moved) <= state.reach) & (state.signs >= 0))
        # y is rescaled to the curvature at the end of the step, if the cubic through both ends is convex.
        ratio = 1 - 6 * sample.misfit / sample.curvature
        ratio = jnp.where((jnp.abs(sample.misfit) > 100 * site.f_noise) & (jnp.abs(ratio - 1) < 0.9), ratio, 1)
        sy, Zy = ratio * sample.curvature, ratio * jnp.where(state.reach > 0, _rows(state.Z).products(sample.y()), 0)
        # Z₊ = (I − syᵀ/sᵀy)Z + suᵀ/(‖u‖√(sᵀy)), since Zu = s.
        v = u / (jnp.sqrt(dot(u, u)) * jnp.sqrt(sy)) - Zy / sy
        is_sound = ~is_current & (sy > 10 * site.x_rounding**2) & jnp.isfinite(dot(v, v))
        Z = select(is_sound, state.Z + jax.vmap(lambda v: v * sample.s())(v), state.Z)
        return state._replace(Z=Z, signs=jnp.abs(state.signs), moved=moved, is_current=is_current)

    def hess_inv(self, state: Basis, model: Operator) -> Operator:
        """A model whose public class offers more than products stays as it is."""
        is_plain = type(wrap(model)) is Matrix
        return Measured(self.space, model, _rows(state.Z), self.has_model(state)) if is_plain else model


def _coordinates(state: Basis, site: Site) -> Array:
    """Of Newton's step. It also goes down the most concave column, which is the shortest."""
    u = jnp.where(state.reach > 0, -_rows(state.Z).products(site.g), 0)
    concave = one_hot(jnp.argmin(jnp.where(state.signs < 0, state.lengths, jnp.inf)), u.size) & (state.signs < 0)
    u = jnp.where(concave, escape(u, state.reach), u)
    longest = LONGEST_ESCAPE * site.size / state.lengths
    return jnp.where(concave.any(), jnp.clip(u, -longest, longest), u)


def _next(state: Basis) -> Array:
    return one_hot(jnp.argmax(state.pending), state.pending.size)


def _rows(columns: Vector) -> Rows:
    return Rows(columns.blocks)


def _with_column(columns: Vector, mask: Array, v: Vector) -> Vector:
    return jax.vmap(lambda chosen, old: where(chosen, v, old))(mask, columns)
