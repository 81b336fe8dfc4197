"""Flatten nested lists, tuples and dicts, and rebuild them."""

import copy
from collections.abc import Iterator
from typing import Any

CONTAINERS = (list, tuple, dict)


def leaves(tree: Any) -> list[Any]:
    """Return the items in nested containers, depth first. Anything else is its own only item."""
    if not isinstance(tree, CONTAINERS):
        return [tree]
    items = tree.values() if isinstance(tree, dict) else tree
    return [leaf for item in items for leaf in leaves(item)]


def with_leaves(tree: Any, new: Iterator[Any]) -> Any:
    """Return a copy of nested containers that holds the ``new`` items."""
    if isinstance(tree, dict):
        result = copy.copy(tree)
        result.update({key: with_leaves(item, new) for key, item in tree.items()})
        return result
    if not isinstance(tree, CONTAINERS):
        return next(new)
    items = [with_leaves(item, new) for item in tree]
    return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
