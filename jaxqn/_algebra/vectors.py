"""Real vectors of length n, each held as a few arrays; stacks of them; and the slots of a ring buffer."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.matrices import contract
from jaxqn._algebra.placement import fori_loop, is_on_one_device
from jaxqn._algebra.pytrees import Record, stored_as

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


class Vector(Record):
    """Arithmetic is entry by entry, with another vector or with a scalar."""

    blocks: tuple[Array, ...] = stored_as(None)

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

    def __add__(self, other: "Operand") -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: "Operand") -> "Vector":
        return self.map(operator.sub, other)

    def __mul__(self, other: "Operand") -> "Vector":
        return self.map(operator.mul, other)

    __rmul__ = __mul__

    def __truediv__(self, other: "Operand") -> "Vector":
        return self.map(operator.truediv, other)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __abs__(self) -> "Vector":
        return self.map(jnp.abs)

    def zeros_like(self) -> "Vector":
        return self.map(_zeros_like)

    def scrambled(self, seed: Array) -> "Vector":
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
        return size * (self / jnp.where(size > 0, size, 1)).norm()


Operand = Vector | ArrayLike


def where(condition: Operand, yes: Vector, no: Operand) -> Vector:
    return yes.map(lambda y, c, n: jnp.where(c, y, n), condition, no)


# On a CPU, WWᵀ for long rows is up to seven times as fast if summed over chunks that stay in the cache.
CHUNK = 1000


def is_sharded(array: Array) -> bool:
    """Whether the array's type shows a sharding. Under Auto mesh axes it never does."""
    return any(axis is not None for axis in jax.typeof(array).sharding.spec)


class Rows(Record):
    """Each block has the shape of a vector's block, behind a leading axis of length k."""

    blocks: tuple[Array, ...] = stored_as(None)

    @staticmethod
    def zeros(count: int, like: Vector) -> "Rows":
        # Broadcasting keeps the sharding of `like`, which jnp.zeros would lose.
        return Rows(tuple(lax.broadcast(block, (count,)) for block in like.zeros_like().blocks))

    @staticmethod
    def stacked(*parts: "Rows") -> "Rows":
        return Rows(tuple(map(jnp.concatenate, zip(*(part.blocks for part in parts), strict=True))))

    def __len__(self) -> int:
        return self.blocks[0].shape[0]

    def __getitem__(self, index: Array | int) -> Vector:
        return Vector(
            tuple(lax.dynamic_index_in_dim(b, index, keepdims=False, allow_negative_indices=False) for b in self.blocks)
        )

    def __abs__(self) -> "Rows":
        return Rows(tuple(map(jnp.abs, self.blocks)))

    def taken(self, indices: Array) -> "Rows":
        return Rows(tuple(block[indices] for block in self.blocks))

    @property
    def dtype(self) -> Any:
        return self.blocks[0].dtype

    def astype(self, dtype: Any) -> "Rows":
        return Rows(tuple(_narrowed(block, dtype) for block in self.blocks))

    def products(self, v: Vector) -> Array:
        """The inner product of each row with v. Narrow rows give it only to their own precision."""
        if self.dtype != v.dtype:
            size = jnp.maximum(v.max_norm(), jnp.finfo(v.dtype).tiny)
            return size * self.products((v * (1 / size)).map(lambda block: block.astype(self.dtype))).astype(v.dtype)
        return total(_contract(rows, block, 0) for rows, block in zip(self.blocks, v.blocks, strict=True))

    def combine(self, weights: Array) -> Vector:
        """The sum of the rows, each times its weight."""
        if self.dtype != weights.dtype:
            # For a product XLA would first make a wide copy of all the rows.
            wide = (Vector(tuple(b[i].astype(weights.dtype) for b in self.blocks)) for i in range(len(self)))
            return total(weights[i] * row for i, row in enumerate(wide))
        return Vector(tuple(contract(weights, rows, (weights.ndim - 1,), (0,)) for rows in self.blocks))

    def mix(self, weights: Array) -> "Rows":
        """The rows of `weights` · W."""
        return Rows(self.combine(weights).blocks)

    def gram(self, weights: Vector | None = None, *, first: int | None = None) -> Array:
        """W · diag(weights) · Wᵀ, or only its `first` rows."""
        each = (None,) * len(self.blocks) if weights is None else weights.blocks
        return total(_gram(rows, w, first) for rows, w in zip(self.blocks, each, strict=True))

    def cross(self, other: "Rows") -> Array:
        """The inner product of each of these rows with each of the others."""
        return total(_contract(a, b, 1) for a, b in zip(self.blocks, other.blocks, strict=True))

    def scaled(self, diagonal: Vector | Array) -> "Rows":
        """Each row times a scalar, or entry by entry times a vector."""
        each = diagonal.blocks if isinstance(diagonal, Vector) else (diagonal,) * len(self.blocks)
        return Rows(
            tuple(
                rows * lax.broadcast(d, (1,) * (rows.ndim - d.ndim)) for rows, d in zip(self.blocks, each, strict=True)
            )
        )

    def each_times(self, factors: Array) -> "Rows":
        return Rows(tuple(rows * factors.reshape(-1, *(1,) * (rows.ndim - 1)) for rows in self.blocks))

    def lengths(self) -> Array:
        return jnp.sqrt(total(jnp.sum(rows * rows, axis=tuple(range(1, rows.ndim))) for rows in self.blocks))

    def diagonal(self, middle: Array) -> Vector:
        """The diagonal of Wᵀ · middle · W, where W holds these rows."""
        pairs = zip(self.blocks, self.mix(middle).blocks, strict=True)
        return Vector(tuple(jnp.sum(a * b, axis=0) for a, b in pairs))

    def write(self, index: Array, v: Vector, when: Array) -> "Rows":
        """Overwrite one row in place, or none.

        A write out of range is dropped. Reading the old row to write it back under a mask would
        make XLA copy all the rows.
        """
        index = jnp.where(when, index, len(self))
        pairs = zip(self.blocks, v.blocks, strict=True)
        return Rows(tuple(_write_row(rows, index, block) for rows, block in pairs))


