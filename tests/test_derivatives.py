import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import FACE, TARGET, close, distance, toy
from jax.experimental import sparse

import jaxadmm
from jaxadmm import prox
from problems import Row, generate

TRIANGLE = sparse.BCOO.fromdense(np.tri(3))


@pytest.mark.parametrize(
    ("method", "jacobian"), [(jaxadmm.Auto(), jax.jacrev), (jaxadmm.AdaptADMM(), jax.jacfwd)]
)
def test_closed_forms(method, jacobian):
    def outputs(target, row, b, lower, x0):
        h = prox.Box(lower, 1)
        s = toy(x0=x0, f=lambda x: distance(x, target), args=(), A=row, b=b, h=h, method=method)
        return s.x, s.multipliers[0], s.objective

    dx, dq, dvalue = jacobian(outputs, range(5))(TARGET, np.ones(3), 1.0, 0.0, np.zeros(3))
    expected = [
        (
            FACE,
            [[-0.45, -0.05, 0], [-0.25, -0.25, 0], [0, 0, 0]],
            [0.5, 0.5, 0],
            [-0.5, -0.5, 1],
            0,
        ),
        ([1, 1, 0], [0.5, 0.1, 0], -1, 1, 0),
        ([0.4, 0.4, -0.6], [0.28, 0.12, 0], -0.4, 1, 0),
    ]
    for found, wanted in zip((dx, dq, dvalue), expected, strict=True):
        for a, b in zip(found, wanted, strict=True):
            close(a, b)


def test_hessians():
    def outputs(p):
        # x = p / sum(p)
        s = toy(p, np.ones(3) / 3, lambda x, p: -p @ jnp.log(x), h=prox.Box(1e-9, 1), tol=1e-11)
        return jnp.r_[s.x, s.multipliers, s.objective]

    def exact(p):
        return jnp.r_[p / p.sum(), p.sum(), -p @ jnp.log(p / p.sum())]

    p = np.array([1.0, 2, 0.5])
    close(jax.hessian(outputs)(p), jax.hessian(exact)(p))


def test_the_hessian_of_the_value_in_a_sets_parameter():
    def value(radius):
        return toy(h=prox.L2Ball(radius), A=None, b=None).objective  # (|target| - radius)^2

    close(jax.grad(jax.grad(value))(0.5), 2)


@pytest.mark.parametrize(
    "form",
    [
        lambda t: {"A": np.outer([1, 1, 2, 0], np.ones(3)), "b": t * np.array([1, 1, 2, 0])},
        lambda t: {"h": prox.Simplex(t), "b": t},
        lambda t: {"A": lambda x: x.sum() / t},
        lambda t: {"A": None, "b": None, "A_ub": TRIANGLE * (1 / t), "b_ub": [9, 9, 1]},
    ],
    ids=[
        "repeated rows",
        "a row that repeats the term",
        "a linear function",
        "sparse inequalities",
    ],
)
def test_constraint_forms(form):
    def point(target, total):
        return toy(target, **form(total)).x

    by_target, by_total = jax.jit(jax.jacrev(point, (0, 1)))(TARGET, 1.0)
    close(by_target, FACE)
    close(by_total, [0.5, 0.5, 0])


@pytest.mark.parametrize(
    "row",
    [Row("dqp", 3.0, 3, 6, 4), Row("cauchy", 5.0, 6, 40, 30)],
    ids=str,
)
def test_finite_differences_on_the_papers_families(row):
    instance, rng = generate(jax.random.key(0), row), np.random.default_rng(0)
    if row.family == "cauchy":  # out of reach, so that the minimiser is unique
        z, y, width = instance.args
        instance = dataclasses.replace(instance, args=(z, y + 20, width))
    data = instance.args, instance.A, instance.b, instance.h
    direction = jax.tree.map(lambda leaf: leaf * rng.uniform(-1, 1, leaf.shape), data)
    weights = rng.standard_normal(instance.x0.shape)

    @jax.jit
    def run(t, x0):
        def outputs(t):
            args, A, b, h = jax.tree.map(lambda v, d: v + t * d, data, direction)
            s = jaxadmm.solve(instance.f, x0, h=h, A=A, b=b, args=args, tol=1e-11)
            return jnp.array([jnp.vdot(s.x, weights), s.multipliers.sum(), s.objective]), s

        values, pullback, solution = jax.vjp(outputs, t, has_aux=True)
        return values, jax.vmap(pullback)(jnp.eye(3))[0], solution

    _, gradient, solution = run(0.0, instance.x0)
    assert solution.success
    bound = (solution.x == 0) | (jnp.abs(solution.x) == row.radius)
    assert 0 < bound.mean() < 1
    ends = [run(t, solution.x)[0] for t in (1e-6, -1e-6)]
    close(gradient, (ends[0] - ends[1]) / 2e-6, 1e-3)


def test_the_value_needs_no_linear_solve():
    def program(field):
        return jax.jit(jax.grad(lambda t: getattr(toy(t), field).sum())).lower(TARGET).as_text()

    assert "syevd" in program("x")
    assert "syevd" not in program("objective")


def test_a_failure_is_nan_unless_masked():
    def loss(shared, totals, masked):
        solutions = jax.vmap(lambda total: toy(shared * total / total, b=total))(totals)
        return jnp.sum(jnp.where(masked & ~solutions.success, 0, solutions.x[:, 0]))

    gradient = jax.jit(jax.grad(loss, (0, 1)))
    totals = np.array([1.0, 5.0, 1.1])
    shared, own = gradient(TARGET, totals, False)
    assert np.isnan(shared).all()
    assert np.isnan(own).tolist() == [False, True, False]
    shared, own = gradient(TARGET, totals, True)
    close(shared, 2 * FACE[0])
    close(own, [0.5, 0, 0.5])


def test_nan_data_stays_in_its_instance_and_kinks_are_finite():
    def tangent(gains, target):
        def point(target):
            return toy(f=lambda x: jnp.sum(gains * (x - target) ** 2), args=()).x

        return jax.jacfwd(point)(target)

    gains = np.array([[1, 1, 1], [np.nan, 1, 1], [0, 0, 0], [1, 1, 1.0]])
    found = jax.vmap(tangent)(gains, np.array([TARGET, TARGET, TARGET, [0.7, 0.3, 0]]))
    close(found[0], FACE)
    assert np.isnan(found[1]).all()
    assert np.isnan(found[2]).all() or not found[2].any()  # f is flat, so x is arbitrary
    assert np.isfinite(found[3]).all()  # a bound with a zero multiplier


@pytest.mark.parametrize("small", [0.0, 0.2])
def test_a_custom_prox_written_with_a_norm_at_a_group_of_zeros(small):
    def shrink(x, step, weight):
        return x * jnp.maximum(1 - step * weight / jnp.linalg.norm(x), 0)

    def loss(target, weight):
        h = prox.Custom(shrink, lambda x, weight: jnp.linalg.norm(weight * x), (weight,))
        solution = jaxadmm.solve(lambda x: distance(x, target) / 2, np.ones((2, 2)), h=h)
        return solution.x.sum() + solution.objective

    def by_formula(target, weight):
        length = jnp.linalg.norm(target[0])
        value = weight * length - weight**2 / 2 + target[1] @ target[1] / 2
        return target[0].sum() * (1 - weight / length) + value

    data = np.array([[3, 4.0], [small, 0]]), 1.0
    jax.tree.map(close, jax.grad(loss, (0, 1))(*data), jax.grad(by_formula, (0, 1))(*data))
