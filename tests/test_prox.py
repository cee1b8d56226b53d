import jax
import numpy as np
import pytest
from helpers import close, distance, solved
from scipy import optimize
from terms import CASES, UNORDERED

import jaxadmm
from jaxadmm import prox

STEP, P = 0.7, 0.8


@pytest.mark.parametrize("name", CASES)
def test_against_numpy_and_the_prox_inequality(name):
    case, rng = CASES[name], np.random.default_rng(0)
    scales = np.array([0, 1e-3, 0.1, 0.5, 1, 1, 3, 1e3]).reshape(-1, *[1] * len(case.shape))
    points = scales * rng.standard_normal((8, *case.shape))
    points[4] = np.round(points[4])  # ties
    term = case.make(P)
    images = np.asarray(jax.jit(term.prox)(points, STEP))
    close(images, [case.prox(x, STEP, P) for x in points], 1e-10)
    close(jax.jit(term.value)(images), sum(case.value(u, P) for u in images), 1e-9)
    for x, u in zip(points, images, strict=True):
        for other in images:
            gain = STEP * (case.value(other, P) - case.value(u, P))
            assert np.vdot(x - u, other - u) <= gain + 1e-8


@pytest.mark.parametrize("name", CASES)
def test_derivatives(name):
    case, rng = CASES[name], np.random.default_rng(1)
    points = [scale * rng.standard_normal(case.shape) for scale in (0.05, 1, 1, 2)]
    if len(case.shape) == 2:  # repeated eigenvalues and singular values
        rotation = np.linalg.qr(rng.standard_normal((4, 4)))[0]
        for values in ([2, 2, 0.1, 0.1], [1, 1, 1, 1], [1.5, 1.5, -1, -1]):
            points.append((rotation * values @ rotation.T)[: case.shape[0], : case.shape[1]])

    @jax.jit
    def derivatives(x, dx, weights):
        def function(x, p):
            return case.make(p).prox(x, STEP)

        return jax.jvp(function, (x, P), (dx, 0.3))[1], jax.vjp(function, x, P)[1](weights)

    for x in points:
        dx, weights = rng.standard_normal((2, *case.shape))
        ends = [case.prox(x + t * dx, STEP, P + 0.3 * t) for t in (1e-6, -1e-6)]
        expected = (ends[0] - ends[1]) / 2e-6
        forward, (back_x, back_p) = derivatives(x, dx, weights)
        close(forward, expected)
        close(np.vdot(back_x, dx) + 0.3 * back_p, np.vdot(weights, expected))


@pytest.mark.parametrize("name", [name for name in CASES if len(CASES[name].shape) == 2])
def test_second_derivatives_at_repeated_values(name):
    case, rng = CASES[name], np.random.default_rng(2)
    rows, columns = case.shape
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for n in case.shape)
    right = left if rows == columns else right

    @jax.jit
    def second(x, u, v):
        def first(x):
            return jax.jvp(lambda x: case.make(P).prox(x, STEP), (x,), (u,))[1]

        return jax.jvp(first, (x,), (v,))[1]

    for values in ([2, 2, 0.1, 0.1], [3, 2.7, 0.3, -1], [2, 0, 0, 0], [1.5, 1.5, 0, 0], [1] * 4):
        if name == "PSDCone" and 0 in values:  # a kink
            continue
        x = left @ np.diag(values)[:rows, :columns] @ right.T
        u, v = rng.standard_normal((2, *case.shape))
        corners = (
            s * t * case.prox(x + 1e-4 * (s * u + t * v), STEP, P) for s in (1, -1) for t in (1, -1)
        )
        close(second(x, u, v), sum(corners) / 4e-8, 1e-4)


