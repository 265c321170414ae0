"""A measurement as a state machine: told one probe, it chooses the next."""

import dataclasses
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import one_hot
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import select
from jaxqn._measurement.basis import ConjugateBasis
from jaxqn._measurement.krylov import ConjugateGradients
from jaxqn._measurement.probe import LengthSearch, Shape
from jaxqn._measurement.protocol import Directions, Occasion
from jaxqn._measurement.site import Sample, Site
from jaxqn.curvature._matrix import Operator

M = TypeVar("M")

# Up to this n every direction is measured. That takes n evaluations, and two n × n arrays in each lane.
COMPLETE_LIMIT = 100


class Measurement(Record, Generic[M]):
    directions: M
    search: LengthSearch
    shapes: Array  # how many directions had each `Shape`
    goes_uphill: Array  # downhill, f was not finite

    def count(self, *shapes: Shape) -> Array:
        return sum((self.shapes[..., shape.value] for shape in shapes[1:]), self.shapes[..., shapes[0].value])


@dataclasses.dataclass(frozen=True)
class Measurer(Generic[M]):
    """The probe that is being tried is kept by the caller, who has other uses for its memory."""

    directions: Directions[M]

    @staticmethod
    def of(space: Space) -> "Measurer":
        return Measurer(ConjugateBasis(space)) if space.size <= COMPLETE_LIMIT else Measurer(ConjugateGradients())

    def start(self, x: Vector, guess: Operator | None) -> Measurement[M]:
        return _fresh(self.directions.start(x, guess), x)

    def begin(self, state: Measurement[M], site: Site, occasion: Occasion) -> Measurement[M]:
        return _fresh(self.directions.begin(state.directions, site, occasion), site.x)

    def probe(self, state: Measurement[M], site: Site, direction: Vector) -> Vector:
        """The step to try next, from the direction that `told` gave. Downhill, a probe bounds the gain along it."""
        p = self.directions.aim(state.directions, site, direction, state.search.trials == 0)
        factor = jnp.where((site.g.dot(p) > 0) == state.goes_uphill, 1, -1).astype(p.dtype)
        if site.context.max_step is not None:
            factor *= jnp.minimum(1, site.context.max_step / p.max_norm())
        return site.context.problem.term.roomier(site.x, factor * p)

    def told(
        self, state: Measurement[M], site: Site, sample: Sample, probe: Vector
    ) -> tuple[Measurement[M], Vector, Array]:
        """Also a direction for `probe`, and any noise that has shown in f."""
        new, direction = self.directions.conjugate_part(state.directions, site, sample, probe)
        search, reading = site.stages.flow.computed_once(state.search.judged(site, sample, new))
        directions, reading, direction = self.directions.take(state.directions, site, new, reading, direction)
        again = reading.has(Shape.PENDING)
        state = Measurement(
            directions,
            select(again, search, LengthSearch.start(probe.dtype)),
            state.shapes + one_hot(reading.shape, state.shapes.size).astype(jnp.int32),
            again & (state.goes_uphill ^ (reading.stretch < 0)),
        )
        return state, jnp.where(again, jnp.abs(reading.stretch), 1) * direction, reading.noise


def _fresh(directions: M, x: Vector) -> Measurement[M]:
    shapes = jnp.zeros(Shape.PENDING.value, jnp.int32)
    return Measurement(directions, LengthSearch.start(x.dtype), shapes, jnp.array(False))
