"""The step of Levenberg and Marquardt: minimise ½‖c + Rq‖² within a radius, and within a box.

All is in the variables q = Dp/unit, in which no column of J is longer than 1.

f cannot judge a step whose predicted decrease is below the rounding of f.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.numpy.linalg import norm

from jaxqn._algebra.matrices import dot, epsilon, matmul, matvec, or_one, secular_root
from jaxqn._algebra.pytrees import Record, in_rounds
from jaxqn._jax.control import select
from jaxqn._problems.point import Fit
from jaxqn._sparse.matrix import combined, times

# Of pinning the entries that leave the box, and solving for the rest.
MOST_ROUNDS = 3


class LinearModel(NamedTuple):
    R: Array  # with fewer residuals than variables it is wide
    c: Array
    metric: Any = None  # w, if the trust region and the damping are those of ‖wq‖

    @staticmethod
    def of(columns: Array, r: Array) -> "LinearModel":
        """From the QR factorisation of [J, r]. Q is never formed."""
        n = len(columns)
        triangle = jnp.triu(jnp.linalg.qr(jnp.vstack([columns, r]).T, mode="raw")[0][:, :n].T)
        return LinearModel(triangle[:, :n], triangle[:, n])

    @property
    def g(self) -> Array:
        return matvec(self.R.T, self.c)

    def decrease(self, q: Array) -> Array:
        image = matvec(self.R, q)
        return -dot(self.c + 0.5 * image, image)

    def factored(self, pinned: Array, free: Array, damping: Array) -> "SVD":
        """For the free entries, after the others have made this step."""
        return SVD.of(self._replace(c=self.c + matvec(self.R, pinned)), free)

    def plus(self, S: Array, free: Array) -> "LinearModel":
        """With S added to RᵀR on the free entries. It is not finite unless that sum is positive definite."""
        H = jnp.where(jnp.outer(free, free), matmul(self.R.T, self.R) + S, jnp.eye(len(S), dtype=S.dtype))
        L = lax.linalg.cholesky(H, symmetrize_input=False)
        return LinearModel(L.T, lax.linalg.triangular_solve(L, jnp.where(free, self.g, 0), left_side=True, lower=True))


class SVD(NamedTuple):
    """R = UΣVᵀ on the free entries. A singular value that is lost in rounding is 0.

    With a metric w it is that of R/w, and `Vt` holds Vᵀ/w.
    """

    sigma: Array
    Vt: Array
    c: Array  # Uᵀc, and 0 where σ is
    free: Array

    @staticmethod
    def of(model: LinearModel, free: Array) -> "SVD":
        w = 1 if model.metric is None else model.metric[None]
        U, sigma, Vt = _svd(jnp.where(free[None], model.R / w, 0))
        sigma, c = (jnp.pad(each, (0, len(Vt) - len(U))) for each in (sigma, matvec(U.T, model.c)))
        is_kept = sigma > 2 * epsilon(sigma) * len(sigma) ** 0.5 * sigma[0]
        return SVD(jnp.where(is_kept, sigma, 0), Vt / w, jnp.where(is_kept, c, 0), free)

    @staticmethod
    def undamped(model: LinearModel) -> "SVD":
        """A stand-in that needs no SVD, and is right only for λ = 0: Σ = I, with R⁻¹ for V."""
        ones = jnp.ones_like(model.c)
        inverse = lax.linalg.triangular_solve(model.R, jnp.diag(ones), left_side=True, transpose_a=True)
        return SVD(ones, inverse, model.c, ones > 0)

    def combine(self, h: Array) -> Array:
        return jnp.where(self.free, matvec(self.Vt.T, h), 0)

    def coordinates(self, q: Array) -> Array:
        return matvec(self.Vt, q)

    @property
    def newton(self) -> Array:
        return self.step(0)

    @property
    def promise(self) -> Array:
        return 0.5 * dot(self.c, self.c)

    def divided(self, a: Array, damping: Array | float) -> Array:
        """(Σ² + λ)⁻¹a."""
        return jnp.where(self.sigma > 0, a / (self.sigma**2 + damping), 0)

    def solve(self, g: Array, damping: Array) -> Array:
        return self.combine(self.divided(matvec(self.Vt, jnp.where(self.free, g, 0)), damping))

    def step(self, damping: Array | float) -> Array:
        return -self.combine(self.divided(self.sigma * self.c, damping))

    def damping(self, radius: Array) -> Array:
        """A λ at which the step is at most a tenth longer than the radius: Moré (1978), section 5."""
        a = self.sigma * self.c / radius
        return jnp.where(norm(self.divided(a, 0)) > 1.1, secular_root(a, self.sigma**2, 1.1), 0)


def _svd(A: Array) -> Any:
    """Above 25 columns LAPACK's method may fail on a cluster of singular values, but not with other roundings."""

    def attempt(k: Any, _: Any) -> tuple[Any, Array]:
        U, sigma, Vt = jnp.linalg.svd(A * (factor := jnp.asarray(1 + k / 7, A.dtype)))
        return (U, sigma / factor, Vt), jnp.isnan(sigma[0])

    if len(A) <= 25:
        return jnp.linalg.svd(A)
    return in_rounds(attempt, jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, 0, None)[0]), 4)


