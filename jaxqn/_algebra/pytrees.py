"""Pytrees: immutable records, and the arrays of a tree apart from everything else in it."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, dataclass_transform

import jax
import numpy as np


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


def stored_as(name: str | None) -> Any:
    """Give a field the name that saved states know it by, in place of its own. With None it adds no name."""
    return dataclasses.field(metadata={"stored_as": name})


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static, stored_as))
class Record:
    """Every subclass is a frozen dataclass, and a pytree of its fields."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
        _register(cls)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def stored_leaves(tree: Any, is_leaf: Callable[[Any], bool] = lambda node: False) -> list[tuple[tuple[str, ...], Any]]:
    """The leaves of nested records, tuples and lists, in JAX's order. Each comes with the stored names on its path."""
    children: Iterable[tuple[Any, Any]]
    if isinstance(tree, Record) and not is_leaf(tree):
        fields = [field for field in dataclasses.fields(tree) if not field.metadata.get("static")]  # type: ignore[arg-type]
        children = ((field.metadata.get("stored_as", field.name), getattr(tree, field.name)) for field in fields)
    elif isinstance(tree, tuple | list):
        children = zip(getattr(tree, "_fields", map(str, range(len(tree)))), tree, strict=True)
    else:
        return [] if tree is None else [((), tree)]
    return [
        (path if name is None else (name, *path), leaf)
        for name, child in children
        for path, leaf in stored_leaves(child, is_leaf)
    ]


def _register(cls: Any) -> None:
    """Not `register_dataclass`: with that, JAX takes two classes of like fields for one, and `jit` mixes them up."""
    fixed = [field.name for field in dataclasses.fields(cls) if field.metadata.get("static")]
    names = [field.name for field in dataclasses.fields(cls) if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in names]

    def flatten(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
        fields = vars(record)
        return [fields[name] for name in names], (cls, *[fields[name] for name in fixed])

    def flatten_with_keys(record: Any) -> tuple[list[Any], tuple[Any, ...]]:
        children, statics = flatten(record)
        return list(zip(keys, children, strict=True)), statics

    def unflatten(statics: tuple[Any, ...], children: Any) -> Any:
        record = object.__new__(cls)
        vars(record).update(zip((*fixed, *names), (*statics[1:], *children), strict=True))
        return record

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


PyTree = Any


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this leaf as an array. Arrays of strings or objects are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: Any) -> bool:
    """Arrays and Python numbers. A Python bool is a switch, not a number."""
    return is_array(leaf) or (isinstance(leaf, int | float | complex) and not isinstance(leaf, bool))


def is_array_like(leaf: Any) -> bool:
    """Another library's array, such as a pandas Series."""
    return hasattr(type(leaf), "__array__") and not isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.Ref)


def with_arrays(tree: PyTree) -> PyTree:
    """The tree with a NumPy array for each array-like of numbers."""

    def converted(leaf: Any) -> Any:
        return array if is_array_like(leaf) and is_array(array := np.asarray(leaf)) else leaf

    return jax.tree.map(converted, tree) if any(map(is_array_like, jax.tree.leaves(tree))) else tree


class Fixed:
    """A leaf that is not traced, made hashable: by its value where it has a hash, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Aside:
    """In place of an array that is traced but is no variable, such as indices: its place among those."""

    index: int


@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A pytree with holes (None in `slots`) where its arrays were."""

    treedef: Any
    slots: tuple[Fixed | None, ...]

    def fill(self, arrays: Iterable[Any], aside: Sequence[Any] = (), *, with_fixed: bool = True) -> PyTree:
        """Put arrays into the holes. Without `with_fixed`, the other leaves become None."""
        remaining = iter(arrays)

        def other(value: Any) -> Any:
            return None if not with_fixed else aside[value.index] if aside and isinstance(value, Aside) else value

        return self.treedef.unflatten([next(remaining) if slot is None else other(slot.value) for slot in self.slots])

    def extract(self, tree: PyTree) -> list[Any]:
        """What another tree of this structure holds at the holes."""
        leaves = self.treedef.flatten_up_to(tree)
        return [leaf for leaf, slot in zip(leaves, self.slots, strict=True) if slot is None]


def split(tree: PyTree, traced: Callable[[Any], bool] = is_numeric) -> tuple[list[Any], Skeleton]:
    """The leaves to trace, and the skeleton that they fill."""
    leaves, treedef = jax.tree.flatten(tree)
    slots = tuple(None if traced(leaf) else Fixed(leaf) for leaf in leaves)
    return [leaf for leaf, slot in zip(leaves, slots, strict=True) if slot is None], Skeleton(treedef, slots)


def set_aside(tree: PyTree, flags: list[bool]) -> tuple[PyTree, tuple[Any, ...]]:
    """The tree with an `Aside` for each leaf whose flag is set, and those leaves."""
    if not any(flags):
        return tree, ()
    treedef: Any
    leaves, treedef = jax.tree.flatten(tree)
    places = [place for place, flag in enumerate(flags) if flag]
    marks = {place: Aside(index) for index, place in enumerate(places)}
    return treedef.unflatten([marks.get(*each) for each in enumerate(leaves)]), tuple(leaves[place] for place in places)
