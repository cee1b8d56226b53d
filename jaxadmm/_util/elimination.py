"""Positive definite systems, of which the smallest are solved by loops and not by LAPACK.

On a CPU a call of a library ends a merged kernel, which costs more than such a system's arithmetic.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._util import lapack
from jaxadmm._util.control import repeat
from jaxadmm._util.numerics import dot

_TINY = 32  # unknowns, and rows added


def solve_definite(matrix: Array, rows: Array, weights: Array, side: Array) -> Array:
    """(matrix + rows^T diag(weights) rows)^-1 side. It has NaN unless that is positive definite."""

    def by_library() -> Array:
        whole = matrix + rows.T @ (weights[:, None] * rows) if len(rows) else matrix
        return lapack.solve_cholesky(lapack.cholesky(whole), side)

    def by_loops() -> Array:
        def add(i: Array, total: Array) -> Array:
            return total + jnp.outer(_at(weights, i) * _at(rows, i), _at(rows, i))

        return _eliminate(repeat(len(rows), add, matrix) if len(rows) else matrix, side)

    if max(rows.shape) > _TINY:
        return by_library()
    return lax.platform_dependent(cpu=by_loops, default=by_library)


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _eliminate(matrix: Array, side: Array) -> Array:
    """Gauss's method without pivoting, which is as stable as Cholesky's on such a matrix."""
    size = len(side)
    places = lax.iota(jnp.int32, size)

    def eliminate(k: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        row = _at(system[0], k)
        factors = jnp.where(places > k, row / _at(row, k), 0)
        return system[0] - jnp.outer(factors, row), system[1] - factors * _at(system[1], k)

    upper, reduced = repeat(size, eliminate, (matrix, side))

    def substitute(done: Array, x: Array) -> Array:
        k = size - 1 - done
        row = _at(upper, k)
        pivot = jnp.where(_at(row, k) > 0, _at(row, k), jnp.nan)
        return jnp.where(places == k, (_at(reduced, k) - dot(row, x)) / pivot, x)

    return repeat(size, substitute, jnp.zeros_like(reduced))
