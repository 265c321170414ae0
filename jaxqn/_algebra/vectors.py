"""Real vectors of length n, each held as a few arrays; stacks of them; and the slots of a ring buffer."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import contract, entry, one_hot, or_one
from jaxqn._algebra.pytrees import Frozen, Record, fori_loop, is_on_one_device

Addend = TypeVar("Addend", Array, "Vector")


def total(terms: Iterable[Addend]) -> Addend:
    """A sum that does not start from an added zero."""
    return functools.reduce(operator.add, terms)


def _zeros_like(block: Array) -> Array:
    # Outside `jax.set_mesh`, newer JAX drops an explicit sharding from `jnp.zeros_like`. XLA folds this select.
    return jnp.where(False, block, jnp.zeros((), block.dtype))


def _hashed(block: Array, seed: Array) -> Array:
    """An integer hash of each index. `jax.random` would take as long to compile as a whole solve."""
    bits = seed.astype(jnp.uint32)
    for axis in range(block.ndim):
        bits = (bits + 1) * jnp.uint32(0x9E3779B1) + lax.broadcasted_iota(jnp.uint32, block.shape, axis)
    for _ in range(2):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(0x45D9F3B)
    uniform = (bits >> 8).astype(block.dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(block.dtype)


def _entrywise(function: Callable[..., Array]) -> Callable[..., "Vector"]:
    return lambda self, *others: self.map(function, *others)


class Vector(Record):
    """Arithmetic and comparisons are entry by entry, with another vector or with a scalar."""

    blocks: tuple[Array, ...]

    # Makes NumPy scalars defer to the reflected operators below.
    __array_ufunc__ = None

    @property
    def dtype(self) -> Any:
        return self.blocks[0].dtype

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    def map(self, function: Callable[..., Array], *others: "Operand") -> "Vector":
        """Apply an entrywise function to this vector and the other operands."""
        operands = [o.blocks if isinstance(o, Vector) else (o,) * len(self.blocks) for o in others]
        return Vector(tuple(function(*blocks) for blocks in zip(self.blocks, *operands, strict=True)))

    __add__ = __radd__ = _entrywise(operator.add)
    __mul__ = __rmul__ = _entrywise(operator.mul)
    __sub__, __truediv__ = _entrywise(operator.sub), _entrywise(operator.truediv)
    __neg__, __abs__ = _entrywise(operator.neg), _entrywise(operator.abs)
    __lt__, __le__ = _entrywise(operator.lt), _entrywise(operator.le)
    __gt__, __ge__ = _entrywise(operator.gt), _entrywise(operator.ge)
    __and__ = __rand__ = _entrywise(operator.and_)
    __or__, __invert__ = _entrywise(operator.or_), _entrywise(operator.invert)
    __rsub__, __rtruediv__ = _entrywise(lambda a, b: b - a), _entrywise(lambda a, b: b / a)
    equals, sign, sqrt = _entrywise(operator.eq), _entrywise(jnp.sign), _entrywise(jnp.sqrt)
    maximum, minimum, clip = _entrywise(jnp.maximum), _entrywise(jnp.minimum), _entrywise(jnp.clip)
    zeros_like, ones_like = _entrywise(_zeros_like), _entrywise(lambda block: _zeros_like(block) + 1)

    def random(self, seed: Array) -> "Vector":
        """A vector of this layout whose entries look random: of either sign, and from 0.5 to 1.5 in size."""
        return self.zeros_like() + Vector(tuple(_hashed(block, seed + 64 * i) for i, block in enumerate(self.blocks)))

    def sum(self) -> Array:
        return total(jnp.sum(block) for block in self.blocks)

    def max(self) -> Array:
        return functools.reduce(jnp.maximum, (jnp.max(block) for block in self.blocks))

    def min(self) -> Array:
        return functools.reduce(jnp.minimum, (jnp.min(block) for block in self.blocks))

    def dot(self, other: "Vector") -> Array:
        # Multiply and sum: full precision on every device, and valid along any sharded axis.
        return (self * other).sum()

    def norm(self) -> Array:
        return jnp.sqrt(self.dot(self))

    def max_norm(self) -> Array:
        return abs(self).max()

    def length(self, max_norm: Array | None = None) -> Array:
        """The 2-norm, where its square may leave the range. Give the maximum norm if it is known."""
        size = self.max_norm() if max_norm is None else max_norm
        return size * (self / or_one(size)).norm()


Operand = Vector | ArrayLike


def where(condition: Operand, yes: Operand, no: Operand) -> Vector:
    like = next(each for each in (yes, no) if isinstance(each, Vector))
    return like.map(lambda _, c, y, n: jnp.where(c, y, n), condition, yes, no)


# Rows of at most so many entries are short.
SHORT = 32


def is_sharded(array: Array) -> bool:
    """Whether the array's type shows a sharding. Under Auto mesh axes it never does."""
    return any(axis is not None for axis in jax.typeof(array).sharding.spec)


