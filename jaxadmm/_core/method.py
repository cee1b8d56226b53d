"""What the loop asks of a method."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxadmm._core.certificate import Candidate, Reading
from jaxadmm._core.scaling import Rows
from jaxadmm._core.solution import Resume, Stats
from jaxadmm._model.problem import Problem
from jaxadmm._util import checks
from jaxadmm._util.pytree import Node, static


class Iterate(NamedTuple):
    x: Array  # the centre of the next sweep's prox terms
    multipliers: Array  # q, for the scaled rows
    penalty: Array  # c
    stepsizes: Array  # lambda, one a block
    memory: Any  # the method's own


class Pace(NamedTuple):
    """Limits on one tick, set by whoever drives the loop."""

    steps: Any = None  # pause a sweep after this many steps; None never pauses
    newton: Any = True  # whether Newton steps may run now
    newton_delay: float = 1.0  # multiplies the wait before them


class Sweep(NamedTuple):
    iterate: Iterate  # with the sweep's changes to stepsizes and memory
    candidate: Candidate
    finished: Array  # false if it paused
    gradients: Array
    newton_steps: Array


class Update(NamedTuple):
    iterate: Iterate
    multipliers_changed: Array
    met_nonfinite: Array  # the sweep had to back away from NaN or infinity
    broken: Array  # and could not
    exhausted: Array  # the method has nothing more to try


class Method(Node):
    """A way to sweep, and rules for the stepsizes, the multipliers and the penalty."""

    batching: str = dataclasses.field(default="auto", kw_only=True, metadata={"static": True})
    lanes: int | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})

    _scales_rows: ClassVar[bool] = False
    _patience: ClassVar[int | None] = None  # sweeps without progress before giving up

    def __post_init__(self) -> None:
        checks.choice("batching", self.batching, ("auto", "sequential", "lockstep"))
        if self.lanes is not None:
            checks.integer("lanes", self.lanes, 1)

    def _bind(self, problem: Problem, dtype: Any) -> "Method":
        """Check the options against the problem, and give them the working dtype."""
        return self

    def _rows(self, problem: Problem, dtype: Any) -> Rows:
        """Must read only the operator, so that a batch which shares it can share the result."""
        raise NotImplementedError

    def _start(self, problem: Problem, rows: Rows, x: Array, warm: Resume | None) -> Iterate:
        raise NotImplementedError

    def _sweep(self, problem: Problem, rows: Rows, iterate: Iterate, pace: Pace) -> Sweep:
        raise NotImplementedError

    def _update(
        self, problem: Problem, rows: Rows, sweep: Sweep, reading: Reading, stats: Stats
    ) -> Update:
        raise NotImplementedError


class Task(Node):
    """Everything that one solve needs."""

    problem: Problem
    x0: list[Array]
    method: Method
    tol: Any
    max_iter: Array
    warm: Resume | None
    history: int = static()
    verbose: bool = static()

    def rows(self) -> Rows:
        return self.method._rows(self.problem, self.x0[0].dtype)
