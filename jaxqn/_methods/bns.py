"""The BNS method corrected by conjugate directions (Vlček and Lukšan, 2014, Algorithm 4.2); and `auto`'s form."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import dot, entry, is_positive, matvec, one_hot
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector, total
from jaxqn._checks import set_integer
from jaxqn._jax.control import select
from jaxqn._methods.lbfgs import LBFGSState
from jaxqn._steps.protocol import Method, Model, Restart, Secant
from jaxqn._steps.wolfe import Wolfe
from jaxqn.curvature._bfgs import Entry, InverseBFGSOperator, has_curvature
from jaxqn.curvature._compact import diagonal_of, same_kind
from jaxqn.curvature._diagonal_bfgs import DiagonalBFGS
from jaxqn.curvature._matrix import Operator

# The report's δ₁ and δ₃ to δ₆. All bound ratios, and are far enough above ε for float32.
DELTA_1, DELTA_3, DELTA_4, DELTA_5, DELTA_6 = 1e-4, 1e-5, 1e-10, 1e-5, 1e-3


class Candidate(NamedTuple):
    """The products of a stored pair (sᵢ, yᵢ) with itself and with the new one."""

    b: Any  # sᵢᵀyᵢ
    p: Array  # sᵢᵀy
    q: Array  # yᵢᵀs
    allowed: Array


class Conjugation(NamedTuple):
    b: Array  # sᵀy, by (2.17)
    root: Array  # of b
    sigma: list[Array]  # s and y are corrected by σᵢsᵢ and ηᵢyᵢ
    eta: list[Array]
    accepted: list[Array]

    def applied(self, s: Vector, y: Vector, pairs: Sequence[tuple[Vector, Vector]]) -> tuple[Vector, Vector]:
        """(2.1), over √b, which changes no update. XLA stores a quotient, so no write of it reads the old rows."""
        for (s_i, y_i), sigma, eta in zip(pairs, self.sigma, self.eta, strict=True):
            s, y = s + sigma * s_i, y + eta * y_i
        return s / self.root, y / self.root


def conjugate(candidates: Sequence[Candidate], b: Array, A: Array | None, C: Array, *, delta_2: float) -> Conjugation:
    """Correct (s, y) by those of the candidates, newest first, that are allowed and look quadratic.

    b = sᵀy, A = yᵀHy and C = sᵀH⁻¹s must all stay well above zero. Without A, its two tests are
    left out. Every test is a condition for acceptance, so a NaN is rejected.
    """
    B, sigmas, etas, accepted = b, [], [], []
    for age, (b_i, p, q, allowed) in enumerate(candidates):
        E = ((p - q) / b) * ((p - q) / b_i)  # zero on a quadratic
        B_next, C_next = B - p * (q / b_i), C - q * (q / b_i)  # (2.17), (2.20)
        accept = allowed & (B_next >= DELTA_1 * b) & (C_next >= DELTA_6 * b) & (delta_2 >= E)
        accept &= (p / b) * (p / b_i) + (q / b) * (q / b_i) >= DELTA_4
        if age > 0:
            accept &= DELTA_3 + 0.5 * (1 - B / b) ** 4 >= E
        if A is not None:
            A_next = A - p * (p / b_i)  # (2.19)
            accept &= A_next >= DELTA_5 * b
            if age > 0:
                accept &= (E <= DELTA_3) | (abs(1 - A / B) * (b / B - 1) >= 1)
            A = jnp.where(accept, A_next, A)
        B, C = jnp.where(accept, B_next, B), jnp.where(accept, C_next, C)
        sigmas.append(jnp.where(accept, -q / b_i, 0))
        etas.append(jnp.where(accept, -p / b_i, 0))
        accepted.append(accept)
    return Conjugation(B, jnp.sqrt(B), sigmas, etas, accepted)


# The report's Δ.
MOST_GROWTH = 1000


class Flags(Record):
    """For each of the latest pairs, newest first."""

    live: Array  # it is the newest pair, or corrected the newest
    bounded_growth: Array  # correction made neither of its vectors more than Δ times as long


class CorrectedState(Record):
    pairs: LBFGSState
    flags: Flags


@dataclasses.dataclass(frozen=True)
class CorrectedBNS(Method):
    """L-BFGS whose pairs are made conjugate to recent ones wherever f looks quadratic.

        s ← s − (yᵢᵀs/sᵢᵀyᵢ)sᵢ,  y ← y − (sᵢᵀy/sᵢᵀyᵢ)yᵢ,  for each recent pair (sᵢ, yᵢ)

    This is Algorithm 4.2 of Vlček and Lukšan (2014), with their thresholds and weak Wolfe search.
    An iteration costs three products with the history, and a few passes for each correction.

    The stored inner products are direct: the recurrences of their Procedure 4.1 feed back their
    own rounding errors. The test on the growth of a pair uses the maximum norm.

    Args:
        memory: The number m of pairs that are kept. The report's experiments use 5.
        corrections: The most pairs that correct a new one: the report's n, from 0 to m − 1.
            None is 2, if the memory allows. With 0 the method is L-BFGS.
    """

    memory: int = 10
    corrections: int | None = None

    def __post_init__(self) -> None:
        set_integer(self, "memory")
        if self.corrections is None:
            object.__setattr__(self, "corrections", min(2, self.memory - 1))
        set_integer(self, "corrections", least=0)
        if (self.corrections or 0) >= self.memory:
            raise ValueError(f"`corrections` must be less than `memory` = {self.memory}, not {self.corrections}.")


class CorrectedBNSModel(Model[CorrectedBNS, CorrectedState]):
    wolfe = Wolfe(c2=0.8)

    @property
    def _count(self) -> int:
        return self.options.corrections or 0

    def init(self, like: Vector) -> CorrectedState:
        flags = Flags(jnp.zeros(self._count, bool), jnp.zeros(self._count, bool))
        return CorrectedState(LBFGSState.empty(self.space, like, self.options.memory), flags)

    def adopt(self, state: CorrectedState, guess: Operator) -> tuple[CorrectedState, Vector | None]:
        pairs, scaling = state.pairs.adopted(guess)
        return state._replace(pairs=pairs), scaling

    def update(self, state: CorrectedState, secant: Secant) -> tuple[CorrectedState, Vector]:
        s, y, g, b = secant.s, secant.y, secant.new.g, secant.sy
        ring, factors, flags = state.pairs.H.ring, state.pairs.H.factors, state.flags
        yy = y.dot(y)
        zeta = b / yy

        # (4.1), without the pair that is about to leave. A only decides tests, so differences will do.
        products = ring.products(g)
        leaving = ring.slots.is_oldest
        p, r = secant.pair_scale * (products - state.pairs.products)
        w = jnp.where(leaving, 0, matvec(factors.R_inv, jnp.where(leaving, 0, p)))
        A = b + dot(w, factors.D * w + zeta * (matvec(factors.YY, w) - 2 * r))

        recent = [ring.slots.of_age(age) for age in range(self._count)]
        pairs, allowed = list(map(ring.pair, recent)), flags.live & flags.bounded_growth
        candidates = [
            Candidate(factors.D[slot], s_i.dot(y), y_i.dot(s), allowed[age])
            for age, (slot, (s_i, y_i)) in enumerate(zip(recent, pairs, strict=True))
        ]
        conjugated = functools.partial(conjugate, delta_2=1e-2)
        new = secant.flow.at_once(conjugated, candidates, b, A, secant.sBs, width=3 * self._count + 2)
        s_new, y_new = new.applied(s, y, pairs)
        growth = new.root * jnp.maximum(s_new.max_norm() / s.max_norm(), y_new.max_norm() / y.max_norm())
        direct = s_new.dot(y_new)
        b_new = jnp.where(direct < 0.5, 1, direct)

        entry = Entry(ring.products(y_new), b_new, b_new, y_new.dot(y_new), zeta)
        taken = secant.usable & has_curvature(b, yy) & has_curvature(b_new, entry.yy) & jnp.isfinite(growth)
        stored = state.pairs.with_pair(s_new, y_new, entry, taken, g, products)
        live, bounded = jnp.array([True, *new.accepted]), jnp.append(growth <= MOST_GROWTH, flags.bounded_growth)
        return CorrectedState(stored, select(taken, Flags(live[:-1], bounded[:-1]), flags)), stored.direction(g)

    def learnt(self, state: CorrectedState, secant: Secant) -> CorrectedState:
        pairs = state.pairs._replace(products=state.pairs.H.ring.products(secant.old.g))
        return self.update(state._replace(pairs=pairs), secant)[0]

    def reset(self, state: CorrectedState, restart: Restart) -> CorrectedState:
        pairs = state.pairs._replace(H=state.pairs.H.cleared(restart.scale))
        return CorrectedState(pairs, jax.tree.map(jnp.zeros_like, state.flags))

    def hess_inv(self, state: CorrectedState) -> InverseBFGSOperator:
        return state.pairs.H


# The number of pairs that a new one is made conjugate to.
CORRECTIONS = 2


class ScaledBNSState(Record):
    H: DiagonalBFGS
    Sg: Array  # Sᵀg, whose change gives Sᵀy at no further pass over the history
    depth: Array  # how many of the newest pairs are conjugate to each other: 0, 1 or 2


def end_curvature(fall: Array, slope0: Array, slope: Array, f_rounding: Array) -> Array:
    """The curvature at the end of a step over its mean, from the cubic through both ends; or 1. The slopes are gᵀs.

    It is 1 where f is within 5% of a quadratic, or the values of f are too coarse to tell.
    """
    theta = 6 * fall + 3 * (slope0 + slope)
    ratio = 1 + theta / (slope - slope0)
    # θ holds 12 roundings of f, and a long sum has many ulps in each.
    clear = (abs(ratio - 1) >= 0.05) & (abs(theta) >= 6000 * f_rounding)
    # No convex f reaches a ratio of 4, and s⁴ gives 2.5. Half the true gradient would give 4 at every good step.
    return jnp.where(clear & (ratio < 3), jnp.clip(ratio, 0.1, 10), 1)


@dataclasses.dataclass(frozen=True)
class ScaledBNS(Method):
    """L-BFGS with three changes, each of which saves evaluations.

        Hg = r + SR⁻ᵀ(u − Yᵀr),  r = γΛ(g − Yu),  u = R⁻¹Sᵀg,  for pairs with sᵀy = 1

    Where f is far from quadratic, y is rescaled to the curvature at the end of the step (Zhang, Deng and
    Chen, 1999). Where it is close, the pair is made conjugate to the last two (Vlček and Lukšan, 2014). And
    the diagonal Λ learns the scale of each variable (Gilbert and Lemaréchal, 1989). An iteration
    costs four products with S or Y, and about twice the other work of `LBFGS`.

    This is what `auto` runs. Name it to keep it, or to change its memory. With `equality` or `inequality`,
    only the learnt diagonal is used.

    Args:
        memory: The number m ≥ 3 of pairs that are kept.
    """

    memory: int = 10

    def __post_init__(self) -> None:
        set_integer(self, "memory", least=CORRECTIONS + 1)


class ScaledBNSModel(Model[ScaledBNS, ScaledBNSState]):
    wolfe = Wolfe(growth=20)

    def init(self, like: Vector) -> ScaledBNSState:
        memory = self.options.memory
        H, Sg = DiagonalBFGS.empty(self.space, like, memory), jnp.zeros(memory, like.dtype)
        return ScaledBNSState(H, Sg, jnp.int32(0))

    def adopt(self, state: ScaledBNSState, guess: Operator) -> tuple[ScaledBNSState, Vector | None]:
        H, _ = same_kind(guess, state.H) or (state.H.from_diagonal(diagonal_of(guess).diagonal()), None)
        return state._replace(H=H), None

    def update(self, state: ScaledBNSState, secant: Secant) -> tuple[ScaledBNSState, Vector]:
        g, slots = secant.new.g, state.H.slots
        Sg = state.H.S.products(g)
        new, taken, conjugation = self._with_pair(state, secant, secant.pair_scale * (Sg - state.Sg))
        corrections = total(sigma * entry(Sg, slots.of_age(age)) for age, sigma in enumerate(conjugation.sigma))
        sg = secant.pair_scale * secant.t * secant.slopes[1] + corrections
        products = jnp.where(taken & slots.is_oldest, sg / conjugation.root, Sg)
        return new._replace(Sg=products), new.H.descent(g, products)

    def learnt(self, state: ScaledBNSState, secant: Secant) -> ScaledBNSState:
        """`update` without the direction, for a y that is no difference of two gradients."""
        return self._with_pair(state, secant, state.H.S.products(secant.y))[0]

    def _with_pair(self, state: ScaledBNSState, secant: Secant, Sy: Array) -> tuple[ScaledBNSState, Array, Conjugation]:
        """Also whether the pair was taken, and how it was corrected."""
        H, t, s, slots = state.H, secant.pair_scale * secant.t, secant.s, state.H.slots
        recent = [slots.of_age(age) for age in range(CORRECTIONS)]
        # A conjugate pair keeps Hyᵢ = sᵢ, so for a step along −Hg its product with s is known.
        products = [(entry(Sy, i), -t * entry(state.Sg, i) if secant.follows_model else H.Y[i].dot(s)) for i in recent]

        def corrected(cubic: Any, products: Any, depth: Array, sy: Array, sBs: Array) -> tuple[Array, Conjugation]:
            ratio = end_curvature(*cubic)
            candidates = [Candidate(1, p, q, (age < depth) & (ratio == 1)) for age, (p, q) in enumerate(products)]
            return ratio, conjugate(candidates, ratio * sy, None, sBs, delta_2=1e-3)

        cubic = secant.old.f - secant.new.f, *(secant.t * slope for slope in secant.slopes), secant.f_rounding
        ratio, new = secant.flow.at_once(corrected, cubic, products, state.depth, secant.sy, secant.sBs, width=9)
        # Sᵀỹ = Sᵀy + (SᵀY)η, and for a pair that is conjugate to all later ones SᵀY has R's column.
        eta = total(jnp.where(one_hot(i, slots.count), eta_i, 0) for i, eta_i in zip(recent, new.eta, strict=True))
        s, y = new.applied(s, ratio * secant.y, [(H.S[i], H.Y[i]) for i in recent])
        H, taken = H.with_pair(s, y, ratio * Sy / new.root, eta / new.root, secant.usable & is_positive(new.b))
        depth = jnp.where(taken, 1 + new.accepted[0].astype(jnp.int32), state.depth)
        return ScaledBNSState(H, state.Sg, depth), taken, new

    def reset(self, state: ScaledBNSState, restart: Restart) -> ScaledBNSState:
        H = state.H.cleared(restart.scale, restart.forgets)
        H = H if restart.diagonal is None else H.from_diagonal(restart.diagonal)
        return ScaledBNSState(H, state.Sg, jnp.zeros_like(state.depth))

    def hess_inv(self, state: ScaledBNSState) -> DiagonalBFGS:
        return state.H
