"""Read the constraints, in any of their forms."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from jaxadmm._arguments import checks
from jaxadmm._model.layout import Layout, Sections, join, split
from jaxadmm._model.mapped import MatrixFree
from jaxadmm._model.nonlinear import Nonlinear
from jaxadmm._model.operators import Dense, Joined, Operator, Sparse
from jaxadmm._model.reading import explained, is_matrix, is_numbers
from jaxadmm._numerics.vectors import huge
from jaxadmm._tracing import meshes
from jaxadmm._tracing.caches import bounded_jit
from jaxadmm._tracing.control import is_key, is_traced
from jaxadmm._tracing.lifting import Lifted, lift


class Constraints(NamedTuple):
    """As the user gave them."""

    A: Any = None
    b: Any = None
    A_ub: Any = None
    b_ub: Any = None
    g: Any = None
    g_ub: Any = None

    def interleavable(self) -> bool:
        """Whether no matrix is sparse, so that its columns are cheap to reorder."""

        def is_sparse(node: Any) -> bool:
            return isinstance(node, sparse.JAXSparse) or hasattr(node, "tocoo")

        return not any(map(is_sparse, jax.tree.leaves((self.A, self.A_ub), is_sparse)))


def read_constraints(
    given: Constraints, args: Any, layout: Layout, example: Any
) -> tuple[Operator, Any, Sections]:
    """All rows as one operator, their right-hand side, and where each came from."""
    found = [
        _read_linear("A", "b", given.A, given.b, layout, example),
        _read_nonlinear("g", given.g, args, layout, example),
        _read_linear("A_ub", "b_ub", given.A_ub, given.b_ub, layout, example),
        _read_nonlinear("g_ub", given.g_ub, args, layout, example),
    ]
    sections, size = Sections(*(section for *_, section in found)), layout.size
    kept = [part for part, count in zip(found, sections.counts, strict=True) if count]
    if not kept:
        nothing: Any = np.zeros((0, size), example.dtype)
        return Dense(nothing.shape, nothing), nothing[:, 0], sections
    parts, sides, _ = zip(*kept, strict=True)
    if len(parts) == 1:
        return parts[0], sides[0], sections
    side = (jnp if is_traced(sides) else np).concatenate(sides)
    return Joined((side.size, size), parts, 0), side, sections


def _read_linear(
    name: str, side_name: str, matrix: Any, side: Any, layout: Layout, example: Any
) -> tuple[Any, Any, Any]:
    if (matrix is None) != (side is None):
        given, missing = (name, side_name) if side is None else (side_name, name)
        raise TypeError(f"{given} was given without {missing}; pass both, or neither.")
    if matrix is None:
        return None, None, 0
    operator = _read_operator(name, matrix, layout, example)
    if layout.shares > 1 and not callable(matrix):
        operator = _interleaved(layout, operator)
    side = _read_side(side_name, side, name, operator.shape[0], example.dtype)
    if name == "A_ub":  # a row bounded by +inf must never bind, yet stay finite
        side = (jnp if isinstance(side, jax.Array) else np).minimum(side, huge(example))
    return operator, side, operator.shape[0]


@functools.partial(jax.jit, static_argnums=0)
def _interleaved(layout: Layout, operator: Operator) -> Operator:
    def reorder(A: Any) -> Operator:
        if isinstance(A, Joined):
            return Dense(A.shape, jax.vmap(layout.flatten)([part.matrix for part in A.parts]))  # type: ignore[attr-defined]
        return Dense(
            A.shape, jax.vmap(lambda row: layout.flatten(split(row, layout.shapes)))(A.matrix)
        )

    mesh = meshes.mesh_of(operator)
    return meshes.automatically(reorder, operator, mesh and jax.P(None, mesh.explicit_axes))


def _read_nonlinear(
    name: str, g: Any, args: Any, layout: Layout, example: Any
) -> tuple[Any, Any, Any]:
    if g is None:
        return None, None, None
    if not callable(g):
        raise TypeError(
            f"{name} must be one function {name}(x, *args), got {g!r:.60}. Let it return a list "
            "or a dict for several constraints, and pass a matrix as A or A_ub."
        )
    layouts = []

    def call(bound: Any, x: Array) -> Array:
        function, args = bound
        result = function(layout.unflatten(x), *args)
        leaves, tree = check_rows(name, result), jax.tree.structure(result)
        layouts.append(Layout(tree, tuple(map(jnp.shape, leaves))))
        return join([jnp.asarray(leaf, x.dtype) for leaf in leaves]) if leaves else x[:0]

    with explained(name):
        rows = Nonlinear.of(call, (g, args), example)
    return rows, np.zeros(rows.shape[0], example.dtype), layouts[0]


def check_rows(name: str, result: Any) -> list[Any]:
    """The leaves of what a constraint's function returned."""
    for leaf in (leaves := jax.tree.leaves(result, is_leaf=lambda node: node is None)):
        _check_leaf(name, leaf)
    return leaves


def _check_leaf(name: str, leaf: Any) -> None:
    if not isinstance(leaf, jax.Array | np.ndarray | np.number | float | int):
        raise TypeError(
            f"{name} must return a number, an array or a pytree of arrays, got {leaf!r:.60}."
        )
    kind = jnp.result_type(leaf)
    if jnp.issubdtype(kind, jnp.complexfloating):
        raise TypeError(f"{name} returned a complex number; return its real and imaginary parts.")
    if kind.kind == "b" or (is_traced(leaf) and not jnp.issubdtype(kind, jnp.floating)):
        raise TypeError(
            f"{name} returned {kind} values, which have no derivative. Return the difference of "
            "the two sides, as in x @ x - 1, and not their comparison."
        )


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
    return MatrixFree((function.shape[0], layout.size), function, None)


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
        side, other = (letter + name[1:] for letter in "bg")
        raise ValueError(
            f"{name} is not a linear function of x. Move any constant into {side}, or pass a "
            f"nonlinear function as {other}."
        )


@bounded_jit
def _images(function: Lifted, points: Array | np.ndarray) -> Array:
    return meshes.automatically(lambda data: jax.lax.map(*data), (function, points))
