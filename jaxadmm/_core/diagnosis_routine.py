"""The routine that weighs the evidence against a problem, by its rows' Jacobian.

If x has stopped short of the rows, it looks for a Farkas direction. If x has run away, the ray
needs a feasible point to start from, and far out rounding would hide a conflict of the linear rows.
So it first seeks that foot from the origin, and weighs the evidence there.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._compiling.stages import stage
from jaxadmm._core import diagnosis, verdict
from jaxadmm._core.best import unproved
from jaxadmm._core.farkas import conflicting_rows
from jaxadmm._core.interface import Task
from jaxadmm._core.least_violation import least_violation
from jaxadmm._core.routines import Paused, Routine
from jaxadmm._core.solution import Status
from jaxadmm._core.state import RUNNING, State
from jaxadmm._model.evaluation import Expansion, Order, Sample, request
from jaxadmm._model.operators import Operator, RowScaled
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import anywhere, norms
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import readable, select, when
from jaxadmm._tuning import Evidence

_CANDIDATE, _SEEKING, _FOOT, _DESCENDING, _DONE = range(5)


class _Finding(NamedTuple):
    phase: Array
    status: Array
    conflict: Array  # as in `State`
    turns: Array  # of the descent to the least violation
    at: Sample  # the least so far
    damping: Array


@stage
def _begin(problem: Problem, state: State) -> Paused:
    finding = _Finding(
        phase=jnp.int32(_CANDIDATE),
        status=state.status,
        conflict=state.conflict,
        turns=jnp.int32(0),
        at=state.at,
        damping=jnp.full_like(state.at.value, not problem.A.linear),
    )
    return finding, request(state.candidate.x, state.candidate.multipliers, Order.JACOBIAN)


def _resume(task: Task, rows: Rows, state: State, finding: _Finding, found: Expansion) -> Paused:
    problem = task.problem.without_f()
    jacobian = rows.user if problem.A.linear else found.jacobian
    weigh = functools.partial(_weigh, problem, rows, jacobian, state, found.at)
    finding = when(readable(finding.phase) != _DESCENDING, weigh, finding)
    paused = finding, request(found.at.x, state.candidate.multipliers, Order.NOTHING)
    descend = functools.partial(_descend, problem, jacobian, state.scale.geometry.sizes, found.at)
    return when(readable(finding.phase) != _DONE, descend, paused)


@stage
def _weigh(
    problem: Problem, rows: Rows, jacobian: Operator, state: State, at: Sample, finding: _Finding
) -> _Finding:
    offsets, curved = at.rows(jacobian) - problem.b, problem.sections.nonlinear()
    at_foot = finding.phase == _FOOT
    far = state.standing.escaped & ~at_foot
    seeking = far & diagnosis.keeps_curved_rows(problem, jacobian, offsets, at.x)
    offsets = jnp.where(at_foot & curved, 0, offsets)
    guess = jnp.where(at_foot, problem.clamp(offsets), state.candidate.multipliers)
    conflict = conflicting_rows(problem, jacobian, offsets, state.scale.geometry, at.x, guess)
    proved = anywhere(conflict) & ~far & ~(at_foot & anywhere(conflict & curved))
    status = verdict.first_of(
        (proved, Status.INFEASIBLE),
        (
            at_foot & diagnosis.keeps_linear_rows(problem, rows, jacobian, offsets, at.x),
            Status.UNBOUNDED,
        ),
        (at_foot, Status.STALLED),
    )
    phase = jnp.where(proved, _DESCENDING, jnp.where(seeking, _SEEKING, _DONE))
    return finding._replace(
        phase=phase.astype(jnp.int32),
        status=jnp.where(status == RUNNING, state.status, status),
        conflict=conflict,
    )


@stage
def _descend(
    problem: Problem, jacobian: Operator, sizes: Array, at: Sample, paused: Paused
) -> Paused:
    """Take a step from a point that is no worse. Otherwise ask for the last such point again."""
    (finding, asked), seeking = paused, paused[0].phase == _SEEKING
    offsets, least = (sample.rows(jacobian) - problem.b for sample in (at, finding.at))
    now, before = norms(problem.clamp(offsets), problem.clamp(least))
    kept = (finding.turns == 0) | ((now <= before) & jnp.isfinite(at.value))
    going = finding.turns < (1 if problem.A.linear else Evidence.DESCENT_TURNS)
    damping = jnp.where(seeking, 0, finding.damping * (now / sizes) ** 2)
    following = finding._replace(
        turns=finding.turns + 1,
        at=select(kept, at, finding.at),
        damping=finding.damping * jnp.where(kept, 1 / 2, Evidence.DAMPING_FACTOR),
    )

    origin, ignored = (
        problem.h.project(jnp.zeros_like(at.x)),
        seeking & problem.sections.nonlinear(),
    )
    x, offsets = select(
        seeking, (origin, jacobian.apply(origin) - problem.b), (following.at.x, offsets)
    )
    if not problem.A.linear:
        jacobian = RowScaled(jacobian.shape, (~ignored).astype(x.dtype), jacobian)
    step = functools.partial(
        least_violation, problem, jacobian, jnp.where(ignored, 0, offsets), sizes, damping
    )
    finding = select(seeking, finding._replace(phase=jnp.int32(_FOOT)), following)
    order = jnp.where(going, Order.JACOBIAN, Order.NOTHING)
    return finding, request(when(kept & going, step, x), asked.multipliers, order)


@stage
def _end(problem: Problem, rows: Rows, state: State, finding: _Finding) -> State:
    status, at, multipliers = finding.status, finding.at, state.candidate.multipliers
    least = unproved(problem, rows.user, state.scale.metric, at, multipliers)
    nearer = (status == Status.INFEASIBLE.value) & jnp.isfinite(
        least.objective + least.stationarity
    )
    nearer &= (least.feasibility < state.latest.feasibility) | state.standing.escaped
    rest = state.due._replace(diagnose=jnp.bool_(False))
    return state._replace(
        latest=select(nearer, least, state.latest),
        conflict=finding.conflict,
        due=select(status == RUNNING, rest, verdict.nothing_due()),
        status=status,
    )


DIAGNOSIS = Routine(
    due=lambda state: state.due.diagnose,
    begin=lambda task, rows, state: _begin(task.problem.without_f(), state),
    resume=_resume,
    end=lambda task, *rest: _end(task.problem.without_f(), *rest),
)
