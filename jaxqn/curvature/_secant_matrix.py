"""How a compact matrix is made, updated and reset."""

import numbers
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.record import static
from jaxqn._algebra.rows import Rows
from jaxqn._algebra.skeleton import PyTree, is_numeric
from jaxqn._algebra.space import Space
from jaxqn._algebra.vector import Vector
from jaxqn.curvature._compact import Compact, reciprocal, scaled
from jaxqn.curvature._ring import Ring


class SecantMatrix(Compact):
    """A compact matrix that is built from the m latest pairs of a step s and its change of gradient y."""

    _rescales: bool = static()  # whether the initial matrix follows the newest pair
    _ring: Ring

    _is_inverse: ClassVar[bool]  # it maps y to s
    _is_symmetric: ClassVar[bool] = True
    _can_rescale: ClassVar[bool] = False

    @classmethod
    def empty(cls, like: PyTree, memory: int = 10, *, initial: PyTree = None) -> Self:
        """The initial matrix, with room for `memory` pairs.

        Args:
            like: A pytree with the structure, shapes and dtypes of x.
            memory: The number m of pairs that are kept.
            initial: The matrix before any update: a scalar, or a diagonal shaped like x. It must be
                positive, or for Broyden's matrices not zero. None is the identity, which the
                sequential BFGS matrices rescale by the newest pair: H₀ = (sᵀy/yᵀy)·I, B₀ = H₀⁻¹.
        """
        if isinstance(memory, bool) or not isinstance(memory, numbers.Integral) or memory < 1:
            raise ValueError(f"`memory` must be a positive Python integer, not {memory!r}.")
        space = Space.of(like, "like")
        x = space.vector(like, "`like`")
        seed, diagonal = initial_matrix(space, initial, "`initial`", positive=cls._is_symmetric)
        if diagonal is not None and cls._is_symmetric:
            sides = diagonal.map(jnp.sqrt), diagonal.map(jnp.sqrt)
        else:
            sides = (None, diagonal) if cls._is_inverse else (diagonal, None)
        matrix = cls._empty(space, x, int(memory), seed)
        return matrix._replace(_left=sides[0], _right=sides[1], _rescales=initial is None and cls._can_rescale)

    @classmethod
    def from_pairs(cls, s: PyTree, y: PyTree, memory: int | None = None, *, initial: PyTree = None) -> Self:
        """The matrix after updates with the given pairs, oldest first.

        Each leaf of `s` and `y` has a leading axis with one entry for each pair. The memory is by
        default their number. Pairs that `update` would refuse are left out.
        """
        counts = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves((s, y))}
        if len(counts) != 1 or counts <= {(), (0,)}:
            raise ValueError("Every leaf of `s` and `y` must have a leading axis of one length: the number of pairs.")
        if jax.tree.map(jnp.shape, s) != jax.tree.map(jnp.shape, y):
            raise ValueError("`s` and `y` must have the same structure and shapes.")
        like = jax.tree.map(lambda a, b: jnp.asarray(a)[0] + jnp.asarray(b)[0], s, y)
        empty = cls.empty(like, counts.pop()[0] if memory is None else memory, initial=initial)
        return lax.scan(lambda matrix, pair: matrix.update(*pair), empty, (s, y))[0]

    def update(self, s: PyTree, y: PyTree) -> tuple[Self, Array]:
        """The matrix with one more pair, and whether the pair was taken. If not, it is the same matrix."""
        return _update(self, self._space.vector(s, "`s`"), self._space.vector(y, "`y`"), True)

    def reset(self) -> Self:
        """The initial matrix again."""
        return self._cleared(jnp.ones_like(self._seed()) if self._rescales else self._seed())

    @classmethod
    def _empty(cls, space: Space, like: Vector, memory: int, seed: Array) -> Self:
        raise NotImplementedError

    def _cleared(self, seed: Array) -> Self:
        raise NotImplementedError

    def _learn(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        of_input, of_output = self._right, reciprocal(self._left)
        of_s, of_y = (of_output, of_input) if self._is_inverse else (of_input, of_output)
        return self._with_pair(scaled(of_s, s), scaled(of_y, y), usable)

    def _with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        """The update, with s and y in the variables where the initial matrix is a scalar."""
        raise NotImplementedError

    def _rows(self) -> Rows:
        return self._ring.rows


_update = jax.jit(SecantMatrix._learn)


def initial_matrix(space: Space, given: PyTree, name: str, *, positive: bool) -> tuple[Array, Vector | None]:
    """A scalar or a diagonal, as (scalar, None) or (1, diagonal)."""
    for leaf in jax.tree.leaves(given):
        if is_numeric(leaf) and not isinstance(leaf, jax.core.Tracer):
            with jax.ensure_compile_time_eval():
                entries = jnp.asarray(leaf)
                allowed = jnp.isfinite(entries) & (entries.real > 0 if positive else entries != 0)
                if jnp.iscomplexobj(entries) or not jnp.all(allowed):
                    raise ValueError(f"{name} must be real, finite and {'positive' if positive else 'not zero'}.")
    if given is None or (is_numeric(given) and jnp.ndim(given) == 0):
        return jnp.asarray(1 if given is None else given, space.dtype), None
    return jnp.ones((), space.dtype), space.spread(given, name)
