"""The dense methods of Hauser's notes (2005), and the self-scaled Broyden family."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.lanes import select
from jaxqn._algebra.record import Record
from jaxqn._algebra.rotations import bfgs_factor
from jaxqn._algebra.small import dot, epsilon, is_positive, matvec
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn._methods.base import Method
from jaxqn._searches.wolfe import Wolfe
from jaxqn._steps.line import Line, Secant
from jaxqn._steps.protocol import Restart
from jaxqn.curvature._dense import CholeskyInverse, Dense
from jaxqn.curvature._inverse_bfgs import has_curvature
from jaxqn.curvature._matrix import Matrix


class Model(Record):
    H: Matrix
    fresh: Array  # H is a multiple of diag(units), which the next pair rescales before it updates it
    units: Array


@dataclasses.dataclass(frozen=True)
class DenseMethod(Method):
    """A line search on an n × n array, which is H unless a subclass says otherwise."""

    _is_dense: ClassVar[bool] = True

    def _stepper(self, space: Space) -> Line:
        self._require_dense(space)
        return Line(self, Wolfe())

    def _from_diagonal(self, space: Space, entries: Array) -> Matrix:
        return Dense(space, jnp.diag(entries))

    def _from_matrix(self, guess: Matrix) -> Matrix:
        entries = guess.todense()
        return Dense(guess._space, (entries + entries.T) / 2)

    def _updated(self, H: Matrix, s: Array, y: Array, sBs: Array) -> tuple[Matrix, Array]:
        """The matrix after an update, and whether that was sound."""
        raise NotImplementedError

    def _direction(self, H: Matrix, g: Vector) -> Vector:
        return -H._apply(g)

    def _empty(self, space: Space, like: Vector) -> Model:
        units = jnp.ones(space.size, like.dtype)
        return Model(self._from_diagonal(space, units), jnp.array(True), units)

    def _adopt(self, model: Model, guess: Matrix) -> tuple[Model, Vector | None]:
        return Model(self._from_matrix(guess), jnp.array(False), model.units), None

    def _turn(self, model: Model, secant: Secant) -> tuple[Model, Vector]:
        space = model.H._space
        s, y = space.flatten(secant.s), space.flatten(secant.y)
        sy, yy = dot(s, y), dot(y, model.units * y)
        rescale, initial = model.fresh & secant.usable & has_curvature(sy, yy), sy / yy * model.units
        H = select(rescale, self._from_diagonal(space, initial), model.H)
        updated, sound = self._updated(H, s, y, jnp.where(model.fresh, dot(s, s / initial), secant.sBs))
        H = select(secant.usable & sound, updated, H)
        return model._replace(H=H, fresh=model.fresh & ~rescale), self._direction(H, secant.new.g)

    def _reset(self, model: Model, restart: Restart) -> Model:
        """Start from the diagonal that gives the restart's step: after a failure, that puts x in its own units."""
        space = model.H._space
        entries = -space.flatten(restart.step / restart.point.g)
        entries = jnp.where(is_positive(entries), entries, restart.scale)
        return Model(self._from_diagonal(space, entries), jnp.array(True), entries / jnp.max(entries))

    def _hess_inv(self, model: Model) -> Matrix:
        return model.H


@dataclasses.dataclass(frozen=True)
class BFGS(DenseMethod):
    """Dense BFGS on a Cholesky factor, B = CᵀC: Hauser's Algorithm 3.4.

    Rounding cannot make B indefinite. Plane rotations update C in O(n²), where the notes use a
    QR factorisation. B starts as (yᵀy/sᵀy)·I of the first pair, not as I.
    """

    def _from_diagonal(self, space: Space, entries: Array) -> Matrix:
        return CholeskyInverse(space, jnp.diag(1 / jnp.sqrt(entries)))

    def _from_matrix(self, guess: Matrix) -> Matrix:
        return CholeskyInverse.of(guess)

    def _updated(self, H: CholeskyInverse, s: Array, y: Array, sBs: Array) -> tuple[Matrix, Array]:  # type: ignore[override]
        C = bfgs_factor(H._C, s, y)
        return H._replace(_C=C), has_curvature(dot(s, y), dot(y, y)) & is_positive(jnp.diag(C)).all()


