"""Reduced-Hessian BFGS: Gill and Leonard (2003), Algorithms 2.1 and 3.1.

Here, as in that paper, B is a basis of past directions: B = ZT, with Z orthonormal and T upper
triangular. The Hessian's model is ZRᵀRZᵀ + σ(I − ZZᵀ), (2.7).

The small matrices have one slot more than the basis, and hold the identity beyond the first r.
The paper stores a new gradient in the basis and swaps it for the next direction. Here both happen
in one update, so the gradient is never stored.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxqn._algebra.matrices import bfgs_factor, cholesky_solve, dot, is_positive, matmul, one_hot, rotate, rotation
from jaxqn._algebra.pytrees import Record, in_rounds, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Slots, Vector, where
from jaxqn._checks import one_of, set_integer
from jaxqn._jax.control import select
from jaxqn._steps.protocol import Method, Model, Restart, Secant
from jaxqn._steps.wolfe import Wolfe
from jaxqn.curvature._bfgs import has_curvature
from jaxqn.curvature._compact import Diagonal, LowRank, diagonal_of, same_kind
from jaxqn.curvature._matrix import CholeskyInverse, Operator

# Section 4.2: a gradient joins the basis if this share of it is new. Its square is the least that
# ‖g‖² − ‖u‖² can resolve in float64.
ACCEPTANCE = 1e-4
# Section 4.1, after Daniel, Gragg, Kaufman and Stewart (1976): a projection that leaves less than this share of
# a vector's length has lost digits, and is repeated, at most so often.
LEAST_LEFT, MOST_REPEATS = 0.5**0.5, 2


class Reduced(Record):
    """What is of the basis's size."""

    r: Array
    sigma: Array
    R: Array
    T: Array
    v: Array  # Zᵀg
    q: Array  # Zᵀp for the direction p
    fresh: Array  # no update since the restart


class BasisState(Record):
    basis: Rows  # Z; or in the implicit form B, as a ring
    oldest: Array  # the ring's first slot
    reduced: Reduced


class ReducedInverse(LowRank):
    """The inverse of (2.7), with what another solve needs to go on from it."""

    explicit: bool = static()
    oldest: Array
    reduced: Reduced


class Variant(NamedTuple):
    capacity: int
    drops: bool
    explicit: bool
    reinitialize: bool
    reorthogonalize: bool


