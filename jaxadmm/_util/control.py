"""Control flow that also works under `vmap` and `shard_map`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def varying_axes(tree: Any) -> frozenset[Any]:
    """The mesh axes of an enclosing `shard_map` along which any leaf differs."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Mark every leaf as differing along `axes`."""

    def cast(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(cast, tree) if axes else tree


def loop(keep_going: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """`lax.while_loop`, whose carry may start from constants inside `shard_map`.

    XLA compiles and launches a kernel for every array that a body returns, so a carry's many
    scalars travel together in one vector a dtype.
    """
    axes = varying_axes(carry)
    leaves, tree = jax.tree.flatten(carry)
    types = [jnp.result_type(leaf) for leaf in leaves]
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        if jnp.ndim(leaf) == 0:
            groups.setdefault(np.dtype(np.int32) if types[i] == bool else types[i], []).append(i)
    groups = {dtype: members for dtype, members in groups.items() if len(members) > 2}

    def pack(carry: T) -> Any:
        values = tree.flatten_up_to(vary(carry, axes))
        packs = [_vector([values[i] for i in members], dtype) for dtype, members in groups.items()]
        packed = {i for members in groups.values() for i in members}
        return packs, [None if i in packed else value for i, value in enumerate(values)]

    def unpack(packed: Any) -> T:
        values = list(packed[1])
        for vector, members in zip(packed[0], groups.values(), strict=True):
            for place, i in enumerate(members):
                values[i] = lax.convert_element_type(lax.index_in_dim(vector, place, keepdims=False), types[i])
        return tree.unflatten(values)

    return unpack(lax.while_loop(lambda c: keep_going(unpack(c)), lambda c: pack(body(unpack(c))), pack(carry)))


def _vector(scalars: list[Any], dtype: Any) -> Array:
    """`jnp.stack`, written so that it fuses with whatever computes the scalars."""
    count = len(scalars)
    vector, *cases = (lax.broadcast(lax.convert_element_type(s, dtype), (count,)) for s in scalars)
    for place, case in enumerate(cases, start=1):
        vector = lax.select(np.arange(count) == place, case, vector)
    return vector


def repeat(count: int, body: Callable[[Array, T], T], carry: T) -> T:
    """`lax.fori_loop` from zero, with an int32 index."""
    return loop(
        lambda c: c[0] < count, lambda c: (c[0] + 1, body(c[0], c[1])), (jnp.int32(0), carry)
    )[1]


def when(condition: Array, body: Callable[[T], T], carry: T) -> T:
    """Apply `body` if `condition` holds.

    Under `vmap`, `lax.cond` always runs both branches. A loop of at most one turn is skipped
    whenever no lane needs it.
    """
    return loop(lambda c: c[0], lambda c: (jnp.bool_(False), body(c[1])), (condition, carry))[1]


def select(condition: Array, if_true: T, if_false: T) -> T:
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false
    )
