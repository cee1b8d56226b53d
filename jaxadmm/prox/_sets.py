"""Indicators of convex sets of vectors."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadmm._arguments import checks
from jaxadmm._numerics.vectors import positive_or_one, row_norms
from jaxadmm._tracing.control import is_traced
from jaxadmm.prox._ball import project_ball
from jaxadmm.prox._term import Cone, ConeKind, Form, Shape, Term
from jaxadmm.prox._thresholds import (
    clip,
    project_capped_simplex,
    project_simplex,
    project_simplex_from,
    relu,
)


def _bound(bound: Any, missing: float) -> Any:
    """As in SciPy, `None` means no bound."""
    if isinstance(bound, np.ndarray) and bound.dtype == object:
        bound = bound.tolist()
    if type(bound) in (list, tuple):
        return [_bound(item, missing) for item in bound]
    return missing if bound is None else bound


def read_bounds(term: Any) -> None:
    """Fill in and check a term's `lower` and `upper`."""
    lower, upper = _bound(term.lower, -math.inf), _bound(term.upper, math.inf)
    vars(term).update(lower=lower, upper=upper)
    lower, upper = checks.numeric("lower", lower), checks.numeric("upper", upper)
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"lower and upper have shapes {lower.shape} and {upper.shape}; make them broadcast."
        ) from None
    if not is_traced((lower, upper)) and np.any(np.asarray(lower) > np.asarray(upper)):
        raise ValueError("lower exceeds upper, so the box is empty; swap or correct them.")
    checks.require("lower", lower, np.isposinf, "below +inf")
    checks.require("upper", upper, np.isneginf, "above -inf")


def _dirichlet(key: Array, like: Array, extra: int = 0) -> Array:
    """Uniform on the simplex, or with one `extra` coordinate dropped, on the space below it."""
    size = like.shape[-1]
    draws = jax.random.exponential(key, (*like.shape[:-1], size + extra), like.dtype)
    return (draws / jnp.sum(draws, axis=-1, keepdims=True))[..., :size]


class Box(Term):
    """lower <= x <= upper. Bounds broadcast to the leaf, and may be equal, infinite or None."""

    lower: Any
    upper: Any
    _elementwise: ClassVar[bool] = True
    _smoothed: ClassVar[bool] = True
    _exact: ClassVar[bool] = True

    def __post_init__(self) -> None:
        read_bounds(self)

    def _prox(self, x: Array, step: Array) -> Array:
        return clip(x, self.lower, self.upper)

    def _bounds(self) -> tuple[Any, Any]:
        return self.lower, self.upper

    def _form(self) -> Form:
        return Form(self.lower, self.upper)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any(self.lower > self.upper)

    def _sample(self, key: Array, center: Array) -> Array:
        spread = 2 * jnp.maximum(1, jnp.abs(center))
        center = self._project(center)
        low = jnp.where(jnp.isfinite(self.lower), self.lower, center - spread)
        high = jnp.where(jnp.isfinite(self.upper), self.upper, center + spread)
        return jax.random.uniform(key, center.shape, center.dtype, low, high)


class NonNegative(Term):
    """x >= 0."""

    _elementwise: ClassVar[bool] = True
    _smoothed: ClassVar[bool] = True
    _exact: ClassVar[bool] = True

    def _prox(self, x: Array, step: Array) -> Array:
        return relu(x)

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, math.inf

    def _form(self) -> Form:
        return Form(lower=0.0)


class Ball(Term):
    """What the norm balls share."""

    radius: Any = 1.0

    _unordered: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.nonnegative("radius", self.radius)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any(self.radius < 0)

    def _bounds(self) -> tuple[Any, Any]:
        return -self.radius, self.radius


def _at_most(x: Array, magnitude: Array) -> Array:
    return jnp.where(jnp.abs(x) < magnitude, x, jnp.sign(x) * magnitude)


class L1Ball(Ball):
    """sum(|x|) <= radius. The radius is a scalar, or one number a copy."""

    _weighted: ClassVar[bool] = True

    def _prox(self, x: Array, step: Array) -> Array:
        return self._weighted_prox(x, None)

    def _weighted_prox(self, x: Array, steps: Array | None) -> Array:
        return _at_most(x, project_simplex(jnp.abs(x), self.radius, steps))

    def _weighted_prox_from(self, near: Array, x: Array, steps: Array) -> Array:
        return _at_most(x, project_simplex_from(near, jnp.abs(x), self.radius, steps))

    def _sample(self, key: Array, center: Array) -> Array:
        first, second = jax.random.split(key)
        signs = jax.random.rademacher(first, center.shape, center.dtype)
        return self.radius * signs * _dirichlet(second, center, extra=1)


