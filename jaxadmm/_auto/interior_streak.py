"""When `Auto` takes interior-point steps, for how long, and when it adopts their point.

A streak keeps its own point until it has converged by its own measure. From then on each sweep is
one step, judged by the certificate. A streak that has outspent the first-order steps pauses.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._auto import barrier, crossover, expansion, interior
from jaxadmm._auto.crossover import COLD_PUSH, WARM_PUSH
from jaxadmm._auto.interior_state import Frame, Interior, Setting, localise
from jaxadmm._auto.memory import restart
from jaxadmm._auto.recipe import Recipe
from jaxadmm._core.certificate import Candidate
from jaxadmm._core.interface import Iterate, Refinement, Situation
from jaxadmm._core.rows import Rows
from jaxadmm._core.scaling import Scale, sample, unmeasured
from jaxadmm._linear.choice import solver_for
from jaxadmm._linear.sparse import SparseSolver
from jaxadmm._linear.system import SWEEP_OPERATIONS, step_cost
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import loop, select, when
from jaxadmm._util.numerics import eps, norm
from jaxadmm._util.stages import hot_stage, stage

_WAIT = 200  # first-order steps before a streak: they cost about as much as a short one
_CREDIT, _ADVANCE = 2.0, 2000  # a streak may spend so many times as much as they have, plus this
_USUAL = 20  # steps: it goes on only if it can afford so many
_BACKOFF = 4.0  # the wait grows by this factor after a streak that ends
_CONVERGED_POWER = 2 / 3  # the error has converged at eps to this power,
_NEARLY_POWER, _SLOW = 1 / 3, 2  # or at this one, once so many steps have not halved it
_PATIENCE = 40  # short steps that do not halve it, before the streak ends
_LONG_STEP, _LONG_STEP_SHARE = 0.1, 0.25  # a step of this length counts as this much of one
_FINAL_PATIENCE = 10  # sweeps after convergence that do not halve the certificate's error
_DAMPED_PATIENCE = 100  # or so many, while the steps still follow faint negative curvature
_REMEASURE = 4  # the scale is measured again after so many of those
_RUNAWAY = 1e4  # a sweep ends if x grows so much, since the problem may be unbounded
_JAMMED, _MOST_JAMS = 0.02, 2  # after so many steps with so little room, the push was too light:
_HARDER, _HARDEST_PUSH = 30.0, 1e5  # the streak enters again, with this factor on it, up to this
_FAR = 3.0  # but only while its error is above this


class Progress(NamedTuple):
    error: Array  # when it last halved
    idle: Array  # steps since
    spent: Array  # in all, in first-order steps
    steps: Array
    direct: Array  # as in `Factor`
    jams: Array
    converged: Array
    failed: Array

    @property
    def outlay(self) -> Array:
        """What it has spent, or is likely to."""
        return self.spent * jnp.maximum(1, _USUAL / jnp.maximum(self.steps, 1))


class Schedule(NamedTuple):
    state: Interior
    frame: Frame
    outset: Array  # the next streak is the first, and starts where the run did
    progress: Progress
    begun: Array  # the state is that of a streak which may go on
    active: Array  # and it is going on
    ripe: Array  # the wait is over
    push: Array  # with which this streak entered, or the next one will
    gradient: Array  # of f at the latest candidate
    wait: Array  # the first-order steps, in all, at which it is
    waited: Array
    aimed: Array  # the certificate's error when it last halved
    final: Array  # sweeps since

    @property
    def proved(self) -> Array:
        """Whether the latest candidate is known not to be a saddle."""
        return self.active & self.state.proved

    def measured(self, scale: Scale, first: Array) -> Self:
        return self._replace(frame=select(first, Frame.of(scale), self.frame))

    def abandoned(self) -> Self:
        """Direct steps see curvature, so they may go on from beside a saddle at once."""
        no = jnp.bool_(False)
        wait = jnp.where(self.progress.direct, 0, _BACKOFF * (self.waited + _WAIT))
        return self._replace(
            begun=no, active=no, ripe=no, push=jnp.full_like(wait, WARM_PUSH), outset=no, wait=wait
        )


def _setting(problem: Problem, recipe: Recipe, scale: Frame) -> Setting:
    walls, scale = (
        barrier.walls_of(problem, scale.metric),
        scale._replace(metric=problem.h.tie(scale.metric)),
    )
    return Setting(
        problem=problem, solver=solver_for(problem, recipe.target), walls=walls, scale=scale
    )


def _fresh(like: Array) -> Progress:
    zero, no = jnp.zeros((), like.dtype), jnp.bool_(False)
    return Progress(
        error=zero + jnp.inf,
        idle=zero,
        spent=zero,
        steps=zero,
        direct=~no,
        jams=zero,
        converged=no,
        failed=no,
    )


def starts_at_once(problem: Problem, recipe: Recipe) -> bool:
    """First-order steps are blind to the rows' curvature, and a sparse factor is often cheap."""
    return not problem.A.linear or solver_for(problem, recipe.target) is SparseSolver


