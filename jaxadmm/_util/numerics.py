"""Vector arithmetic that survives rounding."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def eps(x: Any) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Any) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def huge(x: Any) -> float:
    """A number beyond any real datum, whose square is still finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.5 / 16


def dot(a: Array, b: Array) -> Array:
    # A product and a sum fuse with their neighbours; a `dot` is a kernel of its own.
    return jnp.sum(a * b)


def norm(x: Array) -> Array:
    return jnp.sqrt(dot(x, x))


def dots(*pairs: tuple[Array, Array]) -> tuple[Array, ...]:
    """Several inner products of vectors of one length, in one pass."""
    products = tuple(a * b for a, b in pairs)
    zeros = (jnp.zeros((), products[0].dtype),) * len(pairs)
    return lax.reduce(products, zeros, lambda a, b: tuple(map(lax.add, a, b)), (0,))


def row_norms(x: Array) -> Array:
    """Norms along the last axis, kept, with derivative zero instead of NaN at the origin."""
    squares = jnp.sum(x * x, axis=-1, keepdims=True)
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def positive_or_one(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def probe(like: Array, seed: int | Array = 0) -> Array:
    """A fixed vector with random signs and magnitudes in [0.5, 1.5].

    An integer hash, because `jax.random` would add a sizeable share of the compile time.
    """
    bits = lax.iota(jnp.uint32, like.size) + (jnp.asarray(seed, jnp.uint32) + 1) * 7654321
    for factor in (0x9E3779B1, 0x85EBCA77):
        bits = bits * jnp.uint32(factor)
        bits = bits ^ (bits >> 15)
    uniform = (bits >> 8).astype(like.dtype) / 2**23 - 1
    return (uniform + jnp.where(uniform < 0, -0.5, 0.5)).reshape(like.shape)


def change(values: tuple[Array, Array], gradients: tuple[Array, Array], x: Array, move: Array) -> Array:
    """f(x + move) - f(x), from the values and gradients at both ends.

    Where the values cancel to rounding error, or the move is so short that the trapezoid rule
    is exact to rounding, the gradients give the difference instead.
    """
    slope, length, size = dots((gradients[0] + gradients[1], move), (move, move), (x, x))
    trapezoid, direct = slope / 2, values[1] - values[0]
    noise = 16 * eps(x) * (jnp.abs(values[0]) + jnp.abs(values[1]))
    short = length <= eps(x) ** (2 / 3) * size
    trusted = (short | (jnp.abs(direct - trapezoid) <= noise)) & jnp.isfinite(direct)
    return jnp.where(trusted, trapezoid, direct)
