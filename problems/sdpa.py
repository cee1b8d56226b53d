"""Semidefinite programs from SDPA's sparse format, in both of their forms:

max <F_0, Y>  subject to  <F_k, Y> = c_k,  Y positive semidefinite;
min c^T x     subject to  sum x_k F_k - F_0 positive semidefinite.
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

import jaxadmm
from jaxadmm import prox


class Semidefinite(NamedTuple):
    """Blocks of one order are stacked. A diagonal block is a stack of blocks of order one."""

    c: np.ndarray
    F: sparse.csr_array  # a row for each of F_0 to F_m, on the flattened stacks
    shapes: list[tuple[int, int, int]]

    def _stacks(self) -> list[slice]:
        ends = np.cumsum([np.prod(shape) for shape in self.shapes])
        return list(map(slice, [0, *ends[:-1]], ends))

    def solve_for_matrix(self, c: Any, **options: Any) -> jaxadmm.Solution:
        """Its objective is minus the listed value."""
        cost = -self.F[[0]].toarray()[0]

        def f(stacks: list[Array]) -> Array:
            return cost @ jnp.concatenate([stack.ravel() for stack in stacks])

        x0 = [np.zeros(shape) for shape in self.shapes]
        return jaxadmm.solve(f, x0, h=prox.PSDCone(), A=self.F[1:], b=c, **options)

    def solve_for_weights(self, c: Any, **options: Any) -> jaxadmm.Solution:
        def inequality(stack: slice, shape: tuple[int, ...]) -> Any:
            F, F0 = self.F[1:, stack].tocoo(), self.F[[0]][:, stack].toarray()[0]

            def k(x: Array) -> Array:
                return jnp.asarray(-F0).at[F.col].add(F.data * x[F.row]).reshape(shape)

            return prox.PSDCone().of(k)

        terms = list(map(inequality, self._stacks(), self.shapes))
        return jaxadmm.solve(lambda x: c @ x, np.zeros(len(self.c)), terms=terms, **options)


def read(path: Path) -> Semidefinite:
    text = Path(path).read_text(encoding="utf-8-sig", errors="replace")
    lines = [re.sub(r"[,(){}]", " ", line).split() for line in text.splitlines()]
    lines = [words for words in lines if words and words[0][0] not in '"*']
    try:
        m, count = (int(re.split("=", words[0])[0]) for words in lines[:2])
        sizes = np.array(lines[2][:count], int)
        c = np.array(lines[3][:m], float)
        entries = np.array([words[:5] for words in lines[4:]], float).reshape(len(lines) - 4, 5)
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} is not in SDPA's sparse format: {error}") from None
    k, block, i, j = entries[:, :4].astype(int).T - np.array([[0], [1], [1], [1]])
    if (sizes.size, c.size) != (count, m) or not _in_range(k, block, i, j, m, sizes):
        raise ValueError(f"{path} has entries or counts that do not fit its header.")
    return _stacked(c, sizes, k, block, i, j, entries[:, 4])


def _in_range(k: Any, block: Any, i: Any, j: Any, m: int, sizes: np.ndarray) -> bool:
    if not np.all((k >= 0) & (k <= m) & (block >= 0) & (block < sizes.size)):
        return False
    inside = (np.minimum(i, j) >= 0) & (np.maximum(i, j) < np.abs(sizes[block]))
    return bool(np.all(inside & ((sizes[block] > 0) | (i == j))))


def _stacked(
    c: np.ndarray, sizes: np.ndarray, k: Any, block: Any, i: Any, j: Any, values: Any
) -> Semidefinite:
    orders, copies = np.maximum(sizes, 1), np.maximum(-sizes, 1)
    by_order, lengths = np.argsort(orders, kind="stable"), copies * orders**2
    starts = np.empty_like(sizes)
    starts[by_order] = np.cumsum(lengths[by_order]) - lengths[by_order]
    width, mirrored = np.maximum(sizes[block], 0), i != j
    upper, lower = starts[block] + i * width + j, (starts[block] + j * width + i)[mirrored]
    places = np.r_[k, k[mirrored]], np.r_[upper, lower]
    F = sparse.csr_array((np.r_[values, values[mirrored]], places), (c.size + 1, lengths.sum()))
    shapes = [(int(copies[orders == n].sum()), int(n), int(n)) for n in np.unique(orders)]
    return Semidefinite(c=c, F=F, shapes=shapes)