class ReducedHessianModel(Model[Any, BasisState]):
    """The steps of Algorithm 3.1. If the basis has room for n vectors, they are those of Algorithm 2.1."""

    acceptance: float = ACCEPTANCE

    wolfe = Wolfe(strong=True)

    @property
    def variant(self) -> Variant:
        if isinstance(own := self.options, RHR):
            return Variant(self.space.size, False, True, bool(own.reinitialize), True)
        return Variant(own.memory, True, own.basis == "explicit", own.reinitialize, bool(own.reorthogonalize))

    def init(self, like: Vector) -> BasisState:
        reduced = self._one_vector(jnp.ones((), like.dtype), 0, 0)._replace(r=jnp.int32(0))
        return BasisState(Rows.zeros(self.variant.capacity, like), jnp.int32(0), reduced)

    def adopt(self, state: BasisState, guess: Operator) -> tuple[BasisState, Vector | None]:
        own = same_kind(guess, self.hess_inv(state))
        if own and isinstance(guess, ReducedInverse) and guess.explicit == self.variant.explicit:
            return BasisState(own[0].W, own[0].oldest, own[0].reduced), own[1]
        if self.variant.drops or isinstance(guess, Diagonal):
            diagonal = diagonal_of(guess)
            reduced = state.reduced._replace(sigma=1 / diagonal.scale, fresh=jnp.array(False))
            return state._replace(reduced=reduced), diagonal.scaling
        # A whole matrix is a reduced Hessian in the basis I.
        n, R = self.variant.capacity, state.reduced.R
        basis = self.space.rows(R[:n, :n])
        R = R.at[:n, :n].set(CholeskyInverse.of(guess).C)
        reduced = state.reduced._replace(r=state.reduced.r + n, sigma=R[0, 0] ** 2, R=R, fresh=jnp.array(False))
        return state._replace(basis=basis, reduced=reduced), None

    def reset(self, state: BasisState, restart: Restart) -> BasisState:
        length = restart.step.length()
        z, first = restart.step / length, jnp.zeros_like(state.oldest)
        reduced = self._one_vector(1 / restart.scale, z.dot(restart.point.g), length)
        return BasisState(state.basis.write(first, z, restart.forgets & is_positive(length)), first, reduced)

    def _one_vector(self, sigma: Array, v: Any, q: Any) -> Reduced:
        T = jnp.eye(self.variant.capacity + 1, dtype=sigma.dtype)
        R = T.at[0, 0].set(jnp.sqrt(sigma))
        return Reduced(jnp.int32(1), sigma, R, T, v * T[0], q * T[0], jnp.array(True))

    def update(self, state: BasisState, secant: Secant) -> tuple[BasisState, Vector]:
        old, g_norm = state.reduced, secant.new.g_size
        g = secant.new.g / g_norm  # so that its square stays in range
        u, w, rho = self._orthogonalise(state, g)
        expands = secant.usable | secant.is_first  # at x0 the step is zero, and the update is skipped
        has_room = old.r < min(g.size, self.variant.capacity + 1)
        accepted = expands & is_positive(rho) & (rho >= self.acceptance * g.norm()) & has_room

        # Expand, (2.5) and (2.6); then update, and reinitialise.
        new = accepted & one_hot(old.r, self.variant.capacity + 1)
        u = jnp.where(new, rho, u)
        T = self._with_column(old.T, new, u)
        u = g_norm * u
        reduced = self._updated(old, new, secant.pair_scale * secant.t * old.q, secant.pair_scale * (u - old.v))
        reduced = select(expands, reduced._replace(r=old.r + accepted.astype(old.r.dtype), T=T, v=u), old)

        # w/ρ, or in the implicit form g, is the basis vector that has no row yet.
        extra = where(accepted, w / rho if self.variant.explicit else g, 0)
        state = state._replace(reduced=reduced)
        if self.variant.drops:
            state, extra = self._dropped(state, extra, expands & (reduced.r > self.variant.capacity))
        return self._with_direction(state, extra, accepted)

    def _orthogonalise(self, state: BasisState, g: Vector) -> tuple[Array, Vector, Array]:
        """u = Zᵀg; the rest w of g, in the explicit form; and its length ρ."""
        if not self.variant.explicit:
            u = solve_triangular(state.reduced.T, self._products(state, g), trans="T")
            return u, g, jnp.sqrt(jnp.maximum(g.dot(g) - dot(u, u), 0))

        def projected(_: object, last: Any) -> tuple[Any, Array]:
            """(4.1). A rest that is too short to join the basis needs no repair."""
            u, w, before = last
            w -= self._combine(state, change := self._products(state, w))
            return (u + change, w, rho := w.norm()), (rho < LEAST_LEFT * before) & (rho >= self.acceptance * g.norm())

        first, has_cancelled = projected(None, (0, g, g.norm()))
        return in_rounds(projected, first, MOST_REPEATS, has_cancelled) if self.variant.reorthogonalize else first

    def _updated(self, old: Reduced, new: Array, s: Array, y: Array) -> Reduced:
        sy, yy = dot(s, y), dot(y, y)
        curved = has_curvature(sy, yy)
        corner = new[:, None] & new[None]
        sigma, R = old.sigma, old.R
        if not self.variant.reinitialize:  # section 5.2: σ is set once
            size = jnp.max(abs(s))
            sigma = jnp.where(old.fresh & curved, sy / size / dot(s / size, s), sigma)
            R = R.at[0, 0].set(jnp.where(old.fresh, jnp.sqrt(sigma), R[0, 0]))
        R = jnp.where(corner, jnp.sqrt(sigma), R)
        updated = bfgs_factor(R, s, y)
        taken = curved & is_positive(jnp.diag(updated)).all()
        R = jnp.where(taken, updated, R)
        if self.variant.reinitialize:
            sigma = jnp.where(taken, yy / sy, sigma)
            R = jnp.where(corner, jnp.sqrt(sigma), R)
        return old._replace(sigma=sigma, R=R, fresh=old.fresh & ~taken)

    def _dropped(self, state: BasisState, extra: Vector, full: Array) -> tuple[BasisState, Vector]:
        """Section 3.2: remove the oldest direction, by rotations that make T triangular without it."""
        m, reduced = self.variant.capacity, state.reduced

        def rotated(A: Array, i: Array, c: Array, s: Array) -> Array:
            top, bottom = rotate(c, s, A[i], A[i + 1])
            return A.at[i].set(top).at[i + 1].set(bottom)

        def sweep(carry: Any, i: Array) -> tuple[Any, tuple[Array, Array]]:
            T, R, v = carry
            c, s = rotation(T[i, i + 1], T[i + 1, i + 1])
            R = rotated(R.T, i, c, s).T
            return (rotated(T, i, c, s), rotated(R, i, *rotation(R[i, i], R[i + 1, i])), rotated(v, i, c, s)), (c, s)

        (T, R, v), (c, s) = lax.scan(sweep, (reduced.T, reduced.R, reduced.v), jnp.arange(m))
        T, R = (jnp.eye(m + 1, dtype=v.dtype).at[:m, :m].set(jnp.triu(A)) for A in (T[:m, 1:], R[:m, :m]))
        reduced = select(full, reduced._replace(r=reduced.r - 1, T=T, R=R, v=v.at[m].set(0)), reduced)
        if not self.variant.explicit:
            return state._replace(reduced=reduced, oldest=Slots(state.oldest, m).oldest_after(full)), extra

        def turn_rows(i: Array, carry: tuple[Rows, Vector, Vector]) -> tuple[Rows, Vector, Vector]:
            top, bottom = rotate(c[i], s[i], carry[1], carry[2])
            rows = carry[0].write(i, top, full)
            return rows, bottom, rows[jnp.minimum(i + 2, m - 1)]  # XLA would copy the rows for a read before the write

        basis, last, _ = lax.fori_loop(0, m - 1, turn_rows, (state.basis, state.basis[0], state.basis[1]))
        return state._replace(reduced=reduced, basis=basis), where(full, rotate(c[-1], s[-1], last, extra)[0], extra)

    def _with_direction(self, state: BasisState, extra: Vector, accepted: Array) -> tuple[BasisState, Vector]:
        """Solve (2.4), and give the last row of the basis to `extra`, or in the implicit form to the direction."""
        reduced = state.reduced
        q = -cholesky_solve(reduced.R, reduced.v)
        last = accepted & one_hot(reduced.r - 1, q.size)
        size, slot = jnp.max(abs(q)), Slots(state.oldest, self.variant.capacity).of_rank(reduced.r - 1)
        if self.variant.explicit:
            basis = state.basis.write(slot, extra, accepted)
            p = self._combine(state._replace(basis=basis), q)
        else:
            weights = solve_triangular(reduced.T, q)
            p = self._combine(state, jnp.where(last, 0, weights)) + jnp.sum(weights, where=last) * extra
            basis = state.basis.write(slot, p / size, accepted & is_positive(size) & jnp.isfinite(weights).all())
        T = self._with_column(reduced.T, last, q / size)
        return state._replace(basis=basis, reduced=reduced._replace(q=q, T=T)), p

    def _with_column(self, T: Array, mask: Array, column: Array) -> Array:
        """An explicit basis that drops nothing has no use for T, which stays I."""
        return jnp.where(mask[None], column[:, None], T) if self.variant.drops else T

    def _products(self, state: BasisState, v: Vector) -> Array:
        """The products with the active rows, oldest first, and zeros after them."""
        products = jnp.append(jnp.roll(state.basis.products(v), -state.oldest), 0)
        return jnp.where(jnp.arange(products.size, dtype=jnp.int32) < state.reduced.r, products, 0)

    def _combine(self, state: BasisState, weights: Array) -> Vector:
        return state.basis.combine(jnp.roll(weights[:-1], state.oldest))

    def hess_inv(self, state: BasisState) -> ReducedInverse:
        m, reduced = self.variant.capacity, state.reduced
        identity = jnp.eye(m, dtype=reduced.R.dtype)
        active = jnp.arange(m, dtype=reduced.r.dtype) < reduced.r
        K = cholesky_solve(reduced.R[:m, :m], identity) - identity / reduced.sigma
        K = jnp.where(active[:, None] & active[None], K, 0)
        if not self.variant.explicit:
            T_inv = solve_triangular(reduced.T[:m, :m], identity)
            K = jnp.roll(matmul(T_inv, K, T_inv.T), state.oldest, axis=(0, 1))
        rest = self.variant.explicit, state.oldest, reduced
        return ReducedInverse(self.space, None, None, 1 / reduced.sigma, state.basis, K, *rest)


