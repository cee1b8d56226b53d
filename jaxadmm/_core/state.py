"""What the loop carries, from its first value to the `Solution`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._core import diagnosis, history, kinks, progress
from jaxadmm._core.best import Best
from jaxadmm._core.certificate import Candidate, Point
from jaxadmm._core.interface import Iterate, Situation, Task
from jaxadmm._core.solution import Resume, Solution, Stats, Status
from jaxadmm._core.tolerance import AbsoluteTolerance
from jaxadmm._model.evaluation import Sample, unsampled
from jaxadmm._model.layout import Layout, split
from jaxadmm._model.problem import Problem
from jaxadmm._scale import limits, scaling
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import select, typed_as, when
from jaxadmm._tuning import Measurements

RUNNING = -1


class Due(NamedTuple):
    """The stages that must run before the next sweep."""

    refine: Array
    measure: Array
    diagnose: Array
    inspect: Array

    def any(self) -> Array:
        return self.refine | self.measure | self.diagnose | self.inspect


class Standing(NamedTuple):
    """Of the current candidate."""

    pending: Array  # it is to be judged before the next sweep
    refined: Array  # it came from a refinement, not from a sweep
    measured: Array  # the limits were measured at it
    settled: Array  # as in `Refinement`
    suspect: Array  # likewise
    escaped: Array  # it has run so far downhill that only nonlinear rows are left to check
    overlong: Array  # as in `Update`


class Watch(NamedTuple):
    """What is remembered in order to notice that the run is going nowhere."""

    latest: Array  # the aimed error of the current candidate
    error: Array  # that of the last sweep which made progress
    limit: Array  # as in `Situation`
    idle: Array  # sweeps since
    rounded: Array  # those of them that ended at rounding level
    blocked: Array  # those of them that met NaN or infinity
    certified: Array  # sweeps that met the certificate, but not the aim
    feasibility: Array  # after the last sweep whose number was a power of two


class State(NamedTuple):
    iterate: Iterate
    candidate: Candidate
    at: Sample  # the model there
    standing: Standing
    latest: Point  # the candidate, judged
    best: Best
    scale: scaling.Scale
    limits: limits.Limits | None  # None under an absolute tolerance
    next_measurement: Array  # the `clock` at which the scale is measured again
    first_magnitudes: Array  # each entry of |x| at the first measurement where it was not zero
    origin: diagnosis.Origin
    watch: Watch
    stats: Stats
    recorder: history.Recorder | None
    due: Due
    status: Array  # a `Status`, or RUNNING

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def unfinished(self) -> Array:
        return self.running | self.due.measure

    @property
    def sweeping(self) -> Array:
        """Whether nothing stands in the way of the next step."""
        return self.running & ~self.due.any() & ~self.standing.pending

    @property
    def work(self) -> Array:
        return self.stats.gradient_evaluations + self.stats.newton_steps

    def situation(self, task: Task) -> Situation:
        return Situation(
            candidate=self.candidate,
            at=self.at,
            point=self.latest,
            aimed_error=self.watch.latest,
            limit=self.watch.limit,
            tol=task.tol,
            limits=self.limits,
            scale=self.scale,
            stats=self.stats,
        )

    def spend(self, gradients: Array | int) -> Stats:
        total = self.stats.gradient_evaluations + gradients
        return self.stats._replace(gradient_evaluations=total)


def is_relative(task: Task) -> bool:
    return not isinstance(task.tol, AbsoluteTolerance)


def needs_scale(task: Task) -> bool:
    return task.method._scaled or is_relative(task)


def measures(task: Task) -> bool:
    return needs_scale(task) or task.measured_at_end


def clock(task: Task, stats: Stats) -> Array:
    """Sweeps, of which a long one counts as several. The paper's count their gradients by block."""
    if not task.method._scaled:
        return stats.iterations
    return jnp.maximum(stats.iterations, stats.gradient_evaluations // Measurements.LONG_SWEEP)


def _flat(layout: Layout, x: Any) -> Array:
    """`Resume.x` is a list of leaves if its solve was laid out by device, and otherwise flat."""
    if isinstance(x, list):
        return layout.flatten(x)
    return x if layout.shares == 1 else layout.flatten(split(x, layout.shapes))


def start(task: Task, rows: Rows) -> State:
    problem, warm, x = task.problem, task.warm, task.problem.layout.flatten(task.x0)
    multipliers = jnp.zeros_like(problem.b)
    if warm is not None:
        warm = warm._replace(x=_flat(problem.layout, warm.x))
        usable = jnp.all(jnp.isfinite(warm.x)) & jnp.all(jnp.isfinite(warm.multipliers))
        x = jnp.where(usable, warm.x, x)
        multipliers = problem.clamp(jnp.where(usable, warm.multipliers, 0))
        warm = warm._replace(multipliers=multipliers)
    x = problem.h.project(x)
    iterate = task.method._start(problem, rows, x, warm)
    inf, zero, no = jnp.full((), jnp.inf, x.dtype), jnp.int32(0), jnp.bool_(False)
    status = jnp.where(problem.h.invalid(), Status.INFEASIBLE.value, RUNNING)
    status = jnp.where(diagnosis.has_nan(problem, rows), Status.NONFINITE.value, status)
    unjudged = Point(
        x=x,
        multipliers=jnp.zeros_like(problem.b),
        residual=jnp.full_like(x, jnp.inf),
        objective=inf,
        stationarity=inf,
        feasibility=inf,
        error=inf,
    )
    state = State(
        iterate=iterate,
        # No prox gave the start, so it has no subgradient, and cannot be certified.
        candidate=Candidate(
            x=x,
            subgradient=jnp.full_like(x, jnp.nan),
            multipliers=multipliers,
            step=jnp.ones_like(x),
        ),
        at=unsampled(problem, x),
        standing=Standing(**dict.fromkeys(Standing._fields, no)),
        latest=unjudged,
        best=Best(point=unjudged, ceiling=inf),
        scale=scaling.unmeasured(problem, x),
        limits=limits.unmeasured(x, problem.b) if is_relative(task) else None,
        next_measurement=zero,
        first_magnitudes=jnp.zeros_like(x),
        origin=diagnosis.origin(problem, rows, x),
        watch=Watch(
            latest=inf,
            error=inf,
            limit=jnp.zeros_like(inf),
            idle=zero,
            rounded=zero,
            blocked=zero,
            certified=zero,
            feasibility=inf,
        ),
        stats=Stats(
            iterations=zero,
            multiplier_updates=zero,
            gradient_evaluations=zero,
            newton_steps=zero,
            penalty=iterate.penalty,
            stepsizes=iterate.stepsizes,
        ),
        recorder=history.empty(task.history, iterate.stepsizes) if task.history else None,
        due=Due(
            refine=no, measure=(status == RUNNING) & needs_scale(task), diagnose=no, inspect=no
        ),
        status=status.astype(jnp.int32),
    )
    return typed_as(state, x)


def finish(task: Task, rows: Rows, state: State) -> Solution:
    """The solution, with x and the residual still flat."""
    iterate, status = state.iterate, state.status
    # A success, and a proof of infeasibility or unboundedness, belong to the last point.
    last = (status == Status.CONVERGED.value) | (status == Status.UNBOUNDED.value)
    last |= (status == Status.INFEASIBLE.value) & state.best.admits(state.latest)
    best = select(last, state.latest, state.best.point)
    judged = best.stationarity < jnp.inf
    cut_short = status == Status.MAX_ITER.value
    resume = Resume(
        x=jnp.where(cut_short, iterate.x, best.x),
        multipliers=jnp.where(cut_short, rows.to_user(iterate.multipliers), best.multipliers),
        penalty=jnp.where(cut_short, iterate.penalty, state.stats.penalty),
        stepsizes=iterate.stepsizes,
        scaled=jnp.bool_(task.method._scaled),
        scale=state.scale,
    )
    solution = Solution(
        x=best.x,
        **task.problem.sections.named(best.multipliers),
        objective=jnp.where(judged, best.objective, jnp.nan),
        residual=jnp.where(judged, best.residual, jnp.nan),
        stationarity=jnp.where(judged, best.stationarity, jnp.nan),
        feasibility=jnp.where(judged, best.feasibility, jnp.nan),
        status=status,
        success=status == Status.CONVERGED.value,
        stats=state.stats,
        history=None if state.recorder is None else state.recorder.rows,
        _resume=resume,
        _kink=_kink(task.problem, state),
    )
    if task.verbose:
        progress.report_end(history.entry(state.stats, best), status)
    return typed_as(solution, best.x)


def _kink(problem: Problem, state: State) -> Array | None:
    if not kinks.possible(problem):
        return None
    stuck = (state.status == Status.STALLED.value) | (state.status == Status.MAX_ITER.value)
    x, sizes = state.iterate.x, state.scale.geometry.sizes
    return when(stuck, lambda _: kinks.kinked_row(problem, x, sizes), jnp.int32(kinks.NO_KINK))


def structured(task: Task, solution: Solution) -> Solution:
    layout, resume = task.problem.layout, solution._resume._replace(scale=None)
    if layout.shares > 1:
        resume = resume._replace(x=split(resume.x, layout.shapes, layout.shares))
    x, residual = map(layout.unflatten, (solution.x, solution.residual))
    return solution._replace(x=x, residual=residual, _resume=resume)
