"""What an array's type says of its devices. The carry of a loop must keep that, like its shape.

Inside `shard_map` a type names the mesh axes along which the devices differ, and under Explicit
axes it names the mesh. A constant has neither. On one device these functions add nothing.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")
Axes = frozenset[Any]


@dataclasses.dataclass(frozen=True)
class Placement:
    axes: Axes = frozenset()  # of `shard_map`, along which values differ
    mesh: Any = None  # with Explicit axes

    @staticmethod
    def of(tree: Any, mesh: Any = None) -> "Placement":
        typed = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct))
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in typed)
        return Placement(varying_axes(tree), next((each for each in meshes if each.explicit_axes), mesh))

    def __call__(self, tree: T) -> T:
        """The same values, typed as placed here."""

        def on_mesh(leaf: Array) -> Array:
            is_placed = self.mesh is None or not jax.typeof(leaf).sharding.mesh.empty
            return leaf if is_placed else jax.sharding.reshard(leaf, jax.NamedSharding(self.mesh, jax.P()))

        with self.context():
            return varying(jax.tree.map(on_mesh, tree), self.axes)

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


def varying(tree: T, axes: Axes) -> T:
    """The same values, typed as varying along these axes."""

    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(sorted(missing, key=str)), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def identity_like(x: Any) -> Array:
    """Its rows are tangents of x, so they must vary as x does."""
    return varying(jnp.eye(x.size, dtype=x.dtype), varying_axes(x))


def while_loop(going: Callable[[T], Array], update: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, in which all of the carry is placed as any of `start` is."""
    placed = Placement.of(start)
    return lax.while_loop(going, lambda carry: placed(update(carry)), placed(start))


def fori_loop(count: int, update: Callable[[Array, T], T], start: T) -> T:
    placed = Placement.of(start)
    return lax.fori_loop(0, count, lambda i, carry: placed(update(i, carry)), placed(start))
