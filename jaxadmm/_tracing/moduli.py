"""Write |z|^2 as a sum of squares, for a complex z.

JAX takes it through the root, and at z = 0 finds no curvature. A residual that vanished would then
drop out of the Hessian, and the derivative of the solution would be wrong.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxadmm._tracing.programs import equations


def without_squared_moduli(jaxpr: Jaxpr) -> Jaxpr:
    if not any(map(_is_modulus, equations(jaxpr))):
        return jaxpr
    numbers = {e.outvars[0]: e.invars[0] for e in jaxpr.eqns if _is_modulus(e)}

    def rewritten(equation: JaxprEqn) -> JaxprEqn:
        if (z := numbers.get(_squared(equation))) is None:
            return equation.replace(params={k: _within(v) for k, v in equation.params.items()})
        (call,) = jax.make_jaxpr(_sum_of_squares)(z.aval).eqns
        return call.replace(invars=[z], outvars=equation.outvars)

    return jaxpr.replace(eqns=list(map(rewritten, jaxpr.eqns)))


@jax.jit
def _sum_of_squares(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _is_modulus(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "abs" and jnp.iscomplexobj(equation.invars[0].aval)


def _squared(equation: JaxprEqn) -> Any:
    """The variable of which it takes the square, if any."""
    if not equation.invars or isinstance(first := equation.invars[0], Literal):
        return None
    last = equation.invars[-1]
    exponent = {
        "square": 2,
        "integer_pow": equation.params.get("y"),
        "pow": last.val if isinstance(last, Literal) else None,
        "mul": 2 if last is first else None,
    }.get(equation.primitive.name)
    return first if exponent == 2 else None


def _within(option: Any) -> Any:
    if isinstance(option, Jaxpr):
        return without_squared_moduli(option)
    if isinstance(option, ClosedJaxpr):
        inner = without_squared_moduli(option.jaxpr)
        return option if inner is option.jaxpr else ClosedJaxpr(inner, option.consts)
    return tuple(map(_within, option)) if type(option) is tuple else option
