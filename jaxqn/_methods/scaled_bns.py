"""Corrected BNS with a learnt diagonal, which is what `auto` runs."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import entry, is_positive
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector, total
from jaxqn._checks import set_integer
from jaxqn._methods.corrected_bns import Candidate, conjugate
from jaxqn._methods.lbfgs import LBFGS
from jaxqn._steps.protocol import DiagonalModel, LagrangianModel, Method, Restart, Secant
from jaxqn._steps.wolfe import Wolfe
from jaxqn.curvature._compact import diagonal_of, same_kind
from jaxqn.curvature._diagonal_bfgs import DiagonalBFGS
from jaxqn.curvature._matrix import Operator
from jaxqn.curvature._pairs import GradientProducts

# The number of pairs that a new one is made conjugate to.
CORRECTIONS = 2


class ScaledBNSState(Record):
    H: DiagonalBFGS
    Sg: GradientProducts
    depth: Array  # how many of the newest pairs are conjugate to each other: 0, 1 or 2


def end_curvature(secant: Secant) -> Array:
    """The curvature at the end of a step over its mean, from the cubic through both ends; or 1.

    It is 1 where f is within 5% of a quadratic, or the values of f are too coarse to tell.
    """
    slope0, slope = secant.slopes
    theta = 6 * (secant.old.f - secant.new.f) + 3 * secant.t * (slope0 + slope)
    ratio = 1 + theta / (secant.t * (slope - slope0))
    # θ holds 12 roundings of f, and a long sum has many ulps in each.
    clear = (jnp.abs(ratio - 1) >= 0.05) & (jnp.abs(theta) >= 6000 * secant.f_rounding)
    # No convex f reaches a ratio of 4, and s⁴ gives 2.5. Half the true gradient would give 4 at every good step.
    return jnp.where(clear & (ratio < 3), jnp.clip(ratio, 0.1, 10), 1)


@dataclasses.dataclass(frozen=True)
class ScaledBNS(Method):
    """L-BFGS with three changes, each of which saves evaluations.

        Hg = r + SR⁻ᵀ(u − Yᵀr),  r = γΛ(g − Yu),  u = R⁻¹Sᵀg,  for pairs with sᵀy = 1

    Where f is far from quadratic, y is rescaled to the curvature at the end of the step (Zhang, Deng and
    Chen, 1999). Where it is close, the pair is made conjugate to the last two (Vlček and Lukšan, 2014). And
    the diagonal Λ learns the scale of each variable (Gilbert and Lemaréchal, 1989). docs/auto.md has each
    formula. An iteration costs four products with S or Y, and about twice the other work of `LBFGS`.

    This is what `auto` runs. Name it to keep it, or to change its memory. With `equality` or `inequality`,
    only the learnt diagonal is used.

    Args:
        memory: The number m ≥ 3 of pairs that are kept.

    Example:
        >>> result = jaxqn.minimize(lambda x: jnp.sum(jnp.cosh(x - 1)), jnp.zeros(3), method=jaxqn.ScaledBNS(20))
        >>> print(result.x.round(2))
        [1. 1. 1.]
    """

    memory: int = 10

    def __post_init__(self) -> None:
        set_integer(self, "memory", least=CORRECTIONS + 1)


class ScaledBNSModel(DiagonalModel[ScaledBNS, ScaledBNSState], LagrangianModel[ScaledBNS, ScaledBNSState]):
    wolfe = Wolfe(growth=20)
    measures_on_the_way = True
    learns_units = True

    @classmethod
    def with_memory(cls, options: ScaledBNS, memory: int) -> Method:
        """So short a memory does not hold the pairs that would correct a new one."""
        return LBFGS(memory) if memory <= CORRECTIONS else ScaledBNS(memory)

    def init(self, like: Vector) -> ScaledBNSState:
        memory = self.options.memory
        H, Sg = DiagonalBFGS.empty(self.space, like, memory), GradientProducts(jnp.zeros(memory, like.dtype))
        return ScaledBNSState(H, Sg, jnp.zeros((), jnp.int32))

    def adopt(self, state: ScaledBNSState, guess: Operator) -> tuple[ScaledBNSState, Vector | None]:
        H, _ = same_kind(guess, state.H) or (state.H.from_diagonal(diagonal_of(guess).diagonal()), None)
        return state._replace(H=H), None

    def update(self, state: ScaledBNSState, secant: Secant) -> tuple[ScaledBNSState, Vector]:
        g, slots, ratio = secant.new.g, state.H.slots, end_curvature(secant)
        Sg = state.H.S.products(g)
        Sy = state.Sg.change_to(Sg, ratio * secant.pair_scale)
        new, taken, sigma, size = self._with_pair(state, secant, ratio, Sy)
        corrections = total(sigma_i * entry(Sg, slots.of_age(age)) for age, sigma_i in enumerate(sigma))
        sg = secant.pair_scale * secant.t * secant.slopes[1] + corrections
        products = GradientProducts(Sg).with_newest(taken & slots.is_oldest, sg / size)
        return new._replace(Sg=products), new.H.descent(g, products.values)

    def learnt(self, state: ScaledBNSState, secant: Secant) -> ScaledBNSState:
        ratio = end_curvature(secant)
        return self._with_pair(state, secant, ratio, ratio * state.H.S.products(secant.y))[0]

    def _with_pair(
        self, state: ScaledBNSState, secant: Secant, ratio: Array, Sy: Array
    ) -> tuple[ScaledBNSState, Array, list[Array], Array]:
        """Also whether the pair was taken, and the σᵢ and the divisor that made its s."""
        H, t, s, y = state.H, secant.pair_scale * secant.t, secant.s, ratio * secant.y
        slots = H.slots
        recent = [slots.of_age(age) for age in range(CORRECTIONS)]

        def candidate(age: int, i: Array) -> Candidate:
            # A conjugate pair keeps Hyᵢ = sᵢ, so for a step along −Hg its product with s is known.
            q = -t * entry(state.Sg.values, i) if secant.follows_model else H.Y[i].dot(s)
            return Candidate(H.S[i], H.Y[i], jnp.ones_like(q), entry(Sy, i), q, (age < state.depth) & (ratio == 1))

        candidates = [candidate(age, i) for age, i in enumerate(recent)]
        new = conjugate(s, y, candidates, b=ratio * secant.sy, A=None, C=secant.sBs, delta_2=1e-3)

        # Sᵀỹ = Sᵀy + (SᵀY)η, and for a pair that is conjugate to all later ones SᵀY has R's column.
        eta = total(jnp.where(slots.mask(i), eta_i, 0) for i, eta_i in zip(recent, new.eta, strict=True))
        s, y, size = new.normalised()
        H, taken = H.with_pair(s, y, Sy / size, eta / size, secant.usable & is_positive(new.b))
        depth = jnp.where(taken, 1 + new.accepted[0].astype(jnp.int32), state.depth)
        return ScaledBNSState(H, state.Sg, depth), taken, new.sigma, size

    def reset(self, state: ScaledBNSState, restart: Restart) -> ScaledBNSState:
        H = state.H.cleared(restart.scale, restart.live)
        H = H if restart.diagonal is None else H.from_diagonal(restart.diagonal)
        return ScaledBNSState(H, state.Sg, jnp.zeros_like(state.depth))

    def units(self, state: ScaledBNSState, like: Vector) -> Vector:
        return state.H.initial_diagonal.map(jnp.sqrt)

    def hess_inv(self, state: ScaledBNSState) -> DiagonalBFGS:
        return state.H

    def initial(self, state: ScaledBNSState) -> Vector:
        return state.H.initial
