"""The least-squares solution of least norm, for a symmetric system whose norm is about one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxadmm._util.control import repeat, vary, varying_axes, when
from jaxadmm._util.numerics import eps, largest, norm, positive_or_one

Matvec = Callable[[Array], Array]

MAX_DIRECT = 200  # unknowns; beyond, iterating is faster than forming the matrix
MAX_FALLBACK = 2500  # up to here an eigendecomposition rescues a solve that failed
_MAX_STEPS = 20_000


def solve_symmetric(matvec: Matvec, side: Array, wanted: Array) -> Array:
    """Transposable and differentiable. NaN if the solve fails; zero, at once, unless `wanted`."""

    def solve(matvec: Matvec, side: Array) -> Array:
        side = jnp.where(wanted, side, 0)
        unit = positive_or_one(largest(jnp.abs(side)))
        side /= unit
        found, solved = (_factorise if side.size <= MAX_DIRECT else _iterate)(matvec, side)
        rescue = ~solved & wanted & jnp.isfinite(norm(side))
        found = jnp.where(solved, found, jnp.nan)
        if side.size <= MAX_FALLBACK:
            found = when(rescue, lambda failed: _pseudoinverse(matvec, side, failed), found)
        return jnp.where(norm(side) == 0, 0, unit * found)

    return lax.custom_linear_solve(matvec, side, solve, symmetric=True)


def _matrix(matvec: Matvec, like: Array) -> Array:
    return jax.vmap(matvec)(vary(jnp.eye(like.size, dtype=like.dtype), varying_axes(like)))


def _accuracy(side: Array) -> float:
    return eps(side) ** 0.7


def _noise(side: Array) -> float:
    """A smaller eigenvalue counts as zero."""
    return 16 * side.size**0.5 * eps(side)


def _factorise(matvec: Matvec, side: Array) -> tuple[Array, Array]:
    """A shift makes the matrix invertible, and refinement removes the shift's effect."""
    matrix, shift = _matrix(matvec, side), eps(side) ** 0.55
    factors, _, order = lax.linalg.lu(matrix + shift * jnp.eye(side.size, dtype=side.dtype))

    def shifted_solve(vector: Array) -> Array:
        half = solve_triangular(factors, vector[order], lower=True, unit_diagonal=True)
        return solve_triangular(factors, half)

    def refined(goal: Array) -> tuple[Array, Array]:
        found = repeat(3, lambda _, w: w + shifted_solve(goal - matrix @ w), 0 * goal)
        return found, norm(goal - matrix @ found) <= _accuracy(side) * norm(side)

    def in_range(vector: Array) -> Array:
        """The shifted inverse, times the shift, keeps only what lies in the null space."""
        return vector - repeat(3, lambda _, v: shift * shifted_solve(v), vector)

    def least_squares(first: tuple[Array, Array]) -> tuple[Array, Array]:
        # As in `_pseudoinverse`, the work must depend on the first attempt.
        goal = repeat(2, lambda _, v: in_range(v), jnp.where(first[1], 0, side))
        found, solved = refined(goal)
        return in_range(found), solved & (norm(matrix @ (side - goal)) <= _noise(side) * norm(side))

    found, solved = refined(side)
    return when(~solved, least_squares, (found, solved))


def _iterate(matvec: Matvec, side: Array) -> tuple[Array, Array]:
    import lineax  # slow to import, and only needed here

    operator = lineax.FunctionLinearOperator(
        matvec, jax.eval_shape(lambda: side), lineax.symmetric_tag
    )
    steps = 4 * side.size if side.size <= MAX_FALLBACK else _MAX_STEPS
    solver = lineax.LSMR(rtol=_accuracy(side), atol=0.0, max_steps=steps, conlim=1 / eps(side))
    found, result, _ = solver.compute(solver.init(operator, {}), side, {})
    return found, result == lineax.RESULTS.successful


def _pseudoinverse(matvec: Matvec, side: Array, failed: Array) -> Array:
    # Reading `failed` keeps XLA from hoisting this out of `when`. It would then always run, and
    # two batched factorisations at once can hang JAX 0.10 on two cores.
    matrix = _matrix(lambda v: matvec(jnp.where(jnp.isnan(failed), v, 0)), side)
    values, basis = jnp.linalg.eigh(matrix)
    scale = jnp.maximum(1, jnp.abs(values).max())
    null = jnp.abs(values) <= _noise(side) * scale
    return basis @ jnp.where(null, 0, (side @ basis) / jnp.where(null, 1, values))
