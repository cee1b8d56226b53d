"""A solve that cannot succeed stops soon, says why, and returns its best point."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ANSWER, TARGET, FirstOrder, close, distance, solved, toy
from scipy import optimize

import jaxadmm
from jaxadmm import Status, prox


@pytest.fixture(params=[jaxadmm.Auto(), jaxadmm.AdaptADMM()], ids=["auto", "adapt"])
def run(request):
    def f(x, gain, target):
        return gain * distance(x, target)

    def solve(gain=1.0, target=TARGET, rows=(1.0, 0.0), b=(1.0, 0.0), **changes):
        data = {"A": np.outer(rows, np.ones(3)), "b": b, "args": (gain, target)}
        return toy(f=f, method=request.param, **(data | changes))

    return solve


def stopped(solution, status, within=1000):
    assert Status(int(solution.status)) == status
    assert not solution.success
    assert solution.stats.iterations <= within


def test_a_row_that_the_box_cannot_meet(run):
    solution = run(b=(5.0, 0.0))
    stopped(solution, Status.INFEASIBLE)
    close(solution.x, 1, 1e-3)
    close(solution.feasibility, 2, 1e-3)


@pytest.mark.parametrize("bound", [1.0, np.inf])
@pytest.mark.parametrize(("rows", "b"), [((1.0, 1.0), (1.0, 2.0)), ((1.0, 0.0), (1.0, 1.0))])
def test_contradictory_rows(run, rows, b, bound):
    stopped(run(rows=rows, b=b, h=prox.Box(-bound, bound)), Status.INFEASIBLE)


@pytest.mark.parametrize("bound", [1.0, np.inf])
def test_contradictory_rows_of_very_different_sizes(run, bound):
    solution = run(rows=(1.0, 1e-6), b=(1.0, 1.01e-6), h=prox.Box(-bound, bound))
    stopped(solution, Status.INFEASIBLE)


def test_barely_feasible_is_feasible(run):
    solved(run(b=(3.0, 0.0)), np.ones(3))


@pytest.mark.parametrize("rows", [(1.0, 0.0), (0.0, 0.0)])
def test_a_concave_objective_with_no_bounds(run, rows):
    solution = run(gain=-1.0, rows=rows, b=rows, h=prox.Box(-np.inf, np.inf))
    stopped(solution, Status.UNBOUNDED)
    assert np.isfinite(solution.x).all()
    assert solution.objective < -1e6


@pytest.mark.parametrize(
    "change",
    [{"gain": np.nan}, {"gain": np.inf}, {"target": TARGET * np.nan}, {"b": (np.nan, 0.0)},
     {"b": (np.inf, 0.0)}, {"rows": (np.nan, 0.0)}, {"x0": [np.nan, 0, 0]},
     {"h": prox.Box(np.nan, 1)}],
    ids=str,
)  # fmt: skip
def test_nan(run, change):
    stopped(run(**change), Status.NONFINITE, within=10)


@pytest.mark.parametrize("tol", [1e-20, jaxadmm.AbsoluteTolerance(1e-30, 1e-30)])
def test_an_unreachable_tolerance(run, tol):
    solution = run(tol=tol)
    stopped(solution, Status.STALLED)
    assert "Loosen tol." in solution.message and "FPADMM" not in solution.message
    narrow = dataclasses.replace(solution, objective=np.float32(solution.objective))
    assert "x64" in narrow.message and "x64" not in solution.message
    close(solution.x, ANSWER)


def test_max_iter(run):
    solution = run(max_iter=2)
    stopped(solution, Status.MAX_ITER, within=2)
    close(solution.objective, distance(solution.x, TARGET), 1e-12)
    assert "MAX_ITER" in repr(solution)
    assert "warm_start" in repr(solution)


def test_float32_cannot_reach_a_float64_tolerance():
    single = {"target": np.float32(TARGET), "A": np.ones((1, 3), np.float32)}
    assert toy(**single).x.dtype == np.float32
    solved(toy(**single), tolerance=1e-3)
    stopped(toy(tol=1e-10, **single), Status.STALLED)


def test_traced_data_cannot_raise_so_it_gets_a_status():
    solve = jax.jit(lambda lower: toy(h=prox.Box(lower, 1)))
    solved(solve(0.0))
    stopped(solve(2.0), Status.INFEASIBLE)
    stopped(solve(np.nan), Status.NONFINITE)


def test_a_linear_objective():
    def run(upper, cost):
        return toy(cost, f=jnp.vdot, h=prox.Box(-upper, upper))

    solved(run(1.0, np.array([1.0, 2, 3])), np.array([1.0, 1, -1]))
    stopped(run(np.inf, np.array([1.0, 2, 3])), Status.UNBOUNDED)
    for flat in (np.zeros(3), np.ones(3)):
        assert run(np.inf, flat).success
        close(run(np.inf, flat).x.sum(), 1)


@pytest.mark.parametrize(
    ("method", "starts"),
    [
        (jaxadmm.Auto(), ([1 / 3] * 3, [0.0, 0, 0], [1.0, 0, 0], [-5.0, 7, 1])),
        # A corner's curvature of 1e18 shrinks the stepsize, and the paper never raises it again.
        (jaxadmm.AdaptADMM(), ([1 / 3] * 3, [0.1, 0.2, 0.9])),
    ],
    ids=["auto", "adapt"],
)
def test_an_objective_that_is_undefined_outside_the_box(method, starts):
    def f(x, p):
        return -p @ jnp.log(x)

    p = np.array([0.98, 0.0199, 0.0001])
    for x0 in starts:
        solution = toy(p, x0, f, h=prox.Box(1e-9, 1), method=method)
        assert solution.success
        close(solution.x / p, 1, 1e-5)


def test_a_run_cut_short_far_from_its_start_returns_its_progress():
    loads = np.ones(2500)

    def energy(x):
        return jnp.sum(jnp.diff(x, prepend=0) ** 2) / 2 - loads @ x

    solution = jaxadmm.solve(energy, 0 * loads, method=FirstOrder(), max_iter=200, history=200)
    stopped(solution, Status.MAX_ITER)
    assert solution.objective < 0.5 * solution.history.objective[-1] < 0


def test_infeasibility_names_its_rows_and_returns_the_least_violation():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        A, G = rng.standard_normal((2, 3, 7)) * 10 ** rng.uniform(-1, 1, (2, 3, 1))
        inside = rng.uniform(-1, 1, 7)
        b, limits = A @ inside, G @ inside + 30 * np.linalg.norm(G, axis=1)
        G[2], limits[2] = -2 * A[1], -2 * b[1] - rng.uniform(0.1, 2) * np.linalg.norm(A[1])
        rows = {"h": prox.Box(-3, 3), "A": A, "b": b, "A_ub": G, "b_ub": limits}
        solution = jaxadmm.solve(lambda x: x @ x, np.zeros(7), **rows)
        stopped(solution, Status.INFEASIBLE)
        assert "The rows A[1] and A_ub[2] cannot all hold" in solution.message
        least = optimize.lsq_linear(
            np.block([[A, np.zeros((3, 3))], [G, np.eye(3)]]),
            np.r_[b, limits],
            (np.r_[np.full(7, -3), 0, 0, 0], np.r_[np.full(7, 3), np.full(3, np.inf)]),
            "bvls",
        )
        x = np.asarray(solution.x)
        violation = np.linalg.norm(np.r_[A @ x - b, np.maximum(G @ x - limits, 0)])
        close([violation, solution.feasibility], np.linalg.norm(least.fun), 1e-5)
        close(solution.objective, x @ x)
