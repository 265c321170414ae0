"""A progress bar on the host, for a solve or a whole batch."""

import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from jaxqn._checks import UNLIMITED
from jaxqn._driver.state import SolverState


def checked(progress: Any) -> bool:
    if not isinstance(progress, bool):
        raise TypeError(f"`progress` must be True or False, not {progress!r}.")
    if progress and importlib.util.find_spec("tqdm") is None:
        raise ModuleNotFoundError("`progress=True` needs tqdm: pip install tqdm", name="tqdm")
    return progress


class Summary(NamedTuple):
    """Sums over the lanes, and then the largest values in any."""

    lanes: Array
    running: Array
    nfev: Array
    nit: Array
    maxiter: Array
    fun: Array
    grad_norm: Array


def report(state: SolverState) -> None:
    running, point = state.is_running.astype(jnp.int32), state.point
    own = Summary(jnp.int32(1), running, state.nfev, state.nit, state.limits.maxiter, point.f, point.reduced.g_norm)
    jax.debug.callback(Bar(), _of_all_lanes(own))


@custom_vmap
def _of_all_lanes(summary: Summary) -> Summary:
    return summary


@_of_all_lanes.def_vmap
def _(size: int, batched: Any, summary: Summary) -> tuple[Summary, Summary]:
    # An answer that is not batched makes `vmap` call the host once, and not once for each lane.
    each = [jnp.broadcast_to(values, (size,)) for values in summary]
    joined = Summary(*(jnp.sum(a, dtype=a.dtype) for a in each[:2]), *map(jnp.max, each[2:]))
    return _of_all_lanes(joined), jax.tree.map(lambda _: False, joined)


class Bar:
    """It counts the iterations of one solve, or the finished lanes of a batch. Each run opens a new one."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._nfev = 0

    def __call__(self, summary: Summary) -> None:
        from tqdm.auto import tqdm

        lanes, running, nfev, nit, maxiter, fun, grad_norm = (value.item() for value in summary)
        if nfev < self._nfev:  # the last run was interrupted
            self._close()
        if lanes > 1:
            done, total, unit, text = lanes - running, lanes, "lane", f"iteration {nit}"
        else:
            done, total, unit = nit, None if maxiter == UNLIMITED else maxiter, "it"
            text = f"f={fun:.6g}, |g|={grad_norm:.2g}"
        if self._bar is None:
            self._bar = tqdm(desc="jaxqn", initial=done, total=total, unit=unit, miniters=0)
        self._nfev = nfev
        self._bar.set_postfix_str(f"{text}, {nfev} evaluations", refresh=False)
        self._bar.update(done - self._bar.n)
        if not running:
            self._close()

    def _close(self) -> None:
        self._bar.close()
        self._bar, self._nfev = None, 0
