"""The sparse solver that needs no host: an LDL^T factorisation in JAX, for a known pattern."""

import functools
from typing import Any, ClassVar

from jax import Array

from jaxadmm._linear.sparse import Factorising
from jaxadmm._linear.system import Curvature
from jaxadmm._model.operators import Operator
from jaxadmm._sparse.levels import ldl
from jaxadmm._sparse.levels.ordering import Prices, eliminate
from jaxadmm._sparse.levels.schedule import Chunks, Schedule, schedule
from jaxadmm._sparse.pattern import Pattern
from jaxadmm._tuning import Levels

_REMEMBERED = 4  # schedules: a solve and its derivative, for two targets


@functools.lru_cache(_REMEMBERED)
def _schedule(pattern: Pattern, prices: Prices, chunks: Chunks) -> tuple[Schedule, float] | None:
    """With its arithmetic operations. None if it is beyond the bounds on memory."""
    order = eliminate(pattern.rows, pattern.cols, prices, Levels.MOST_UPDATES)
    if order.tail > Levels.MOST_TAIL:
        return None
    cost = Levels.UPDATE_OPERATIONS * order.updates + order.tail**3 / 2
    return schedule(pattern.rows, pattern.cols, order, chunks), cost


class LevelSolver(Factorising):
    prices: ClassVar[Prices] = Prices(*Levels.CPU_PRICES)
    chunks: ClassVar[Chunks] = Chunks(*Levels.CPU_CHUNKS)

    def __init__(self, hessian: Curvature, jacobian: Operator, like: Array) -> None:
        super().__init__(hessian, jacobian, like)
        known = self.matrix.known
        self.plan = known and _schedule(known, self.prices, self.chunks)

    @property
    def refuses(self) -> bool:
        return self.plan is None

    def factorise(self, values: Array) -> tuple[Any, Array, Array]:
        assert self.plan is not None
        factor, positive = ldl.factorise(self.plan[0], values)
        return factor, positive, self.number(self.plan[1])

    def substitute(self, factor: Any, side: Array) -> Array:
        assert self.plan is not None
        return ldl.solve(self.plan[0], factor, side)


class DeviceLevelSolver(LevelSolver):
    prices = Prices(*Levels.DEVICE_PRICES)
    chunks = Chunks(*Levels.DEVICE_CHUNKS)
