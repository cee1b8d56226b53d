"""The interior-point `Kind`, for problems whose factorisations are dear or must be renewed.

A phase keeps its own point until it has converged by its own measure. From then on each sweep is
one step, judged by the certificate.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._auto.newton import schedule
from jaxadmm._auto.newton.interior import barrier, crossover, iteration, search, smoothed
from jaxadmm._auto.newton.interior.search import Line, Trial
from jaxadmm._auto.newton.interior.state import Frame, Interior, Local, Setting, Slopes, localise
from jaxadmm._auto.newton.kind import Budget, Context, Progress, Proposal, no_progress
from jaxadmm._auto.recipe import Recipe
from jaxadmm._compiling.stages import hot_stage
from jaxadmm._core.certificate import Candidate
from jaxadmm._linear.choice import solver_for
from jaxadmm._linear.sparse import SparseSolver
from jaxadmm._model.evaluation import Expansion, Order, Request, request, unsampled
from jaxadmm._model.hessians import Hessian
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import eps
from jaxadmm._scale.scaling import Scale, unmeasured
from jaxadmm._tracing.control import select, when
from jaxadmm._tuning import InteriorPoint

# What a request is for: a point pushed inside, a trial, the current point, the candidate.
_ENTRY, _TRIAL, _POINT, _CANDIDATE, _NOTHING = range(5)


class State(NamedTuple):
    interior: Interior
    frame: Frame


class Run(NamedTuple):
    state: State
    progress: Progress
    awaited: Array
    reach: Array  # the scaled size of x when the sweep began
    line: Line
    trial: Trial
    candidate: Candidate


def budget(problem: Problem, recipe: Recipe) -> Budget:
    """First-order steps are blind to the rows' curvature, and a sparse factor is often cheap."""
    at_once = not problem.A.linear or solver_for(problem, recipe.target) is SparseSolver
    return Budget(
        at_once=at_once,
        wait=InteriorPoint.WAIT,
        advance=InteriorPoint.ADVANCE if problem.A.linear else math.inf,
    )


def _setting(problem: Problem, recipe: Recipe, frame: Frame) -> Setting:
    return Setting(
        problem=problem,
        solver=functools.partial(solver_for(problem, recipe.target), target=recipe.target),
        bounds=barrier.bounds_of(problem, frame.metric),
        scale=frame._replace(metric=problem.h.tie(frame.metric)),
        recipe=recipe,
    )


def blank(problem: Problem, recipe: Recipe, x: Array) -> State:
    def made() -> State:
        frame, at = Frame.of(unmeasured(problem, x)), unsampled(problem, x)
        setting = _setting(problem, recipe, frame)
        return State(crossover.begin(setting, at), frame)

    return jax.tree.map(jnp.zeros_like, jax.eval_shape(made))


def measured(state: State, scale: Scale, first: Array) -> State:
    return state._replace(frame=select(first, Frame.of(scale), state.frame))


def open(context: Context) -> tuple[Run, Request]:
    problem, rows, recipe, iterate, now = context
    memory, old = iterate.memory, iterate.memory.schedule
    own = jnp.where(old.begun, ~old.progress.converged, old.first)
    frame, state = select(own, old.state.frame, Frame.of(now.scale)), old.state.interior
    setting = _setting(problem, recipe, frame)
    least = jnp.where(frame.coupled, frame.sizes, state.region.least)
    state = state._replace(region=state.region._replace(least=least))

    def begin(_: object) -> tuple[Interior, Progress]:
        # Unconverged first-order steps may have strayed, and the push undoes their work.
        start, center = memory.incumbent.at, memory.center
        here = start._replace(x=iterate.x, value=center.value, gradient=center.gradient)
        duals = now.candidate.subgradient, rows.to_user(iterate.multipliers)
        cold = crossover.begin(setting, select(old.first, start, here))
        warm = crossover.warmed(setting, cold, *duals, old.gait, resumed=now.stats.iterations == 0)
        return select(old.warm, warm, cold), no_progress(least)

    state, progress = when(old.active & ~old.begun, begin, (state, old.progress))
    line = search.no_line(state)
    run = Run(
        state=State(interior=state, frame=frame),
        progress=progress,
        awaited=jnp.where(state.entry.due, _ENTRY, _POINT).astype(jnp.int32),
        reach=jnp.maximum(memory.units.length(state.point.x), memory.units.size),
        line=line,
        trial=search.first_trial(state, line),
        candidate=now.candidate,
    )
    return run, _request(setting, run)


