"""The linear solver behind the Newton steps: dense Cholesky, for problems that fit.

A step keeps the terms' rows K x - z, so it is E d with E = [I; K]. Only d is solved for, and W, the
Hessian of the envelopes and the prox term, enters the matrix as E^T W E.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxadmm._model.operators import Dense, Operator
from jaxadmm._model.problem import Problem
from jaxadmm._numerics import lapack
from jaxadmm._numerics.elimination import solve_definite
from jaxadmm._numerics.vectors import head, identity, padded, positive_or_one, put
from jaxadmm._tuning import Semismooth


def cost(problem: Problem) -> float:
    """Of one Newton step, in the arithmetic operations of a product with a vector."""
    rows, size = problem.A.on_x.shape
    added = rows - problem.equalities + problem.slacks
    blocked = size / 3 + 2 * added  # the factor, and the binding rows
    return Semismooth.OVERHEAD + size**2 * (Semismooth.PASSES + blocked / Semismooth.BLOCKED_SPEED)


class DenseSystem(NamedTuple):
    hessian: Array  # on x
    A: Operator
    weights: Array  # one over each row's squared length, in the scaled variables
    gram: Array  # A^T diag(weights) A over the equalities that have no z
    inequalities: Array  # their rows, on x

    @classmethod
    def of(cls, problem: Problem, operator: Operator, hessian: Array, metric: Array) -> Self:
        own, count = problem.x_of(metric), problem.equalities - problem.slacks
        A = operator.on_x.columns(own)
        weights = problem.on_term_rows(1 / positive_or_one((A * A) @ (1 / own)), metric)
        return cls(
            hessian=hessian,
            A=operator if problem.slacks else Dense(A.shape, A),
            weights=weights,
            gram=A[:count].T @ (weights[:count, None] * A[:count]),
            inequalities=A[problem.equalities :],
        )

    def bent(self, move: Array) -> Array:
        """The Hessian times the move."""
        return padded(self.hessian @ head(move, len(self.hessian)), move.size)

    def extended(self, d: Array) -> Array:
        """E d."""
        if self.A.on_x is self.A:
            return d
        return jnp.concatenate([d, self.A.on_x.apply(d)[self.A.term_rows]])

    def reduced(self, force: Array) -> Array:
        """E^T times it."""
        if self.A.on_x is self.A:
            return force
        size, start = len(self.hessian), self.A.term_rows.start
        rows = put(jnp.zeros_like(self.weights), start, force[size:])
        return force[:size] + self.A.on_x.adjoint(rows)

    def definite(self, shift: Array, penalty: float) -> Array:
        """Whether H + diag(shift) is, under that penalty on the equalities."""
        shift = head(shift, len(self.hessian))
        matrix = self.hessian + penalty * self.gram + identity(shift) * shift[None, :]
        return jnp.isfinite(lapack.cholesky(matrix)[-1, -1])

    def solve(
        self,
        problem: Problem,
        terms: Callable[[Array], Array],
        damping: Array,
        penalty: Array,
        binding: Array,
        side: Array,
    ) -> Array:
        """(H + terms + diag(damping) + penalty A^T diag(weights) A)^-1 side, over binding rows.

        NaN unless the matrix is positive definite.
        """

        def column(d: Array) -> Array:
            step = self.extended(d)
            bend = terms(jnp.ones_like(side)) * step if problem.h.elementwise else terms(step)
            return self.reduced(bend + damping * step)

        matrix = self.hessian + penalty * self.gram + jax.vmap(column)(identity(problem.x_of(side)))
        weights = jnp.where(binding, penalty * self.weights, 0)[problem.equalities :]
        return self.extended(solve_definite(matrix, self.inequalities, weights, self.reduced(side)))
