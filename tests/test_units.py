"""Changing the units of a variable, a row or f changes neither the status nor the answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import planted
import pytest
import scipy.linalg
import scipy.sparse
from helpers import close, distance, on_simplex, solved

import jaxadmm
from jaxadmm import Status, prox

DECADES = {np.float32: 6, np.float64: 12}
ACCURACY = {np.float32: 5e-3, np.float64: 1e-6}
TOLERANCE = {np.float32: 1e-4, np.float64: 1e-8}
TERMS = {"l1": "l1", "simplex": "simplex", "layer": "simplex"}  # the other kinds share a box


@functools.cache
def compiled(term, form):
    return jax.jit(functools.partial(planted.solve, kind=term, form=form))


def survey(kind, dtype, count, size=12, form="dense"):
    good = 0
    for seed in range(count):
        rng = np.random.default_rng(seed)
        problem = planted.draw(rng, kind, *rng.uniform(0, DECADES[dtype], 2), size)
        solve = compiled(TERMS.get(kind, "box"), form)
        solution, y, gradient = solve(planted.in_dtype(problem, dtype))
        if solution.success:
            close(y, problem.y, ACCURACY[dtype])
        if np.isfinite(gradient).any():
            unit = max(1, np.abs(problem.gradient).max())
            close(gradient / unit, problem.gradient / unit, ACCURACY[dtype])
        good += bool(solution.success) and np.isfinite(gradient).all()
    assert good >= 0.98 * count


@pytest.mark.parametrize("dtype", DECADES)
@pytest.mark.parametrize("kind", planted.KINDS)
def test_planted_solutions_and_derivatives(kind, dtype):
    survey(kind, dtype, 100)


@pytest.mark.parametrize(("form", "dtype"), [("sparse", np.float32), ("function", np.float64)])
def test_other_forms_of_rows(form, dtype):
    for kind in ("inequalities", "linear", "apart"):
        survey(kind, dtype, 50, form=form)


def test_a_wide_simplex_and_a_matrix_free_derivative():
    for kind in ("simplex", "layer"):
        survey(kind, np.float32, 8, size=320)


@pytest.mark.parametrize(
    ("method", "sweeps"),
    [(jaxadmm.AdaptADMM(), 300), (jaxadmm.VPADMM(0.0), 2000)],
    ids=["adapt", "vp"],
)
def test_the_papers_methods_are_judged_by_the_same_rule(method, sweeps):
    @jax.jit
    def solve(problem):
        f, posed = planted.arguments(problem, "box")
        return jaxadmm.solve(f, problem.y0 * problem.units, **posed, method=method, max_iter=sweeps)

    successes = 0
    for seed in range(8):
        problem = planted.draw(np.random.default_rng(seed), "box", seed / 2, seed)
        solution = solve(problem)
        if solution.success:
            successes += 1
            close(solution.x / problem.units, problem.y)
    assert successes


def test_certify_sees_an_error_in_any_variable():
    dtype = np.float32

    @jax.jit
    def certify(problem, y):
        f, posed = planted.arguments(problem, "box")
        solution = jaxadmm.solve(f, problem.y0 * problem.units, **posed)
        duals, tol = (solution.multipliers, solution.multipliers_ub), 10 * TOLERANCE[dtype]
        points = solution.x + y * problem.units
        return jax.vmap(lambda x: jaxadmm.certify(f, x, *duals, **posed, tol=tol).success)(points)

    errors = np.r_[np.zeros((1, 12)), 1000 * TOLERANCE[dtype] * np.eye(12)].astype(dtype)
    for seed in range(20):
        problem = planted.draw(np.random.default_rng(seed), "free", DECADES[dtype], 0)
        assert certify(planted.in_dtype(problem, dtype), errors).tolist() == [True] + [False] * 12


@pytest.mark.parametrize(("dtype", "cost"), [(np.float32, 1e4), (np.float64, 1e8)])
def test_a_linear_program_with_a_large_cost(dtype, cost):
    data = {"h": prox.Box(0, 10), "A": np.ones(3, dtype), "b": 10, "args": (dtype([2, 3, cost]),)}
    solution = jaxadmm.solve(jnp.vdot, np.zeros(3, dtype), **data)
    solved(solution, np.array([10.0, 0, 0]), 1e-3)
    close(solution.objective, 20, 1e-3)


def test_a_large_cost_at_a_bound_excuses_nothing():
    def f(x):
        return (x[0] - 3) ** 2 + 1e6 * x[1]

    solved(jaxadmm.solve(f, np.float32([9, 0]), h=prox.Box(0, 10)), np.array([3.0, 0]), 1e-4)


@pytest.mark.parametrize("units", [np.float32([1e4, 1e-2]), np.array([1e6, 1e-4])], ids=str)
def test_variables_of_very_different_sizes(units):
    solution = jaxadmm.solve(lambda x: jnp.sum((x / units - 1) ** 2), units / 2)
    assert solution.success
    close(solution.x / units, 1, TOLERANCE[units.dtype.type])


def test_an_exponential_fit():
    times, truth = np.linspace(0, 4, 20), np.array([1e4, 1])

    def misfit(p):
        return jnp.sum((p[0] * jnp.exp(-times / p[1]) - truth[0] * np.exp(-times / truth[1])) ** 2)

    solved(jaxadmm.solve(misfit, truth / 2, h=prox.Box(truth / 100, truth * 100)), truth)


def test_a_soft_direction_beside_a_stiff_one():
    def point(t):
        def f(x):
            return (x[0] - t) ** 2 + 1e6 * x[1] ** 2

        return jaxadmm.solve(f, np.float32([0, 0]), h=prox.Box(0, 1)).x[0]

    close(jax.grad(point)(np.float32(0.5)), 1, 1e-4)


def test_rows_that_barely_contradict():
    rows, limits = np.float32([[-1, 0], [0, -1], [1, 1]]), np.float32([-0.1, -0.2, 0.299])
    for f in (jnp.sum, lambda x: x @ x):
        assert (
            jaxadmm.solve(f, np.float32([0, 0]), A_ub=rows, b_ub=limits).status == Status.INFEASIBLE
        )


def test_a_wide_row_beside_narrow_ones():
    """No scaling gives these columns one length."""
    A = scipy.linalg.block_diag(np.ones((1, 200)), np.eye(20, 21) - np.eye(20, 21, 1), [[1.0]])
    target, b = np.random.default_rng(0).standard_normal(222), np.r_[1, np.zeros(21)]
    expected = target - np.linalg.pinv(A) @ (A @ target - b)
    for dtype in DECADES:
        solution = jaxadmm.solve(
            distance, np.zeros(222, dtype), A=dtype(A), b=dtype(b), args=(dtype(target),)
        )
        solved(solution, expected, ACCURACY[dtype])


def test_mixed_units_beyond_the_reach_of_newton_steps():
    rng, size = np.random.default_rng(0), 3000
    units, target = 10.0 ** rng.uniform(-3, 3, size), rng.uniform(-0.5, 1.5, size)
    A = scipy.sparse.kron(scipy.sparse.eye(size // 3), np.ones((1, 3))) / units

    def f(x):
        return distance(x / np.float32(units), np.float32(target))

    h, A = prox.Box(0, np.float32(units)), A.astype(np.float32)
    solution = jaxadmm.solve(f, np.zeros(size, np.float32), h=h, A=A, b=1)
    assert solution.success
    close(solution.x / units, np.ravel(list(map(on_simplex, target.reshape(-1, 3)))), 1e-3)
