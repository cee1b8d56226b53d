"""The problem as the solver sees it: flat, checked, of one dtype, and a pytree."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._model.composite import Composite
from jaxadmm._model.layout import Layout
from jaxadmm._model.operators import Operator
from jaxadmm._util.lifting import Lifted
from jaxadmm._util.numerics import eps, norm, positive_or_one
from jaxadmm._util.pytree import Node, static


class QuadraticForm(NamedTuple):
    P: Array
    r: Array


class Problem(Node):
    """min f(x) + h(x), with A x = b on the first `equalities` rows and A x <= b on the rest."""

    f: Lifted
    structure: QuadraticForm | Lifted | None  # f again, in a form that block steps can use
    h: Composite
    A: Operator
    b: Array
    equalities: int = static()
    layout: Layout = static()

    def smooth(self, x: Array) -> Array:
        """f, plus the concave parts of the terms."""
        return self.f(x) + self.h.smooth(x) if self.h.concave else self.f(x)

    def gradient(self, x: Array) -> Array:
        return jax.grad(self.smooth)(x)

    def curvature(self, x: Array, direction: Array) -> Array:
        """The Hessian of f times `direction`, with zeros where it is not finite."""
        try:
            product = jax.jvp(self.gradient, (x,), (direction,))[1]
        except (TypeError, ValueError, NotImplementedError):
            # Callbacks and some custom derivatives have no second derivative.
            step = eps(x) ** 0.5 * (1 + norm(x)) / positive_or_one(norm(direction))
            product = (self.gradient(x + step * direction) - self.gradient(x)) / step
        return jnp.where(jnp.isfinite(product), product, 0)

    def is_equality(self) -> Any:
        return jnp.arange(self.A.shape[0]) < self.equalities

    def clamp(self, rows: Array, floor: Array | float = 0.0) -> Array:
        """Raise the inequality rows to `floor`. With zero, this projects multipliers."""
        if self.equalities == self.A.shape[0]:
            return rows
        return jnp.where(self.is_equality(), rows, jnp.maximum(rows, floor))
