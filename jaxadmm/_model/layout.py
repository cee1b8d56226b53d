"""The map between arrays of variables, or of rows, and the solver's flat vectors."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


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
    """Real arrays end to end, each in C order.

    On several devices, the flat vector holds the first share of every leaf, then the second, and
    so on, so that no entry has to change its device.
    """

    shapes: tuple[tuple[int, ...], ...]
    shares: int = 1

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def flatten(self, leaves: Any) -> Array:
        return join(leaves, self.shares)

    def unflatten(self, x: Array) -> list[Array]:
        return split(x, self.shapes, self.shares)


class Sections(NamedTuple):
    """The rows, in the solver's order. The first three kinds are equalities."""

    A: Layout
    g: Layout
    terms: Layout  # k(x) - z = 0
    A_ub: Layout
    g_ub: Layout
    curved: tuple[bool, ...]  # whether each term's k is nonlinear

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return self.A, self.g, self.terms, self.A_ub, self.g_ub

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(layout.size for layout in self.layouts)

    @property
    def equalities(self) -> int:
        return sum(self.counts[:3])

    def nonlinear(self) -> np.ndarray:
        A, g, _, A_ub, g_ub = self.counts
        counts = [A, g, *map(math.prod, self.terms.shapes), A_ub, g_ub]
        return np.repeat([False, True, *self.curved, False, True], counts)

    def unflatten(self, rows: Array) -> list[list[Array]]:
        parts = split(rows, tuple((count,) for count in self.counts))
        return [layout.unflatten(part) for layout, part in zip(self.layouts, parts, strict=True)]
