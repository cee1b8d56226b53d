"""A `jax.jit` that remembers few programs. JAX's own keeps thousands, and ours are large."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

F = TypeVar("F", bound=Callable[..., Any])

REMEMBERED = 32  # kinds of arguments: enough to go round as many problems without compiling


def bounded_jit(function: F, **options: Any) -> F:
    @functools.lru_cache(REMEMBERED)
    def jitted(*kind: Any) -> Any:
        # JAX drops what it knows of a function when that is collected, so each gets its own.
        own = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(own, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        return jitted(tree, *(getattr(leaf, "shape", ()) for leaf in leaves))(*arguments)

    return call  # type: ignore[return-value]
