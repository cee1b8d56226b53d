"""From a user's arguments to a checked `Problem`."""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import sparse

from jaxadmm._arguments import checks
from jaxadmm._model.composite import Composite
from jaxadmm._model.constraints import Constraints, read_constraints
from jaxadmm._model.layout import Layout
from jaxadmm._model.objectives import Quadratic, Separable
from jaxadmm._model.operators import SMALL
from jaxadmm._model.problem import Problem, QuadraticForm
from jaxadmm._model.reading import explained, is_plain, is_table, working_dtype
from jaxadmm._model.smooth import Smooth
from jaxadmm._model.sparsity import with_sparsity
from jaxadmm._tracing import meshes, ordered
from jaxadmm._tracing.control import vary, varying_axes
from jaxadmm._tracing.lifting import Lifted, lift
from jaxadmm.prox._term import Term, Zero


def read_variables(name: str, x: Any, dtype: Any) -> tuple[list[Any], Layout]:
    leaves, tree = jax.tree.flatten(x, is_leaf=is_plain)
    leaves = [checks.cast(name, leaf, dtype) for leaf in leaves]
    layout = Layout(tree, tuple(leaf.shape for leaf in leaves))
    if layout.size == 0:
        raise ValueError(f"{name} is empty; give an array, or a pytree of arrays.")
    return leaves, layout


def read_problem(
    f: Any,
    x0: Any,
    h: Any,
    constraints: Constraints,
    args: Any,
    others: Any = (),
    interleaved: bool = False,
) -> tuple[Problem, list[Any]]:
    """The problem and the leaves of `x0`. `others` are the remaining inputs of the solve.

    If `interleaved`, the flat variable may be laid out by device.
    """
    if not callable(f):
        raise TypeError(f"f must be a function f(x, *args), got {f!r:.60}.")
    if not isinstance(args, tuple):
        raise TypeError("args must be a tuple; write args=(value,) for one argument.")
    if isinstance(f, Quadratic) and isinstance(f.P, sparse.BCOO) and f.P.shape[0] <= SMALL:
        f = f._replace(P=_dense(f.P))
    data = (ordered.leaves((f, args)), x0, h, constraints)
    dtype = working_dtype(data)
    leaves, layout = read_variables("x0", x0, dtype)
    shares, sharding = meshes.flat_sharding(leaves)
    if len(leaves) > 1 and interleaved and constraints.interleavable():
        layout = dataclasses.replace(layout, shares=shares)
    elif len(leaves) > 1:
        sharding = None
    # Inside `shard_map`, x must vary wherever any input does. Tracing can reveal more inputs.
    axes = varying_axes((data, others))
    while True:
        leaves = vary(leaves, axes)
        example: Any = jax.ShapeDtypeStruct((layout.size,), dtype, sharding=sharding)
        if axes:
            example = vary(jnp.zeros(layout.size, dtype), axes)
        terms = read_terms(h, leaves, layout)
        objective, args = _read_objective(f, args, layout, example)
        operator, side, sections = read_constraints(constraints, args, layout, example)
        with explained("f"):
            structure = None if terms.concave else _read_structure(f, args, layout, example)
        problem = Problem(
            f=objective,
            structure=structure,
            h=terms,
            A=operator,
            b=side,
            sections=sections,
            layout=layout,
        )
        if varying_axes(problem) <= axes:
            terms = terms._replace(spread=meshes.mesh_of((problem, leaves)) is not None)
            problem = problem._replace(h=terms)
            return with_sparsity(problem, f, example), leaves
        axes |= varying_axes(problem)


@jax.jit
def _dense(matrix: sparse.BCOO) -> Array:
    return matrix.todense()


def read_terms(h: Any, leaves: list[Any], layout: Layout) -> Composite:
    def is_term(node: Any) -> bool:
        return node is None or isinstance(node, Term)

    prefix: Any
    terms, prefix = jax.tree.flatten(h, is_leaf=is_term)
    for term in terms:
        if not is_term(term):
            raise TypeError(
                f"h must hold instances of terms from jaxadmm.prox, or None; got {term!r:.60}. "
                "Wrap a function of your own in prox.Custom or prox.Projection."
            )
    try:
        covered = prefix.flatten_up_to(layout.tree.unflatten(range(len(leaves))))
    except (TypeError, ValueError):
        raise ValueError(
            f"h has the structure {prefix}, which does not match x0's {layout.tree}. Give one "
            "term for all of x0, or a tree with x0's keys and a term or None at each."
        ) from None
    bound = []
    for term, subtree in zip(terms, covered, strict=True):
        for index in jax.tree.leaves(subtree):
            name = "x0" if len(leaves) == 1 else f"leaf {index} of x0"
            with explained("h"):
                bound.append((term or Zero())._bind(leaves[index], name))
    return Composite(tuple(bound), layout.shapes, layout.shares)


def _read_objective(f: Any, args: Any, layout: Layout, example: Any) -> tuple[Smooth, Any]:
    """f, and `args` as f can use them: a table that it treats as an array becomes one."""

    def trace(args: Any) -> tuple[Smooth, Any]:
        with explained("f"):
            return Smooth.of(_call_objective, (f, args, layout), example), args

    tables = [leaf for leaf in ordered.leaves(args) if is_table(leaf)]
    if not tables:
        return trace(args)
    with contextlib.suppress(Exception):
        return trace(args)
    try:
        return trace(
            ordered.tree_map(lambda leaf: np.asarray(leaf) if is_table(leaf) else leaf, args)
        )
    except Exception as error:
        raise TypeError(
            f"args holds a {type(tables[0]).__name__}, which f can use neither as it is nor as an "
            "array. Pass the columns that f needs, each with .to_numpy()."
        ) from error


def _call_objective(bound: Any, x: Array) -> Array:
    f, args, layout = bound
    value = f(layout.unflatten(x), *args)
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        raise TypeError(f"f must return one scalar, got {type(value).__name__}.")
    if jnp.shape(value) != ():
        raise ValueError(f"f must return a scalar, got shape {jnp.shape(value)}; sum or index it.")
    if jnp.iscomplexobj(value):
        raise TypeError("f must return a real number, got a complex one; take its real part.")
    return jnp.asarray(value, x.dtype)


def _call_block(shape: tuple[int, ...], bound: Any, block: Array, index: Array) -> Array:
    f, args = bound
    data = jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], f.data)
    return jnp.asarray(f.f_t(block.reshape(shape), data, *args), block.dtype)


def _read_structure(
    f: Any, args: Any, layout: Layout, example: Any
) -> QuadraticForm | Lifted | None:
    dtype = example.dtype
    if isinstance(f, Quadratic) and not isinstance(f.P, sparse.JAXSparse):
        r: Any = np.zeros(layout.size, dtype) if f.r is None else checks.cast("r", f.r, dtype)
        return QuadraticForm(checks.cast("P", f.P, dtype), r)
    if isinstance(f, Separable) and layout.tree.num_nodes == 1 and not varying_axes(example):
        count, *shape = layout.shapes[0]
        block = jax.ShapeDtypeStruct((layout.size // count,), dtype)
        call = functools.partial(_call_block, tuple(shape))
        return lift(call, (f, args), block, jax.ShapeDtypeStruct((), np.int32))
    return None
