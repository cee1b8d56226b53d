"""Objectives whose gradient is steep or infinite at a bound converge, and differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close, solved
from jax.scipy.special import entr
from scipy.special import expit, softmax

import jaxadmm
from jaxadmm import prox

ON_A_ROW = {"h": prox.Box(0, 1), "A": jnp.sum, "b": 1}
# f(x, s), the rest of the problem, and the solution.
CASES = {
    "entropy": (lambda p, s: -entr(p).sum() - s @ p, ON_A_ROW, jax.nn.softmax),
    "entropy on a simplex": (
        lambda p, s: p @ (jnp.log(p) - s),
        {"h": prox.Simplex()},
        jax.nn.softmax,
    ),
    "binary entropy": (
        lambda p, s: -jnp.sum(entr(p) + entr(1 - p)) - s @ p,
        {"h": prox.Box(0, 1)},
        jax.nn.sigmoid,
    ),
    "barrier": (
        lambda x, s: jnp.exp(s) @ x - jnp.log(x).sum(),
        {"h": prox.NonNegative()},
        lambda s: jnp.exp(-s),
    ),
    "roots": (lambda p, s: -jnp.exp(s / 2) @ jnp.sqrt(p), ON_A_ROW, jax.nn.softmax),
}


def test_entropy_that_reaches_its_bounds():
    s = np.array([1.0, 0, -4])
    for x0 in (np.zeros(3), np.ones(3) / 3):
        solution = jaxadmm.solve(
            CASES["entropy"][0], x0, h=prox.Box(0, 1), A=np.ones(3), b=1, args=(s,)
        )
        solved(solution, softmax(s))


def test_the_derivative_beside_a_vanishing_probability():
    def first(s):
        data = {"h": prox.Box(1e-9, 1), "A": np.ones(3, np.float32), "b": 1}
        return jaxadmm.solve(lambda p: p @ (jnp.log(p) - s), jnp.ones_like(s) / 3, **data).x[0]

    slope = expit(1) * expit(-1)
    close(jax.grad(first)(np.float32([1, 0, -20])), [slope, -slope, 0], 1e-3)


@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, np.float32) for name in CASES), ("entropy", np.float64)],
)
def test_random_instances(name, dtype):
    f, posed, exact = CASES[name]
    accuracy = 2e-3 if dtype == np.float32 else 1e-6

    @jax.jit
    def both(s, x0, weights):
        def loss(s):
            solution = jaxadmm.solve(f, x0, args=(s,), **posed)
            return weights @ solution.x, solution

        return *jax.grad(loss, has_aux=True)(s), jax.grad(lambda s: weights @ exact(s))(s)

    for seed in range(40):
        rng = np.random.default_rng(seed)
        s, weights = rng.standard_normal((2, 8)) * [[rng.uniform(0.5, 3)], [1]]
        x0 = np.ones(8) / 8 * (seed % 2)
        gradient, solution, expected = both(dtype(s), dtype(x0), dtype(weights))
        solved(solution, exact(s), accuracy)
        close(gradient, expected, accuracy)
