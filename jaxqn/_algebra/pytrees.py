"""Pytrees: immutable records; the arrays of a tree apart from everything else in it; and where they are placed."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure. Its value must be hashable."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
class Frozen:
    """Every subclass is a frozen dataclass. Unless it is a `Record`, it is compared and hashed by its fields."""

    def __init_subclass__(cls, eq: bool = True) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, eq=eq, repr=cls.__repr__ is object.__repr__)(cls)

    def _replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


class Record(Frozen, eq=False):
    """Every subclass is a pytree of its fields."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__(eq=False)
        _register(cls)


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
Function = Callable[..., Any]


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace this leaf as an array. Arrays of strings or objects are not."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm" and leaf.dtype.names is None
    return isinstance(leaf, jax.Array)


def is_numeric(leaf: Any) -> bool:
    """Arrays and Python numbers. A Python bool is a switch, not a number."""
    return is_array(leaf) or (isinstance(leaf, int | float | complex) and not isinstance(leaf, bool))


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def typed(tree: PyTree, dtype: Any) -> Any:
    """With an array for each Python number. The defaults of a state's fields are its first values."""
    dtypes = {float: dtype, int: jnp.int32, bool: bool}
    return jax.tree.map(lambda leaf: jnp.full((), leaf, dtypes[type(leaf)]) if type(leaf) in dtypes else leaf, tree)


def is_array_like(leaf: Any) -> bool:
    """Another library's array, such as a pandas Series."""
    return hasattr(type(leaf), "__array__") and not isinstance(leaf, np.ndarray | np.generic | jax.Array | jax.Ref)


def with_arrays(tree: PyTree) -> PyTree:
    """The tree with a NumPy array for each array-like of numbers."""
    converted = lambda leaf: array if is_array_like(leaf) and is_array(array := np.asarray(leaf)) else leaf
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


class Aside(Frozen):
    """In place of an array that is traced but is no variable, such as indices: its place among those."""

    index: int


class Skeleton(Frozen):
    """A pytree with holes (None in `slots`) where its arrays were."""

    treedef: Any
    slots: tuple[Fixed | None, ...]

    def fill(self, arrays: Iterable[Any], aside: Sequence[Any] = (), *, with_fixed: bool = True) -> PyTree:
        """Put arrays into the holes. Without `with_fixed`, the other leaves become None."""
        remaining = iter(arrays)
        other = lambda value: (aside[value.index] if aside else None) if isinstance(value, Aside) else value
        others = (other(slot.value) if with_fixed else None for slot in self.slots if slot is not None)
        return self.treedef.unflatten([next(remaining if slot is None else others) for slot in self.slots])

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


T = TypeVar("T")
Axes = frozenset[Any]


class Placement(Frozen):
    """What an array's type says of its devices. The carry of a loop must keep that, like its shape.

    Inside `shard_map` a type names the mesh axes along which the devices differ, and under Explicit
    axes it names the mesh. A constant has neither. On one device this adds nothing.
    """

    axes: Axes = frozenset()  # of `shard_map`, along which values differ
    mesh: Any = None  # with Explicit axes

    @staticmethod
    def of(tree: Any, mesh: Any = None) -> "Placement":
        typed = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct))
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in typed)
        return Placement(varying_axes(tree), next((each for each in meshes if each.explicit_axes), mesh))

    def __call__(self, tree: T) -> T:
        """The same values, typed as placed here."""

        def placed(leaf: Array) -> Array:
            if self.mesh is not None and jax.typeof(leaf).sharding.mesh.empty:
                leaf = jax.sharding.reshard(leaf, jax.NamedSharding(self.mesh, jax.P()))
            missing = self.axes and self.axes - varying_axes(leaf)
            return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

        with self.context():
            return jax.tree.map(placed, tree)

    def shapes(self, tree: T) -> T:
        """The same for a tree that only stands for arrays."""
        return tree if self == Placement() else jax.eval_shape(self, tree)

    def context(self) -> Any:
        """In which new arrays are on the mesh, as they are under `jax.set_mesh`."""
        is_needed = self.mesh is not None and jax.sharding.get_abstract_mesh().empty
        return jax.sharding.use_abstract_mesh(self.mesh) if is_needed else contextlib.nullcontext()


def is_on_one_device() -> bool:
    """Whether an array may be sliced freely. One that is sharded along Auto axes would be gathered."""
    return jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual


def varying_axes(tree: Any) -> Axes:
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(tree)))


def identity_like(x: Any) -> Array:
    """Its rows are tangents of x, so they must vary as x does."""
    return Placement(varying_axes(x))(jnp.eye(x.size, dtype=x.dtype))


def while_loop(going: Callable[[T], Array], update: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, in which all of the carry is placed as any of `start` is."""
    placed = Placement.of(start)
    return lax.while_loop(going, lambda carry: placed(update(carry)), placed(start))


def in_rounds(one_round: Callable[[Array, T], tuple[T, Any]], start: T, most: Any = None, live: Any = True) -> T:
    """`one_round(k, carry)` gives the next carry, and whether to go on. Unless it is `live`, no round is made."""
    going = lambda carry: carry[2] if most is None else carry[2] & (carry[0] < most)
    return while_loop(going, lambda c: (c[0] + 1, *one_round(*c[:2])), (jnp.int32(0), start, jnp.asarray(live)))[1]


def fori_loop(count: Any, update: Callable[[Array, T], T], start: T) -> T:
    placed = Placement.of(start)
    return lax.fori_loop(0, count, lambda i, carry: placed(update(i, carry)), placed(start))
