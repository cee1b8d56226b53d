"""Run a bare solve in short compiled stretches, so that Ctrl-C takes effect between them."""

import functools
import time
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxadmm._core import loop
from jaxadmm._core.method import Pace, Task
from jaxadmm._core.scaling import Rows
from jaxadmm._core.solution import Solution
from jaxadmm._util import control

_SECONDS = 0.5  # of one stretch
_FIRST_STEPS = 16
_steps_that_fit: dict[int, int] = {}  # by kind of task; lets a short solve take one stretch
# JAX 0.10's older CPU emitters compile a third faster, and run as fast. Later versions drop them.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version__.startswith("0.10.") else None
_jit = functools.partial(jax.jit, compiler_options=_OPTIONS)


@_jit
def _start(task: Task) -> tuple[Rows, loop.State]:
    with jax.default_matmul_precision("highest"):
        task = loop.simplified(task)
        rows = task.rows()
        return rows, loop.start(task, rows)


@_jit
def _advance(
    task: Task, rows: Rows, state: loop.State, steps: Array
) -> tuple[loop.State, Solution]:
    def left(current: loop.State) -> Array:
        return steps - (current.work - state.work)

    with jax.default_matmul_precision("highest"):
        task = loop.simplified(task)
        end = control.loop(
            lambda s: s.running & (left(s) > 0),
            lambda s: loop.tick(task, rows, s, Pace(steps=left(s))),
            state,
        )
        return end, loop.structured(task, loop.finish(task, rows, end))


def run(task: Task) -> Solution:
    """The result does not depend on where the stretches end."""
    leaves: Any
    leaves, tree = jax.tree.flatten(task)
    kind = hash((tree, task.x0[0].dtype))
    steps = _steps_that_fit.get(kind, _FIRST_STEPS)
    rows, state = _start(task)
    while True:
        began = time.perf_counter()
        state, solution = _advance(task, rows, state, np.int32(steps))
        if int(np.asarray(state.status)) != loop.RUNNING:
            return solution
        seconds = time.perf_counter() - began
        steps = int(np.clip(steps * min(_SECONDS / seconds, 8), _FIRST_STEPS, 2**28))
        _steps_that_fit[kind] = steps
        if any(isinstance(leaf, np.ndarray) for leaf in leaves) and seconds > _SECONDS / 4:
            task, leaves = jax.device_put(task), []