@hot_stage
def step(context: Context, run: Run, found: Expansion) -> tuple[Run, Request]:
    """Take the answer. If that brings it to a point, plan the next step or end the sweep."""
    setting, awaited = _setting(context.problem, context.recipe, run.state.frame), run.awaited
    values = smoothed.values_of(setting.problem, found.at)
    run = run._replace(awaited=jnp.where(awaited == _CANDIDATE, _NOTHING, awaited))
    run = when(awaited == _ENTRY, functools.partial(_enter, setting, values), run)
    run = when(awaited == _TRIAL, functools.partial(_try, setting, values), run)
    if context.recipe.resumable:
        cycling = run.state.interior.projections < 0
        run = when(cycling, functools.partial(_begin_again, setting, context), run)

    # A failed search leaves the derivatives of another point, and most entries other multipliers.
    at_hand = (awaited == _POINT) | ((awaited == _TRIAL) & (run.trial.accepted | ~run.line.wanted))
    at_hand |= (awaited == _ENTRY) & setting.projects(run.state.interior)
    arrived = at_hand & (run.awaited == _POINT)
    run = when(arrived, functools.partial(_arrive, setting, context, found), run)
    run = when(run.awaited == _TRIAL, functools.partial(_aim, setting), run)
    return run, _request(setting, run)


def _arrive(setting: Setting, context: Context, found: Expansion, run: Run) -> Run:
    state, allowed = run.state.interior, budget(context.problem, context.recipe)
    near, slopes = localise(setting, state, found.jacobian)
    moved = run.trial.accepted * run.trial.share * run.line.direction.length
    run = run._replace(progress=iteration.on_arrival(state, run.progress, near, moved))
    growth = context.iterate.memory.units.length(state.point.x) / run.reach
    ended = schedule.sweep_ends(context, allowed, run.progress, growth)
    run = when(~ended, functools.partial(_plan, setting, near, slopes, found.hessian), run)
    return when(ended, functools.partial(_leave, setting, found), run)


def _at(run: Run, state: Interior, progress: Progress) -> Run:
    awaited = jnp.where(state.entry.due & ~progress.failed, _ENTRY, _POINT).astype(jnp.int32)
    whole = run.state._replace(interior=state)
    return run._replace(state=whole, progress=progress, awaited=awaited)


def _begin_again(setting: Setting, context: Context, run: Run) -> Run:
    """Cold, from the warm start's point."""
    state = crossover.begin(setting, context.iterate.memory.incumbent.at)
    no = jnp.bool_(False)
    return _at(run, state, run.progress._replace(converged=no, proved=no, failed=no))


def _enter(setting: Setting, values: smoothed.Values, run: Run) -> Run:
    state = crossover.enter(setting, run.state.interior, values)
    failed = state.entry.due & (state.entry.push < eps(values.x))
    return _at(run, state, run.progress._replace(advancing=jnp.bool_(True), failed=failed))


def _try(setting: Setting, values: smoothed.Values, run: Run) -> Run:
    state, progress, line = run.state.interior, run.progress, run.line
    trial = search.assess(setting, state, line, run.trial, values)

    def conclude(run: Run) -> Run:
        return _at(run, *iteration.conclude(setting, state, progress, line, trial, values))

    return when(trial.ended | ~line.wanted, conclude, run._replace(trial=trial))


def _plan(setting: Setting, near: Local, slopes: Slopes, hessian: Hessian, run: Run) -> Run:
    line, trial = iteration.plan(setting, run.state.interior, near, slopes, hessian)
    return run._replace(line=line, trial=trial, awaited=jnp.int32(_TRIAL))


def _aim(setting: Setting, run: Run) -> Run:
    state = run.state.interior
    point = search.point_at(setting, state, run.line, run.trial.share)
    return run._replace(trial=run.trial._replace(point=select(run.line.wanted, point, state.point)))


def _leave(setting: Setting, found: Expansion, run: Run) -> Run:
    candidate = crossover.leave(setting, run.state.interior, found)
    return run._replace(candidate=candidate, awaited=jnp.int32(_CANDIDATE))


def _request(setting: Setting, run: Run) -> Request:
    state, awaited, count = run.state.interior, run.awaited, setting.problem.b.size
    x, multipliers = select(
        awaited == _TRIAL,
        *((point.x, point.multipliers) for point in (run.trial.point, state.point)),
    )
    x = when(awaited == _ENTRY, lambda _: crossover.entry_point(setting, state), x)
    own = run.candidate.x, run.candidate.multipliers
    x, multipliers = select(awaited == _CANDIDATE, own, (x, multipliers[:count]))
    bare = (awaited == _CANDIDATE) | (
        (awaited == _ENTRY) & jnp.logical_not(setting.projects(state))
    )
    order = jnp.where(bare, Order.GRADIENT, Order.HESSIAN)
    return request(x, multipliers, jnp.where(awaited == _NOTHING, Order.NOTHING, order))


def close(context: Context, run: Run) -> Proposal:
    old = context.iterate.memory.schedule
    setting = _setting(context.problem, context.recipe, run.state.frame)
    return Proposal(
        state=run.state,
        progress=run.progress,
        gait=crossover.gait_of(setting, run.state.interior, run.line.near),
        candidate=run.candidate,
        renewed=jnp.bool_(True),
        region=context.iterate.memory.region,
        misfit=~old.begun | ~old.progress.converged,
        settled=jnp.bool_(True),
        suspect=run.progress.failed & run.state.interior.phase.restoring,
    )
