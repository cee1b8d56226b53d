"""The steps after a warm start, which find a changed active set by passing through the bounds.

Near a solution mu is tiny, so a step that stopped short of a bound would hardly move. These go all
the way, and are projected back on the pairs' central path. That is the primal-dual active set
method (Hintermueller, Ito and Kunisch, 2002), which changes many bounds at once but may cycle.
"""

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto.newton.interior import barrier
from jaxadmm._auto.newton.interior.barrier import Both, Point
from jaxadmm._auto.newton.interior.state import Interior, Local, Setting
from jaxadmm._tuning import Projection


def projected(setting: Setting, state: Interior, near: Local, step: Point, share: Array) -> Point:
    """That share of the step, and then a prox-gradient step that leaves each product at mu."""
    bounds, old, mu = setting.bounds, state.point, state.entry.mu
    steps = 1 / jnp.maximum(setting.scale.metric, state.diagonal)
    force = barrier.force(_released(old.duals[0] + share * step.duals[0]))
    move = share * step.x + steps * force
    gaps, duals = _centred(old.gaps[0] + jnp.stack([move, -move]), steps[None, :], mu)
    gaps = jnp.where(bounds.paired[0], jnp.minimum(gaps, (bounds.upper - bounds.lower)[None, :]), 1)
    duals = jnp.where(bounds.paired[0], duals, 0)
    x = old.x + share * step.x + steps * (force - barrier.force(duals))

    multipliers, give = old.multipliers + share * step.multipliers, near.lengths**2 / near.price
    slacks, prices = _centred(
        old.gaps[1] + share * step.gaps[1] - give * _released(multipliers), give, mu
    )
    return Point(
        x=jnp.clip(x, bounds.lower, bounds.upper),
        gaps=(gaps, jnp.where(bounds.paired[1], slacks, 1)),
        duals=(duals, jnp.where(bounds.paired[1], prices, multipliers)),
    )


def _released(duals: Array) -> Array:
    """A negative one only frees its gap. At full strength it could throw x to its other bound."""
    return jnp.maximum(duals, Projection.RELEASE * duals)


def _centred(difference: Array, give: Array, mu: Array) -> Both:
    """The gap and the dual whose product is mu, and for which gap - give dual is as given."""
    larger = (jnp.abs(difference) + jnp.sqrt(difference**2 + 4 * mu * give)) / 2
    gaps = jnp.where(difference > 0, larger, mu / larger * give)
    return gaps, mu / gaps
