"""The dense end of the factorisation, as a block LDL^T without pivoting between its blocks.

No library has an indefinite factor that shows its inertia on every device. Eigenvalues do, and of
blocks this small they are cheap. The rest is matrix products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._numerics import lapack
from jaxadmm._numerics.vectors import positive_or_one
from jaxadmm._sparse.levels.ordering import BLOCK
from jaxadmm._tracing.control import typed_as

_PASSES = 2  # of Ruiz's scaling, since eigenvalues are only as exact as the largest


class Tail(NamedTuple):
    lower: Array  # L, below its diagonal blocks
    inverses: Array  # of D's blocks


def factorise(matrix: Array) -> tuple[Tail, Array]:
    """And the number of positive eigenvalues, which is NaN if it is singular."""
    places = lax.iota(jnp.int32, len(matrix))

    def eliminate(rest: Array, start: Array) -> tuple[Array, tuple[Array, ...]]:
        panel = lax.dynamic_slice_in_dim(rest, start, BLOCK, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(panel, start, BLOCK, 1, allow_negative_indices=False)
        inverse, positive = _inverse(pivot)
        panel = jnp.where((places >= start + BLOCK)[None, :], panel, 0)
        multiples = inverse @ panel
        return rest - panel.T @ multiples, (multiples, inverse, positive)

    upper, inverses, positive = lax.scan(eliminate, matrix, typed_as(places[::BLOCK], matrix))[1]
    return Tail(lower=upper.reshape(matrix.shape).T, inverses=inverses), positive.sum()


def _inverse(block: Array) -> tuple[Array, Array]:
    units = jnp.ones_like(block[0])
    for _ in range(_PASSES):
        units *= lax.rsqrt(positive_or_one(units * jnp.abs(block * units[None, :]).max(axis=1)))
    values, basis = lapack.eigh(units[:, None] * block * units[None, :])
    basis *= units[:, None]
    positive = jnp.sum((values / jnp.abs(values) + 1) / 2)
    return (basis / values[None, :]) @ basis.T, positive


def solve(tail: Tail, side: Array) -> Array:
    options = {"lower": True, "unit_diagonal": True}
    half = lapack.solve_triangular(tail.lower, side, **options).reshape(-1, BLOCK)
    half = jnp.einsum("bij,bj->bi", tail.inverses, half).ravel()
    return lapack.solve_triangular(tail.lower, half, transpose_a=True, **options)
