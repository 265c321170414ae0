"""Every method: its name, its options, what runs them and what it can do. The tests take their lists from here."""

from typing import Any, NamedTuple

from jaxqn._algebra.space import Space
from jaxqn._least_squares.levenberg_marquardt import FitStepper, LevenbergMarquardt
from jaxqn._least_squares.root import RootLevenbergMarquardt, RootStepper
from jaxqn._methods import dense
from jaxqn._methods.bns import CorrectedBNS, CorrectedBNSModel, ScaledBNS, ScaledBNSModel
from jaxqn._methods.broyden_root import Broyden, BroydenStepper, Multisecant
from jaxqn._methods.lbfgs import LBFGS, BroydenClass, BroydenClassModel, LBFGSModel
from jaxqn._methods.lsr1 import LSR1, TrustRegion
from jaxqn._methods.reduced_hessian import LRHR, RHR, ReducedHessianModel, resolved_lrhr
from jaxqn._sqp.sqp import SQP
from jaxqn._steps.line import Line, TwoMetric
from jaxqn._steps.protocol import Algorithm, Method, Model, Stepper

# At this size the matrix takes 0.8 GB in float64, and an update needs room for several.
DENSE_LIMIT = 10_000


class Entry(NamedTuple):
    name: str  # saved states know the method by it, so it can never change
    options: type
    algorithm: type[Algorithm]
    called: tuple[str, ...] | None = None  # what users write for it, if that is not just its name
    is_dense: bool = False  # it keeps n × n numbers. So it can take any matrix as `hess_inv0`, and n has a limit
    is_definite: bool = True  # so it needs no search to descend, and can precondition
    in_box: bool = False  # it takes `bounds` and `l1`. Its model has `learnt`, and its matrix `initial`
    has_sqp: bool = False  # it takes `equality` and `inequality`. SQP keeps a BFGS model of its own

    @property
    def spellings(self) -> tuple[str, ...]:
        return (self.name,) if self.called is None else self.called

    def takes(self, arguments: tuple[str, ...]) -> bool:
        if {"equality", "inequality"} & set(arguments):
            return self.has_sqp
        return self.in_box or set(arguments) <= {"fixed"}


# The first is "auto", unless a solve finds that a dense method pays.
METHODS = [
    Entry("scaled-bns", ScaledBNS, ScaledBNSModel, called=("auto",), in_box=True, has_sqp=True),
    Entry("lbfgs", LBFGS, LBFGSModel, called=("lbfgs", "l-bfgs-b"), in_box=True, has_sqp=True),
    Entry("corrected-bns", CorrectedBNS, CorrectedBNSModel, in_box=True),
    Entry("broyden-class", BroydenClass, BroydenClassModel),
    Entry("lrhr", LRHR, ReducedHessianModel),
    Entry("rhr", RHR, ReducedHessianModel, is_dense=True),
    Entry("bfgs", dense.BFGS, dense.BFGSFactorModel, is_dense=True),
    Entry("sr1", dense.SR1, dense.SR1Model, is_dense=True, is_definite=False),
    Entry("lsr1", LSR1, TrustRegion, is_definite=False),
    Entry("ssbroyden", dense.SSBroyden, dense.SSBroydenModel, is_dense=True),
    Entry("broyden", Broyden, BroydenStepper),
    Entry("multisecant", Multisecant, BroydenStepper),
    Entry("root-lm", RootLevenbergMarquardt, RootStepper, called=("lm",), is_dense=True),
    Entry("lm", LevenbergMarquardt, FitStepper, called=("lm", "trf", "dogbox"), is_dense=True),
]


def entries(*families: type) -> list[Entry]:
    return [entry for entry in METHODS if issubclass(entry.options, families or Method)]


def options_of(given: object, *families: type) -> Any:
    """The `method` argument as options."""
    if isinstance(given, families or Method):
        return given
    known = {spelling: entry for entry in entries(*families) for spelling in entry.spellings}
    names, example = ", ".join(map(repr, known)), entries(*families)[1].options
    if not isinstance(given, str):
        raise TypeError(
            f"`method` must be one of {names}, or an object such as jaxqn.{example.__name__}(), not {given!r}."
        )
    if given.lower() not in known:
        raise ValueError(f"Unknown `method` {given!r}. Choose one of {names}.")
    return known[given.lower()].options()


def is_auto(given: object) -> bool:
    return isinstance(given, str) and given.lower() == "auto"


def entry_of(options: object) -> Entry:
    if found := [entry for kind in type(options).__mro__ for entry in METHODS if entry.options is kind]:
        return found[0]
    raise TypeError(f"`method` {options!r} is not in the registry of methods, {__name__}.")


def algorithm_of(options: object, space: Space, is_sparse: bool = False) -> Any:
    entry = entry_of(options)
    if entry.is_dense and not is_sparse and space.size > DENSE_LIMIT:
        gigabytes = space.size**2 * space.dtype.itemsize / 1e9
        raise ValueError(
            f"{type(options).__name__} is a dense `method`, with a limit of n = {DENSE_LIMIT} variables; x0 has "
            f"{space.size}, whose matrix would take {gigabytes:,.1f} GB. "
            "Use a limited-memory method, such as 'auto' or 'lbfgs'; or for a sparse Jacobian, pass `jac_sparsity`."
        )
    return entry.algorithm(resolved_lrhr(options, space) if isinstance(options, LRHR) else options, space)


def stepper_of(algorithm: Any, arguments: tuple[str, ...], max_trials: int | None) -> Stepper:
    """For a problem with these arguments."""
    options, entry = algorithm.options, entry_of(algorithm.options)
    is_general = {"equality", "inequality"} & set(arguments)
    if not isinstance(options, Method):
        return algorithm
    if is_general and "l1" in arguments:
        raise ValueError("`l1` combines with `bounds` and `fixed`, but not with `equality` or `inequality`.")
    if not entry.takes(arguments):
        *others, last = (repr(other.spellings[0]) for other in entries() if other.takes(arguments))
        given = "` with `".join(arguments)
        raise ValueError(f"`method` {entry.spellings[0]!r} cannot take `{given}`. Use {', '.join(others)} or {last}.")
    if set(arguments) <= {"fixed"}:
        return Line(algorithm, max_trials) if isinstance(algorithm, Model) else algorithm
    if getattr(options, "history_dtype", None):
        raise ValueError("`history_dtype` cannot be used with `bounds`, `equality` or `inequality`, which widen it.")
    if is_general:
        return SQP(algorithm.space, algorithm.options.memory, isinstance(options, ScaledBNS), max_trials)
    return TwoMetric(algorithm, max_trials)
