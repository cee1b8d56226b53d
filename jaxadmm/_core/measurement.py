"""The stage that measures the scale and the limits at the current point."""

import jax.numpy as jnp
from jax import Array

from jaxadmm._core.interface import Task
from jaxadmm._core.limits import SECANTS, measure_limits
from jaxadmm._core.rows import Rows
from jaxadmm._core.geometry import Site, measure_geometry
from jaxadmm._core.scaling import measure_scale, sample
from jaxadmm._core.state import State, clock
from jaxadmm._util.control import stage
from jaxadmm._util.numerics import finite_or_zero, largest

_BACKOFF = 4  # while the scale holds, it is measured after this many times as many sweeps
_FOLLOW_UP = 8  # once it has moved, after one more sweep for every so many made


@stage
def measure(task: Task, rows: Rows, state: State) -> State:
    problem, count = task.problem, clock(task, state.stats)
    site, judged = _site(rows, state)
    geometry = measure_geometry(problem, rows, site, state.scale.geometry, 1 / state.scale.metric)
    here = sample(problem, site.x)
    inner = here if problem.f.polynomial else sample(problem, geometry.interior)
    scale, gradients = measure_scale(problem, rows, site, geometry, inner)
    limits = state.limits
    if limits is not None:
        limits = measure_limits(problem, rows, task.tol, site, scale, here)
        gradients += SECANTS
    iterate, moved = task.method._rescale(problem, rows, state.iterate, scale, here, inner)
    wait = jnp.where(moved & (count > 0), 1 + count // _FOLLOW_UP, (_BACKOFF - 1) * count)
    newton_length = jnp.where(count == 0, finite_or_zero(inner.gradient / scale.metric), 0)
    return state._replace(
        iterate=iterate,
        standing=state.standing._replace(
            pending=state.standing.pending | ((count > 0) & (limits is not None)),
            measured=judged,
        ),
        scale=scale,
        limits=limits,
        next_measurement=jnp.maximum(count + wait, _BACKOFF),
        outset=site.outset,
        origin=state.origin._replace(sizes=jnp.maximum(state.origin.sizes, jnp.abs(newton_length))),
        stats=state.spend(gradients + 2),
        due=state.due._replace(measure=jnp.bool_(False)),
    )


def _site(rows: Rows, state: State) -> tuple[Site, Array]:
    """The candidate, or the iterate if the method has rejected that, and whether it is the former."""
    candidate, iterate = state.candidate, state.iterate
    kept = largest(jnp.abs(iterate.x - candidate.x)) == 0
    kept |= (state.latest.error <= 1) & ~state.standing.pending
    x = jnp.where(kept, candidate.x, iterate.x)
    site = Site(
        x=x,
        subgradient=jnp.where(kept, finite_or_zero(candidate.subgradient), 0),
        multipliers=jnp.where(kept, candidate.multipliers, rows.to_user(iterate.multipliers)),
        outset=jnp.where(state.outset > 0, state.outset, jnp.abs(x)),
    )
    return site, kept