@dataclasses.dataclass(frozen=True)
class LRHR(Method):
    """Limited-memory reduced-Hessian BFGS, which stores m vectors where L-BFGS stores 2m.

        B = ZRᵀRZᵀ + σ(I − ZZᵀ),  for an orthonormal basis Z of the last m directions

    This is Algorithm 3.1 of Gill and Leonard (2003), with a strong Wolfe search. The implicit form
    costs 2mn multiplications an iteration; the explicit one 7mn, and 2mn more to reorthogonalise.
    The first step and the restarts are the same as for every other method here, not the paper's.

    Args:
        memory: The number m ≥ 2 of directions that are kept.
        basis: "implicit" stores the directions, "explicit" an orthonormal basis of them. The
            implicit one loses orthogonality, so None takes it only in float64 with m < 15.
        reinitialize: Whether the curvature off the basis follows the newest pair.
        reorthogonalize: Whether a gradient is orthogonalised again, up to twice, if that has shortened it
            below 1/√2 of its length. None does so for an explicit basis; an implicit one cannot.
    """

    memory: int = 5
    basis: str | None = None
    reinitialize: bool = True
    reorthogonalize: bool | None = None

    def __post_init__(self) -> None:
        set_integer(self, "memory", least=2)
        one_of("basis", self.basis, None, "implicit", "explicit")
        if self.reorthogonalize and self.basis == "implicit":
            raise ValueError("`reorthogonalize` needs basis='explicit'.")


def resolved_lrhr(options: LRHR, space: Space) -> LRHR:
    """With every choice made that changes how a state is read. A state stores these options."""
    needs_explicit = options.memory >= 15 or space.dtype == jnp.float32 or options.reorthogonalize
    basis = options.basis or ("explicit" if needs_explicit else "implicit")
    twice = basis == "explicit" and options.reorthogonalize is not False
    return LRHR(options.memory, basis, bool(options.reinitialize), twice)


@dataclasses.dataclass(frozen=True)
class RHR(Method):
    """Reduced-Hessian BFGS with a basis that grows up to n: Algorithm 2.1 of Gill and Leonard (2003).

        B = ZRᵀRZᵀ + σ(I − ZZᵀ),  for an orthonormal basis Z of all gradients

    It is a dense method: shapes are fixed, so an iteration costs O(n²) from the start.

    Args:
        reinitialize: Whether the curvature off the basis follows the newest pair. Without that
            the iterates are those of BFGS.
    """

    reinitialize: bool = True
