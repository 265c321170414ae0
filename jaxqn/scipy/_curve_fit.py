"""`scipy.optimize.curve_fit`, for a model that is written in JAX."""

import contextlib
import functools
import inspect
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy.optimize import OptimizeWarning

from jaxqn._algebra.matrices import matmul
from jaxqn._algebra.pytrees import Function, Record, is_traced
from jaxqn._api.minimize import least_squares
from jaxqn._checks import one_of, refuse_unknown, transferring
from jaxqn._problems.problem import LOSSES
from jaxqn._results.covariance import of_jacobian
from jaxqn._results.result import Result, solver_state


class Observations(Record):
    x: Any
    y: Array
    sigma: Array | None  # a standard deviation for each y, or the Cholesky factor of their covariance
    is_present: Array | None  # traced data keep their shape, so missing points are masked

    @property
    def count(self) -> Any:
        return self.y.size if self.is_present is None else jnp.sum(self.is_present) * (self.y.size // self.y.shape[-1])

    def broadcast_to(self, shape: tuple[int, ...]) -> "Observations":
        """One y may stand for all the values of the model."""
        y, sigma = jnp.broadcast_to(self.y.reshape(()), shape), self.sigma
        return Observations(self.x, y, None if sigma is None else jnp.broadcast_to(sigma.reshape(()), y.size), None)

    def whitened(self, model: Array) -> Array:
        if jnp.broadcast_shapes(model.shape, self.y.shape) != self.y.shape and model.size != self.y.size:
            raise ValueError(f"`f` returns the shape {model.shape}, and `ydata` has {self.y.shape}.")
        r = (model.reshape(self.y.shape) if model.size == self.y.size else model) - self.y
        r = (r if self.is_present is None else jnp.where(self.is_present, r, 0)).ravel()
        if self.sigma is None:
            return r
        return solve_triangular(self.sigma, r, lower=True) if self.sigma.ndim == 2 else r / self.sigma


def checked_observations(x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> Observations:
    # Callers match on the words of these errors, so they are SciPy's.
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function. Pass 'raise' or 'omit'.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{None, 'raise', 'omit'}}, not {nan_policy!r}.")
    xp: Any = jnp if is_traced(x, y, sigma) else np
    dtype = y.dtype if isinstance(y, jax.Array) and jnp.issubdtype(y.dtype, jnp.floating) else jnp.result_type(float)
    # Copies, since JAX remembers what it has made of an array that a function closed over.
    y, sigma = xp.array(y, dtype, ndmin=1), None if sigma is None else xp.array(sigma, dtype)
    # As in SciPy, sequences become float64, which the model may need, and any other object reaches it as it is.
    is_array = isinstance(x, list | tuple) or (hasattr(x, "__array__") and not hasattr(x, "columns"))
    if is_array and not isinstance(x, jax.Array):
        x = jnp.asarray(x) if any(isinstance(a, jax.Array) for a in jax.tree.leaves(x)) else np.array(x, float)
    if y.size == 0:
        raise ValueError("`ydata` must not be empty!")
    if sigma is not None and sigma.shape != (y.size, y.size):
        if sigma.size != 1 and sigma.shape not in (y.shape, (y.size,)):
            raise ValueError(f"`sigma` has incorrect shape: {sigma.shape}, for {y.size} data points.")
        sigma = xp.broadcast_to(sigma.ravel(), y.size)

    checks_finite = nan_policy is None if check_finite is None else check_finite
    for name, array in ({"xdata": x, "ydata": y} if is_array else {"ydata": y}).items():
        if xp is np and (checks_finite or nan_policy == "raise"):
            _refuse(name, ~np.isfinite(array) if checks_finite else np.isnan(array))

    observations = Observations(x, y, sigma, None)
    if nan_policy == "omit":
        rows = [a.reshape(-1, y.shape[-1]) for a in ((x, y) if is_array else (y,))]
        is_missing = xp.concatenate([xp.isnan(part) for part in rows]).any(axis=0)
        observations = (_masked if xp is jnp or not is_array else _dropped)(observations, ~is_missing)
    if (sigma := observations.sigma) is not None and sigma.ndim == 2:
        sigma = jnp.linalg.cholesky(sigma)
        if not is_traced(sigma) and not np.isfinite(sigma).all():
            raise ValueError("`sigma` must be positive definite.")
    return observations._replace(sigma=sigma)


def _refuse(name: str, is_odd: np.ndarray) -> None:
    if is_odd.any():
        places = ", ".join(f"{name}{index}" for index in np.argwhere(is_odd)[:5].tolist())
        raise ValueError(
            f"The input contains nan or infinite values, as at {places}. For missing data pass nan_policy='omit'."
        )


def _dropped(data: Observations, kept: np.ndarray) -> Observations:
    sigma, rows = data.sigma, np.broadcast_to(kept, data.y.shape).ravel()
    if not kept.any():
        raise ValueError("Every data point has a NaN, so none is left to fit.")
    if sigma is not None:
        sigma = sigma[np.ix_(*[rows] * sigma.ndim)]
    return Observations(data.x[..., kept], data.y[..., kept], sigma, None)


def _masked(data: Observations, kept: Array) -> Observations:
    """A missing point takes the x of one that is present, where the model is likely to have a derivative."""
    x, sigma, rows = data.x, data.sigma, jnp.broadcast_to(kept, data.y.shape).ravel()
    if isinstance(x, jax.Array):
        x = jnp.where(kept, x, jnp.take(x, jnp.argmax(kept)[None], axis=-1))
    elif isinstance(x, np.ndarray):
        x = np.where(is_whole := ~np.isnan(x).reshape(-1, x.shape[-1]).any(axis=0), x, x[..., [np.argmax(is_whole)]])
    if sigma is not None and sigma.ndim == 2:
        sigma = jnp.where(jnp.outer(rows, rows), sigma, jnp.eye(rows.size, dtype=sigma.dtype))
    elif sigma is not None:
        sigma = jnp.where(rows, sigma, 1)
    # With no point at all, the fit must fail.
    kept |= ~kept.any()
    return Observations(x, jnp.where(kept, data.y, 0), sigma, kept)


TOLERANCES = "ftol", "xtol", "gtol"
# MINPACK's codes.
SUCCEEDED, FAILED = 1, 5


@transferring
def curve_fit(
    f: Function,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit `f(xdata, *params)` to `ydata`. It takes the place of SciPy's, and also runs under `jit`, `vmap` and `grad`.

    The arguments are SciPy's. It computes in JAX's precision, which by default is float32. NumPy arrays come
    back, unless `ydata` is a JAX array or anything is traced. A fit that fails raises a `RuntimeError`, or if
    it is traced gives NaN.

    Args:
        **kwargs: `maxfev` or `max_nfev`, `loss` and `f_scale`. Any of `ftol`, `xtol` and `gtol` makes the fit
            go on until rounding prevents progress.

    Returns:
        The parameters and their covariance. With `full_output` also `infodict`, `mesg` and `ier`;
        `infodict` holds `nfev`, `fvec`, and as `result` what `jaxqn.least_squares` returned.

    Example:
        >>> model = lambda t, height, rate: height * jnp.exp(-rate * t)
        >>> params, covariance = jaxqn.scipy.curve_fit(model, [0, 1, 2, 3], [2.0, 1.2, 0.7, 0.45])
        >>> print(f"rate {params[1]:.2f} ± {covariance[1, 1] ** 0.5:.2f}")
        rate 0.51 ± 0.01
    """
    one_of("method", method, None, "lm", "trf", "dogbox")
    options = _options(kwargs)
    observations = checked_observations(xdata, ydata, sigma, check_finite, nan_policy)
    x0, box = _start_and_box(f, p0, bounds, observations.y.dtype)
    if hasattr(xdata, "columns"):
        observations = observations._replace(x=_table_for(f, xdata, x0))
    if observations.y.size == 1:
        observations = observations.broadcast_to(jax.eval_shape(lambda p: f(observations.x, *p), x0).shape or (1,))
    if x0.size > (size := observations.y.size) and method in (None, "lm") and box is None:
        raise TypeError(f"The number of func parameters={x0.size} must not exceed that of the data points, {size}.")
    if not callable(jac):  # the exact derivative is what each scheme of differences aims at
        one_of("jac", jac, None, "2-point", "3-point", "cs")
    result = least_squares(functools.partial(_residuals, f, jac, observations), x0, method="lm", bounds=box, **options)
    popt, pcov = _answer(result, None if absolute_sigma else observations.count)
    info = {"nfev": result.nfev, "fvec": result.residuals, "result": result}
    if is_traced(popt):
        return (popt, pcov, info, None, jnp.where(result.success, SUCCEEDED, FAILED))[: 5 if full_output else 2]
    if not result.success:
        raise RuntimeError(f"Optimal parameters not found: {result.message}")
    if np.isinf(pcov).any():
        warnings.warn("Covariance of the parameters could not be estimated", OptimizeWarning, stacklevel=2)
    if not isinstance(ydata, jax.Array):
        popt, pcov, info["fvec"], info["nfev"] = *map(np.array, (popt, pcov, info["fvec"])), int(result.nfev)
    return (popt, pcov, info, result.message, SUCCEEDED) if full_output else (popt, pcov)


def _table_for(f: Function, table: Any, x0: Any) -> Any:
    """A DataFrame, in the first form that the model can trace. JAX does no arithmetic with its columns as they are."""
    for form in (lambda: table, lambda: table.to_records(index=False), lambda: np.asarray(table, float)):
        with contextlib.suppress(Exception):
            jax.eval_shape(functools.partial(lambda x, p: f(x, *p), x := form()), x0)
            return x
    return table


def _residuals(f: Function, jac: Any, observations: Observations, p: Array) -> Array:
    model = jax.custom_jvp(lambda p: jnp.asarray(f(observations.x, *p)))
    if not callable(jac):
        return observations.whitened(model.fun(p))

    @model.defjvp
    def _(p: tuple[Array], dp: tuple[Array]) -> tuple[Array, Array]:
        value = model(*p)
        return value, matmul(jnp.asarray(jac(observations.x, *p[0]), value.dtype), *dp).reshape(value.shape)

    return observations.whitened(model(p))


@jax.jit
def _answer(result: Result, count: Array | None) -> tuple[Array, Array]:
    """As in SciPy, a parameter on its bound has the variance it would have without, and a row has the weight ψ′."""
    state = lax.stop_gradient(solver_state(result.state))
    if (fit := state.point.fit).robust is not None:
        z = (fit.r / fit.robust.C) ** 2
        slopes = fit.robust.weights + jax.jvp(LOSSES[state.problem.form.loss], (z,), (2 * z,))[1][1]
        fit = fit._replace(robust=fit.robust._replace(weights=jnp.maximum(slopes, float(np.finfo(float).eps))))
    factor = of_jacobian(fit, jnp.ones(result.x.size, bool), count)
    matrix = factor.covariance(state.problem.space, "x", lax.stop_gradient(result.x)).matrix
    matrix = jnp.where(jnp.isnan(matrix), jnp.inf, matrix)
    return jnp.where(result.success, result.x, jnp.nan), jnp.where(result.success, matrix, jnp.nan)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    if "args" in given:
        raise ValueError("`args` is not a supported keyword argument. Let `f` close over what it needs.")
    refuse_unknown(given, ["maxfev", "max_nfev", "loss", "f_scale", *TOLERANCES], "jaxqn.scipy.curve_fit")
    options: dict[str, Any] = {name: given[name] for name in ("loss", "f_scale") if name in given}
    options["maxfun"] = given.get("max_nfev", given.get("maxfev")) or None
    return options | {"gtol": 0 if given.keys() & TOLERANCES else None}


def _start_and_box(f: Function, p0: Any, bounds: Any, dtype: Any) -> tuple[Any, tuple[Any, Any] | None]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else tuple(bounds)
    xp: Any = jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((p0, sides))) else np
    lower, upper = (xp.asarray(side, dtype) for side in sides)
    box = None if xp is np and np.isneginf(lower).all() and np.isposinf(upper).all() else (lower, upper)
    if p0 is not None:
        x0 = xp.atleast_1d(xp.asarray(p0, dtype)).ravel()
        if not is_traced(is_outside := xp.any((x0 < lower) | (x0 > upper))) and is_outside:
            raise ValueError(
                f"Initial guess is outside of provided bounds: `p0` is {x0}, and `bounds` {lower}, {upper}."
            )
        return x0, box
    kinds = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    n = sum(parameter.kind in kinds for parameter in inspect.signature(f).parameters.values()) - 1
    if n < 1:
        raise ValueError("Unable to determine number of fit parameters from the signature of `f`. Give `p0`.")
    # The middle of two bounds, 1 inside a single one, or 1.
    low, high = (xp.where(xp.isfinite(side), side, 0) for side in (lower, upper))
    one_sided = xp.where(xp.isfinite(upper), high - 1, low + 1)
    return xp.broadcast_to(xp.where(xp.isfinite(lower) & xp.isfinite(upper), (low + high) / 2, one_sided), n), box
