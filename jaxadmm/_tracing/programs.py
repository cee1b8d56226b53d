"""Traced programs, and what can be read off them."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.extend.core.primitives import cond_p, jit_p, scan_p, while_p

from jaxadmm._tracing.equations import is_ruled
from jaxadmm._tracing.fingerprint import UNDIFFERENTIATED, fingerprint
from jaxadmm._tracing.pytree import nbytes
from jaxadmm._tracing.refs import is_ref

_POLYNOMIAL = {
    "add", "add_any", "bcoo_dot_general", "bcsr_dot_general", "broadcast_in_dim", "concatenate",
    "convert_element_type", "copy", "cumsum", "dot_general", "dynamic_slice", "gather", "mul",
    "neg", "pad", "reduce_sum", "reshape", "rev", "slice", "split", "square", "squeeze", "stack",
    "sub", "transpose", "unstack",
}  # fmt: skip
_PRODUCTS = {"bcoo_dot_general", "bcsr_dot_general", "dot_general", "mul"}
_PIECEWISE = {
    "abs", "clamp", "cond", "cummax", "cummin", "max", "min", "pow", "reduce_max", "reduce_min",
    "select_n", "sign", "sort", "sqrt", "top_k", "svd", "eigh",
}  # fmt: skip
_LOCAL = {"axis_index", "pvary"}  # they name an axis, but send nothing along it


class Program:
    """A jaxpr that equals any other with the same equations, so they share a compilation."""

    def __init__(self, jaxpr: Jaxpr, differentiated: bool) -> None:
        self.jaxpr = jaxpr
        self._key = fingerprint(jaxpr, () if differentiated else UNDIFFERENTIATED)
        self._hash = hash(self._key)

    @functools.cached_property
    def degree(self) -> float:
        """At most, as a polynomial in its last input. Infinite if it may be none."""
        return _degree(self.jaxpr, {self.jaxpr.invars[-1]: 1})

    @property
    def polynomial(self) -> bool:
        return self.degree < math.inf

    @functools.cached_property
    def footprint(self) -> int:
        """The bytes of all values that depend on its last input."""
        varying: set[Any] = set(self.jaxpr.invars[-1:])
        for equation in self.jaxpr.eqns:
            if any(not isinstance(atom, Literal) and atom in varying for atom in equation.invars):
                varying.update(equation.outvars)
        return nbytes([variable.aval for variable in varying])

    @functools.cached_property
    def operations(self) -> float:
        """About how many numbers it reads. Infinite if it has a loop."""
        found = list(equations(self.jaxpr))
        if any(equation.primitive in (scan_p, while_p) for equation in found):
            return math.inf
        return sum(getattr(atom.aval, "size", 1) for equation in found for atom in equation.invars)

    @property
    def branches(self) -> bool:
        """Whether its data decide what it runs, so that lanes would wait for each other."""
        return any(equation.primitive in (cond_p, while_p) for equation in equations(self.jaxpr))

    @property
    def piecewise(self) -> bool:
        """Whether it has an operation that can make a kink."""
        return any(equation.primitive.name in _PIECEWISE for equation in equations(self.jaxpr))

    @property
    def ruled(self) -> bool:
        """Whether some part has a derivative rule of its own, or a ref, which may refuse a mode."""
        found = equations(self.jaxpr)
        return any(is_ruled(e) or any(map(is_ref, e.outvars)) for e in found)

    @property
    def calls_host(self) -> bool:
        return any("callback" in equation.primitive.name for equation in equations(self.jaxpr))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


def equations(jaxpr: Jaxpr, skip: str | None = None) -> Iterator[JaxprEqn]:
    """All of them, at any depth, except within the primitive named `skip`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name != skip:
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner, skip)


def collectives(jaxpr: Jaxpr) -> Iterator[str]:
    """The operations that communicate along an axis of an enclosing `shard_map` or `vmap`."""
    for equation in equations(jaxpr, skip="shard_map"):  # the axes of an inner one are its own
        name, options = equation.primitive.name, equation.params
        axes = options.get("axis_name", options.get("axes")) or ()
        axes = axes if isinstance(axes, tuple) else (axes,)
        if name not in _LOCAL and any(isinstance(axis, str) for axis in axes):
            yield name


def _degree(jaxpr: Jaxpr, degrees: dict[Any, float]) -> float:
    """The highest of any value, given those of the inputs that vary."""
    for equation in jaxpr.eqns:
        own = [0 if isinstance(atom, Literal) else degrees.get(atom, 0) for atom in equation.invars]
        if not any(own):
            continue
        name, options = equation.primitive.name, equation.params
        if equation.primitive is jit_p:
            inner = options["jaxpr"].jaxpr
            degree = _degree(inner, dict(zip(inner.invars, own, strict=True)))
        elif name in ("integer_pow", "square"):
            degree = own[0] * power if (power := options.get("y", 2)) >= 0 else math.inf
        elif name == "convert_element_type" and np.dtype(options["new_dtype"]).kind in "biu":
            degree = math.inf
        elif name in _POLYNOMIAL or (name == "div" and not own[1]):
            degree = sum(own) if name in _PRODUCTS else max(own)
        else:
            degree = math.inf
        if degree == math.inf:
            return degree
        degrees.update(dict.fromkeys(equation.outvars, degree))
    return max(degrees.values())
