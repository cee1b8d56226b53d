"""Pytrees whose dicts keep their order. JAX sorts keys, but passes other arguments untouched."""

import copy
from collections.abc import Callable
from typing import Any

import jax


def _is_dict(node: Any) -> bool:
    return isinstance(node, dict) and not jax.tree_util.all_leaves([node])


def tree_map(function: Callable[[Any], Any], tree: Any) -> Any:
    def visit(node: Any) -> Any:
        if not _is_dict(node):
            return function(node)
        mapped = copy.copy(node)
        for key, value in node.items():
            dict.__setitem__(mapped, key, tree_map(function, value))
        return mapped

    return jax.tree.map(visit, tree, is_leaf=_is_dict)


def leaves(tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=_is_dict)
    return [leaf for v in nodes for leaf in (leaves(list(v.values())) if _is_dict(v) else [v])]