def first(problem: Problem, recipe: Recipe, x: Array, warm: bool) -> Schedule:
    zero, no = jnp.zeros((), x.dtype), jnp.bool_(False)
    setting = _setting(problem, recipe, Frame.of(unmeasured(problem, x)))
    nowhere = Candidate(x=x, subgradient=x, multipliers=problem.b, step=x)
    shapes = jax.eval_shape(lambda: crossover.enter(setting, nowhere, x, zero))
    at_once = starts_at_once(problem, recipe)
    return Schedule(
        state=jax.tree.map(jnp.zeros_like, shapes),
        frame=setting.scale,
        outset=jnp.bool_(not warm),
        progress=_fresh(x),
        begun=no,
        active=no,
        ripe=jnp.bool_(at_once and not warm),
        push=zero + (WARM_PUSH if warm else COLD_PUSH),
        gradient=x,
        wait=zero + (0 if at_once or warm else _WAIT),
        waited=zero,
        aimed=zero,
        final=jnp.int32(0),
    )


def after_sweep(recipe: Recipe, before: Iterate, after: Iterate) -> Schedule:
    old = before.memory.schedule
    waited = old.waited + before.memory.inner.steps.astype(old.waited.dtype)
    # The last eager sweep pays for any streak, since the paper's rules allow no more of them.
    waited = jnp.where(after.memory.inner.eager, waited, jnp.inf)
    return old._replace(waited=waited, ripe=(waited >= old.wait) & before.memory.inner.eager)


def refine(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, now: Situation
) -> Refinement:
    plan = _review(problem.without_f(), rows, recipe, iterate, now)
    return when(plan.proposed, functools.partial(_sweep, problem, rows, recipe), plan)


def _with_schedule(iterate: Iterate, schedule: Schedule) -> Iterate:
    return iterate._replace(memory=iterate.memory._replace(schedule=schedule))


def _affordable_after(progress: Progress, outlay: Array) -> Array:
    """The first-order steps that pay for an outlay. A solver that iterates gets no credit."""
    return jnp.where(progress.direct, (outlay - _ADVANCE) / _CREDIT, outlay)


def _outspent(progress: Progress, waited: Array) -> Array:
    return _affordable_after(progress, progress.outlay) > waited


def _jammed(progress: Progress, push: Array) -> Array:
    return (progress.jams >= _MOST_JAMS) & (push < _HARDEST_PUSH)


def _entered(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, now: Situation
) -> Schedule:
    """A new streak, or one that was jammed."""
    memory, old = iterate.memory, iterate.memory.schedule
    # First-order steps that have not converged may have strayed, and the push undoes their work.
    x, gradient = select(old.outset, memory.incumbent.at[::2], (iterate.x, memory.center.gradient))
    x, gradient = select(old.begun, (now.candidate.x, old.gradient), (x, gradient))
    multipliers = jnp.where(old.outset | old.begun, 0, rows.to_user(iterate.multipliers))
    push = jnp.where(old.begun, jnp.maximum(_HARDER * old.push, COLD_PUSH), old.push)
    start = now.candidate._replace(x=x, multipliers=multipliers)
    return old._replace(
        state=crossover.enter(_setting(problem, recipe, old.frame), start, gradient, push),
        outset=jnp.bool_(False),
        progress=_fresh(x),
        push=push,
        aimed=jnp.full_like(push, jnp.inf),
        final=jnp.int32(0),
    )


@stage
def _review(
    problem: Problem, rows: Rows, recipe: Recipe, iterate: Iterate, now: Situation
) -> Refinement:
    """Begin a streak or resume one; or else end it, pause it, or let it go on."""
    old = iterate.memory.schedule
    progress, own = old.progress, jnp.where(old.begun, ~old.progress.converged, old.outset)
    old = old._replace(frame=select(own, old.frame, Frame.of(now.scale)))
    halved = ~progress.converged | ~(now.aimed_error > old.aimed / 2)
    kept = old._replace(
        aimed=jnp.where(progress.converged & halved, now.aimed_error, old.aimed),
        final=jnp.where(halved, 0, old.final + 1),
    )
    fresh = _entered(problem, rows, recipe, _with_schedule(iterate, old), now)
    schedule = select(old.begun & ~_jammed(progress, old.push), kept, fresh)

    patience = jnp.where(old.state.damping.negligible, _FINAL_PATIENCE, _DAMPED_PATIENCE)
    ended = old.active & (progress.failed | (kept.final >= patience))
    paused = old.active & ~progress.converged & _outspent(progress, old.waited)
    wait = jnp.where(
        paused,
        _affordable_after(progress, jnp.maximum(progress.outlay, 2 * progress.spent)),
        old.wait,
    )
    schedule = schedule._replace(
        begun=~ended,
        active=~ended & ~paused,
        ripe=jnp.bool_(False),
        push=jnp.where(ended, COLD_PUSH, schedule.push),
        wait=jnp.where(ended, jnp.maximum(_BACKOFF * old.waited, _WAIT), wait),
    )
    return Refinement(
        iterate=_with_schedule(iterate, schedule),
        candidate=now.candidate,
        proposed=schedule.active,
        misfit=jnp.bool_(False),
        newton_steps=jnp.int32(0),
        gradients=jnp.int32(0),
    )


