"""Semismooth Newton steps on the quadratic model of f, for problems small enough to factorise.

The model, with h and the constraints as they are, is solved by the proximal method of
multipliers, as in QPALM (Hermans, Themelis and Patrinos, 2022). Here h enters through its Moreau
envelope, whose Hessian is the identity minus the Jacobian of the prox, so any term will do. With
a settled active set this takes a few factorisations; otherwise the line search finds the set.
The true f is evaluated only at points of dom h.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxadmm._auto.model import Model, build_model
from jaxadmm._core.certificate import Candidate, violations
from jaxadmm._core.scaling import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, select, vary, varying_axes
from jaxadmm._util.numerics import dot, dots, eps, largest, norm

MAX_VARIABLES = 2000
MAX_ENTRIES = 10**7  # rows times variables
_FIRST_PENALTY = 1e3
_FIRST_DAMPING = 0.1


class Streak(NamedTuple):
    """A run of Newton sweeps, in the user's units."""

    candidate: Candidate  # its point is the centre of the next model
    x: Array  # the method's own iterate, which may lie outside dom h
    subgradient: Array
    multipliers: Array
    penalty: Array  # sigma, for the equilibrated model
    damping: Array  # the weight of the prox term
    steps: Array
    solved: Array  # the model is
    failed: Array


class _State(NamedTuple):
    """In the model's units."""

    move: Array  # from the model's centre
    anchor: Array  # of the prox term
    subgradient: Array
    multipliers: Array
    penalty: Array
    damping: Array
    violation: Array  # at the last update of the multipliers
    inner: Array  # steps since
    steps: Array
    solved: Array
    failed: Array


def fits(problem: Problem) -> bool:
    rows, size = problem.A.shape
    return size <= MAX_VARIABLES and rows * size <= MAX_ENTRIES


def begin(candidate: Candidate) -> Streak:
    x, subgradient, multipliers, step = candidate
    candidate = candidate._replace(step=jnp.broadcast_to(step, x.shape))
    one, no = jnp.ones((), x.dtype), jnp.bool_(False)
    return Streak(
        candidate,
        x,
        subgradient,
        multipliers,
        _FIRST_PENALTY * one,
        _FIRST_DAMPING * one,
        jnp.int32(0),
        no,
        no,
    )


def advance(
    problem: Problem, rows: Rows, streak: Streak, limit: Array, row_limits: Array
) -> Streak:
    """One Newton sweep: at most about a second's worth of steps on one model."""
    model = build_model(problem, rows, streak.candidate.x)
    count, size = problem.A.shape
    budget = int(
        min(max(4e9 / (size**2 * (size / 3 + 2 * (count - problem.equalities)) + 1), 4), 100)
    )
    move = (streak.x - model.center) / model.columns
    no = jnp.bool_(False)
    state = _State(
        move, move, streak.subgradient * model.columns / model.unit,
        streak.multipliers / (model.rows * model.unit), streak.penalty, streak.damping,
        jnp.full_like(streak.penalty, jnp.inf), jnp.int32(0), jnp.int32(0), no, no,
    )  # fmt: skip
    limits = limit / model.unit, row_limits * model.rows
    state = loop(
        lambda s: ~s.solved & ~s.failed & (s.steps < budget),
        lambda s: _step(problem, model, limits, s),
        state,
    )
    return _conclude(problem, model, streak, state)


def _envelope(problem: Problem, model: Model, state: _State, move: Array) -> tuple[Array, Array]:
    """The gradient of h's Moreau envelope, and the prox point behind it."""
    source = model.center + model.columns * (move + state.subgradient / state.penalty)
    point = problem.h.prox(source, model.columns**2 / (state.penalty * model.unit))
    return state.penalty * (source - point) / model.columns, point


def _step(problem: Problem, model: Model, limits: tuple[Array, Array], state: _State) -> _State:
    pressure = state.multipliers + state.penalty * (model.offsets + model.A @ state.move)
    smooth = (
        model.gradient + model.hessian @ state.move + state.damping * (state.move - state.anchor)
    )
    pull = _envelope(problem, model, state, state.move)[0]
    gradient = smooth + problem.clamp(pressure) @ model.A + pull
    factor = lax.linalg.cholesky(_matrix(problem, model, state, pressure), symmetrize_input=False)
    direction = -cho_solve((factor, True), gradient)
    slope = dot(gradient, direction)
    length, exact = _line_search(problem, model, state, direction, pressure, smooth, slope)
    moved = state._replace(move=state.move + length * direction, inner=state.inner + 1)
    moved = _update_multipliers(problem, model, limits, moved, exact, -slope)
    # No factor means negative curvature. Damp it; a larger penalty removes that off the face.
    damping = 10 * jnp.maximum(state.damping, 0.01)
    damped = state._replace(damping=damping, anchor=state.move, failed=state.damping > 1e6)
    return select(jnp.isfinite(slope), moved, damped)._replace(steps=state.steps + 1)


def _matrix(problem: Problem, model: Model, state: _State, pressure: Array) -> Array:
    def stiffness(direction: Array) -> Array:
        return jax.jvp(
            lambda move: _envelope(problem, model, state, move)[0], (state.move,), (direction,)
        )[1]

    axes = varying_axes(state.move)
    identity = vary(jnp.eye(state.move.size, dtype=state.move.dtype), axes)
    if problem.h.elementwise:
        terms = identity * stiffness(vary(jnp.ones_like(state.move), axes))[None, :]
    else:
        terms = jax.vmap(stiffness)(identity)
    gram, count = model.gram, problem.equalities
    if count < len(model.A):
        binding = jnp.where(pressure[count:, None] > 0, model.A[count:], 0)
        gram += binding.T @ binding
    # The matrix is symmetric, and its transpose is already in LAPACK's layout.
    return (model.hessian + state.penalty * gram + terms + state.damping * identity).T


