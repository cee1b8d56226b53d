"""The projection on a Euclidean ball, when each entry has a step of its own.

It is u = x / (1 + lambda t), with the least lambda >= 0 for which |u| <= r. Newton's method on
1 / |u| = 1 / r rises to that root from zero (Moré and Sorensen, 1983), in one step if t is even.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._numerics.vectors import eps, positive_or_one, row_norms
from jaxadmm._tracing.control import loop

_MOST_STEPS = 60  # a step at least passes the bend of one more entry, or doubles the digits


def _newton(x: Array, radius: Array, t: Array, multiplier: Array) -> Array:
    """The rise of lambda."""
    shrink = 1 / (1 + multiplier * t)
    length = positive_or_one(row_norms(x * shrink))
    slope = jnp.sum((x * shrink / length) ** 2 * t * shrink, axis=-1, keepdims=True)
    return (length / radius - 1) / positive_or_one(slope)


def project_ball(x: Array, radius: Array, steps: Array) -> Array:
    """Along the last axis."""
    t = steps / lax.stop_gradient(jnp.max(steps, axis=-1, keepdims=True, initial=0))
    outside, r = (row_norms(x) >= radius) & (radius > 0), positive_or_one(radius)
    fixed = lax.stop_gradient((x, r, t))

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multiplier, _, count = carry
        rise = jnp.where(outside, _newton(*fixed, multiplier), 0)
        return multiplier + rise, jnp.any(rise > eps(x) ** 0.5 * multiplier), count + 1

    start = jnp.zeros_like(lax.stop_gradient(row_norms(x))), jnp.any(outside), jnp.int32(0)
    multiplier = loop(lambda c: c[1] & (c[2] < _MOST_STEPS), advance, start)[0]
    # Each further step makes one more order of the derivative exact.
    for _ in range(2):
        multiplier += jnp.where(outside, _newton(x, r, t, multiplier), 0)
    u = x / (1 + multiplier * t)
    u *= jnp.where(outside, r / positive_or_one(row_norms(u)), 1)
    return jnp.where(radius > 0, u, 0)
