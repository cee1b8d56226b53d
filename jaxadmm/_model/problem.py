"""The problem as the solver sees it: flat, checked, of one dtype, and a pytree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._model.composite import Composite
from jaxadmm._model.layout import Layout
from jaxadmm._model.operators import Operator
from jaxadmm._model.smooth import Smooth
from jaxadmm._util.lifting import Lifted
from jaxadmm._util.numerics import eps, finite_or_zero, largest, positive_or_one
from jaxadmm._util.pytree import Node, static

# How far from a bound at zero f is evaluated: negligible in any units, and 1 / gap^2 is finite.
_GAP = {4: 1e-19, 8: 1e-40}  # by bytes in a number


class QuadraticForm(NamedTuple):
    P: Array
    r: Array


class Problem(Node):
    """min f(x) + h(x), with A x = b on the first `equalities` rows and A x <= b on the rest."""

    f: Smooth
    structure: QuadraticForm | Lifted | None  # f again, in a form that block steps can use
    h: Composite
    A: Operator
    b: Array
    equalities: int = static()
    layout: Layout = static()

    def without_f(self) -> "Problem":
        """For a stage that does not evaluate f, so that it survives an edit of f."""
        return self._replace(f=None, structure=None)

    def smooth(self, x: Array) -> Array:
        """f, plus the concave parts of the terms."""
        return self.f(x) + self.h.smooth(x) if self.h.concave else self.f(x)

    def inside(self, x: Array) -> Array:
        """x, but a rounding error away from its bounds, where f may have no gradient.

        That lets entropies, logarithms and roots rest on a bound. Polynomials need no such care.
        """
        if self.f.polynomial:
            return x
        at = lax.stop_gradient(x)
        return (x - at) + lax.stop_gradient(self.clear_of_bounds(at))

    def clear_of_bounds(self, x: Array) -> Array:
        lower, upper = self.h.bounds(x)
        gap = jnp.maximum(eps(x) * jnp.abs(x), _GAP[x.dtype.itemsize])
        return jnp.where(upper - lower > 2 * gap, jnp.clip(x, lower + gap, upper - gap), x)

    def value_and_grad(self, x: Array) -> tuple[Array, Array]:
        x = self.inside(x)
        value, gradient = self.f.value_and_grad(x)
        if not self.h.concave:
            return value, gradient
        concave, slope = jax.value_and_grad(self.h.smooth)(x)
        return value + concave, gradient + slope

    def gradient(self, x: Array) -> Array:
        return self.value_and_grad(x)[1]

    def hessian(self, x: Array, sizes: Array) -> Callable[[Array], Array]:
        """The map from a stack of directions to their products with the Hessian at x.

        What is not finite counts as zero. `sizes` are those of the variables.
        """
        if self.f.forward:
            product = jax.vmap(lambda v: jax.jvp(self.gradient, (x,), (v,))[1])
            return lambda directions: finite_or_zero(product(directions))
        return lambda directions: lax.map(lambda v: self._difference(x, sizes, v), directions)

    def _difference(self, x: Array, sizes: Array, direction: Array) -> Array:
        """A central difference of gradients, which becomes one-sided for entries near a bound."""
        step = eps(x) ** (1 / 3) / positive_or_one(largest(jnp.abs(direction) / sizes))
        lower, upper = self.h.bounds(x)
        reach = step * jnp.abs(direction)
        middle = jnp.clip(x, lower + reach, upper - reach)
        ends = lax.map(self.gradient, jnp.stack([middle + s * direction for s in (step, -step)]))
        return finite_or_zero((ends[0] - ends[1]) / (2 * step))

    def is_equality(self) -> Any:
        return jnp.arange(self.b.size) < self.equalities

    def clamp(self, rows: Array) -> Array:
        """Raise the inequality rows to zero. This projects multipliers, and finds violations."""
        if self.equalities == self.b.size:
            return rows
        return jnp.where(self.is_equality(), rows, jnp.maximum(rows, 0))
