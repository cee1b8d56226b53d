"""Derivatives through rows that f does not help to scale, and through weakly active ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jaxadmm
from jaxadmm._model.operators import Dense
from jaxadmm._transforms.derivative import balance
from problems import planted_rows


@pytest.mark.parametrize(("dtype", "decades"), [(np.float64, 8), (np.float32, 4)])
def test_planted_structures(dtype, decades):
    count = 20
    with jax.enable_x64(dtype == np.float64):
        found = {
            name: planted_rows.verdicts(name, count, dtype, decades)
            for name in planted_rows.STRUCTURES
        }
    assert not any(tally["wrong"] for tally in found.values()), found
    assert sum(tally["right"] for tally in found.values()) >= 0.98 * count * len(found), found


def test_curvature_that_cancels():
    @jax.jit
    def slopes(t, weights, pull):
        def first(t):
            def f(x):
                return weights @ (x[:3] - t) ** 2 + pull @ x[:3] ** 2

            def g(x):
                return x[:3] ** 2 - jnp.where(pull.any(), x[:3] ** 2 - x @ x + 1, x[3] ** 2)

            return jaxadmm.solve(f, jnp.array([1.0, 1.1, 0.9, 1]), g=g).x[0]

        return jax.grad(first)(t)

    close(slopes(np.array([0.7, 1.9, 1.2]), np.ones(3), np.zeros(3)), 1 / 3)
    # On a sphere, the lowest eigenvector jumps if a repeated eigenvalue is given a slope.
    assert np.isnan(slopes(np.zeros(3), np.ones(3), np.array([-2.0, -2, 1]))).any()


@jax.jit
def by_sides(target, rows, sides):
    def point(sides):
        def f(x):
            return (x[0] - target[0]) ** 2 + (x[1] - x[0] - target[1]) ** 2

        return jaxadmm.solve(f, jnp.zeros(2), A_ub=rows, b_ub=sides).x

    return jax.jacrev(point)(sides)


@pytest.mark.parametrize("fixed", [1.0, 0.5, 3.0])
def test_opposite_rows_bind_whatever_their_multipliers(fixed):
    rows = np.array([[1.0, 0], [-1, 0], [0, 1]])
    slopes = by_sides(np.array([1.0, 0]), rows, np.array([fixed, -fixed, 9]))
    close(slopes @ np.array([1, -1, 0]), [1, 1])


def test_dependent_rows_that_move_apart_give_one_sides_derivative():
    def one_of(slopes, *sides):
        assert any(np.allclose(slopes, side, atol=1e-7) for side in sides), slopes

    twice = by_sides(
        np.array([3.0, 0]), np.array([[1.0, 0], [2, 0], [0, 1]]), np.array([1.0, 2, 9])
    )
    one_of(twice[0], [1, 0, 0], [0, 0.5, 0])
    # Three rows meet at (1, 1). The force lies between the first two, so the last two are no basis.
    corner = np.array([[1.0, 0], [1, 1], [0, 1]])
    slopes = by_sides(np.array([5.0, 1]), corner, np.array([1.0, 2, 1]))
    one_of(slopes, [[1, 0, 0], [-1, 1, 0]], [[1, 0, 0], [0, 0, 1]])


def test_the_check_sees_rows_that_the_units_hide():
    """A vast unit for the last variable makes both rows look like the same one."""
    rows, ones = jnp.array([[1.0, 0, -1], [0, 1, -1]]), jnp.ones(3)
    face = balance.Face(
        Dense((2, 3), rows), lambda v: v, step=ones, free=ones > 0, sizes=ones, give=None
    )
    columns, weights = jnp.array([1, 1, 1e12]), jnp.full(2, 1e-12)

    def passes(move):
        return balance.keeps_rows(face, columns, weights, jnp.zeros(2), jnp.array(move), size=1.0)

    assert passes([1.0, 1, 1]) and not passes([1.0, 0.2, 0.3])