class L2Ball(Ball):
    """|x|_2 <= radius. The radius is a scalar, or one number a copy."""

    _weighted: ClassVar[bool] = True
    _curved: ClassVar[bool] = True

    def _weighted_prox(self, x: Array, steps: Array) -> Array:
        return project_ball(x, self.radius, steps)

    def _cone(self) -> Cone:
        return Cone(ConeKind.BALL, self.radius)

    def _prox(self, x: Array, step: Array) -> Array:
        length = row_norms(x)
        outside = length >= self.radius
        return x * jnp.where(
            outside, jnp.where(outside, self.radius, 0) / positive_or_one(length), 1
        )

    def _sample(self, key: Array, center: Array) -> Array:
        # A point of the sphere, less two coordinates, is uniform in the ball.
        draws = jax.random.normal(key, (*center.shape[:-1], center.shape[-1] + 2), center.dtype)
        return self.radius * (draws / row_norms(draws))[..., 2:]


class Simplex(Term):
    """x >= 0 and sum(x) = total."""

    total: Any = 1.0
    _weighted: ClassVar[bool] = True
    _smoothed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.nonnegative("total", self.total)

    def _prox(self, x: Array, step: Array) -> Array:
        return project_simplex(x, self.total)

    def _weighted_prox(self, x: Array, steps: Array) -> Array:
        return project_simplex(x, self.total, steps)

    def _weighted_prox_from(self, near: Array, x: Array, steps: Array) -> Array:
        return project_simplex_from(near, x, self.total, steps)

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, self.total

    def _form(self) -> Form:
        return Form(lower=0.0, total=self.total)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any(self.total < 0)

    def _sample(self, key: Array, center: Array) -> Array:
        return self.total * _dirichlet(key, center)


class CappedSimplex(Term):
    """0 <= x <= cap and sum(x) = total. Each is a scalar, or one number a copy."""

    total: Any
    cap: Any = 1.0
    _weighted: ClassVar[bool] = True
    _smoothed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.nonnegative("total", self.total)
        checks.nonnegative("cap", self.cap)

    def _bind(self, leaf: Any, name: str) -> Term:
        bound = super()._bind(leaf, name)
        if is_traced(self):
            return bound
        total, cap = map(np.asarray, jax.tree.leaves(bound))
        if np.any(self._too_small(total, cap, leaf.shape)):
            raise ValueError(
                f"CappedSimplex's total exceeds cap times the {leaf.shape[-1]} entries of "
                f"{name}; lower total or raise cap."
            )
        return bound

    @staticmethod
    def _too_small(total: Any, cap: Any, shape: Shape) -> Any:
        return total > cap * shape[-1] * (1 + 4 * float(jnp.finfo(total.dtype).eps))

    def _prox(self, x: Array, step: Array) -> Array:
        return project_capped_simplex(x, self.total, self.cap)

    def _weighted_prox(self, x: Array, steps: Array) -> Array:
        return project_capped_simplex(x, self.total, self.cap, steps)

    def _weighted_prox_from(self, near: Array, x: Array, steps: Array) -> Array:
        return project_capped_simplex(x, self.total, self.cap, steps, passes=1)

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, jnp.minimum(self.cap, self.total)

    def _form(self) -> Form:
        return Form(lower=0.0, upper=self.cap, total=self.total)

    def _invalid(self, shape: Shape) -> Any:
        return jnp.any((self.total < 0) | self._too_small(self.total, self.cap, shape))

    def _sample(self, key: Array, center: Array) -> Array:
        return self._project(self.total * _dirichlet(key, center))


class SecondOrderCone(Term):
    """|x[1:]|_2 <= x[0]."""

    def _cone(self) -> Cone:
        return Cone(ConeKind.SECOND_ORDER)

    def _prox(self, x: Array, step: Array) -> Array:
        height, rest = x[..., :1], x[..., 1:]
        length = row_norms(rest)
        middle = relu((height + length) / 2)
        edge = jnp.concatenate([middle, rest * (middle / positive_or_one(length))], axis=-1)
        return jnp.where(length < height, x, edge)
