"""The structure, shapes and dtypes of a user's pytree, as plain data that JSON can hold."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._algebra.skeleton import PyTree, is_numeric


def leaves_of(tree: PyTree) -> list[list[Any]]:
    """The path, shape and dtype of each array, or of each `ShapeDtypeStruct`."""
    found = jax.eval_shape(
        lambda leaves: leaves, [(leaf if _is_shaped(leaf) else None) for leaf in jax.tree.leaves(tree)]
    )
    paths = (jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree))
    return [[path, list(a.shape), a.dtype.name] for path, a in zip(paths, found, strict=True) if a is not None]


def containers_of(tree: PyTree) -> Any:
    """The nest of dicts, lists and tuples around the leaves. Anything else can only be named."""
    if tree is None or _is_shaped(tree):
        return None if tree is None else "leaf"
    if type(tree) is dict and all(type(key) is str for key in tree):
        return {"dict": {key: containers_of(child) for key, child in tree.items()}}
    if type(tree) in (list, tuple):
        return {type(tree).__name__: [containers_of(child) for child in tree]}
    return {"other": type(tree).__name__}


def rebuilt(containers: Any, leaves: list[list[Any]], like: PyTree, argument: str) -> PyTree:
    """The tree of shapes. `like` gives the structure; if it is None, `containers` must."""

    def nest(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        ((kind, children),) = node.items()
        if kind == "other":
            raise ValueError(f"The saved state holds a {children}, which it cannot rebuild. Pass one as `{argument}`.")
        if kind == "dict":
            return {key: nest(child) for key, child in children.items()}
        return (list if kind == "list" else tuple)(map(nest, children))

    structure: Any
    found, structure = jax.tree.flatten_with_path(nest(containers) if like is None else like)
    check_paths([path for path, *_ in leaves], [jax.tree_util.keystr(path) for path, _ in found], argument)
    return structure.unflatten([jax.ShapeDtypeStruct(shape, jnp.dtype(dtype)) for _, shape, dtype in leaves])


def check_paths(saved: list[str], given: list[str], argument: str) -> None:
    if saved != given:
        odd = [path for path in (*saved, *given) if (path in saved) != (path in given)]
        detail = f"{odd[0] or 'a bare array'} is in only one of them" if odd else "their order differs"
        raise ValueError(f"`{argument}` has {len(given)} leaves and the saved one {len(saved)}: {detail}.")


def _is_shaped(leaf: Any) -> bool:
    return is_numeric(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)
