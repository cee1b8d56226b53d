"""The batch strategy for accelerators: lanes advance together, and finished ones are refilled.

A tick is one burst of steps, wherever each lane is in its sweep. Refills and Newton steps come
only at the start of a round, so an instance's path does not depend on its neighbours.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._core import loop, progress
from jaxadmm._core.interface import Pace
from jaxadmm._core.solution import Solution
from jaxadmm._core.state import State, finish, start
from jaxadmm._transforms.instances import Instances
from jaxadmm._util import control

_EMPTY = 0  # the status of a lane with no instance; anything but RUNNING
_TICKS = 16  # in a round
_NEWTON_DELAY = 4.0  # one lane's Newton steps hold up all lanes, so only stragglers get them


class Usage(NamedTuple):
    """Totals over all lanes."""

    ticks: Array
    busy_ticks: Array  # those spent on an unfinished instance
    work: Array  # gradients and Newton steps, had every lane done as many as the busiest
    useful_work: Array  # those that an instance needed


class _Pool(NamedTuple):
    indices: Array  # each lane's instance; past the batch's end if it has none
    states: State
    issued: Array  # instances handed out so far
    solutions: Solution
    usage: Usage | None


def default_lanes(count: int) -> int:
    """Enough to fill a device, and few enough that the last stragglers are a small share."""
    return min(max(count // 16, 64), 4096)


def run(instances: Instances, counted: bool = False) -> tuple[Solution, Usage | None]:
    count = instances.count
    width = min(instances.task.method.lanes or default_lanes(count), count)

    def lane(index: Array, free: Array, state: State) -> tuple[State, Solution, Array]:
        # Picking inside `vmap` leaves the data that the instances share unmapped.
        task, rows = instances.pick(jnp.minimum(index, count - 1))
        fresh = start(task, rows)
        fresh = fresh._replace(
            status=jnp.where(index < count, fresh.status, _EMPTY),
            due=fresh.due._replace(measure=fresh.due.measure & (index < count)),
        )

        def tick(before: State, number: Array) -> tuple[State, Any]:
            pace = Pace(steps=1, newton=number == _TICKS - 1, newton_delay=_NEWTON_DELAY)
            after = loop.advance(task, rows, pace, before)
            return after, after.work - before.work if counted else None

        state, work = lax.scan(tick, control.select(free, fresh, state), jnp.arange(_TICKS))
        return state, finish(task, rows, state), work

    def play(pool: _Pool) -> _Pool:
        free = ~pool.states.running
        turn = jnp.cumsum(free, dtype=jnp.int32)
        indices = jnp.where(free, pool.issued + turn - 1, pool.indices)
        states, found, work = jax.vmap(lane)(indices, free, pool.states)
        solutions = jax.tree.map(
            lambda column, lanes: column.at[indices].set(lanes, mode="drop"), pool.solutions, found
        )
        issued = jnp.minimum(pool.issued + turn[-1], count)
        if instances.task.verbose:
            done = issued - jnp.sum(states.running, dtype=jnp.int32)
            progress.report_batch(done, jnp.sum(solutions.success), count)
        usage = pool.usage and _add_usage(pool.usage, work)
        return _Pool(
            indices=indices, states=states, issued=issued, solutions=solutions, usage=usage
        )

    def one(index: Array) -> tuple[State, Solution]:
        task, rows = instances.pick(index)
        state = start(task, rows)
        return state, finish(task, rows, state)

    def zeros(length: int, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), tree)

    state, solution = jax.eval_shape(one, jnp.int32(0))
    none = jnp.zeros((), state.best.x.dtype)
    empty = _Pool(
        indices=jnp.zeros(width, jnp.int32),
        states=zeros(width, state),
        issued=jnp.int32(0),
        solutions=zeros(count, solution),
        usage=Usage(ticks=none, busy_ticks=none, work=none, useful_work=none) if counted else None,
    )
    empty = control.typed_as(empty, instances.task)
    end = control.loop(lambda p: (p.issued < count) | p.states.running.any(), play, empty)
    return end.solutions, end.usage


def _add_usage(usage: Usage, work: Array) -> Usage:
    """`work` has a row for each lane, and a column for each tick."""
    work = work.astype(usage.work.dtype)
    return Usage(
        ticks=usage.ticks + work.size,
        busy_ticks=usage.busy_ticks + jnp.sum(work > 0, dtype=work.dtype),
        work=usage.work + len(work) * work.max(axis=0).sum(),
        useful_work=usage.useful_work + work.sum(),
    )
