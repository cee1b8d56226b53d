"""The map between a user's pytree of variables, or of rows, and the solver's flat vector."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

MULTIPLIERS = ("multipliers", "multipliers_g", "multipliers_ub", "multipliers_g_ub")


def split(x: Array, shapes: tuple[tuple[int, ...], ...], shares: int = 1) -> list[Array]:
    parts, start = [], 0
    x = x if shares == 1 else x.reshape(shares, -1)
    for shape in shapes:
        end = start + math.prod(shape) // shares
        parts.append(x[..., start:end].ravel().reshape(shape))
        start = end
    return parts


def join(parts: Any, shares: int = 1) -> Array:
    if shares == 1:
        return jnp.concatenate([jnp.ravel(part) for part in parts])
    return jnp.concatenate([jnp.reshape(part, (shares, -1)) for part in parts], axis=1).ravel()


@dataclasses.dataclass(frozen=True)
class Layout:
    """Leaves in tree order, each in C order.

    On several devices, the flat vector holds the first share of every leaf, then the second, and
    so on, so that no entry has to change its device.
    """

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    shares: int = 1

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, leaves: Any) -> Array:
        return join(leaves, self.shares)

    def unflatten(self, x: Array) -> Any:
        return self.tree.unflatten(split(x, self.shapes, self.shares))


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
