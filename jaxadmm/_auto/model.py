"""The equilibrated quadratic model of the problem around one point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._core.scaling import Rows
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import repeat, vary, varying_axes
from jaxadmm._util.numerics import norm, positive_or_one

_PASSES = 4
_SPREAD = 1e4  # no column is scaled by more than this


class Model(NamedTuple):
    """With x = center + columns * d: (f(x) - value) / unit = gradient d + d hessian d / 2, and
    rows * (A x - b) = offsets + A d.
    """

    center: Array
    value: Array
    gradient: Array
    hessian: Array
    offsets: Array
    A: Array
    gram: Array  # A^T A over the equalities
    columns: Array
    rows: Array
    unit: Array


def build_model(problem: Problem, rows: Rows, center: Array) -> Model:
    identity = vary(jnp.eye(center.size, dtype=center.dtype), varying_axes(center))
    hessian = jax.vmap(lambda direction: problem.curvature(center, direction))(identity)
    return _equilibrate(problem, rows.norms, rows.user.columns(center), hessian, center)


def _equilibrate(problem: Problem, norms: Array, A: Array, hessian: Array, center: Array) -> Model:
    """Ruiz's method in the Euclidean norm, on the matrix of the optimality conditions."""
    value, gradient = jax.value_and_grad(problem.smooth)(center)
    ones = jnp.ones_like(center)
    weight = jnp.abs(problem.h.value(center))

    def unit_of(bends: Array, columns: Array) -> Array:
        size = positive_or_one(norm(center / columns))
        return positive_or_one(
            jnp.maximum(
                jnp.sqrt(jnp.mean(bends)), (norm(gradient * columns) + weight / size) / size
            )
        )

    hessian = hessian / (first := positive_or_one(norm(hessian @ ones) + norm(gradient)))
    H2, A2 = hessian**2, (A / norms[:, None]) ** 2

    def balance(_: Array, scales: tuple[Array, ...]) -> tuple[Array, ...]:
        columns, rows, _ = scales
        bends = columns**2 * (H2 @ columns**2)
        unit = unit_of(first**2 * bends, columns)
        lengths = bends * (first / unit) ** 2 + columns**2 * (rows**2 @ A2)
        columns = columns / problem.h.tie(positive_or_one(lengths)) ** 0.25
        columns = jnp.clip(columns, 1 / _SPREAD, _SPREAD)
        return columns, 1 / jnp.sqrt(positive_or_one(A2 @ columns**2)), unit

    start: tuple[Array, ...] = ones + 0 * center, jnp.ones_like(norms), first
    columns, rows, _ = repeat(_PASSES, balance, start)
    unit = unit_of(first**2 * columns**2 * (H2 @ columns**2), columns)
    rows = rows / norms
    scaled = A * rows[:, None] * columns[None, :]
    return Model(
        center=center,
        value=value,
        gradient=gradient * columns / unit,
        hessian=hessian * columns[:, None] * (columns * (first / unit))[None, :],
        offsets=rows * (A @ center - problem.b),
        A=scaled,
        gram=scaled[: problem.equalities].T @ scaled[: problem.equalities],
        columns=columns,
        rows=rows,
        unit=unit,
    )
