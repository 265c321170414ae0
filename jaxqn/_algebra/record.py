"""Immutable records that are pytrees."""

import dataclasses
from typing import Any, Self, dataclass_transform

import jax


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Record:
    """Every subclass is a frozen dataclass, and a pytree of its fields."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=cls.__repr__ is object.__repr__)(cls)
        _register(cls)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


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
