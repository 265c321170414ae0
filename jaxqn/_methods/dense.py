"""The dense methods of Hauser's notes (2005), and the self-scaled Broyden family."""

import dataclasses
from abc import abstractmethod
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._algebra.matrices import bfgs_factor, dot, epsilon, is_positive, matvec
from jaxqn._algebra.pytrees import Record
from jaxqn._algebra.vectors import Vector
from jaxqn._checks import one_of
from jaxqn._jax.control import select
from jaxqn._steps.protocol import Method, Model, O, Restart, Secant
from jaxqn.curvature._bfgs import has_curvature
from jaxqn.curvature._matrix import CholeskyInverse, DenseSymmetric, Operator


class DenseState(Record):
    H: Any
    fresh: Array  # H is a multiple of the diagonal, which the next pair rescales before it updates it
    diagonal: Array


class DenseModel(Model[O, DenseState]):
    """A line search on an n × n array. That is H itself, unless a subclass says otherwise."""

    def from_diagonal(self, entries: Array) -> Operator:
        return DenseSymmetric(self.space, jnp.diag(entries))

    def from_matrix(self, guess: Operator) -> Operator:
        entries = guess.todense()
        return DenseSymmetric(self.space, (entries + entries.T) / 2)

    @abstractmethod
    def updated(self, H: Any, s: Array, y: Array, sBs: Array) -> tuple[Any, Array]:
        """The matrix after an update, and whether that was sound."""

    def direction(self, H: Any, g: Vector) -> Vector:
        return -H.apply(g)

    def init(self, like: Vector) -> DenseState:
        diagonal = jnp.ones(self.space.size, like.dtype)
        return DenseState(self.from_diagonal(diagonal), jnp.array(True), diagonal)

    def adopt(self, state: DenseState, guess: Operator) -> tuple[DenseState, Vector | None]:
        return DenseState(self.from_matrix(guess), jnp.array(False), state.diagonal), None

    def update(self, state: DenseState, secant: Secant) -> tuple[DenseState, Vector]:
        s, y = map(self.space.flatten, (secant.s, secant.y))
        sy, yy = dot(s, y), dot(y, state.diagonal * y)
        rescale, initial = state.fresh & secant.usable & has_curvature(sy, yy), sy / yy * state.diagonal
        H = select(rescale, self.from_diagonal(initial), state.H)
        updated, sound = self.updated(H, s, y, jnp.where(state.fresh, dot(s, s / initial), secant.sBs))
        H = select(secant.usable & sound, updated, H)
        return state._replace(H=H, fresh=state.fresh & ~rescale), self.direction(H, secant.new.g)

    def reset(self, state: DenseState, restart: Restart) -> DenseState:
        entries = self.space.flatten(restart.diagonal or restart.step.zeros_like() + restart.scale)
        return DenseState(self.from_diagonal(entries), jnp.array(True), entries / jnp.max(entries))

    def hess_inv(self, state: DenseState) -> Operator:
        return state.H


@dataclasses.dataclass(frozen=True)
class BFGS(Method):
    """Dense BFGS on a Cholesky factor, B = CᵀC: Hauser's Algorithm 3.4.

        B₊ = B − BssᵀB/sᵀBs + yyᵀ/sᵀy

    Rounding cannot make B indefinite. C is updated in O(n²), where the notes use a
    QR factorisation. B starts as (yᵀy/sᵀy)·I of the first pair, not as I.
    """


class BFGSFactorModel(DenseModel[BFGS]):
    def from_diagonal(self, entries: Array) -> CholeskyInverse:
        return CholeskyInverse(self.space, jnp.diag(1 / jnp.sqrt(entries)))

    def from_matrix(self, guess: Operator) -> CholeskyInverse:
        return CholeskyInverse.of(guess)

    def updated(self, H: CholeskyInverse, s: Array, y: Array, sBs: Array) -> tuple[CholeskyInverse, Array]:
        C = bfgs_factor(H.C, s, y)
        return H._replace(C=C), has_curvature(dot(s, y), dot(y, y)) & is_positive(jnp.diag(C)).all()


