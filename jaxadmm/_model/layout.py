"""The map between a user's pytree of variables, or of rows, and the solver's flat vector."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MULTIPLIERS = ("multipliers", "multipliers_g", "multipliers_ub", "multipliers_g_ub")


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


class Sections(NamedTuple):
    """The rows that each argument gave, in the solver's order. None if it was not given."""

    A: int
    g: Layout | None
    A_ub: int
    g_ub: Layout | None

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(getattr(part, "size", part or 0) for part in self)

    @property
    def equalities(self) -> int:
        return sum(self.counts[:2])

    def nonlinear(self) -> np.ndarray:
        return np.repeat([False, True, False, True], self.counts)

    def named(self, multipliers: Array) -> dict[str, Any]:
        """As `Solution` holds them."""
        parts = split(multipliers, tuple((count,) for count in self.counts))
        g, g_ub = (
            own and own.unflatten(part) for own, part in ((self.g, parts[1]), (self.g_ub, parts[3]))
        )
        return dict(zip(MULTIPLIERS, (parts[0], g, parts[2], g_ub), strict=True))
