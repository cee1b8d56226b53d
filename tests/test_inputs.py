"""Every form of the same problem gives the same answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import ANSWER, TARGET, close, distance, solved, toy
from jax.experimental import sparse

import jaxadmm
from jaxadmm import prox

ROW = np.ones((1, 3))
FORMS = {
    "corner": {"x0": [1.0, 1.0, 1.0]},
    "at the solution": {"x0": ANSWER},
    "far outside": {"x0": [1e9, -1e9, 1e3]},
    "integers": {"x0": np.zeros(3, int), "A": np.ones((1, 3), int), "b": np.array([1])},
    "plain Python": {"x0": [0, 0, 0], "A": [[1, 1, 1]], "b": [1]},
    "a vector for one row": {"A": [1, 1, 1]},
    "mixed dtypes": {"x0": np.zeros(3, np.float32), "A": ROW.astype(np.float16), "b": np.uint8(1)},
    "a column": {"b": np.ones((1, 1))},
    "five times": {"A": np.ones((5, 3))},
    "zero rows": {"A": np.r_[ROW, np.zeros((4, 3))], "b": np.eye(5)[:, :1]},
    "scipy": {"A": scipy.sparse.csc_matrix(ROW)},
    "bcoo": {"A": sparse.BCOO.fromdense(ROW)},
    "function": {"A": lambda x: x.sum()},
    "two inequalities": {"A": None, "b": None, "A_ub": np.r_[ROW, -ROW], "b_ub": [1, -1]},
    "no rows": {"h": prox.Simplex(), "A": None, "b": None},
    "a row that repeats the term": {"h": prox.Simplex()},
    "a fixed variable": {"h": prox.Box([0.7, -np.inf, 0], [0.7, np.inf, np.inf])},
    "no term": {"h": None, "A_ub": -np.eye(3), "b_ub": [0, np.inf, 0]},
}


@pytest.mark.parametrize("name", FORMS)
def test_forms(name):
    solution = toy(**FORMS[name])
    solved(solution)
    assert solution.x.dtype == np.float64


@pytest.mark.parametrize("method", [jaxadmm.Auto(), jaxadmm.AdaptADMM()], ids=["auto", "adapt"])
def test_inequalities_and_their_multipliers(method):
    A_ub = scipy.sparse.csr_array([[2.0, 0, 0], [0, 1, 0]])
    solution = toy(A=jnp.sum, A_ub=A_ub, b_ub=[1.2, 0.9], method=method)
    solved(solution, np.array([0.6, 0.4, 0]))
    close(solution.multipliers, [0.2])
    close(solution.multipliers_ub, [0.2, 0])


def test_a_matrix_for_each_leaf():
    def f(x):
        return distance(jnp.r_[x["a"], x["b"]], TARGET) + (x["c"] - 2) ** 2

    x0 = {"a": np.zeros(2), "b": np.zeros(1), "c": 0.0}
    A = {"a": np.ones((1, 2)), "b": scipy.sparse.eye(1), "c": None}
    h = {"a": prox.Box(0, 1), "b": prox.NonNegative(), "c": None}
    solved(jaxadmm.solve(f, x0, h=h, A=A, b=1), {"a": ANSWER[:2], "b": ANSWER[2:], "c": 2.0})


def test_nothing_but_f():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    solved(jaxadmm.solve(rosenbrock, [-1.2, 1.0]), np.ones(2), 1e-5)


def test_large_constraints_are_never_dense():
    size = 9000
    target = np.random.default_rng(0).standard_normal((size // 3, 3))
    matrix = scipy.sparse.kron(scipy.sparse.eye(size // 3), ROW)
    for A in (matrix, lambda x: x.sum(axis=1)):

        def solve(target, A=A):
            return jaxadmm.solve(distance, 0 * target, A=A, b=0, args=(target,))

        executable = jax.jit(solve).lower(target).compile()
        assert executable.memory_analysis().temp_size_in_bytes < 150 * 8 * size
        solved(executable(target), target - target.mean(axis=1, keepdims=True))