class Rows(Record):
    """Each block has the shape of a vector's block, behind a leading axis of length k."""

    blocks: tuple[Array, ...]

    @staticmethod
    def zeros(count: int, like: Vector) -> "Rows":
        # Broadcasting keeps the sharding of `like`, which jnp.zeros would lose.
        return Rows(tuple(lax.broadcast(block, (count,)) for block in like.zeros_like().blocks))

    def __len__(self) -> int:
        return self.blocks[0].shape[0]

    def __getitem__(self, index: Array | int) -> Vector:
        return Vector(tuple(entry(block, index) for block in self.blocks))

    def __abs__(self) -> "Rows":
        return Magnitudes(tuple(map(jnp.abs, self.blocks)))

    def __sub__(self, other: "Rows") -> "Rows":
        return Rows((Vector(self.blocks) - Vector(other.blocks)).blocks)

    def above(self, other: "Rows") -> "Rows":
        return Rows(tuple(map(jnp.concatenate, zip(self.blocks, other.blocks, strict=True))))

    def map(self, function: Callable[..., Array], *vectors: Vector) -> "Rows":
        """Apply it to each entry, and to the entries of the vectors in its column."""
        return Rows(Vector(self.blocks).map(lambda rows, *v: function(rows, *(a[None] for a in v)), *vectors).blocks)

    def taken(self, indices: Array) -> "Rows":
        return Rows(tuple(block[indices] for block in self.blocks))

    @property
    def dtype(self) -> Any:
        return self.blocks[0].dtype

    @property
    def is_short(self) -> bool:
        """Then sums and selects cost less than products and scatters, since XLA fuses them with their neighbours."""
        rows = self.blocks[0]
        return len(self.blocks) == 1 and rows.ndim == 2 and rows.shape[1] <= SHORT and not is_sharded(rows)

    is_fused = is_short

    def sums(self) -> Array:
        return total(jnp.sum(rows, axis=tuple(range(1, rows.ndim))) for rows in self.blocks)

    def astype(self, dtype: Any) -> "Rows":
        return Rows(tuple(_narrowed(block, dtype) for block in self.blocks))

    def products(self, v: Vector) -> Array:
        """The inner product of each row with v. Narrow rows give it only to their own precision."""
        if self.dtype != v.dtype:
            size = jnp.maximum(v.max_norm(), jnp.finfo(v.dtype).tiny)
            return size * self.products((v * (1 / size)).map(lambda block: block.astype(self.dtype))).astype(v.dtype)
        if self.is_fused:
            return self.scaled(v).sums()
        return total(_contract(rows, block, 0) for rows, block in zip(self.blocks, v.blocks, strict=True))

    def combine(self, weights: Array) -> Vector:
        """The sum of the rows, each times its weight."""
        if self.dtype != weights.dtype:
            # For a product XLA would first make a wide copy of all the rows.
            wide = (Vector(tuple(b[i].astype(weights.dtype) for b in self.blocks)) for i in range(len(self)))
            return total(weights[i] * row for i, row in enumerate(wide))
        if self.is_fused and weights.ndim == 1:
            return Vector(tuple(jnp.sum(rows, axis=0) for rows in self.each_times(weights).blocks))
        return Vector(tuple(contract(weights, rows, (weights.ndim - 1,), (0,)) for rows in self.blocks))

    def mix(self, weights: Array) -> "Rows":
        """The rows of `weights` · W."""
        return Rows(self.combine(weights).blocks)

    def gram(self, weights: Vector | None = None) -> Array:
        """W · diag(weights) · Wᵀ."""
        return self.cross(self) if weights is None else total(map(_gram, self.blocks, weights.blocks))

    def cross(self, other: "Rows") -> Array:
        """The inner product of each of these rows with each of the others."""
        return total(_contract(a, b, 1) for a, b in zip(self.blocks, other.blocks, strict=True))

    def scaled(self, diagonal: Vector) -> "Rows":
        """Each row times a vector, entry by entry."""
        return self.map(operator.mul, diagonal)

    def each_times(self, factors: Array) -> "Rows":
        return Rows(tuple(rows * factors.reshape(-1, *(1,) * (rows.ndim - 1)) for rows in self.blocks))

    def lengths(self) -> Array:
        return jnp.sqrt(self.map(jnp.square).sums())

    def largest(self) -> Vector:
        """Of each column."""
        return Vector(tuple(jnp.max(rows, axis=0) for rows in self.blocks))

    def diagonal(self, middle: Array) -> Vector:
        """The diagonal of Wᵀ · middle · W, where W holds these rows."""
        return self.dots(self.mix(middle))

    def dots(self, other: "Rows") -> Vector:
        """Of each column with the other's."""
        return Vector(self.blocks).map(lambda a, b: jnp.sum(a * b, axis=0), Vector(other.blocks))

    def write(self, index: Array, v: Vector, when: Array) -> "Rows":
        """Overwrite one row in place, or none.

        A write out of range is dropped. Reading the old row to write it back under a mask would
        make XLA copy all the rows.
        """
        row = Rows(v.blocks).astype(self.dtype)
        if self.is_short:  # between barriers all such writes are the same kernel, which XLA compiles once
            is_chosen, new = lax.optimization_barrier(((when & one_hot(index, len(self)))[:, None], row.blocks[0]))
            return Rows(lax.optimization_barrier((jnp.where(is_chosen, new[None], self.blocks[0]),)))
        index, pairs = jnp.where(when, index, len(self)), zip(self.blocks, row.blocks, strict=True)
        return Rows(tuple(rows.at[index].set(block, mode="drop", wrap_negative_indices=False) for rows, block in pairs))