class _Run(NamedTuple):
    state: Interior
    values: expansion.Values
    progress: Progress
    steps: Array
    gradients: Array


@hot_stage
def _sweep(problem: Problem, rows: Rows, recipe: Recipe, plan: Refinement) -> Refinement:
    iterate, old, unit = plan.iterate, plan.iterate.memory.schedule, step_cost(problem.A)
    setting = _setting(problem, recipe, old.frame)
    budget = old.progress.spent + SWEEP_OPERATIONS / unit
    units = iterate.memory.units
    reach = _RUNAWAY * jnp.maximum(units.length(old.state.point.x), units.size)

    def advance(run: _Run) -> _Run:
        near = localise(setting, run.state, run.values)
        state, values, report = interior.iterate(setting, run.state, near)
        return _Run(
            state=state,
            values=values,
            progress=_noted(run.progress, near.error, report, unit),
            steps=run.steps + 1,
            gradients=run.gradients + report.gradients,
        )

    def keep_going(run: _Run) -> Array:
        open_ = ~run.progress.converged & ~run.progress.failed & (run.progress.spent < budget)
        open_ &= ~_outspent(run.progress, old.waited)
        open_ &= ~_jammed(run.progress, old.push) & (units.length(run.state.point.x) <= reach)
        return (run.steps == 0) | (open_ & (run.steps < recipe.interior_sweep))

    none = jnp.int32(0)
    values = expansion.evaluate(problem, old.state.point.x)
    start = _Run(old.state, values, old.progress, steps=none, gradients=none + 2)
    end = loop(keep_going, advance, start)
    point = end.state.point
    force = end.values.f.gradient + problem.A.at(point.x).adjoint(
        point.multipliers[: problem.b.size]
    )
    candidate = crossover.leave(setting, end.state, force)
    at = sample(problem, candidate.x)
    adopted = end.progress.converged & jnp.isfinite(at.value)
    kept = _with_schedule(
        iterate, old._replace(state=end.state, progress=end.progress, gradient=at.gradient)
    )
    moved = restart(rows, kept, at, iterate.memory.inner.momentum.lipschitz)
    moved = moved._replace(multipliers=rows.from_user(candidate.multipliers))
    # A point that has left the rows as it grew must not pass for evidence of unboundedness.
    violation = norm(jnp.sqrt(units.weights) * problem.clamp(moved.memory.center.offsets))
    length = units.length(at.x)
    misleading = (
        ~adopted
        & (length > _RUNAWAY * units.size)
        & (violation > eps(length) ** _CONVERGED_POWER * length)
    )
    stale = ~old.progress.converged | (old.final % _REMEASURE == _REMEASURE - 1)
    return Refinement(
        iterate=select(adopted, moved, kept),
        candidate=candidate._replace(
            subgradient=jnp.where(misleading, jnp.nan, candidate.subgradient)
        ),
        proposed=plan.proposed,
        misfit=adopted & stale,
        newton_steps=end.steps,
        gradients=end.gradients,
    )


def _noted(old: Progress, error: Array, report: interior.Report, unit: float) -> Progress:
    """After a step from a point with that `error`. A first-order step costs `unit`."""
    halved, ulp = error <= old.error / 2, eps(error)
    effort = jnp.where(report.length < _LONG_STEP, 1, _LONG_STEP_SHARE) * report.moved.astype(
        error.dtype
    )
    idle = jnp.where(halved, 0, old.idle + effort)
    stays = old.converged | (idle >= _SLOW * _LONG_STEP_SHARE) | report.failed
    jammed = report.moved & (report.room < _JAMMED) & (error > _FAR)
    return Progress(
        error=jnp.where(halved, error, old.error),
        idle=idle,
        spent=old.spent + report.cost / unit,
        steps=old.steps + 1,
        direct=report.direct,
        jams=old.jams + jammed.astype(error.dtype),
        converged=error <= jnp.where(stays, ulp**_NEARLY_POWER, ulp**_CONVERGED_POWER),
        failed=report.failed | ~(error < jnp.inf) | (idle >= _PATIENCE),
    )
