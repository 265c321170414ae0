"""The two kinds of problem: what an evaluation means to the driver, and to the user."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import over_leading
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.skeleton import PyTree
from jaxqn._algebra.small import epsilon, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._core import box
from jaxqn._core.evaluation import Evaluation, Objective, System, flatten
from jaxqn._core.limits import Limits
from jaxqn._steps.protocol import Bounds, Equalities, Point, Residual


@dataclasses.dataclass(frozen=True)
class Minimisation:
    adapter: Objective
    constraints: Space | None  # of what `equality` returns

    @property
    def space(self) -> Space:
        return self.adapter.space

    def precision(self, evaluation: Evaluation) -> float:
        return max(self.space.eps, epsilon(evaluation.value), self.constraints.eps if self.constraints else 0)

    def blank(self, x: Vector, bounds: Bounds | None) -> Point:
        """A point of the right shapes, for before the first evaluation."""

        def unknown(*shape: int) -> Array:
            return jnp.full(shape, jnp.inf, x.dtype)

        point = Point(x, unknown(), x.zeros_like(), unknown(), None)
        if self.constraints is not None:
            t = self.constraints.size
            AA, T, multipliers = (jnp.zeros(shape, x.dtype) for shape in ((t, t), (t, t), t))
            gradients = Vector(Rows.zeros(t, x).blocks)
            point = point._replace(equalities=Equalities(unknown(t), gradients, AA, T, multipliers))
        is_constrained = bounds is not None or self.constraints is not None
        return point._replace(residual=Residual(x.zeros_like(), unknown())) if is_constrained else point

    def point(self, x: Vector, evaluation: Evaluation, bounds: Bounds | None, limits: Limits) -> Point:
        g = evaluation.g
        point = Point(x, evaluation.value.astype(x.dtype), g, g.max_norm(), evaluation.aux)
        if bounds is not None:
            free = box.free_gradient(x, g, bounds)
            # SciPy's projected gradient mixes the units of x and g, so only `gtol` is tested on it.
            tested = free if limits.gtol is None else g.map(jnp.clip, x - bounds.upper, x - bounds.lower)
            return point._replace(residual=Residual(free, tested.max_norm()))
        if evaluation.A is None:
            return point
        A = Rows(evaluation.A.blocks)
        AA = A.gram()
        T = orthonormaliser(AA)
        multipliers = -matvec(T, matvec(T.T, A.products(g)))
        residual = g + A.combine(multipliers)
        # The sum cancels, so what is left may be only its rounding.
        norm = jnp.where(residual.max_norm() <= 4 * epsilon(T) * point.g_norm, 0, residual.max_norm())
        equalities = Equalities(flatten(evaluation.c, x.dtype), evaluation.A, AA, T, multipliers)
        return point._replace(residual=Residual(residual, norm), equalities=equalities)

    def value(self, f: Array, g: Vector) -> PyTree:
        return f

    def jac(self, g: Vector) -> PyTree:
        return self.space.skeleton.fill(self.space.conjugate(self.space.unpack(g)), with_fixed=False)


@dataclasses.dataclass(frozen=True)
class RootFinding:
    adapter: System
    values: Space  # of what `fun` returns
    constraints: None = None

    @property
    def space(self) -> Space:
        return self.adapter.space

    def precision(self, evaluation: Evaluation) -> float:
        return max(self.space.eps, self.values.eps)

    def blank(self, x: Vector, bounds: Bounds | None) -> Point:
        return Point(x, jnp.full((), jnp.inf, x.dtype), x.zeros_like(), jnp.full((), jnp.inf, x.dtype), None)

    def point(self, x: Vector, evaluation: Evaluation, bounds: Bounds | None, limits: Limits) -> Point:
        F = evaluation.g
        largest = F.max_norm()
        return Point(x, F.length(largest), F, largest, evaluation.aux)

    def value(self, f: Array, g: Vector) -> PyTree:
        def one(F: Vector) -> PyTree:
            if [leaf.real_shape for leaf in self.values.leaves] == [leaf.real_shape for leaf in self.space.leaves]:
                pairs = zip(self.values.leaves, self.space.pieces(F), strict=True)
                return self.values.skeleton.fill(leaf.from_real(piece) for leaf, piece in pairs)
            return self.values.tree(self.values.unflatten(self.space.flatten(F)))

        return over_leading(one, f.ndim)(g)

    def jac(self, g: Vector) -> None:
        return None


def orthonormaliser(AA: Array) -> Array:
    """From AᵀA, a T such that the columns of AT are orthonormal, or zero for a dependent constraint."""
    lengths = jnp.sqrt(jnp.where(jnp.diag(AA) > 0, jnp.diag(AA), 1))
    omega, V = jnp.linalg.eigh(AA / jnp.outer(lengths, lengths))
    kept = omega > epsilon(AA) ** 0.75 * omega[-1]  # 10⁻¹² in float64: AᵀA has lost half the digits of A
    return V * jax.lax.rsqrt(jnp.where(kept, omega, jnp.inf))[None, :] / lengths[:, None]
