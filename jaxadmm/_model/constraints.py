"""Read `A`, `b`, `A_ub` and `b_ub` in any of their forms."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from jaxadmm._model.layout import Layout, join
from jaxadmm._model.operators import Dense, Joined, MatrixFree, Operator, Sparse
from jaxadmm._model.reading import explained, is_matrix, is_numbers
from jaxadmm._util import checks
from jaxadmm._util.control import is_key, is_traced
from jaxadmm._util.lifting import Lifted, lift
from jaxadmm._util.numerics import huge


def read_constraints(
    A: Any, b: Any, A_ub: Any, b_ub: Any, layout: Layout, example: Any
) -> tuple[Operator, Any, int]:
    """All rows as one operator, their right-hand side, and the number of equalities."""
    size, dtype = layout.size, example.dtype
    parts, sides, equalities = [], [], 0
    for name, side_name, matrix, side in (("A", "b", A, b), ("A_ub", "b_ub", A_ub, b_ub)):
        if (matrix is None) != (side is None):
            given, missing = (name, side_name) if side is None else (side_name, name)
            raise TypeError(f"{given} was given without {missing}; pass both, or neither.")
        if matrix is None:
            continue
        operator = _read_operator(name, matrix, layout, example)
        side = _read_side(side_name, side, name, operator.shape[0], dtype)
        if name == "A":
            equalities = operator.shape[0]
        else:  # a row bounded by +inf must never bind, yet stay finite
            side = (jnp if isinstance(side, jax.Array) else np).minimum(side, huge(example))
        if operator.shape[0]:
            parts.append(operator)
            sides.append(side)
    if not parts:
        return Dense((0, size), np.zeros((0, size), dtype)), np.zeros(0, dtype), 0  # type: ignore[arg-type]
    if len(parts) == 1:
        return parts[0], sides[0], equalities
    side = (jnp if is_traced(sides) else np).concatenate(sides)
    return Joined((side.size, size), tuple(parts), 0), side, equalities


def _read_side(name: str, side: Any, owner: str, rows: int, dtype: Any) -> Any:
    if not is_numbers(side):  # shaped like the pytree that a function returns
        side = join(jax.tree.leaves(side))
    side = checks.cast(name, side, dtype)
    if side.ndim == 0:
        return (
            side + np.zeros(rows, dtype) if isinstance(side, np.ndarray) else jnp.full(rows, side)
        )
    if side.size != rows:
        raise ValueError(
            f"{name} has shape {side.shape}, but {owner} has {rows} rows; give one number a row, "
            "or a scalar."
        )
    return side.reshape(rows)


def _read_operator(name: str, A: Any, layout: Layout, example: Any) -> Operator:
    if callable(A):
        return _read_function(name, A, layout, example)
    # A list of matrices is a nested list too, but one of three levels or of uneven widths.
    if is_matrix(A) or (is_numbers(A) and all(np.ndim(row) < 2 for row in _items(A))):
        return _read_matrix(name, A, layout.size, "x0", example.dtype)
    try:
        matrices = layout.tree.flatten_up_to(A)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a matrix, a linear function, or a pytree of matrices with the "
            f"structure of x0, which is {layout.tree}."
        ) from None
    sizes = list(map(math.prod, layout.shapes))
    parts = [
        None
        if matrix is None
        else _read_matrix(name, matrix, size, f"leaf {i} of x0", example.dtype)
        for i, (matrix, size) in enumerate(zip(matrices, sizes, strict=True))
    ]
    heights = {part.shape[0] for part in parts if part is not None}
    if len(heights) != 1:
        raise ValueError(
            f"The matrices of {name} have {sorted(heights)} rows; give them all the same number."
        )
    (rows,) = heights
    dense = all(part is None or isinstance(part, Dense) for part in parts)
    filled = tuple(
        part or _zero((rows, size), example.dtype, dense)
        for part, size in zip(parts, sizes, strict=True)
    )
    return Joined((rows, layout.size), filled, 1)


def _items(value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return []
    return [jax.tree.map(lambda leaf: np.broadcast_to(0, np.shape(leaf)), item) for item in value]


def _zero(shape: tuple[int, int], dtype: Any, dense: bool) -> Operator:
    values: Any = np.zeros(shape if dense else 0, dtype)
    nowhere: Any = np.zeros(0, np.int32)
    return Dense(shape, values) if dense else Sparse(shape, values, nowhere, nowhere)


def _read_matrix(name: str, A: Any, columns: int, owner: str, dtype: Any) -> Operator:
    operator: Operator
    if isinstance(A, sparse.BCSR):
        A = A.to_bcoo()
    if isinstance(A, sparse.BCOO):
        if A.ndim != 2 or A.n_sparse != 2 or A.data.ndim != 1:
            raise ValueError(
                f"{name} must be a BCOO matrix without batch or dense dimensions; call "
                "its update_layout(n_batch=0, n_dense=0)."
            )
        operator = Sparse.padded(A.shape, checks.cast(name, A.data, dtype), A.indices)
    elif hasattr(A, "tocoo"):
        A = A.reshape(-1, A.shape[-1]).tocsr().tocoo()
        indices = (index.astype(np.int32, copy=False) for index in (A.row, A.col))
        operator = Sparse(tuple(map(int, A.shape)), checks.cast(name, A.data, dtype), *indices)  # type: ignore[arg-type]
    else:
        A = checks.cast(name, A, dtype)
        if A.ndim > 2:
            raise ValueError(
                f"{name} has shape {A.shape}; reshape it to (rows, {columns}), to act on the "
                f"flattened {owner}."
            )
        if A.ndim < 2 or A.size == 0:
            A = A.reshape((1, A.size) if A.size else (0, columns))
        operator = Dense(A.shape, A)
    if operator.shape[1] != columns:
        raise ValueError(
            f"{name} has shape {operator.shape}, but {owner} has {columns} entries; it needs one "
            "column for each."
        )
    return operator


def _call_linear(name: str, bound: Any, x: Array) -> Array:
    function, layout = bound
    return checks.cast(f"{name}(x)", join(jax.tree.leaves(function(layout.unflatten(x)))), x.dtype)


def _read_function(name: str, A: Callable[..., Any], layout: Layout, example: Any) -> Operator:
    with explained(name):
        function = lift(functools.partial(_call_linear, name), (A, layout), example)
    _check_linear(name, function, example)
    return MatrixFree((function.shape[0], layout.size), function)


def _check_linear(name: str, function: Lifted, example: Any) -> None:
    """Test f(u) + f(v) = f(u + v) and f(-2u) = -2 f(u), with stand-ins for traced data."""
    if example is not None and is_traced(example):
        return  # inside `shard_map` the program's types forbid running it on host data
    rng = np.random.default_rng(0)

    def concrete(leaf: Any) -> Any:
        if not is_traced(leaf):
            return leaf
        if is_key(leaf):
            return jax.random.split(jax.random.key(0, impl=jax.random.key_impl(leaf)), leaf.shape)
        return rng.uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype)

    u, v = (30 * rng.standard_normal((2, example.size))).astype(example.dtype)
    with jax.ensure_compile_time_eval():
        images = _images(jax.tree.map(concrete, function), np.stack([0 * u, u, v, u + v, -2 * u]))
    origin, fu, fv, fsum, fscaled = np.asarray(images)
    error = np.abs(fsum - fu - fv) + np.abs(fscaled + 2 * fu)
    size = np.abs(fu) + np.abs(fv)
    noise = float(jnp.finfo(example.dtype).eps) ** 0.5 * (size + np.median(size))
    data = (leaf for leaf in jax.tree.leaves(function) if not (is_traced(leaf) or is_key(leaf)))
    if (
        np.any(np.abs(origin) > 0)
        or np.any(error > noise)
        or (not np.isfinite(images).all() and all(np.isfinite(leaf).all() for leaf in data))
    ):
        side = "b" if name == "A" else "b_ub"
        raise ValueError(
            f"{name} is not a linear function of x. Move any constant into {side}. jaxadmm takes "
            "linear constraints only: express a convex set through h, or penalise the rest in f."
        )


@jax.jit
def _images(function: Lifted, points: Array) -> Array:
    return jax.lax.map(function, points)
