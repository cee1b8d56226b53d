"""`Auto` does not stop at a saddle or a maximum, or above a feasible start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import close

import jaxadmm
from jaxadmm import prox
from jaxadmm._auto.newton.schedule import Schedule
from problems import cops
from problems.made_up_grid import made_up_grid
from problems.power_flow import power_flow


def test_a_maximum_along_a_row():
    data = {"h": prox.Box(0, 3), "A": np.ones(2, np.float32), "b": 3}
    solution = jaxadmm.solve(lambda x: 2 * x[0] * x[1], np.zeros(2, np.float32), **data)
    assert solution.success
    close(np.sort(solution.x), [0, 3], 1e-3)


@pytest.mark.parametrize("size", [3, 3000])
def test_the_centre_of_a_simplex(size):
    def run():
        return jaxadmm.solve(
            lambda x: -x @ x, np.full(size, 1 / size, np.float32), h=prox.Simplex()
        )

    solution = run()
    assert solution.success
    close(solution.objective, -1, 1e-4)
    np.testing.assert_array_equal(run().x, solution.x)


@pytest.mark.parametrize("h", [None, prox.NonNegative()], ids=["free", "nonnegative"])
def test_a_factorisation_from_zero(h):
    rng = np.random.default_rng(0)
    X = np.float32(
        rng.uniform(size=(6, 2)) @ rng.uniform(size=(2, 5)) + 0.01 * rng.uniform(size=(6, 5))
    )
    zeros = np.zeros((6, 2), np.float32), np.zeros((2, 5), np.float32)
    solution = jaxadmm.solve(lambda x: jnp.sum((x[0] @ x[1] - X) ** 2), zeros, h=h)
    assert solution.success
    close(solution.objective, np.sum(np.linalg.svd(X)[1][2:] ** 2), 1e-5)


def test_a_ball_is_left_along_its_least_eigenvector():
    root = np.random.default_rng(0).standard_normal((5, 5))
    values, basis = np.linalg.eigh(root + root.T)
    for start in (np.zeros(5), basis[:, 1]):  # the origin, and a saddle on the sphere
        solution = jaxadmm.solve(jaxadmm.Quadratic(root + root.T), start, h=prox.L2Ball())
        assert solution.success
        close(solution.objective, values[0] / 2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_success_is_a_local_minimum_no_worse_than_a_feasible_start(dtype):
    @jax.jit
    def solve(P, r, A, x0):
        return jaxadmm.solve(jaxadmm.Quadratic(P, r), x0, h=prox.Box(-1, 1), A=A, b=A @ x0)

    successes = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        root, A = rng.standard_normal((10, 10)), rng.standard_normal((3, 10))
        P, r, x0 = root + root.T, *(seed % 3 > 0) * rng.uniform(-1, 1, (2, 10))
        solution = solve(*map(dtype, (P, r, A, x0)))
        if seed % 3 == 2:  # the hardest start is one that is already nearly a minimum
            x0 = 0.999 * np.asarray(solution.x, float)
            solution = solve(*map(dtype, (P, r, A, x0)))
        if solution.success:
            successes += 1
            assert solution.objective <= x0 @ (P @ x0 / 2 + r) + 1e-3
            free = np.abs(solution.x) < 1
            face = scipy.linalg.null_space(A[:, free])
            assert np.all(np.linalg.eigvalsh(face.T @ P[free][:, free] @ face) > -0.1)
    assert successes >= 147


def test_a_factor_spares_a_convex_problem_the_search_but_not_a_saddle():
    root = np.random.default_rng(0).standard_normal((20, 20))
    P, costs = root @ root.T + np.eye(20), np.r_[0, root[0, 1:]]
    P[0], P[:, 0] = 0, 0

    def solve(curvature):
        P[0, 0] = curvature
        return jaxadmm.solve(jaxadmm.Quadratic(P, costs), np.zeros(20), h=prox.Box(-9, 9))

    convex, saddle = solve(1.0), solve(-1.0)
    assert convex.success and convex.stats.gradient_evaluations < 200
    assert convex.stats.newton_steps < 30
    assert saddle.success and abs(saddle.x[0]) == 9


def test_a_hessian_from_far_away_rules_out_nothing():
    """With y = 0, f is quadratic in x. It curves down in y only once x has almost arrived."""
    weights = np.geomspace(1e-4, 1, 20)
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 20)))[0]

    def f(z):
        errors = basis @ z[1:] - 1
        return weights @ errors**2 + (errors @ errors - 0.1) * z[0] ** 2

    solution = jaxadmm.solve(f, np.zeros(21), h=prox.Box(-9, 9))
    assert solution.success and abs(solution.x[0]) == 9


@pytest.mark.parametrize("name", ["stiff rows", "rows that are slow to pull back"])
def test_the_search_does_not_leave_a_minimum_on_nonlinear_rows(name, monkeypatch):
    monkeypatch.setattr(Schedule, "proved", False)  # as when rounding spoils an inertia
    grid = power_flow(made_up_grid(300, np.random.default_rng(0))[0])
    model = grid if name == "stiff rows" else cops.MODELS["catalyst"](3000)
    solution = model.solve(max_iter=30)
    assert solution.success and solution.stats.gradient_evaluations > 300
