"""What can be read off a traced program."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import Jaxpr, Literal

_POLYNOMIAL = {
    "add", "add_any", "bcoo_dot_general", "bcsr_dot_general", "broadcast_in_dim", "concatenate",
    "convert_element_type", "copy", "cumsum", "dot_general", "dynamic_slice", "gather", "mul",
    "neg", "pad", "reduce_sum", "reshape", "rev", "slice", "split", "square", "squeeze", "stack",
    "sub", "transpose", "unstack",
}  # fmt: skip


def is_polynomial(jaxpr: Jaxpr, variables: Sequence[Any]) -> bool:
    """Whether it is surely a polynomial in these of its inputs."""
    varying = set(variables)
    for equation in jaxpr.eqns:
        flags = [not isinstance(atom, Literal) and atom in varying for atom in equation.invars]
        if not any(flags):
            continue
        name, options = equation.primitive.name, equation.params
        if name == "jit":
            inner = options["jaxpr"].jaxpr
            passed = [v for v, flag in zip(inner.invars, flags, strict=True) if flag]
            kept = is_polynomial(inner, passed)
        elif name == "integer_pow":
            kept = options["y"] >= 0
        else:
            kept = name in _POLYNOMIAL or (name == "div" and not flags[1])
        if not kept:
            return False
        varying.update(equation.outvars)
    return True
