"""The scalar shifts behind simplex-like projections, found without sorting.

All act along the last axis. A kink counts as the flat side: there the derivative is zero.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._util.control import loop
from jaxadmm._util.numerics import eps


def clip(x: Array, lower: Array | float, upper: Array | float) -> Array:
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def relu(x: Array) -> Array:
    return jnp.where(x <= 0, 0, x)


def shrink(x: Array, amount: Array) -> Array:
    return jnp.where(amount == 0, x - jnp.sign(x) * amount, x - clip(x, -amount, amount))


def _sum(x: Array) -> Array:
    return jnp.sum(x, axis=-1, keepdims=True)


@jax.custom_jvp
def _simplex_shift(x: Array, total: Array) -> Array:
    """The t with sum(max(x - t, 0)) = total, where max(x) = 0 (Michelot, JOTA 50, 1986)."""

    def refine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = carry[1]
        kept = x >= shift
        mean = (_sum(jnp.where(kept, x, 0)) - total) / _sum(kept.astype(x.dtype))
        return shift, jnp.maximum(shift, mean)

    # The shift only rises, and each rise drops an entry, so the loop ends.
    first = x[..., :1] * 0 - total
    return loop(lambda c: jnp.any(c[1] > c[0]), refine, (first - jnp.inf, first))[1]


@_simplex_shift.defjvp
def _simplex_shift_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    (x, total), (dx, dtotal) = primals, tangents
    shift = _simplex_shift(x, total)
    kept = (x > shift).astype(x.dtype)
    return shift, (_sum(kept * dx) - dtotal) / jnp.maximum(_sum(kept), 1)


def project_simplex(x: Array, total: Array) -> Array:
    # Centring keeps the sum accurate when x is far away.
    x = x - lax.stop_gradient(jnp.max(x, axis=-1, keepdims=True))
    return relu(x - _simplex_shift(x, total))


def project_capped_simplex(x: Array, total: Array, cap: Array) -> Array:
    """Project on {0 <= u <= cap, sum(u) = total} by Newton's method inside a bracket."""

    def excess_and_slope(x: Array, total: Array, cap: Array) -> tuple[Array, Array]:
        free = (x > 0) & (x < cap)
        return _sum(clip(x, 0.0, cap)) - total, _sum(free.astype(x.dtype))

    point, goal, limit = lax.stop_gradient((x, total, jnp.minimum(cap, total)))

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, shift, low, high = carry
        excess, slope = excess_and_slope(point - shift, goal, limit)
        low, high = jnp.where(excess > 0, shift, low), jnp.where(excess > 0, high, shift)
        newton = shift + excess / jnp.maximum(slope, 1)
        inside = (slope > 0) & (newton >= low) & (newton <= high) & (count % 8 < 7)
        solved = jnp.abs(excess) <= 4 * eps(x) * goal
        better = jnp.where(solved, shift, jnp.where(inside, newton, (low + high) / 2))
        return count + 1, jnp.any(better != shift), better, low, high

    low = jnp.min(point, axis=-1, keepdims=True) - limit
    high = jnp.max(point, axis=-1, keepdims=True) + 0 * limit
    start: tuple[Array, ...] = (jnp.int32(0), jnp.bool_(True), (low + high) / 2, low, high)
    x = x - loop(lambda c: c[1] & (c[0] < 200), narrow, start)[2]
    # A last Newton step removes the rounding of the shift and carries the derivative.
    excess, slope = excess_and_slope(x, total, cap)
    return clip(x - jnp.where(slope > 0, excess / jnp.maximum(slope, 1), 0), 0.0, cap)
