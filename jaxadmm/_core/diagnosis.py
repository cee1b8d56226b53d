"""Evidence that a problem has no solution."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._core.certificate import Reading
from jaxadmm._core.scaling import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.numerics import dot, eps, huge, largest, norm, positive_or_one

_FAR = 1e3  # in units of the data's size: x may be running away
_GONE = 1e12  # it is


class Origin(NamedTuple):
    """Where the run began."""

    x: Array
    objective: Array  # after the first sweep
    size: Array  # the largest finite number among x0, b and the terms' parameters


def data_size(problem: Problem, rows: Rows, x: Array) -> Array:
    numbers = [x, jnp.where(problem.b < huge(x), problem.b, 0) / rows.norms]
    numbers += [jnp.asarray(leaf, x.dtype) for leaf in jax.tree.leaves(problem.h)]
    sizes = [largest(jnp.where(jnp.isfinite(v), jnp.abs(v), 0).ravel()) for v in numbers]
    return functools.reduce(jnp.maximum, sizes, jnp.ones((), x.dtype))


def has_nan(problem: Problem, rows: Rows) -> Array:
    flags = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(problem.h)]
    return jnp.any(jnp.array([*flags, ~jnp.all(jnp.isfinite(problem.b + rows.norms))]))


def escape(problem: Problem, rows: Rows, origin: Origin, reading: Reading) -> tuple[Array, Array]:
    """Whether x is running away downhill, and whether it has gone far enough to say unbounded.

    A relative tolerance grows with x, so a point that is running away must not count as solved.
    """
    point = reading.point
    reach = largest(jnp.abs(point.x))
    fall = origin.objective - point.objective
    downhill = (fall > 0) & (dot(point.residual, origin.x - point.x) >= 1e-2 * fall)
    violation = largest(jnp.abs(problem.clamp(reading.offsets)) / rows.norms)
    gone = (reach > jnp.minimum(_GONE * origin.size, huge(reach) / 64)) & (
        violation <= 1e-3 * reach
    )
    plunged = reading.feasible & (
        fall > 1e40 * (1 + jnp.abs(origin.objective)) if eps(reach) < 1e-10 else False
    )
    return downhill & (reach > _FAR * origin.size), downhill & (gone | plunged)


def proves_infeasible(problem: Problem, rows: Rows, reading: Reading) -> Array:
    """Whether the violation is a Farkas direction d that excludes every point for a long way.

    With g = A^T d and p the projection of x - t g on dom h, every u in dom h has
    <d, A u - b> >= <d, A p - b> - |x - p| |u - p| / t, and a feasible u needs that at most zero.
    """
    x = reading.point.x
    violation = problem.clamp(reading.offsets)
    direction = rows.to_user(rows.scale(violation))
    direction /= positive_or_one(norm(direction * rows.norms))
    pull = rows.user.adjoint(direction)
    size = jnp.maximum(norm(x), norm(violation / rows.norms))
    step = size / positive_or_one(norm(pull))
    nearest = problem.h.project(x - step * pull)
    gap = dot(direction, reading.offsets) + dot(pull, nearest - x)
    slope = norm(x - nearest) / step + eps(x)
    return gap > eps(x) ** -0.55 * size * slope
