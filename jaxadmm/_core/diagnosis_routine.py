"""The routine that weighs the evidence against a problem, by its rows' Jacobian."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxadmm._compiling.stages import stage
from jaxadmm._core import diagnosis, verdict
from jaxadmm._core.best import unproved
from jaxadmm._core.interface import Task
from jaxadmm._core.least_violation import least_violation
from jaxadmm._core.routines import Paused, Routine
from jaxadmm._core.solution import Status
from jaxadmm._core.state import RUNNING, State
from jaxadmm._model.evaluation import Expansion, Order, Sample, request
from jaxadmm._model.operators import Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics.vectors import anywhere
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import readable, select, when


class _Finding(NamedTuple):
    status: Array
    conflict: Array  # as in `State`
    weighed: Array  # and now the point of least violation is waited for
    at: Sample  # the last answer


@stage
def _begin(state: State) -> Paused:
    finding = _Finding(state.status, state.conflict, weighed=jnp.bool_(False), at=state.at)
    return finding, request(state.candidate.x, state.candidate.multipliers, Order.JACOBIAN)


def _resume(task: Task, rows: Rows, state: State, finding: _Finding, found: Expansion) -> Paused:
    jacobian = rows.user if task.problem.A.linear else found.jacobian
    paused = finding._replace(at=found.at), request(found.at.x, task.problem.b, Order.NOTHING)
    weigh = functools.partial(_weigh, task.problem.without_f(), jacobian, state)
    return when(~readable(finding.weighed), lambda paused: weigh(paused[0]), paused)


@stage
def _weigh(problem: Problem, jacobian: Operator, state: State, finding: _Finding) -> Paused:
    candidate, escaped = state.candidate, state.standing.escaped
    offsets, geometry = state.at.rows(jacobian) - problem.b, state.scale.geometry
    conflict = diagnosis.conflicting_rows(problem, jacobian, offsets, geometry, candidate)
    proved = anywhere(conflict) & ~escaped
    status = jnp.where(proved, Status.INFEASIBLE.value, state.status)
    if not problem.A.linear:
        unbounded = escaped & diagnosis.keeps_rows(problem, jacobian, offsets, candidate.x)
        status = jnp.where(unbounded, Status.UNBOUNDED.value, status)
    x = when(proved, functools.partial(least_violation, problem, jacobian, offsets), candidate.x)
    return (
        finding._replace(status=status, conflict=conflict, weighed=jnp.bool_(True)),
        request(x, candidate.multipliers, jnp.where(proved, Order.GRADIENT, Order.NOTHING)),
    )


@stage
def _end(problem: Problem, rows: Rows, state: State, finding: _Finding) -> State:
    status, at, multipliers = finding.status, finding.at, state.candidate.multipliers
    least = unproved(problem, rows.user, state.scale.metric, at, multipliers)
    nearer = (status == Status.INFEASIBLE.value) & jnp.isfinite(
        least.objective + least.stationarity
    )
    nearer &= least.feasibility < state.latest.feasibility
    rest = state.due._replace(diagnose=jnp.bool_(False))
    return state._replace(
        latest=select(nearer, least, state.latest),
        conflict=finding.conflict,
        due=select(status == RUNNING, rest, verdict.nothing_due()),
        status=status,
    )


DIAGNOSIS = Routine(
    due=lambda state: state.due.diagnose,
    begin=lambda task, rows, state: _begin(state),
    resume=_resume,
    end=lambda task, *rest: _end(task.problem.without_f(), *rest),
)
