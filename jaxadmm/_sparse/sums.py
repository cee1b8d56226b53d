"""Sums of terms into known targets, by gathers. On a GPU a scatter adds in no fixed order."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadmm._numerics.vectors import take

_WIDEST = 8  # terms in one sum; more are summed in stages


def ranked(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For members sorted by their groups: the size of each group, and each one's place in its."""
    sizes = np.bincount(groups, minlength=count)
    return sizes, np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups]


def tables_for(targets: np.ndarray, size: int) -> list[np.ndarray]:
    """For each stage, what it adds up: terms, then a zero, then the results of earlier stages."""
    zero, sources = len(targets), np.argsort(targets, kind="stable")
    targets, total, tables = targets[sources], zero + 1, list[np.ndarray]()
    while True:
        counts, ranks = ranked(targets, size)
        if counts.max(initial=0) <= _WIDEST:
            return [*tables, _table(sources, targets, ranks, size, zero)]
        long = counts[targets] > _WIDEST
        heads = ranks[long] % _WIDEST == 0
        groups, count = np.cumsum(heads) - 1, int(heads.sum())
        tables.append(_table(sources[long], groups, ranks[long] % _WIDEST, count, zero))
        targets = np.r_[targets[~long], targets[long][heads]]
        order = np.argsort(targets, kind="stable")
        targets, sources = targets[order], np.r_[sources[~long], total + np.arange(count)][order]
        total += count


def _table(
    sources: np.ndarray, sums: np.ndarray, ranks: np.ndarray, size: int, zero: int
) -> np.ndarray:
    table = np.full((ranks.max(initial=0) + 1, size), zero, np.int32)
    table[ranks, sums] = sources
    return table


def add_up(tables: list[np.ndarray], terms: Array) -> Array:
    memory = [jnp.pad(terms, (0, 1))]
    for table in tables:
        first, *rest = jnp.unstack(take(jnp.concatenate(memory), table))
        memory.append(sum(rest, first))
    return memory[-1]
