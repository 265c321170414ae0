"""Levenberg–Marquardt for F(x) = 0."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.numpy.linalg import norm

from jaxqn._algebra.matrices import dot, inverse_or_one, matmul
from jaxqn._algebra.pytrees import Frozen, fori_loop
from jaxqn._jax.control import select
from jaxqn._least_squares.ending import LMState, Scaled
from jaxqn._least_squares.levenberg_marquardt import FitStepper
from jaxqn._least_squares.normal_equations import SparseRootInverse
from jaxqn._problems.point import Fit, Point
from jaxqn._sparse.matrix import Sparse, combined, scaled, times
from jaxqn._steps.protocol import Context, RootMethod, Verdict
from jaxqn.curvature._matrix import Dense, Operator


class RootLevenbergMarquardt(RootMethod, Frozen):
    pass


class RootStepper(FitStepper):
    """At a root the residuals vanish, and S with them. No weights change a root, so the equations are balanced."""

    learns_S = False

    def start(self, blank: Point, guess: Operator | None) -> LMState:
        return super().start(blank, guess)._replace(rows=jnp.ones_like(blank.fit.r), distance=math.inf)

    def update(self, state: LMState, point: Point, trial: Point, context: Context) -> Verdict:
        first = context.first & context.live
        state = context.flow.cases(state, (first, lambda state: state._replace(rows=_balancing(trial.fit))))
        return super().update(state, _weighted(point, state.rows), _weighted(trial, state.rows), context)

    def plan(self, state: LMState, point: Point, accepted: Array, context: Context) -> tuple[LMState, Point, Array]:
        new, _, status = super().plan(state, _weighted(point, state.rows), accepted, context)
        weighted = new if state.S is None else new._replace(inverse=new.inverse * state.rows)
        return select(context.live, weighted, new), point, status

    def hess_inv(self, state: LMState) -> Operator:
        if state.S is None:
            return SparseRootInverse(self.space, state.inverse, state.rows)
        return Dense(self.space, state.inverse)

    def _noted(self, state: LMState, at: Scaled, spectrum: Any, uses_S: Array, context: Context) -> LMState:
        """A step tells nothing if it leaves most of F, and more than its rounding."""
        q = spectrum.newton
        tells = norm(at.r + combined(q, at.columns)) <= jnp.maximum(0.5 * norm(at.r), 2 * context.eps * norm(at.terms))
        distance = jnp.nan_to_num(norm(q) / norm(state.largest / at.to_x))
        return state._replace(distance=jnp.where(tells, distance, jnp.inf))

    def _inverse(self, spectrum: Any, at: Scaled, D: Array) -> Any:
        if isinstance(at.columns, Sparse):
            return super()._inverse(spectrum, at, D)
        weighted = spectrum.Vt.T * spectrum.divided(jnp.ones_like(D), 0)[None]
        return matmul(weighted, spectrum.Vt, at.columns) / D[:, None]


def _balancing(fit: Fit) -> Array:
    """Weights from Sinkhorn's scaling of |[J, F]|. One that is within a factor of ten of the typical one is 1."""
    columns, F = abs(fit.Jt), abs(fit.r)

    def one_round(_: Array, rows: Array) -> Array:
        of_J = combined(inverse_or_one(times(columns, rows)), columns)
        return inverse_or_one(of_J + F * inverse_or_one(dot(F, rows)))

    rows = fori_loop(10, one_round, jnp.ones_like(F))
    rows /= jnp.exp(jnp.mean(jnp.log(rows)))
    return rows / jnp.clip(rows, 0.1, 10)


def _weighted(point: Point, rows: Array) -> Point:
    return point._replace(fit=Fit(rows * point.fit.r, scaled(point.fit.Jt, rows), None))
