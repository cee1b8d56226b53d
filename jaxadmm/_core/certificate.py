"""Judge a point in the user's units. Every success that a solve reports is decided here."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._core.scaling import Rows
from jaxadmm._core.tolerance import AbsoluteTolerance
from jaxadmm._model.problem import Problem
from jaxadmm._util.numerics import eps, largest, norm, norms, positive_or_one, probe

_SMALL_X = 1e-3  # a smaller x is measured as if it had this size, since x = 0 has no scale
_CURVATURE_SHARE = 1e-2


class Candidate(NamedTuple):
    """A point as the prox gave it."""

    x: Array
    subgradient: Array  # of h at x
    multipliers: Array  # in the user's units
    step: Array  # of the prox that gave the subgradient, which bounds its rounding error


class Point(NamedTuple):
    x: Array
    multipliers: Array
    residual: Array
    objective: Array
    stationarity: Array
    feasibility: Array
    error: Array  # the larger residual over its limit; at most one is success


class Reading(NamedTuple):
    """A judged point, and what the update rules want to know about it."""

    point: Point
    value: Array  # of f
    gradient: Array  # of f
    offsets: Array  # A x - b
    limit: Array  # on stationarity
    row_limits: Array  # on each row's violation
    feasible: Array
    rounded: Array  # stationarity is as small as rounding lets it be

    @property
    def finite(self) -> Array:
        point = self.point
        return jnp.isfinite(point.objective + point.stationarity + point.feasibility)

    @property
    def stationary(self) -> Array:
        return (self.point.stationarity <= self.limit) | self.rounded


def violations(problem: Problem, offsets: Array, multipliers: Array) -> Array:
    """A x - b, but zero for a satisfied inequality that has no multiplier."""
    return jnp.where(multipliers > 0, offsets, problem.clamp(offsets))


def judge(problem: Problem, rows: Rows, tol: Any, candidate: Candidate) -> Reading:
    x, subgradient, multipliers, step = candidate
    value, gradient = jax.value_and_grad(problem.smooth)(x)
    penalty = problem.h.value(x)
    offsets = rows.user.apply(x) - problem.b
    violation = violations(problem, offsets, multipliers)
    residual = gradient + subgradient + rows.user.adjoint(multipliers)
    vectors = residual, gradient, subgradient, x, x / step, problem.h.inexact(x) / step
    stationarity, slope, pull, size, grain, blur = norms(*vectors)
    feasibility = norm(violation)
    # Rounding counts against the point, so a lucky zero cannot meet an unreachable tolerance.
    noise = eps(x) / 2 * (slope + pull + blur)
    if isinstance(tol, AbsoluteTolerance):
        limit = tol.stationarity
        row_limits = jnp.full_like(offsets, tol.feasibility / max(offsets.size, 1) ** 0.5)
        row_noise = eps(x) / 2 * norm(jnp.where(violation != 0, problem.b, 0))
        row_error = _ratio(feasibility + row_noise, tol.feasibility)
    else:
        stretch = jnp.maximum(1, _SMALL_X / positive_or_one(size))
        bend = stretch * norm(problem.curvature(x, probe(x) * x))
        share = jnp.maximum(_CURVATURE_SHARE * tol, jnp.minimum(tol, 100 * eps(x)))
        limit = jnp.maximum(tol * (slope + jnp.abs(penalty) / positive_or_one(size)), share * bend)
        # Where f is flat and h is zero, x is exactly stationary, whatever v says.
        limit = jnp.where(limit == 0, tol, limit)
        noise += eps(x) / 2 * bend
        scales = _row_scales(problem, rows, tol, x)
        row_limits = tol * scales
        row_error = largest(_ratio(jnp.abs(violation) + eps(x) / 2 * scales, row_limits))
    error = jnp.maximum(_ratio(stationarity + noise, limit), row_error)
    objective = value + penalty
    error = jnp.where(jnp.isfinite(objective + limit) & ~jnp.isnan(error), error, jnp.inf)
    rounded = stationarity <= 4 * (noise + eps(x) * grain)
    point = Point(x, multipliers, residual, objective, stationarity, feasibility, error)
    return Reading(point, value, gradient, offsets, limit, row_limits, row_error <= 1, rounded)


def _ratio(residual: Array, limit: Array) -> Array:
    return jnp.where(limit > 0, residual / limit, jnp.inf)


def _row_scales(problem: Problem, rows: Rows, tol: Array, x: Array) -> Array:
    """The size of the terms of each row, and a floor for rows whose variables all vanish."""
    terms = jnp.maximum(jnp.abs(problem.b), jnp.sqrt(rows.user.row_squares(x)))
    reach = largest(jnp.abs(x))
    rounding = jnp.minimum(1, 4 * eps(x) / tol) * reach
    floor = jnp.maximum(_SMALL_X * jnp.clip(reach, _SMALL_X, 1), rounding)
    return jnp.maximum(terms, floor * rows.norms)