@dataclasses.dataclass(frozen=True)
class SR1(DenseMethod):
    """Dense inverse SR1 with a line search: H₊ = H + rrᵀ/rᵀy for r = s − Hy (Hauser, section 2).

    An update is skipped if |rᵀy| ≤ √ε‖r‖‖y‖. H may be indefinite. Where −Hg leads uphill, the
    search follows +Hg, along which the model's curvature is negative.
    """

    _is_definite: ClassVar[bool] = False

    def _updated(self, H: Dense, s: Array, y: Array, sBs: Array) -> tuple[Matrix, Array]:  # type: ignore[override]
        r = s - matvec(H._entries, y)
        size = jnp.max(jnp.abs(r))
        r, eps = r / size, epsilon(s)
        sound = jnp.abs(dot(r, y)) > eps**0.5 * jnp.sqrt(dot(r, r) * dot(y, y))
        sound &= size > 10 * eps * jnp.max(jnp.abs(s))  # or else r is only rounding
        return H._replace(_entries=H._entries + (size / dot(r, y)) * jnp.outer(r, r)), sound

    def _direction(self, H: Matrix, g: Vector) -> Vector:
        Hg = H._apply(g)
        return -jnp.sign(g.dot(Hg)) * Hg


@dataclasses.dataclass(frozen=True)
class SSBroyden(DenseMethod):
    """Dense self-scaled Broyden: for small networks and other ill-conditioned fits to many digits.

        H₊ = (H − uuᵀ/yᵀu + φ·yᵀu·vvᵀ)/τ + ssᵀ/sᵀy,  u = Hy,  v = s/sᵀy − u/yᵀu

    The scaling τ and the member φ of the class are Al-Baali's, in the form of Urbán, Stefanou and
    Pons (J. Comput. Phys. 523, 2025). An iteration costs O(n²).

    Args:
        update: "broyden"; or "bfgs" for self-scaled BFGS, which keeps φ = 1.
    """

    update: str = "broyden"

    def __post_init__(self) -> None:
        self._require_choice("update", "broyden", "bfgs")

    def _updated(self, H: Dense, s: Array, y: Array, sBs: Array) -> tuple[Matrix, Array]:  # type: ignore[override]
        u = matvec(H._entries, y)
        sy, yu = dot(s, y), dot(y, u)
        phi, tau = self._parameters(b=sBs / sy, h=yu / sy, n=s.size)
        sound = has_curvature(sy, dot(y, y)) & is_positive(yu) & is_positive(tau) & jnp.isfinite(phi)
        return H._replace(_entries=broyden_update(H._entries, s, u, sy, yu, phi, tau)), sound

    def _parameters(self, b: Array, h: Array, n: int) -> tuple[Array, Array]:
        """φ and τ, from b = sᵀH⁻¹s/sᵀy and h = yᵀHy/sᵀy."""
        rho_plus = jnp.minimum(1, 1 / b)
        if self.update == "bfgs" or n == 1:
            return jnp.ones_like(b), rho_plus
        a = b * h - 1
        # h(1 − √(a/(1 + a))), in a form that does not cancel.
        rho_minus = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))
        theta = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
        sigma = 1 + a * theta
        kappa = jnp.abs(sigma) ** (1 / (1 - n))
        tau = jnp.where(theta <= 0, jnp.minimum(rho_plus * kappa, sigma), rho_plus * jnp.minimum(kappa, 1 / theta))
        # Where Hy is parallel to s, a is only rounding and all members of the class agree.
        distinct = a > epsilon(b) ** 0.5
        return jnp.where(distinct, (1 - theta) / sigma, 1), jnp.where(distinct, tau, rho_plus)


def broyden_update(H: Array, s: Array, u: Array, sy: Array, yu: Array, phi: Array | float, tau: Array | float) -> Array:
    """The self-scaled Broyden update of H, for u = Hy. It is BFGS at φ = τ = 1, and exactly symmetric."""
    p, q = s / sy, u / yu
    v = p - q
    return (H + yu * (phi * jnp.outer(v, v) - jnp.outer(q, q))) / tau + sy * jnp.outer(p, p)
