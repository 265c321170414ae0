"""A result in words."""

import collections
import textwrap

import jax
import numpy as np

from jaxqn._algebra.pytrees import PyTree
from jaxqn._driver.state import SolverState
from jaxqn._results.covariance import free_entries, rank_of
from jaxqn._status import Status
from jaxqn._stopping.protocol import Ending


def message_of(state: SolverState) -> str:
    if not _is_concrete(state.status):
        return "The message is not known while tracing. Read `status`, or return the result from the jit."
    codes = np.asarray(state.status)
    if codes.ndim:
        counts = collections.Counter(codes.ravel().tolist()).most_common()
        return f"{codes.size} lanes: " + ", ".join(f"{count} {Status(code).name}" for code, count in counts) + "."
    status, solver, limits, eps = (
        Status(int(codes)),
        state.solver,
        jax.device_get(state.limits),
        state.problem.space.eps,
    )
    distance = f"{state.problem.in_words(state.point)} ({solver.criterion.demand(state.criterion, limits, eps)})"
    ending = Ending(status, state.point, limits, eps, distance, state.problem.constraints.most_violated(state.point))
    own = state.problem.not_finite(state.point) if status == Status.NONFINITE_START else None
    if own is None and solver.recovery is not None:
        own = solver.recovery.explain(state.recovery, ending)
    own = own or solver.criterion.explain(state.criterion, ending)
    return f"{status.name}: {own or _explanation(ending)}{state.problem.remark()}{_lost_rank(state)}"


def _lost_rank(state: SolverState) -> str:
    if not state.success or (rank := rank_of(state)) is None or rank == (free := np.sum(free_entries(state))):
        return ""
    return (
        f" The Jacobian has rank {rank} for {free} free entries, so x is not determined. Parameters are redundant, "
        "or have run onto a plateau; then start nearer to the answer."
    )


def summary(state: SolverState, **fields: PyTree) -> str:
    rows = {"message": textwrap.fill(message_of(state), 100)}
    for name, field in (fields | {"nit": state.nit, "nfev": state.nfev}).items():
        value = jax.tree.map(lambda leaf: np.asarray(leaf) if _is_concrete(leaf) else leaf, field)
        with np.printoptions(threshold=12, edgeitems=3):
            rows[name] = textwrap.shorten(str(value), 400) if len(str(value)) > 400 else str(value)
    rows["method"] = str(state.solver.algorithm.options)
    return "\n".join(f"{name:>8}: " + text.replace("\n", "\n" + " " * 10) for name, text in rows.items())


def _is_concrete(value: object) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and not isinstance(value, jax.core.Tracer)


def _explanation(ending: Ending) -> str:
    """For the statuses that mean the same under every criterion."""
    go_on = f"The {ending.distance}. Go on with jaxqn.resume(fun, result.state, args"
    match ending.status:
        case Status.RUNNING:
            return "the solve has not ended."
        case Status.MAXITER | Status.MAXFUN:
            name = ending.status.name.lower()
            return f"reached {name} = {getattr(ending.limits, name)}. {go_on}, {name}=...)."
        case Status.STOPPED:
            return f"the callback asked for a stop. {go_on})."
        case Status.INVALID_BOUNDS:
            return "a lower bound is above its upper one, or NaN; or an `l1` weight is negative. Nothing was evaluated."
    return f"the {ending.distance}."
