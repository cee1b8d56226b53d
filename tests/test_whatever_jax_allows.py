"""Functions with rules of their own, refs, complex data, and solves within them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ANSWER, TARGET, FirstOrder, close, compilations, distance, solved, toy
from jax import lax

import jaxadmm
from jaxadmm._front.constraints import Constraints
from jaxadmm._task import Options, read_task


def cubic_root(y):
    """The u with u^3 + u = y, by a bisection that has no derivative of its own."""

    def bisect(excess, start):
        def halve(_, ends):
            middle = (ends[0] + ends[1]) / 2
            return jnp.where(
                excess(middle) < 0, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle])
            )

        return lax.fori_loop(0, 60, halve, jnp.stack([start - 9, start + 9]))[0]

    return lax.custom_root(
        lambda u: u**3 + u - y, 0 * y, bisect, lambda g, v: v / g(jnp.ones_like(v))
    )


@jax.custom_jvp
def blind(x):
    """Its body shows nothing of its rule."""
    return lax.stop_gradient(x * jnp.roll(x, 1))


blind.defjvp(lambda x, dx: (blind(*x), dx[0] * jnp.roll(x[0], 1) + x[0] * jnp.roll(dx[0], 1)))


def through_a_ref(x):
    scratch = jax.new_ref(0 * x)
    scratch[1:] += x[:-1] ** 3
    return scratch[...] + x


def pattern_of(colouring, shape):
    found = np.ones(shape, bool)
    if colouring is not None:
        found[:] = False
        found[colouring.rows, colouring.cols] = True
    return found


@pytest.mark.parametrize("rows", [cubic_root, blind, jax.nn.softplus, through_a_ref])
@pytest.mark.parametrize("x64", [False, True])
def test_patterns_cover_the_derivatives_that_jax_takes(rows, x64):
    def g(x, order):
        return rows(x[order])

    def f(x, order):
        return jnp.sum(g(x, order) ** 3)

    with jax.enable_x64(x64):
        x, order = np.linspace(1, 2, 60), np.random.default_rng(0).permutation(60)  # of int64
        problem = read_task(f, x, None, Constraints(g=g), (order,), Options())[0].problem
        jacobian, hessian = (
            np.array(
                lax.map(lambda v, h=h: jax.jvp(lambda x: h(x, order), (x,), (v,))[1], np.eye(60))
            ).T
            for h in (g, jax.grad(f))
        )
    assert pattern_of(problem.A.colouring, (60, 60))[jacobian != 0].all()
    assert pattern_of(problem.pattern, (60, 60))[np.triu(hessian) != 0].all()
    assert rows is through_a_ref or max(problem.A.nonzeros, problem.pattern.rows.size) <= 3 * 60


def test_the_gradient_through_rows_with_rules_of_their_own():
    """The rows say that u^3 + u = y, so along them x is (u, u^3 + u)."""
    u = np.linspace(0.2, 1, 30)
    exact = np.stack([u, u**3 + u])

    def total(target):
        def g(x):
            return jax.nn.softplus(cubic_root(x[1])) - jax.nn.softplus(x[0])

        return jaxadmm.solve(distance, exact / 2, g=lambda x, _: g(x), args=(target,)).x[0].sum()

    slope = 3 * u**2 + 1
    close(jax.grad(total)(exact), np.stack([1 + 0 * u, slope]) / (1 + slope**2))


class TestScratchSpace(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_refs_of_its_own_and_closed_over(self):
        target = jax.new_ref(jnp.asarray(TARGET))

        def f(x):
            scratch = jax.new_ref(jnp.zeros(3))
            scratch[...] = x
            scratch[...] -= target[...]
            return jnp.sum(scratch[...] ** 2)

        solution = self.variant(lambda b: toy(f=f, args=(), b=b, method=FirstOrder()))(1.0)
        solved(solution)
        chex.assert_trees_all_equal_shapes_and_dtypes(solution.x, solution.residual, ANSWER)


def test_complex_data_has_a_gradient():
    def first(z):
        def f(x, z):
            return jnp.sum(jnp.abs((1 + 2j) * x - z) ** 2)  # x is the real part of z / (1 + 2i)

        return jaxadmm.solve(f, np.ones(3), args=(z,), method=FirstOrder()).x[0]

    close(jax.grad(first)(TARGET + 1j), jax.grad(lambda z: (z / (1 + 2j)).real[0])(TARGET + 1j))


SQUARED_MODULI = {
    "a power": lambda z: jnp.abs(z) ** 2,
    "a float power": lambda z: jnp.abs(z) ** 2.0,
    "a product": lambda z: (size := jnp.abs(z)) * size,
    "in a loop": jax.jit(lambda z: lax.map(lambda v: jnp.square(jnp.abs(v)), z)),
}


@pytest.mark.parametrize("name", SQUARED_MODULI)
def test_a_complex_residual_that_vanishes_keeps_its_curvature(name):
    def f(x):
        return SQUARED_MODULI[name]((1 + 2j) * x).sum()

    problem = read_task(f, np.zeros(3), None, Constraints(), (), Options())[0].problem
    close(problem.smooth(TARGET), 5 * TARGET @ TARGET)
    close(jax.jit(jax.hessian(problem.smooth))(np.zeros(3)), 10 * np.eye(3))


def test_a_solve_within_f():
    """The inner answer is x less its mean, so the outer one is half of the target less its own."""

    def f(x, target):
        inner = jaxadmm.solve(distance, np.zeros(3), A=jnp.sum, b=0, args=(x,), method=FirstOrder())
        return distance(inner.x, target) + x @ x

    solved(jaxadmm.solve(f, np.zeros(3), args=(TARGET,)), (TARGET - TARGET.mean()) / 2)
    with compilations() as compiled:
        solved(jaxadmm.solve(f, np.zeros(3), args=(2 * TARGET,)), TARGET - TARGET.mean())
    assert not compiled


def test_the_users_checks_still_apply_to_the_users_function():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        toy(f=lambda x, target: jnp.sum(jnp.eye(3) * x))
