"""Turn a Python function into data: a traced program and the arrays that it reads.

Whatever the function closes over becomes a leaf of a pytree, so it can be batched and
differentiated, and new values do not compile again.
"""

import functools
import threading
import types
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxadmm._util.control import is_traced, varying_axes
from jaxadmm._util.programs import is_polynomial
from jaxadmm._util.pytree import Node, static

_CACHE_SIZE = 32
_cache: OrderedDict[Any, tuple["Program", list[Any], list[Any]]] = OrderedDict()
_lock = threading.Lock()


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


class Program:
    """A jaxpr that equals any other with the same equations, so they share a compilation."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> Any:
            if isinstance(atom, Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, numbers.setdefault(atom, len(numbers))

        key = [tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))]
        for equation in jaxpr.eqns:
            options = tuple((k, _hashable(v)) for k, v in sorted(equation.params.items()))
            key.append(
                (equation.primitive, options, *map(name, [*equation.invars, *equation.outvars]))
            )
        self._key = (*key, tuple(map(name, jaxpr.outvars)))
        self._hash = hash(self._key)

    @functools.cached_property
    def polynomial(self) -> bool:
        """Whether it is surely a polynomial in its last input."""
        return is_polynomial(self.jaxpr, self.jaxpr.invars[-1:])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


class Lifted(Node):
    """A function from arrays to one array, as a pytree."""

    program: Program = static()
    constants: list[Any]  # what the function closed over
    arguments: list[Any]  # the arrays among its bound arguments

    def __call__(self, *inputs: Array) -> Array:
        (out,) = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *self.arguments, *inputs)
        return out

    twice_differentiable = True

    @property
    def shape(self) -> tuple[int, ...]:
        return self.program.jaxpr.outvars[0].aval.shape


def _outer_values(function: Any, seen: set[int]) -> Iterator[Any]:
    """The variables that a function reads from enclosing scopes, and those that they read."""
    if id(function) in seen:
        return
    seen.add(id(function))
    if isinstance(function, types.FunctionType):
        codes, values = [function.__code__], []
        for code in codes:
            codes += [c for c in code.co_consts if isinstance(c, types.CodeType)]
            values += [function.__globals__.get(name) for name in code.co_names]
        for cell in function.__closure__ or ():
            try:
                values.append(cell.cell_contents)
            except ValueError:  # not assigned yet
                continue
    else:
        owner = getattr(function, "__self__", function)
        values = [*getattr(owner, "__dict__", {}).values(), getattr(function, "func", None)]
    for value in values:
        yield value
        if isinstance(value, types.FunctionType) and value.__module__ == function.__module__:
            yield from _outer_values(value, seen)
        elif isinstance(value, dict) and len(value) <= 64:
            yield from value.values()


def _environment(leaves: list[Any]) -> list[Any]:
    seen: set[int] = set()
    return [_Identity(v) for leaf in leaves if callable(leaf) for v in _outer_values(leaf, seen)]


def lift(call: Callable[..., Array], bound: Any, *inputs: Any) -> Lifted:
    """Trace `call(bound, *inputs)`, where `call` is a module-level function.

    Arrays and floats among the leaves of `bound` become data. Other leaves, integers included,
    are fixed. A trace is reused until a variable that a function in `bound` reads is rebound.
    """
    leaves, tree = jax.tree.flatten(bound)
    is_data = [isinstance(leaf, jax.Array | np.ndarray | np.floating | float) for leaf in leaves]
    arguments = [leaf for leaf, data in zip(leaves, is_data, strict=True) if data]
    fixed = [None if data else leaf for leaf, data in zip(leaves, is_data, strict=True)]
    key = (
        call,
        tree,
        tuple(map(_hashable, fixed)),
        tuple(map(jax.typeof, arguments)),
        tuple((value.shape, value.dtype, varying_axes(value)) for value in inputs),
        jax.config.read("jax_enable_x64"),
    )
    with _lock:
        entry = _cache.get(key)
        if entry is not None and entry[2] == _environment(fixed):
            _cache.move_to_end(key)
            return Lifted(entry[0], entry[1], arguments)

    def flat(arrays: list[Any], *inputs: Array) -> Array:
        remaining = iter(arrays)
        merged = [
            next(remaining) if data else leaf for leaf, data in zip(fixed, is_data, strict=True)
        ]
        return call(jax.tree.unflatten(tree, merged), *inputs)

    # Accelerators multiply in reduced precision by default, which a certificate cannot afford.
    with jax.default_matmul_precision("highest"):
        traced = jax.make_jaxpr(flat)(arguments, *inputs)
    program, constants = Program(traced.jaxpr), list(traced.consts)
    if not is_traced(constants):
        with _lock:
            _cache[key] = program, constants, _environment(fixed)
            if len(_cache) > _CACHE_SIZE:
                _cache.popitem(last=False)
    return Lifted(program, constants, arguments)