def _line_search(
    problem: Problem,
    model: Model,
    state: _State,
    direction: Array,
    pressure: Array,
    smooth: Array,
    slope: Array,
) -> tuple[Array, Array]:
    """The step in (0, 1] that nearly minimises along `direction`, and whether it met no kink."""
    image = model.A @ direction
    linear = dot(smooth, direction)
    bend = dot(direction, model.hessian @ direction + state.damping * direction)

    def forces(length: Array) -> tuple[Array, Array]:
        multipliers = problem.clamp(pressure + length * state.penalty * image)
        return multipliers, _envelope(problem, model, state, state.move + length * direction)[0]

    def narrow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, length, low, high, _ = carry
        now, rates = jax.jvp(forces, (length,), (length * 0 + 1,))
        from_rows = dots((now[0], image), (rates[0], image))
        from_terms = dots((now[1], direction), (rates[1], direction))
        value = linear + length * bend + from_rows[0] + from_terms[0]
        change = bend + from_rows[1] + from_terms[1]
        flat = jnp.abs(value) <= 0.01 * jnp.abs(slope)
        found = flat | ((count == 0) & (value < 0))
        low, high = jnp.where(value < 0, length, low), jnp.where(value < 0, high, length)
        guess = length - value / change
        guess = jnp.where((guess > low) & (guess < high), guess, (low + high) / 2)
        return count + 1, found, jnp.where(found, length, guess), low, high, flat & (count == 0)

    zero, no = jnp.zeros_like(slope) * slope, jnp.bool_(False)
    start: tuple[Array, ...] = (jnp.int32(0), ~(slope < 0), zero + 1, zero, zero + 1, no)
    _, found, length, _, _, exact = loop(lambda c: ~c[1] & (c[0] < 30), narrow, start)
    return length, exact | ~found | (slope >= 0)


def _update_multipliers(
    problem: Problem,
    model: Model,
    limits: tuple[Array, Array],
    state: _State,
    exact: Array,
    decrement: Array,
) -> _State:
    """If the inner problem is solved well enough: new multipliers, penalty and anchor."""
    sigma, ulp = state.penalty, eps(state.move)
    multipliers = problem.clamp(state.multipliers + sigma * (model.offsets + model.A @ state.move))
    subgradient, point = _envelope(problem, model, state, state.move)
    shifts = multipliers - state.multipliers, subgradient - state.subgradient
    violation = jnp.sqrt(dot(shifts[0], shifts[0]) + dot(shifts[1], shifts[1])) / sigma
    travel = state.move - state.anchor
    gain = sigma * violation**2 + state.damping * dot(travel, travel)
    ready = exact | (decrement <= 1e-3 * gain) | (state.inner >= 50)

    projected = (point - model.center) / model.columns
    residual = model.gradient + model.hessian @ projected + multipliers @ model.A + subgradient
    # The envelope's gradient is only as accurate as the penalty times the rounding of x.
    blur = jnp.where(subgradient != 0, 2 * ulp * sigma * jnp.abs(point) / model.columns, 0)
    residual = jnp.maximum(jnp.abs(residual) - blur, 0)
    offsets = violations(problem, model.offsets + model.A @ projected, multipliers)
    feasible = largest(jnp.abs(offsets) / limits[1]) <= 0.1
    solved = feasible & (norm(residual / model.columns) <= 0.1 * limits[0])

    growth = jnp.where(violation > 0.1 * state.violation, 2.0, 1.0)
    growth = jnp.where(state.inner <= 1, 10.0, growth)
    grain = ulp * norm(problem.h.inexact(point) / model.columns**2)
    ceiling = jnp.clip(0.02 * limits[0] / grain, 10, ulp**-0.55)
    penalty = jnp.minimum(jnp.where(feasible, 1, growth).astype(sigma.dtype) * sigma, ceiling)
    damping = jnp.maximum(0.1 * state.damping, 4 * ulp * penalty)
    updated = _State(
        state.move, state.move, subgradient, multipliers, penalty, damping, violation,
        jnp.int32(0), state.steps, solved, ~jnp.isfinite(violation),
    )  # fmt: skip
    return select(ready, updated, state)


def _conclude(problem: Problem, model: Model, streak: Streak, state: _State) -> Streak:
    """Turn the iterate into a point of dom h with an accurate subgradient, if f agrees with it."""
    columns, unit = model.columns, model.unit
    point = _envelope(problem, model, state, state.move)[1]
    slope = (
        model.gradient
        + model.hessian @ ((point - model.center) / columns)
        + state.multipliers @ model.A
    )
    step = 0.1 * columns**2 / unit
    source = point - 0.1 * columns * slope
    x = problem.h.prox(source, step)
    multipliers = state.multipliers * model.rows * unit
    move = (x - model.center) / columns
    linear, quadratic = unit * dot(model.gradient, move), unit * dot(move, model.hessian @ move) / 2
    value = problem.smooth(x)
    slack = 0.5 * (jnp.abs(linear) + jnp.abs(quadratic)) + eps(x) ** 0.75 * (
        jnp.abs(value) + jnp.abs(model.value)
    )
    short = norm(x - model.center) <= eps(x) ** (1 / 3) * norm(x)
    trusted = jnp.isfinite(value) & (short | (value - model.value <= linear + quadratic + slack))
    candidate = select(
        trusted, Candidate(x, (source - x) / step, multipliers, step), streak.candidate
    )
    return Streak(
        candidate,
        model.center + columns * state.move,
        state.subgradient * unit / columns,
        multipliers,
        state.penalty,
        state.damping,
        streak.steps + state.steps,
        state.solved,
        state.failed | ~trusted,
    )