@pytest.mark.parametrize("name", UNORDERED)
def test_complex_arrays(name):
    case, rng = CASES[name], np.random.default_rng(3)

    def draw():
        return rng.standard_normal(case.shape) + 1j * rng.standard_normal(case.shape)

    @jax.jit
    def evaluate(x, dx, weights):
        def function(x, p):
            return case.make(p).prox(x, STEP)

        image, change = jax.jvp(function, (x, P), (dx, 0.3))
        return image, case.make(P).value(image), change, jax.vjp(function, x, P)[1](weights)

    points = [0.05 * draw(), draw(), 2 * draw()]
    if len(case.shape) == 1:
        points.append(draw() * (np.arange(6) != 2))
    else:
        left, right = (np.linalg.qr(part @ part.T)[0] for part in (draw(), draw().T))
        middle = np.diag([2, 2, 0.1, 0.1])[: len(left), : len(right)]
        points.append(left @ middle @ (left if len(left) == len(right) else right).T.conj())
    for x in points:
        dx, weights = draw(), draw()
        image, value, change, (back_x, back_p) = evaluate(x, dx, weights)
        ends = [case.prox(x + t * dx, STEP, P + 0.3 * t) for t in (1e-6, -1e-6)]
        close(image, case.prox(x, STEP, P), 1e-10)
        close(value, case.value(np.asarray(image), P), 1e-10)
        close(change, (ends[0] - ends[1]) / 2e-6)
        close(np.sum(back_x * dx).real + 0.3 * back_p, np.sum(weights * change).real)


@pytest.mark.parametrize("make", [prox.Max, prox.LInf, prox.Hinge, lambda p: prox.SumLargest(2, p)])
def test_a_weight_of_zero_has_its_one_sided_derivative(make):
    def function(weight):
        return make(weight).prox(np.array([0.3, -2.0, 1.0, 0.5]))

    close(jax.jit(jax.jacfwd(function))(0.0), (function(1e-3) - function(0.0)) / 1e-3)


@pytest.mark.parametrize("name", ["Simplex", "L1Ball", "CappedSimplex"])
def test_weighted_projections(name):
    """u is the projection of x in a metric if the move, in that metric, is normal to the set."""
    case, rng = CASES[name], np.random.default_rng(0)
    term = case.make(P)._bind(np.zeros(case.shape), "x")
    project = jax.jit(term._weighted_prox)
    for _ in range(30):
        x, steps = 3 * rng.standard_normal(case.shape), 10.0 ** rng.uniform(-3, 3, case.shape)
        u = np.asarray(project(x, steps))
        normal = (x - u) / steps
        close(case.prox(u + normal / np.abs(normal).max(), STEP, P), u, 1e-8)


def scad(t):
    return np.where(t <= 1, t, np.where(t <= 3.7, (7.4 * t - t * t - 1) / 5.4, 2.35))


def mcp(t):
    return np.where(t <= 3, t - t * t / 6, 1.5)


@pytest.mark.parametrize(("term", "penalty"), [(prox.SCAD(1.0), scad), (prox.MCP(1.0), mcp)])
def test_concave_penalties_against_a_grid(term, penalty):
    target, grid = np.array([0.3, -0.9, 1.7, -2.6, 5]), np.linspace(-6, 6, 1_200_001)[:, None]
    values = (grid - target) ** 2 + penalty(np.abs(grid))
    solution = jaxadmm.solve(distance, np.zeros(5), h=term, args=(target,))
    solved(solution, grid[values.argmin(axis=0), 0], 1e-5)
    close(solution.objective, values.min(axis=0).sum())


def test_a_ball_with_a_step_for_each_entry():
    rng = np.random.default_rng(0)
    x, steps = rng.standard_normal((50, 4)), 10 ** rng.uniform(-6, 6, (50, 4))
    ball = prox.L2Ball(1.5)._bind(x, "x")
    found = np.asarray(ball._weighted_prox(x, steps))
    for point, t, u in zip(x, steps, found, strict=True):

        def excess(log, point=point, t=t):
            return np.linalg.norm(point / (1 + np.exp(log) * t)) - 1.5

        multiplier = np.exp(optimize.brentq(excess, -60, 60)) if excess(-60) > 0 else 0
        np.testing.assert_allclose(u, point / (1 + multiplier * t), rtol=1e-8)
    change = rng.standard_normal(x.shape)
    slopes = jax.jvp(lambda x: ball._weighted_prox(x, steps), (x,), (change,))[1]
    ends = [ball._weighted_prox(x + size * change, steps) for size in (1e-6, -1e-6)]
    np.testing.assert_allclose(slopes, (ends[0] - ends[1]) / 2e-6, atol=1e-5)
