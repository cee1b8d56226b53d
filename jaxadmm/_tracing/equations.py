"""Single equations of a traced program."""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.extend.core.primitives import custom_jvp_call_p, custom_vjp_call_p

_HIGH_LEVEL = "call_hi_primitive"  # such as `custom_root`, in the newer versions of JAX


def is_ruled(equation: JaxprEqn) -> bool:
    """Whether it has a derivative rule of its own."""
    primitive = equation.primitive
    return primitive in (custom_jvp_call_p, custom_vjp_call_p) or primitive.name == _HIGH_LEVEL


def bind(equation: JaxprEqn, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """Its results for those operands, and with those changes to its parameters."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


def without_rule(equation: JaxprEqn) -> ClosedJaxpr:
    if equation.primitive.name != _HIGH_LEVEL:
        return equation.params["call_jaxpr"]
    kinds = (atom.aval for atom in equation.invars)
    return jax.jit(lambda *operands: bind(equation, operands)).trace(*kinds).lojax.jaxpr
