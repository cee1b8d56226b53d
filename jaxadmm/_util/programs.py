"""Traced programs, and what can be read off them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.extend.core.primitives import cond_p, jit_p, while_p

from jaxadmm._util.fingerprint import RULED, UNDIFFERENTIATED, fingerprint
from jaxadmm._util.pytree import nbytes

_POLYNOMIAL = {
    "add", "add_any", "bcoo_dot_general", "bcsr_dot_general", "broadcast_in_dim", "concatenate",
    "convert_element_type", "copy", "cumsum", "dot_general", "dynamic_slice", "gather", "mul",
    "neg", "pad", "reduce_sum", "reshape", "rev", "slice", "split", "square", "squeeze", "stack",
    "sub", "transpose", "unstack",
}  # fmt: skip
_LOCAL = {"axis_index", "pvary"}  # they name an axis, but send nothing along it


class Program:
    """A jaxpr that equals any other with the same equations, so they share a compilation."""

    def __init__(self, jaxpr: Jaxpr, differentiated: bool) -> None:
        self.jaxpr = jaxpr
        self._key = fingerprint(jaxpr, () if differentiated else UNDIFFERENTIATED)
        self._hash = hash(self._key)

    @functools.cached_property
    def polynomial(self) -> bool:
        """Whether it is surely a polynomial in its last input."""
        return _is_polynomial(self.jaxpr, self.jaxpr.invars[-1:])

    @functools.cached_property
    def footprint(self) -> int:
        """The bytes of all values that depend on its last input."""
        varying: set[Any] = set(self.jaxpr.invars[-1:])
        for equation in self.jaxpr.eqns:
            if any(not isinstance(atom, Literal) and atom in varying for atom in equation.invars):
                varying.update(equation.outvars)
        return nbytes([variable.aval for variable in varying])

    @property
    def branches(self) -> bool:
        """Whether its data decide what it runs, so that lanes would wait for each other."""
        return any(equation.primitive in (cond_p, while_p) for equation in equations(self.jaxpr))

    @property
    def ruled(self) -> bool:
        """Whether some part of it has a derivative rule of its own."""
        return any(equation.primitive in RULED for equation in equations(self.jaxpr))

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


def _is_polynomial(jaxpr: Jaxpr, variables: Sequence[Any]) -> bool:
    varying = set(variables)
    for equation in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if not any(flags):
            continue
        name, options = equation.primitive.name, equation.params
        if equation.primitive is jit_p:
            inner = options["jaxpr"].jaxpr
            passed = [v for v, flag in zip(inner.invars, flags, strict=True) if flag]
            kept = _is_polynomial(inner, passed)
        elif name == "integer_pow":
            kept = options["y"] >= 0
        else:
            kept = name in _POLYNOMIAL or (name == "div" and not flags[1])
        if not kept:
            return False
        varying.update(equation.outvars)
    return True
