"""Nested lists, tuples and dicts, as their leaves and back."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any

CONTAINERS = (list, tuple, dict)


def leaves(tree: Any) -> list[Any]:
    """What a tree holds, depth first. Anything that is no container is its own leaf."""
    if not isinstance(tree, CONTAINERS):
        return [tree]
    items = tree.values() if isinstance(tree, dict) else tree
    return [leaf for item in items for leaf in leaves(item)]


def refilled(tree: Any, new: Iterator[Any]) -> Any:
    """A tree of the same containers, with other leaves."""
    if isinstance(tree, dict):
        result = copy.copy(tree)
        result.update({key: refilled(item, new) for key, item in tree.items()})
        return result
    if not isinstance(tree, CONTAINERS):
        return next(new)
    items = [refilled(item, new) for item in tree]
    return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
