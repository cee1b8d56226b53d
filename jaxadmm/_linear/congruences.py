"""Matrices with a row and a column for each of a few vectors, from a map on long ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._model.operators import Operator, Sparse
from jaxadmm._numerics.vectors import identity, take
from jaxadmm._tuning import Costs


def by_columns(column: Callable[[Array], Array], like: Array, length: int) -> Array:
    """The images of the unit vectors, as rows. `length` is that of the vectors on the way."""
    batch = max(Costs.MOST_AT_ONCE // length, 1)
    if like.size <= batch:
        return jax.vmap(column)(identity(like))
    turns = -(-like.size // batch)
    batch = -(-like.size // turns)
    units = jnp.pad(identity(like), ((0, turns * batch - like.size), (0, 0)))
    images = lax.map(jax.vmap(column), units.reshape(turns, batch, -1))
    return images.reshape(turns * batch, -1)[: like.size]


def sparse_is_cheaper(A: Operator, count: int, stacks: dict[int, Array], size: int) -> bool:
    """Than `by_columns`, for `count` vectors of A on `size` entries. The stacks must fill those."""
    if A.nonzeros is None or A.full or sum(W.size for W in stacks.values()) != size:
        return False
    dense = count * sum(W.size * (Costs.PASSES + W.shape[-1]) for W in stacks.values())
    pairs = A.nonzeros**2 * len(stacks)
    return pairs <= Costs.MOST_PAIRS and Costs.PAIR * pairs < dense


def of_sparse(A: Sparse, stacks: dict[int, Array]) -> Array:
    """<A_k, W A_l W> for all rows k and l, each of which holds stacks of matrices.

    This is the formula F3 of Fujisawa, Kojima and Nakata (1997): a term for each pair of entries.
    """
    total = jnp.zeros_like(A.values, shape=(A.nonzeros, A.nonzeros))
    for start, W in stacks.items():
        order, place = W.shape[-1], A.cols - start
        values = jnp.where((place >= 0) & (place < W.size), A.values, 0)
        place = jnp.clip(place, 0, W.size - 1)
        copy, i, j = place // order**2, place // order % order, place % order
        left, right = (take(W.reshape(-1, order), copy * order + v).T for v in (i, j))
        terms = take(left, i) * take(right, j) + take(left, j) * take(right, i)
        total += jnp.where(copy[:, None] == copy[None, :], terms, 0) * jnp.outer(values, values / 2)
    half = jax.ops.segment_sum(total, A.rows, A.shape[0])
    return jax.ops.segment_sum(half.T, A.rows, A.shape[0])
