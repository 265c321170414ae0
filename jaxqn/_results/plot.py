"""The plot of a result: its convergence, or its fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._results.covariance import Covariance, free_entries, of_jacobian
from jaxqn._results.result import Result, solver_state

# More lines than this only fill the picture.
MOST_LANES = 200
# Of a curve; and the standard errors on either side of a normal estimate that hold 95% of it.
POINTS, WIDTH = 400, 1.96


def plot(
    result: Result,
    axes: Any = None,
    *,
    model: Callable[..., Any] | None = None,
    data: Any = None,
    covariance: Covariance | None = None,
    **style: Any,
) -> Any:
    """Plot the value and the gradient's largest entry against evaluations. It needs matplotlib, and `trace=N`.

    The value is shown above the last one of its solve, so that an offset or a sign hides nothing.
    For a root the panels show ‖F‖₂ and ‖F‖∞. Of a batch, the first 200 lanes are drawn.

    With `model` and `data` it draws a fit instead: the curve with its 95% confidence band, and the residuals.

    Args:
        result: Of `minimize`, `least_squares`, `root` or `resume`.
        axes: Two matplotlib axes to draw in, such as those of an earlier plot. None makes a figure.
        model: `model(x, t)` gives the curve of the parameters x at the points t.
        data: The pair `(t, y)` that was fitted.
        covariance: For the band. By default it comes from the Jacobian of a result of `least_squares`.
        style: Passed to matplotlib's `plot`. With a `label` there is a legend.

    Returns:
        The two axes.
    """
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be a jaxqn.Result, not {type(result).__name__}.")
    if (model is None) != (data is None) or (model is None and covariance is not None):
        raise TypeError("To draw a fit, pass both `model` and `data`.")
    if model is None and result.trace is None:
        raise ValueError("This result has no trace to plot. Solve with, for example, trace=1000.")
    if axes is None:
        import matplotlib.pyplot as plt

        _, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharex=True, layout="constrained")
    if np.shape(axes) != (2,):
        raise ValueError("`axes` must be two matplotlib axes, as from `plt.subplots(1, 2)[1]`.")
    if model is None:
        _draw_convergence(result, axes, style)
    else:
        _draw_fit(result, axes, model, data, covariance, style)
    return axes


def _draw_convergence(result: Result, axes: Any, style: dict[str, Any]) -> None:
    trace = result.trace
    assert trace is not None
    nfev, fun, norm = (np.reshape(a, (-1, a.shape[-1]))[:MOST_LANES] for a in (trace.nfev, trace.fun, trace.grad_norm))
    state, labels = solver_state(result.state), ("‖F‖₂", "‖F‖∞")
    if not state.problem.is_root:
        labels = "f above its last value", "‖gradient‖∞"
        with np.errstate(invalid="ignore"):
            fun = fun - np.reshape(state.point.f, (-1, 1))[:MOST_LANES]
    if len(nfev) > 1:
        style = {"alpha": 0.3, "linewidth": 0.8} | style
    for panel, values, title in zip(axes, (fun, norm), labels, strict=True):
        # One line with gaps, so that a batch has one colour and one entry in the legend.
        x, y = (np.pad(a.astype(float), ((0, 0), (0, 1))).ravel() for a in (nfev, values))
        shown = (y > 0) & np.isfinite(y)
        panel.plot(np.where(shown, x, np.nan), np.where(shown, y, np.nan), **style)
        panel.set(xlabel="evaluations", ylabel=title, yscale="log" if shown.any() else panel.get_yscale())
        panel.grid(alpha=0.3)
    if "label" in style:
        axes[1].legend()


def _draw_fit(result: Result, axes: Any, model: Any, data: Any, covariance: Covariance | None, style: dict) -> None:
    state, (t, y) = solver_state(result.state), map(np.asarray, data)
    if state.status.ndim:
        raise ValueError("This result is a batch. Draw one fit of it: jax.tree.map(lambda a: a[0], result).")
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"`data` must be two vectors (t, y) of one length, not of shapes {t.shape} and {y.shape}.")
    fit, space = state.point.fit, state.problem.space
    if covariance is None and not state.problem.form.has_jacobian:
        raise ValueError("This result holds no Jacobian. For the band, pass `covariance`=jaxqn.covariance(...).")
    covariance = covariance or of_jacobian(state, fit, free_entries(state), fit.r.size)

    grid, x = np.linspace(np.nanmin(t), np.nanmax(t), POINTS), space.flatten(state.point.x)

    def curve(x: jax.Array) -> jax.Array:
        return jnp.broadcast_to(model(state.problem.tree(space.unflatten(x)), grid), grid.shape)

    values, slopes = np.asarray(curve(x)), np.asarray(jax.jacfwd(curve)(x), float)
    with np.errstate(invalid="ignore"):
        half = WIDTH * np.sqrt(np.sum(slopes @ np.asarray(covariance.matrix, float) * slopes, axis=1).clip(0))
    (line,) = axes[0].plot(grid, values, **style)
    axes[0].fill_between(grid, values - half, values + half, color=line.get_color(), alpha=0.25, linewidth=0)
    axes[0].plot(t, y, ".", color="0.3", markersize=4, zorder=1)
    axes[0].set(ylabel="data, fit and 95% band")
    axes[1].axhline(0, color="0.3", linewidth=0.8)
    axes[1].plot(t, y - np.asarray(model(result.x, t)), ".", color=line.get_color(), markersize=4)
    axes[1].set(ylabel="data − fit")
    if "label" in style:
        axes[0].legend()
