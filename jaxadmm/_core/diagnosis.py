"""Evidence that a problem has no solution."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._core.certificate import Candidate, Reading
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import (
    dot,
    eps,
    finite_or_zero,
    huge,
    largest,
    maxima,
    norm,
    positive_or_one,
    probe,
)
from jaxadmm._scale.geometry import Geometry
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import loop
from jaxadmm._tuning import Evidence


class Origin(NamedTuple):
    """Where the run began."""

    x: Array
    objective: Array  # after the first sweep
    sizes: Array  # for each variable, the most that x0, b, h and the first step make of it


def origin(problem: Problem, rows: Rows, x: Array) -> Origin:
    def most(values: Array) -> Array:
        return largest(finite_or_zero(jnp.abs(values)).ravel())

    terms = [most(jnp.asarray(leaf, x.dtype)) for leaf in jax.tree.leaves(problem.h) if _real(leaf)]
    size = functools.reduce(jnp.maximum, terms, jnp.maximum(1, most(x)))
    sides = most(jnp.where(problem.b < huge(x), problem.b, 0) / rows.norms)
    sizes = jnp.maximum(size, sides * rows.columns)
    return Origin(x=x, objective=jnp.full((), jnp.inf, x.dtype), sizes=sizes)


def _real(leaf: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def remember(origin: Origin, reading: Reading) -> Origin:
    unset = ~jnp.isfinite(origin.objective)
    return origin._replace(objective=jnp.where(unset, reading.point.objective, origin.objective))


def has_nan(problem: Problem, rows: Rows) -> Array:
    flags = [jnp.any(jnp.isnan(leaf)) for leaf in jax.tree.leaves(problem.h) if _real(leaf)]
    return jnp.any(jnp.array([*flags, ~jnp.all(jnp.isfinite(problem.b + rows.norms))]))


def escape(
    problem: Problem, rows: Rows, origin: Origin, reading: Reading
) -> tuple[Array, Array, Array]:
    """Whether x is running away downhill; is unbounded; or is so if it `keeps_rows`.

    A relative tolerance grows with x, so a point that is running away must not count as solved.
    """
    point = reading.point
    farthest = huge(point.x) / 64  # squares must stay finite
    horizon = jnp.minimum(Evidence.GONE * origin.sizes, farthest)
    magnitude = jnp.abs(point.x)
    fall = origin.objective - point.objective
    promised = dot(point.residual, origin.x - point.x)
    downhill = (fall > 0) & (promised >= Evidence.STILL_FALLING * fall)
    violation = largest(jnp.abs(problem.clamp(reading.offsets)) / rows.norms)
    beyond, travelled, grown = maxima(
        *(magnitude / v for v in (horizon, rows.columns, origin.sizes))
    )
    gone = (beyond > 1) & (violation <= Evidence.NEARLY_FEASIBLE * travelled)
    sure, doubtful = (gone, jnp.bool_(False)) if problem.A.linear else (jnp.bool_(False), gone)
    if float(jnp.finfo(fall.dtype).max) > Evidence.PLUNGE:
        sure |= reading.feasible & (fall > Evidence.PLUNGE * (1 + jnp.abs(origin.objective)))
    return (
        downhill & (grown > Evidence.FAR),
        downhill & sure,
        downhill & doubtful,
    )


def keeps_rows(problem: Problem, jacobian: Operator, offsets: Array, x: Array) -> Array:
    """To rounding. A nonlinear row can stay violated by little while x grows without end."""
    change = jnp.abs(jacobian.apply(x * probe(x)))
    excess = jnp.abs(problem.clamp(offsets)) - eps(change) ** 0.5 * change
    return largest(jnp.where(problem.sections.nonlinear(), excess, 0)) == 0


class _Search(NamedTuple):
    """Conjugate gradients on the part of a Farkas direction that free variables can still feel."""

    direction: Array  # for rows of unit length
    conjugate: Array
    last: Array  # the last squared residual
    steps: Array
    proof: Array  # the last direction tried
    proved: Array


def conflicting_rows(
    problem: Problem, A: Operator, offsets: Array, geometry: Geometry, candidate: Candidate
) -> Array:
    """Flags for the rows of a Farkas direction d, if the diverging multipliers give one.

    With g = A^T d and p the projection of x - t g on dom h, every u in dom h has
    <d, A u - b> >= <d, A p - b> - |x - p| |u - p| / t, and a feasible u needs that at most zero.
    `A` is the Jacobian, and `offsets` are A x - b. Lengths are in units of the widest sizes.
    """
    x, sizes = candidate.x, problem.h.tie(geometry.widest)
    squares = A.row_squares(sizes)
    if not problem.A.linear:  # where the violation is least, a gradient may vanish
        squares = jnp.maximum(
            squares, jnp.where(problem.sections.nonlinear(), geometry.lengths**2, 0)
        )
    lengths = jnp.sqrt(positive_or_one(squares))
    offsets /= lengths
    size = jnp.maximum(norm(x / sizes), norm(problem.clamp(offsets)))

    def downhill(direction: Array) -> tuple[Array, Array, Array]:
        pull = sizes * A.adjoint(direction / lengths)
        step = size / positive_or_one(norm(pull))
        return pull, step, x - step * sizes * pull

    def project(point: Array) -> Array:
        return problem.h.project(point, sizes**2)

    # Where no multiplier has grown, the violation is the direction.
    first = jnp.where(norm(candidate.multipliers) > 0, candidate.multipliers * lengths, offsets)
    first = problem.clamp(first / positive_or_one(largest(jnp.abs(first))))
    active = problem.is_equality() | (first > 0)
    face = jax.linearize(project, x + eps(x) ** 0.5 * (downhill(first)[2] - x))[1]

    def felt(direction: Array) -> Array:
        moves = face(sizes**2 * A.adjoint(direction / lengths))
        return jnp.where(active, A.apply(moves) / lengths, 0)

    def search(state: _Search) -> _Search:
        direction = problem.clamp(state.direction)
        direction /= positive_or_one(norm(direction))
        pull, step, source = downhill(direction)
        move = (project(source) - x) / sizes
        gap = dot(direction, jnp.where(direction == 0, 0, offsets)) + dot(pull, move)
        proved = gap > eps(x) ** Evidence.RADIUS_POWER * size * (norm(move) / step + eps(x))
        residual = felt(state.direction)
        square = dot(residual, residual)
        conjugate = residual + square / state.last * state.conjugate
        length = finite_or_zero(square / dot(conjugate, felt(conjugate)))
        return _Search(
            direction=state.direction - length * conjugate,
            conjugate=conjugate,
            last=positive_or_one(square),
            steps=state.steps + 1,
            proof=direction,
            proved=proved,
        )

    start = _Search(
        direction=first,
        conjugate=jnp.zeros_like(first),
        last=jnp.ones_like(size),
        steps=jnp.int32(0),
        proof=first,
        proved=jnp.bool_(False),
    )
    end = loop(lambda s: ~s.proved & (s.steps <= Evidence.CLEANING_STEPS), search, start)
    return end.proved & (jnp.abs(end.proof) >= Evidence.INVOLVED * largest(jnp.abs(end.proof)))
