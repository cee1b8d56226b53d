"""The ADMM loop: sweep, judge, update, until a status is known.

It is written as `start`, `tick` and `finish`, so that one solve, a host that wants to stay
interruptible, and a pool of lanes can all drive the same code.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._core import diagnosis, history, progress
from jaxadmm._core.certificate import Point, Reading, judge
from jaxadmm._core.method import Iterate, Pace, Sweep, Task, Update
from jaxadmm._core.scaling import Rows
from jaxadmm._core.solution import History, Resume, Solution, Stats, Status
from jaxadmm._model.layout import join
from jaxadmm._util.control import loop, select, vary, varying_axes, when

RUNNING = -1
_ROUNDED_PATIENCE = 100  # sweeps at rounding level, and without progress, before STALLED


class Watch(NamedTuple):
    """What is remembered in order to notice that the run is going nowhere."""

    error: Array  # at the last sweep that made progress
    idle: Array  # sweeps since
    rounded: Array  # those of them that ended at rounding level
    blocked: Array  # those of them that met NaN or infinity
    feasibility: Array  # after the previous sweep


class State(NamedTuple):
    iterate: Iterate
    best: Point
    origin: diagnosis.Origin
    watch: Watch
    stats: Stats
    recorder: history.Recorder | None
    status: Array  # a `Status`, or RUNNING

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def work(self) -> Array:
        return self.stats.gradient_evaluations + self.stats.newton_steps


def simplified(task: Task) -> Task:
    """The task with alike leaves stacked, unless its blocks are the leaves."""
    if getattr(task.method, "blocks", None) == "leaf":
        return task
    return task._replace(problem=task.problem._replace(h=task.problem.h.merged()))


def start(task: Task, rows: Rows) -> State:
    problem, warm, x = task.problem, task.warm, join(task.x0)
    if warm is not None:
        usable = jnp.all(jnp.isfinite(warm.x)) & jnp.all(jnp.isfinite(warm.multipliers))
        x = jnp.where(usable, warm.x, x)
        warm = warm._replace(multipliers=problem.clamp(jnp.where(usable, warm.multipliers, 0)))
    x = problem.h.project(x)
    iterate = task.method._start(problem, rows, x, warm)
    nan, inf = jnp.full((), jnp.nan, x.dtype), jnp.full((), jnp.inf, x.dtype)
    zero = jnp.int32(0)
    status = jnp.where(problem.h.invalid(), Status.INFEASIBLE.value, RUNNING)
    status = jnp.where(diagnosis.has_nan(problem, rows), Status.NONFINITE.value, status)
    state = State(
        iterate=iterate,
        best=Point(x, jnp.zeros_like(problem.b), jnp.full_like(x, jnp.nan), nan, nan, nan, inf),
        origin=diagnosis.Origin(x, nan, diagnosis.data_size(problem, rows, x)),
        watch=Watch(inf, zero, zero, zero, inf),
        stats=Stats(zero, zero, zero, zero, iterate.penalty, iterate.stepsizes),
        recorder=history.empty(task.history, iterate.stepsizes) if task.history else None,
        status=status.astype(jnp.int32),
    )
    return vary(state, varying_axes(x))


def tick(task: Task, rows: Rows, state: State, pace: Pace) -> State:
    """One sweep, or as much of it as `pace` allows."""
    sweep = task.method._sweep(task.problem, rows, state.iterate, pace)
    stats = state.stats._replace(
        gradient_evaluations=state.stats.gradient_evaluations + sweep.gradients,
        newton_steps=state.stats.newton_steps + sweep.newton_steps,
    )
    state = state._replace(iterate=sweep.iterate, stats=stats)

    def conclude(state: State) -> State:
        return _conclude(task, rows, state, sweep)

    return conclude(state) if pace.steps is None else when(sweep.finished, conclude, state)


def _conclude(task: Task, rows: Rows, state: State, sweep: Sweep) -> State:
    problem, stats = task.problem, state.stats
    reading = judge(problem, rows, task.tol, sweep.candidate)
    update = task.method._update(problem, rows, sweep, reading, stats)
    stats = stats._replace(
        iterations=stats.iterations + 1,
        multiplier_updates=stats.multiplier_updates + update.multipliers_changed.astype(jnp.int32),
        gradient_evaluations=stats.gradient_evaluations + 1,
        penalty=sweep.iterate.penalty,
        stepsizes=sweep.iterate.stepsizes,
    )
    point, origin = reading.point, state.origin
    unset = ~jnp.isfinite(origin.objective)
    origin = origin._replace(objective=jnp.where(unset, point.objective, origin.objective))
    escaping, unbounded = diagnosis.escape(problem, rows, origin, reading)
    point = point._replace(error=jnp.where(escaping, jnp.maximum(point.error, 2), point.error))
    watch = _watch(state.watch, point, reading, update)
    patience = task.method._patience
    stalled = update.exhausted | (watch.rounded >= _ROUNDED_PATIENCE)
    stalled |= watch.idle >= patience if patience else False
    infeasible = _infeasible(task, rows, state, reading, update, stalled)
    status = jnp.int32(RUNNING)
    for holds, verdict in (  # in rising order of precedence
        (stats.iterations >= task.max_iter, Status.MAX_ITER),
        (stalled, Status.STALLED),
        (update.broken | (stalled & (2 * watch.blocked > watch.idle)), Status.NONFINITE),
        (infeasible, Status.INFEASIBLE),
        (unbounded, Status.UNBOUNDED),
        (point.error <= 1, Status.CONVERGED),
    ):
        status = jnp.where(holds, verdict.value, status)
    # With a proof of infeasibility or unboundedness, the last point is the one that shows it.
    better = (point.error < state.best.error) | infeasible | unbounded
    better |= reading.finite & jnp.isinf(state.best.error)
    recorder = state.recorder
    entry = History(
        stats.iterations, point.stationarity, point.feasibility, point.objective,
        stats.penalty, stats.stepsizes,
    )  # fmt: skip
    if recorder is not None:
        recorder = history.record(recorder, entry)
    if task.verbose:
        progress.report_sweep(entry, status)
    best = select(better, point, state.best)
    return State(update.iterate, best, origin, watch, stats, recorder, status)


def _watch(watch: Watch, point: Point, reading: Reading, update: Update) -> Watch:
    zero = jnp.int32(0)
    idle = Watch(
        watch.error,
        watch.idle + 1,
        watch.rounded + reading.rounded.astype(jnp.int32),
        watch.blocked + update.met_nonfinite.astype(jnp.int32),
        point.feasibility,
    )
    fresh = Watch(point.error, zero, zero, zero, point.feasibility)
    return select(point.error < 0.99 * watch.error, fresh, idle)


def _infeasible(
    task: Task, rows: Rows, state: State, reading: Reading, update: Update, stalled: Array
) -> Array:
    """Look for a proof, but only after a push on the constraints that did not help."""
    if task.problem.b.size == 0:
        return jnp.bool_(False)
    feasibility = reading.point.feasibility
    pushed = update.multipliers_changed | (update.iterate.penalty > state.iterate.penalty)
    stuck = jnp.abs(feasibility - state.watch.feasibility) <= 0.05 * feasibility
    return when(
        ~reading.feasible & (stalled | (pushed & stuck)),
        lambda _: diagnosis.proves_infeasible(task.problem, rows, reading),
        jnp.bool_(False),
    )


def finish(task: Task, rows: Rows, state: State) -> Solution:
    """The solution, with x and the residual still flat."""
    best, iterate, count = state.best, state.iterate, task.problem.equalities
    cut_short = state.status == Status.MAX_ITER.value
    resume = Resume(
        x=jnp.where(cut_short, iterate.x, best.x),
        multipliers=jnp.where(cut_short, rows.to_user(iterate.multipliers), best.multipliers),
        penalty=jnp.where(cut_short, iterate.penalty, state.stats.penalty),
        stepsizes=iterate.stepsizes,
        scaled=jnp.bool_(task.method._scales_rows),
    )
    solution = Solution(
        x=best.x,
        multipliers=best.multipliers[:count],
        multipliers_ub=best.multipliers[count:],
        objective=best.objective,
        residual=best.residual,
        stationarity=best.stationarity,
        feasibility=best.feasibility,
        status=state.status,
        success=state.status == Status.CONVERGED.value,
        stats=state.stats,
        history=None if state.recorder is None else state.recorder.rows,
        _resume=resume,
    )
    return vary(solution, varying_axes(best.x))


def structured(task: Task, solution: Solution) -> Solution:
    unflatten = task.problem.layout.unflatten
    return solution._replace(x=unflatten(solution.x), residual=unflatten(solution.residual))


def run(task: Task, rows: Rows) -> Solution:
    state = loop(lambda s: s.running, lambda s: tick(task, rows, s, Pace()), start(task, rows))
    return finish(task, rows, state)
