"""The model and the factors of `step.py` for a sparse Jacobian, whose steps come from JᵀJ + λI."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxqn._algebra.matrices import dot, epsilon
from jaxqn._algebra.pytrees import while_loop
from jaxqn._algebra.vectors import Vector, random_like
from jaxqn._least_squares.step import SVD
from jaxqn._sparse.factor import GramFactor
from jaxqn._sparse.matrix import Sparse
from jaxqn.curvature._matrix import Operator


class SparseModel(NamedTuple):
    columns: Sparse
    r: Array

    @property
    def g(self) -> Array:
        return self.columns.products(self.r)

    def decrease(self, q: Array) -> Array:
        image = self.columns.combine(q)
        return -dot(self.r + 0.5 * image, image)

    def factored(self, pinned: Array, free: Array, damping: Array) -> "NormalEquations":
        g = self.columns.products(self.r + self.columns.combine(pinned))
        factor = GramFactor.of(self.columns, jnp.full_like(g, damping), free)
        return NormalEquations(factor, g, q := -factor.solve(g, refines=True), q, self.columns.lengths(), free)

    def within(self, free: Array, radius: Array) -> tuple["NormalEquations", Array]:
        """And a λ at which the step is at most a tenth longer than the radius, as `secular_root` finds it."""

        def improved(carry: tuple[NormalEquations, Array, Array]) -> tuple[NormalEquations, Array, Array]:
            last, damping, passes = carry
            q, is_first = last.q, passes == 0
            damping += jnp.where(is_first, 0, (jnp.linalg.norm(q) / radius - 1) * dot(q, q) / dot(q, last.solve(q, 0)))
            new = self.factored(0 * q, free, damping)
            return new._replace(newton=jnp.where(is_first, new.q, last.newton)), damping, passes + 1

        def is_long(carry: tuple[NormalEquations, Array, Array]) -> Array:
            return (carry[2] == 0) | ((jnp.linalg.norm(carry[0].q) > 1.1 * radius) & (carry[2] < 30))

        zero, blank = 0 * self.g, GramFactor.blank(self.columns.pattern, radius.dtype)
        start = NormalEquations(blank, zero, zero, zero, zero, free), 0 * radius, jnp.int32(0)
        return while_loop(is_long, improved, start)[:2]


class NormalEquations(NamedTuple):
    """Factored for one λ. The lengths of the columns stand in for Σ, and I for V."""

    factor: GramFactor
    g: Array
    q: Array
    newton: Array  # the step for λ = 0
    sigma: Array
    free: Array

    def step(self, damping: Array) -> Array:
        return self.q

    def solve(self, g: Array, damping: Any) -> Array:
        return self.factor.solve(g)

    def combine(self, h: Array) -> Array:
        return jnp.where(self.free, h, 0)

    def coordinates(self, q: Array) -> Array:
        return self.combine(q)

    @property
    def promise(self) -> Array:
        return -0.5 * dot(self.g, self.newton)

    def whole_promise(self, columns: Sparse) -> Array:
        """The factor damps what is below √ε in Σ. Conjugate gradients on J itself see down to some 30 ε."""

        def matrix(v: Array) -> Array:
            return self.combine(columns.products(columns.combine(v))) + 1000 * epsilon(v) ** 2 * self.sigma**2 * v

        q, _ = cg(matrix, self.combine(-self.g), self.newton, tol=0, maxiter=20, M=self.factor.solve)
        return jnp.fmax(self.promise, -dot(self.g, q) - 0.5 * dot(q, matrix(q)))

    def weakest(self, columns: Sparse) -> SVD:
        """The least singular value and its direction, roughly: by a step of inverse iteration."""
        z = self.factor.solve(self.sigma * random_like(self.g))
        z /= jnp.linalg.norm(z)
        return SVD(jnp.linalg.norm(columns.combine(z))[None], z[None], z[:1], self.free)


class SparseInverse(Operator):
    """(JᵀJ)⁻¹."""

    factor: GramFactor

    def apply(self, v: Vector) -> Vector:
        return self.space.unflatten(self.factor.solve(self.space.flatten(v)))

    def diagonal(self) -> Vector:
        entries = lax.map(lambda j: self.space.flatten(self.column(j))[j], jnp.arange(self.space.size), batch_size=32)
        return self.space.unflatten(entries)


class SparseRootInverse(SparseInverse):
    """(JᵀW²J)⁻¹JᵀW², which is J⁻¹."""

    weights: Array

    is_symmetric = False

    def apply(self, v: Vector) -> Vector:
        right = self.factor.A.products(self.weights * self.space.flatten(v))
        return self.space.unflatten(self.factor.scale * self.factor.solve_scaled(right))
