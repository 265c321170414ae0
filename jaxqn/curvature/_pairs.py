"""The m latest pairs (s, y), their inner products, and the compact matrices that are made from them."""

from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._algebra.matrices import is_positive
from jaxqn._algebra.pytrees import PyTree, Record, is_numeric, is_traced, static
from jaxqn._algebra.space import Space
from jaxqn._algebra.vectors import Rows, Slots, Vector
from jaxqn._checks import static_integer
from jaxqn._jax.control import select
from jaxqn.curvature._compact import Compact, CompactOperator, reciprocal, scaled
from jaxqn.curvature._matrix import operator_class, unwrap


class Ring(Record):
    """One 2m × n array W, S above Y, so that a product with both is one pass over memory.

    Rows are always finite. A matrix forgets a pair by giving its slot zero weight.
    """

    rows: Rows
    slot: Array  # where the next pair goes, in place of the oldest

    @staticmethod
    def empty(memory: int, like: Vector) -> "Ring":
        return Ring(Rows.zeros(2 * memory, like), jnp.int32(0))

    @property
    def memory(self) -> int:
        return len(self.rows) // 2

    @property
    def slots(self) -> Slots:
        return Slots(self.slot, self.memory)

    def push(self, s: Vector, y: Vector, taken: Array) -> "Ring":
        rows = self.rows.write(self.slot, s, taken).write(self.slot + self.memory, y, taken)
        return Ring(rows, self.slots.oldest_after(taken))

    def pair(self, slot: Array) -> tuple[Vector, Vector]:
        return self.rows[slot], self.rows[slot + self.memory]

    def products(self, v: Vector) -> Array:
        """Sᵀv above Yᵀv, as a 2 × m array."""
        return self.rows.products(v).reshape(2, self.memory)


