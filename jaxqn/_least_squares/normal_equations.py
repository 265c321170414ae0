"""The model and the factors of `step.py` for a sparse Jacobian, whose steps come from JᵀJ + λI."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm
from jax.scipy.sparse.linalg import cg

from jaxqn._algebra.matrices import dot, epsilon
from jaxqn._algebra.pytrees import while_loop
from jaxqn._algebra.vectors import Vector, random_like
from jaxqn._jax.control import select
from jaxqn._problems.point import column_lengths
from jaxqn._sparse.matrix import GramFactor, Sparse
from jaxqn.curvature._matrix import Operator


def least_damping(eps: float) -> float:
    """Of the factor. With ε, the rounding of g would make long steps along singular directions."""
    return eps**0.75


def resolution(eps: float) -> float:
    """Inverse iteration with that factor cannot tell a smaller singular value from 0."""
    return 3 * least_damping(eps) ** 0.5


class SparseModel(NamedTuple):
    columns: Sparse
    r: Array
    metric: Any = None

    @property
    def w(self) -> Any:
        return 1 if self.metric is None else self.metric

    @property
    def g(self) -> Array:
        return self.columns.products(self.r)

    def decrease(self, q: Array) -> Array:
        image = self.columns.combine(q)
        return -dot(self.r + 0.5 * image, image)

    def factored(self, pinned: Array, free: Array, damping: Array) -> "NormalEquations":
        g = self.columns.products(r := self.r + self.columns.combine(pinned))
        damping, lengths = damping * self.w**2, self.columns.lengths()
        factor = GramFactor.of(self.columns, damping + least_damping(epsilon(g)) * lengths**2, free)
        # To solve for what is below the rounding of g would only make steps along singular directions.
        rounding = epsilon(g) * norm(self.columns.scaled(r).values)
        q = -_refined(factor, self.columns, damping, g, rounding)
        # The most that can be had along q. Where the factor has cut q short, that is far more than q itself gains.
        promise = 0.5 * jnp.nan_to_num(dot(g, q) / column_lengths(self.columns.combine(q)[None])[0]) ** 2
        return NormalEquations(factor, promise, q, q, (g[:2], jnp.stack([g, g])), lengths, free)

    def _probed(self, undamped: "NormalEquations") -> "NormalEquations":
        """By a step of inverse iteration, and one that leaves out the singular directions, which hide all others."""
        columns, solve, eps = self.columns, undamped.factor.solve, epsilon(self.r)
        z = solve(b := undamped.sigma * random_like(undamped.q))
        Z = jnp.stack([z, solve(columns.products(columns.combine(z)))])
        sigma = column_lengths(jax.vmap(columns.combine)(Z := Z / column_lengths(Z)[:, None]))
        # If the unresolved directions outnumber the spare residuals, all of f may lie along them.
        is_blind = self.r.size - jnp.sum(undamped.free) <= least_damping(eps) * dot(b, z)
        promise = jnp.where(is_blind & (sigma[1] < resolution(eps)), 0.5 * dot(self.r, self.r), undamped.promise)
        return undamped._replace(promise=promise, weakest=(sigma, Z))

    def within(self, free: Array, radius: Array) -> tuple["NormalEquations", Array]:
        """And a λ at which the step is at most a tenth longer than the radius, as `secular_root` finds it."""

        def improved(carry: tuple[NormalEquations, Array, Array]) -> tuple[NormalEquations, Array, Array]:
            last, damping, passes = carry
            length, is_first = column_lengths((w * last.q)[None])[0], passes == 0
            u = w * w * last.q / length
            slope = dot(u, _refined(last.factor, self.columns, damping * w**2, u, 0.1 * norm(u)))
            damping += jnp.where(is_first, 0, (length / radius - 1) / slope)
            new = self.factored(0 * last.q, free, damping)
            undamped = select(is_first, self._probed(new), last)
            return undamped._replace(factor=new.factor, q=new.q), damping, passes + 1

        def is_long(carry: tuple[NormalEquations, Array, Array]) -> Array:
            return (carry[2] == 0) | ((norm(w * carry[0].q) > 1.1 * radius) & (carry[2] < 30))

        w, zero, blank = self.w, 0 * self.g, GramFactor.blank(self.columns.pattern, radius.dtype)
        start = NormalEquations(blank, zero[0], zero, zero, (zero[:2], jnp.stack([zero, zero])), zero, free)
        return while_loop(is_long, improved, (start, 0 * radius, jnp.int32(0)))[:2]


def _refined(factor: GramFactor, columns: Sparse, damping: Any, b: Array, atol: Array) -> Array:
    """(JᵀJ + λI)⁻¹b. The factor damps small singular values, but conjugate gradients on J see down to some 30 ε."""
    is_kept, added = factor.scale > 0, damping + 1000 * epsilon(b) ** 2 * columns.lengths() ** 2
    matrix = lambda v: jnp.where(is_kept, columns.products(columns.combine(v)) + added * v, 0)
    first = factor.solve(b)
    first += factor.solve(b - matrix(first))
    v, _ = cg(matrix, jnp.where(is_kept, b, 0), first, tol=0, atol=atol, maxiter=100, M=factor.solve)
    # What gains little more may be only a long drift along singular directions.
    return jnp.where(dot(b, v) > 1.1 * dot(b, first), v, first)


class NormalEquations(NamedTuple):
    """Factored for one λ. The lengths of the columns stand in for Σ, and I for V."""

    factor: GramFactor
    promise: Array  # for λ = 0, as are `newton` and `weakest`
    q: Array
    newton: Array
    weakest: Any  # roughly the least singular value and the least that is not 0; and their directions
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
