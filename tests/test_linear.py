"""The linear solve behind derivatives, against NumPy's pseudoinverse."""

import jax
import numpy as np
import pytest

from jaxadmm._transforms.linear import MAX_DIRECT, solve_symmetric


@jax.jit
def solve(matrix, side):
    return solve_symmetric(lambda v: matrix @ v, side, np.True_)


@pytest.mark.parametrize("size", [30, MAX_DIRECT + 10])
@pytest.mark.parametrize("nullity", [0, 7])
@pytest.mark.parametrize("smallest", [0.1, 1e-4, 1e-7])
def test_the_least_squares_solution_of_least_norm(size, nullity, smallest):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0][:, nullity:]
    values = rng.choice([-1, 1], size - nullity) * np.geomspace(smallest, 1, size - nullity)
    side = rng.standard_normal(size)
    expected = basis @ (side @ basis / values)
    error = np.linalg.norm(solve(basis * values @ basis.T, side) - expected)
    assert error <= 1e-6 * np.linalg.norm(expected)


def test_a_batch_pays_for_the_rescue_only_when_it_is_needed():
    def one(matrix, side):
        return solve_symmetric(lambda v: matrix @ v, side, side[0] < 9)

    text = jax.jit(jax.vmap(one)).lower(np.ones((4, 9, 9)), np.ones((4, 9))).compile().as_text()
    assert "syevd" in text
    assert "syevd" not in text[text.index("ENTRY") :]  # the part that always runs
