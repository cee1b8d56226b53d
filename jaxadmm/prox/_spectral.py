"""Terms on matrices, whose prox maps the eigenvalues or the singular values.

Differentiating `eigh` or `svd` divides by gaps between values. The derivatives here use divided
differences of the map instead (Daleckii and Krein), which stay finite when values repeat.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._util import checks
from jaxadmm._util.numerics import eps
from jaxadmm.prox._penalties import Weighted
from jaxadmm.prox._sets import Ball
from jaxadmm.prox._term import Shape, Term
from jaxadmm.prox._thresholds import project_capped_simplex, project_simplex, relu


class Spectral(Term):
    """A matrix term. Values travel as rows, shape (..., 1, k), to match the parameters' rank."""

    _ndim: ClassVar[int] = 2

    def _map(self, values: Array, step: Array) -> Array:
        raise NotImplementedError

    def _moving(self, values: Array, mapped: Array) -> Array:
        """Where the map has slope one, rather than zero."""
        return mapped > 0

    def _prox(self, x: Array, step: Array) -> Array:
        return _map_singular_values(self, x, step)


class Symmetric(Spectral):
    """A set of symmetric matrices."""

    def _bind(self, leaf: Any, name: str) -> Term:
        bound = super()._bind(leaf, name)
        if leaf.shape[-1] != leaf.shape[-2]:
            raise ValueError(
                f"h: {type(self).__name__} needs square matrices, but {name} has shape "
                f"{leaf.shape}."
            )
        return bound

    def _prox(self, x: Array, step: Array) -> Array:
        out = _map_eigenvalues(self, (x + x.mT) / 2, step)
        return (out + out.mT) / 2


class PSDCone(Symmetric):
    """Symmetric positive semidefinite matrices."""

    def _map(self, values: Array, step: Array) -> Array:
        return relu(values)


class Spectraplex(Symmetric):
    """Symmetric positive semidefinite matrices with the given trace."""

    trace: Any = 1.0

    def __post_init__(self) -> None:
        checks.nonnegative("trace", self.trace)

    def _map(self, values: Array, step: Array) -> Array:
        return project_simplex(values, self.trace)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any(self.trace < 0)


class Fantope(Symmetric):
    """Symmetric matrices with eigenvalues in [0, 1] and trace `rank`."""

    rank: Any

    def __post_init__(self) -> None:
        checks.nonnegative("rank", self.rank)

    def _bind(self, leaf: Any, name: str) -> Term:
        bound, side = super()._bind(leaf, name), leaf.shape[-1]
        checks.require("rank", self.rank, lambda v: v > side, f"at most {side}, the side of {name}")
        return bound

    def _map(self, values: Array, step: Array) -> Array:
        return project_capped_simplex(values, self.rank, jnp.ones_like(self.rank))

    def _moving(self, values: Array, mapped: Array) -> Array:
        return (mapped > 0) & (mapped < 1)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any((self.rank < 0) | (self.rank > shape[-1]))


class NuclearBall(Spectral, Ball):
    """Matrices whose singular values sum to at most `radius`."""

    def _map(self, values: Array, step: Array) -> Array:
        return jnp.where(self._inside(values), values, project_simplex(values, self.radius))

    def _moving(self, values: Array, mapped: Array) -> Array:
        return (mapped > 0) | self._inside(values)

    def _inside(self, values: Array) -> Array:
        return jnp.sum(values, axis=-1, keepdims=True) < self.radius


class NuclearNorm(Spectral, Weighted):
    """weight times the sum of the singular values."""

    def _map(self, values: Array, step: Array) -> Array:
        return relu(values - step * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.linalg.svd(x, compute_uv=False)[..., None, :])


def _ratio(top: Array, bottom: Array, values: Array, limit: Array) -> Array:
    """top / bottom, or `limit` where bottom is lost in the rounding of `values`."""
    tied = jnp.abs(bottom) <= eps(values) ** 0.6 * jnp.max(jnp.abs(values), -1, keepdims=True)
    return jnp.where(tied, limit, top / jnp.where(tied, 1, bottom))


def _rotated_tangent(
    primals: tuple[Any, ...], tangents: tuple[Any, ...], values: Array, inner: Array
) -> tuple[Array, Array, Array]:
    """The mapped values, their slopes, and the image of a symmetric tangent in the eigenbasis."""
    (term, _, step), (dterm, _, dstep) = primals, tangents
    dvalues = jnp.diagonal(inner, axis1=-2, axis2=-1)[..., None, :]
    mapped, dmapped = jax.jvp(type(term)._map, (term, values, step), (dterm, dvalues, dstep))
    slope = term._moving(values, mapped).astype(values.dtype)
    gain = _ratio(mapped - mapped.mT, values - values.mT, values, (slope + slope.mT) / 2)
    diagonal = jnp.broadcast_to(jnp.eye(inner.shape[-1], dtype=bool), inner.shape)
    return mapped, slope, jnp.where(diagonal, dmapped, gain * inner)


@jax.custom_jvp
def _map_eigenvalues(term: Spectral, x: Array, step: Array) -> Array:
    values, basis = jnp.linalg.eigh(x)
    return (basis * term._map(values[..., None, :], step)) @ basis.mT


@_map_eigenvalues.defjvp
def _map_eigenvalues_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    values, basis = jnp.linalg.eigh(primals[1])
    inner = basis.mT @ tangents[1] @ basis
    mapped, _, image = _rotated_tangent(primals, tangents, values[..., None, :], inner)
    return (basis * mapped) @ basis.mT, basis @ image @ basis.mT


@jax.custom_jvp
def _map_singular_values(term: Spectral, x: Array, step: Array) -> Array:
    left, values, right = jnp.linalg.svd(x, full_matrices=False)
    return (left * term._map(values[..., None, :], step)) @ right


@_map_singular_values.defjvp
def _map_singular_values_jvp(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    left, values, right = jnp.linalg.svd(primals[1], full_matrices=False)
    values, dx = values[..., None, :], tangents[1]
    inner = left.mT @ dx @ right.mT
    mapped, slope, image = _rotated_tangent(primals, tangents, values, (inner + inner.mT) / 2)
    skew = _ratio(mapped + mapped.mT, values + values.mT, values, slope) * (inner - inner.mT) / 2
    # What falls outside the singular vectors of a rectangular matrix is only rescaled.
    gain = _ratio(mapped, values, values, slope)
    outside = ((dx @ right.mT - left @ inner) * gain) @ right
    outside += (left * gain) @ (left.mT @ dx - inner @ right)
    return (left * mapped) @ right, left @ (image + skew) @ right + outside
