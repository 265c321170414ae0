"""Where a measurement is made, and the sizes by which it is judged. docs/stopping.md states the tolerances."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.vectors import Vector
from jaxqn._jax.sparing import Stages
from jaxqn._problems.point import Point
from jaxqn._steps.protocol import Context

# No gain below this share of f is sought: a likelihood of 10⁶ is then within 0.02 of a standard error.
GAIN_TOLERANCE = 1e-10
# Of Newton's step, relative to x. It leaves a margin on three digits, as a measurement is not exact.
STEP_TOLERANCE = 3e-4
# Where x tends to 0 or to infinity, steps never become small. A gain of ε², or of this, ends the solve anyway.
VANISHED = 1e-23

# With many variables each digit costs many evaluations. So a Newton step this short, with so little gain, is the last.
LAST_STEP, LAST_GAIN = 3e-2, 1e-6


class Sample(NamedTuple):
    """A step s from the site. With constraints, f and g are those of the Lagrangian."""

    s: Callable[[], Vector]  # see `Stages.deferred`
    y: Callable[[], Vector]  # the change in g
    change: Array  # in f
    slope: Array  # gᵀs
    curvature: Array  # yᵀs

    @property
    def misfit(self) -> Array:
        """What the change in f has beyond the trapezoidal rule. It is 0 for a quadratic."""
        return self.change - self.slope - 0.5 * self.curvature


class Site(NamedTuple):
    point: Point
    context: Context
    stages: Stages
    eps: Array  # the precision of f and g: that of the dtype, unless noise has been found
    weights: Callable[[], Vector]  # √Hᵢᵢ, as far as it is known
    size: Array  # a length for x that is never zero
    x_rounding: Array  # how far rounding moves x, in the norm of H
    f_scale: Array  # |f|, unless rounding a minimiser raises f by more than ε|f|
    f_noise: Array  # the error to expect in f: that of a long sum, of residuals whose terms cancel, and of rounding x
    tolerance: Array  # a gain that is of no interest
    rise: Array  # the yᵀs that a probe aims at: a soft direction gets a long probe, which lifts it above the rounding
    local_gain: Array  # a step that gains less leaves the curvature as it is. Halfway, in digits, from tolerance to f

    @staticmethod
    def at(point: Point, context: Context, stages: Stages, eps: Array, weights: Callable[[], Vector]) -> "Site":
        x, f, weights = point.x, jnp.abs(point.f), stages.deferred(weights)
        size, terms = stages.apart(lambda: (context.scales.size(x), abs(point.g * x).sum()))
        rounding = stages.apart(lambda: (eps * weights() * x).norm())
        f_scale, precision = jnp.maximum(f, rounding * (rounding / eps)), jnp.maximum(eps, GAIN_TOLERANCE)
        # Where f tends to 0, a share of its value at x0 stands in for it.
        tolerance = precision * jnp.maximum(f_scale, jnp.minimum(1, 0.01 * context.scales.f))
        return Site(
            point,
            context,
            stages,
            eps,
            weights,
            size=jnp.where(size > 0, size, 1),
            x_rounding=rounding,
            f_scale=f_scale,
            f_noise=eps * (10 * f + terms) + (jnp.sqrt(f) + rounding) * rounding,
            tolerance=tolerance,
            rise=jnp.sqrt(precision) * jnp.where(f_scale > 0, f_scale, 1),
            local_gain=tolerance / jnp.sqrt(precision),
        )

    @property
    def x(self) -> Vector:
        return self.point.x

    @property
    def g(self) -> Vector:
        return self.point.reduced.g

    def slope_noise(self, length: Array) -> Array:
        """The error to expect in gᵀs, given ‖weights · s‖. In a sum of squares, the terms of gᵢ add up to √(fHᵢᵢ)."""
        return self.eps * jnp.sqrt(self.f_scale) * length

    def relative(self, step: Vector) -> Array:
        """The largest entry of a step, relative to x.

        An entry near zero is measured against the others, both as they are and in the units that were measured.
        If all vanish, it is measured against the start.
        """
        x = self.x
        plain, weighted = self.stages.apart(lambda: [v.norm() / x.size**0.5 for v in (x, self.weights() * x)])
        least = jnp.maximum(1e-3 * jnp.minimum(1, self.context.scales.x), jnp.finfo(plain.dtype).tiny)

        def scale(entry: Array, weight: Array) -> Array:
            return jnp.maximum(jnp.abs(entry), jnp.maximum(jnp.fmin(plain, weighted / weight), least))

        return self.stages.apart(lambda: (step / x.map(scale, self.weights())).max_norm())

    def excess(self, length: Array, gain: Array) -> Array:
        """How many times too long a Newton step is for success, given its `relative` length."""
        eps = self.context.eps
        # A small f does not tend to 0 if the step would leave nearly all of it. Then nothing stands in for it.
        own = jnp.maximum(self.eps, GAIN_TOLERANCE) * self.f_scale
        tolerance = jnp.where(gain < 0.01 * self.f_scale, own, self.tolerance)
        excess = jnp.maximum(length / max(STEP_TOLERANCE, eps), jnp.sqrt(gain / tolerance))
        return jnp.where(gain <= max(eps**2, VANISHED) * jnp.minimum(1, self._fall), 0, excess)

    def may_be_last(self, length: Array, gain: Array) -> Array:
        """The gain is set against the fall of f too, since a constant in f makes any gain look small.

        A step that gains nothing is along directions so soft that a few conjugate gradients misjudge its length.
        """
        most = LAST_GAIN * jnp.minimum(jnp.abs(self.point.f), self._fall)
        return (length <= LAST_STEP) & (gain <= most) & (gain > self.tolerance)

    @property
    def _fall(self) -> Array:
        return jnp.abs(self.context.scales.f - jnp.abs(self.point.f))

    def free_entries(self) -> Array | float:
        problem = self.context.problem
        if not problem.term.arguments:
            return float(self.x.size)
        ones = self.x.zeros_like() + 1
        return self.stages.apart(lambda: problem.constraints.movable(problem.term, self.point, ones).sum())

    def tangential(self, v: Vector) -> Vector:
        problem = self.context.problem
        return problem.constraints.tangential(self.point, problem.constraints.movable(problem.term, self.point, v))

    def sample(self, trial: Point) -> Sample:
        constraints = self.context.problem.constraints
        s = self.stages.deferred(lambda: trial.x - self.x)
        y = self.stages.deferred(lambda: self.tangential(constraints.gradient_change(self.point, trial)))
        slope, curvature = self.stages.apart(lambda: (self.g.dot(s()), y().dot(s())))
        # The last term keeps any NaN that the projection has hidden.
        return Sample(s, y, constraints.lagrangian_change(self.point, trial), slope, curvature + 0 * trial.g_norm)
