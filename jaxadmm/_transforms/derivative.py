"""Implicit differentiation of x = prox(x - t (grad f + A^T q)) and of the active rows.

With J the prox's Jacobian, H the Hessian of f and dp the prox's own change, dx = J u + dp, where

    [ J - J^2 + t J H J   J A^T ] [  u   ]   [ J (dp - t (H dp + d(grad f + A^T q))) ]
    [        A J            0   ] [ t dq ] = [        -(A dp + d(A x - b))           ].

The matrix is symmetric. It is singular along null(J) and along repeated rows, and dx depends on
neither.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxadmm._core.method import Task
from jaxadmm._core.scaling import curvature_scale, unscaled_rows
from jaxadmm._core.solution import Solution
from jaxadmm._model.problem import Problem
from jaxadmm._transforms import batching
from jaxadmm._transforms.linear import solve_symmetric
from jaxadmm._util.numerics import norm, probe

Along = Callable[[Callable[[Problem], Any]], Any]  # a function of the problem -> its tangent


class _Optimum(NamedTuple):
    x: Array
    multipliers: Array
    subgradient: Array
    step: Array  # t

    @property
    def source(self) -> Array:
        """The point whose prox is x."""
        return self.x + self.step * self.subgradient


@jax.custom_jvp
def run(task: Task) -> Solution:
    return batching.run(task)


def _run_jvp(primals: tuple[Task], tangents: tuple[Task]) -> tuple[Solution, Solution]:
    solution = run(*primals)
    zeros = jax.tree.map(lambda leaf: zero_from_primal(leaf, symbolic_zeros=True), solution)
    problem, ok = primals[0].problem._replace(structure=None), solution.success
    leaves, tree = jax.tree.flatten(problem)
    changes = {
        i: change
        for i, change in enumerate(jax.tree.leaves(tangents[0].problem._replace(structure=None)))
        if not isinstance(change, SymbolicZero) and change.dtype != jax.dtypes.float0
    }
    if not changes:
        return solution, zeros
    # A failed instance may hold NaN, which must not reach a parameter that it shares.
    guarded = {i: jnp.where(ok, change, 0) for i, change in changes.items()}

    def along(function: Callable[[Problem], Any]) -> Any:
        def moved(values: dict[int, Array]) -> Any:
            merged = (values.get(i, leaf) for i, leaf in enumerate(leaves))
            return function(jax.tree.unflatten(tree, merged))

        return jax.jvp(moved, ({i: leaves[i] for i in changes},), (guarded,))[1]

    with jax.default_matmul_precision("highest"):
        optimum = _optimum(problem, solution)
        dx, dq = _point_tangent(problem, optimum, along, ok)
        dvalue = _value_tangent(problem, optimum, along)
    stir = sum(jnp.sum(probe(change, i) * change).astype(dx.dtype) for i, change in changes.items())
    dx, dq, dvalue = (jnp.where(ok, v, _nan_unless_zero(stir, v, ok)) for v in (dx, dq, dvalue))
    count = problem.equalities
    return solution, zeros._replace(
        x=dx, multipliers=dq[:count], multipliers_ub=dq[count:], objective=dvalue
    )


run.defjvp(_run_jvp, symbolic_zeros=True)


def _nan_unless_zero(tangent: Any, like: Array, ok: Array) -> Array:
    """A linear map, and so transposable, that overflows to inf - inf on anything but zero."""
    gain = jnp.where(ok, 0, jnp.finfo(like.dtype).max).astype(like.dtype)
    tangent = jnp.broadcast_to(tangent, like.shape)
    return tangent * gain * gain * gain - tangent * gain * gain * gain


def _force(problem: Problem, x: Array, multipliers: Array) -> Array:
    return problem.gradient(x) + problem.A.adjoint(multipliers)


def _optimum(problem: Problem, solution: Solution) -> _Optimum:
    x, multipliers = solution.x, jnp.concatenate([solution.multipliers, solution.multipliers_ub])
    frozen, at = lax.stop_gradient((problem, x))
    step = 1 / curvature_scale(frozen, at, frozen.gradient(at), norm(at))
    return _Optimum(x, multipliers, solution.residual - _force(problem, x, multipliers), step)


def _value_tangent(problem: Problem, optimum: _Optimum, along: Along) -> Array:
    """The envelope theorem: only the Lagrangian's direct dependence on the data counts."""
    x, multipliers, subgradient, step = optimum
    normal = problem.h.normal(x, subgradient)

    def lagrangian(moved: Problem) -> Array:
        value = moved.smooth(x) + moved.h.value(x) + multipliers @ (moved.A.apply(x) - moved.b)
        return value - normal @ moved.h.prox(optimum.source, step)

    return along(lagrangian)


def _point_tangent(
    problem: Problem, optimum: _Optimum, along: Along, ok: Array
) -> tuple[Array, Array]:
    x, multipliers, _, step = optimum
    A, size = problem.A, x.size
    active = problem.is_equality() | (multipliers > 0)
    weights = jnp.where(active, 1 / unscaled_rows(lax.stop_gradient(A), x.dtype).norms, 0)
    J = jax.linearize(lambda source: problem.h.prox(source, step), optimum.source)[1]
    H = jax.linearize(problem.gradient, x)[1]

    def matvec(vector: Array) -> Array:
        u, dq = vector[:size], vector[size:]
        dx = J(u)
        top = J(u - dx + step * H(dx) + A.adjoint(weights * dq))
        return jnp.concatenate([top, weights * A.apply(dx)])

    def conditions(moved: Problem) -> tuple[Array, ...]:
        prox = moved.h.prox(optimum.source, step)
        shifted = x + (prox - problem.h.prox(optimum.source, step))
        return prox, _force(moved, shifted, multipliers), moved.A.apply(shifted) - moved.b

    dp, dforce, doffsets = along(conditions)
    side = jnp.concatenate([J(dp - step * dforce), -weights * doffsets])
    found = solve_symmetric(matvec, side, ok)
    return J(found[:size]) + dp, weights * found[size:] / step
