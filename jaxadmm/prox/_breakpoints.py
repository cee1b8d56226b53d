"""The shifts of `_thresholds`, by a fixed amount of work, for accelerators.

There a loop that depends on data waits for the host at each turn. The sum of the shifted entries is
piecewise linear in the shift, so these try its breakpoints instead, many at once.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._numerics.vectors import row_maxima

_AT_ONCE = 128  # breakpoints that one kernel tries; with more, sorting them pays


def simplex_shift(x: Array, total: Array, steps: Array) -> Array:
    """The t with sum(max(x - t steps, 0)) = total: the largest that any support would give."""
    ratios, steps = jnp.broadcast_arrays(x / steps, steps)
    if x.shape[-1] <= _AT_ONCE:
        # Two sums that shared one comparison would make XLA store its whole table.
        mass = jnp.sum(jnp.where(ratios[..., None, :] < ratios[..., None], 0, x[..., None, :]), -1)
        within = ratios[..., None, :] >= ratios[..., None]
        weight = jnp.sum(jnp.where(within, steps[..., None, :], 0), -1)
    else:
        ordered = lax.sort((-ratios, x, steps), num_keys=1, is_stable=False)[1:]
        mass, weight = jnp.cumsum(jnp.stack(ordered), axis=-1)
    return jnp.max((mass - total) / weight, axis=-1, keepdims=True)


def capped_shift(x: Array, total: Array, cap: Array, steps: Array) -> Array:
    """A t with sum(clip(x - t steps, 0, cap)) = total, for a finite cap."""

    def excess(shifts: Array) -> Array:
        moved = x[..., None, :] - shifts[..., None] * steps[..., None, :]
        return jnp.sum(jnp.clip(moved, 0, cap[..., None]), axis=-1) - total

    points = jnp.concatenate([x / steps, (x - cap) / steps], axis=-1)
    count = points.shape[-1]
    if count <= 2 * _AT_ONCE:
        return _root(points, excess(points))
    points = jnp.sort(points, stable=False)
    first = jnp.zeros_like(points[..., :1], jnp.int32)
    places = lax.broadcasted_iota(jnp.int32, (1,) * (x.ndim - 1) + (_AT_ONCE + 1,), x.ndim - 1)
    for power in reversed(range(math.ceil(math.log(count, _AT_ONCE)))):
        stride = _AT_ONCE**power
        tried = jnp.take_along_axis(points, jnp.minimum(first + stride * places, count - 1), -1)
        excesses = excess(tried)
        first += stride * jnp.maximum(jnp.sum(excesses > 0, -1, jnp.int32, keepdims=True) - 1, 0)
    return _root(tried, excesses)


def _root(points: Array, values: Array) -> Array:
    """Of a falling function that is linear between the two points where it changes its sign."""
    above = values > 0
    sides = (above, points), (above, -values), (~above, -points), (~above, values)
    low, at_low, high, at_high = row_maxima(*(jnp.where(side, v, -jnp.inf) for side, v in sides))
    high, at_low = -high, -at_low
    return high + jnp.where(low > -jnp.inf, (high - low) * at_high / (at_low - at_high), 0)
