"""From the loop's last state to the `Solution`."""

import jax.numpy as jnp
from jax import Array

from jaxadmm._core import history, kinks, progress, warm_start
from jaxadmm._core.certificate import Point
from jaxadmm._core.interface import Task
from jaxadmm._core.messages import Reason
from jaxadmm._core.solution import Cause, Midway, Resume, Solution, Source, Status
from jaxadmm._core.state import State
from jaxadmm._model.layout import split
from jaxadmm._model.problem import Problem
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import select, typed_as, when


def finish(task: Task, rows: Rows, state: State) -> Solution:
    """The solution, with x and the residual still flat."""
    status, point = state.status, _returned(state)
    judged = point.stationarity < jnp.inf
    solution = Solution._of(
        x=point.x,
        **task.problem.sections.named(point.multipliers),
        objective=jnp.where(judged, point.objective, jnp.nan),
        residual=jnp.where(judged, point.residual, jnp.nan),
        stationarity=jnp.where(judged, point.stationarity, jnp.nan),
        feasibility=jnp.where(judged, point.feasibility, jnp.nan),
        status=status,
        success=status == Status.CONVERGED.value,
        stats=state.totals,
        history=None if state.recorder is None else state.recorder.rows,
        _resume=_resume(task, rows, state, point),
        _cause=_cause(task.problem, state),
    )
    if task.verbose:
        progress.report_end(history.entry(state.totals, point), status)
    return typed_as(solution, point.x)


def _ran_out(state: State) -> Array:
    """Of steps, as opposed to sweeps."""
    return (state.status == Status.MAX_ITER.value) & state.spent


def _returned(state: State) -> Point:
    """A success, and a proof of infeasibility or unboundedness, belong to the last point."""
    status, latest = state.status, state.latest
    last = (status == Status.CONVERGED.value) | (status == Status.UNBOUNDED.value)
    last |= (status == Status.INFEASIBLE.value) & state.best.admits(latest)
    if state.budget is not None:
        sound = jnp.isfinite(latest.objective + latest.stationarity) & ~state.standing.overlong
        last |= _ran_out(state) & sound
    return select(last, latest, state.best.point)


def _resume(task: Task, rows: Rows, state: State, point: Point) -> Resume:
    iterate, cut_short = state.iterate, state.status == Status.MAX_ITER.value
    learnt, source = warm_start.learnt(task, state), Source.after(state.status)
    x, multipliers = iterate.x, rows.to_user(iterate.multipliers)
    midway = learnt and Midway.nothing(x, multipliers)
    if state.budget is not None:
        ran_out = _ran_out(state)
        x, multipliers = select(ran_out, (point.x, point.multipliers), (x, multipliers))
        source = jnp.where(ran_out, Source.MIDWAY.value, source)
        if midway is not None:
            midway = midway._replace(objective=point.objective, feasibility=point.feasibility)
            midway = task.method._midway(task.problem, iterate, midway)
    return Resume(
        x=x,
        multipliers=multipliers,
        penalty=jnp.where(cut_short, iterate.penalty, state.stats.penalty),
        stepsizes=iterate.stepsizes,
        scaled=jnp.bool_(task.method._scaled),
        scale=state.scale,
        learnt=learnt,
        source=source,
        midway=midway,
    )


def _cause(problem: Problem, state: State) -> Cause:
    status, reason = state.status, jnp.int32(Reason.USUAL)
    blamed = state.conflict & (status == Status.INFEASIBLE.value)
    if kinks.possible(problem):
        stuck = (status == Status.STALLED.value) | (status == Status.MAX_ITER.value)
        x, sizes, searched = state.iterate.x, state.scale.geometry.sizes, stuck & ~_ran_out(state)
        blamed = when(searched, lambda _: kinks.kinked_row(problem, x, sizes), blamed)
        reason = jnp.where(searched & blamed.any(), Reason.KINK.value, reason)
    if state.budget is not None:
        reason = jnp.where(_ran_out(state), state.budget.reason, reason)
    return Cause(reason=reason, rows=blamed)


def structured(task: Task, solution: Solution) -> Solution:
    layout, resume = task.problem.layout, solution._resume._replace(scale=None, centre=None)
    if layout.shares > 1:
        resume = resume._replace(x=split(resume.x, layout.shapes, layout.shares))
    x, residual = map(layout.unflatten, (solution.x, solution.residual))
    return solution._replace(x=x, residual=residual, _resume=resume)
