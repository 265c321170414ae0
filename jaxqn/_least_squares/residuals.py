"""The problem of `least_squares`: residuals, and robust losses of them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._algebra.matrices import matvec
from jaxqn._algebra.pytrees import PyTree, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import over_leading
from jaxqn._problems.evaluation import (
    MOST_ENTRIES,
    ConstraintPair,
    Evaluation,
    Evaluator,
    arrays_and_aux,
    flatten,
    needing_reverse_mode,
    with_columns,
)
from jaxqn._problems.point import Fit, Point, Robust, Solution
from jaxqn._problems.problem import Minimisation


def _soft_l1(z: Array) -> tuple[Array, Array]:
    root = jnp.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root


def _huber(z: Array) -> tuple[Array, Array]:
    root = jnp.sqrt(jnp.where(z > 1, z, 1))
    return jnp.where(z > 1, 2 * root - 1, z), 1 / root


def _cauchy(z: Array) -> tuple[Array, Array]:
    return jnp.log1p(z), 1 / (1 + z)


def _arctan(z: Array) -> tuple[Array, Array]:
    return jnp.arctan(z), 1 / (1 + z * z)


LOSSES: dict[str, Callable[[Array], tuple[Array, Array]] | None] = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


# A message names so many of the residuals that are not finite.
MOST_NAMED = 5


class JacobianTooLargeError(ValueError):
    pass


@dataclasses.dataclass(frozen=True)
class Residuals(Evaluator):
    loss: str
    has_jacobian: bool

    def __call__(self, functions: tuple[Any, ...], x: Vector, args: tuple[Any, ...]) -> Evaluation:
        space, (aside, C) = self.space, args[0]

        def residuals(x: Vector) -> tuple[Array, tuple[PyTree, PyTree]]:
            returned, aux = arrays_and_aux(functions[0](space.tree(x, aside), *args[1:]), self.has_aux, "residuals")
            return flatten(returned, space.dtype, "residuals"), (returned, aux)

        def fit_of(r: Array, columns: Array | None) -> Fit:
            loss = LOSSES[self.loss]
            return Fit(r, columns, loss and Robust(*loss((r / C) ** 2), C))

        if self.has_jacobian:
            r, columns, (returned, aux) = with_columns(lambda x: residuals(space.unflatten(x)), space.flatten(x))
            if columns.size > MOST_ENTRIES:
                raise JacobianTooLargeError(
                    f"The Jacobian is dense, with a limit of {MOST_ENTRIES:,} entries; here it has {r.size:,} rows "
                    f"and {x.size:,} columns. `method` 'auto' or 'lbfgs' needs none."
                )
            fit = fit_of(r, columns)
            g = space.unflatten(matvec(columns, fit.psi))
        else:
            r, pull, (returned, aux) = jax.vjp(residuals, x, has_aux=True)
            fit = fit_of(r, None)
            with needing_reverse_mode('Pass method="lm", which uses forward mode.'):
                (g,) = pull(fit.psi)
        return Evaluation(fit.cost(), g, aux, returned=returned, fit=fit)


class LeastSquares(Minimisation):
    evaluator: Residuals = static()
    f_scale: Array
    returned: Space | None = static(default=None)  # by `residuals`, once that is known

    kind = "least-squares"

    @property
    def values(self) -> Space:
        assert self.returned is not None
        return self.returned

    @property
    def data(self) -> PyTree:
        return self.aside, self.f_scale

    def with_shapes(self, fun: PyTree, constraints: ConstraintPair) -> Self:
        return self._replace(returned=Space.of_shapes(fun, "residuals(x0)"))

    def shapes(self) -> dict[str, PyTree]:
        return super().shapes() | {"fun": self.values.shapes}

    def blank(self, x: Vector) -> Point[Fit]:
        m, evaluator = self.values.size, self.evaluator
        r, rho, weights, C = (jnp.zeros(shape, x.dtype) for shape in (m, m, m, ()))
        columns = jnp.zeros((x.size, m), x.dtype) if evaluator.has_jacobian else None
        return super().blank(x)._replace(detail=Fit(r, columns, LOSSES[evaluator.loss] and Robust(rho, weights, C)))

    def precision(self, evaluation: Evaluation) -> float:
        return max(self.space.eps, self.values.eps)

    def point(self, x: Vector, evaluation: Evaluation, for_gtol: bool) -> Point[Fit]:
        return super().point(x, evaluation, for_gtol)._replace(detail=evaluation.fit)

    def solution(self, point: Point[Fit]) -> Solution:
        return super().solution(point)._replace(residuals=point.detail.r)

    def residuals(self, solution: Solution) -> PyTree:
        shaped = over_leading(lambda r: self.values.tree(self.values.unflatten(r)), jnp.ndim(solution.value))
        return shaped(solution.residuals)

    def not_finite(self, point: Point[Fit]) -> str | None:
        places = np.flatnonzero(~np.isfinite(point.detail.r))
        names = ", ".join(f"residuals{self.values.name_of(int(place))}" for place in places[:MOST_NAMED])
        more = f" and {places.size - MOST_NAMED} more" * (places.size > MOST_NAMED)
        if places.size:
            return (
                f"{places.size} of {self.values.size} residuals are not finite at x0: {names}{more}. If data are "
                "missing, fill them with any number and multiply their residuals by 0. Else start inside the domain."
            )
        return None

    def remark(self) -> str:
        handed_over = " No Jacobian was formed: the sum was minimised by a method of `minimize`."
        return "" if self.evaluator.has_jacobian else handed_over
