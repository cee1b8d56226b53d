"""Penalties with one slope below zero and another above it."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxadmm._arguments import checks
from jaxadmm.prox._term import Form, Shape, Term
from jaxadmm.prox._thresholds import clip


class TwoSlopes(Term):
    """sum(max(below x, above x)), where below <= 0 <= above."""

    _elementwise: ClassVar[bool] = True
    _finite: ClassVar[bool] = True

    def _slopes(self) -> tuple[Any, Any]:
        raise NotImplementedError

    def _prox(self, x: Array, step: Array) -> Array:
        below, above = (step * slope for slope in self._slopes())
        return x - jnp.where(below == above, jnp.where(x > 0, above, below), clip(x, below, above))

    def _value(self, x: Array) -> Array:
        below, above = self._slopes()
        return jnp.sum(jnp.where(x > 0, above, below) * x)

    def _form(self) -> Form:
        below, above = self._slopes()
        return Form(kink=(above - below) / 2, slope=(above + below) / 2)

    def _inexact(self, x: Array, subgradient: Array, pushed: Array) -> Array:
        return jnp.where(jnp.where(x > 0, *self._slopes()[::-1]) == 0, 0, x)

    def _invalid(self, shape: Shape) -> Any:
        below, above = self._slopes()
        return jnp.any((below > 0) | (above < 0))


class Hinge(TwoSlopes):
    """sum(weight * max(x, 0)). The weight broadcasts against the leaf."""

    weight: Any = 1.0

    def __post_init__(self) -> None:
        checks.nonnegative("weight", self.weight)

    def _slopes(self) -> tuple[Any, Any]:
        return 0.0, self.weight


class Pinball(TwoSlopes):
    """sum(weight * max(quantile * x, (quantile - 1) * x)), the loss of quantile regression.

    `x` is the observation less the prediction. Both parameters broadcast against the leaf.
    """

    quantile: Any
    weight: Any = 1.0

    def __post_init__(self) -> None:
        checks.require("quantile", self.quantile, lambda v: (v < 0) | (v > 1), "between 0 and 1")
        checks.nonnegative("weight", self.weight)

    def _slopes(self) -> tuple[Any, Any]:
        return (self.quantile - 1) * self.weight, self.quantile * self.weight
