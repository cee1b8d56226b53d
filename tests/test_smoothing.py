"""`smoothing`, against the central path as NumPy's Newton method and differences find it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FACE, TARGET, FirstOrder, close, toy
from scipy import sparse

import jaxadmm
from jaxadmm import prox

SIZE = 6


def minimiser(force, hessian, slacks, A, b, x, mu, near=False):
    """Of the barrier problem, from an x inside, with the multipliers of A and of the slacks.

    `slacks(x)` gives their values, gradients and Hessians.
    """
    for level in [mu] if near else np.geomspace(max(mu, 1), mu, 12):
        for _ in range(60):
            s, ds, dds = slacks(x)
            H = hessian(x) + ds.T * (level / s**2) @ ds - np.tensordot(level / s, dds, 1)
            K = np.block([[H, A.T], [A, np.zeros((len(A),) * 2)]])
            step = np.linalg.solve(K, np.r_[level / s @ ds - force(x), b - A @ x])
            share = 1.0
            while (slacks(x + share * step[: x.size])[0] < s / 2).any():
                share /= 2
            x = x + share * step[: x.size]
            if np.abs(step[: x.size]).max() < 1e-14:
                break
    return x, step[x.size :], mu / slacks(x)[0]


def drawn(seed, bend, curved=0.0):
    """A cost, the sides of a row and of three inequalities, and bounds; and what stays fixed."""
    rng = np.random.default_rng(seed)
    root, G = rng.standard_normal((SIZE, SIZE)), rng.standard_normal((3, SIZE))
    inside, A = rng.uniform(0.3, 0.7, SIZE), rng.standard_normal((1, SIZE))
    limits = G @ inside + curved * inside @ inside + rng.uniform(0.1, 0.6, 3)
    data = np.r_[3 * rng.standard_normal(SIZE), A @ inside, limits, 0.0, 1.0]
    return data, (bend * root.T @ root / SIZE, A, G, curved, inside)


def by_numpy(data, fixed, mu, near=None):
    (P, A, G, curved, inside), (r, b, limits, (low, high)) = fixed, np.split(data, [6, 7, 10])
    eye = np.eye(SIZE)

    def slacks(x):
        values = np.r_[limits - G @ x - curved * x @ x, x - low, high - x]
        bends = np.r_[np.full(3, -2 * curved), np.zeros(2 * SIZE)]
        return values, np.r_[-G - 2 * curved * x, eye, -eye], bends[:, None, None] * eye

    def force(x):
        return P @ x + r + curved * np.cos(3 * x)

    def hessian(x):
        return P - 3 * curved * np.diag(np.sin(3 * x))

    start = inside if near is None else near[:SIZE]
    x, prices, duals = minimiser(force, hessian, slacks, A, b, start, mu, near is not None)
    return np.r_[x, prices, duals[:3]]


def differences(function, data):
    return (
        np.stack([function(data + h) - function(data - h) for h in 1e-6 * np.eye(len(data))], 1)
        / 2e-6
    )


def by_us(nonlinear, data, fixed, mu):
    (P, A, G, curved, inside), (r, b, limits, (low, high)) = fixed, jnp.split(data, [6, 7, 10])
    f, rows = jaxadmm.Quadratic(P, r), {"A_ub": G, "b_ub": limits}
    if nonlinear:
        rows = {"g_ub": lambda x: G @ x + curved * x @ x - limits}

        def f(x):
            return x @ P @ x / 2 + r @ x + curved * jnp.sum(jnp.sin(3 * x)) / 3

    found = jaxadmm.solve(f, inside, h=prox.Box(low, high), A=A, b=b, smoothing=mu, **rows)
    prices = found.multipliers_g_ub if nonlinear else found.multipliers_ub
    return jnp.concatenate([found.x, found.multipliers, prices])


@functools.partial(jax.jit, static_argnums=0)
def both_modes(nonlinear, data, fixed, mu):
    def one(data, fixed, mu):
        found, forward = jax.linearize(lambda data: by_us(nonlinear, data, fixed, mu), data)
        reverse = jax.vmap(jax.linear_transpose(forward, data))(jnp.eye(10, dtype=data.dtype))[0]
        return found, jax.vmap(forward)(jnp.eye(12, dtype=data.dtype)).T, reverse

    return jax.vmap(one)(data, fixed, mu)


@pytest.mark.parametrize(("curved", "dtype"), [(0, np.float32), (0.2, np.float64)])
def test_it_is_the_central_paths_derivative_in_both_modes_under_vmap(curved, dtype):
    error = 1e-3
    cases = [
        (*drawn(seed, bend, curved), mu)
        for seed in range(4)
        for bend in (0.0, 1.0)
        for mu in (1.0, 0.1, 1e-2, 1e-3)
    ]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves).astype(dtype), *cases)
    found, forward, reverse = both_modes(bool(curved), *stacked)
    for (data, fixed, mu), ours, *modes in zip(cases, found, forward, reverse, strict=True):
        close(ours, by_numpy(data, fixed, 1e-9), 5 * error)  # the solution itself is not smoothed
        central = functools.partial(by_numpy, fixed=fixed, mu=mu)
        expected = differences(functools.partial(central, near=central(data)), data)
        for slopes in modes:
            assert np.abs(slopes - expected).max() <= error * np.abs(expected).max()
            assert np.abs(slopes - expected)[:6, :6].max() <= error * np.abs(expected[:6, :6]).max()


def test_it_tends_to_the_exact_one_and_is_nan_without_a_minimiser():
    @jax.jit
    def slopes(mu, limit):
        def outputs(target):
            found = toy(target, A_ub=np.array([[1.0, 0, 0], [-1, 0, 0]]), b_ub=limit, smoothing=mu)
            return found.x, found.objective

        return jax.jacfwd(outputs)(TARGET)

    errors = [np.abs(slopes(mu, np.ones(2))[0] - FACE).max() for mu in (1e-2, 1e-4, 1e-6, 1e-10)]
    assert errors[0] > 1e-2 and errors[1] < 1e-2 and errors[2] < 1e-4 and errors[3] < 1e-8
    for mu, limit in ((1e-2, [0.7, -0.7]), (-1.0, [1.0, 1]), (np.nan, [1.0, 1])):
        by_point, by_value = slopes(mu, np.array(limit))
        assert np.isnan(by_point).all()
        close(by_value, [0.4, 0.4, -0.6])


def test_simplices_beside_terms_that_it_leaves_exact_and_a_second_derivative():
    """A linear cost c on a simplex has the centre mu / (c + price)."""
    mu, costs, shift = 0.05, np.array([0.1, 0.3, 0.9]), np.array([2.0, 0.1, -3.0])

    def point(t):
        def f(x):
            exact = sum(jnp.sum((x[name] - t * shift) ** 2) / 2 for name in ("l1", "ball"))
            return t * costs @ (x["simplex"] + x["capped"]) + exact + t * x["fixed"]

        h = {"simplex": prox.Simplex(), "capped": prox.CappedSimplex(1.0, 0.6 * t)}
        h |= {"l1": prox.L1(0.5), "ball": prox.L2Ball(), "fixed": prox.Box(t, t)}
        x0 = dict.fromkeys(h, np.ones(3) / 3) | {"fixed": 0.0}
        return jaxadmm.solve(f, x0, h=h, smoothing=mu, method=FirstOrder()).x

    def centre(t, capped):
        def slacks(x):
            count = 3 + 3 * capped
            return (
                np.r_[x, 0.6 * t - x][:count],
                np.r_[np.eye(3), -np.eye(3)][:count],
                np.zeros((count, 3, 3)),
            )

        linear = lambda x: t * costs, lambda x: np.zeros((3, 3))
        return minimiser(*linear, slacks, np.ones((1, 3)), np.ones(1), np.ones(3) / 3, mu)[0]

    def slope(t):
        return jax.jvp(point, (t,), (1.0,))[1]

    first, second = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(1.0)
    for name in ("simplex", "capped"):
        below, here, above = (centre(1 + h, name == "capped") for h in (-1e-4, 0, 1e-4))
        close(first[name], (above - below) / 2e-4, 1e-4)
        close(second[name], (above - 2 * here + below) / 1e-8, 1e-4)
    close(np.r_[first["l1"], first["ball"], first["fixed"]], [2, 0, -3, 0, 0, 0, 1], 1e-4)


def test_a_sparse_program():
    """Flows along a chain, with a limit on each pair of neighbours."""
    size, mu, rng = 160, 0.02, np.random.default_rng(0)
    G, costs = (
        sparse.eye_array(size - 1, size) + sparse.eye_array(size - 1, size, k=1),
        -rng.uniform(size=size),
    )
    change = rng.standard_normal(size)

    def point(costs):
        rows = {"h": prox.NonNegative(), "A_ub": G, "b_ub": 1.0}
        return jaxadmm.solve(lambda x: costs @ x, np.zeros(size), smoothing=mu, **rows).x

    rows = np.r_[-G.toarray(), np.eye(size)]
    x = np.full(size, 0.3)
    for _ in range(200):  # damped Newton steps stay inside
        s = rows @ x + (np.arange(len(rows)) < size - 1)
        H, slope = rows.T / s**2 @ rows, costs / mu - 1 / s @ rows
        x -= (step := np.linalg.solve(H, slope)) / (1 + np.sqrt(step @ slope))
    close(
        jax.jit(lambda: jax.jvp(point, (costs,), (change,))[1])(),
        -np.linalg.solve(mu * H, change),
        1e-3,
    )


@pytest.mark.parametrize("value", [0, -1.0, np.nan, np.inf, True, "0.1", [0.1, 0.2], 1j])
def test_a_bad_value_is_named(value):
    with pytest.raises((TypeError, ValueError), match="smoothing"):
        toy(smoothing=value)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float32, 1e-2), (np.float64, 1e-4)])
def test_far_bounds_and_zero_coordinates_change_nothing(dtype, accuracy):
    """With a square G the barrier has the vertex's multipliers z, and a Hessian G z^2 G / mu."""

    @jax.jit
    @jax.jacfwd
    def slopes(cost, G, limits, width):
        posed = {"h": prox.Box(-width, width), "A_ub": G, "b_ub": limits}
        return jaxadmm.solve(lambda x: cost @ x, 0 * cost, **posed, smoothing=0.1).x

    rng = np.random.default_rng(0)
    for width in 15 * [1e6, 1e9, 1e20, np.inf]:
        G = np.diag(rng.choice([-3, -1, 2], 3)) + np.triu(
            rng.integers(-2, 3, (3, 3)), 1
        ) * rng.integers(2)
        x, z = rng.integers(-1, 2, 3), rng.integers(1, 4, 3)
        right = -np.linalg.inv(G.T * z**2 / 0.1 @ G)
        found = slopes(*map(dtype, (-z @ G, G, G @ x, width)))
        close(found / np.abs(right).max(), right / np.abs(right).max(), accuracy)
