"""Cholesky's factorisation of the system with the terms' variables z eliminated, and then y.

A term's row reads K x - z - d y = b. Write u = K x - b. If z is joined to nothing else, and has the
primal entry p and the side t, then

    z = u - d y,    y = (p u - t) / (1 + d p).

For any other z the row is kept exactly, z = u: it needs no d, since no other row can repeat it. So
the matrix has the order of x, however many rows the terms have.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxadmm._compiling.targets import Target
from jaxadmm._linear.dense import DenseSolver
from jaxadmm._linear.system import Curvature, Factor, Solver, Step
from jaxadmm._model.operators import Operator
from jaxadmm._numerics import lapack
from jaxadmm._numerics.vectors import identity, padded
from jaxadmm._tuning import Costs


class CondensedSolver(DenseSolver):
    def __init__(
        self,
        hessian: Curvature,
        jacobian: Operator,
        like: Array,
        target: Target,
        rows: slice,
        alone: np.ndarray,
    ) -> None:
        """`rows` are the terms', and `alone` marks each z that is joined to nothing else."""
        Solver.__init__(self, hessian, jacobian, like, target)
        self.rows, self.alone, self.size = rows, alone, like.size - alone.size
        basis = identity(like[: self.size])
        self.K = jax.vmap(lambda d: jacobian.apply(padded(d, like.size))[rows])(basis).T
        E = jnp.concatenate([basis, self.K.T], axis=1)  # the moves that keep those rows
        self.bent = jax.vmap(hessian.product)(E)
        self.J = jax.vmap(lambda move: self._others(jacobian.apply(move)))(E).T
        self.H = self.bent[:, : self.size] + self.bent[:, self.size :] @ self.K

    def _others(self, vector: Array) -> Array:
        return jnp.concatenate([vector[: self.rows.start], vector[self.rows.stop :]])

    def _all(self, others: Array, own: Array) -> Array:
        return jnp.concatenate([others[: self.rows.start], own, others[self.rows.start :]])

    def _yielding(self, primal: Array, dual: Array) -> tuple[Array, Array, Array]:
        """p, d and 1 / (1 + d p)."""
        p, d = primal[self.size :], jnp.where(self.alone, dual[self.rows], 0)
        return p, d, 1 / (1 + d * p)

    def diagonal(self) -> Array:
        return padded(jnp.diagonal(self.bent[:, : self.size]), self.like.size)

    def factor(self, primal: Array, dual: Array) -> Factor:
        p, _, share = self._yielding(primal, dual)
        matrix = self.H + jnp.diag(primal[: self.size]) + self.K.T @ ((share * p)[:, None] * self.K)
        lower = lapack.cholesky(matrix + self.J.T @ (self.J / self._others(dual)[:, None]))
        definite = jnp.isfinite(lower[-1, -1])
        cost = self.number(self.size**2 * (self.size / 3 + 4 * dual.size) / Costs.BLOCKED_SPEED)
        return Factor(primal, dual, data=lower, definite=definite, proved=definite, cost=cost)

    def solve(self, factor: Factor, top: Array, bottom: Array) -> Step:
        (p, d, share), dual = self._yielding(factor.primal, factor.dual), self._others(factor.dual)
        b, t, product = bottom[self.rows], top[self.size :], self.hessian.product
        start = jnp.pad(-b, (self.size, 0))  # it meets the terms' rows with x = 0
        rest = self._others(bottom - self.jacobian.apply(start))
        side = top[: self.size] + (share * (t + p * b)) @ self.K - self.bent @ start
        x = lapack.solve_cholesky(factor.data, side + (rest / dual) @ self.J)
        u, others = self.K @ x - b, (self.J @ x - rest) / dual
        force = product(jnp.concatenate([x, u])) + self.jacobian.adjoint(self._all(others, 0 * b))
        y = share * (p * u - t) + force[self.size :]
        z = jnp.where(self.alone, share * (u + d * t), u)
        return Step(
            x=jnp.concatenate([x, z]),
            y=self._all(others, y),
            definite=jnp.bool_(True),
            cost=self.number(0),
        )
