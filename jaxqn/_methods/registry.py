"""Every method: its name, its options, and what runs them. The tests take their lists from here."""

from typing import NamedTuple

from jaxqn._algebra.space import Space
from jaxqn._least_squares.levenberg_marquardt import FitStepper, LevenbergMarquardt, RootLevenbergMarquardt, RootStepper
from jaxqn._methods import broyden_class, broyden_root, corrected_bns, dense, lbfgs, lsr1, reduced_hessian, scaled_bns
from jaxqn._steps.protocol import Algorithm, FitMethod, FullMatrix, Method, RootMethod

# At this size the matrix takes 0.8 GB in float64, and an update needs room for several.
DENSE_LIMIT = 10_000


class Entry(NamedTuple):
    name: str  # saved states know the method by it, so it can never change
    options: type[Method | RootMethod | FitMethod]
    algorithm: type[Algorithm]
    called: tuple[str, ...] | None = None  # what users write for it, if that is not just its name

    @property
    def spellings(self) -> tuple[str, ...]:
        return (self.name,) if self.called is None else self.called


# "auto" is the first that can take the problem.
METHODS = [
    Entry("scaled-bns", scaled_bns.ScaledBNS, scaled_bns.ScaledBNSModel, called=()),
    Entry("lbfgs", lbfgs.LBFGS, lbfgs.LBFGSModel, called=("lbfgs", "l-bfgs-b")),
    Entry("corrected-bns", corrected_bns.CorrectedBNS, corrected_bns.CorrectedBNSModel),
    Entry("broyden-class", broyden_class.BroydenClass, broyden_class.BroydenClassModel),
    Entry("lrhr", reduced_hessian.LRHR, reduced_hessian.LRHRModel),
    Entry("rhr", reduced_hessian.RHR, reduced_hessian.RHRModel),
    Entry("bfgs", dense.BFGS, dense.BFGSFactorModel),
    Entry("sr1", dense.SR1, dense.SR1Model),
    Entry("lsr1", lsr1.LSR1, lsr1.TrustRegion),
    Entry("ssbroyden", dense.SSBroyden, dense.SSBroydenModel),
    Entry("broyden", broyden_root.Broyden, broyden_root.BroydenStepper),
    Entry("multisecant", broyden_root.Multisecant, broyden_root.MultisecantStepper),
    Entry("root-lm", RootLevenbergMarquardt, RootStepper, called=("lm",)),
    Entry("lm", LevenbergMarquardt, FitStepper, called=("lm", "trf", "dogbox")),
]


def entries(family: type = Method, ability: type = Algorithm) -> list[Entry]:
    return [entry for entry in METHODS if issubclass(entry.options, family) and issubclass(entry.algorithm, ability)]


def names_of(ability: type) -> str:
    """For a message: the methods of minimisation that have an ability."""
    *others, last = ["'auto'", *(repr(entry.spellings[0]) for entry in entries(Method, ability) if entry.spellings)]
    return f"{', '.join(others)} or {last}"


def options_of(given: object, family: type = Method, ability: type = Algorithm) -> object:
    """The `method` argument as options. "auto" is the first method of minimisation that has the ability."""
    if isinstance(given, family):
        return given
    known = {"auto": entries(family, ability)[0]} if family is Method else {}
    known |= {spelling: entry for entry in entries(family) for spelling in entry.spellings}
    names, example = ", ".join(map(repr, known)), next(entry for entry in entries(family) if entry.spellings).options
    if not isinstance(given, str):
        raise TypeError(
            f"`method` must be one of {names}, or an object such as jaxqn.{example.__name__}(), not {given!r}."
        )
    if given.lower() not in known:
        raise ValueError(f"Unknown `method` {given!r}. Choose one of {names}.")
    return known[given.lower()].options()


def entry_of(options: object) -> Entry:
    for kind in type(options).__mro__:
        for entry in METHODS:
            if entry.options is kind:
                return entry
    raise TypeError(f"`method` {options!r} is not in the registry of methods, {__name__}.")


def algorithm_of(options: object, space: Space) -> Algorithm:
    kind = entry_of(options).algorithm
    if issubclass(kind, FullMatrix) and space.size > DENSE_LIMIT:
        gigabytes = space.size**2 * space.dtype.itemsize / 1e9
        raise ValueError(
            f"{type(options).__name__} is a dense `method`, with a limit of n = {DENSE_LIMIT} variables; x0 has "
            f"{space.size}, whose matrix would take {gigabytes:,.1f} GB. "
            "Use a limited-memory method, such as 'auto' or 'lbfgs'."
        )
    return kind(kind.resolved(options, space), space)
