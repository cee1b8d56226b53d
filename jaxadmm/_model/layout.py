"""The map between a user's pytree of variables and the solver's flat vector."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array


def split(x: Array, shapes: tuple[tuple[int, ...], ...]) -> list[Array]:
    parts, start = [], 0
    for shape in shapes:
        parts.append(x[start : start + math.prod(shape)].reshape(shape))
        start += math.prod(shape)
    return parts


def join(parts: Any) -> Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves in tree order, each in C order."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, x: Array) -> Any:
        return self.tree.unflatten(split(x, self.shapes))
