"""The BNS method corrected by conjugate directions: Vlček and Lukšan (2014), Algorithm 4.2."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import select
from jaxqn._algebra.record import Record
from jaxqn._algebra.small import dot, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods import lbfgs
from jaxqn._methods.base import Method
from jaxqn._methods.conjugation import Candidate, conjugate
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._inverse_bfgs import Entry, InverseBFGS, has_curvature
from jaxqn.curvature._matrix import Matrix
from jaxqn.curvature._ring import preceding

# The report's Δ.
MOST_GROWTH = 1000


class Flags(Record):
    """For each of the latest pairs, newest first."""

    live: Array  # it is the newest pair, or corrected the newest
    tame: Array  # correction made neither of its vectors more than Δ times as long

    @staticmethod
    def none(count: int) -> "Flags":
        return Flags(jnp.zeros(count, bool), jnp.zeros(count, bool))

    def pushed(self, accepted: list[Array], tame: Array) -> "Flags":
        count = self.live.size
        return Flags(jnp.array([True, *accepted])[:count], jnp.append(tame, self.tame)[:count])


class Model(Record):
    pairs: lbfgs.Model
    flags: Flags


@dataclasses.dataclass(frozen=True)
class CorrectedBNS(Method):
    """L-BFGS whose pairs are made conjugate to recent ones wherever f looks quadratic.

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
        self._require_count("memory", least=1)
        if self.corrections is None:
            object.__setattr__(self, "corrections", min(2, self.memory - 1))
        self._require_count("corrections", least=0)
        if self._count >= self.memory:
            raise ValueError(f"`corrections` must be less than `memory` = {self.memory}, not {self.corrections}.")

    @property
    def _count(self) -> int:
        return self.corrections or 0

    def _stepper(self, space: Space) -> Line:
        return Line(self, Wolfe(c2=0.8))

    def _empty(self, space: Space, like: Vector) -> Model:
        return Model(lbfgs.Model.empty(space, like, self.memory), Flags.none(self._count))

    def _adopt(self, model: Model, guess: Matrix) -> tuple[Model, Vector | None]:
        pairs, root = model.pairs.adopted(guess)
        return model._replace(pairs=pairs), root

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        s, y, g, b = secant.s, secant.y, secant.new.g, secant.sy
        ring, factors, flags = model.pairs.H._ring, model.pairs.H._factors, model.flags
        yy = y.dot(y)
        zeta = b / yy

        # (4.1), without the pair that is about to leave. A only decides tests, so differences will do.
        products = ring.products(g)
        leaving = jnp.arange(self.memory, dtype=ring.slot.dtype) == ring.slot
        p, r = secant.unit * (products - model.pairs.products)
        w = jnp.where(leaving, 0, matvec(factors.R_inv, jnp.where(leaving, 0, p)))
        A = b + dot(w, factors.D * w + zeta * (matvec(factors.YY, w) - 2 * r))

        def candidate(age: int) -> Candidate:
            slot = preceding(ring.slot, self.memory, age)
            s_i, y_i = ring.pair(slot)
            return Candidate(s_i, y_i, factors.D[slot], s_i.dot(y), y_i.dot(s), flags.live[age] & flags.tame[age])

        new = conjugate(s, y, [candidate(age) for age in range(self._count)], b=b, A=A, C=secant.sBs, delta_2=1e-2)
        growth = jnp.maximum(new.s.max_norm() / s.max_norm(), new.y.max_norm() / y.max_norm())
        s_new, y_new, _ = new.normalised()
        direct = s_new.dot(y_new)
        b_new = jnp.where(direct < 0.5, 1, direct)

        entry = Entry(ring.products(y_new), b_new, b_new, y_new.dot(y_new), zeta)
        taken = secant.usable & has_curvature(b, yy) & has_curvature(b_new, entry.yy) & jnp.isfinite(growth)
        pairs = model.pairs.with_pair(s_new, y_new, entry, taken, g, products)
        flags = select(taken, flags.pushed(new.accepted, growth <= MOST_GROWTH), flags)
        return Model(pairs, flags), pairs.H._descent(g, pairs.products)

    def _reset(self, model: Model, restart: Restart) -> Model:
        return Model(model.pairs.cleared(restart), Flags.none(self._count))

    def _hess_inv(self, model: Model) -> InverseBFGS:
        return model.pairs.H
