"""What the driver, the results, the derivatives and saving ask of a problem."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import epsilon
from jaxqn._algebra.pytrees import PyTree, Record, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Vector
from jaxqn._jax.control import over_leading
from jaxqn._problems.constraints import Constraints
from jaxqn._problems.evaluation import ConstraintPair, Evaluation, Evaluator
from jaxqn._problems.point import Fit, Outputs, Point, ReducedGradient, Solution
from jaxqn._problems.terms import Term


class Problem(Record, ABC):
    """A pytree: bounds and tolerances are its leaves. It holds no function, only the way to call them."""

    evaluator: Evaluator = static()
    term: Term
    constraints: Constraints
    aside: tuple[Array, ...]  # the leaves of x that are no variables

    kind: ClassVar[str]  # its name in saved states
    is_gradient: ClassVar[bool]  # g is the gradient of f, so its derivative is symmetric
    plot_labels: ClassVar[tuple[str, str]]

    @property
    def space(self) -> Space:
        return self.evaluator.space

    @property
    def arguments(self) -> tuple[str, ...]:
        """Those that gave its term and its constraints."""
        return *self.term.arguments, *self.constraints.arguments

    @property
    def data(self) -> PyTree:
        """What the evaluator is given before the user's `args`."""
        return self.aside

    def tree(self, x: Vector) -> PyTree:
        return self.space.tree(x, self.aside)

    def with_shapes(self, fun: PyTree, constraints: ConstraintPair) -> Self:
        """Complete the problem, once it is known what these functions return."""
        return self._replace(constraints=self.constraints.with_shapes(constraints))

    def shapes(self) -> dict[str, PyTree]:
        """What `with_shapes` needs."""
        return {"fun": None} | {
            name: space and space.shapes for name, space in self.constraints.values._asdict().items()
        }

    def blank(self, x: Vector) -> Point:
        """A point of the right shapes, for before the first evaluation."""
        f, g_norm = (jnp.full((), jnp.inf, x.dtype) for _ in range(2))
        reduced = ReducedGradient(x.zeros_like(), jnp.full((), jnp.inf, x.dtype)) if self.arguments else None
        return Point(x, f, x.zeros_like(), g_norm, None, reduced, self.constraints.blank(x))

    def solution(self, point: Point) -> Solution:
        return Solution(point.x, self.value(point.f, point.g), point.g, point.aux, self.constraints.multipliers(point))

    def outputs(self, point: Point, solution: Solution) -> Outputs:
        return self.constraints.outputs(self.term, self.space, point, solution.multipliers)

    def residuals(self, solution: Solution) -> PyTree:
        return None

    def not_finite(self, point: Point) -> str | None:
        """The message for a start that is not finite, if the problem can name the cause."""
        return None

    def remark(self) -> str:
        """For the end of any message."""
        return ""

    @abstractmethod
    def precision(self, evaluation: Evaluation) -> float:
        """The coarsest among x and the values of the functions."""

    @abstractmethod
    def point(self, x: Vector, evaluation: Evaluation, for_gtol: bool) -> Point: ...

    @abstractmethod
    def keeps(self, accepted: Array, first: Array, point: Point, trial: Point) -> Array:
        """Whether the trial becomes the point that a result would hold."""

    @abstractmethod
    def value(self, f: Array, g: Vector) -> PyTree:
        """`result.fun`."""

    @abstractmethod
    def jac(self, g: Vector) -> PyTree: ...

    @abstractmethod
    def plot_baseline(self, point: Point) -> ArrayLike: ...

    @abstractmethod
    def in_words(self, point: Point) -> str:
        """How far the point is from a solution."""


class Minimisation(Problem):
    kind = "minimisation"
    is_gradient = True
    plot_labels = "f above its last value", "‖gradient‖∞"

    def precision(self, evaluation: Evaluation) -> float:
        return max(
            self.space.eps, epsilon(evaluation.value), *(space.eps for space in self.constraints.values if space)
        )

    def point(self, x: Vector, evaluation: Evaluation, for_gtol: bool) -> Point:
        f, g = self.term.plus(evaluation.value.astype(x.dtype), x), self.term.cleaned(evaluation.g)
        point = Point(x, f, g, g.max_norm(), evaluation.aux, None, None)
        return self.term.reduce(self.constraints.evaluated(point, evaluation), for_gtol)

    def keeps(self, accepted: Array, first: Array, point: Point, trial: Point) -> Array:
        return accepted

    def value(self, f: Array, g: Vector) -> PyTree:
        return f

    def jac(self, g: Vector) -> PyTree:
        return self.space.skeleton.fill(self.space.conjugate(self.space.unpack(g)), with_fixed=False)

    def plot_baseline(self, point: Point) -> ArrayLike:
        return point.f

    def in_words(self, point: Point) -> str:
        gradient = f"{self.term.adjective}{self.constraints.adjective}gradient"
        return f"{self.constraints.in_words(point)}largest {gradient} entry is {float(point.reduced.g_norm):.3g}"


class RootFinding(Problem):
    returned: Space | None = static(default=None)  # by `fun`, once that is known

    kind = "root"
    is_gradient = False
    plot_labels = "‖F‖₂", "‖F‖∞"

    @property
    def values(self) -> Space:
        return self.returned or self.space

    def with_shapes(self, fun: PyTree, constraints: ConstraintPair) -> Self:
        return self._replace(returned=Space.of_shapes(fun, "fun(x0)"))

    def shapes(self) -> dict[str, PyTree]:
        return super().shapes() | {"fun": self.values.shapes}

    def precision(self, evaluation: Evaluation) -> float:
        return max(self.space.eps, self.values.eps)

    def point(self, x: Vector, evaluation: Evaluation, for_gtol: bool) -> Point:
        F = evaluation.g
        largest = F.max_norm()
        return Point(x, F.length(largest), F, largest, evaluation.aux, None, None)

    def keeps(self, accepted: Array, first: Array, point: Point, trial: Point) -> Array:
        """The best point is kept, wherever the iterates go."""
        return first | (trial.f < point.f)

    def value(self, f: Array, g: Vector) -> PyTree:
        def one(F: Vector) -> PyTree:
            if [leaf.real_shape for leaf in self.values.leaves] == [leaf.real_shape for leaf in self.space.leaves]:
                pairs = zip(self.values.leaves, self.space.pieces(F), strict=True)
                return self.values.skeleton.fill(leaf.from_real(piece) for leaf, piece in pairs)
            return self.values.tree(self.values.unflatten(self.space.flatten(F)))

        return over_leading(one, f.ndim)(g)

    def jac(self, g: Vector) -> None:
        return None

    def plot_baseline(self, point: Point) -> ArrayLike:
        return 0

    def in_words(self, point: Point) -> str:
        return f"largest entry of F is {float(point.g_norm):.3g}"


class RootFindingWithJacobian(RootFinding):
    kind = "root-with-jacobian"

    def blank(self, x: Vector) -> Point[Fit]:
        F, columns = (jnp.zeros(shape, x.dtype) for shape in (x.size, (x.size, x.size)))
        return super().blank(x)._replace(detail=Fit(F, columns, None))

    def point(self, x: Vector, evaluation: Evaluation, for_gtol: bool) -> Point:
        return super().point(x, evaluation, for_gtol)._replace(detail=evaluation.fit)

    def keeps(self, accepted: Array, first: Array, point: Point, trial: Point) -> Array:
        return accepted
