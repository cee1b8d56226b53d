import jax
import numpy as np
import pytest
from helpers import ANSWER, TARGET, close, distance, toy, toy_arguments

import jaxadmm


def certify(x, q=0.4, q_ub=0.0, **changes):
    arguments = toy_arguments(A_ub=[[1.0, 0, 0]], b_ub=0.8) | changes
    return jaxadmm.certify(distance, x, q, q_ub, **arguments)


def test_the_exact_answer_and_our_own():
    assert certify(ANSWER).stationarity < 1e-14
    solution = toy()
    assert certify(solution.x, solution.multipliers).success


def test_an_interior_point_near_its_bound():
    certificate = certify(ANSWER + np.array([0, -1e-10, 1e-10]), q_ub=1e-9)
    assert certificate.success
    assert certificate.x[2] == 0


@pytest.mark.parametrize(
    "wrong",
    [
        {"x": [0.6, 0.4, 0]},  # one step from the answer
        {"x": [0.7, 0.3, -1]},  # projects on the answer
        {"x": ANSWER, "q": 0.5},
        {"x": [0.6, 0.4, 0], "q": 0.2, "q_ub": 0.4},  # a multiplier on a slack row
        {"x": [0.8, 0.2, 0], "q": 0.6, "q_ub": -0.4},
        {"x": [0.9, 0.5, 0], "q": 0.0},
        {"x": ANSWER * np.nan},
    ],
    ids=str,
)
def test_wrong_points(wrong):
    certificate = certify(**wrong)
    assert not certificate.success
    assert not certificate.stationarity + certificate.feasibility < 0.01


def test_residuals_of_a_free_problem_under_vmap():
    points = np.random.default_rng(0).standard_normal((4, 3))
    tol = jaxadmm.AbsoluteTolerance(1e-3, 1e-3)
    found = jax.vmap(lambda x: certify(x, h=None, b_ub=9.0, tol=tol))(points)
    close(found.residual, 2 * (found.x - TARGET) + 0.4, 1e-8)
    close(found.feasibility, np.abs(found.x.sum(axis=1) - 1), 1e-12)
    assert np.all(found.stationarity >= 0.99 * np.linalg.norm(2 * (points - TARGET) + 0.4, axis=1))