def within_box(model: Any, spectrum: Any, damping: Array, q: Array, lower: Array, upper: Array) -> tuple[Array, Any]:
    """The best of several ways to bring q into the box, and the factors of the entries that it leaves free."""
    better = lambda a, b: select(model.decrease(a[0]) > model.decrease(b[0]), a, b)
    is_outside = lambda q: (q < lower) | (q > upper)

    def one_round(_: Array, last: Any) -> tuple[Any, Array]:
        q, free, best = last
        free &= ~is_outside(q)
        pinned = jnp.where(free, 0, jnp.clip(q, lower, upper))
        rest = model.factored(pinned, free, damping)
        q = pinned + rest.step(damping)
        return (q, free, better((jnp.clip(q, lower, upper), rest), best)), is_outside(q).any()

    room = jnp.where(q > 0, upper, lower) / q
    moving = jnp.where(room > 0, q, 0)
    shortened = jnp.clip(jnp.min(or_one(room), initial=1) * moving, lower, upper)
    best = better((shortened, spectrum), (jnp.clip(q, lower, upper), spectrum))
    return in_rounds(one_round, (q, spectrum.free, best), MOST_ROUNDS, is_outside(q).any())[2]


# Of the step's length: the most that its acceleration may have.
MOST_BEND = 0.75
# While a step gains more than this share of f, the residuals may be on their way to 0, and need no S.
FAST_GAIN = 0.2


def acceleration(q: Array, s: Array, change: Array, columns: Array, spectrum: SVD, damping: Array) -> Array:
    """Half the geodesic acceleration of Transtrum and Sethna (2012), with ΔJ over s in place of a second derivative."""
    t = dot(s, q) / dot(s, s)
    second_derivative = combined(t * (2 * q - t * s), change)
    # These are normal equations, whose rounding would swamp a direction with σ² below ε.
    e = -spectrum.solve(times(columns, second_derivative), damping + 10 * epsilon(q))
    e *= jnp.minimum(1, MOST_BEND * norm(q) / norm(e))
    return jnp.where(jnp.isfinite(e).all(), 0.5 * e, 0)


def secant_term(S: Array, s: Array, D: Array, old: Fit, new: Fit) -> tuple[Array, Array]:
    """S ≈ Σψᵢ∇²rᵢ by Dennis, Gay and Welsch (1981), and whether the old S predicted the step far better than none.

    With a loss, S learns its curvature too.
    """
    unit, decrease = old.unit, old.decrease_to(new)
    g, Js, Ss = matvec(old.Jt, old.psi / unit) / D, old.weighted(matmul(s / D, old.Jt)), matvec(S, s)
    error = decrease + dot(g, s) + 0.5 * dot(Js, Js)
    is_better = (decrease < FAST_GAIN * old.cost(unit)) & (2 * abs(error + 0.5 * dot(s, Ss)) < abs(error))

    z = matvec(new.Jt - old.Jt, new.psi / unit) / D
    if old.robust is not None and new.robust is not None:
        z += matvec(new.Jt, (new.robust.weights - old.robust.weights) * old.r / unit) / D
    y = matvec(new.Jt, new.psi / unit) / D - g
    shrinking = jnp.fmin(1, abs(dot(s, z) / dot(s, Ss)))
    u, w = y / dot(s, y), z - shrinking * Ss
    update = jnp.outer(w, u) + jnp.outer(u, w) - dot(w, s) * jnp.outer(u, u)
    S = shrinking * S + jnp.where(dot(s, y) > 0, update, 0)
    return jnp.where(jnp.isfinite(S).all(), S, 0), is_better


class Prediction(NamedTuple):
    """Of one step, in the unit of the residuals where it starts."""

    decrease: Any = 0.0
    slope: Any = 0.0
    length: Any = 0.0
    rounding: Any = 0.0  # of f
    is_damped: Any = False

    @property
    def is_below_rounding(self) -> Array:
        return (self.decrease > 0) & (self.decrease <= self.rounding)


class GainRatio(Record):
    prediction: Prediction
    radius: Any = 0.0  # of Dp
    least_promise: Any = math.inf  # the square root of the least decrease that a step below the rounding has predicted
    stalls: Any = 0
    has_shrunk: Any = False  # until it has, a step may be below the rounding only because the start was far too small

    def updated(self, decrease: Array, unit: Array) -> tuple["GainRatio", Array]:
        """Also whether the step is accepted. The decrease is −∞ if anything at its end is not finite."""
        prediction = self.prediction
        is_lost = prediction.is_below_rounding & (abs(decrease) <= prediction.rounding)
        is_growing = is_lost & prediction.is_damped & ~self.has_shrunk
        ratio = jnp.where(prediction.decrease > 0, decrease / prediction.decrease, 0)
        ratio = jnp.where(is_growing | (is_lost & ~prediction.is_damped), 1, ratio)
        accepted, length = ratio > 1e-4, unit * prediction.length
        parabola = jnp.nan_to_num(jnp.clip(0.5 * prediction.slope / (prediction.slope + decrease), 0.1, 0.5), nan=0.1)
        grown = jnp.where((ratio > 0.75) | ~prediction.is_damped, 2 * length, self.radius)
        radius = jnp.where(ratio < 0.25, jnp.where(decrease >= 0, 0.5, parabola) * length, grown)

        promise = unit * jnp.sqrt(abs(prediction.decrease))
        # The rounding is a bound. A step that gains just what it predicts shows that f is finer than that.
        is_true = prediction.is_damped & (abs(decrease - prediction.decrease) < 0.3 * prediction.decrease)
        is_stall = (decrease < -prediction.rounding) | (promise > 0.5 * self.least_promise)
        has_gained = (accepted & (prediction.decrease > prediction.rounding)) | is_growing | is_true
        least = jnp.where(prediction.is_below_rounding, jnp.minimum(promise, self.least_promise), self.least_promise)
        stalls = jnp.where(has_gained, 0, self.stalls + (is_stall & prediction.is_below_rounding))
        least = jnp.where(has_gained, jnp.inf, least)
        return GainRatio(prediction, radius, least, stalls, self.has_shrunk | (ratio < 0.25)), accepted
