"""Whether a run failed because a nonlinear row has no gradient where it binds."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import eps, probe
from jaxadmm._tracing.lifting import programs_in
from jaxadmm._tuning import Kinks


def possible(problem: Problem) -> bool:
    return not problem.A.linear and any(program.piecewise for program in programs_in(problem.A))


def kinked_row(problem: Problem, x: Array, sizes: Array) -> Array:
    """Flags for the rows, of which the first with a kink is set."""
    lower, upper = problem.h.bounds(x)
    room = jnp.minimum(x - lower, upper - x)
    move = jnp.clip(Kinks.REACH * jnp.maximum(sizes, jnp.abs(x)) * probe(x), -room, room)
    places = jnp.linspace(-1, 1, Kinks.POINTS, dtype=x.dtype)
    nonlinear = problem.sections.nonlinear()
    values = lax.map(lambda t: problem.A.apply(x + t * move), places)[:, nonlinear]
    bends = jnp.abs(jnp.diff(values, n=2, axis=0))
    terms = jnp.abs(values).max(0) + jnp.ptp(values, axis=0) / Kinks.REACH
    sudden = bends.max(0) > Kinks.SUDDEN * bends.sum(0) + Kinks.ROUNDING_ERRORS * eps(x) * terms
    found = sudden & (
        problem.is_equality()[nonlinear] | (values.max(0) + jnp.ptp(values, axis=0) >= 0)
    )
    first = jnp.asarray(np.flatnonzero(nonlinear))[jnp.argmax(found)]
    return found.any() & (jnp.arange(nonlinear.size) == first)
