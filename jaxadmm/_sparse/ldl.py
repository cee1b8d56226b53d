"""QDLDL's factorisation of symmetric matrices, given as triplets of their upper triangle.

The ordering of a pattern, and the last factor, are remembered. A ticket names a factor, and a solve
whose factor has gone makes it again, so no result depends on what is remembered.
"""

import itertools
import threading

import jax
import numpy as np
import qdldl
from scipy import sparse

from jaxadmm._sparse import fill

_SPARE_PATTERNS = 2  # a solve and its derivative may differ, and so may two solves in one model
_TICKETS = 2**31  # they fit an int32

_lock = threading.Lock()
_tickets = itertools.count()
_workspaces: list["_Workspace"] = []  # the one used last comes last


class _Workspace:
    def __init__(self, rows: np.ndarray, cols: np.ndarray) -> None:
        self.rows, self.cols, self.ticket = rows.copy(), cols.copy(), -1
        order = int(rows.max()) + 1
        keys, self.slots = np.unique(cols.astype(np.int64) * order + rows, return_inverse=True)
        starts = np.searchsorted(keys, order * np.arange(order + 1))
        self.matrix = sparse.csc_matrix((np.ones(len(keys)), keys % order, starts), (order, order))
        self.affordable = fill.affordable(self.matrix)
        self.solver: qdldl.Solver | None = None
        self.cost = 0.0

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> bool:
        return np.array_equal(rows, self.rows) and np.array_equal(cols, self.cols)

    def factorise(self, values: np.ndarray) -> int:
        """The number of positive pivots, or -1 if it broke down."""
        self.ticket = -1
        self.matrix.data[:] = np.bincount(self.slots, values, self.matrix.nnz)
        if self.solver is not None:
            self.solver.update(self.matrix, upper=True)
        else:
            try:
                self.solver = qdldl.Solver(self.matrix, upper=True)
            except (RuntimeError, ValueError):  # a zero pivot
                return -1
        lower, pivots, _ = self.solver.factors()
        self.cost = self.cost or float(np.sum(np.diff(lower.indptr).astype(float) ** 2))
        sound = np.isfinite(pivots).all() and pivots.all()
        return int(np.count_nonzero(pivots > 0)) if sound else -1


def _workspace(rows: np.ndarray, cols: np.ndarray) -> _Workspace:
    """Each CPU device may be at work on the same pattern, so there is one for each."""
    devices = jax.local_device_count("cpu")
    alike = [space for space in _workspaces if space.holds(rows, cols)]
    space = alike[0] if len(alike) >= devices else _Workspace(rows, cols)
    others = [other for other in _workspaces if other is not space]
    _workspaces[:] = [*others, space][-_SPARE_PATTERNS * devices :]
    return space


def factorise(rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> tuple[int, int, float]:
    """A ticket, the positive pivots, and the operations. The ticket is -1 if it is too large."""
    with _lock:
        space = _workspace(rows, cols)
        if not space.affordable:
            return -1, -1, 0.0
        positive = space.factorise(values)
        space.ticket = next(_tickets) % _TICKETS
        return space.ticket, positive, space.cost


def solve(
    ticket: int, rows: np.ndarray, cols: np.ndarray, values: np.ndarray, side: np.ndarray
) -> np.ndarray:
    """Zero if the factor was too large."""
    if ticket < 0:
        return np.zeros_like(side)
    with _lock:
        space = next((space for space in _workspaces if space.ticket == ticket), None)
        if space is None:
            space = _workspace(rows, cols)
            space.factorise(values)
            space.ticket = ticket
        return side * np.nan if space.solver is None else space.solver.solve(side)


def forget() -> None:
    with _lock:
        _workspaces.clear()
