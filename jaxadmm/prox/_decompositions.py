"""Eigenvalue and singular value decompositions that can be differentiated where values repeat.

There the vectors have no derivative: their rotation is the change divided by a gap. So they are not
rotated, and that part of the change comes back as the derivative of an extra result, which is zero.
A third derivative would need more, and is NaN at a tie. Values travel as rows, shape (..., 1, k).
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._numerics import lapack
from jaxadmm._numerics.pairs import adjoint
from jaxadmm._numerics.vectors import eps
from jaxadmm._tracing.custom import with_jvp

_TIE_POWER = 0.6  # a gap below eps to this power, relative, would leave a quotient few digits
_THIN = 16  # XLA can fail to tile a matrix product for a GPU if an axis is shorter than this


class Eigh(NamedTuple):
    values: Array
    basis: Array
    tied: Array  # zero; it changes as the off-diagonal entries between equal values do


class Svd(NamedTuple):
    left: Array
    values: Array
    right: Array  # its adjoint
    tied: Array  # as in `Eigh`, for the symmetric part between equal values that are not zero
    null: Array  # zero; it changes as x does between its two null spaces, off the diagonal


def product(*matrices: Array) -> Array:
    def times(a: Array, b: Array) -> Array:
        if min(*a.shape[-2:], b.shape[-1]) >= _THIN:
            return a @ b
        return lax.platform_dependent(a, b, cpu=jnp.matmul, default=_summed)

    return functools.reduce(times, matrices)


def _summed(a: Array, b: Array) -> Array:
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def vanishes(gap: Array, values: Array) -> Array:
    return jnp.abs(gap) <= eps(values) ** _TIE_POWER * jnp.max(jnp.abs(values), -1, keepdims=True)


def ratio(top: Array, gap: Array, values: Array, limit: Array | float = 0.0) -> Array:
    """top / gap, or `limit` where the gap is lost in the rounding of `values`."""
    tied = vanishes(gap, values)
    return jnp.where(tied, limit, top / jnp.where(tied, 1, gap))


def diagonal(matrix: Array) -> Array:
    """Its real part, as a row."""
    return jnp.diagonal(matrix, axis1=-2, axis2=-1)[..., None, :].real


def on_diagonal(matrix: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=bool), matrix.shape)


def _poison(ties: Array, strict: bool, like: Array) -> Array:
    """One, or NaN for a matrix with ties that this derivative cannot account for."""
    return jnp.where(strict & jnp.any(ties, (-2, -1), keepdims=True), jnp.nan, 1).astype(like.dtype)


def _eigh_jvp(strict: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Eigh, Eigh]:
    values, basis, _ = found = eigh(*primals, True)
    gaps = values - values.mT
    ties = vanishes(gaps, values) & ~on_diagonal(gaps)
    inner = product(adjoint(basis), tangents[0], basis) * _poison(ties, strict, gaps)
    rotation = ratio(inner, gaps, values)
    return found, Eigh(
        values=diagonal(inner), basis=product(basis, rotation), tied=jnp.where(ties, inner, 0)
    )


@with_jvp(_eigh_jvp, nondiff_argnums=(1,))
def eigh(x: Array, strict: bool) -> Eigh:
    values, basis = lapack.eigh(x)
    return Eigh(values=values[..., None, :], basis=basis, tied=jnp.zeros_like(x))


def _svd_jvp(strict: bool, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Svd, Svd]:
    left, values, right, _, _ = found = svd(*primals, True)
    gaps, zero = values - values.mT, vanishes(values, values)
    ties = vanishes(gaps, values) & ~on_diagonal(gaps)
    dx = tangents[0] * _poison(ties | zero, strict, gaps)
    inner = product(adjoint(left), dx, adjoint(right))
    symmetric, dvalues = (inner + adjoint(inner)) / 2, diagonal(inner)
    shared = ratio(symmetric, gaps, values)
    opposed = ratio((inner - adjoint(inner)) / 2, values + values.mT, values)
    inverse = ratio(jnp.ones_like(values), values, values)
    ranged_left, ranged_right = jnp.where(zero, 0, left), jnp.where(zero.mT, 0, right)
    null = dx - product(ranged_left, product(adjoint(ranged_left), dx))
    null -= product(null, adjoint(ranged_right), ranged_right)
    return found, Svd(
        left=product(left, shared + opposed)
        + (product(dx, adjoint(right)) - product(left, inner)) * inverse,
        values=dvalues,
        right=product(adjoint(shared - opposed), right)
        + inverse.mT * (product(adjoint(left), dx) - product(inner, right)),
        tied=jnp.where(ties & ~zero, symmetric, 0),
        null=null - product(left * jnp.where(zero, dvalues, 0), right),
    )


@with_jvp(_svd_jvp, nondiff_argnums=(1,))
def svd(x: Array, strict: bool) -> Svd:
    left, values, right = lapack.svd(x)
    tied = jnp.zeros_like(x, shape=(*values.shape, values.shape[-1]))
    return Svd(
        left=left, values=values[..., None, :], right=right, tied=tied, null=jnp.zeros_like(x)
    )
