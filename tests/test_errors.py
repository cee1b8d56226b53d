"""Bad input raises at once, naming the argument and the cure."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ANSWER, distance, toy, toy_arguments

import jaxadmm
from jaxadmm import prox

SOLVE = [
    ({"A": np.ones((1, 4))}, "A has shape.*3 entries"),
    ({"A": np.ones((1, 3, 1))}, "A has shape.*reshape"),
    ({"A": [[1, 1, 1], [1]]}, "A must be"),
    ({"b": [1, 2]}, "b has shape"),
    ({"b": None}, "A was given without b"),
    ({"A": None}, "b was given without A"),
    ({"A_ub": np.eye(3)}, "A_ub was given without b_ub"),
    ({"h": prox.Projection(lambda x: 1j * x)}, "result is complex"),
    ({"A": lambda x: x @ x}, "A is not a linear"),
    ({"A": lambda x: jnp.abs(x).sum()}, "A is not a linear"),
    ({"A": lambda x: x.sum() - 1}, "constant into b"),
    ({"f": lambda x, target: x - target}, "f must return a scalar"),
    ({"f": lambda x, target: (x[0], x)}, "f must return one scalar"),
    ({"f": lambda x, target: np.linalg.norm(x)}, "f passes.*jax.numpy"),
    ({"f": lambda x, target: x[0] if x[0] > 0 else x[1]}, "jnp.where"),
    ({"f": 3}, "f must be a function"),
    ({"x0": []}, "x0 is empty"),
    ({"x0": "abc"}, "holds no numbers"),
    ({"x0": np.zeros(3, complex)}, "Box needs an order"),
    ({"h": {"a": prox.Box(0, 1)}}, "h has the structure"),
    ({"h": prox.Box}, "h must hold instances"),
    ({"h": prox.Box(np.zeros(4), 1)}, "lower has shape"),
    ({"h": prox.PSDCone()}, "at least 2 axes"),
    ({"h": prox.CappedSimplex(4)}, "total exceeds"),
    ({"h": prox.Projection(lambda x: x[:2])}, "input's shape"),
    ({"args": np.zeros(3)}, "args must be a tuple"),
    ({"tol": -1e-6}, "tol must be positive"),
    ({"tol": np.nan}, "tol must be positive"),
    ({"max_iter": 0}, "max_iter"),
    ({"history": -1}, "history"),
    ({"method": "auto"}, "method must be"),
    ({"method": jaxadmm.VPADMM([1, 2])}, "weak_convexity has 2"),
    ({"method": jaxadmm.AdaptADMM(block_solver=lambda block: block.center)}, "block_solver must"),
    ({"warm_start": ANSWER}, "warm_start must be a Solution"),
]
OTHERS = [
    (lambda: prox.Box(1, 0), "lower exceeds upper"),
    (lambda: prox.L1Ball(-1), "radius"),
    (lambda: prox.Simplex(-1), "total"),
    (lambda: prox.L1(-1), "weight"),
    (lambda: prox.Pinball(1.5), "quantile"),
    (lambda: prox.SumLargest(0), "k must be positive"),
    (lambda: prox.SCAD(1, 2), "gamma"),
    (lambda: jaxadmm.AbsoluteTolerance(-1, 1), "stationarity"),
    (lambda: jaxadmm.Quadratic(np.ones((2, 3))), "P must be"),
    (lambda: jaxadmm.Auto(batching="fast"), "batching"),
    (lambda: jaxadmm.AdaptADMM(stepsize=0), "stepsize"),
    (lambda: jaxadmm.AdaptADMM(multiplier_update="often"), "multiplier_update"),
    (lambda: jaxadmm.Dampened(1, 1), "damping"),
    (lambda: jaxadmm.batch(toy, np.zeros((2, 3)), np.zeros((3, 3))), "inputs needs a first axis"),
    (lambda: jaxadmm.batch(toy, np.zeros((2, 3)), chunk_size=0), "chunk_size"),
    (lambda: jaxadmm.multistart(distance, ANSWER, starts=0, **toy_arguments()), "starts"),
    (lambda: jaxadmm.multistart(distance, ANSWER, starts=10**13, **toy_arguments()), "at most"),
    (lambda: jaxadmm.multistart(distance, ANSWER, starts=ANSWER, **toy_arguments()), "starts has"),
    (lambda: jaxadmm.certify(distance, ANSWER, **toy_arguments()), "multipliers has 0"),
    (lambda: jaxadmm.plot({}), "history="),
]


@pytest.mark.parametrize(("change", "message"), SOLVE, ids=[message for _, message in SOLVE])
def test_solve(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        toy(**change)


@pytest.mark.parametrize(("call", "message"), OTHERS, ids=[message for _, message in OTHERS])
def test_others(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