class Magnitudes(Rows):
    """|W|. For a product of matrices XLA would have to store it."""

    is_fused = True


class Table(Rows):
    """Short rows that are not vectors of the problem's space. Like any `Rows`, they mask their own writes."""

    @property
    def entries(self) -> Array:
        return self.blocks[0]

    def with_row(self, index: Array, row: tuple[Array, ...], when: Array) -> "Table":
        pairs = zip(self.blocks, row, strict=True)
        return Table(tuple(Rows((rows,)).write(index, Vector((block,)), when).blocks[0] for rows, block in pairs))


def _narrowed(array: Array, dtype: Any) -> Array:
    """Rows must stay finite, whatever they are rounded to."""
    if array.dtype.itemsize <= dtype.itemsize:
        return array.astype(dtype)
    return jnp.clip(array, float(jnp.finfo(dtype).min), float(jnp.finfo(dtype).max)).astype(dtype)


def _contract(rows: Array, other: Array, kept: int) -> Array:
    """Sum the products over all axes but the first of `rows` and the first `kept` of `other`."""
    axes = (tuple(range(1, rows.ndim)), tuple(range(kept, other.ndim)))
    mesh = next((jax.typeof(array).sharding.mesh for array in (rows, other) if is_sharded(array)), None)
    return contract(rows, other, *axes, mesh and jax.NamedSharding(mesh, jax.P()))


def _gram(rows: Array, weights: Array, width: int = 4096) -> Array:
    """Long rows are weighted so many columns at a time. Those stay in the cache, and the rest is not copied."""
    of = lambda rows, weights: _contract(rows, rows * weights[None], 1)
    if rows.ndim != 2 or weights.size < 2 * width or not is_on_one_device():
        return of(rows, weights)
    count, rest = divmod(weights.size, width)
    part = lambda i: of(*(lax.dynamic_slice_in_dim(a, rest + i * width, width, -1) for a in (rows, weights)))
    return fori_loop(count, lambda i, gram: gram + part(i), of(rows[:, :rest], weights[:rest]))


class Slots(Frozen):
    """Places that are overwritten in turn. The next entry replaces the oldest."""

    oldest: Array
    count: int

    @property
    def is_oldest(self) -> Array:
        return one_hot(self.oldest, self.count)

    def of_rank(self, rank: Array) -> Array:
        return (self.oldest + rank) % self.count

    def of_age(self, age: int) -> Array:
        """The slot of the entry that is so many older than the newest. A remainder would cost far more."""
        return jnp.where(self.oldest > age, self.oldest - 1 - age, self.oldest - 1 - age + self.count)

    def oldest_after(self, written: Array) -> Array:
        return jnp.where(written, jnp.where(self.oldest + 1 < self.count, self.oldest + 1, 0), self.oldest)

    def by_age(self, array: Array) -> Array:
        """Put the oldest slot first along each axis. An axis has length m, or 2m for S and Y."""
        return self._rolled(array, -self.oldest)

    def by_slot(self, array: Array) -> Array:
        return self._rolled(array, self.oldest)

    def _rolled(self, array: Array, shift: Array) -> Array:
        for axis, length in enumerate(array.shape):
            places = jnp.arange(length, dtype=shift.dtype)
            array = jnp.take(array, places // self.count * self.count + (places - shift) % self.count, axis)
        return array


def random_like(array: Array, seed: int = 0) -> Array:
    return _hashed(array, jnp.int32(seed))
