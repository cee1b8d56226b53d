"""Everyday models in random units, against SciPy or a classical algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from helpers import close
from jax.scipy.special import entr

import jaxadmm
from jaxadmm import prox

SEEDS = 60
MARGINS = np.r_[np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))]
PRECISIONS = [(np.float32, 6, 5e-3), (np.float64, 12, 1e-6)]
in_both_precisions = pytest.mark.parametrize(("dtype", "decades", "accuracy"), PRECISIONS)
in_float32 = pytest.mark.parametrize(("dtype", "decades", "accuracy"), PRECISIONS[:1])


def spread(rng, decades, count):
    return 10.0 ** (decades * rng.uniform(-0.5, 0.5, count))


def transport(rng):
    """One of its rows is implied by the others."""
    return rng.uniform(1, 5, 20), MARGINS, MARGINS @ np.r_[0, rng.uniform(size=19)]


def sparse_rows(rng):
    A = rng.standard_normal((9, 20)) * (rng.uniform(size=(9, 20)) < 0.3) + np.eye(9, 20, 1)
    return rng.uniform(1, 5, 20), A, A @ np.r_[0, rng.uniform(size=19)]


@jax.jit
def linear_program(cost, A, b, weights, change):
    """The solution, and the slope of weights @ x along a change of b."""

    def loss(t):
        solution = jaxadmm.solve(cost.dot, 0 * cost, h=prox.NonNegative(), A=A, b=b + t * change)
        return weights @ solution.x, solution

    return jax.grad(loss, has_aux=True)(b[0] * 0)


@in_both_precisions
@pytest.mark.parametrize("model", [transport, sparse_rows])
def test_linear_programs_with_a_large_cost(model, dtype, decades, accuracy):
    good = 0
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        cost, A, b = model(rng)
        cost[0] *= 10 ** rng.uniform(1, decades)
        weights, change = rng.standard_normal(20), A @ rng.standard_normal(20)
        y = scipy.optimize.linprog(cost, A_eq=A, b_eq=b).x
        expected = weights[y > 0] @ np.linalg.lstsq(A[:, y > 0], change)[0]
        units, rows, gain = (spread(rng, decades, count) for count in (20, 9, 1))
        data = gain * cost / units, rows[:, None] * A / units, rows * b, weights / units
        slope, solution = linear_program(*map(dtype, (*data, rows * change)))
        if solution.success:
            close(solution.x / units, y, accuracy)
        if np.isfinite(slope):
            close(slope, expected, accuracy)
            good += 1
    assert good >= SEEDS - 1


@in_both_precisions
def test_fits(dtype, decades, accuracy):
    times = np.linspace(0.05, 4, 30)

    def misfit(p, observed, exp=np.exp):
        return p[0] * exp(-times.astype(p.dtype) / p[1]) + p[2] - observed

    @jax.jit
    def fit(observed, units, gain, x0):
        return jaxadmm.solve(
            lambda x: gain * jnp.sum(misfit(x / units, observed, jnp.exp) ** 2), x0
        )

    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        truth, (*units, gain) = rng.uniform(0.8, 1.2, 3), spread(rng, decades, 4)
        observed = misfit(truth, 0.01 * (seed % 2) * rng.standard_normal(30))
        exact = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        expected = scipy.optimize.least_squares(misfit, truth, args=(observed,), **exact).x
        solution = fit(*map(dtype, (observed, units, gain, units * rng.uniform(0.6, 1.4, 3))))
        assert solution.success
        close(solution.x / np.array(units), expected, accuracy)


@in_float32
def test_an_entropic_transport_layer(dtype, decades, accuracy):
    def by_sinkhorn(cost, sides, blur):
        kernel = jnp.exp(-cost.reshape(4, 5) / blur)
        right = jax.lax.fori_loop(
            0, 500, lambda _, v: sides[4:] / ((sides[:4] / (kernel @ v)) @ kernel), jnp.ones(5)
        )
        return ((sides[:4] / (kernel @ right))[:, None] * kernel * right).ravel()

    def by_solver(cost, sides, blur, gain, mass):
        def f(x):
            return gain * (cost @ x - blur * entr(x).sum())

        data = {"h": prox.NonNegative(), "A": dtype(MARGINS), "b": mass * sides}
        return jaxadmm.solve(f, 0 * cost, **data).x / mass

    def with_gradient(layer):
        def loss(cost, weights, *data):
            plan = layer(cost, *data)
            return weights @ plan, plan

        return jax.jit(jax.grad(loss, has_aux=True))

    ours, theirs = map(with_gradient, (by_solver, by_sinkhorn))
    for seed in range(SEEDS):
        rng = np.random.default_rng(seed)
        sides = np.r_[rng.dirichlet([3] * 4), rng.dirichlet([3] * 5)]
        data = *rng.uniform(size=(2, 20)), sides, 10 ** rng.uniform(-1.3, 0)
        close(ours(*map(dtype, (*data, *spread(rng, decades / 2, 2)))), theirs(*data), accuracy)


@in_float32
def test_a_term_in_its_own_units_on_each_leaf(dtype, decades, accuracy):
    def terms(units, gain):
        return [
            prox.L2Ball(units[0]),
            prox.GroupL2(gain / units[1]),
            prox.SecondOrderCone(),
            prox.PSDCone(),
        ]

    @jax.jit
    def solve(targets, units, gain):
        def f(x):
            triples = zip(x, units, targets, strict=True)
            return gain * sum(jnp.sum((v / unit - t) ** 2) / 2 for v, unit, t in triples)

        return jaxadmm.solve(f, [0 * t for t in targets], h=terms(units, gain))

    for seed in range(SEEDS // 3):
        rng = np.random.default_rng(seed)
        targets = [rng.standard_normal(shape) for shape in (4, (3, 2), 4, (3, 3))]
        *units, gain = spread(rng, decades, 5)
        solution = solve(list(map(dtype, targets)), dtype(units), dtype(gain))
        assert solution.success
        for x, unit, term, t in zip(solution.x, units, terms([1, 1], 1), targets, strict=True):
            close(x / unit, term.prox(t), accuracy)
