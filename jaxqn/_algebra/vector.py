"""A real vector of length n, held as a few arrays of one dtype."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxqn._algebra.record import Record, stored_as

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
