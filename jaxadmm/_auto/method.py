"""`Auto`: which kind of sweep comes next, and the eager rules that follow it."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import newton, steps
from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.certificate import Candidate, Reading
from jaxadmm._core.method import Iterate, Method, Pace, Sweep, Update
from jaxadmm._core.rules import Epochs, first_epoch, multiplier_test
from jaxadmm._core.scaling import Rows, normalised_rows
from jaxadmm._core.solution import Resume, Stats
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import repeat, select, when
from jaxadmm._util.numerics import change, dot, eps, huge, largest, norm, positive_or_one, probe

_POWER_STEPS = 4


class Center(NamedTuple):
    """What the descent test needs to know about the prox centre."""

    value: Array  # of f
    gradient: Array  # of f
    offsets: Array  # A x - b, for the scaled rows


class Schedule(NamedTuple):
    """When Newton steps run."""

    streak: newton.Streak
    due: Array
    active: Array  # the last sweep was a Newton sweep
    wait: Array  # first-order steps to take before the next streak
    waited: Array
    error: Array  # what a Newton sweep has to beat
    still: Array  # the entries that the last sweep left unchanged


class Memory(NamedTuple):
    glide: steps.Glide
    goal: steps.Goal
    center: Center
    row_limits: Array
    scale: Array  # L
    measure: Array  # whether to estimate L again before the next sweep
    size: Array  # of the start
    violation: Array  # when it last halved, or c last rose
    patience: Array  # steps since
    epochs: Epochs
    schedule: Schedule | None


class Auto(Method):
    """The default method: Adapt-ADMM with scaling, eager updates and Newton steps.

    Attributes:
        batching: How `jax.vmap` runs a batch. `"sequential"` solves one instance after another;
            `"lockstep"` advances `lanes` of them together, and refills the lanes that finish.
            `"auto"` is the first on a CPU and the second on accelerators.
        lanes: The instances in flight under `"lockstep"`. `None` chooses from the batch's size.
    """

    _scales_rows: ClassVar[bool] = True
    _patience: ClassVar[int | None] = 5000
    _recipe: ClassVar[Recipe] = Recipe()

    def _rows(self, problem: Problem, dtype: Any) -> Rows:
        return normalised_rows(problem.A, dtype, problem.equalities * self._recipe.orthonormal)

    def _start(self, problem: Problem, rows: Rows, x: Array, warm: Resume | None) -> Iterate:
        side, zero, no = rows.scale(problem.b), jnp.zeros((), x.dtype), jnp.bool_(False)
        offsets = rows.scaled.apply(x) - side
        size = positive_or_one(jnp.maximum(norm(x), norm(problem.clamp(offsets))))
        multipliers = jnp.zeros_like(side) if warm is None else rows.from_user(warm.multipliers)
        schedule = None
        if self._recipe.newton and newton.fits(problem):
            streak = newton.begin(Candidate(x, x, multipliers, zero + 1))
            wait = self._recipe.newton_wait * _newton_cost(problem) * (warm is None)
            schedule = Schedule(streak, no, no, zero + wait, zero, zero, x != x)
        memory = Memory(
            steps.at_rest(x, zero + 1), steps.Goal(side, zero, ~no, 10 * size), Center(zero, x, offsets),
            jnp.zeros_like(side), zero + jnp.inf, ~no, size, zero + jnp.inf, zero, first_epoch(x), schedule,
        )  # fmt: skip
        return Iterate(x, multipliers, zero + 1, jnp.ones(1, x.dtype), memory)

    def _sweep(self, problem: Problem, rows: Rows, iterate: Iterate, pace: Pace) -> Sweep:
        schedule, memory = iterate.memory.schedule, iterate.memory
        if schedule is None:
            return self._glide(problem, rows, iterate, pace, jnp.bool_(False))
        active = schedule.due & pace.newton & (schedule.waited >= (pace.newton_delay - 1) * schedule.wait)
        streak = when(
            active,
            lambda s: newton.advance(problem, rows, s, memory.goal.limit, memory.row_limits),
            schedule.streak,
        )

        def rest(iterate: Iterate, streak: newton.Streak) -> Sweep:
            memory = iterate.memory._replace(schedule=schedule._replace(streak=streak, active=active))
            sweep = self._glide(problem, rows, iterate._replace(memory=memory), pace, active)
            return sweep._replace(
                candidate=select(active, streak.candidate, sweep.candidate),
                newton_steps=streak.steps - schedule.streak.steps,
            )

        return rest(iterate, streak)

    def _glide(self, problem: Problem, rows: Rows, iterate: Iterate, pace: Pace, skip: Array) -> Sweep:
        measuring = iterate.memory.measure & ~skip
        iterate = when(measuring, lambda i: _measure(problem, self._recipe, i), iterate)
        memory = iterate.memory
        before = memory.glide._replace(done=skip)
        glide = steps.advance(problem, rows, self._recipe, iterate, memory.goal, before, pace.steps)
        multipliers = steps.estimate(problem, rows, iterate, memory.goal.side, glide.x)
        candidate = Candidate(glide.x, (glide.source - glide.x) / glide.step, rows.to_user(multipliers), glide.step)
        spent = glide.steps - before.steps + measuring.astype(jnp.int32) * (_POWER_STEPS + 1)
        iterate = iterate._replace(memory=memory._replace(glide=glide))
        return Sweep(iterate, candidate, glide.done, spent, jnp.int32(0))

    def _update(self, problem: Problem, rows: Rows, sweep: Sweep, reading: Reading, stats: Stats) -> Update:
        iterate = sweep.iterate
        offsets = rows.scaled.apply(reading.point.x) - iterate.memory.goal.side
        center = Center(reading.value, reading.gradient, offsets)
        update = _apply_rules(problem, self._recipe, iterate, reading, center, stats.iterations + 1)
        if iterate.memory.schedule is None:
            return update
        return _schedule(problem, rows, self._recipe, sweep, reading, center, update)


def _newton_cost(problem: Problem) -> float:
    """Roughly how many first-order steps cost as much as a short streak of Newton steps."""
    rows, size = problem.A.shape
    return 100.0 + size * (size + rows) / (size + 4 * rows)


def _measure(problem: Problem, recipe: Recipe, iterate: Iterate) -> Iterate:
    """Estimate the curvature L, and start afresh from it if it is far below the last estimate."""
    x, memory = iterate.x, iterate.memory
    value, gradient = jax.value_and_grad(problem.smooth)(x)

    def power(_: Array, vector: Array) -> Array:
        return problem.curvature(x, vector / positive_or_one(norm(vector)))

    size = positive_or_one(jnp.maximum(norm(x), norm(problem.clamp(memory.center.offsets))))
    slope = norm(gradient) + jnp.abs(problem.h.value(x)) / size
    scale = positive_or_one(jnp.maximum(norm(repeat(_POWER_STEPS, power, probe(x) + 0 * x)), slope / size))
    if not recipe.measured:
        scale = jnp.ones_like(scale)
    memory = memory._replace(center=memory.center._replace(value=value, gradient=gradient), measure=jnp.bool_(False))
    first = jnp.isinf(memory.scale)
    penalty = jnp.where(first, recipe.penalty * scale, jnp.maximum(recipe.penalty, iterate.penalty / memory.scale) * scale)
    curvature = scale * (1 + 1 / recipe.stepsize) + penalty * (problem.b.size > 0)
    fresh = Iterate(
        x,
        iterate.multipliers * jnp.where(first | (scale > 1e-3 * memory.scale), 1, scale / memory.scale),
        penalty,
        jnp.reshape(recipe.stepsize / scale, 1),
        memory._replace(glide=steps.at_rest(x, curvature), scale=scale),
    )
    return select(scale < 0.1 * memory.scale, fresh, iterate._replace(memory=memory))


def _apply_rules(problem: Problem, recipe: Recipe, iterate: Iterate, reading: Reading, center: Center, count: Array) -> Update:
    z, q, c, stepsizes, memory = iterate
    glide, old, eager, point = memory.glide, memory.center, memory.goal.eager, reading.point
    x, stepsize, ulp = point.x, stepsizes[0], eps(z)
    move = x - z
    before, after = (problem.clamp(q + c * offsets) for offsets in (old.offsets, center.offsets))

    # Stepsize: the descent test, and once the eager budget is spent, A-BIPP's in full.
    terms = problem.h.value(z), problem.h.value(x)
    rise = change((old.value, center.value), (old.gradient, center.gradient), z, move)
    shift = jnp.where(problem.is_equality(), c * (center.offsets - old.offsets), after - before)
    descent = terms[0] - terms[1] - rise - dot(shift, before + after) / (2 * c)
    bent = jnp.where(problem.is_equality(), shift, 0)
    needed = jnp.where(eager, 0, dot(move, move) / (8 * stepsize) + dot(bent, bent) / (4 * c))
    slack = 16 * ulp * ((norm(center.gradient) + norm(after) + ulp * glide.curvature * norm(x)) * norm(x) + jnp.abs(terms[0]))
    residual = point.residual + move / stepsize
    accurate = eager | reading.stationary | (8 * dot(residual, residual) * stepsize**2 <= dot(move, move))
    accepted = reading.finite & accurate & (descent >= needed - slack)
    easy = eager & (glide.steps <= recipe.easy)
    stepsize *= jnp.where(accepted, jnp.where(easy & (stepsize * memory.scale < 1 / ulp), 2, 1), 0.5).astype(x.dtype)

    # Multipliers.
    violation = norm(after - q) / c
    keen = reading.stationary | (point.stationarity <= recipe.eagerness * c * violation)
    tested, epochs = multiplier_test(memory.epochs, reading, descent, 0.01, 1000 * reading.limit)
    changed = accepted & jnp.where(eager, keen, tested)

    # Penalty. It also rises while x drifts from the constraints, as it does if c is too small
    # for the augmented Lagrangian to be bounded below.
    size = norm(x)
    halved = changed & (violation <= recipe.progress * memory.violation)
    patience = memory.patience + glide.steps.astype(c.dtype)
    slow = changed & ~halved & (reading.stationary | (patience**2 * memory.scale >= recipe.window**2 * c))
    drifting = (size > 2 * norm(z)) | (size > 1e2 * memory.size)
    drifting &= (violation > 0.1 * size * (memory.size / size) ** 0.25) & (violation > norm(before - q) / c)
    raised = accepted & ~reading.feasible & jnp.where(eager, slow | drifting, reading.stationary)
    # Rounding in c (A x - b) can hide v; with the constraints met, c may then fall.
    lowered = eager & reading.feasible & reading.rounded & (c > recipe.penalty * memory.scale)
    raised &= c < jnp.minimum(memory.scale / ulp, huge(c))
    penalty = c * jnp.where(raised, recipe.growth, jnp.where(lowered, 0.5, 1)).astype(x.dtype)

    curvature = jnp.where(accepted, recipe.relax * glide.curvature + jnp.maximum(penalty - c, 0) * jnp.minimum(1, glide.curvature / c), 2 * glide.curvature)
    curvature = jnp.clip(curvature, 1 / stepsize, huge(c))
    z_next = jnp.where(accepted, x, z)
    # Momentum survives a move of the centre, whose effect on the forward point is known.
    gradient = (glide.x_before - glide.forward) * glide.curvature
    gradient += (glide.x_before - x) / stepsize - (glide.x_before - z) / stepsizes[0]
    keep = accepted & ~changed & (penalty == c)
    glide_next = steps.at_rest(z_next, curvature)._replace(
        x_before=jnp.where(keep, glide.x_before, z_next),
        forward=jnp.where(keep, glide.x_before - gradient / curvature, z_next),
        age=jnp.where(keep, glide.age, 0),
    )
    eager = count < recipe.eager_sweeps
    memory = memory._replace(
        glide=glide_next,
        goal=memory.goal._replace(
            limit=jnp.where(accepted, reading.limit, memory.goal.limit),
            eager=eager,
            reach=10 * jnp.maximum(norm(z_next), memory.size),
        ),
        center=select(accepted, center, old),
        row_limits=jnp.where(accepted, reading.row_limits, memory.row_limits),
        measure=eager & ((count & (count - 1)) == 0) & (count >= 4),
        violation=jnp.where(halved | raised, violation, memory.violation),
        patience=jnp.where(halved | raised, 0, patience),
        epochs=select(eager | ~accepted, memory.epochs, epochs),
    )
    following = Iterate(z_next, jnp.where(changed, after, q), penalty, stepsize.reshape(1), memory)
    broken = ~jnp.isfinite(old.value + norm(old.gradient))
    return Update(following, changed, glide.blocked | ~reading.finite, broken, stepsize * huge(c) < 1)


def _schedule(problem: Problem, rows: Rows, recipe: Recipe, sweep: Sweep, reading: Reading, center: Center, ordinary: Update) -> Update:
    iterate, point = sweep.iterate, reading.point
    memory, schedule = iterate.memory, iterate.memory.schedule

    # After an ordinary sweep: start a streak once the active set has settled, or is long in doing so.
    still = point.x == iterate.x
    waited = schedule.waited + memory.glide.steps.astype(point.x.dtype)
    wait = schedule.wait * jnp.where(largest((still != schedule.still).astype(waited.dtype)) == 0, 1, recipe.newton_force).astype(waited.dtype)
    due = (waited >= wait) & reading.finite & memory.goal.eager
    waiting = Schedule(newton.begin(sweep.candidate), due, schedule.active, schedule.wait, waited, point.error, still)
    ordinary = ordinary._replace(iterate=ordinary.iterate._replace(memory=ordinary.iterate.memory._replace(schedule=waiting)))

    # After a Newton sweep: move there only if the residuals have halved.
    streak = schedule.streak
    better = point.error <= 0.5 * schedule.error
    more = ~streak.failed & (streak.steps < 200 + 2 * point.x.size) & (better | ~streak.solved)
    schedule = schedule._replace(
        due=more,
        wait=jnp.where(more, schedule.wait, 4 * schedule.wait + recipe.newton_wait * _newton_cost(problem) * (1 + streak.steps.astype(waited.dtype) / 10)),
        waited=jnp.where(more, schedule.waited, 0),
        error=jnp.where(better, point.error, schedule.error),
    )
    memory = memory._replace(schedule=schedule, row_limits=reading.row_limits, goal=memory.goal._replace(limit=reading.limit))
    moved = iterate._replace(
        x=point.x,
        multipliers=rows.from_user(point.multipliers),
        memory=memory._replace(glide=steps.at_rest(point.x, memory.glide.curvature), center=center),
    )
    no = jnp.bool_(False)
    jumped = Update(select(better, moved, iterate._replace(memory=memory)), better, no, no, no)
    return select(schedule.active, jumped, ordinary)