@dataclasses.dataclass(frozen=True)
class SR1(Method):
    """Dense inverse SR1 with a line search: H₊ = H + rrᵀ/rᵀy for r = s − Hy (Hauser, section 2).

    An update is skipped if |rᵀy| ≤ √ε‖r‖‖y‖. H may be indefinite. Where −Hg leads uphill, the
    search follows +Hg, along which the model's curvature is negative.
    """


class SR1Model(DenseModel[SR1]):
    def updated(self, H: DenseSymmetric, s: Array, y: Array, sBs: Array) -> tuple[DenseSymmetric, Array]:
        r = s - matvec(H.entries, y)
        size = jnp.max(abs(r))
        r, eps = r / size, epsilon(s)
        sound = abs(dot(r, y)) > eps**0.5 * jnp.sqrt(dot(r, r) * dot(y, y))
        sound &= size > 10 * eps * jnp.max(abs(s))  # or else r is only rounding
        return H._replace(entries=H.entries + (size / dot(r, y)) * jnp.outer(r, r)), sound

    def direction(self, H: DenseSymmetric, g: Vector) -> Vector:
        Hg = H.apply(g)
        return -jnp.sign(g.dot(Hg)) * Hg


@dataclasses.dataclass(frozen=True)
class SSBroyden(Method):
    """Dense self-scaled Broyden: for small networks and other ill-conditioned fits to many digits.

        H₊ = (H − uuᵀ/yᵀu + φ·yᵀu·vvᵀ)/τ + ssᵀ/sᵀy,  u = Hy,  v = s/sᵀy − u/yᵀu

    The scaling τ and the member φ of the class are Al-Baali's, in the form of Urbán, Stefanou and
    Pons (J. Comput. Phys. 523, 2025). An iteration costs O(n²).

    Args:
        update: "broyden"; or "bfgs" for self-scaled BFGS, which keeps φ = 1.
    """

    update: str = "broyden"

    def __post_init__(self) -> None:
        one_of("update", self.update, "broyden", "bfgs")


class SSBroydenModel(DenseModel[SSBroyden]):
    def updated(self, H: DenseSymmetric, s: Array, y: Array, sBs: Array) -> tuple[DenseSymmetric, Array]:
        u = matvec(H.entries, y)
        sy, yu = dot(s, y), dot(y, u)
        phi, tau = self._parameters(b=sBs / sy, h=yu / sy, n=s.size)
        sound = has_curvature(sy, dot(y, y)) & is_positive(yu) & is_positive(tau) & jnp.isfinite(phi)
        return H._replace(entries=broyden_update(H.entries, s, u, sy, yu, phi, tau)), sound

    def _parameters(self, b: Array, h: Array, n: int) -> tuple[Array, Array]:
        """φ and τ, from b = sᵀH⁻¹s/sᵀy and h = yᵀHy/sᵀy."""
        rho_plus = jnp.minimum(1, 1 / b)
        if self.options.update == "bfgs" or n == 1:
            return jnp.ones_like(b), rho_plus
        a = b * h - 1
        # h(1 − √(a/(1 + a))), in a form that does not cancel.
        rho_minus = jnp.minimum(1, 1 / (b * (1 + jnp.sqrt(a / (1 + a)))))
        theta = jnp.maximum((rho_minus - 1) / a, jnp.minimum(1 / rho_minus, (1 - b) / b))
        sigma = 1 + a * theta
        kappa = abs(sigma) ** (1 / (1 - n))
        tau = jnp.where(theta <= 0, jnp.minimum(rho_plus * kappa, sigma), rho_plus * jnp.minimum(kappa, 1 / theta))
        # Where Hy is parallel to s, a is only rounding and all members of the class agree.
        distinct = a > epsilon(b) ** 0.5
        return jnp.where(distinct, (1 - theta) / sigma, 1), jnp.where(distinct, tau, rho_plus)


def broyden_update(H: Array, s: Array, u: Array, sy: Array, yu: Array, phi: Array | float, tau: Array | float) -> Array:
    """The self-scaled Broyden update of H, for u = Hy. It is BFGS at φ = τ = 1, and exactly symmetric."""
    p, q = s / sy, u / yu
    v = p - q
    return (H + yu * (phi * jnp.outer(v, v) - jnp.outer(q, q))) / tau + sy * jnp.outer(p, p)
