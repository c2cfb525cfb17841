"""Values in nested dicts, lists and tuples, taken apart and put together again.

Torch's module for this is private, and the eager back end must do without private names.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch


class TreeSpec(NamedTuple):
    """The containers of a tree, without its leaves."""

    kind: type | None = None  # None: a leaf
    keys: tuple = ()  # of a dict, or the positions in a sequence
    children: tuple["TreeSpec", ...] = ()

    def flatten_up_to(self, tree: Any) -> list:
        """What `tree` has in the place of each leaf. Raises ValueError if its containers differ."""
        if self.kind is None:
            return [tree]
        if not _is_container(tree) or isinstance(tree, dict) != issubclass(self.kind, dict):
            raise ValueError(f"expected a {self.kind.__name__}, but found a {type(tree).__name__}.")
        if set(_keys(tree)) != set(self.keys):
            raise ValueError(f"expected the entries {list(self.keys)}, but found {list(_keys(tree))}.")
        pairs = zip(self.keys, self.children, strict=True)
        return [leaf for key, child in pairs for leaf in child.flatten_up_to(tree[key])]


_LEAF = TreeSpec()


def _is_container(tree: Any) -> bool:
    return isinstance(tree, (dict, list, tuple)) and not isinstance(tree, torch.Size)


def _keys(container: Any) -> tuple:
    return tuple(container if isinstance(container, dict) else range(len(container)))


def tree_flatten(tree: Any) -> tuple[list, TreeSpec]:
    leaves: list = []
    return leaves, _take_apart(tree, leaves)


def _take_apart(tree: Any, leaves: list) -> TreeSpec:
    if not _is_container(tree):
        leaves.append(tree)
        return _LEAF
    keys = _keys(tree)
    return TreeSpec(type(tree), keys, tuple([_take_apart(tree[key], leaves) for key in keys]))


def tree_unflatten(leaves: Iterable, layout: TreeSpec) -> Any:
    return _put_together(iter(leaves), layout)


def _put_together(leaves: Iterator, layout: TreeSpec) -> Any:
    if layout.kind is None:
        return next(leaves)
    return _container(layout.kind, layout.keys, [_put_together(leaves, child) for child in layout.children])


def _container(kind: Any, keys: tuple, items: list) -> Any:
    if issubclass(kind, dict):
        mapping: Any = dict if kind is defaultdict else kind
        return mapping(zip(keys, items, strict=True))
    return kind(*items) if hasattr(kind, "_make") else kind(items)


def tree_leaves(tree: Any) -> list:
    return tree_flatten(tree)[0]


def tree_leaves_with_path(tree: Any, path: tuple = ()) -> list[tuple[tuple, Any]]:
    """Each leaf, after the keys and positions that lead to it."""
    if not _is_container(tree):
        return [(path, tree)]
    return [pair for key in _keys(tree) for pair in tree_leaves_with_path(tree[key], (*path, key))]


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    leaves, layout = tree_flatten(tree)
    return tree_unflatten(map(function, leaves, *(layout.flatten_up_to(other) for other in others)), layout)


def tree_map_with_path(function: Callable[[tuple, Any], Any], tree: Any) -> Any:
    return tree_unflatten([function(*pair) for pair in tree_leaves_with_path(tree)], tree_flatten(tree)[1])


def tree_map_only(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, kind):
        return function(tree)
    if not _is_container(tree):
        return tree
    keys = _keys(tree)
    return _container(type(tree), keys, [tree_map_only(kind, function, tree[key]) for key in keys])
