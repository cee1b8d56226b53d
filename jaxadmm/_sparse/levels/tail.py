"""The dense end of the factorisation, as a block LDL^T without pivoting between its blocks.

No library has an indefinite factor that shows its inertia on every device. Eigenvalues do, and a
GPU finds those of a block in one launch. A CPU is faster by a loop. The rest is matrix products.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._numerics import lapack
from jaxadmm._numerics.vectors import positive_or_one
from jaxadmm._sparse.levels.ordering import BLOCK
from jaxadmm._tracing.control import repeat, typed_as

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
        inverse, positive = lax.platform_dependent(pivot, cpu=_by_sweeps, default=_by_eigenvalues)
        panel = jnp.where((places >= start + BLOCK)[None, :], panel, 0)
        multiples = inverse @ panel
        return rest - panel.T @ multiples, (multiples, inverse, positive)

    upper, inverses, positive = lax.scan(eliminate, matrix, typed_as(places[::BLOCK], matrix))[1]
    return Tail(lower=upper.reshape(matrix.shape).T, inverses=inverses), positive.sum()


def _by_sweeps(block: Array) -> tuple[Array, Array]:
    """The symmetric form of Gauss and Jordan's method, which ends at minus the inverse."""
    places = lax.iota(jnp.int32, BLOCK)

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = lax.dynamic_index_in_dim(carry[0], k, 0, False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, 0, False, allow_negative_indices=False)
        others = jnp.where((places == k)[:, None] | (places == k)[None, :], 0, carry[0])
        row = jnp.where(places == k, -1, row)
        return others - jnp.outer(row, row / pivot), carry[1] + (pivot / jnp.abs(pivot) + 1) / 2

    swept, positive = repeat(BLOCK, sweep, (block, jnp.zeros((), block.dtype)))
    return -swept, positive


def _by_eigenvalues(block: Array) -> tuple[Array, Array]:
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
