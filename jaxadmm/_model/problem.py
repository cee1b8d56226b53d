"""The problem as the solver sees it: flat, checked, of one dtype, and a pytree."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._model.composite import Composite
from jaxadmm._model.layout import Layout, Sections
from jaxadmm._model.nonlinear import Nonlinear
from jaxadmm._model.operators import Joined, Operator, Sparse
from jaxadmm._model.smooth import Smooth
from jaxadmm._numerics.vectors import kept_inside
from jaxadmm._sparse.colouring import Colouring
from jaxadmm._tracing.lifting import Lifted
from jaxadmm._tracing.pytree import Node, static


class Coupling(enum.Enum):
    """Of the variables, by the Hessian."""

    NONE = enum.auto()
    SPARSE = enum.auto()
    UNKNOWN = enum.auto()  # dense, or not worth finding out


class QuadraticForm(NamedTuple):
    P: Array
    r: Array


class _Absent(Node):
    """All that a stage which does not evaluate f may know of it."""

    polynomial: bool = static()
    forward: bool = static()


class Problem(Node):
    """min f(x) + h(x), with A x = b on the first `equalities` rows and A x <= b on the rest.

    A is linear unless the user gave `g` or `g_ub`.
    """

    f: Smooth
    structure: QuadraticForm | Lifted | None  # f again, in a form that block steps can use
    h: Composite
    A: Operator
    b: Array
    sections: Sections = static()
    layout: Layout = static()
    pattern: Sparse | Colouring | None = None  # the Hessian's upper triangle, or how to find it
    coupling: Coupling = static(default=Coupling.UNKNOWN)  # what that pattern shows
    patterned: bool = static(default=False)  # every sparse part has its `known` places

    @property
    def equalities(self) -> int:
        return self.sections.equalities

    @property
    def forward(self) -> bool:
        """Whether forward mode can differentiate the Lagrangian's gradient."""
        return self.f.forward and all(part.forward for part in self._nonlinear())

    @property
    def reverse(self) -> bool:
        """Likewise for reverse mode."""
        return self.f.reverse and all(part.reverse for part in self._nonlinear())

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian of `smooth` is surely constant."""
        return self.f.degree <= 2 and not self.h.concave

    def _nonlinear(self) -> list[Nonlinear]:
        parts = self.A.parts if isinstance(self.A, Joined) else [self.A]
        return [part for part in parts if isinstance(part, Nonlinear)]

    def simplified(self, like: Array) -> "Problem":
        """With alike leaves stacked, and rows that know the bounds."""
        h, x = self.h.merged(), jnp.zeros(self.layout.size, like.dtype)
        return self._replace(h=h, A=self.A.within(lambda: lax.stop_gradient(h.bounds(x))))

    def without_f(self) -> "Problem":
        """For a stage that does not evaluate f, so that it survives an edit of f."""
        return self._replace(
            f=_Absent(self.f.polynomial, self.f.forward), structure=None, pattern=None
        )

    def smooth(self, x: Array) -> Array:
        """f, plus the concave parts of the terms."""
        return self.f(x) + self.h.smooth(x) if self.h.concave else self.f(x)

    def inside(self, x: Array) -> Array:
        """x, but a rounding error away from its bounds, where f may have no gradient.

        That lets entropies, logarithms and roots rest on a bound. Polynomials need no such care.
        """
        return x if self.f.polynomial else kept_inside(x, *self.h.bounds(x))

    def value_and_grad(self, x: Array, sampled: bool = False) -> tuple[Array, Array]:
        x = self.inside(x)
        value, gradient = self.f.value_and_grad(x, sampled)
        if not self.h.concave:
            return value, gradient
        concave, slope = jax.value_and_grad(self.h.smooth)(x)
        return value + concave, gradient + slope

    def gradient(self, x: Array) -> Array:
        return self.value_and_grad(x, sampled=True)[1]

    def curved_force(self, x: Array, multipliers: Array) -> Array:
        """The Lagrangian's gradient, up to a constant."""
        gradient = self.gradient(x)
        return gradient if self.A.linear else gradient + self.A.at(x).adjoint(multipliers)

    def with_sums(self, jacobian: Operator, like: Array) -> Operator:
        """The rows' Jacobian, and below it the sums that the terms fix."""
        shape = jacobian.shape[0] + self.h.sum_count, like.size
        return Joined(shape, (jacobian, self.h.sums(like)), 0) if self.h.sum_count else jacobian

    def is_equality(self) -> Any:
        return jnp.arange(self.b.size) < self.equalities

    def clamp(self, rows: Array) -> Array:
        """Raise the inequality rows to zero. This projects multipliers, and finds violations."""
        if self.equalities == self.b.size:
            return rows
        return jnp.where(self.is_equality(), rows, jnp.maximum(rows, 0))