class Table(Rows):
    """Short rows that are not vectors of the problem's space. Like any `Rows`, they mask their own writes."""

    @property
    def entries(self) -> Array:
        return self.blocks[0]

    def with_row(self, index: Array, row: tuple[Array, ...], when: Array) -> "Table":
        return Table(self.write(index, Vector(row), when).blocks)

    def without_column(self, index: Array, when: Array) -> "Table":
        index = jnp.where(when, index, self.entries.shape[1])
        return Table((self.entries.at[:, index].set(0, mode="drop", wrap_negative_indices=False),))


def _write_row(rows: Array, index: Array, row: Array) -> Array:
    return rows.at[index].set(_narrowed(row, rows.dtype), mode="drop", wrap_negative_indices=False)


def _narrowed(array: Array, dtype: Any) -> Array:
    """Rows must stay finite, whatever they are rounded to."""
    if array.dtype.itemsize <= dtype.itemsize:
        return array.astype(dtype)
    return jnp.clip(array, float(jnp.finfo(dtype).min), float(jnp.finfo(dtype).max)).astype(dtype)


def _gram(rows: Array, weights: Array | None, first: int | None) -> Array:
    if rows[0].size < 64 * CHUNK or not is_on_one_device():
        return _whole_gram(rows, weights, first)
    return lax.platform_dependent(
        cpu=lambda: _gram_in_chunks(rows.reshape(len(rows), -1), None if weights is None else weights.ravel(), first),
        default=lambda: _whole_gram(rows, weights, first),
    )


def _whole_gram(rows: Array, weights: Array | None, first: int | None) -> Array:
    left = rows[:first]
    return _contract(left if weights is None else left * weights[None], rows, 1)


def _gram_in_chunks(rows: Array, weights: Array | None, first: int | None) -> Array:
    def part(start: Array | int, size: int) -> Array:
        sliced = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size, a.ndim - 1), (rows, weights))
        return _whole_gram(sliced[0], sliced[1], first)

    count, rest = divmod(rows.shape[1], CHUNK)
    return fori_loop(count, lambda i, gram: gram + part(i * CHUNK, CHUNK), part(count * CHUNK, rest))


def _contract(rows: Array, other: Array, kept: int) -> Array:
    """Sum the products over all axes but the first of `rows` and the first `kept` of `other`."""
    axes = (tuple(range(1, rows.ndim)), tuple(range(kept, other.ndim)))
    replicated = None
    if is_sharded(rows) or is_sharded(other):
        mesh = jax.typeof(rows if is_sharded(rows) else other).sharding.mesh
        replicated = jax.NamedSharding(mesh, jax.P())
    return contract(rows, other, *axes, replicated)


@dataclasses.dataclass(frozen=True)
class Slots:
    """Places that are overwritten in turn. The next entry replaces the oldest."""

    oldest: Array
    count: int

    def mask(self, slot: Array) -> Array:
        return self._indices == slot

    @property
    def is_oldest(self) -> Array:
        return self.mask(self.oldest)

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

    @functools.cached_property
    def _indices(self) -> Array:
        return jnp.arange(self.count, dtype=self.oldest.dtype)
