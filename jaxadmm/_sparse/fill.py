"""Whether a sparse factorisation is affordable, estimated without making it.

QDLDL orders and factorises in one call, so it cannot be asked. Here the nodes of low degree are
eliminated, and the width of what is left is that of its reverse Cuthill-McKee ordering.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

MOST_ENTRIES = 10**8  # of a factor, which with the copy that shows its pivots takes 3 GB
_MOST_OPERATIONS = 3e10  # some ten seconds; beyond, iterating is likely to be faster
SURELY_SMALL = 4000  # even a full factor of this order is within both bounds
_LOW_DEGREE = 8  # eliminating such a node adds few entries
_WORTHWHILE = 0.1  # the share of the nodes that a round must eliminate
_DENSE = 10  # times the root of the order: AMD too leaves such a node until last
_DISSECTION = 8  # nested dissection of a grid gives this many entries a node, times log2(width)


def affordable(upper: Any, copies: int = 1) -> bool:
    order = upper.shape[0]
    if order <= SURELY_SMALL or _fits(_widths(upper.astype(bool)), 0, copies):
        return True
    graph = sparse.csr_array(upper + upper.T).astype(bool)
    kept = np.diff(graph.indptr) <= _DENSE * order**0.5
    graph = _without_low_degrees(graph[kept][:, kept])
    return _fits(_widths(graph) if graph.shape[0] else np.zeros(1), order - kept.sum(), copies)


def _fits(widths: np.ndarray, dense: int, copies: int) -> bool:
    """The factor is within the envelope, and that of a grid is far smaller."""
    widths = widths + float(dense)
    widest, envelope = widths.max(), widths.sum()
    dissected = _DISSECTION * len(widths) * np.log2(widest + 1) + widest**2 / 2
    operations = min(widths @ widths, _DISSECTION * envelope + widest**3 / 3)
    return copies * min(envelope, dissected) <= MOST_ENTRIES and operations <= _MOST_OPERATIONS


def _widths(pattern: Any) -> np.ndarray:
    """How far each row reaches back from the diagonal."""
    graph = sparse.csr_matrix(pattern + pattern.T)
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    return place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])


def _without_low_degrees(graph: Any) -> Any:
    """Each round eliminates those that have a lower degree than all of their neighbours."""
    rng = np.random.default_rng(0)
    while graph.shape[0]:
        degrees = np.diff(graph.indptr) - 1
        rank = degrees + rng.uniform(size=len(degrees))
        least = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen = (rank == least) & (degrees <= _LOW_DEGREE)
        if chosen.mean() < _WORTHWHILE:
            break
        rest = graph[~chosen]
        graph = rest[:, ~chosen] + rest[:, chosen] @ rest[:, chosen].T
    return graph
