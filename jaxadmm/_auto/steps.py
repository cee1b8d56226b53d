"""Accelerated prox-gradient steps on the subproblem, at one gradient each.

FISTA takes its gradient at an extrapolated point. Here the forward point w = x - g / M is
extrapolated instead, which is the same for a quadratic f, and never evaluates f outside dom h.
Steps run in untested bursts; a burst that overshoots is undone.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.method import Iterate
from jaxadmm._core.scaling import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, repeat, select
from jaxadmm._util.numerics import dots, eps, huge, norm


class Glide(NamedTuple):
    """The state between two bursts."""

    x: Array
    x_before: Array
    forward: Array  # w at x_before
    source: Array  # the prox of this is x
    curvature: Array  # M
    step: Array  # that of the prox which gave x
    age: Array  # steps since the momentum was dropped
    ceiling: Array  # on the momentum
    steps: Array  # in this sweep
    done: Array  # the sweep has reached its goal
    blocked: Array  # the sweep met NaN or infinity


class Goal(NamedTuple):
    side: Array  # b, for the scaled rows
    limit: Array  # rho
    eager: Array  # whether the eager rules still apply
    reach: Array  # a sweep that travels further stops, in case the subproblem is unbounded
    longest: Array  # steps in a sweep


def at_rest(x: Array, curvature: Array) -> Glide:
    zero, no = jnp.zeros_like(curvature), jnp.bool_(False)
    return Glide(x, x, x, x, curvature, 1 / curvature, zero, zero + 1, jnp.int32(0), no, no)


def estimate(problem: Problem, rows: Rows, iterate: Iterate, side: Array, x: Array) -> Array:
    """The multipliers that make x's gradient of the augmented Lagrangian that of the Lagrangian."""
    return problem.clamp(iterate.multipliers + iterate.penalty * (rows.scaled.apply(x) - side))


def advance(
    problem: Problem,
    rows: Rows,
    recipe: Recipe,
    iterate: Iterate,
    goal: Goal,
    glide: Glide,
    budget: Array | None,
) -> Glide:
    """Take bursts until the sweep is done or `budget` more steps are spent."""
    stop = None if budget is None else glide.steps + budget

    def keep_going(current: Glide) -> Array:
        return ~current.done if stop is None else ~current.done & (current.steps < stop)

    return loop(keep_going, lambda g: burst(problem, rows, recipe, iterate, goal, g), glide)


def burst(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, goal: Goal, glide: Glide
) -> Glide:
    M, center, pull = glide.curvature, iterate.x, 1 / iterate.stepsizes[0]
    length = 1 / M

    def momentum(i: Array | int) -> Array:
        age = glide.age + jnp.asarray(i, M.dtype)
        return jnp.minimum(age / (age + recipe.inertia), glide.ceiling)

    def step(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, x1, _, w1, _, _, _ = carry
        multipliers = estimate(problem, rows, iterate, goal.side, x)
        gradient = problem.gradient(x) + rows.scaled.adjoint(multipliers) + pull * (x - center)
        w = x - length * gradient
        source = w + momentum(i) * (w - w1)
        return problem.h.prox(source, length), x, x1, w, w1, source, multipliers

    # XLA's CPU runtime wakes another thread when about ten operations are ready at once, which
    # costs more than a small step. So the slots that `step` only writes wait for `length`.
    x, x1, w1, *_ = glide
    unset, no_multipliers = (jnp.full_like(v, length) for v in (x, iterate.multipliers))
    start: tuple[Array, ...] = x, x1, unset, w1, unset, unset, no_multipliers
    x, x1, x2, w1, w2, source, multipliers = repeat(recipe.burst, step, start)

    mapping = x1 + momentum(recipe.burst - 1) * (x1 - x2) - x  # the subproblem's residual over M
    travel = x - center
    outer = mapping - pull * length * travel  # v over M
    agreement, moved, uphill, residual, travelled, stationarity, size = dots(
        (w1 - w2, x1 - x2), (x1 - x2, x1 - x2), (mapping, x - x1),
        (mapping, mapping), (travel, travel), (outer, outer), (x, x),
    )  # fmt: skip
    residual, stationarity = M * jnp.sqrt(residual), M * jnp.sqrt(stationarity)
    travelled, noise = jnp.sqrt(travelled), 4 * eps(x) * jnp.sqrt(size)
    # The curvature along the last move is M (1 - agreement / moved).
    finite = jnp.isfinite(residual + agreement)
    stable = finite & (agreement >= -noise * jnp.sqrt(moved))
    push = norm(multipliers - iterate.multipliers)
    solved = residual <= jnp.where(goal.eager, recipe.accuracy * travelled, travelled / 4) * pull
    solved |= residual <= M * noise / 4
    solved |= goal.eager & (stationarity <= 0.8 * recipe.eagerness * push)
    solved |= (stationarity <= 0.5 * goal.limit) | (travelled > goal.reach)
    age = glide.age + recipe.burst
    if recipe.restarts:
        age = jnp.where(uphill > 0, 0, age)
    steps = glide.steps + recipe.burst
    # On a well-conditioned problem, full momentum only makes x ring.
    root = jnp.sqrt(recipe.convexity * jnp.where(agreement < moved, 1 - agreement / moved, 0))
    ceiling = jnp.where(agreement > 0, (1 - root) / (1 + root), 1)
    advanced = Glide(x, x1, w1, source, M, length, age, ceiling, steps, solved, glide.blocked)
    growth = jnp.where(finite, jnp.clip(1.2 * (1 - agreement / moved), 1.3, 16), 4)
    undone = glide._replace(
        curvature=jnp.minimum(growth * M, huge(M)),
        age=jnp.zeros_like(age),
        steps=steps,
        blocked=glide.blocked | ~finite,
    )
    glide = select(stable, advanced, undone)
    return glide._replace(done=glide.done | (steps >= goal.longest))
