"""From a candidate to the interior, and back."""

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import barrier, expansion
from jaxadmm._auto.interior_state import Interior, Levels, Setting, levels
from jaxadmm._auto.regularisation import undamped
from jaxadmm._core.certificate import Candidate
from jaxadmm._util.numerics import eps, finite_or_zero, norm

COLD_PUSH = 0.1  # of the size of x: far enough inside to choose any active set
WARM_PUSH = 1e-3  # and near enough to keep one
_FADED_POWER = 0.5  # a level that falls to eps to this power of the first has vanished


def enter(setting: Setting, start: Candidate, gradient: Array, share: Array) -> Interior:
    """A point that is `share` of its size inside, with all products equal.

    After less than a cold push, the start's duals are kept where they are larger.
    """
    (problem, _, walls, scale), x = setting, start.x
    root, zero = jnp.sqrt(scale.metric), jnp.zeros((), x.dtype)
    lengths = jnp.sqrt(setting.first_weights(x))
    offsets = expansion.offsets(problem, x)
    missed = jnp.where(walls.paired[1] | walls.ignored, jnp.maximum(offsets, 0), offsets) / lengths
    level = levels(setting, x, finite_or_zero(gradient), scale.curvature, Levels(zero, zero))
    distance = norm(missed) / max(missed.size, 1) ** 0.5
    primal = jnp.maximum(level.primal, distance)
    primal = jnp.where(primal > 0, primal, norm(root * scale.sizes) / x.size**0.5)
    # A start may have next to no gradient, and yet have to move against f's curvature.
    forces = jnp.maximum(level.dual, distance * norm(scale.curvature / scale.metric) / x.size**0.5)
    dual = jnp.where(forces > 0, forces, primal)

    warm = share < COLD_PUSH
    push, mu = share * primal, share * primal * dual * jnp.where(warm, share, 1)
    inside, gaps = barrier.pushed_inside(walls, x, push / root)
    slacks = jnp.where(
        walls.paired[1], jnp.maximum(-expansion.offsets(problem, inside), push * lengths), 1
    )
    known = jnp.where(warm, finite_or_zero(start.subgradient), 0)
    multipliers = jnp.pad(finite_or_zero(start.multipliers), (0, problem.h.sum_count))
    least = jnp.where(warm, multipliers, 0)
    duals = [-known, known]
    if walls.kink is not None:
        kinked = jnp.clip(known, -walls.kink, walls.kink)
        duals = [
            kinked - known,
            known - kinked,
            (walls.kink - kinked) / 2,
            (walls.kink + kinked) / 2,
        ]
    faded = eps(x) ** _FADED_POWER
    return Interior(
        point=barrier.Point(
            x=inside,
            gaps=(gaps, slacks),
            duals=(
                jnp.where(walls.paired[0], jnp.maximum(mu / gaps, jnp.stack(duals)), 0),
                jnp.where(walls.paired[1], jnp.maximum(mu / slacks, least), multipliers),
            ),
        ),
        subgradient=jnp.where(problem.h.formed(), 0, finite_or_zero(start.subgradient)),
        penalty=zero + 1,
        diagonal=scale.curvature,
        floor=Levels(primal=faded * primal, dual=jnp.where(forces > 0, faded, 1) * dual),
        damping=undamped(zero),
        relaxation=zero,
        proved=jnp.bool_(False),
    )


def leave(setting: Setting, state: Interior, force: Array) -> Candidate:
    """In each pair, the smaller member becomes zero. `force` is the Lagrangian's gradient."""
    (problem, _, walls, scale), point, count = setting, state.point, setting.problem.b.size
    steps = 1 / problem.h.tie(jnp.maximum(scale.metric, state.diagonal))
    active = point.duals[0] * steps > point.gaps[0]
    x = jnp.where(active[0], walls.lower, jnp.where(active[1], walls.upper, point.x))
    subgradient = barrier.force(point.duals[0].at[:2].multiply(active[:2].astype(x.dtype)))
    subgradient = jnp.where(
        walls.fixed, -force, subgradient + setting.envelope(state).gradient(problem, x)
    )
    if problem.h.sum_count:
        subgradient += jnp.where(
            walls.fixed, 0, problem.h.sums(x).adjoint(point.multipliers[count:])
        )
    source = x + steps * subgradient
    x = problem.h.prox(source, steps)
    mobility = problem.jacobian(point.x).row_squares(jnp.sqrt(steps))
    slack = walls.ignored | (walls.paired[1] & (point.multipliers * mobility <= point.gaps[1]))
    multipliers = jnp.where(slack, 0, point.multipliers)[:count]
    return Candidate(x=x, subgradient=(source - x) / steps, multipliers=multipliers, step=steps)
