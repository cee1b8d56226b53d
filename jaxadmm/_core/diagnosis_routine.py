"""The routine that weighs the evidence against a problem, by its rows' Jacobian."""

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
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import anywhere, norms
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import readable, select, when
from jaxadmm._tuning import Evidence


class _Finding(NamedTuple):
    status: Array
    conflict: Array  # as in `State`
    weighed: Array  # the evidence has been
    turns: Array  # of the search for the least violation
    at: Sample  # the least so far
    damping: Array


def _seeks_a_foot(problem: Problem, state: State) -> Array:
    """A ray needs a feasible point to start from. Far out, rounding would hide a conflict."""
    return state.standing.escaped & problem.A.linear


@stage
def _begin(problem: Problem, state: State) -> Paused:
    finding = _Finding(
        status=state.status,
        conflict=state.conflict,
        weighed=_seeks_a_foot(problem, state),
        turns=jnp.int32(0),
        at=state.at,
        damping=jnp.full_like(state.at.value, not problem.A.linear),
    )
    x = state.candidate.x
    x = when(_seeks_a_foot(problem, state), lambda x: problem.h.project(jnp.zeros_like(x)), x)
    return finding, request(x, state.candidate.multipliers, Order.JACOBIAN)


def _resume(task: Task, rows: Rows, state: State, finding: _Finding, found: Expansion) -> Paused:
    problem = task.problem.without_f()
    jacobian = rows.user if problem.A.linear else found.jacobian
    weigh = functools.partial(_weigh, problem, rows, jacobian, state, found.at)
    finding = when(~readable(finding.weighed), weigh, finding)
    paused = finding, request(found.at.x, state.candidate.multipliers, Order.NOTHING)
    wanted = readable(finding.status) == Status.INFEASIBLE.value
    if problem.A.linear:
        wanted |= readable(state.standing.escaped)
    return when(wanted, functools.partial(_descend, problem, jacobian, state, found.at), paused)


@stage
def _weigh(
    problem: Problem, rows: Rows, jacobian: Operator, state: State, at: Sample, finding: _Finding
) -> _Finding:
    escaped, offsets = state.standing.escaped, at.rows(jacobian) - problem.b
    guess = select(
        _seeks_a_foot(problem, state), problem.clamp(offsets), state.candidate.multipliers
    )
    conflict = conflicting_rows(problem, jacobian, offsets, state.scale.geometry, at.x, guess)
    if problem.A.linear:
        met, unmet = diagnosis.is_feasible(problem, rows, at.x), escaped
    else:  # far out, a row's gradient may fade while its violation stays
        conflict &= ~(escaped & anywhere(conflict & problem.sections.nonlinear()))
        met, unmet = (
            diagnosis.keeps_rows(problem, jacobian, offsets, state.origin, at.x),
            jnp.bool_(False),
        )
    status = verdict.first_of(
        (anywhere(conflict), Status.INFEASIBLE),
        (escaped & met, Status.UNBOUNDED),
        (unmet, Status.STALLED),
    )
    status = jnp.where(status == RUNNING, state.status, status)
    return finding._replace(status=status, conflict=conflict, weighed=jnp.bool_(True))


@stage
def _descend(
    problem: Problem, jacobian: Operator, state: State, at: Sample, paused: Paused
) -> Paused:
    """Take a step from a point that is no worse. Otherwise ask for the last such point again."""
    (finding, asked), sizes = paused, state.scale.geometry.sizes
    offsets, least = (sample.rows(jacobian) - problem.b for sample in (at, finding.at))
    now, before = norms(problem.clamp(offsets), problem.clamp(least))
    kept = (finding.turns == 0) | ((now <= before) & jnp.isfinite(at.value))
    going = finding.turns < (1 if problem.A.linear else Evidence.DESCENT_TURNS)
    damping = finding.damping * (now / sizes) ** 2
    step = functools.partial(least_violation, problem, jacobian, offsets, sizes, damping)
    finding = finding._replace(
        weighed=~(_seeks_a_foot(problem, state) & going),
        turns=finding.turns + 1,
        at=select(kept, at, finding.at),
        damping=finding.damping * jnp.where(kept, 1 / 2, Evidence.DAMPING_FACTOR),
    )
    order = jnp.where(going, Order.JACOBIAN, Order.NOTHING)
    return finding, request(when(kept & going, step, finding.at.x), asked.multipliers, order)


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
