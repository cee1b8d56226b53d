"""Penalties on vectors."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxadmm._arguments import checks
from jaxadmm._numerics.vectors import positive_or_one, row_norms
from jaxadmm.prox._sets import Box, read_bounds
from jaxadmm.prox._term import Cone, ConeKind, Form, Shape, Term
from jaxadmm.prox._thresholds import clip, relu, shrink


class Weighted(Term):
    """What the weighted norms share."""

    weight: Any = 1.0
    _finite: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.nonnegative("weight", self.weight)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any(self.weight < 0)


class L1(Weighted):
    """sum(weight * |x|). The weight broadcasts against the leaf."""

    _elementwise: ClassVar[bool] = True
    _unordered: ClassVar[bool] = True

    def _prox(self, x: Array, step: Array) -> Array:
        return shrink(x, step * self.weight)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * jnp.abs(x))

    def _form(self) -> Form:
        return Form(*self._bounds(), kink=self.weight)

    def _convex(self) -> Term:
        return object.__new__(L1)._replace(weight=self.weight) if self._concave else self


class L1Box(L1):
    """sum(weight * |x|) on lower <= x <= upper."""

    lower: Any = -float("inf")
    upper: Any = float("inf")
    _finite: ClassVar[bool] = False
    _unordered: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        read_bounds(self)

    def _prox(self, x: Array, step: Array) -> Array:
        return clip(super()._prox(x, step), self.lower, self.upper)

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _invalid(self, shape: Shape) -> Any:
        return super()._invalid(shape) | jnp.any(self.lower > self.upper)

    def _sample(self, key: Array, center: Array) -> Array:
        return Box(self.lower, self.upper)._sample(key, center)


class ElasticNet(Term):
    """sum(l1 * |x| + l2 * x^2 / 2)."""

    l1: Any
    l2: Any
    _finite: ClassVar[bool] = True
    _elementwise: ClassVar[bool] = True
    _unordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.nonnegative("l1", self.l1)
        checks.nonnegative("l2", self.l2)

    def _prox(self, x: Array, step: Array) -> Array:
        return shrink(x, step * self.l1) / (1 + step * self.l2)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.l1 * jnp.abs(x) + self.l2 * x * x / 2)

    def _form(self) -> Form:
        return Form(kink=self.l1, ridge=self.l2)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any((self.l1 < 0) | (self.l2 < 0))


class GroupL2(Weighted):
    """weight * |x|_2 for each copy: the rows of a matrix are its groups."""

    _unordered: ClassVar[bool] = True

    def _prox(self, x: Array, step: Array) -> Array:
        length = row_norms(x)
        shrunk = x * (relu(length - step * self.weight) / positive_or_one(length))
        return jnp.where((length == 0) & (self.weight == 0), x, shrunk)

    def _value(self, x: Array) -> Array:
        return jnp.sum(self.weight * row_norms(x))

    def _cone(self) -> Cone:
        return Cone(ConeKind.NORM, self.weight)


class SCAD(L1):
    """The smoothly clipped absolute deviation (Fan and Li, 2001), with `gamma` > 2.

    It is weight * |x| up to |x| = weight, and constant beyond gamma * weight. The solver treats
    it as l1 plus a smooth concave part of f, so `prox` is that of the l1 part.
    """

    gamma: Any = 3.7
    _concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require("gamma", self.gamma, lambda v: v <= 2, "greater than 2")

    def _smooth(self, x: Array) -> Array:
        return -_huber(relu(jnp.abs(x) - self.weight), self.gamma - 1, self.weight)


class MCP(L1):
    """The minimax concave penalty (Zhang, 2010), with `gamma` > 0.

    It is weight * |x| - x^2 / (2 gamma) up to |x| = gamma * weight, and constant beyond. The
    solver treats it as l1 plus a smooth concave part of f, so `prox` is that of the l1 part.
    """

    gamma: Any = 3.0
    _concave: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.require("gamma", self.gamma, lambda v: v <= 0, "positive")

    def _smooth(self, x: Array) -> Array:
        return -_huber(x, self.gamma, self.weight)


def _huber(x: Array, width: Array, slope: Array) -> Array:
    """x^2 / (2 width) until its slope reaches `slope`, then linear."""
    tail = slope * (jnp.abs(x) - width * slope / 2)
    return jnp.sum(jnp.where(jnp.abs(x) < width * slope, x * x / (2 * width), tail))
