"""Put a solver together. This is the one place that knows which step, criterion and recovery suit which problem."""

from collections.abc import Callable

from jaxqn._driver.monitor import checked_length
from jaxqn._driver.state import Implicit, Solver
from jaxqn._measurement.measurement import Measurer
from jaxqn._methods import registry
from jaxqn._problems.problem import Problem, RootFindingWithJacobian
from jaxqn._sqp.sqp import SQP
from jaxqn._steps.bounds import Projected, TwoMetric
from jaxqn._steps.line import Line, OnFreeEntries
from jaxqn._steps.protocol import (
    Algorithm,
    BFGSModel,
    BoundedModel,
    DiagonalModel,
    FitMethod,
    LagrangianModel,
    Method,
    Model,
    Restartable,
    Stepper,
)
from jaxqn._stopping.convergence import Convergence
from jaxqn._stopping.decisions import Rule
from jaxqn._stopping.fits import ExactBackwardError, FitConvergence
from jaxqn._stopping.newton import Newton
from jaxqn._stopping.protocol import Criterion
from jaxqn._stopping.roots import BackwardError


def _unconstrained(algorithm: Algorithm, max_trials: int | None) -> Restartable:
    stepper = Line(algorithm, max_trials) if isinstance(algorithm, Model) else algorithm
    assert isinstance(stepper, Restartable)
    return stepper


def _bounded(model: BFGSModel | DiagonalModel, max_trials: int | None) -> Restartable:
    return Projected(model, max_trials) if isinstance(model, BFGSModel) else TwoMetric(model, max_trials)


def _stepper_for(arguments: tuple[str, ...]) -> tuple[type, Callable[..., Restartable]]:
    """By the arguments that a minimisation has: what its method must be able to do, and its stepper."""
    match arguments:
        case ():
            return Algorithm, _unconstrained
        case ("fixed",):
            return Algorithm, lambda *parts: OnFreeEntries(_unconstrained(*parts))
        case [*_, "bounds" | "fixed" | "l1"]:
            return BoundedModel, _bounded
        case _ if "l1" in arguments:
            raise ValueError("`l1` combines with `bounds` and `fixed`, but not with `equality` or `inequality`.")
    return LagrangianModel, SQP


def minimiser_options(method: object, arguments: tuple[str, ...]) -> object:
    """The options that `method` stands for, if it can take these arguments."""
    ability, _ = _stepper_for(arguments)
    options = registry.options_of(method, Method, ability)
    if not issubclass(registry.entry_of(options).algorithm, ability):
        raise ValueError(
            f"`method` {method!r} cannot take `{'` with `'.join(arguments)}`. Use {registry.names_of(ability)}."
        )
    return options


def minimiser(
    problem: Problem,
    method: object,
    derivative: object,
    trace: object,
    is_warm: bool,
    criterion: Criterion | None = None,
    max_trials: int | None = None,
) -> Solver:
    algorithm = registry.algorithm_of(minimiser_options(method, problem.arguments), problem.space)
    if problem.arguments not in ((), ("fixed",)):
        algorithm.check_constrained()
    stepper = _stepper_for(problem.arguments)[1](algorithm, max_trials)
    measurer = Measurer.of(problem.space)
    recovery = Newton(stepper, measurer, Rule(measurer.directions, is_warm, algorithm.measures_on_the_way), max_trials)
    length = checked_length(trace)
    return Solver(algorithm, stepper, criterion or Convergence(), recovery, is_warm, _checked(derivative), length)


def fit_options(method: object) -> object:
    """The options that `method` stands for: those of Levenberg–Marquardt, or of a method of minimisation."""
    own = [name for entry in registry.entries(FitMethod) for name in entry.spellings]
    if isinstance(method, FitMethod) or (isinstance(method, str) and method.lower() in own):
        return registry.options_of(method, FitMethod)
    try:
        return registry.options_of(method)
    except ValueError as error:
        raise ValueError(f"{error} Or choose 'lm', which uses the Jacobian.") from None


def fitter(problem: Problem, method: object, derivative: object, trace: object, is_warm: bool = False) -> Solver:
    if not isinstance(method, FitMethod):
        return minimiser(problem, method, derivative, trace, is_warm)
    return _without_recovery(problem, method, FitConvergence(), derivative, trace)


def root_finder(problem: Problem, method: object, derivative: object, trace: object, is_warm: bool = False) -> Solver:
    criterion = ExactBackwardError() if isinstance(problem, RootFindingWithJacobian) else BackwardError()
    return _without_recovery(problem, method, criterion, derivative, trace)


def _without_recovery(
    problem: Problem, options: object, criterion: Criterion, derivative: object, trace: object
) -> Solver:
    algorithm = registry.algorithm_of(options, problem.space)
    assert isinstance(algorithm, Stepper)
    return Solver(algorithm, algorithm, criterion, None, False, _checked(derivative), checked_length(trace))


def _checked(derivative: object) -> Implicit:
    if not isinstance(derivative, Implicit | None):
        raise TypeError(f"`derivative` must be a jaxqn.Implicit or None, not {derivative!r}.")
    return derivative or Implicit()