class SecantOperator(CompactOperator):
    """A subclass defines `empty`, `cleared` and `with_pair`."""

    rescales: bool = static()  # whether the initial matrix follows the newest pair

    can_rescale: ClassVar[bool] = False

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        raise NotImplementedError

    def cleared(self, scale: Array) -> Self:
        raise NotImplementedError

    def learn(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        of_input, of_output = self.right, reciprocal(self.left)
        of_s, of_y = (of_output, of_input) if self.is_inverse else (of_input, of_output)
        return self.with_pair(scaled(of_s, s), scaled(of_y, y), usable)

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        """The update, with s and y in the variables where the initial matrix is a scalar."""
        raise NotImplementedError


class RingOperator(SecantOperator):
    """It stores the pairs themselves."""

    ring: Ring

    @property
    def W(self) -> Rows:
        return self.ring.rows


S = TypeVar("S", bound=SecantOperator, covariant=True)


class SecantMatrix(Compact[S], operator=SecantOperator):
    """A compact matrix that is built from the m latest pairs of a step s and its change of gradient y."""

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
        kind, memory = operator_class(cls), static_integer("memory", memory)
        space = Space.of(like, "like")
        x = space.vector(like, "`like`")
        scale, diagonal = initial_matrix(space, initial, "`initial`", positive=kind.is_symmetric)
        left, right = (None, diagonal) if kind.is_inverse else (diagonal, None)
        if diagonal is not None and kind.is_symmetric:
            left, right = diagonal.sqrt(), diagonal.sqrt()
        M = kind.empty(space, x, memory, scale)
        return cls(M._replace(left=left, right=right, rescales=initial is None and kind.can_rescale))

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
        M = unwrap(self)
        M, taken = _update(M, M.space.vector(s, "`s`"), M.space.vector(y, "`y`"), True)
        return type(self)(M), taken

    def reset(self) -> Self:
        """The initial matrix again."""
        M = unwrap(self)
        return type(self)(M.cleared(jnp.ones_like(M.scale) if M.rescales else M.scale))


_update = jax.jit(SecantOperator.learn)


def initial_matrix(space: Space, given: PyTree, name: str, *, positive: bool) -> tuple[Array, Vector | None]:
    """A scalar or a diagonal, as (scalar, None) or (1, diagonal)."""
    for leaf in jax.tree.leaves(given):
        if is_numeric(leaf) and not is_traced(leaf):
            with jax.ensure_compile_time_eval():
                entries = jnp.asarray(leaf)
                allowed = jnp.isfinite(entries) & (entries.real > 0 if positive else entries != 0)
                if jnp.iscomplexobj(entries) or not jnp.all(allowed):
                    raise ValueError(f"{name} must be real, finite and {'positive' if positive else 'not zero'}.")
    if given is None or (is_numeric(given) and jnp.ndim(given) == 0):
        return jnp.asarray(1 if given is None else given, space.dtype), None
    return jnp.ones((), space.dtype), space.spread(space.arrays(given, name))


class Gram(NamedTuple):
    """SᵀS, SᵀY and YᵀY, oldest pair first. An empty slot has a zero row and column in each."""

    SS: Array
    SY: Array
    YY: Array

    @staticmethod
    def of(matrix: Array) -> "Gram":
        m = len(matrix) // 2
        return Gram(matrix[:m, :m], matrix[:m, m:], matrix[m:, m:])

    @property
    def whole(self) -> Array:
        return jnp.block([[self.SS, self.SY], [self.SY.T, self.YY]])

    @property
    def valid(self) -> Array:
        return jnp.diag(self.SS) > 0

    def only(self, kept: Array) -> "Gram":
        return Gram(*(jnp.where(kept[:, None] & kept[None], block, 0) for block in self))

    def appended(self, ring: Ring, s: Vector, y: Vector, of_y: Array | None = None) -> "Gram":
        """The products once (s, y) has replaced the oldest pair, which is still in the ring.

        `of_y` are the products of the ring with y, if they are known.
        """

        def with_kept(products: Array, newest: list[Array]) -> Array:
            older = ring.slots.by_age(products).reshape(2, -1)[:, 1:]
            return jnp.concatenate([jnp.where(self.valid[None, 1:], older, 0), jnp.stack(newest)[:, None]], axis=1)

        sy, of_y = s.dot(y), ring.rows.products(y) if of_y is None else of_y
        (Ss, Ys), (Sy, Yy) = with_kept(ring.rows.products(s), [s.dot(s), sy]), with_kept(of_y, [sy, y.dot(y)])
        return Gram(bordered(self.SS, Ss, Ss), bordered(self.SY, Sy, Ys), bordered(self.YY, Yy, Yy))


def bordered(block: Array, column: Array, row: Array) -> Array:
    """Without its first row and column, and with these last ones."""
    return jnp.vstack([jnp.column_stack([block[1:, 1:], column[:-1]]), row])


def balance(s: Vector, y: Vector) -> Array:
    """A factor for the pair, which changes no update, such that sᵀs and yᵀy both stay in range."""
    s_norm, y_norm = s.max_norm(), y.max_norm()
    return 1 / (jnp.sqrt(s_norm) * jnp.sqrt(jnp.where(y_norm > 0, y_norm, s_norm)))


Middle = tuple[Array, Array]  # K for W = [S, Y] by age, and whether the newest pair is acceptable


class GramOperator(RingOperator):
    """An update costs 4mn multiplications and O(m³). A subclass gives `formula`."""

    gram: Gram
    scale: Array
    K: Array  # the middle matrix, by slot

    @classmethod
    def empty(cls, space: Space, like: Vector, memory: int, scale: Array) -> Self:
        gram = Gram.of(K := jnp.zeros((2 * memory, 2 * memory), like.dtype))
        return cls(space, None, None, False, Ring.empty(memory, like), gram, scale, K)

    def formula(self, gram: Gram, scale: Array) -> Middle:
        raise NotImplementedError

    def retained(self, gram: Gram) -> Gram:
        """The pairs that are worth keeping."""
        return gram

    def rescaled(self, gram: Gram) -> Array:
        return self.scale

    def with_pair(self, s: Vector, y: Vector, usable: Array) -> tuple[Self, Array]:
        pair_scale = balance(s, y)
        s, y = pair_scale * s, pair_scale * y
        gram = self.retained(self.gram.appended(self.ring, s, y))
        scale = self.rescaled(gram) if self.rescales else self.scale
        K, acceptable = self.formula(gram, scale)
        taken = usable & acceptable & is_storable(gram) & jnp.isfinite(K).all()
        ring = self.ring.push(s, y, taken)
        return select(taken, self._replace(ring=ring).with_middle(gram, scale, K), self), taken

    def with_middle(self, gram: Gram, scale: Array, K: Array) -> Self:
        valid = jnp.tile(gram.valid, 2)
        K = jnp.where(valid[:, None] & valid[None], K, 0)
        return self._replace(gram=gram, scale=scale, K=self.ring.slots.by_slot(K))

    def cleared(self, scale: Array) -> Self:
        return self._replace(gram=Gram(*map(jnp.zeros_like, self.gram)), scale=scale, K=jnp.zeros_like(self.K))


def is_storable(gram: Gram) -> Array:
    """Whether the newest pair is finite, and its step not zero."""
    return is_positive(gram.SS[-1, -1]) & jnp.isfinite(gram.whole).all()
