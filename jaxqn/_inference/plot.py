"""Plots: of a solve's convergence, a fit, profiles and contours."""

import math
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._implicit.rule import Condition
from jaxqn._inference.likelihood import covariance
from jaxqn._inference.regions import GIVEN, Contour, Edge, Intervals, edge_of, intervals
from jaxqn._results.covariance import Covariance, of_jacobian
from jaxqn._results.result import Result, solver_state
from jaxqn._status import Status

# More lines or panels than these only fill the picture.
MOST_LANES, MOST_PROFILES = 200, 12
# Of a curve; and the standard errors on either side of a normal estimate that hold 95% of it.
POINTS, WIDTH = 400, 1.96


def plot(
    result: Result | Intervals | Contour,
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
    Of `Intervals` it draws the first 12 profiles, each beside its parabola; and of a `Contour`, the curve.

    Args:
        result: Of a solver, of `intervals` outside `jit`, or of `contour`.
        axes: The matplotlib axes to draw in, such as those of an earlier plot. None makes a figure.
        model: `model(x, t)` gives the curve of the parameters x at the points t.
        data: The pair `(t, y)` that was fitted.
        covariance: For the band. By default it comes from the Jacobian of a result of `least_squares`.
        style: Passed to matplotlib's `plot`. With a `label` there is a legend.

    Returns:
        The axes: two for a result, an array with one for each profile, and a single one for a contour.
    """
    if isinstance(result, Intervals):
        return _draw_profiles(result, axes, style)
    if isinstance(result, Contour):
        return _draw_contour(edge_of(result), _panels(axes, 1)[0], style)
    if not isinstance(result, Result):
        raise TypeError(f"`result` must be a jaxqn.Result, Intervals or Contour, not {type(result).__name__}.")
    if (model is None) != (data is None) or (model is None and covariance is not None):
        raise TypeError("To draw a fit, pass both `model` and `data`.")
    if model is None and result.trace is None:
        raise ValueError("This result has no trace to plot. Solve with, for example, trace=1000.")
    axes = _panels(axes, 2, sharex=True)
    if model is None:
        _draw_convergence(result, axes, style)
    else:
        _draw_fit(result, axes, model, data, covariance, style)
    return axes


def _panels(axes: Any, count: int, **options: Any) -> Any:
    if axes is None:
        import matplotlib.pyplot as plt

        columns = math.ceil(count / (rows := math.ceil(count / 3)))
        figure = plt.figure(figsize=(min(4.5 * columns, 10), 0.5 + 3 * rows), layout="constrained")
        axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
        for spare in axes[count:]:
            spare.remove()
        return axes[:count]
    if np.size(axes) != count:
        raise ValueError(f"`axes` must be {count} matplotlib axes, as from `plt.subplots(1, {count})[1]`.")
    return axes if np.ndim(axes) == 1 else np.ravel(axes)


def _draw_profiles(found: Intervals, axes: Any, style: dict[str, Any]) -> Any:
    """A profile is drawn through the ends of intervals, from a sixteenth of the width to half as much again."""
    if found not in GIVEN:
        raise ValueError("Profiles need the function. Draw just what jaxqn.intervals has returned outside `jit`.")
    (given, options), edge, normal = GIVEN[found], jax.device_get(edge_of(found)), statistics.NormalDist()
    radius = min(float(edge.radius), 7) if edge.level > 1 - 1e-5 else normal.inv_cdf(0.5 + float(edge.level) / 2)
    levels = (2 * normal.cdf(k / 16 * radius) - 1 for k in range(1, 25))
    edges = [edge_of(intervals(*given, level=min(level, 1 - 1e-15), **options)) for level in levels]
    ends = np.array([np.where(np.asarray(each.status) == Status.CONVERGED, each.points, np.nan) for each in edges])
    radii, errors = np.array([each.radius for each in edges]), np.diag(covariance(*given, **options).matrix) ** 0.5
    points, z = np.vstack([ends[::-1, 0], edge.value, ends[:, 1]]), np.hstack([-radii[::-1], 0, radii])
    axes = _panels(axes, min(len(errors), MOST_PROFILES))
    for i, panel in enumerate(axes):
        (line,) = panel.plot(points[:, i], z * z, **({"label": "profile"} | style))
        if 0 < errors[i] < np.inf:
            panel.plot(edge.value[i] + errors[i] * z, z * z, "--", color="0.5", linewidth=1, label="parabola")
        panel.axhline(edge.radius**2, color="0.3", linewidth=0.8)
        panel.vlines(edge.points[:, i], 0, edge.radius**2, color=line.get_color(), linestyle=":")
        panel.set(xlabel=edge.name_of(i), ylabel="rise of χ²", ylim=(0, None))
    axes[0].legend()
    return axes


def _draw_contour(edge: Edge, panel: Any, style: dict[str, Any]) -> Any:
    curves = np.reshape(edge.points, (-1, *edge.points.shape[-2:]))[:MOST_LANES]
    for points, level, centre in zip(curves, np.ravel(edge.level), np.reshape(edge.value, (-1, 2)), strict=False):
        (line,) = panel.plot(*np.vstack([points, points[:1]]).T, **({"label": f"{100 * level:.4g}%"} | style))
        panel.plot(*centre, "+", color=line.get_color())
    panel.set(xlabel=edge.name_of(0), ylabel=edge.name_of(1))
    if np.isnan(curves).all():
        panel.set_title("The region is open, or its edge was not found")
    panel.legend().set_visible(len(curves) <= MOST_PROFILES)
    return panel


def _draw_convergence(result: Result, axes: Any, style: dict[str, Any]) -> None:
    trace: Any = result.trace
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
        raise ValueError("This result is a batch. Draw one fit of it: result[0].")
    if t.ndim != 1 or t.shape != y.shape:
        raise ValueError(f"`data` must be two vectors (t, y) of one length, not of shapes {t.shape} and {y.shape}.")
    fit, space = state.point.fit, state.problem.space
    if covariance is None and result.rank is None:
        raise ValueError("This result holds no dense Jacobian. For the band, pass `covariance`=jaxqn.covariance(...).")
    grid, x = np.linspace(np.nanmin(t), np.nanmax(t), POINTS), space.flatten(state.point.x)
    covariance = covariance or of_jacobian(fit, Condition(state).is_free, fit.r.size).covariance(space, "x", x)
    curve = lambda x: jnp.broadcast_to(model(state.problem.tree(space.unflatten(x)), grid), grid.shape)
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
