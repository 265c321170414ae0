"""Immutable records that are pytrees, and the names under which their fields are saved."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Self, dataclass_transform

import jax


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
