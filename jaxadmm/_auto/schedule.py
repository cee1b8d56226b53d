"""When `Auto` tries Newton steps, and whether it keeps their result."""

import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import newton, steps
from jaxadmm._auto.memory import Center, Schedule
from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.certificate import Candidate, Reading
from jaxadmm._core.method import Iterate, Pace, Sweep, Update
from jaxadmm._core.scaling import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import select
from jaxadmm._util.numerics import largest

_FIRST_STREAK = 5e11  # steps times variables cubed


def _usual_wait(problem: Problem, recipe: Recipe) -> float:
    """A multiple of the first-order steps that cost as much as a short streak of Newton steps."""
    rows, size = problem.A.shape
    return recipe.newton_wait * (100.0 + size * (size + rows) / (size + 4 * rows))


def first(problem: Problem, recipe: Recipe, x: Array, multipliers: Array, warm: bool) -> Schedule:
    """A warm start is likely to have the right active set, so it does not wait."""
    zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
    streak = newton.begin(Candidate(x, x, multipliers, zero + 1))
    wait = zero + (0 if warm else _usual_wait(problem, recipe))
    return Schedule(streak, no, no, wait, zero, zero, jnp.zeros(x.shape, bool))


def newton_now(schedule: Schedule, pace: Pace) -> Array:
    allowed = pace.newton & (schedule.waited >= pace.newton_delay * schedule.wait)
    return schedule.due & (allowed | schedule.active)


def after_steps(recipe: Recipe, sweep: Sweep, reading: Reading, update: Update) -> Update:
    """Call for a streak once the active set has settled, or is long in doing so."""
    memory, point = sweep.iterate.memory, reading.point
    old = memory.schedule
    still = point.x == sweep.iterate.x
    waited = old.waited + memory.glide.steps.astype(old.waited.dtype)
    settled = largest((still != old.still).astype(waited.dtype)) == 0
    due = waited >= jnp.where(settled, old.wait, recipe.unsettled_wait * old.wait)
    due &= reading.finite & memory.goal.eager
    new = Schedule(
        newton.begin(sweep.candidate), due, old.active, old.wait, waited, point.error, still
    )
    iterate = update.iterate
    return update._replace(iterate=iterate._replace(memory=iterate.memory._replace(schedule=new)))


def after_newton(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, reading: Reading, center: Center
) -> Update:
    """Move to a Newton sweep's point only if the residuals have halved."""
    memory, point = iterate.memory, reading.point
    old, streak = memory.schedule, memory.schedule.streak
    better = point.error <= 0.5 * old.error
    size, usual = point.x.size, _usual_wait(problem, recipe)
    taken = streak.steps.astype(old.wait.dtype)
    # Finding the active set can take a step for each variable. On a large problem, a streak gets
    # that many only once first-order steps have had as long.
    allowed = jnp.minimum(
        200 + 2 * size, _FIRST_STREAK / size**3 * jnp.maximum(1, old.wait / usual)
    )
    more = ~streak.failed & (taken < allowed) & (better | ~streak.solved)
    wasted = usual * (1 + taken / 10)
    new = old._replace(
        due=more,
        wait=jnp.where(more, old.wait, 4 * old.wait + wasted),
        waited=jnp.where(more, old.waited, 0),
        error=jnp.where(better, point.error, old.error),
    )
    goal = memory.goal._replace(limit=reading.limit)
    memory = memory._replace(schedule=new, row_limits=reading.row_limits, goal=goal)
    moved = iterate._replace(
        x=point.x,
        multipliers=rows.from_user(point.multipliers),
        memory=memory._replace(glide=steps.at_rest(point.x, memory.glide.curvature), center=center),
    )
    no = jnp.bool_(False)
    return Update(select(better, moved, iterate._replace(memory=memory)), better, no, no, no)
