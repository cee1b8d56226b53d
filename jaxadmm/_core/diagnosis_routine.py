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
from jaxadmm._numerics.vectors import anywhere, norms
from jaxadmm._scale.rows import Rows
from jaxadmm._tracing.control import readable, select, when
from jaxadmm._tuning import Evidence


class _Finding(NamedTuple):
    status: Array
    conflict: Array  # as in `State`
    turns: Array  # the first weighs the evidence, and the rest look for the least violation
    at: Sample  # the least so far
    damping: Array


@stage
def _begin(problem: Problem, state: State) -> Paused:
    finding = _Finding(
        status=state.status,
        conflict=state.conflict,
        turns=jnp.int32(0),
        at=state.at,
        damping=jnp.full_like(state.at.value, not problem.A.linear),
    )
    return finding, request(state.candidate.x, state.candidate.multipliers, Order.JACOBIAN)


def _resume(task: Task, rows: Rows, state: State, finding: _Finding, found: Expansion) -> Paused:
    problem, jacobian = (
        task.problem.without_f(),
        rows.user if task.problem.A.linear else found.jacobian,
    )
    finding = when(
        readable(finding.turns) == 0, functools.partial(_weigh, problem, jacobian, state), finding
    )
    paused = finding, request(found.at.x, state.candidate.multipliers, Order.NOTHING)
    descend = functools.partial(_descend, problem, jacobian, state.scale.geometry.sizes, found.at)
    return when(readable(finding.status) == Status.INFEASIBLE.value, descend, paused)


@stage
def _weigh(problem: Problem, jacobian: Operator, state: State, finding: _Finding) -> _Finding:
    candidate, escaped = state.candidate, state.standing.escaped
    offsets, geometry = state.at.rows(jacobian) - problem.b, state.scale.geometry
    conflict = diagnosis.conflicting_rows(problem, jacobian, offsets, geometry, candidate)
    status = jnp.where(anywhere(conflict) & ~escaped, Status.INFEASIBLE.value, state.status)
    if not problem.A.linear:
        unbounded = escaped & diagnosis.keeps_rows(problem, jacobian, offsets, candidate.x)
        status = jnp.where(unbounded, Status.UNBOUNDED.value, status)
    return finding._replace(status=status, conflict=conflict)


@stage
def _descend(
    problem: Problem, jacobian: Operator, sizes: Array, at: Sample, paused: Paused
) -> Paused:
    """Take a step from a point that is no worse. Otherwise ask for the last such point again."""
    finding, asked = paused
    offsets, least = (sample.rows(jacobian) - problem.b for sample in (at, finding.at))
    now, before = norms(problem.clamp(offsets), problem.clamp(least))
    kept = (finding.turns == 0) | ((now <= before) & jnp.isfinite(at.value))
    going = finding.turns < (1 if problem.A.linear else Evidence.DESCENT_TURNS)
    damping = finding.damping * (now / sizes) ** 2
    step = functools.partial(least_violation, problem, jacobian, offsets, damping=damping)
    finding = finding._replace(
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
    begin=lambda task, rows, state: _begin(task.problem.without_f(), state),
    resume=_resume,
    end=lambda task, *rest: _end(task.problem.without_f(), *rest),
)
