"""The problem's own units: better conditioned rows, and the scale of f's curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxadmm._model.operators import Dense, Operator, RowScaled
from jaxadmm._model.problem import Problem
from jaxadmm._util.control import repeat, vary, varying_axes
from jaxadmm._util.numerics import eps, norm, positive_or_one, probe

MAX_ORTHONORMAL_ROWS = 2000
POWER_STEPS = 4


class Rows(NamedTuple):
    """The user's operator A, and the one that the sweeps use: W diag(weights) A."""

    user: Operator
    norms: Array  # of the user's rows; one for a zero row
    scaled: Operator
    weights: Array
    mixer: Array | None  # W, on the equality rows
    unmixer: Array | None  # its inverse

    def scale(self, offsets: Array) -> Array:
        """A right-hand side or a residual, from the user's rows to the scaled ones."""
        return _on_head(self.mixer, self.weights * offsets, transpose=False)

    def to_user(self, multipliers: Array) -> Array:
        return self.weights * _on_head(self.mixer, multipliers, transpose=True)

    def from_user(self, multipliers: Array) -> Array:
        return _on_head(self.unmixer, multipliers / self.weights, transpose=True)


def _on_head(matrix: Array | None, rows: Array, transpose: bool) -> Array:
    if matrix is None:
        return rows
    head, tail = rows[: len(matrix)], rows[len(matrix) :]
    return jnp.concatenate([head @ matrix if transpose else matrix @ head, tail])


def unscaled_rows(A: Operator, dtype: jnp.dtype) -> Rows:
    A = A.fused()
    squares = A.row_squares(vary(jnp.ones(A.shape[1], dtype), varying_axes(A)))
    norms = jnp.sqrt(jnp.where(squares == 0, 1, squares))
    return Rows(A, norms, A, jnp.ones_like(norms), None, None)


def normalised_rows(A: Operator, dtype: jnp.dtype, orthonormal: int) -> Rows:
    """Rows of unit length, and for a dense matrix, the first `orthonormal` of them orthogonal."""
    A, norms, *_ = unscaled_rows(A, dtype)
    weights = 1 / positive_or_one(norms)
    if not isinstance(A, Dense):
        return Rows(A, norms, RowScaled(A.shape, weights, A), weights, None, None)
    matrix, mixer, factor = A.matrix * weights[:, None], None, None
    if 1 < orthonormal <= MAX_ORTHONORMAL_ROWS:
        head = matrix[:orthonormal]
        # The shift keeps W invertible, and so the system equivalent, at any rank.
        shift = max(1e-6, 8 * orthonormal * eps(head))
        identity = vary(jnp.eye(orthonormal, dtype=dtype), varying_axes(head))
        factor = lax.linalg.cholesky(head @ head.T + shift * identity, symmetrize_input=False)
        mixer = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        matrix = jnp.concatenate([mixer @ head, matrix[orthonormal:]])
    return Rows(A, norms, Dense(A.shape, matrix), weights, mixer, factor)


def curvature_scale(problem: Problem, x: Array, gradient: Array, size: Array) -> Array:
    """L: the norm of f's Hessian, or for a flatter f, its slope over `size`, the scale of x."""

    def power(_: Array, vector: Array) -> Array:
        return problem.curvature(x, vector / positive_or_one(norm(vector)))

    size = positive_or_one(size)
    slope = norm(gradient) + jnp.abs(problem.h.value(x)) / size
    bend = norm(repeat(POWER_STEPS, power, vary(probe(x), varying_axes(x))))
    return positive_or_one(jnp.maximum(bend, slope / size))
